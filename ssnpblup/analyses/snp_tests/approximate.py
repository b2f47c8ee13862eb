"""The variances of the estimated marker effects at any size.

The squares of the draws' estimates have those variances as their means. A few draws say little of one marker, but over
all markers they calibrate a predictor. The markers whose p-values that leaves most in doubt get a solve each.
"""

import numpy as np
from scipy.special import chdtri

from ssnpblup.analyses.posterior import Errors, IterativePosterior, draws_cost
from ssnpblup.analyses.posterior.squares import Squares
from ssnpblup.analyses.snp_tests.predictor import Predictor, predictor_cost
from ssnpblup.model.size import Size
from ssnpblup.solver.preconditioner.information import Information

_FEWEST_MARKERS = 50
"""With fewer, a regression would be no better than the draws themselves."""
_STEPS = 30
_UNLIKELY = 1e-4
"""A marker's own draws overrule a variance under which they have a smaller chance than this."""
# A doubt is how far the logarithm of a variance may be off. It moves log10(p) by doubt x z^2 / (2 log 10).
_LEAST_DOUBT, _TOO_MUCH_DOUBT = 0.2, 0.7
_WORTH_A_SOLVE, _TOO_FAR = 0.7, 1.5
"""In log10(p)."""
_LARGE = 0.3
"""A marker of which this share is known is unlike the rest, and the predictor is not trusted with it."""
_SOLVE_ERROR = 1e-3
"""Of a variance that is solved for."""


class Approximate:
    def __init__(self, posterior: IterativePosterior, of_canonical: np.ndarray, squares: np.ndarray) -> None:
        """`squares` are the sums of squares of the columns of X."""
        self._posterior, self._of_canonical, self._of_X = posterior, of_canonical, squares
        self._squares = Squares((len(squares), len(of_canonical)))

    def add(self, errors: Errors) -> None:
        genetic = self._posterior.equations.genetic
        assert errors.estimates is not None
        x = next(part for group, part in genetic.M2.parts(genetic.x(errors.estimates)) if group.name == "markers")
        self._squares.add(self._of_canonical @ x.reshape(len(x), -1, len(errors.samples)), errors.samples)

    def variances(self, estimates: np.ndarray, information: Information) -> tuple[np.ndarray, np.ndarray]:
        """Markers x outputs, as the exact method gives them; and a mask of those that the draws cannot tell.

        `estimates` are the real data's, on the same scale.
        """
        model, sampled = self._posterior.model, self._squares.mean()
        assert model.genomic
        Zm, priors = model.genomic.Zm, np.square(self._of_canonical).sum(axis=1)
        variances, doubts = np.zeros((2, *sampled.shape))
        if not model.genomic.beta:
            return variances, doubts > 0
        varies = (self._of_X > 1e-9) & (Zm.scale > 0)
        is_resolved = varies & self._posterior.resolved_markers
        predictor = Predictor(model, information, self._of_canonical, self._of_X)
        for output in np.flatnonzero(sampled[is_resolved].any(axis=0)).tolist():
            features = predictor.features(output, is_resolved)
            variances[is_resolved, output], doubts[is_resolved, output] = self._calibrated(
                is_resolved, output, features
            )
        variances = np.minimum(variances, priors)
        doubts[variances > _LARGE * priors] = np.maximum(doubts[variances > _LARGE * priors], 3 * self._noise)

        errors = doubts * np.divide(estimates**2, variances, out=np.zeros_like(doubts), where=variances > 0)
        errors /= 2 * np.log(10)
        worst = np.argsort(-errors, axis=None)[: min(self._posterior.affordable, np.sum(errors > _WORTH_A_SOLVE))]
        for block in self._posterior.blocks(len(worst)) if len(worst) else ():
            some = np.divmod(worst[block], len(priors))
            variances[some], errors[some] = self._solved(*some, variances[some]), 0
        is_untold = ((errors > _TOO_FAR) & (doubts > _TOO_MUCH_DOUBT)) | np.outer(varies & ~is_resolved, priors > 0)
        # A marker without variation that is not centred on its mean stands for the genotyped animals' level.
        variances[is_untold | (~varies & (abs(Zm.offset) * Zm.scale > 1e-12))[:, None]] = np.nan
        return variances, is_untold

    @property
    def _noise(self) -> float:
        """Of the logarithm of one marker's mean square."""
        return float(np.sqrt(2 / self._squares.draws))

    def _calibrated(self, markers: np.ndarray, output: int, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variances and their doubts. log(variance) is fitted to the features, as a gamma regression."""
        sampled, draws = self._squares.mean((markers, output)), self._squares.draws
        if len(sampled) < _FEWEST_MARKERS:
            return sampled, np.full(len(sampled), 3 * self._noise)
        basis, lengths, _ = np.linalg.svd(features, full_matrices=False)
        basis = basis[:, lengths > 1e-6 * lengths[0]]
        logarithm = basis @ (basis.T @ np.log(np.maximum(sampled, sampled[sampled > 0].min())))
        for _ in range(_STEPS):
            logarithm += basis @ (basis.T @ np.minimum(sampled * np.exp(-logarithm) - 1, 10))
        fitted = np.exp(logarithm)
        weight = self._squares.weight(fitted, (markers, output), fitted)
        blended = fitted + weight * (sampled - fitted)
        found = blended.clip(*(sampled * draws / chdtri(draws, chance) for chance in (_UNLIKELY, 1 - _UNLIKELY)))
        doubts = 3 * self._noise * np.where(found == blended, np.sqrt(weight), 1)
        return found, np.maximum(doubts, _LEAST_DOUBT)

    def _solved(self, markers: np.ndarray, outputs: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """A variance is y'Py, where y are the records that the marker's effect alone would give."""
        model, equations = self._posterior.model, self._posterior.equations
        ls, genomic = model.least_squares, model.genomic
        assert genomic
        units, effects = np.zeros((len(self._of_X), len(markers))), np.zeros((ls.size, len(markers)))
        units[markers, np.arange(len(markers))] = np.sqrt(genomic.beta)
        imputed = model.partition.impute(genomic.Zm.times(units, digits=1))
        ls.genetic(effects)[:] = imputed[:, None] * self._of_canonical[outputs].T
        y = model.design.Z @ ls.rows(effects)
        whole = np.einsum("rts,rts->s", y, ls.weighted_residuals(y))
        tolerance = np.sqrt(_SOLVE_ERROR * (expected / np.maximum(whole, expected)).min())
        x = self._posterior.solve(equations.right_hand_side(y), tolerance)
        return np.einsum("rts,rts->s", y, ls.weighted_residuals(y, x))


def approximate_cost(size: Size) -> float:
    """Bytes: the draws, or else the predictor, which comes after them."""
    return max(draws_cost(size), predictor_cost(size)) + 80 * size.outputs * size.markers
