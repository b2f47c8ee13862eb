"""Hard problems converge, the error bound is true, and a stalled solve changes method."""

import json

import pytest

from ssnpblup import NotConvergedError
from ssnpblup.solver.preconditioner import BlockPreconditioner
from tests.hard_problems import errors_of, hard_problem
from tests.problems import make_problem, mixed_problem, read_table, run


@pytest.mark.parametrize("seed", range(16))
def test_hard_problems_match_the_dense_solve_within_their_bound(tmp_path, seed):
    errors = errors_of(hard_problem(seed), tmp_path)
    assert errors.relative < 1e-6
    assert errors.in_standard_errors <= errors.summary["error_bound"] <= 1e-3


@pytest.mark.parametrize("formulation", ["original", 1, 2, 3, 4, 5, 6])
@pytest.mark.parametrize("preconditioner", ["auto", "diagonal"])
def test_the_bound_is_true_and_of_use_at_a_loose_tolerance(tmp_path, formulation, preconditioner):
    problem = make_problem(1, ["litter"], traits=2, groups="random")
    keys = {"solver__formulation": formulation, "solver__preconditioner": preconditioner, "solver__tolerance": 1e-3}
    errors = errors_of(problem, tmp_path, **keys)
    assert 1e-6 < errors.in_standard_errors <= errors.summary["error_bound"] < 300 * errors.in_standard_errors


def spoil_preconditioner(monkeypatch, factor):
    """Its norm then all but ignores the first rows, as a broken factor's would."""
    sound = BlockPreconditioner.__call__

    def spoilt(self, r):
        further = self.least_squares.further
        seen = r.copy()
        seen[further] *= factor
        z = sound(self, seen)
        z[further] *= factor
        return z

    monkeypatch.setattr(BlockPreconditioner, "__call__", spoilt)


def test_a_preconditioner_whose_norm_lies_cannot_pass_a_wrong_answer(tmp_path, monkeypatch):
    spoil_preconditioner(monkeypatch, 1e-12)
    errors = errors_of(make_problem(2, ["litter"], genotyped=0), tmp_path)
    residuals = read_table(tmp_path / "results/convergence.csv").residual
    assert errors.relative < 1e-6 and residuals[: len(residuals) // 2].min() < errors.summary["tolerance"]


@pytest.mark.parametrize(("formulation", "last"), [(5, "the direct method"), (6, "a fuller preconditioner")])
def test_a_stalled_solve_goes_on_with_the_next_method(tmp_path, monkeypatch, formulation, last):
    monkeypatch.setattr("ssnpblup.solver.stopping.PATIENCE", 1)
    if formulation == 6:
        monkeypatch.setattr("ssnpblup.commands.budget._AFFORDABLE_OPERATIONS", 0)
    problem = mixed_problem(6)
    problem.spec["output"].pop("base", None)
    errors = errors_of(problem, tmp_path, solver__formulation=formulation)
    assert errors.relative < 1e-6 and errors.summary["solved_by"] == last
    assert f"Going on with {last}" in (tmp_path / "results/run.log").read_text()
    assert json.loads((tmp_path / "results/summary.json").read_text())["spec"]["solver"]["formulation"] == formulation


def test_the_tolerance_that_a_failure_advises_can_be_reached(tmp_path):
    spec = make_problem(10).write(tmp_path)
    with pytest.raises(NotConvergedError, match=r"Set solver.tolerance to \S+ or more") as failure:
        run(spec, solver__tolerance="1e-25")
    assert run(spec, solver__tolerance=str(failure.value).split(" to ")[-1].split()[0])[0]["converged"]
