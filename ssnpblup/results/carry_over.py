"""A solution put into a `StoredRun`, and a stored one matched to new data as a start."""

import numpy as np
import pyarrow as pa

from ssnpblup.analyses.evaluation import Evaluation
from ssnpblup.errors import InputError
from ssnpblup.inputs.genotypes import align
from ssnpblup.inputs.tables.texts import glued, index_in, joined
from ssnpblup.model.design import Design
from ssnpblup.model.mixed_model import GeneticSolution, MixedModel, Solution
from ssnpblup.model.study import Study
from ssnpblup.results.stored import StoredRun
from ssnpblup.runtime.progress import log


def stored_run(evaluation: Evaluation) -> StoredRun:
    spec, study, model, solution = evaluation.spec, evaluation.study, evaluation.model, evaluation.solution
    g, founders = solution.g[:, study.effects], slice(len(study.animals), None)
    genetic = solution.genetic.mixed(np.eye(model.design.k)[study.effects])
    genotypes, no_text = study.genotypes, pa.array([], pa.string())
    of_groups, ungrouped = g[: model.base.groups], np.zeros(len(study.effects))
    if evaluation.groups:
        values = evaluation.groups.values(solution.g)[:, study.effects]
        of_groups, ungrouped = values[:-1], values[-1]
    return StoredRun(
        effects=study.effect_names,
        traits=study.records.traits,
        unknown=spec.pedigree.unknown if spec.pedigree else [],
        groups=spec.groups,
        group_codes=study.animals.groups,
        group_values=genetic.polygenic[founders] if spec.groups == "metafounders" else of_groups,
        ungrouped=ungrouped,
        ungrouped_is_guessed=False,
        groups_formed=bool(spec.pedigree and spec.pedigree.group_by),
        animal=study.animals.ids,
        u=genetic.u[study.index],
        polygenic=genetic.polygenic[study.index],
        group_part=model.base.group_part(of_groups - ungrouped)[study.index] + ungrouped
        if model.base.groups
        else g[:0],
        metafounders=genetic.u[founders],
        constant=genetic.constant,
        shift=-g[model.base.groups :].sum(axis=0) - evaluation.base,
        marker=genotypes.markers.name if genotypes else no_text,
        allele=genotypes.markers.allele if genotypes else no_text,
        other_allele=genotypes.markers.other_allele if genotypes else no_text,
        markers_named=bool(genotypes and genotypes.markers.named),
        markers_in_file=len(genotypes.calls.part.markers) if genotypes else 0,
        marker_effects=genetic.markers,
        marker_mean=genotypes.survey.mean if genotypes else np.zeros(0),
        frequency=model.genomic.Zm.frequency if model.genomic else np.zeros(0),
        further_key=_further_keys(model.design, study.records.traits),
        further=solution.further,
        index_names=evaluation.indexes.names,
        index_weights=evaluation.indexes.weights,
        relative=evaluation.scales.relative,
        quantiles=evaluation.scales.quantiles,
        own_data=evaluation.own_data,
        newcomers=evaluation.reliabilities.newcomers if evaluation.reliabilities else None,
        least_call_rate=spec.genotypes.qc.min_animal_call_rate if spec.genotypes and spec.genotypes.qc else 0.0,
        j_factor=g[model.base.groups :].sum(axis=0),
        unimputed=1 + model.base.J[study.index].ravel(),
    )


def _further_keys(design: Design, traits: list[str]) -> pa.Array:
    keys = []
    for term in design.further_terms:
        kinds = pa.array([f"{term.name}\t{name}\t{trait}" for name in term.coefficient_names for trait in traits])
        level, kind = np.divmod(np.arange(term.size), len(kinds))
        keys.append(glued(kinds.take(kind), term.levels.cast(pa.large_string()).take(level), separator="\t"))
    return joined(keys)


def starting_guess(stored: StoredRun, study: Study, model: MixedModel) -> Solution:
    """Matched by name. A new animal starts at its parents' average, and anything else new at 0."""
    shared = [name for name in study.effect_names if name in stored.effects]
    if not shared:
        raise InputError(
            f"solver.start has values for {', '.join(stored.effects)}, and this run is of "
            f"{', '.join(study.effect_names)}. Give an earlier run of the same traits, or remove solver.start."
        )
    columns = np.zeros((len(stored.effects), model.design.k))
    columns[:, study.effects] = [[old == new for new in study.effect_names] for old in stored.effects]

    def matched(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.r_[values, np.zeros((1, *values.shape[1:]))][rows]

    pedigree = model.partition.pedigree
    founders = [stored.group_codes.index(code) if code in stored.group_codes else -1 for code in study.animals.groups]
    rows = np.full(pedigree.size, -1)
    rows[study.index] = index_in(study.animals.ids, stored.animal)
    if len(pedigree.gamma) and len(stored.metafounders):
        rows[len(study.animals) :] = [len(stored.animal) + founder if founder >= 0 else -1 for founder in founders]

    def inherited(animals: np.ndarray, metafounders: np.ndarray) -> np.ndarray:
        return pedigree.pass_on(matched(np.r_[animals, metafounders] @ columns, rows), rows >= 0)

    u = inherited(stored.u, stored.metafounders)
    polygenic = inherited(stored.polygenic, stored.group_values[: len(stored.metafounders)])
    markers, constant, found = np.zeros((0, model.design.k)), stored.constant @ columns, np.arange(0)
    if study.genotypes and model.genomic:
        found, flipped = align(study.genotypes.markers, stored.markers)
        markers = matched(stored.marker_effects @ columns, found) * np.where(flipped, -1, 1)[:, None]
    further = matched(stored.further, index_in(_further_keys(model.design, study.records.traits), stored.further_key))
    log.info(
        f"Starting from an earlier run, which has {np.count_nonzero(rows[study.index] >= 0):,} of the "
        f"{len(study.animals):,} animals and {np.count_nonzero(found >= 0):,} of the {len(found):,} markers"
    )
    return Solution(np.zeros(0), further, np.zeros(0), GeneticSolution(u, markers, constant, polygenic))
