"""Exact or sampled REML, by what each would cost. Seconds are rough, and those of two cores."""

import numpy as np

from ssnpblup.analyses.reml.derivatives import Variance
from ssnpblup.analyses.reml.exact import DENSE_COPIES, ENTRY_BYTES, ExactLikelihood
from ssnpblup.analyses.reml.sampled import sample_size, usual_samples
from ssnpblup.errors import InputError
from ssnpblup.inputs.spec.schema import Spec
from ssnpblup.runtime import memory
from ssnpblup.runtime.progress import log

_OPERATIONS_A_SECOND, _ENTRIES_A_SECOND, _SAMPLE_NUMBERS_A_SECOND = 3e10, 1e7, 2e6
_ANYWAY, _WORTH = 1.5, 1.5
"""Exact is taken if a round takes no more than so many seconds, or so many sampled rounds. It has no noise, and it
gives the likelihood. Both take about as many rounds."""
_SAMPLE = 10_000
_MOST_ENTRIES = 3e7
"""Products within records. Beyond these, just finding the exact method's cost would take too long."""


def exact_if_chosen(spec: Spec, start: Variance, held: float) -> ExactLikelihood | None:
    """`held` are the bytes that are taken already. Each test is cheaper than the next."""
    asked, model, design = spec.estimation, start.model, start.design
    if asked.method == "sampled":
        return None
    insist, columns = asked.method == "exact", int(start.parameters.is_free.sum())
    sampled = sample_size(model) * (1 + (asked.samples or usual_samples(model)) + columns) / _SAMPLE_NUMBERS_A_SECOND
    allowed = max(_ANYWAY, _WORTH * sampled)
    dense = float(sum(len(term.structure.derived) * term.root.rank for term in model.terms))
    some = slice(None, None, 1 + len(design.record) // _SAMPLE)
    width = design.traits * sum(float(np.diff(D.matrix(some).indptr).mean()) for D in (design.X, design.Z))
    entries = len(design.record) * width**2 + 20 * model.least_squares.size
    if not insist and (dense**3 / _OPERATIONS_A_SECOND > allowed or entries > _MOST_ENTRIES):
        return None
    needed = held + 8 * DENSE_COPIES * dense**2 + ENTRY_BYTES * len(design.record) * width * design.traits
    if needed <= memory.available():
        exact = ExactLikelihood(start)
        needed = held + exact.bytes
        seconds = exact.operations / _OPERATIONS_A_SECOND + (exact.entries + entries) / _ENTRIES_A_SECOND
        log.debug(f"A round of REML would take about {seconds:.2g} s if exact, and {sampled:.2g} s if sampled")
        if needed <= memory.available() and (insist or seconds <= allowed):
            return exact
    if insist:
        raise InputError(
            f"estimate.method: exact needs about {memory.shown(needed)} of memory, and "
            f"{memory.shown(memory.available(), is_room=True)} is available. Use estimate.method: sampled."
        )
    return None
