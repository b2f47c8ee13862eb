"""`estimate` against other programs' published estimates."""

import numpy as np
import pandas as pd
import pytest

import ssnpblup
from tests.reml_references import CASES, estimate
from tests.shared_files import shared

SLOW = {"masuda-four-traits"}
# Printed by ASReml and BLUPF90 less their constants, and by lme4 as -2 L with (n - p) log(2 pi).
LOG_LIKELIHOODS = {
    "gryphon-repeatability": -3340.679,
    "gryphon-boundary": -2955.095,
    "gryphon-two-traits": -2380.246,
    "gryphon-one-trait": -1094.815,
    "gryphon-maternal": -(3764.33324 - 852 * np.log(2 * np.pi)) / 2,
    "masuda-weighted": -25203.45107 / 2,
    "pic-pig": -3853.957 / 2,
}


@pytest.mark.parametrize("case", [case for case in CASES if case not in SLOW])
def test_exact_reproduces_published_estimates_from_no_start(tmp_path, case):
    found, (*_, of_estimates, of_errors) = estimate(shared("references"), case, tmp_path), CASES[case]
    assert found.summary["method"] == "exact" and found.summary["rounds"] <= 12
    assert found.table.index.equals(found.expected.index)
    assert found.errors("estimate").max(skipna=False) < of_estimates
    assert found.errors("se").max(skipna=False) < of_errors
    if case in LOG_LIKELIHOODS:
        assert found.summary["log_likelihood"] == pytest.approx(LOG_LIKELIHOODS[case], abs=1e-3)


def test_a_variance_on_the_boundary_is_reported_as_such_and_its_spec_runs(tmp_path):
    found = estimate(shared("references"), "gryphon-boundary", tmp_path)
    byear = found.table.loc["byear"].iloc[0]
    assert byear.estimate == 0 and np.isnan(byear.se) and byear.note == "boundary"
    assert found.summary["boundaries"] == ["byear: the variance of 'laydate' is 0"]
    assert ssnpblup.run(tmp_path / "estimated.yaml", overrides=["output.report=false"])["converged"]


def test_the_estimated_spec_gives_the_published_breeding_values(tmp_path):
    estimate(shared("references"), "larch-regression", tmp_path)
    ssnpblup.run(tmp_path / "estimated.yaml")
    expected = pd.read_csv(shared("references", "reml-larch-regression", "expected_breeding_values.csv"), index_col=0)
    found = pd.read_csv(tmp_path / "evaluation/breeding_values.csv", index_col=0).loc[expected.index, expected.columns]
    assert np.linalg.norm(found - expected) < 1e-4 * np.linalg.norm(expected)


@pytest.mark.parametrize("case", ["gryphon-one-trait", "larch-regression", "masuda-residual-classes"])
def test_sampled_is_within_half_a_standard_error(tmp_path, case):
    found = estimate(shared("references"), case, tmp_path, "estimate={method: sampled, samples: 255}")
    assert found.summary["method"] == "sampled" and found.summary["log_likelihood"] is None
    assert ((found.table.estimate - found.expected.estimate).abs() / found.expected.se).max(skipna=False) < 0.5
    assert found.errors("se").max(skipna=False) < 0.1


@pytest.mark.parametrize(
    "start",
    [
        ["model.genetic.covariance=1e-9", "model.residual=1e9"],
        ["model.genetic.covariance=1e6", "model.residual=1e-6", "model.random.1.covariance=1e-12"],
        ["model.genetic.covariance=1e-3", "model.residual=1e-3", "model.random.1.covariance=30"],
    ],
)
def test_bad_starts_reach_the_same_estimates(tmp_path, start):
    found = estimate(shared("references"), "gryphon-repeatability", tmp_path, *start)
    assert found.errors("estimate").max(skipna=False) < 1e-4 and found.summary["rounds"] <= 15
