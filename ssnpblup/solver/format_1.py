"""The unknowns of a format 1 checkpoint, as a start for today's equations.

They are in the traits' units, and end with the formulation's effects. Those of the animals without genotypes were
defined by a sparse factor, whose order is the factoriser's own, and the checkpoint does not say which that was. So only
what makes u2 is taken. Given u2, the other effects are found again without the genotypes.
"""

import numpy as np

from ssnpblup.linalg import pcg
from ssnpblup.model.mixed_model import GeneticSolution, MixedModel, Solution
from ssnpblup.runtime.progress import log
from ssnpblup.solver.base import Equations
from ssnpblup.solver.formulations import formulate
from ssnpblup.solver.henderson import HendersonEquations
from ssnpblup.solver.hybrid import HybridEquations
from ssnpblup.solver.preconditioner.conditional import Conditional

_TOLERANCE = 1e-9
_MOST_ITERATIONS = 500


def migrated(equations: Equations, unknowns: np.ndarray) -> Solution | None:
    design, H, p = equations.model.design, equations.formulation.genetic, equations.model.partition
    further, is_hybrid = design.further_rows * design.traits, isinstance(equations, HybridEquations)
    genetic = len(p.others) + H.M2.size if is_hybrid else H.size
    spare = len(unknowns) - further - genetic * design.k
    if spare < 0 or (spare > 0 and isinstance(equations, HybridEquations | HendersonEquations)):
        log.warning("The checkpoint is of other equations, so its solution is not used.")
        return None

    effects = unknowns[spare + further :].reshape(-1, design.k)
    if is_hybrid:
        imputed = effects[len(p.others) :]
        u2 = H.M2.M(imputed)
    else:
        imputed, u2 = effects[H.own.size :], H.M(effects)[p.genotyped]
    return _given_u2(equations.model, equations.formulation.solution(p.impute(u2), imputed), np.zeros(further))


def _given_u2(model: MixedModel, genetic: GeneticSolution, further: np.ndarray) -> Solution:
    ls, conditional = model.least_squares, Conditional(model)

    def of_sparse_effects(r: np.ndarray) -> np.ndarray:
        """No direction changes u2 or x."""
        z = conditional.forward(r)
        z[ls.groups], z[ls.size :] = ls.base_equations.solve(r[ls.groups]), 0
        for term in model.terms:
            term.of(z)[term.structure.derived] = 0
        conditional.backward(z)
        return z

    sparse = HybridEquations(formulate(6, model), of_sparse_effects)
    x = sparse.start(Solution(np.zeros(0), further, np.zeros(0), genetic))
    state = pcg.begin(sparse, -sparse.product_less_data(x, model.least_squares.y))
    while state.residuals[-1] > _TOLERANCE and state.iterations < _MOST_ITERATIONS:
        pcg.step(sparse, state)
    return sparse.solution(x + state.x)
