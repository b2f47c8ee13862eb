"""`estimate` with structured effects, functions and categorical traits."""

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.optimize import minimize

import ssnpblup
from tests import dense_threshold
from tests.conftest import seeds
from tests.dense_reml import best_gain, estimate, values_of, with_drawn_records
from tests.problems import make_problem, overrides
from tests.structured import KINDS, structured_problem, with_structures


@pytest.mark.parametrize("seed", seeds([1, 2, 4, 5, 8, 9], usually=2))
def test_exact_ends_at_the_dense_maximum_of_any_mix(tmp_path, seed):
    problem, w = structured_problem(seed, animals=70, traits=1 + (seed in (2, 4))), seed in (1, 5)
    summary, _, model = estimate(with_drawn_records(problem, seed).write(tmp_path), estimate__w=w)
    gain, likelihood = best_gain(problem, model, w)
    assert gain < 1e-3 and summary["log_likelihood"] == pytest.approx(likelihood.value, abs=1e-6)


FUNCTIONS = {
    "broad": (
        "(genetic + dominance) / (genetic + dominance + residual)",
        lambda t: (t[0] + t[2]) / (t[0] + t[2] + t[7]),
    ),
    "odd": (
        "-sqrt(2 * ar1)*ar1:col - 1e-1 - matrix[y0, y0]/4/inverse[y0]",
        lambda t: -np.sqrt(2 * t[5]) * t[9] - 0.1 - t[3] / 4 / t[4],
    ),
}


@pytest.fixture(scope="module")
def interior(tmp_path_factory):
    """Every structure at once, with estimates that are all inside their limits."""
    problem = with_structures(
        make_problem(2, ["permanent"], animals=260, genotyped=200, markers=25), KINDS, 2, plain=True
    )
    model = problem.spec["model"]
    del model["random"][0]
    model["random"][0]["column"] = "dam"
    for effect in [model["genetic"], *model["random"]]:
        effect["covariance"] = [[3]]
    problem.spec["estimate"] = {"functions": {name: formula for name, (formula, _) in FUNCTIONS.items()}}
    spec = with_drawn_records(problem, 2).write(tmp_path_factory.mktemp("interior"))
    return problem, spec, *estimate(spec, output__report=True, estimate__method="exact")


def test_standard_errors_and_functions_are_those_of_the_dense_information(interior):
    problem, spec, summary, table, model = interior
    theta, (gain, likelihood) = values_of(model, w=False), best_gain(problem, model)
    covariance = np.linalg.inv(likelihood.information)
    assert (
        not summary["boundaries"]
        and gain < 1e-4
        and list(table.index.get_level_values(0)[-2:]) == ["ar1:row", "ar1:col"]
    )
    assert np.allclose(table.estimate, theta, rtol=1e-9) and np.allclose(
        table.se, np.sqrt(np.diag(covariance)), rtol=1e-4
    )
    ratios = pd.read_csv(spec.parent / "estimates/ratios.csv").query("kind == 'function'").set_index("effect")
    for name, (_, function) in FUNCTIONS.items():
        gradient = (
            np.array([function(theta + step) - function(theta - step) for step in 1e-6 * np.eye(len(theta))]) / 2e-6
        )
        assert ratios.estimate[name] == pytest.approx(function(theta), rel=1e-8)
        assert ratios.se[name] == pytest.approx(np.sqrt(gradient @ covariance @ gradient), rel=1e-4)
    assert all(name in (spec.parent / "estimates/report.html").read_text() for name in ("broad", "ar1:row"))


def test_a_share_counts_the_diagonal_of_a_given_matrix(interior):
    problem, spec, _, table, _ = interior
    shares = pd.read_csv(spec.parent / "estimates/ratios.csv").query("kind == 'share'").set_index("effect").estimate
    variances = table.estimate.droplevel([1, 2])
    for name in ("matrix", "inverse"):
        expected = variances[name] * np.diag(problem.given[name](None)[1]).mean() / variances["residual"]
        assert shares[name] / shares["residual"] == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
def test_sampled_agrees(interior):
    _, spec, _, exact, _ = interior
    _, sampled, _ = estimate(spec, "sampled", estimate__method="sampled", estimate__samples=127)
    assert ((sampled.estimate - exact.estimate).abs() / exact.se).max(skipna=False) < 0.5


def test_a_correlation_can_be_held_and_rounds_resume(interior):
    problem, spec, *_ = interior
    keys, folder = {"estimate__hold": "[ar1:row, matrix]", "estimate__method": "exact"}, spec.parent / "held"
    with pytest.raises(ssnpblup.NotConvergedError):
        estimate(spec, "held", estimate__max_rounds=2, **keys)
    ssnpblup.estimate(spec, overrides=overrides(**keys), output=folder, resume=True)
    assert "Resuming from the checkpoint after round 2" in (folder / "run.log").read_text()
    notes = pd.read_csv(folder / "variances.csv").set_index("effect").note.dropna()
    assert notes.to_dict() == {"matrix": "held", "ar1:row": "held"}
    model = yaml.safe_load((folder / "estimated.yaml").read_text())["model"]
    assert (
        model["random"][4]["structure"]["ar1"]["row"] == problem.spec["model"]["random"][4]["structure"]["ar1"]["row"]
    )
    assert np.abs(np.delete(best_gain(problem, model)[1].score, [3, 8])).max() < 1e-4


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("genetic", r"write genetic\[y0\] or genetic\[y0, y1\]"),
        ("genetic[y0, y2]", "one of 'y0', 'y1' is expected at 'y2"),
        ("genetic[y0] + dom", "one of 'genetic', 'residual', 'w' is expected at 'dom'"),
        ("(genetic[y0]", "a closing bracket is expected at the end"),
        ("genetic[y0] ** 2", r"is expected at '\* 2'"),
        ("2 genetic[y0]", "one of . - . / is expected"),
        ("__import__('os').getcwd()", "is expected at .__import__"),
        ("(" * 500 + "1" + ")" * 500, "nested 50 deep"),
    ],
)
def test_a_bad_formula_is_refused_at_its_line(tmp_path, formula, message):
    problem = make_problem(0, traits=2)
    problem.spec["estimate"] = {"functions": {"mine": formula}}
    with pytest.raises(ssnpblup.InputError, match=rf"run.yaml, line \d+: estimate.functions.mine: .*{message}"):
        estimate(problem.write(tmp_path))


def test_functions_of_covariances_and_of_nothing(tmp_path):
    problem = with_drawn_records(make_problem(9, animals=150, traits=2), 0)
    formulas = {"r": "genetic[y1, y0] / sqrt(genetic[y0] * genetic[y1])", "none": "1 / (w - w)", "two": "2"}
    problem.spec["estimate"] = {"functions": formulas}
    estimate(problem.write(tmp_path))
    ratios = (
        pd.read_csv(tmp_path / "estimates/ratios.csv").set_index(["kind", "effect"])[["estimate", "se"]].sort_index()
    )
    assert np.allclose(ratios.loc["function", "r"], ratios.loc["correlation", "genetic"], equal_nan=True)
    assert ratios.loc["function", "none"].isna().all(axis=None) and (ratios.estimate["function", "two"] == 2).all()


def series(folder, days, y, **model):
    pd.DataFrame({"day": days, "y": y}).to_csv(folder / "y.csv", index=False)
    model = {"traits": "y", "genetic": "none", "random": {"name": "f", "structure": {"ar1": ["day"]}}} | model
    (folder / "run.yaml").write_text(
        yaml.safe_dump({"phenotypes": "y.csv", "model": model, "output": {"report": False}})
    )
    return folder / "run.yaml"


@pytest.mark.parametrize("gaps", [[7], [30], [86_400], [1, *range(25, 36)]])
def test_a_series_ends_at_the_dense_maximum_in_any_unit_of_time(tmp_path, gaps):
    rng, typical = np.random.default_rng(0), np.median(gaps)
    days = rng.choice(gaps, 200).cumsum()
    apart = np.abs(days - days[:, None]) / typical
    y = np.linalg.cholesky(4 * 0.9**apart + np.eye(200)) @ rng.normal(size=200)

    def negative_log_likelihood(t):
        W = np.linalg.inv(t[0] * t[2] ** apart + t[1] * np.eye(200))
        return (-np.linalg.slogdet(W)[1] + np.log(W.sum()) + y @ W @ y - (W @ y).sum() ** 2 / W.sum()) / 2

    best = minimize(negative_log_likelihood, [4, 1, 0.9], bounds=[(0.1, 20), (0.1, 20), (0.1, 0.99)], tol=1e-12).x
    spec = series(tmp_path, days, y)
    for method, tolerance in (("exact", 1e-3), ("sampled", 0.1)):
        _, table, _ = estimate(spec, estimate__method=method)
        assert table.estimate.to_numpy() ** [1, 1, typical] == pytest.approx(best, rel=tolerance)
    assert ssnpblup.run(tmp_path / "estimates/estimated.yaml")["converged"]


def test_an_effect_that_is_a_second_residual_of_a_liability_is_refused(tmp_path):
    keys = {"categorical": "y", "random": {"name": "own", "column": "day"}}
    with pytest.raises(ssnpblup.InputError, match="from the residual of a categorical trait: 'own y'"):
        estimate(series(tmp_path, np.arange(100), np.arange(100) % 2, **keys))


@pytest.mark.slow
def test_pql_ends_at_the_dense_fixed_point(tmp_path):
    """There each term's x'x + tr(C^-1) is its number of unknowns, with C the Hessian at the mode."""
    problem = make_problem(3, ["permanent", "weights", "residual_classes"], animals=150, genotyped=50, traits=2)
    problem = with_drawn_records(with_structures(problem, ["matrix", "ar1"], 3, plain=True), 3)
    dense_threshold.scored(problem, [3])
    summary, table, model = estimate(problem.write(tmp_path), estimate__method="exact")
    assert summary["log_likelihood"] is None and table.estimate["residual:1", "y0", "y0"] == 1
    (warning,) = (text for text in summary["warnings"] if "far too small" in text)
    assert "'genetic y0'" in warning and "y1" not in warning
    problem.spec["model"] |= {"genetic": model["genetic"], "residual": model["residual"]}
    problem.spec["model"]["residual"]["classes"] = {int(key): R for key, R in model["residual"]["classes"].items()}
    for given, found in zip(problem.spec["model"]["random"], model["random"], strict=True):
        given |= {
            key: found[key] for key in ("covariance", "structure") if key == "covariance" or "column" not in given
        }
    assert np.abs(dense_threshold.solve(problem).imbalances).max() < 1e-3


def test_pql_finds_the_truth_of_large_families_with_a_linear_trait_beside(tmp_path):
    rng, sires, size = np.random.default_rng(0), 150, 120
    G, R = np.array([[0.1, 0.2], [0.2, 1.5]]), np.array([[1, -1.8], [-1.8, 9]])
    sire, weight = np.repeat(np.arange(sires), size), rng.uniform(0.5, 2, sires * size).round(2)
    e = rng.multivariate_normal([0, 0], R, len(sire)) / np.sqrt(np.c_[np.ones(len(sire)), weight])
    y = rng.multivariate_normal([0, 0], G, sires)[sire] + e
    birth = np.where(rng.random(len(sire)) < 0.2, np.nan, y[:, 1] + 40)
    records = pd.DataFrame({"sire": sire + 1, "ease": np.digitize(y[:, 0], [0.3, 1.2]), "birth": birth, "n": weight})
    records.to_csv(tmp_path / "records.csv", index=False)
    model = {"traits": ["ease", "birth"], "categorical": "ease", "sire_model": True, "weight": {"birth": "n"}}
    spec = {"phenotypes": {"file": "records.csv", "animal": "sire"}, "model": model, "output": {"report": False}}
    (tmp_path / "run.yaml").write_text(yaml.safe_dump(spec))
    summary, exact, _ = estimate(tmp_path / "run.yaml")
    assert not summary["warnings"]
    errors = (exact.estimate - [*G[np.triu_indices(2)], *R[np.triu_indices(2)]]) / exact.se
    assert errors.count() == 5 and errors.abs().max() < 3
    _, sampled, _ = estimate(tmp_path / "run.yaml", "sampled", estimate="{method: sampled, samples: 63}")
    assert ((sampled.estimate - exact.estimate).abs() / exact.se).max() < 0.5
    assert ssnpblup.run(tmp_path / "estimates/estimated.yaml")["converged"]


@pytest.mark.parametrize("seed", [3, 11, 12, 16, 23])
def test_a_weak_field_of_a_binary_trait_does_not_leap_to_a_limit(tmp_path, seed):
    """Full Newton steps took each of these from one start to a correlation of 0.999, or to a variance of 0."""
    rng, lanes = np.random.default_rng(seed), np.arange(15)
    L = np.linalg.cholesky(0.6 ** abs(lanes - lanes[:, None]))
    ill = (0.45 * L @ rng.normal(size=(15, 15)) @ L.T + rng.normal(size=(15, 15))).ravel() > 0
    pd.DataFrame({"row": lanes.repeat(15), "col": np.tile(lanes, 15), "y": 1 * ill}).to_csv(tmp_path / "y.csv")
    found = []
    for start in (["col", "row"], {"col": 0.6, "row": 0.6}):
        model = {"traits": "y", "categorical": "y", "genetic": "none"}
        model["random"] = {"name": "f", "structure": {"ar1": start}}
        spec = {"phenotypes": "y.csv", "model": model, "output": {"report": False}}
        (tmp_path / "run.yaml").write_text(yaml.safe_dump(spec))
        found.append(estimate(tmp_path / "run.yaml")[1].estimate.to_numpy())
    assert found[0] == pytest.approx(found[1], abs=1e-3) and found[0][0] > 0.05 and abs(found[0][2:]).max() < 0.99
