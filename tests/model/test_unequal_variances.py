"""`residual.log_linear` and `scale_by`, against published estimates, dense algebra and the simulated truth."""

import copy
import re

import numpy as np
import pandas as pd
import pytest

import ssnpblup
from ssnpblup import InputError, NotConvergedError
from tests import dense, dense_threshold
from tests.dense_reml import best_gain, estimate, values_of, with_drawn_records
from tests.model.test_foreign import found, with_proofs
from tests.problems import make_problem, overrides, read_table, relative_error, run
from tests.reml_references import read_variances
from tests.shared_files import shared
from tests.simulation import Scheme, by_h2, simulate


def with_log_linear(problem, coefficients):
    residual = problem.spec["model"]["residual"]
    residual = residual if isinstance(residual, dict) else {"covariance": residual}
    problem.spec["model"]["residual"] = residual | {"log_linear": coefficients}
    return problem


@pytest.mark.parametrize("start", ["{log_linear: x}", "{covariance: 3000, log_linear: {x: -3}}"])
def test_the_published_log_linear_estimates_are_found_from_a_poor_start(tmp_path, start):
    case = shared("references", "reml-heterogeneous-masuda")
    keys = overrides(model__residual=start, model__genetic__covariance=1, output__report=False)
    summary = ssnpblup.estimate(case / "run.yaml", overrides=keys, output=tmp_path)
    table, expected = read_variances(tmp_path / "variances.csv"), read_variances(case / "expected_variances.csv")
    np.testing.assert_allclose(table.estimate, expected.estimate[table.index], rtol=1e-5)
    np.testing.assert_allclose(table.se, expected.se[table.index], rtol=1e-3)
    assert len(table) == 3 and summary["log_likelihood"] == pytest.approx(-12955.04341, abs=1e-4)
    ssnpblup.run(tmp_path / "estimated.yaml")
    values = read_table(case / "expected_breeding_values.csv").y1
    assert relative_error(read_table(tmp_path / "evaluation/breeding_values.csv").y1[values.index], values) < 1e-5


def test_log_linear_by_trait_with_classes_and_weights_matches_the_dense_solve(tmp_path):
    problem = make_problem(1, ["residual_classes", "weights", "permanent"], traits=3)
    spec = with_log_linear(problem, {"dim": 0.004, "y1": {"age": -0.5, "dim": 0.002}}).write(tmp_path)
    (summary, folder), expected = run(spec, reliabilities="exact", output__report=True), dense.solve(problem)
    assert relative_error(found(problem, folder, summary["effects"]), expected.values) < 1e-6
    assert np.abs(found(problem, folder, summary["effects"], "reliabilities") - expected.reliability).max() < 1e-6
    assert "Unequal variances" in (folder / "report.html").read_text()


def test_estimates_of_log_linear_are_the_dense_maximum_with_its_errors(tmp_path):
    problem = make_problem(9, ["weights"], traits=2, animals=250, genotyped=0)
    problem.records["old"] = problem.records.age + 6  # far from 0, so that the covariances there hang on its slope
    spec = with_drawn_records(with_log_linear(problem, {"dim": 0.003, "y1": {"old": -0.3}}), 1).write(tmp_path)
    summary, table, model = estimate(spec, model__residual="{log_linear: {dim: null, y1: [old]}}")
    gain, likelihood = best_gain(problem, model)
    assert gain < 1e-2 and summary["log_likelihood"] == pytest.approx(likelihood.value, abs=1e-6)
    assert list(table.index.get_level_values(0)[-2:]) == ["residual:dim", "residual:old:y1"]
    np.testing.assert_allclose(table.estimate, values_of(model, False), rtol=1e-9)
    assert not summary["boundaries"]
    np.testing.assert_allclose(table.se, np.sqrt(np.diag(np.linalg.inv(likelihood.information))), rtol=1e-3)
    sampled = estimate(spec, "sampled", estimate="{method: sampled, samples: 127}")[1]
    assert ((sampled.estimate - table.estimate).abs() / table.se).max(skipna=False) < 0.5


def test_log_linear_leaves_a_liability_alone_and_is_estimated_beside_it(tmp_path):
    problem = with_log_linear(make_problem(3, traits=2, animals=260, genotyped=0), {"age": 0.6})
    residual = with_drawn_records(problem, 1).spec["model"]["residual"]
    problem.spec["model"]["residual"] = residual["covariance"]
    spec = with_log_linear(dense_threshold.scored(problem, [3]), {"age": 0.6}).write(tmp_path)
    summary, folder = run(spec)
    assert relative_error(found(problem, folder, summary["effects"]), dense_threshold.solve(problem).values) < 1e-6
    exact, sampled = (
        estimate(spec, estimate=f"{{hold: genetic, {keys}}}")[1].loc["residual:age"].iloc[0]
        for keys in ("method: exact", "method: sampled, samples: 127")
    )
    assert abs(exact.estimate - 0.6) < 2.5 * exact.se and abs(sampled.estimate - exact.estimate) < exact.se / 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model__residual": "{covariance: 2, log_linear: [age]}"}, "give each column its coefficient"),
        ({"model__residual": "{log_linear: {age: 1}}"}, "model.residual.covariance: it is missing"),
        ({"model__residual": "{covariance: 2, log_linear: {aeg: 1}}"}, r"no column 'aeg' \(is it 'age'"),
        ({"model__residual": "{covariance: 2, log_linear: {dim: 1}}"}, r"columns' units.*\n  line \d+: dim is"),
        ({"model__residual": "{covariance: 2, log_linear: {year: 0.1}}"}, "subtract a constant"),
        ({"model__residual": "{covariance: 2, log_linear: {y9: {age: 1}}}"}, "none of the traits"),
        ({"model__residual": "{covariance: 2, log_linear: {sex: 1}}"}, r"line \d+: '[fm]'"),
        ({"model__residual": "{covariance: 2, log_linear: {y0: 0.1}}"}, "sets its own variance"),
        ({"model__scale_by": "animal"}, r"alone in their level of 'animal', such as 'a\d+' on line"),
        ({"model__scale_by": "hedr"}, r"no column 'hedr' \(is it 'herd'"),
        ({"model__scale_by": "{column: herd, traits: y9}"}, "none of the traits"),
        ({"model__scale_by": "{column: herd, variance: 0}"}, "scale_by.variance is 0"),
        ({"model__scale_by": "herd", "model__categorical": "y0"}, "no scale of its own"),
    ],
)
def test_bad_keys_are_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        run(make_problem(1, genotyped=0).write(tmp_path), **keys)


def scaled(problem, column, sd, seed=0):
    """A copy whose levels have scales of this log SD, in its linear traits; and those scales."""
    problem, model = copy.deepcopy(problem), problem.spec["model"]
    traits = [name for name in model["traits"] if name not in model.get("categorical", [])]
    levels = np.unique(problem.records[column])
    scales = pd.DataFrame(np.exp(np.random.default_rng(seed).normal(0, sd, (len(levels), len(traits)))), levels, traits)
    problem.records[traits] *= scales.loc[problem.records[column]].to_numpy()
    return problem, scales


def divided(problem, folder, column):
    """A copy with its records divided by the factors that a run found; and those."""
    problem, table = copy.deepcopy(problem), pd.read_csv(folder / "scales.csv", index_col=0)
    factors = table[[name for name in table if ":" not in name]]
    problem.records[factors.columns] /= factors.reindex(problem.records[column]).to_numpy()
    return problem, factors


@pytest.fixture(scope="module")
def herds():
    problem = make_problem(5, ["permanent", "weights"], traits=2, animals=110)
    problem.records["herd"] = problem.records.animal % 9
    problem.spec["model"] |= {"fixed": ["herd"], "covariates": [], "scale_by": "herd"}
    return scaled(with_drawn_records(problem, 0), "herd", 0.5)[0]


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"model__scale_by": "{column: herd, variance: 0.1, traits: y1}", "solver__method": "direct"},
        {"solver": "{formulation: 5}"},
        {"solver": "{formulation: original, preconditioner: diagonal}"},
    ],
)
def test_the_scales_are_the_dense_mode_and_the_values_those_of_the_scaled_records(herds, tmp_path, keys):
    summary, folder = run(herds.write(tmp_path), reliabilities="exact", **keys)
    problem, factors = divided(herds, folder, "herd")
    expected = dense.solve(problem)
    assert relative_error(found(problem, folder, summary["effects"]), expected.values) < 1e-6
    assert np.abs(found(problem, folder, summary["effects"], "reliabilities") - expected.reliability).max() < 1e-6

    m = dense.matrices(problem)
    parts = m.y * (expected.algebra["P"] @ m.y)
    for name, variance in summary["scale_variances"].items():
        own, gamma = m.trait == int(name[1]), 2 * np.log(factors[name].to_numpy())
        q, f = np.bincount(m.cells.herd[own], parts[own]), np.bincount(m.cells.herd[own]) - 1
        np.testing.assert_allclose(q * f.sum() / q.sum() - f, 2 * gamma / variance, atol=2e-4)
        estimated = gamma @ gamma / (variance * f / (variance * f + 2)).sum()
        assert variance == pytest.approx(0.1 if "model__scale_by" in keys else estimated, rel=1e-4)
    assert list(factors) == list(summary["scale_variances"]) == ["y0", "y1"]["model__scale_by" in keys :]


def test_scales_go_with_categorical_traits_and_proofs(tmp_path):
    problem = with_proofs(dense_threshold.scored(make_problem(4, traits=2, animals=110), [3]), {"y1": np.eye(2)[1]})
    problem = scaled(problem, "herd", 0.6)[0]
    summary, folder = run(problem.write(tmp_path), model__scale_by="herd")
    problem, factors = divided(problem, folder, "herd")
    assert list(factors) == ["y1"] and factors.y1.max() > 1.1
    assert relative_error(found(problem, folder, summary["effects"]), dense_threshold.solve(problem).values) < 1e-6


def test_rounds_go_on_from_a_checkpoint_and_from_an_earlier_run(herds, tmp_path):
    spec, folder = herds.write(tmp_path), tmp_path / "results"
    whole = ssnpblup.run(spec, output=tmp_path / "whole")
    with pytest.raises(NotConvergedError):
        run(spec, solver__max_iterations=whole["iterations"] * 2 // 3)
    for options in ({"resume": True}, {"overrides": ["solver.start=whole"]}):
        ssnpblup.run(spec, **options)
        first = re.search(r"Round 1 of the scales.*step of (.*)", (folder / "run.log").read_text())
        assert float(first[1]) < 0.02
        assert relative_error(*(found(herds, own, ["y0", "y1"]) for own in (folder, tmp_path / "whole"))) < 2e-6


def test_levels_of_one_value_or_in_other_units_are_named_and_spoil_no_other(tmp_path):
    problem = simulate(1, Scheme(generations=3, born=400, markers=30, genotyped=())).problem
    problem.records.loc[problem.records.herd_year == 4, "y0"] = 5.0
    problem.records.loc[problem.records.herd_year == 7, "y0"] *= 1000
    summary, folder = run(scaled(problem, "herd_year", 0.2)[0].write(tmp_path), model__scale_by="herd_year")
    factors = divided(problem, folder, "herd_year")[1].y0
    assert factors[4] == pytest.approx(0.1) and 500 < factors[7] < 2000 and factors.drop([4, 7]).between(0.5, 2).all()
    assert re.search(r"2 scale.* ten times from the average.*\n  '4', first on line", "".join(summary["warnings"]))


@pytest.fixture(scope="module")
def dairy():
    return simulate(2, Scheme(generations=5, born=1200, sires=30, herds=30, markers=600, genotyped=()))


def test_scales_recover_the_accuracy_and_cost_none_where_they_are_equal(dairy, tmp_path):
    """The variances are given as an h2, in no units, and the values stay in those of the records."""
    equal = by_h2(copy.deepcopy(dairy.problem), 0.3)
    equal.records["y0"] = 3000 + 500 * equal.records.y0
    (unequal, scales), year, accuracy = scaled(equal, "herd_year", 0.5), dairy.problem.year, {}
    for name, problem, by in (("equal", equal, None), ("kept", equal, 1), ("lost", unequal, None), ("won", unequal, 1)):
        summary, folder = run(problem.write(tmp_path), model__scale_by="herd_year" if by else "null")
        both = pd.DataFrame({"value": found(problem, folder, "y0"), "truth": dairy.truth.y0.to_numpy()})
        both -= both.groupby(year).transform("mean")
        assert not summary["warnings"]
        accuracy[name] = both.value.corr(both.truth)
    assert accuracy["kept"] > accuracy["equal"] - 0.005
    assert accuracy["won"] - accuracy["lost"] > 0.9 * (accuracy["equal"] - accuracy["lost"]) > 0.02
    assert summary["scale_variances"]["y0"] == pytest.approx(4 * np.log(scales.y0).var(), rel=0.1)
    assert both.truth @ both.value / (both.value @ both.value) == pytest.approx(1 / 500, rel=0.15)


@pytest.mark.parametrize(
    "model",
    [
        {"fixed": ["year", "herd"]},
        {"fixed": ["year"], "random": [{"name": "level", "column": "herd_year", "covariance": 1}]},
    ],
)
def test_rounds_settle_where_the_levels_means_count_as_scale(tmp_path, model):
    problem = simulate(1, Scheme(generations=4, born=300, markers=30, genotyped=())).problem
    problem.records = problem.records.assign(herd=problem.records.herd_year % 6, y0=problem.records.y0 + 15)
    problem, scales = scaled(problem, "herd_year", 0.3)
    problem.spec["model"] |= model | {"scale_by": "herd_year"}
    summary, folder = run(problem.write(tmp_path))
    assert "follow those means" in "".join(summary["warnings"])
    assert np.log(divided(problem, folder, "herd_year")[1].y0).corr(np.log(scales.y0)) > 0.9


def test_validation_keeps_the_whole_data_s_scale_when_the_latest_levels_are_wider(tmp_path):
    problem, figures = simulate(4, Scheme(generations=4, born=500, markers=30, genotyped=())).problem, []
    for factor in (1, 3):
        problem.records.loc[problem.records.year == 2013, "y0"] *= factor
        keys = {"model__scale_by": "{column: herd_year, variance: 5}", "validation": "{column: year, from: 2013}"}
        figures.append(run(problem.write(tmp_path), **keys)[0]["validation"]["effects"]["y0"]["dispersion"])
    assert figures[1] == pytest.approx(figures[0], abs=0.02)


def test_estimate_and_compare_take_the_scaled_records(tmp_path):
    problem = simulate(5, Scheme(generations=4, born=300, markers=30, genotyped=())).problem
    plain = estimate(problem.write(tmp_path))[1]
    problem, scales = scaled(problem, "herd_year", 0.5)
    summary, table, _ = estimate(problem.write(tmp_path), model__scale_by="herd_year")
    unit = np.exp(2 * np.log(scales.y0).mean())
    assert summary["log_likelihood"] is None and ((table.estimate / unit - plain.estimate).abs() < plain.se).all()

    keys = overrides(model__scale_by="herd_year", compare__h2=[0.02, 0.3, 0.8], output__report=True)
    rows = ssnpblup.compare(by_h2(problem, 0.3).write(tmp_path), overrides=keys)
    assert [row["log_likelihood"] < -5 for row in rows] == [True, False, True]
