"""The parts of the preconditioner `auto`. No fault in them can change a result, so each is held to what it is for."""

import numpy as np
import pandas as pd
import pytest

from ssnpblup.model.mixed_model import MixedModel
from ssnpblup.model.structures.single_step import SingleStep
from ssnpblup.pedigree.partition import Partition
from ssnpblup.solver.hybrid import add_sparse_prior
from ssnpblup.solver.preconditioner.conditional import Conditional
from ssnpblup.solver.preconditioner.contemporaries import cohorts_of
from tests.model.test_least_squares import model_of
from tests.problems import make_problem, run


def herds_with_test_days(herds=60, cows=8, movers=0):
    """Each cow has 6 of her herd's 8 test days, and a permanent effect that dwarfs the residual."""
    rng, count = np.random.default_rng(0), herds * cows
    problem = make_problem(0, animals=count, genotyped=60, groups="random")
    animal = np.repeat(np.arange(count), 6)
    day = animal % herds * 8 + (rng.integers(8, size=count)[animal] + np.tile(np.arange(6), count)) % 8
    day[: 6 * movers : 6] += 8
    problem.records = pd.DataFrame({"animal": animal, "dam": -1, "day": day, "y0": rng.normal(size=len(day)).round(3)})
    permanent = {"name": "permanent", "column": "animal", "covariance": 30}
    problem.spec["model"] = {
        "traits": ["y0"], "fixed": ["day"], "genetic": {"covariance": 2}, "random": [permanent], "residual": 1,
    }  # fmt: skip
    return problem


@pytest.mark.parametrize("movers", [0, 10])
def test_cohorts_are_the_herds_even_where_a_cow_links_two(tmp_path, movers):
    design = model_of(herds_with_test_days(movers=movers).write(tmp_path))[1].design
    cohorts = cohorts_of(design, design.further_terms[0])
    assert cohorts.levels.tolist() == [8] * 60
    assert np.count_nonzero(cohorts.exposed > 1e-3) == movers + bool(movers)


def test_the_shifts_of_cohorts_save_many_iterations(tmp_path, monkeypatch):
    spec = herds_with_test_days(herds=150).write(tmp_path)
    with_cohorts = run(spec)[0]["iterations"]
    monkeypatch.setattr("ssnpblup.solver.preconditioner.slow_modes._Further.add_cohorts", lambda *_: None)
    assert with_cohorts < 0.7 * run(spec)[0]["iterations"]


def test_the_factor_of_pedigree_blup_holds_that_of_the_sparse_effects(tmp_path, monkeypatch):
    monkeypatch.setattr("ssnpblup.solver.preconditioner.conditional.usual_drop", lambda _: 1e-9)
    _, model = model_of(make_problem(3, ["litter", "maternal"], traits=2, animals=150).write(tmp_path))
    ls, whole = model.least_squares, Conditional(model, by_pedigree=True)
    x = np.random.default_rng(0).normal(size=(ls.size, 2))
    np.testing.assert_allclose(whole.given_genotyped().forward(x), Conditional(model).forward(x), atol=1e-9)

    A = SingleStep(Partition(model.partition.pedigree, np.arange(0)), None, ls.base, 1)
    _, product = ls.times_with_fixed(np.zeros((ls.fixed.size, 2)), x)
    add_sparse_prior(MixedModel(ls, model.further, A), x, product)
    whole.backward(solved := whole.forward(product))
    np.testing.assert_allclose(solved, x, atol=1e-3)
