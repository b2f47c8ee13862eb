"""Planted wrong parents and wrong samples."""

from dataclasses import replace

import numpy as np
import pytest

from ssnpblup.markers.identity import Samples
from ssnpblup.markers.parentage import fitting_parents, parent_conflicts
from ssnpblup.markers.source import pack
from tests import dense
from tests.markers.test_identity import unrelated, with_faults
from tests.problems import drop_genes, make_problem, read_table, relative_error, run


def herd(groups="none"):
    """Sires 0 to 3 and dams 4 to 19 are founders. Their offspring 20 to 23 sire the last twenty."""
    problem = make_problem(1, genotyped=60, markers=900, groups=groups)
    problem.parents[:20] = -1 if groups == "none" else -2 - np.arange(40).reshape(20, 2) % 3
    problem.parents[20:40] = np.c_[np.arange(20) % 4, 4 + np.arange(20) % 16]
    problem.parents[40:] = np.c_[20 + np.arange(20) % 4, 24 + np.arange(20) * 3 % 16]
    problem.year = 2000 + np.arange(60) // 20
    problem.calls = drop_genes(np.random.default_rng(1), problem.parents, 900)
    return problem


def checks(problem, results):
    """Each conflict as (animal, parent's role, wrong sample, replacement), with -1 for none."""
    table = read_table(results / "genotype_checks.csv").loc[["conflict"]]
    number = {name: i for i, name in enumerate(problem.ids)}
    rows = table[["animal", "parent", "wrong_sample", "replacement"]].itertuples(index=False)
    return {(number[animal], role, number.get(sample, -1), number.get(fit, -1)) for animal, role, sample, fit in rows}


def error(problem, results):
    found = read_table(results / "breeding_values.csv").loc[problem.ids, ["y0"]]
    return relative_error(found, dense.solve(problem).values)


@pytest.mark.parametrize("groups", ["none", "fixed", "random", "metafounders"])
def test_wrong_parents_are_named_with_the_true_ones_and_dropped_as_in_the_dense_twin(tmp_path, groups):
    problem = herd(groups)
    problem.parents[21, 0], problem.parents[45, 1] = 2, 25
    _, results = run(problem.write(tmp_path), genotypes__conflicts="drop_parent", solver__tolerance="1e-11")
    assert checks(problem, results) == {(21, "sire", -1, 1), (45, "dam", -1, 39)}
    assert set(read_table(results / "excluded.csv").loc["parent"].id) == {problem.ids[21], problem.ids[45]}
    # Founder 2 ends the first dropped line, and founder 9, the dam of 25, the second.
    problem.parents[21, 0], problem.parents[45, 1] = problem.parents[2, 0], problem.parents[9, 1]
    assert error(problem, results) < 1e-7


def test_a_sires_wrong_sample_costs_his_genotype_and_not_those_of_his_offspring(tmp_path):
    problem = herd()
    problem.calls[0] = np.random.default_rng(2).integers(0, 3, 900)
    problem.parents[59, 0] = 22
    _, results = run(problem.write(tmp_path), genotypes__conflicts="drop_genotype", solver__tolerance="1e-11")
    assert checks(problem, results) == {(i, "sire", 0, -1) for i in range(20, 40, 4)} | {(59, "sire", -1, 23)}
    assert set(read_table(results / "excluded.csv").loc["animal"].id) == {problem.ids[0], problem.ids[59]}
    assert error(replace(problem, genotyped=problem.genotyped[1:59], calls=problem.calls[1:59]), results) < 1e-7


def test_the_search_finds_what_comparing_every_pair_finds():
    rng = np.random.default_rng(1)
    parents = unrelated(rng, 301, 1000)
    children = rng.binomial(1, parents[:100] / 2) + rng.binomial(1, parents[100:200] / 2)
    codes = with_faults(rng, np.vstack([parents, children]), missing=0.03, errors=0.002)
    rows = pack(codes.T)
    search, fits = fitting_parents(Samples(rows, len(codes)), rows, np.arange(301, 401))
    opposing = (codes[301:] == 0) * 1.0 @ (codes == 2).T + (codes[301:] == 2) * 1.0 @ (codes == 0).T
    opposing[np.arange(100), np.arange(301, 401)] = np.inf
    assert np.array_equal(np.c_[search, fits.second], np.argwhere(opposing < 9))
    assert len(fits) == 200


@pytest.mark.parametrize("selfings", [1, 2, 50])
def test_a_selfed_line_conflicts_only_with_a_parent_that_is_not_its_own(selfings):
    rng = np.random.default_rng(1)
    founders = 2 * rng.binomial(1, 0.5, (20, 1000))
    crosses = np.c_[np.arange(10), 10 + np.arange(10)]
    lines = founders[crosses].sum(axis=1) // 2
    for _ in range(selfings):
        lines = rng.binomial(2, lines / 2)
    crosses[3, 0], crosses[5, 1], crosses[7, 1] = 4, 11, -1
    codes = with_faults(rng, np.vstack([founders, lines]), missing=0.02, errors=0.002)
    parents = np.r_[np.full((20, 2), -1), crosses]
    pairs = parent_conflicts(Samples(pack(codes.T), 30), parents)[0]
    found = set(zip(pairs.first.tolist(), pairs.second.tolist(), strict=True))
    # After one selfing, a line with a single genotyped parent cannot be told from an animal with a wrong one.
    assert found == {(23, 4), (25, 11)} | ({(27, 7)} if selfings == 1 else set())


def test_a_dropped_parent_gets_the_group_of_the_unknown_parents_of_its_time_and_origin(tmp_path):
    problem = herd("fixed")
    problem.parents[:20], problem.parents[[50, 51], 0], problem.parents[30, 0] = -2, -3, -4
    problem.parents[[45, 21], 0] = 22, 2
    _, results = run(problem.write(tmp_path), genotypes__conflicts="drop_parent", solver__tolerance="1e-11")
    reasons = read_table(results / "excluded.csv").loc["parent"].set_index("id").reason
    assert "now in group -2" in reasons[problem.ids[45]] and "now in group -3" in reasons[problem.ids[21]]
    problem.parents[[45, 21], 0] = -3, -4
    assert error(problem, results) < 1e-7
