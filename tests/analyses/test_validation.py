"""Validation, by hand and against the truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ssnpblup
from tests import dense
from tests.commands.test_cli import invoke
from tests.problems import make_problem, read_table, run
from tests.simulation import Scheme, by_h2, simulate

LAST_YEAR = "{column: year, from: 2013}"
SMALL = Scheme(generations=4, born=300, genotyped=(1, 1), selected=False, markers=400)


def error_covariance(problem, records):
    """Of u + J j, by animal and effect."""
    model = dense.marginal(problem, records)
    X, Z, V_inverse = model.full[:, model.kept], model.m.Z, np.linalg.inv(model.V)
    k = Z.shape[1] // len(problem.parents)
    wanted = np.hstack([np.zeros((Z.shape[1], model.m.X.shape[1])), np.kron(model.J, np.eye(k))])[:, model.kept]
    gain = model.variance @ Z.T @ V_inverse
    left = wanted - gain @ X
    return model.variance - gain @ Z @ model.variance + left @ np.linalg.solve(X.T @ V_inverse @ X, left.T)


def clustered_jackknife(x, y, family):
    left_out = [np.corrcoef(x[family != f], y[family != f])[0, 1] for f in np.unique(family)]
    return np.std(left_out) * np.sqrt(len(left_out) - 1)


@pytest.mark.parametrize(("listed", "features"), [(False, ["base"]), (True, ["base"]), (False, ["j_factor"])])
def test_validation_matches_a_calculation_by_hand(tmp_path, listed, features):
    problem = make_problem(5, ["weights", "permanent", *features], traits=2, animals=150, genotyped=80)
    spec, records = problem.write(tmp_path), problem.records.dropna(subset=["y0", "y1"], how="all")
    late, section = records.year >= 2007, "{column: year, from: 2007}"
    animals = np.intersect1d(records.animal[late], problem.genotyped)
    if listed:
        animals, section = np.arange(120, 150), "{animals: bulls.txt}"
        late = records.animal.isin(animals)
        (tmp_path / "bulls.txt").write_text("\n".join(problem.ids[120:]))
    summary, _ = run(spec, validation=section, solver__tolerance="1e-12")
    assert summary["validation"]["animals"] == len(animals)

    whole, partial = dense.solve(problem), dense.solve(problem, records[~late])
    in_base = problem.year == 2003 if "base" in features else np.isin(np.arange(150), records.animal[~late])
    y, P = whole.algebra["y"], whole.algebra["P"]
    factor = y @ P @ y / (len(y) - len(dense.marginal(problem).kept))
    change = factor * (error_covariance(problem, records[~late]) - error_covariance(problem, records))
    for t, trait in enumerate(["y0", "y1"]):
        w, p = (answer.values[animals, t] - answer.values[in_base, t].mean() for answer in (whole, partial))
        of_bias, of_slope = np.isin(np.arange(150), animals) / len(animals) - in_base / in_base.sum(), np.zeros(150)
        of_slope[animals] = (p - p.mean()) / np.sum((p - p.mean()) ** 2)

        own, m = records[records[trait].notna()], dense.matrices(problem)
        permanent = partial.further["permanent"][t].reindex(own.animal).fillna(0).to_numpy()
        both, X = np.c_[partial.values[own.animal, t], own[trait] - permanent], m.X[m.trait == t]
        root = np.sqrt(own.edc.to_numpy())[:, None]
        left = pd.DataFrame(both - X @ np.linalg.lstsq(root * X, root * both, rcond=None)[0], own.animal)
        left = left[(late[own.index] & own.animal.isin(animals)).to_numpy()].groupby("animal").mean()

        found = summary["validation"]["effects"][trait]
        expected = {
            "bias": p.mean() - w.mean(),
            "dispersion": np.polyfit(p, w, 1)[0],
            "correlation": np.corrcoef(p, w)[0, 1],
            "predictive_ability": left[0].corr(left[1]),
        }
        assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-7)
        errors = [np.sqrt(k @ change[t::2, t::2] @ k) for k in (of_bias, of_slope)]
        assert [found["bias_se"], found["dispersion_se"]] == pytest.approx(errors, rel=1e-3)
        sire, dam = problem.parents[animals].T
        families = (np.select([sire >= 0, dam >= 0], [sire, dam], animals), animals)
        assert found["correlation_se"] == pytest.approx(max(clustered_jackknife(p, w, f) for f in families), rel=0.3)


def test_outputs_beyond_the_budget_borrow_the_others_allowance_for_relatives(tmp_path, monkeypatch):
    two_traits = replace(SMALL, genetic=[[0.3, 0.1], [0.1, 0.3]], residual=[[0.7, 0], [0, 0.7]])
    spec = simulate(0, two_traits).problem.write(tmp_path)
    solved = run(spec, validation=LAST_YEAR)[0]["validation"]["effects"]
    monkeypatch.setattr("ssnpblup.analyses.validation.errors._BUDGET", 0)
    borrowed = run(spec, validation=LAST_YEAR)[0]["validation"]["effects"]
    for figure in ("bias_se", "dispersion_se"):
        assert borrowed["y0"][figure] == pytest.approx(solved["y0"][figure], rel=1e-3)
        assert 0.4 < borrowed["y1"][figure] / solved["y1"][figure] < 2.5


@pytest.mark.parametrize(
    "changes",
    [
        {"repeats": 6, "permanent": 1.0},
        {"herds": 150},
        {"herds": 25, "repeats": 4, "permanent": 1.0, "thresholds": (-0.5, 0.5)},
    ],
    ids=["permanent effects", "levels of two", "categories"],
)
def test_a_trait_with_no_genetic_variance_has_no_predictive_ability(tmp_path, changes):
    abilities = []
    for seed in range(8):
        problem = simulate(seed, replace(SMALL, genetic=[[0.0]], residual=[[1.0]], **changes)).problem
        problem.spec["model"]["genetic"]["covariance"] = [[0.6]]
        for effect in problem.spec["model"]["random"]:
            effect["covariance"] = [[0.4]]
        figures = run(problem.write(tmp_path), validation=LAST_YEAR)[0]["validation"]["effects"]["y0"]
        abilities.append(figures["predictive_ability"])
    assert abs(np.mean(abilities)) < 0.07  # over three standard errors; a leak gives 0.12 to 0.35


def test_a_wrong_dispersion_or_bias_warns_and_stops_a_strict_run(tmp_path):
    problem = by_h2(simulate(1, SMALL).problem, 0.3)
    spec = problem.write(tmp_path)
    assert not run(spec, validation=LAST_YEAR)[0]["warnings"]
    result = invoke("run", spec, "--strict", "--set", f"validation={LAST_YEAR}", "--set", "model.h2=0.95")
    assert result.exit_code == 2 and "[validation-dispersion]" in result.stderr and "too spread out" in result.stderr

    problem.records.y0 += 1.0 * (problem.records.year == 2013)  # a rise that the model has no effect for
    problem.records.herd_year %= SMALL.herds
    (warning,) = (w for w in run(problem.write(tmp_path), validation=LAST_YEAR)[0]["warnings"] if "misplaced" in w)
    assert "y0 are too low" in warning


def test_values_that_differ_by_rounding_alone_give_no_figures_and_no_warning(tmp_path):
    singular = replace(SMALL, genetic=[[0.3, 0.6], [0.6, 1.2]], residual=[[0.7, 0], [0, 0.7]])
    summary, _ = run(
        simulate(0, singular).problem.write(tmp_path), validation=LAST_YEAR, indexes="{nil: {y0: 2, y1: -1}}"
    )
    assert list(summary["validation"]["effects"]["nil"]) == ["bias", "bias_se"] and not summary["warnings"]
    summary, _ = run(
        simulate(0, SMALL).problem.write(tmp_path), validation=LAST_YEAR, pedigree="null", genotypes="null"
    )
    assert list(summary["validation"]["effects"]["y0"]) == ["bias", "bias_se"] and not summary["warnings"]


def test_the_figures_say_that_marker_weights_may_have_seen_the_records(tmp_path):
    spec = make_problem(1, ["marker_weights"]).write(tmp_path)
    result = invoke("run", spec, "--set", "validation={column: year, from: 2007}", "--set", "output.report=true")
    texts = result.stdout, *((tmp_path / "results" / name).read_text() for name in ("summary.json", "report.html"))
    assert all("marker weights of b.csv" in text for text in texts)
    plain = run(spec, validation="{column: year, from: 2007}", genotypes__marker_weights="null")[0]
    assert plain["validation"]["caveat"] is None


def test_validation_follows_the_true_values(sample):
    """Too high an h2 spreads early values too widely, by the truth and by the LR method alike."""
    data, figures, slopes = sample.parent / "sample_data", [], []
    records, truth = pd.read_csv(data / "phenotypes.csv"), read_table(data / "true_values.csv").milk
    records[records.year < 2018].to_csv(data / "early.csv", index=False)
    young = records.animal[records.year >= 2018]
    young.to_csv(data / "young.csv", index=False)
    for h2 in (0.05, 0.3, 0.9):
        spec, common = sample / "compare.yaml", [f"model.h2={h2}", "output.report=false"]
        summary = ssnpblup.run(
            spec, overrides=[*common, "validation={column: year, from: 2018, animals: ../sample_data/young.csv}"]
        )
        ssnpblup.run(
            spec, overrides=[*common, "validation=null", "phenotypes=../sample_data/early.csv"], output=sample / "early"
        )
        early = read_table(sample / "early/breeding_values.csv").milk[young]
        figures.append(summary["validation"]["effects"]["milk"])
        slopes.append(np.polyfit(early, truth[young], 1)[0])
        if h2 == 0.3:
            assert (
                abs(figures[-1]["predictive_ability"] - early.corr(truth[young]) * h2**0.5)
                < 2 * figures[-1]["predictive_ability_se"]
            )
            assert abs(figures[-1]["dispersion"] - slopes[-1]) < 0.3
    dispersions = [figure["dispersion"] for figure in figures]
    assert dispersions == sorted(dispersions, reverse=True) and slopes == sorted(slopes, reverse=True)
    assert dispersions[0] > 1 > dispersions[2] and slopes[0] > 1 > slopes[2]
