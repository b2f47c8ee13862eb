"""Reliabilities, SNP tests and the fixed effects' errors. Those that take the same method share one posterior."""

from dataclasses import dataclass

from ssnpblup.analyses.fixed_errors import FixedErrors, FixedTally
from ssnpblup.analyses.posterior import ExactPosterior, IterativePosterior, Posterior, Tally
from ssnpblup.analyses.posterior.names import Names
from ssnpblup.analyses.reliability import Reliabilities, ReliabilityTally
from ssnpblup.analyses.snp_tests import SnpTally, SnpTests, method_of
from ssnpblup.inputs.spec.schema import Spec
from ssnpblup.model.fixed_groups import FixedGroups
from ssnpblup.model.mixed_model import MixedModel, Solution
from ssnpblup.model.size import Size
from ssnpblup.model.study import Study
from ssnpblup.runtime import heap
from ssnpblup.runtime.progress import Stages
from ssnpblup.solver.block_solver import block_cost
from ssnpblup.solver.direct import direct_cost
from ssnpblup.solver.methods import Shared


@dataclass
class Uncertainty:
    reliabilities: Reliabilities | None = None
    snp_tests: SnpTests | None = None
    fixed_errors: FixedErrors | None = None


def _usual_method(spec: Spec, direct_is_affordable: bool) -> str:
    asked = spec.reliabilities.method
    return asked if asked in ("exact", "approximate") else "exact" if direct_is_affordable else "approximate"


def fixed_errors_cost(spec: Spec, size: Size, direct_is_affordable: bool) -> dict[str, float]:
    """Bytes, under the advice for when they do not fit."""
    is_exact = _usual_method(spec, direct_is_affordable) == "exact"
    cost = direct_cost(size) if is_exact else block_cost(size.numbers)
    return {"The fixed effects' errors need {} more.": cost} if spec.output.fixed_errors else {}


def uncertainty_of(
    study: Study,
    spec: Spec,
    model: MixedModel,
    solution: Solution,
    groups: FixedGroups | None,
    shared: Shared,
    direct_is_affordable: bool,
    stage: Stages,
) -> Uncertainty:
    asked, found, usual = spec.reliabilities.method, Uncertainty(), _usual_method(spec, direct_is_affordable)
    methods = {
        "reliabilities": usual if asked != "none" else None,
        "SNP tests": method_of(
            spec,
            model.genomic.Zm.X.shape if model.genomic else (0, 0),
            len(study.combinations(spec)),
            direct_is_affordable,
        ),
        "fixed errors": usual if spec.output.fixed_errors else None,
    }
    for method in dict.fromkeys(filter(None, methods.values())):
        wanted = [name for name in methods if methods[name] == method]
        with stage(wanted[0]) as report:
            information = shared.information_of(model)
            posterior: Posterior
            if method == "exact":
                posterior = ExactPosterior(model, Names.of(study, model.design))
            else:
                posterior = IterativePosterior(model, shared, Names.of(study, model.design))
                if "SNP tests" in wanted:
                    posterior.resolve_markers()
                if "fixed errors" in wanted:
                    posterior.resolve_single_values()
            of_animals = ReliabilityTally(study, spec, posterior, groups) if "reliabilities" in wanted else None
            of_markers = SnpTally(study, spec, posterior) if "SNP tests" in wanted else None
            of_fixed = FixedTally(posterior) if "fixed errors" in wanted else None
            tallies: list[Tally | None] = [of_animals, of_markers, of_fixed]
            posterior.feed([tally for tally in tallies if tally], report)
            if of_animals:
                found.reliabilities = of_animals.result(information)
            if of_fixed:
                found.fixed_errors = of_fixed.result()
        if of_markers:
            with stage("SNP tests"):
                found.snp_tests = of_markers.result(solution, information)
        del posterior, tallies, of_animals, of_markers, of_fixed
        heap.release()
    return found
