"""The quick part of `make bench ONLY=calibration`: fewer seeds, of smaller populations.

A check passes within four of its own standard errors of what docs/calibration.md allows the method.
"""

import numpy as np
import pytest

from tests.calibration import FAMILIES, calibrate
from tests.problems import read_table, run
from tests.simulation import Scheme, simulate

SEEDS = range(12)
ERRORS = ("sires", "young genotyped", "young without genotypes", "others")
ALLOWED = {"slope": (0.95, 1.1), "slope, young": (0.95, 1.05), "trend": (-0.3, 0.05), "proofs": (0.9, 1.15)}
ALLOWED |= dict.fromkeys(ERRORS, (0.9, 1.15)) | {
    "p below 0.05": (0.45, 1.1),
    "bias": (0.5, 1.5),
    "dispersion": (0.5, 1.5),
}
OF_FAMILY = {
    "no selection": {"slope": (0.97, 1.03), "trend": (0, 0), "p below 0.05": (0.8, 1.1)},
    "founders' frequencies": {"slope": (1, 1), "trend": (0, 0), "p below 0.05": (1, 2)},
    "metafounders": {"trend": (0, 0), "p below 0.05": (1, 1.7), "dispersion": (0.25, 1.5)},
    "random groups": dict.fromkeys(ERRORS, (1, 1.6)) | {"trend": (-0.5, 0)},
}


@pytest.mark.parametrize("family", [*OF_FAMILY, "two traits", "maternal", "four categories"])
def test_the_figures_are_calibrated(tmp_path, family):
    allowed = ALLOWED | OF_FAMILY.get(family, {})
    for effect, checks in calibrate(FAMILIES[family], SEEDS, tmp_path, generations=5, born=160, markers=500).items():
        assert checks.keys() == allowed.keys()
        for name, check in checks.items():
            low, high = allowed[name]
            assert low - 4 * check.se <= check.value <= high + 4 * check.se, (effect, name, str(check))
            assert check.se < (0.1 if name.startswith(("slope", "proofs")) else 1.5), "so wide a check could not fail"


def test_shares_of_offspring_count_the_records_of_extreme_levels(tmp_path):
    scheme = Scheme(thresholds=(2.2,), residual=[[1.0]], herds=30, genotyped=(), selected=False)
    problem = simulate(0, scheme).problem
    summary, results = run(problem.write(tmp_path))
    assert summary["counts"]["excluded_records"] > len(problem.records) / 2
    shares = read_table(results / "breeding_values.csv")["y0:share"]
    assert shares.mean() == pytest.approx(problem.records.y0.mean(), rel=0.05)


def test_a_sires_share_is_that_of_his_later_offspring(tmp_path):
    """The last generation's records are kept back, and its parents' shares predict them."""
    predicted, found = [], []
    for seed in range(10):
        problem = simulate(
            seed, Scheme(thresholds=(0.8,), residual=[[1.0]], genotyped=(), selected=False, born=600, generations=3)
        ).problem
        later, problem.records = (
            problem.records[mask] for mask in (problem.records.year == 2012, problem.records.year < 2012)
        )
        shares = read_table(run(problem.write(tmp_path))[1] / "breeding_values.csv")["y0:share"][problem.ids].to_numpy()
        expected = shares[problem.parents[later.animal]].sum(axis=1)
        predicted.append(expected - expected.mean())
        found.append(later.y0)
    assert np.polyfit(np.concatenate(predicted), np.concatenate(found), 1)[0] == pytest.approx(1, abs=0.4)
