"""REML from the sparse factor of the mixed model equations, and the elements of their inverse on its pattern.

The unknowns are the fixed effects with the fixed groups, the random terms, and the random groups. All random ones are
in canonical coordinates, where T' tr(K Z'P Z) T is the number of levels less tr(K^-1 C^-1), effect by effect.
"""

import numpy as np
import scipy.sparse as sp

from ssnpblup.analyses.reml.derivatives import Variance
from ssnpblup.analyses.reml.derived_block import Traces, invert_derived
from ssnpblup.analyses.reml.likelihood import Evaluated
from ssnpblup.linalg.elimination import Elimination
from ssnpblup.linalg.selected_inverse import SelectedInverse
from ssnpblup.model.residuals import ResidualWeights
from ssnpblup.model.structures.base import Structure
from ssnpblup.solver.block_solver import even_blocks

DENSE_COPIES = 8
"""Of the dense part, at the peak."""
_OF_DERIVED = 5
"""Matrices among the derived levels, such as G, A22 and its inverse."""
ENTRY_BYTES = 60
"""Of a sparse matrix, with the copies that are made on the way."""


class ExactLikelihood:
    name = "exact"
    samples: int | None = None

    def __init__(self, start: Variance) -> None:
        """Finds the factor's pattern and its cost, and allocates nothing large."""
        model, parameters = start.model, start.parameters
        design, ls, base = model.design, model.least_squares, model.base
        Z, first = _for_traits(design.Z.matrix(), design.traits).tocsc(), design.Z.first_rows * design.traits
        by_term = [Z[:, start:stop].tocsr() for start, stop in zip(first, first[1:], strict=False)]
        genetic = by_term[design.genetic]
        of_base = genetic @ _for_traits(base.matrix(), design.k) if base.size else genetic[:, :0]
        self._places = ls.fixed.places
        self._fixed_groups = of_base @ ls.base_equations.E[:, ls.base_equations.precision == 0]
        self._groups = Structure(base.groups * base.random)
        self._Z = [*by_term, of_base[:, : self._groups.size * design.k]]
        self._blocks = [*parameters.terms, parameters.genetic]

        # Ones, so that no sum or product of the entries can be 0.
        X, Ts = self._X(start), [np.ones(block.root(start.theta)[0].shape) for block in self._blocks]
        terms = self._terms(start, X.shape[1], Ts)
        W = _W(_ones(X), [_ones(Z) for Z in self._Z], terms, Ts)
        of_records = _ones(sp.kron(sp.eye_array(len(design.record)), np.ones((1, design.traits)), format="csr") @ W)
        links = [sp.kron(_ones(term.structure.precision.matrix()), np.ones((term.rank,) * 2)) for term in terms]
        of_X = sp.block_diag([_ones(ls.fixed.prior), sp.eye_array(self._fixed_groups.shape[1])])
        graph = of_records.T @ of_records + sp.block_diag([of_X, *links])
        self._derived = np.concatenate([term.derived for term in terms])
        self._plan = plan = Elimination(sp.csr_array(graph), self._derived)
        self.operations = plan.operations + 6.0 * plan.dense**2 * sum(len(term.structure.derived) for term in terms)
        squares = sum(len(term.structure.derived) ** 2 for term in terms)
        self.entries = float(plan.starts[-1] + W.nnz + graph.nnz)
        self.bytes = 8 * (DENSE_COPIES * plan.dense**2 + _OF_DERIVED * squares) + ENTRY_BYTES * self.entries

    def at(self, variance: Variance) -> Evaluated:
        ls, theta = variance.model.least_squares, variance.theta
        Ts, inverses = map(list, zip(*(block.root(theta) for block in self._blocks), strict=True))
        X, (F, log_R) = self._X(variance), _whitening(ls.weights)
        terms = self._terms(variance, X.shape[1], Ts)
        W = F @ _W(X, self._Z, terms, Ts)
        priors = [_for_traits(term.structure.precision.matrix(), term.rank) for term in terms]
        prior = sp.block_diag([ls.fixed.prior, sp.csr_array((self._fixed_groups.shape[1],) * 2), *priors], format="csr")
        dense = [term for term in terms if len(term.derived)]
        inverse = SelectedInverse(self._plan, W.T @ W + prior, lambda S: invert_derived(S, dense))

        traces = np.zeros(len(theta))
        for term, block, T_inverse in zip(terms, self._blocks, inverses, strict=True):
            _add_sparse_part(term, inverse)
            block.add_gradient(T_inverse.T @ term.canonical @ T_inverse, traces)
            for scalar, trace in term.of_scalars.items():
                traces[block.scalars[scalar]] = trace
        fitted = inverse.forms(W.tobsr((ls.design.traits, 1)), variance.residuals.trace_groups)
        variance.residuals.add_traces(fitted, traces)

        def project(v: np.ndarray) -> np.ndarray:
            white = F @ v.reshape(-1, v.shape[2])
            x = inverse.solve(W.T @ white)
            white -= W @ x
            # A second solve mends the rounding, which counts where one effect holds nearly all the variance.
            residual = W.T @ white - prior @ x
            residual[self._derived] = 0  # `prior` lacks Gw^-1
            return (F.T @ (white - W @ inverse.solve(residual))).reshape(v.shape)

        Py, log_prior = project(ls.y), sum(term.rank * term.structure.log_determinant for term in terms)
        deviance = float(log_R + inverse.log_determinant - log_prior + np.vdot(ls.y, Py))
        log_likelihood = None if ls.design.has_rounds else -deviance / 2  # y then moves with theta
        numbers = 8 * (self._plan.size + Py.size)
        return Evaluated(Py, traces, log_likelihood, project, lambda count: even_blocks(count, numbers))

    def _X(self, variance: Variance) -> sp.csr_array:
        design = variance.model.design
        X = _for_traits(design.X.matrix(), design.traits)[:, self._places]
        return sp.hstack([X, self._fixed_groups], format="csr")

    def _terms(self, variance: Variance, first: int, Ts: list[np.ndarray]) -> list[Traces]:
        terms = []
        for K, T, free in zip([*variance.structures, self._groups], Ts, [*variance.free_scalars, []], strict=True):
            rank = T.shape[1]
            terms.append(Traces(K, rank, first, np.zeros((rank, rank)), dict.fromkeys(free, 0.0)))
            first += K.size * rank
        return terms


def _add_sparse_part(term: Traces, inverse: SelectedInverse) -> None:
    """With Q the precision, a scalar's trace is tr(dQ C^-1) - d log|Q| for each effect."""
    K = term.structure

    def with_inverse(Q: sp.sparray, a: int, b: int) -> float:
        Q = sp.coo_array(Q)
        return float(Q.data @ inverse.at(term.first + Q.row * term.rank + a, term.first + Q.col * term.rank + b))

    term.canonical[:] += (K.size - len(K.derived)) * np.eye(term.rank)
    Q = K.precision.matrix().tocoo()
    for a, b in np.ndindex(term.rank, term.rank):
        term.canonical[a, b] -= with_inverse(Q, a, b)
    for scalar in term.of_scalars:
        change = K.derivative(scalar, lambda near: near.precision.matrix())
        term.of_scalars[scalar] += sum(with_inverse(change, c, c) for c in range(term.rank))
        term.of_scalars[scalar] -= term.rank * float(K.derivative(scalar, lambda near: near.log_determinant))


def _W(X: sp.csr_array, Zs: list[sp.csr_array], terms: list[Traces], Ts: list[np.ndarray]) -> sp.csr_array:
    by_level = (sp.kron(sp.eye_array(term.structure.size), T, format="csr") for term, T in zip(terms, Ts, strict=True))
    return sp.hstack([X, *(Z @ T for Z, T in zip(Zs, by_level, strict=True))], format="csr")


def _for_traits(matrix: sp.sparray, traits: int) -> sp.csr_array:
    return sp.csr_array(sp.kron(matrix, sp.eye_array(traits), format="csr"))


def _ones(matrix: sp.csr_array) -> sp.csr_array:
    return sp.csr_array((np.ones(len(matrix.data)), matrix.indices, matrix.indptr), matrix.shape)


def _whitening(weights: ResidualWeights) -> tuple[sp.csr_array, float]:
    """F with F'F = R^-1, and log |R|."""
    patterns = weights.patterns
    roots, places = weights.roots[patterns.of_record], np.arange(len(patterns.of_record) + 1)
    F = sp.bsr_array((roots * patterns.scales[:, None] if len(patterns.scales) else roots, places[:-1], places)).tocsr()
    F.eliminate_zeros()
    diagonal = F.diagonal()
    return F, -2 * float(np.log(diagonal[diagonal > 0]).sum())
