from dataclasses import replace

import numpy as np
import pytest

import ssnpblup
from ssnpblup.analyses.reliability.sparse_model import SparseModel
from ssnpblup.linalg.block_factor import BlockFactor
from ssnpblup.linalg.incomplete import TooFullError
from tests import dense
from tests.calibration import FAMILIES
from tests.conftest import seeds
from tests.problems import make_problem, mixed_problem, read_table, run
from tests.simulation import Scheme, simulate


def columns(results, summary, ids):
    table = read_table(results / "reliabilities.csv").loc[ids]
    return table[summary["effects"]].to_numpy(), table[[f"{name}:se" for name in summary["effects"]]].to_numpy()


PROBLEMS = {f"mixed {seed}": lambda seed=seed: mixed_problem(seed) for seed in range(8)} | {
    "three traits": lambda: make_problem(1, traits=3),
    "maternal": lambda: make_problem(2, ["maternal", "litter"], traits=2),
    "singular G": lambda: make_problem(3, w=0, markers=10),
    "no genotypes": lambda: make_problem(4, genotyped=0, groups="random"),
    "all genotyped": lambda: make_problem(5, genotyped=60),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_exact_matches_the_dense_inverse(tmp_path, name):
    problem = PROBLEMS[name]()
    summary, results = run(problem.write(tmp_path), reliabilities="auto")
    (reliability, se), answer = columns(results, summary, problem.ids), dense.solve(problem)
    assert summary["reliabilities"] == "exact"
    np.testing.assert_allclose(reliability, answer.reliability, atol=1e-8)
    np.testing.assert_allclose(se, answer.se, atol=1e-7)


@pytest.mark.parametrize("name", PROBLEMS)
def test_approximate_is_near_the_dense_inverse_for_every_model(tmp_path, name):
    problem = PROBLEMS[name]()
    summary, results = run(problem.write(tmp_path), reliabilities="approximate")
    error = columns(results, summary, problem.ids)[0] - dense.solve(problem).reliability
    assert np.abs(error).mean() < 0.03 and abs(error.mean()) < 0.02


def reliabilities_of(problem, folder, method="approximate", seed=0, **keys):
    summary, results = run(problem.write(folder, seed), reliabilities=method, **keys)
    return columns(results, summary, problem.ids)[0]


@pytest.fixture
def as_at_scale(monkeypatch):
    """The fewest draws, the thinnest factor, and a core of a fifth of the genotyped animals."""
    monkeypatch.setattr("ssnpblup.analyses.posterior.MOST_DRAWS", 4)
    monkeypatch.setattr("ssnpblup.analyses.reliability.sparse_model._MANY_UNKNOWNS", 1)
    monkeypatch.setattr("ssnpblup.analyses.reliability.core.CORE", 100)


_BEEF = Scheme(kind="maternal", genetic=[[0.3, -0.05], [-0.05, 0.15]], residual=[[0.6]], born=400, sires=25, herds=80)
HARD = {
    "young sires without genotypes": Scheme(born=500, sires=25, genotyped=(1.0,), recorded="parents"),
    "maternal effects in small herds": replace(_BEEF, genotyped=(0.4,) * 3),
    "groups and two traits": replace(FAMILIES["two traits"], groups="random", born=320),
}


@pytest.mark.parametrize("name", HARD)
def test_every_kind_of_animal_is_near_the_exact_value(tmp_path, as_at_scale, name):
    """With draws alone for what comes through the genotypes and the herds, single animals were off by 0.2.

    Among the young sires no genotyped animal has data, which is the hardest case that is known.
    """
    simulated = simulate(0, HARD[name])
    exact, found = (reliabilities_of(simulated.problem, tmp_path, method) for method in ("exact", "approximate"))
    errors = np.abs(found - exact)
    assert errors.mean(axis=0).max() < 0.01 and errors.max() < 0.1
    assert all(errors[kind].mean(axis=0).max() < 0.02 for kind in simulated.kinds.values() if kind.any())


def test_a_new_animal_other_rows_narrow_blocks_and_threads_move_nothing(tmp_path, as_at_scale, monkeypatch):
    problem = simulate(1, replace(_BEEF, born=200, sires=12, herds=30, markers=400)).problem
    before = reliabilities_of(problem, tmp_path)
    assert np.array_equal(before, reliabilities_of(problem, tmp_path))
    monkeypatch.setattr("ssnpblup.solver.block_solver.WIDEST", 7)
    larger = replace(
        problem, parents=np.r_[problem.parents, [[-1, -1]]], ids=[*problem.ids, "new"], year=np.r_[problem.year, 2010]
    )
    after = reliabilities_of(larger, tmp_path, seed=1, threads=2)
    assert np.abs(after[:-1] - before).max() < 0.01 and np.abs(after[-1]).max() < 1e-3


def test_auto_is_approximate_where_the_direct_method_is_too_dear(tmp_path, monkeypatch):
    monkeypatch.setattr("ssnpblup.commands.budget._AFFORDABLE_OPERATIONS", 0)
    summary, _ = run(make_problem(1).write(tmp_path), reliabilities="auto", output__fixed_errors=True)
    assert summary["reliabilities"] == summary["fixed_errors"] == "approximate"
    assert summary["spec"]["reliabilities"] == "auto"


def test_draws_overrule_a_prediction_that_does_not_fit(tmp_path, monkeypatch):
    problem, true = make_problem(3, animals=300, genotyped=100), SparseModel.variances
    exact, noise = reliabilities_of(problem, tmp_path, "exact"), np.random.default_rng(0).uniform(0.5, 1.5, (300, 1))
    monkeypatch.setattr(SparseModel, "variances", lambda *arguments: noise * true(*arguments))
    assert np.abs(reliabilities_of(problem, tmp_path) - exact).mean() < 0.06  # the prediction alone is off by 0.14


@pytest.mark.parametrize("method", ["exact", "approximate"])
@pytest.mark.parametrize("seed", seeds(range(8), usually=3))
def test_on_the_base_se_is_that_of_the_published_value(tmp_path, seed, method):
    problem = mixed_problem(seed)
    problem.spec["output"]["base"] = {"column": "year", "value": 2003}
    spec, pev = problem.write(tmp_path), dense.errors_on_base(problem)
    summary, results = run(spec, reliabilities=method, reliabilities__on_base=True, output__deviations=True)
    (reliability, se), proofs = columns(results, summary, problem.ids), read_table(results / "deviations.csv")
    prior = np.outer(np.diag(dense.relationships(problem).H), np.diag(problem.spec["model"]["genetic"]["covariance"]))
    if method == "exact":
        np.testing.assert_allclose(se**2, pev, rtol=1e-6)
        np.testing.assert_allclose(reliability, (1 - pev / prior).clip(0), atol=1e-6)
        plain = read_table(run(spec, reliabilities=method, output__deviations=True)[1] / "deviations.csv")
        np.testing.assert_allclose(proofs, plain, rtol=1e-6, atol=1e-9)
    else:
        assert np.abs(se / np.sqrt(pev) - 1).mean() < 0.03
        assert np.abs(reliability - (1 - pev / prior).clip(0)).mean() < 0.02


@pytest.mark.parametrize("method", ["exact", "approximate"])
def test_on_the_base_a_calf_of_which_only_the_group_is_known_has_nothing(tmp_path, method):
    problem = simulate(0, replace(FAMILIES["random groups"], born=160, markers=300)).problem
    problem.parents, problem.year = np.r_[problem.parents, [[-2, -2]]], np.r_[problem.year, 2015]
    problem.ids, problem.spec["output"]["base"] = [*problem.ids, "calf"], {"column": "year", "value": 2012}
    plain, on_base = (
        reliabilities_of(problem, tmp_path, method, reliabilities__on_base=on)[-1, 0] for on in (False, True)
    )
    assert plain > 0.35 and on_base == 0
    assert ssnpblup.changes(tmp_path / "results", tmp_path / "results", tmp_path / "changes", report=False)
    with pytest.raises(ssnpblup.InputError, match="on_base needs the animals of output.base"):
        run(tmp_path / "run.yaml", reliabilities="{on_base: true}", output__base="null")


@pytest.mark.parametrize("error", [TooFullError, np.linalg.LinAlgError])
def test_a_factor_that_is_too_full_or_fails_is_made_again(tmp_path, monkeypatch, error):
    problem, drops = make_problem(1, traits=2, animals=300, genotyped=100), []

    def factor(batches, bounds, drop, room):
        drops.append(drop)
        if len(drops) < 4:
            raise error
        return BlockFactor(batches, bounds, drop, room)

    monkeypatch.setattr("ssnpblup.analyses.reliability.sparse_model.BlockFactor", factor)
    assert np.abs(reliabilities_of(problem, tmp_path) - dense.solve(problem).reliability).mean() < 0.015
    assert drops[-1] / drops[0] == (8 if error is TooFullError else 1 / 4)
