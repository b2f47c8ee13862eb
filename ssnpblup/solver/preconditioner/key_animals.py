"""The key animals, on whom all others are regressed, and all about them that does not depend on w or the variances.

A sire without genotypes can be one. His row of M2 is then imputed from those of his relatives.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ssnpblup.linalg.blocks import BATCH_NUMBERS, add, batches, scale_rows
from ssnpblup.linalg.rows import SparseRows
from ssnpblup.markers.linkage import LONGEST_RUN, Linkage, runs_of
from ssnpblup.markers.products import rounded
from ssnpblup.model.genomic import Markers
from ssnpblup.model.size import Size
from ssnpblup.pedigree.partition import Partition, scatter
from ssnpblup.runtime import heap, threads
from ssnpblup.solver.preconditioner.information import Information, KeyInformation, Keys

_GENERATIONS = 5
_FEWEST_KEY = 700
MOST_CLASSES = 8
"""Of effects, each of which has a dense inverse."""
_MOST_BYTES = 400e6
_FEWEST_OFFSPRING = 4
"""With fewer genotyped offspring, a parent's imputed row is too near his own parents' to be worth its cost."""
_WIDTH = 16
_USUAL_RUNS = 32
_LEAST_LEFT = 1e-3
_MOST_PATTERNS, _ROUNDS, _STANDS_OUT = 12, 5, 2.5
"""A principal component stands out if it is so many times the twelfth. Subspace iteration finds them."""
_A_CALL, _AN_ANIMAL = 2.4, 6_000
"""What each costs in an iteration, in multiply-adds of BLAS."""
_SET_UP = 5.5
"""The key animals' G may cost about half as many iterations. From dairy to salmon, twice that takes longer in all."""
_A_ROOT, _COST_A_DIRECTION, _INFORMATION_A_DIRECTION, _SAMPLE_A_DIRECTION = 6.7, 700, 50, 13
_FEWEST_DIRECTIONS, _ALL_DIRECTIONS = 8, 8000
"""Of linkage in a run, and in all. Each must be worth its share of an iteration, and have information and animals to
show it. The best number grows as the fourth root of an iteration's cost: 112 for `regional`, and 160 for `national`."""


@dataclass(frozen=True)
class Counts:
    key: int
    sample: int
    rank: int


def choose_size(animals: int, genotyped: int, markers: int, runs: int, k: int, information: float = np.inf) -> Counts:
    """The sizes at which set-up and iterations together took least on the benchmarks; less if the records say little.

    `information` is the trace of B. Many effects get as many key animals as one, as long as memory allows.
    """
    per_marker = _A_CALL * genotyped + _AN_ANIMAL * animals / markers  # an iteration's cost
    most = min(genotyped, information, np.sqrt(_MOST_BYTES / 8 / (min(k, MOST_CLASSES) + 1)))
    key = min(max(np.sqrt(_SET_UP * per_marker), _FEWEST_KEY), most)
    rank = min(
        _A_ROOT * per_marker**0.25,
        k * per_marker / _COST_A_DIRECTION,
        information / _INFORMATION_A_DIRECTION,
        _ALL_DIRECTIONS / runs,
    )
    rank = max(int(rank) // _FEWEST_DIRECTIONS, 1) * _FEWEST_DIRECTIONS
    return Counts(max(int(key), 1), int(min(_SAMPLE_A_DIRECTION * rank, genotyped, 1 + information)), rank)


def key_animals_cost(size: Size) -> tuple[float, float]:
    """Bytes that they and `Woodbury` hold, and that are taken beyond those while either is made."""
    if not size.genotyped:
        return 0, 0
    runs = max(-(-size.markers // LONGEST_RUN), min(_USUAL_RUNS, size.markers // 500))
    counts = choose_size(size.animals, size.genotyped, size.markers, runs, size.k)
    key, classes, directions = counts.key, min(size.k, MOST_CLASSES), runs * counts.rank
    dense = min(key // 3, (size.animals - size.genotyped) // 100)
    genotypes = size.markers * (size.genotype_bytes * (key + 512) + 4 * dense + 4 * counts.rank)
    linkage = size.markers * (size.genotype_bytes * (key + counts.sample) + 4 * dense)
    linkage += threads.count() * 6 * (key + counts.sample) * min(size.markers, LONGEST_RUN)
    products = 32 * min(BATCH_NUMBERS, max(2 * _MOST_PATTERNS, dense) * max(size.markers, size.genotyped))
    inverses = min(threads.count(), classes) * (30 * key**2 + 4 * key * directions + 100 * size.animals)
    return genotypes + 8 * (classes + 1) * key**2 + 4 * key * directions + 12 * size.animals, max(
        linkage, inverses, products
    )


@dataclass(frozen=True)
class KeyAnimals:
    keys: Keys
    """Those without genotypes come first."""
    S: SparseRows
    St: SparseRows
    """S u2 are the key animals' values, given u2."""
    others: np.ndarray
    """A mask of the genotyped animals."""
    Zm: Markers
    """S Zm"""
    linkage: Linkage
    """Of an average other animal."""

    def __len__(self) -> int:
        return self.S.shape[0]


@dataclass(frozen=True)
class KeyMatrices:
    """Needed only while an inverse is made."""

    G: np.ndarray
    A: np.ndarray
    """S G S' and S A22 S'."""
    scores: np.ndarray
    """S Zm V"""


@dataclass(frozen=True)
class KeysApart:
    """Zm, with the key animals' rows taken at more digits. Their residuals would dwarf all others in the rounding."""

    Zm: Markers
    keys: KeyAnimals

    def rounded_times(self, v: np.ndarray, digits: int) -> tuple[np.ndarray, np.ndarray]:
        return self.Zm.rounded_times(v, digits)

    def rounded_transposed_times(self, v: np.ndarray, digits: int) -> tuple[np.ndarray, np.ndarray]:
        if digits > 1:
            return self.Zm.rounded_transposed_times(v, digits)
        key = np.flatnonzero(~self.keys.others)
        of_keys = np.r_[np.zeros((len(self.keys) - len(key), v.shape[1])), v[key]]
        of_keys, from_keys = self.keys.Zm.rounded_transposed_times(of_keys, digits + 1)
        v, product = self.Zm.rounded_transposed_times(scale_rows(1.0 * self.keys.others, v), digits)
        v[key] = of_keys[len(of_keys) - len(key) :]
        add(1.0, from_keys, product)
        return v, product


def find_key_animals(p: Partition, Zm: Markers, information: Information) -> tuple[KeyAnimals, KeyMatrices]:
    b = information.carried.sum(axis=1)
    runs = runs_of(np.zeros(Zm.X.shape[1]) if Zm.chromosomes is None else Zm.chromosomes)
    size = choose_size(p.pedigree.size, *Zm.X.shape, len(runs) - 1, information.own.shape[1], b[p.genotyped].sum())
    imputed, key = _choose(p, information.carried.max(axis=1), size.key)
    weights, variances = _imputations(p, imputed)
    S = sp.vstack([weights, sp.eye_array(len(p.genotyped), format="csr")[key]], format="csr")
    keys = Keys(
        np.r_[imputed, p.genotyped[key]], np.r_[variances, np.zeros(len(key))], np.zeros((len(b), 0), np.float32)
    )
    X = Zm.X.take(key)
    patterns, of_patterns = _patterns(p, S, keys, information, _outstanding(Zm, replace(Zm, X=X)))
    keys, S = replace(keys, patterns=patterns), sp.vstack([of_patterns, S], format="csr")
    dense = S.shape[0] - len(key)
    combinations = _genotypes_of(Zm, S[:dense])
    others = scatter(np.ones(len(key)), key, len(p.genotyped)) == 0

    chance = (b[p.genotyped] + 1e-9) * np.where(others, 1, 1e-9)
    sample = np.random.default_rng(0).choice(len(chance), size.sample, p=chance / chance.sum())
    unused = sp.csr_array((len(sample), patterns.shape[1]))
    contrasts = sp.hstack([unused, -_regression(p, keys.animals, sample), sp.eye_array(len(sample))], format="csr")
    key_mean = np.zeros(contrasts.shape[1])
    key_mean[patterns.shape[1] : S.shape[0]] = 1 / len(keys.animals)
    heap.release()
    with_sample = Zm.X.take(np.r_[key, sample]).with_combinations(combinations)
    linkage, scores = with_sample.linkage(
        Zm.scale, runs, contrasts / np.sqrt(len(sample)), key_mean, size.rank, S.shape[0]
    )
    scores += linkage.transposed_times(Zm.scale * Zm.offset).ravel()
    del with_sample

    heap.release()
    key_markers = replace(Zm, X=X.with_combinations(combinations))
    G, A = key_markers.G(np.float32), _relationships(p, S, dense)
    return KeyAnimals(keys, SparseRows(S), SparseRows(S.T), others, key_markers, linkage), KeyMatrices(G, A, scores)


def _outstanding(Zm: Markers, of_keys: Markers) -> np.ndarray:
    """Values of u2: the common level, and the principal components of the key animals' G that stand out."""
    count, u2 = of_keys.X.shape[0], np.ones((Zm.X.shape[0], 1))
    if count <= 2 * _MOST_PATTERNS:
        return u2
    basis = np.random.default_rng(0).standard_normal((count, 2 * _MOST_PATTERNS))
    with threads.serial_blas():
        for _ in range(_ROUNDS):
            basis = np.linalg.qr(basis - basis.mean(axis=0))[0]
            for some in batches(basis.shape[1], Zm.X.shape[1]):
                basis[:, some] = of_keys.times(of_keys.transposed_times(basis[:, some], 1), 1)
        components, values, _ = np.linalg.svd(basis - basis.mean(axis=0), full_matrices=False)
    stand_out = values > max(_STANDS_OUT * np.median(values), 1)
    effects = of_keys.transposed_times(components[:, stand_out], 2) if stand_out.any() else None
    return u2 if effects is None else np.hstack([u2, Zm.times(effects, 2)])


def _patterns(
    p: Partition, S: sp.csr_array, keys: Keys, information: Information, u2: np.ndarray
) -> tuple[np.ndarray, sp.csr_array]:
    """What key ancestors leave of the values that these u2 impute. And rows of S, for how much of each any u2 has.

    Most of that is in the generations before the genotypes, whose records speak of the base of each breed.
    """
    at_keys = KeyInformation(p, keys, information.own.mean(axis=1), information.carried.mean(axis=1))
    left = p.impute(u2)
    whole = at_keys.weights @ left**2
    left -= at_keys.P @ (S @ u2)
    left /= np.sqrt(whole + 1e-30)
    weighted = at_keys.weights[:, None] * left
    values, turn = np.linalg.eigh(left.T @ weighted)
    turn = turn[:, values > _LEAST_LEFT] / np.sqrt(values[values > _LEAST_LEFT])
    if not turn.size:
        return keys.patterns, S[:0]
    weighted, spread = weighted @ turn, np.sqrt(at_keys.weights.sum())
    rows = (p.impute_transposed(weighted) - S.T @ (at_keys.P.T @ weighted)) / spread
    return (left @ (turn * spread)).astype(np.float32), sp.csr_array(rounded(rows, 1).T)


def _choose(p: Partition, carried: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The animals without genotypes, and the indices of the genotyped ones, that the records say most of."""
    parents = p.pedigree.parents[p.genotyped].ravel() + 1
    offspring = np.bincount(parents, minlength=len(carried) + 1)[1:]
    from_offspring = np.bincount(parents, np.repeat(carried[p.genotyped], 2), len(carried) + 1)[1:] / 4
    # Each genotyped offspring adds about a third to the precision of an imputed parent.
    unknown = np.where(p.is_genotyped, 0, 1 / (2 + offspring / 3))
    worth = (carried / (1 + unknown * carried) + from_offspring) * (1 - unknown)
    candidates = np.r_[p.genotyped, np.flatnonzero(~p.is_genotyped & (offspring >= _FEWEST_OFFSPRING))]
    worth[~p.is_genotyped] /= 3  # their rows are dense, and each takes a product to make
    chosen = np.sort(np.argsort(-worth[candidates], kind="stable")[:count])
    return candidates[chosen[chosen >= len(p.genotyped)]], chosen[chosen < len(p.genotyped)]


def _imputations(p: Partition, animals: np.ndarray) -> tuple[sp.csr_array, np.ndarray]:
    """Their rows of A_imp, rounded to one digit, and their variances given u2."""

    def of_batch(batch: int) -> tuple[sp.csr_array, np.ndarray]:
        columns, variances = p.imputation_of(animals[batch * _WIDTH : (batch + 1) * _WIDTH])
        return sp.csr_array(rounded(columns, 1).T), variances

    none = sp.csr_array((0, len(p.genotyped))), np.zeros(0)
    weights, variances = zip(none, *threads.each(of_batch, -(-len(animals) // _WIDTH)), strict=True)
    return sp.vstack(weights, format="csr"), np.concatenate(variances)


def _genotypes_of(Zm: Markers, S: sp.csr_array) -> np.ndarray:
    """Markers x rows. The rows are rounded already, so their products are exact."""
    genotypes = np.empty((Zm.X.shape[1], S.shape[0]), np.float32)
    with threads.serial_blas():
        for some in batches(S.shape[0], max(Zm.X.shape)):
            columns = S[some].T.toarray("C")
            # `Markers` adds the whole offset to every row.
            from_offset = np.outer(Zm.offset, columns.sum(axis=0) - 1)
            genotypes[:, some] = Zm.X.transposed_times(columns, 1) + from_offset
    return genotypes


def _regression(p: Partition, keys: np.ndarray, sample: np.ndarray) -> sp.csr_array:
    """The share of each sampled animal's genes whose nearest key ancestor is each key animal."""
    size, rows, sampled = p.reduced.size, np.searchsorted(p.reduced_members, keys), p.genotyped_in_reduced[sample]
    inherit = sp.diags_array(1 - scatter(np.ones(len(keys)), rows, size)) @ p.reduced.inheritance()
    shares = step = sp.csr_array((np.ones(len(sample)), (np.arange(len(sample)), sampled)), (len(sample), size))
    for _ in range(_GENERATIONS):
        step = step @ inherit
        shares = shares + step
    return shares[:, rows]


def _relationships(p: Partition, S: sp.csr_array, imputed: int) -> np.ndarray:
    """The lower triangle of S A22 S'."""
    A = np.zeros((S.shape[0],) * 2, np.float32, order="F")
    p.reduced.add_submatrix(p.genotyped_in_reduced[S[imputed:].indices], 1.0, A[imputed:, imputed:])

    blocks = list(batches(imputed, threads.count() * p.reduced.size))

    def of_block(block: int) -> None:
        A[:, blocks[block]] = S @ p.A22_times(S[blocks[block]].T.toarray())

    threads.each(of_block, len(blocks))
    return A
