"""Populations of every shape, through every command. Each must give the right values or a refusal."""

import itertools
import json
import warnings
from contextlib import suppress
from unittest.mock import patch

import numpy as np
import pandas as pd

import ssnpblup
from ssnpblup import InputError
from tests import dense
from tests.problems import Problem, drop_genes, overrides, read_table, write_bed

ROLES = ("parent", "offspring", "absent")
"""The last have no row in the pedigree."""
COUNTS = (0, 1, 2, 14)


def shaped(seed):
    """Each kind of animal, by its role and whether it is genotyped and recorded, has one of the counts."""
    rng = np.random.default_rng([seed, 6])
    chances = np.array([rng.choice([1, 3, 8]), 1, 1, 1])
    kinds = pd.DataFrame(itertools.product(ROLES, [False, True], [False, True]), columns=["role", "typed", "recorded"])
    kinds = kinds[(kinds.role != "absent") | kinds.typed | kinds.recorded]
    counts = rng.choice(COUNTS, len(kinds), p=chances / chances.sum())
    for needed in (kinds.recorded, kinds.role != "absent"):  # empty files are refused, which other tests show
        counts[rng.choice(np.flatnonzero(needed))] += not counts[needed].any()
    animals = kinds.loc[kinds.index.repeat(counts)].reset_index(drop=True)

    n, of_parents = len(animals), np.flatnonzero(animals.role == "parent")
    parents, groups = np.full((n, 2), -1), str(rng.choice(["none", "none", "random", "metafounders"]))
    for i in np.flatnonzero(animals.role != "absent"):
        for side in range(2):
            older = of_parents[(of_parents < i) & (of_parents % 2 == side)]
            parents[i, side] = rng.choice(older) if len(older) and rng.random() < 0.9 else -1 - (groups != "none")
    genotyped, recorded = np.flatnonzero(animals.typed), np.flatnonzero(animals.recorded)
    records = pd.DataFrame({"animal": recorded, "dam": -1, "herd": rng.integers(1, 3, len(recorded))})
    records["year"], records["y0"] = rng.integers(2000, 2002, len(recorded)), rng.normal(size=len(recorded)).round(3)

    spec = {
        "pedigree": {"file": "pedigree.csv", "groups": groups},
        "phenotypes": {"file": "phenotypes.csv", "animal": "animal", "allow_unmatched_ids": True},
        "model": {"traits": ["y0"], "fixed": ["herd"], "genetic": {"covariance": [[1.0]]}, "residual": [[2.0]]},
        "output": {"report": False},
    }
    spec["model"] |= {"random": [], "w": float(rng.choice([0, 0.05, 0.05, 1]))}
    if len(genotyped):
        tuning = str(rng.choice(["none", "after_blending"]))
        if groups == "metafounders" or len(genotyped) == spec["model"]["w"] == 1:  # the twin cannot tune one animal
            tuning = "none"
        spec["genotypes"] = {"file": "genotypes.bed", "qc": False, "allow_unmatched_ids": True, "tuning": tuning}
        spec["genotypes"]["frequencies"] = "half" if groups == "metafounders" else "observed"
    problem = Problem(
        parents, genotyped, drop_genes(rng, parents, 60)[genotyped], records, spec, 2000 + np.arange(n) % 3
    )
    problem.ids = [f"a{i}" for i in range(n)]
    if groups == "metafounders":
        spec["pedigree"]["gamma"], problem.gamma = "gamma.csv", np.array([[0.5]])
    return problem, np.flatnonzero(animals.role != "absent")


def through_every_command(seed, folder):
    """The names of the steps that gave results."""
    problem, listed = shaped(seed)
    spec, done = problem.write(folder), []
    problem.pedigree_table(listed).to_csv(folder / "pedigree.csv", index=False)
    method, tests = ("exact", "approximate")[seed % 2], "genotypes" in problem.spec

    def attempt(name, command, *arguments, **options):
        with suppress(InputError), warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)  # a division by 0 would be an empty or a wrong figure
            json.dumps(command(*arguments, **options), allow_nan=False)
            done.append(name)

    def with_spec(name, command, **keys):
        attempt(name, command, spec, overrides=overrides(**keys), output=folder / name)

    attempt("check", ssnpblup.check, spec)
    with_spec("plain", ssnpblup.run)
    assert done in ([], ["check", "plain"]), "`check` must refuse just what a run refuses"
    if not done:
        return done
    values = read_table(folder / "plain/breeding_values.csv").y0[problem.ids]
    with np.errstate(invalid="ignore", divide="ignore"):
        np.testing.assert_allclose(values, dense.solve(problem).values[:, 0], atol=1e-6)

    everything = {"reliabilities": method, "output__snp_tests": method if tests else False, "output__report": True}
    everything |= {"output__deviations": True, "output__percentiles": True, "output__relative": True}
    everything |= {"output__fixed_errors": True}
    if seed % 4 > 1:
        everything |= {"reliabilities__on_base": True, "output__base": "{column: year, from: 2000, to: 2001}"}
        everything["output__relative"] = False  # the base may be of one animal
    with_spec("whole", ssnpblup.run, **everything)
    assert done[-1] == "whole" and read_table(folder / "whole/reliabilities.csv").notna().all(axis=None)
    with_spec("validated", ssnpblup.run, validation="{column: year, from: 2001}")
    with_spec("estimated", ssnpblup.estimate, estimate__method=("exact", "sampled")[seed % 2], estimate__samples=31)
    by_h2 = f"{{traits: [y0], fixed: [herd], h2: 0.3, w: {problem.spec['model']['w']}}}"
    with patch("ssnpblup.analyses.likelihoods._EXACT_UNKNOWNS", 10_000 * (method == "exact")):
        with_spec("compared", ssnpblup.compare, model=by_h2, compare="{h2: [0.1, 0.5]}", output__report=seed % 8 < 2)
    attempt("changes", ssnpblup.changes, folder / "plain", folder / "whole", folder / "changes", report=seed % 8 < 2)
    if tests:
        new = write_bed(folder / "new", problem.calls[[0, -1]], [problem.ids[0], "new"], problem.markers)
        attempt(
            "predicted", ssnpblup.predict, folder / "whole", new, folder / "new.csv", pedigree=folder / "pedigree.csv"
        )
        assert done[-1] == "predicted"
        assert read_table(folder / "new.csv")[["y0", "y0:reliability"]].notna().all(axis=None)
    return done
