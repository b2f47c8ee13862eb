"""The passes over the records against explicit matrices, cut into as many parts as large data are."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from ssnpblup.model.base_information import base_information
from ssnpblup.runtime import threads
from tests import dense
from tests.problems import make_problem, read_table, relative_error, run
from tests.solver.test_formulations import model_of

FEATURES = ["maternal", "regression", "permanent", "litter", "residual_classes", "nested_curve", "j_factor"]


@pytest.fixture
def in_small_parts(monkeypatch):
    for module in (
        "linalg.rows",
        "linalg.blocks",
        "linalg.staged",
        "linalg.triangular",
        "model.sweep",
        "model.incidence",
    ):
        monkeypatch.setattr(f"ssnpblup.{module}.LEAST_WORK", 50)
    monkeypatch.setattr("ssnpblup.model.normal._BATCH", 200)
    monkeypatch.setattr("ssnpblup.model.base_information._CHUNK_NUMBERS", 1)
    monkeypatch.setattr("ssnpblup.linalg.staged._PIECE_WORK", 2)
    monkeypatch.setattr("ssnpblup.linalg.staged._DEALT_TOGETHER", 4)
    monkeypatch.setattr(threads, "available", lambda: 3)


@pytest.mark.parametrize("traits", [1, 3])
def test_threads_and_batches_do_not_change_the_solution(tmp_path, in_small_parts, traits):
    problem = make_problem(1, [*FEATURES, "weights"] if traits > 1 else ["litter"], traits=traits, groups="random")
    summary, results = run(problem.write(tmp_path), solver__tolerance="1e-12")
    values = read_table(results / "breeding_values.csv").loc[problem.ids, summary["effects"]]
    assert summary["machine"]["threads"] == 3 and relative_error(values, dense.solve(problem).values) < 1e-8


@pytest.mark.parametrize("features", [["weights"], ["by_trait"], []])
def test_the_information_on_groups_is_that_of_the_dense_equations(tmp_path, in_small_parts, features):
    problem = make_problem(2, FEATURES + features, traits=3, groups="fixed", animals=120)
    if not features:  # two sets of traits that no residual links
        problem.spec["model"]["residual"] = [[2, 0, 1], [0, 3, 0], [1, 0, 2]]
    _, model = model_of(problem.write(tmp_path))
    design, ls, identity = model.design, model.least_squares, np.eye(3)
    patterns = design.patterns
    scales = patterns.scales if len(patterns.scales) else np.ones((len(design.record), 3))
    root = block_diag(*(ls.weights.roots[patterns.of_record] * scales[:, None]))
    X = root @ np.kron(design.X.matrix().toarray(), identity)[:, ls.fixed.places]
    Z = np.kron(design.Z.matrix().toarray()[:, design.Z.first_rows[-2] :], identity)
    Y = root @ Z @ np.kron(model.base.times(np.eye(model.base.size)), np.eye(design.k))

    information, whole = base_information(design, ls.weights, ls.fixed, {design.genetic: model.base.matrix()})
    np.testing.assert_allclose(information, Y.T @ (Y - X @ np.linalg.lstsq(X, Y)[0]), atol=1e-8)
    np.testing.assert_allclose(whole, Y.T @ Y, atol=1e-8)
    from_dense = base_information(design, ls.weights, ls.fixed, {design.genetic: model.base.matrix().toarray()})
    np.testing.assert_allclose(from_dense, [information, whole], atol=1e-8)

    shapes = np.random.default_rng(0).normal(size=(design.Z.levels[0], 2))
    Z = np.kron(design.Z.matrix().toarray()[:, : design.Z.first_rows[1]], identity)
    Y = np.hstack([Y, root @ Z @ np.kron(shapes, np.eye(3 * design.Z.slots[0]))])
    of_both, _ = base_information(design, ls.weights, ls.fixed, {design.genetic: model.base.matrix(), 0: shapes})
    np.testing.assert_allclose(of_both, Y.T @ (Y - X @ np.linalg.lstsq(X, Y)[0]), atol=1e-8)


@pytest.mark.parametrize("features", [[], ["weights"], FEATURES])
@pytest.mark.parametrize("spans", [[(0, 2), (2, 4), (4, 5)], [(t, t + 1) for t in range(5)]])
def test_records_that_each_have_a_few_neighbouring_traits(tmp_path, in_small_parts, features, spans):
    problem = make_problem(4, features, traits=5, animals=150)
    rng, names = np.random.default_rng(0), problem.spec["model"]["traits"]
    first, last = np.array(spans)[rng.integers(len(spans), size=len(problem.records))].T
    is_observed = (first[:, None] <= np.arange(5)) & (np.arange(5) < last[:, None])
    problem.records[names] = np.where(is_observed, rng.normal(size=is_observed.shape).round(3), np.nan)
    expected = dense.solve(problem).values
    for method in ("pcg", "direct"):  # one right-hand side, and many
        summary, results = run(problem.write(tmp_path), solver__method=method)
        values = read_table(results / "breeding_values.csv").loc[problem.ids, summary["effects"]]
        assert relative_error(values, expected) < 1e-6
