"""The equations that a spec asks for, and those that `auto` falls back on."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from ssnpblup.inputs.spec.schema import Compare, Solver, Spec
from ssnpblup.linalg.dense import BAND
from ssnpblup.model.genomic import Genomic, Markers
from ssnpblup.model.mixed_model import MixedModel
from ssnpblup.model.residuals import ResidualWeights
from ssnpblup.model.size import Size
from ssnpblup.model.structures.base import Structure
from ssnpblup.runtime import heap, threads
from ssnpblup.runtime.latest import Latest
from ssnpblup.runtime.progress import log
from ssnpblup.solver import effects
from ssnpblup.solver.base import Equations
from ssnpblup.solver.diagonal import ImputedSquares
from ssnpblup.solver.direct import DirectFactor, direct_cost
from ssnpblup.solver.formulations import Formulation, formulate
from ssnpblup.solver.henderson import HendersonEquations
from ssnpblup.solver.hybrid import HybridEquations, layout_of
from ssnpblup.solver.paper import PaperEquations
from ssnpblup.solver.preconditioner import BlockPreconditioner, further_inverse
from ssnpblup.solver.preconditioner.conditional import Conditional, conditional_cost
from ssnpblup.solver.preconditioner.information import Information, animal_information
from ssnpblup.solver.preconditioner.key_animals import (
    KeyAnimals,
    KeyMatrices,
    KeysApart,
    find_key_animals,
    key_animals_cost,
)
from ssnpblup.solver.preconditioner.slow_modes import SlowModes, slow_modes_cost
from ssnpblup.solver.preconditioner.woodbury import Woodbury

EXPANDED = (3, 5)
"""The formulations whose polygenic effect is on all animals, which rules out `HybridEquations`."""
_VECTORS, _VECTORS_OF_X = 7, 14
"""Held at once while a solution is checked."""
_LAST_FULLNESS, _LAST_DIGITS = 30, 4
"""Of the last resort: a factor that drops thirty times less, and products whose rounding cannot be what stalls."""


@dataclass
class Shared:
    """What one solve leaves for the next, each under what it depends on."""

    conditional: Latest[tuple[ResidualWeights, tuple[Structure, ...], float], Conditional] = field(
        default_factory=Latest
    )
    information: Latest[ResidualWeights, Information] = field(default_factory=Latest)
    key_animals: Latest[Markers, tuple[KeyAnimals, KeyMatrices]] = field(default_factory=Latest)
    Gw: Latest[Genomic, effects.Effects] = field(default_factory=Latest)
    squares: Latest[tuple[ResidualWeights, Markers | None], ImputedSquares] = field(default_factory=Latest)
    has_one_solve: bool = False
    """Then the key animals' matrices are not worth their memory."""

    def information_of(self, model: MixedModel) -> Information:
        return self.information.get(model.least_squares.weights, lambda: animal_information(model))


@dataclass(frozen=True)
class Method:
    name: str
    build: Callable[[], Equations]
    takes_start: bool = True


def methods_for(model: MixedModel, solver: Solver, shared: Shared, direct_is_affordable: bool) -> list[Method]:
    """The one asked for, and then each that is to take over if the one before stalls."""

    def asked() -> Equations:
        formulation = formulation_of(solver.formulation, model, shared)
        if solver.preconditioner == "auto" and solver.formulation in EXPANDED:
            return HendersonEquations(formulation)
        if solver.preconditioner == "auto":
            return hybrid_equations(formulation, shared)
        key = model.least_squares.weights, model.genomic.Zm if model.genomic else None
        squares = shared.squares.get(key, lambda: ImputedSquares(model.H))
        return PaperEquations(formulation, squares if solver.preconditioner == "diagonal" else None)

    def sixth(fullness: float, digits: int) -> Callable[[], Equations]:
        return lambda: hybrid_equations(formulation_of(6, model, shared), shared, fullness, digits)

    methods = [Method(f"formulation {solver.formulation} with preconditioner {solver.preconditioner}", asked)]
    if solver.preconditioner != "auto":
        return methods
    if solver.formulation in EXPANDED:
        methods.append(Method("formulation 6", sixth(fullness=1, digits=1)))
    return [
        *methods,
        direct_method(model)
        if direct_is_affordable
        else Method("a fuller preconditioner", sixth(_LAST_FULLNESS, _LAST_DIGITS)),
    ]


def direct_method(model: MixedModel) -> Method:
    return Method("the direct method", lambda: DirectFactor(model).equations(), takes_start=False)


def formulation_of(name: str | int, model: MixedModel, shared: Shared) -> Formulation:
    p, genomic, Gw = model.partition, model.genomic, None
    if genomic and name in ("original", 1):
        Gw = shared.Gw.get(genomic, lambda: effects.genomic_values(genomic, p))
    return formulate(name, model, Gw)


def hybrid_equations(formulation: Formulation, shared: Shared, fullness: float = 1, digits: int = 1) -> HybridEquations:
    model, ls = formulation.model, formulation.model.least_squares
    p, genomic = model.partition, model.genomic
    with threads.serial_blas():
        conditional, information = threads.together(
            lambda: shared.conditional.get((ls.weights, model.further, fullness), lambda: Conditional(model, fullness)),
            lambda: shared.information_of(model),
        )
    heap.release()
    log.debug(f"Preconditioner: {conditional.nonzeros / p.pedigree.size:.1f} non-zeros for each animal")
    *further, genetic = layout_of(formulation)
    derived = [(part, further_inverse(ls, part.term)) for part in further if part.M2.size]
    S_inverse = None
    if genomic:
        kept = Latest() if shared.has_one_solve else shared.key_animals
        keys, matrices = kept.get(genomic.Zm, lambda: find_key_animals(p, genomic.Zm, information))
        log.debug(f"Preconditioner: {len(keys):,} key animals")
        members = [replace(g, rounded=KeysApart(genomic.Zm, keys)) if g.rounded else g for g in genetic.M2.members]
        S_inverse = Woodbury(genetic.M2, p, genomic, keys, matrices, information)
        del kept, matrices
        derived.append((replace(genetic, M2=replace(genetic.M2, members=members)), S_inverse))
    heap.release()
    with threads.serial_blas():
        slow_modes = SlowModes(model, genetic, information, conditional, S_inverse)
    return HybridEquations(formulation, BlockPreconditioner(ls, conditional, derived, digits, slow_modes))


def shared_with_pedigree_blup(model: MixedModel, shared: Shared) -> Shared:
    """For a solve of the model without its genotypes. One factorisation serves both, and `shared` keeps its part."""
    key, own = (model.least_squares.weights, model.further, 1), Shared()
    with threads.serial_blas():
        whole, _ = threads.together(
            lambda: own.conditional.get(key, lambda: Conditional(model, by_pedigree=True)),
            lambda: shared.information_of(model),
        )
    if whole.is_plain:  # or else the genotyped animals' columns may have spoilt the others
        shared.conditional.get(key, whole.given_genotyped)
    own.information = shared.information
    return own


def solver_cost(size: Size) -> tuple[float, float]:
    """Bytes that the preconditioner holds; and the most that is taken beyond those, to make it or to iterate."""
    parts = conditional_cost(size), key_animals_cost(size), slow_modes_cost(size)
    held = 8 * size.animals * size.k + 24 * (size.groups * size.k) ** 2 + sum(part[0] for part in parts)
    vectors = 8 * (_VECTORS * size.unknowns + _VECTORS_OF_X * size.sources * size.k)
    return held, max(vectors, *(part[1] for part in parts))


def dense_costs(spec: Spec, size: Size) -> dict[str, float]:
    """Bytes of the dense methods that the spec asks for, under the advice for when they do not fit."""
    solver, compare, n2 = spec.solver, spec.compare or Compare(), size.genotyped
    if solver.method == "direct" or compare.direct:
        return {"The direct method needs {} for dense equations; use solver.method: pcg.": direct_cost(size)}
    if not {solver.formulation, *compare.formulation} & {"original", 1}:
        return {}
    copies = 1 + ("diagonal" in {solver.preconditioner, *compare.preconditioner})
    advice = "`original` and formulation 1 need {} for a dense Gw; use solver.formulation: 6."
    return {advice: 8 * n2 * (copies * n2 + 3 * min(n2, BAND))}
