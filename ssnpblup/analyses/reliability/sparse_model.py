"""A sparse stand-in for the model, whose error variances can be read from a factor.

It has all the records, the fixed effects, the further effects and the pedigree. Only Gw is replaced, by A22 / omega:
what the other animals' records say of the markers leaves 1 / omega of a genotyped animal's variance by pedigree.
The precision of u is then A^-1 + (omega - 1) A22^-1 (eq. 20). A22^-1 is dense, but it is what remains of the reduced
pedigree's A^-1 when the ancestors without genotypes are eliminated (eq. 50). So each of those gets a twin unknown.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ssnpblup.analyses.posterior.outputs import Outputs
from ssnpblup.linalg.block_factor import BlockFactor
from ssnpblup.linalg.blocks import unit_vectors
from ssnpblup.linalg.incomplete import Columns, TooFullError
from ssnpblup.linalg.rows import SparseRows
from ssnpblup.model.incidence import Incidence
from ssnpblup.model.mixed_model import MixedModel
from ssnpblup.model.normal import NormalEquations
from ssnpblup.model.size import Size
from ssnpblup.model.structures.base import Structure
from ssnpblup.pedigree.partition import scatter
from ssnpblup.runtime import memory, threads
from ssnpblup.runtime.progress import log
from ssnpblup.solver.sparse_equations import elimination_order

_LEAST_DROP, _USUAL_DROP, _MANY_UNKNOWNS = 0.001, 0.01, 5e5
"""Small data can afford a nearly exact factor. At 0.03, that of beef or broilers breaks down."""
_USUAL_RANK = 5
"""A wider block is longer for the same entries."""
_GROUND = 0.05
"""Of the drop: more precision for every animal, which keeps the level of a closed line from failing a pivot."""
_MOST_GROUND = 1e6
_BLOCKS, _SMALL_BYTES = 24, 300e6
"""For each animal that the factor may have, where it is not small. Ten traits of pigs take 18."""
_WEAK = 100
"""A group with less information, in units of the genetic variance, has an error that counts for its descendants."""
_LEAST_SHARE = 0.02
_VAGUE = 0.01
"""The precision of a fixed group, which keeps it finite when its smallest shares are left out."""
_MANY_FAMILIES = 60
"""A fixed level with so many, of equal size, is taken as known. Its error is small, and all its animals share it."""
_ANIMALS, _TWINS, _GROUPS = -3, -2, -1
"""The last terms. Those of X come first, and then the further ones."""


class SparseModel:
    def __init__(self, model: MixedModel, omega: np.ndarray) -> None:
        """`omega` has a value above 1 for each canonical effect."""
        self._model, p, ls = model, model.partition, model.least_squares
        self._twins = p.reduced_members[~p.is_genotyped[p.reduced_members]]
        self._groups, self._shares = _weak_groups(model)
        self._of_group = ls.root.matrix if model.base.random else np.diag(np.sqrt(ls.root.variances))
        D = self._incidence()
        self._first_nodes = np.cumsum([0, *D.levels])
        transforms = [*ls.fixed.selections, *(root.matrix for root in ls.roots), ls.root.matrix, self._of_group]
        order, (prior, second) = self._order(), self._priors()
        equations = NormalEquations(D, ls.weights, transforms, order, prior, (second, omega - 1))
        firsts = equations.bounds[np.argsort(order)]
        self._places = [firsts[self._nodes_of(t), None] + np.arange(T.shape[1]) for t, T in enumerate(transforms)]
        """Of each term, as levels x unknowns."""
        self._scales = self._unknowns_scales(int(equations.bounds[-1]))
        self._kept = np.r_[0, np.cumsum(self._scales > 0)]
        """How many unknowns before each one are in the factor."""
        self._bounds = np.unique(self._kept[equations.bounds])

        self._drop = float(np.clip(_USUAL_DROP * self._bounds[-1] / _MANY_UNKNOWNS, _LEAST_DROP, _USUAL_DROP))
        self._drop *= max(ls.rank / _USUAL_RANK, 1) ** 0.5
        self._factor = self._factorised(equations)
        log.debug(f"Reliabilities: the sparse factor takes {memory.shown(self._factor.bytes)}")

    def _factorised(self, equations: NormalEquations) -> BlockFactor:
        """One that is too full is thinned. After a pivot fails, less is left out and the animals are held more.
        Enough of the latter always succeeds."""
        room = _room(self._model.partition.pedigree.size, self._model.least_squares.rank)
        drop, least, ground = self._drop, self._drop / 4, _GROUND * self._drop
        while True:
            try:
                return BlockFactor(self._batches(equations, ground), self._bounds, drop, room)
            except TooFullError:
                drop = least = 2 * drop
            except np.linalg.LinAlgError:
                if ground > _MOST_GROUND:
                    raise
                drop, ground = max(drop / 2, least), 3 * ground

    def variances(self, outputs: Outputs) -> np.ndarray:
        """Animals x outputs."""
        shares, kinds, columns = self._vectors(outputs)
        sd = np.sqrt(np.where(outputs.variances > 0, outputs.variances, 1))
        return self._factor.forms(shares, kinds, columns / sd, self._drop) * sd**2

    def covariances(self, outputs: Outputs, weights: np.ndarray) -> np.ndarray:
        """Animals x outputs x sums: of each value with the sums of its output, whose `weights` are animals x sums."""
        (shares, kinds, columns), ranks = self._vectors(outputs), np.diff(self._bounds)
        node, out = np.repeat(np.arange(len(ranks)), ranks), np.empty((*outputs.shape, weights.shape[1]))
        within = np.minimum(np.arange(len(node)) - self._bounds[node], columns.shape[1] - 1)

        def of_output(output: int) -> None:
            on_unknowns = sp.csr_array((columns[kinds[node], within, output], np.arange(len(node)), self._bounds))
            out[:, output] = shares @ (on_unknowns @ self._factor.solve(on_unknowns.T @ (shares.T @ weights)))

        threads.each(of_output, outputs.shape[1])
        return out

    def _vectors(self, outputs: Outputs) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
        """What each animal's values are made of, as `BlockFactor.forms` takes it. Each group is a kind of its own."""
        counts = np.einsum("egg->ge", outputs.of_base)[self._groups].round()
        of_groups = np.einsum("oe,ge,ec->gco", outputs.combinations, counts, self._of_group)
        is_kept = self._scales[self._places[_GROUPS]] > 0
        counted = np.flatnonzero((of_groups.any(axis=2) & is_kept).any(axis=1))
        columns = np.zeros((1 + len(counted), max(self._of_group.shape), outputs.shape[1]))
        columns[0, : outputs.of_canonical.shape[1]] = outputs.of_canonical.T
        for own, group in zip(columns[1:], counted, strict=True):
            own[: is_kept[group].sum()] = of_groups[group, is_kept[group]]

        firsts = np.r_[self._places[_ANIMALS][:, 0], self._places[_GROUPS][counted, 0]]
        nodes, kinds = np.searchsorted(self._bounds, self._kept[firsts]), np.zeros(len(self._bounds) - 1, np.int32)
        kinds[nodes[outputs.shape[0] :]] = 1 + np.arange(len(counted))
        shares = sp.hstack([sp.eye_array(outputs.shape[0]), self._shares[:, counted]], format="csr")
        return (
            sp.csr_array((shares.data, nodes[shares.indices], shares.indptr), (shares.shape[0], len(kinds))),
            kinds,
            columns,
        )

    def _nodes_of(self, term: int) -> np.ndarray:
        return np.arange(self._first_nodes[:-1][term], self._first_nodes[1:][term])

    def _incidence(self) -> Incidence:
        design = self._model.design
        Z, slots, records = design.Z.matrix(), design.Z.slots[design.genetic], len(design.record)
        on_groups = Z[:, design.further_rows :] @ sp.kron(self._shares, sp.eye_array(slots), format="csr")
        terms = sp.hstack([Z, sp.csr_array((records, len(self._twins) * slots)), on_groups], format="csr")
        terms.sort_indices()
        levels = [*design.Z.levels, len(self._twins), len(self._groups)]
        return design.X.with_terms(terms, levels, [*design.Z.slots, slots, slots])

    def _order(self) -> np.ndarray:
        """As in the preconditioner, with a twin after its animal, and the largest fixed effect before the hubs."""
        first_random = self._first_nodes[len(self._model.design.X.levels)]
        nodes, hubs = elimination_order(self._model, np.arange(0))
        turn = np.empty(self._first_nodes[-1])
        turn[first_random + nodes] = np.arange(len(nodes))
        turn[self._nodes_of(_TWINS)] = turn[self._nodes_of(_ANIMALS)[self._twins]]
        turn[:first_random] = turn[self._nodes_of(_GROUPS)] = len(nodes)
        turn[self._nodes_of(0)] = len(nodes) - hubs - 0.5
        return np.argsort(turn, kind="stable")

    def _priors(self) -> tuple[SparseRows, SparseRows]:
        """Among the nodes: the model's own precision, and that which omega - 1 multiplies."""
        model, p = self._model, self._model.partition
        fixed = sum(model.design.X.levels)
        of_X = model.design.fixed_prior.matrix() if model.design.fixed_prior else sp.csr_array((fixed, fixed))
        of_groups = sp.eye_array(len(self._groups)) * (1 if model.base.random else _VAGUE)
        blocks = [of_X, *map(_sparse_precision, model.further), p.pedigree.inverse.matrix()]
        own = sp.block_diag([*blocks, sp.csr_array((len(self._twins),) * 2), of_groups], format="csr")

        node = self._nodes_of(_ANIMALS)
        node[self._twins] = self._nodes_of(_TWINS)
        reduced, node = p.reduced.L.gram().matrix().tocoo(), node[p.reduced_members]
        return SparseRows(own), SparseRows(
            sp.csr_array((reduced.data, (node[reduced.row], node[reduced.col])), own.shape)
        )

    def _unknowns_scales(self, size: int) -> np.ndarray:
        """A record says as much of a scaled fixed effect as of a random one. A known or redundant unknown has 0."""
        ls, design, scales = self._model.least_squares, self._model.design, np.ones(size)
        X = design.X.matrix()
        squares, counts = X.power(2).T @ ls.weights.diagonal(), (X != 0).T @ design.observed().astype(float)
        information = max(root.information.max() for root in ls.roots)
        of_rows = np.sqrt((1 + information) * np.divide(counts, squares, out=np.zeros_like(counts), where=squares > 0))
        of_rows[_families(self._model) > _MANY_FAMILIES] = 0
        of_kept = ls.fixed.expand(ls.fixed.select(of_rows[:, :, None]))
        for places, own, T in zip(self._places, design.X.by_term(of_kept), ls.fixed.selections, strict=False):
            scales[places] = own[:, :, 0] @ T
        if not self._model.base.random:
            scales[self._places[_GROUPS]] = (ls.root.variances > 0) & ~ls.base_equations.redundant[self._groups]
        return scales

    def _batches(self, equations: NormalEquations, ground: float) -> Iterator[Columns]:
        """Scaled, and without the unknowns that are left out. Each genetic one gets `ground` more precision."""
        first, more = 0, np.zeros(len(self._scales))
        more[self._places[_ANIMALS]] = ground
        for starts, rows, values in equations.batches():
            own = np.arange(first, first := first + len(starts) - 1)
            rows, values = np.insert(rows, starts[:-1], own), np.insert(values, starts[:-1], more[own])
            starts = starts + np.arange(len(starts))
            values *= self._scales[rows] * np.repeat(self._scales[own], np.diff(starts))
            before = np.r_[0, np.cumsum(is_kept := values != 0)]
            starts = before[starts[np.r_[self._scales[own] > 0, True]]]
            yield starts, self._kept[rows[is_kept]].astype(np.int32), values[is_kept]


def _room(animals: int, rank: int) -> float:
    return max(_BLOCKS * animals * (4 * rank**2 + 4), _SMALL_BYTES)


def sparse_model_cost(size: Size) -> float:
    """Bytes: the factor, and what it is made from."""
    return _room(size.animals, size.k) + 200 * size.animals + 60 * size.unknowns


def _families(model: MixedModel) -> np.ndarray:
    """For each row of X, how many equal families its records are worth: by sires or by dams, whichever is fewer."""
    design, parents = model.design, model.partition.pedigree.parents
    has_level, records = (design.X.matrix() != 0).T.astype(float).tocsr(), len(design.record)
    largest = np.zeros(design.X.size)
    for parent in parents[design.animal].T:
        family = np.where(parent >= 0, parent, design.animal)
        sizes = has_level @ sp.csr_array((np.ones(records), family, np.arange(records + 1)), (records, len(parents)))
        largest = np.maximum(largest, sizes.power(2).sum(axis=1))
    return has_level.sum(axis=1) ** 2 / largest.clip(1)


def _sparse_precision(K: Structure) -> sp.csr_array:
    """Derived levels are taken as independent."""
    if not K.sources:
        return K.precision.matrix()
    return K.precision.matrix() + sp.diags_array(scatter(np.full(len(K.derived), 1 / K.variance), K.derived, K.size))


def _weak_groups(model: MixedModel) -> tuple[np.ndarray, sp.csr_array]:
    """Those, and the animals' shares in them. The others' errors are small, or else shared by many animals."""
    base, ls = model.base, model.least_squares
    variances = ls.root.variances
    information = ls.base_equations.squares.reshape(base.size, len(variances))[: base.groups] * variances
    groups = np.flatnonzero((information[:, variances > 0] < _WEAK).any(axis=1))
    parts = [sp.csr_array((model.partition.pedigree.size, 0))]
    for units in unit_vectors(len(groups)):
        shares = base.group_part(scatter(units, groups, base.groups))
        parts.append(sp.csr_array(shares * (shares > _LEAST_SHARE)))
    return groups, sp.hstack(parts, format="csr")
