"""The fixed effects, cut down to full rank, and their equations."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ssnpblup.linalg.independent import independent_columns
from ssnpblup.model.design import Design
from ssnpblup.model.normal import NormalEquations
from ssnpblup.model.residuals import ResidualWeights
from ssnpblup.model.sweep import Data
from ssnpblup.runtime.meter import metered


class FixedEffects:
    """b, as rows of X x traits. An unknown that the earlier ones make redundant is 0, whatever the solver."""

    def __init__(self, design: Design, weights: ResidualWeights) -> None:
        self._design, self._weights = design, weights
        X, terms, traits = design.X, design.terms_of_X, np.eye(design.traits)
        self.selections = selections = [
            np.kron(np.eye(slots), traits[:, term.traits]) for term, slots in zip(terms, X.slots, strict=True)
        ]
        levels = self._levels_in_order()
        nodes = np.concatenate([first + own for first, own in zip(np.cumsum([0, *X.levels]), levels, strict=False)])
        places = [
            ((first + own[:, None] * slots) * design.traits + selection.argmax(axis=0)).ravel()
            for first, own, slots, selection in zip(X.first_rows, levels, X.slots, selections, strict=False)
        ]
        equations = NormalEquations(X, weights, selections, nodes, design.fixed_prior)
        kept, self.factor = independent_columns(equations.batches(), int(equations.bounds[-1]))
        self.places = np.concatenate(places)[kept]
        """Of the unknowns that are kept, in the flattened b and in the order of the factor."""
        self.size = len(kept)

    def fit(self, y: Data | None = None, v: np.ndarray | None = None) -> np.ndarray:
        """The b that fits y - Z v best."""
        sweep = self._design.sweep
        sums = sweep(self._weights, sweep.fixed, y=y, v=v)
        with metered("fixed effects", 32 * self.factor.nonzeros + 6 * sums.nbytes):
            return self.expand(self.factor.solve_both(self.select(sums)))

    def select(self, b: np.ndarray) -> np.ndarray:
        return b.reshape(-1, b.shape[2]).take(self.places, axis=0)

    def expand(self, kept: np.ndarray) -> np.ndarray:
        b = np.zeros((self._design.X.size, self._design.traits, kept.shape[1]))
        b.reshape(-1, kept.shape[1])[self.places] = kept
        return b

    @cached_property
    def prior(self) -> sp.csr_array:
        """The precision among the kept unknowns, which only the gaps between thresholds have."""
        design = self._design
        if not design.fixed_prior:
            return sp.csr_array((self.size, self.size))
        nodes = design.X.node_of_row[self.places // design.traits]
        return design.fixed_prior.matrix()[nodes][:, nodes]

    def redundant_covariates(self) -> list[str]:
        """Those that are not within a class. A Legendre curve's constant is redundant by design."""
        fitted = self._by_term(self.expand(np.ones((self.size, 1))))
        return [
            name
            for term, is_fitted in zip(self._design.fixed_terms, fitted, strict=True)
            for j, name in enumerate(term.coefficient_names)
            if term.centre is not None and not name.endswith(":0") and not is_fitted[0, j, term.traits].all()
        ]

    def unknowns_by_level(self) -> list[np.ndarray]:
        """How many are kept, as levels x traits of each term."""
        return [is_kept.sum(axis=1) for is_kept in self._by_term(self.expand(np.ones((self.size, 1))))]

    def published(self, b: np.ndarray) -> list[np.ndarray]:
        """Each term's levels x coefficients x traits, a class effect averaging 0 over its trait's records."""
        return self.listed(self.shifted(b[:, :, None])[:, :, 0])

    def listed(self, values: np.ndarray) -> list[np.ndarray]:
        """By term. NaN is for a level with no record of the trait, and for a trait that lacks the term."""
        parts = self._by_term(values[:, :, None].copy())
        for part, counts in zip(parts, self._counts, strict=True):
            part.transpose(0, 2, 1)[counts == 0] = np.nan
        return parts

    def shifted(self, b: np.ndarray) -> np.ndarray:
        """(I + U V') b, of rows of X x traits x right-hand sides."""
        U, V = self.shifts
        return b + (U @ (V.T @ b.reshape(V.shape[0], -1))).reshape(b.shape)

    @cached_property
    def shifts(self) -> tuple[sp.csr_array, sp.csr_array]:
        """U and V, with a column for what each term of each trait hands to the mean: its average, or its centring."""
        design, size = self._design, self._design.X.size * self._design.traits
        places = self._by_term(np.arange(size).reshape(-1, design.traits, 1))
        mean = next(own for own, term in zip(places, design.fixed_terms, strict=True) if term.is_mean)[0, 0]

        def column(rows: np.ndarray, values: np.ndarray) -> sp.csc_array:
            return sp.csc_array((values, rows, [0, len(rows)]), (size, 1))

        pairs = [(sp.csc_array((size, 1)),) * 2]
        for term, own, counts in zip(design.fixed_terms, places, self._counts, strict=True):
            for trait in term.traits:
                if term.centre is not None:
                    pairs.append((column(mean[[trait]], -np.ones(1)), column(own[0, :, trait], term.centre)))
                elif term.covariates is None and not term.is_mean:
                    levels, shares = own[:, 0, trait], counts[:, trait] / max(counts[:, trait].sum(), 1)
                    moved = column(np.r_[levels, mean[trait]], np.r_[-np.ones(len(levels)), 1])
                    pairs.append((moved, column(levels, shares)))
        U, V = (sp.hstack(columns, format="csr") for columns in zip(*pairs, strict=True))
        return U, V

    @cached_property
    def _counts(self) -> list[np.ndarray]:
        """Of each term's records, as levels x traits."""
        design, found = self._design, []
        for term in design.fixed_terms:
            counts = np.zeros((len(term.levels), design.traits))
            codes = term.codes[design.record] + 1 if len(counts) > 1 else None
            for trait in term.traits:
                if codes is None:
                    counts[:, trait] = 1
                else:
                    has_trait = design.patterns.observed[:, trait][design.patterns.of_record]
                    counts[:, trait] = np.bincount(codes[has_trait], minlength=len(counts) + 1)[1:]
            found.append(counts)
        return found

    def _by_term(self, b: np.ndarray) -> list[np.ndarray]:
        X, traits = self._design.X, self._design.traits
        parts = [part.reshape(len(part), slots, traits) for part, slots in zip(X.by_term(b), X.slots, strict=True)]
        return parts[: len(self._design.fixed_terms)]

    def _levels_in_order(self) -> list[np.ndarray]:
        """A term's largest level comes last: a redundant level is then far above the rounding errors."""
        design = self._design
        values = design.patterns.observed.sum(axis=1)[design.patterns.of_record]
        return [
            np.argsort(np.bincount(term.codes[design.record] + 1, values, len(term.levels) + 1)[1:], kind="stable")
            if len(term.levels) > 1
            else np.arange(len(term.levels))
            for term in design.terms_of_X
        ]
