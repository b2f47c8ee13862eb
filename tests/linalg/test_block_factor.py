import numpy as np
import pytest
import scipy.sparse as sp

from ssnpblup.linalg.block_factor import BlockFactor
from ssnpblup.linalg.incomplete import TooFullError
from ssnpblup.runtime import threads


def blocked(seed, nodes=120):
    """Nodes of 1 to 20 unknowns, each linked to a few others. The batches cut the nodes in two."""
    rng = np.random.default_rng(seed)
    ranks = rng.choice([1, 2, 3, 5, 20], nodes)
    bounds, node = np.r_[0, np.cumsum(ranks)], np.repeat(np.arange(nodes), ranks)
    links = np.eye(nodes) + (rng.random((nodes, nodes)) < 0.02) * 0.3
    root = rng.normal(size=(len(node),) * 2) * links[node][:, node] / 3
    matrix = root @ root.T + np.eye(len(node))
    lower = sp.csc_array(np.tril(matrix))
    parts = lower[:, : bounds[50]], lower[:, bounds[50] :]
    return matrix, bounds, [(part.indptr.astype(np.int64), part.indices, part.data) for part in parts]


@pytest.mark.parametrize(("drop", "tolerance"), [(0, 1e-5), (0.02, 0.02)])
def test_solves_and_forms_are_those_of_the_inverse(drop, tolerance):
    (matrix, bounds, batches), rng = blocked(0), np.random.default_rng(1)
    factor, inverse = BlockFactor(batches, bounds, drop, np.inf), np.linalg.inv(matrix)
    b = rng.normal(size=(len(matrix), 19))
    assert np.linalg.norm(factor.solve(b) - inverse @ b) < 3 * tolerance * np.linalg.norm(inverse @ b)

    shares = sp.csr_array(rng.normal(size=(1500, 120)) * (rng.random((1500, 120)) < 0.02))
    kinds, columns = rng.integers(0, 2, 120).astype(np.int32), rng.normal(size=(2, 20, 19))
    k = np.concatenate([columns[kind, :rank] for kind, rank in zip(kinds, np.diff(bounds), strict=True)])
    with threads.limit(2):
        found = factor.forms(shares, kinds, columns, drop)
    for column in (0, 18):
        vectors = shares.toarray().repeat(np.diff(bounds), axis=1) * k[:, column]
        np.testing.assert_allclose(found[:, column], (vectors @ inverse * vectors).sum(axis=1), rtol=tolerance)


def test_it_says_when_it_fails_or_outgrows_its_room():
    matrix, bounds, batches = blocked(0)
    with pytest.raises(TooFullError):
        BlockFactor(batches, bounds, 0, 1000)
    with pytest.raises(np.linalg.LinAlgError):
        BlockFactor([(starts, rows, -values) for starts, rows, values in batches], bounds, 0, np.inf)
