"""What a statistician would ask of each published figure, against the truth of `simulation.py`.

Every check is a ratio of two sums, pooled over the seeds. Its standard error is the jackknife's, between seeds.
"""

import json
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import ssnpblup
from tests.problems import read_table, run
from tests.simulation import FIRST_YEAR, Scheme, by_h2, simulate

_TWO_TRAITS = Scheme(genetic=[[0.3, 0.15], [0.15, 0.4]], residual=[[0.7, 0.1], [0.1, 0.6]])
INDEX = {"y0": 1, "y1": -2}

FAMILIES = {
    "pedigree": Scheme(genotyped=()),
    "tuned": Scheme(),
    "tuned, base frequencies": Scheme(frequencies="base"),
    "founders' frequencies": Scheme(knows_founders=True),
    "no selection": Scheme(selected=False),
    "records of females": Scheme(recorded="females"),
    "fixed groups": Scheme(groups="fixed"),
    "random groups": Scheme(groups="random"),
    "metafounders": Scheme(groups="metafounders"),
    "two traits": _TWO_TRAITS,
    "repeated records": Scheme(repeats=3, permanent=0.2, residual=[[0.5]]),
    "maternal": Scheme(kind="maternal", genetic=[[0.3, -0.05], [-0.05, 0.15]], residual=[[0.6]]),
    "social": Scheme(kind="social", genetic=[[0.3, 0.02], [0.02, 0.04]], residual=[[0.6]]),
    "random regression": Scheme(kind="regression", genetic=[[0.6, 0.05], [0.05, 0.1]], repeats=3, permanent=0.1),
    "binary": Scheme(thresholds=(0.8,), residual=[[1.0]]),
    "four categories": Scheme(thresholds=(-0.3, 0.6, 1.5), residual=[[1.0]]),
}
CHECKS = (
    "slope", "slope, young", "trend", "sires", "young genotyped", "young without genotypes", "others", "p below 0.05",
    "proofs", "bias", "dispersion",
)  # fmt: skip

_WIDE = Scheme(born=400, sires=30, herds=10)
DESIGNS = {
    "unselected": replace(_WIDE, selected=False),
    "selected, young genotyped": _WIDE,
    "sires with no records": replace(_WIDE, selected=False, recorded="females"),
}
H2_GRID, W_GRID = [0.02, 0.1, 0.3, 0.5, 0.8], [0.1, 0.5, 1]
BASES = {
    "untuned": {"tuning": "none"},
    "after blending": {"tuning": "after_blending"},
    "before blending": {"tuning": "before_blending"},
    "base frequencies": {"tuning": "none", "frequencies": "base"},
    "half": {"tuning": "none", "frequencies": "half"},
    "J factor": {"tuning": "none", "j_factor": True},
    "tuned, J factor": {"tuning": "after_blending", "j_factor": True},
}


@dataclass(frozen=True)
class Check:
    value: float
    se: float

    def __str__(self):
        return f"{self.value:.2f} ± {self.se:.2f}"


def calibrate(scheme, seeds, folder, **changes):
    """Effect or index -> name -> `Check`."""
    sums = defaultdict(list)
    for seed in seeds:
        for key, parts in _sums(simulate(seed, replace(scheme, **changes)), folder):
            sums[key].append(parts)
    checks = defaultdict(dict)
    for (effect, name), parts in sums.items():
        parts = np.array(parts)
        total = parts.sum(axis=0)
        without = np.divide(*(total - parts).T)
        checks[effect][name] = Check(total[0] / total[1], without.std() * np.sqrt(len(parts) - 1))
    return checks


def _sums(simulated, folder):
    scheme, problem, truth = simulated.scheme, simulated.problem, simulated.truth.copy()
    variances = dict(zip(truth, np.diag(scheme.genetic), strict=True))
    if "y1" in truth:
        problem.spec["indexes"], weights = {"index": INDEX}, np.array(list(INDEX.values()))
        truth["index"], variances["index"] = truth[list(INDEX)] @ weights, weights @ scheme.genetic @ weights
    # Proofs are in units of the variance within a metafounder.
    within = 1 if problem.gamma is None else 1 - np.diag(problem.gamma).mean() / 2

    last_year = FIRST_YEAR + scheme.generations - 1
    problem.spec |= {"reliabilities": "exact", "validation": {"column": "year", "from": last_year}}
    problem.spec["output"] |= {"deviations": True, "snp_tests": "exact" if scheme.genotyped else False}
    summary, results = run(problem.write(folder), threads=1)
    values, errors, proofs = (
        read_table(results / f"{name}.csv").loc[problem.ids]
        for name in ("breeding_values", "reliabilities", "deviations")
    )
    young, founders = problem.year == last_year, problem.year == FIRST_YEAR

    for effect, true in truth.items():
        value, sd = values[effect], np.sqrt(variances[effect])
        yield (effect, "slope"), _regression(value, true)
        yield (effect, "slope, young"), _regression(value[young], true[young])
        for kind, members in simulated.kinds.items():
            if members.any():
                yield (
                    (effect, kind),
                    (np.square(value - true)[members].sum(), np.square(errors[f"{effect}:se"])[members].sum()),
                )
        yield (effect, "trend"), (((value - true)[young].mean() - (value - true)[founders].mean()) / sd, 1)

        if scheme.genotyped:
            p = read_table(results / "snp_effects.csv")[f"{effect}:p"]
            null = p[p.index.isin(np.array(problem.markers)[~simulated.is_qtl])]
            yield (effect, "p below 0.05"), ((null < 0.05).sum(), 0.05 * len(null))

        reliability = proofs[f"{effect}:drp_reliability"].dropna()
        error, information = (proofs[f"{effect}:drp"] - true)[reliability.index], reliability / (1 - reliability)
        error -= np.average(error, weights=information)
        yield (effect, "proofs"), (information @ error**2 / (within * sd**2), len(error))

        figures = summary["validation"]["effects"][effect]
        for figure, ideal in (("bias", 0), ("dispersion", 1)):
            yield (effect, figure), ((figures[figure] - ideal) ** 2, figures[f"{figure}_se"] ** 2)


def named_h2(simulated, folder):
    spec = by_h2(simulated.problem, 0.3).write(folder)
    ssnpblup.compare(spec, overrides=[f"compare.h2={H2_GRID}"], threads=1)
    return float(json.loads((folder / "results/comparison.json").read_text())["setting"].removeprefix("h2="))


def judged_w(simulated, folder):
    """The w that is named, whether the true one is ruled out, and whether the verdict says that it is misled."""
    rows = ssnpblup.compare(simulated.problem.write(folder), overrides=[f"compare.w={W_GRID}"], threads=1)
    summary = json.loads((folder / "results/comparison.json").read_text())
    is_misled = any("w-under-selection" in line for line in summary["verdict"])
    return float(summary["setting"].removeprefix("w=")), rows[0]["log_likelihood"] < -1.92, is_misled


def against_pedigree(spec, truth, settings=tuple(BASES)):
    """For each setting: its gain in accuracy over all animals, where that is least, and its warnings."""

    def accuracies(**keys):
        summary, results = run(spec, threads=1, output__report=False, **keys)
        return read_table(results / "breeding_values.csv")[truth.columns].corrwith(truth), summary["warnings"]

    by_pedigree, rows = accuracies(genotypes="null")[0], {}
    for name in settings:
        own, warnings = accuracies(**{f"genotypes__{key}": value for key, value in BASES[name].items()})
        is_selected = any(warning.startswith("The genotyped animals are selected") for warning in warnings)
        gains, is_maternal = own - by_pedigree, own.index.str.endswith(":maternal")
        assert gains.notna().all()
        rows[name] = {"gain": gains[~is_maternal].min(), "maternal": gains[is_maternal].min()}
        rows[name] |= {"passes": not warnings, "selected": is_selected}
    return pd.DataFrame.from_dict(rows, orient="index")


def _regression(x, y):
    return (x - x.mean()) @ y, (x - x.mean()) @ x
