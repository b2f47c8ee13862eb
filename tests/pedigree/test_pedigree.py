"""Pedigree operations against the tabular method."""

import numpy as np
import pytest

from ssnpblup.pedigree.partition import Partition
from ssnpblup.pedigree.pedigree import sort_pedigree
from tests import dense
from tests.problems import mixed_problem, random_parents
from tests.solver.test_formulations import FORMULATIONS, assert_matches


def shuffled(parents, seed, **options):
    """The `Pedigree` of the animals given in a random order, and where each went."""
    order = np.random.default_rng(seed).permutation(len(parents))
    place = np.argsort(order)
    renamed = np.where(parents >= 0, place[parents], np.where(parents < -1, len(parents) - 2 - parents, -1))
    pedigree, index = sort_pedigree(renamed[order], **options)
    return pedigree, index[place]


@pytest.mark.parametrize("kind", ["inbreeding", "no inbreeding", "metafounders"])
def test_A_and_its_diagonal_match_the_tabular_method(kind):
    gamma = np.array([[0.6, 0.3], [0.3, 0.5]]) if kind == "metafounders" else None
    parents = random_parents(np.random.default_rng(1), 400, 0 if gamma is None else 2)
    options = {"inbreeding": kind != "no inbreeding", "gamma": gamma}
    pedigree, index = shuffled(parents, 2, **options)
    A = dense.relationship_matrix(parents, **options)[-400:, -400:]
    np.testing.assert_allclose(pedigree.diagonal[index], np.diag(A), atol=1e-13)
    np.testing.assert_allclose(pedigree.times(np.eye(pedigree.size))[np.ix_(index, index)], A, atol=1e-12)


def test_inbreeding_follows_wrights_recurrences_for_25_generations():
    full_sibs = np.array([[-1, -1]] * 2 + [[i // 2 * 2 - 2, i // 2 * 2 - 1] for i in range(2, 52)])
    F = [0, 0]
    while len(F) < 26:
        F.append((1 + 2 * F[-1] + F[-2]) / 4)
    pedigree, index = shuffled(full_sibs, 3)
    np.testing.assert_allclose(pedigree.diagonal[index[::2]] - 1, F, atol=1e-14)
    pedigree, index = shuffled(np.repeat(np.arange(-1, 25), 2).reshape(-1, 2), 4)  # selfing
    np.testing.assert_allclose(pedigree.diagonal[index] - 1, 1 - 0.5 ** np.arange(26), atol=1e-14)


def test_imputation_and_A22_inverse_match_dense_inverses(each_factoriser):
    rng = np.random.default_rng(5)
    parents, genotyped = random_parents(rng, 300), rng.choice(300, 70, replace=False)
    pedigree, index = shuffled(parents, 6)
    partition, A = Partition(pedigree, index[genotyped]), dense.relationship_matrix(parents)
    A22_inverse = np.linalg.inv(A[np.ix_(genotyped, genotyped)])
    np.testing.assert_allclose(partition.A22_inverse_times(np.eye(70)), A22_inverse, atol=1e-11)
    np.testing.assert_allclose(partition.impute(np.eye(70))[index], A[:, genotyped] @ A22_inverse, atol=1e-11)


@pytest.mark.parametrize("seed", [40, 43])
def test_each_factoriser_gives_the_dense_solution(tmp_path, each_factoriser, seed):
    problem = mixed_problem(seed)
    spec, answer = problem.write(tmp_path), dense.solve(problem)
    for formulation in FORMULATIONS:
        assert_matches(problem, spec, answer, solver__formulation=formulation)
    assert assert_matches(problem, spec, answer, solver__method="direct")["machine"]["factoriser"] == each_factoriser


def test_animals_without_genotyped_descendants_cause_no_fill():
    parents = random_parents(np.random.default_rng(7), 3000)
    pedigree, index = shuffled(parents, 8)
    assert Partition(pedigree, index[:0]).L1.nonzeros == 3000 + np.count_nonzero(parents >= 0)
