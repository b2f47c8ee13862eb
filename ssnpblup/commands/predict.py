"""`ssnpblup predict`"""

import os
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa

from ssnpblup.commands.predict_known import keep_own_data
from ssnpblup.errors import InputError
from ssnpblup.inputs.findings import Findings, examples
from ssnpblup.inputs.genotypes import GenotypeSource, open_genotypes
from ssnpblup.inputs.genotypes.alleles import NAME_BOTH, match_markers, unsettled, warn_of_guesses
from ssnpblup.inputs.genotypes.source import index_in
from ssnpblup.inputs.pedigree.file import read_pedigree_rows
from ssnpblup.inputs.pedigree.groups import is_group
from ssnpblup.inputs.spec.genotypes import GenotypeFiles
from ssnpblup.inputs.spec.pedigree import PedigreeFile
from ssnpblup.inputs.tables.ids import difference, lookalikes, written_out
from ssnpblup.markers.matrix import MarkerMatrix
from ssnpblup.markers.survey import Survey, survey_calls
from ssnpblup.pedigree.pedigree import sort_pedigree
from ssnpblup.results.csv_file import table_of, write_csv
from ssnpblup.results.folder import RUN_MANIFEST, ResultsFolder
from ssnpblup.results.stored import StoredRun
from ssnpblup.results.tables import with_scales
from ssnpblup.runtime.progress import log, show
from ssnpblup.runtime.ranks import Split
from ssnpblup.runtime.threads import limit

MIN_OVERLAP = 0.9
_MIRRORED = -0.3
_REVERSED_SHARE = 0.05
"""Of the markers with a clear major allele on both sides. A large full-sib family stays below this."""


def predict(
    results: str | Path,
    genotypes: str | Path | Sequence[str | Path],
    output: str | Path,
    *,
    pedigree: str | Path | None = None,
    marker_map: str | Path | None = None,
    dosages: bool = False,
    min_overlap: float = MIN_OVERLAP,
    threads: int | None = None,
) -> None:
    """Write interim breeding values of newly genotyped animals, from a finished run's results folder."""
    run, findings, output = StoredRun.load(Path(results)), Findings(), Path(output)
    if not 0 <= min_overlap <= 1:
        raise InputError(f"min_overlap is {min_overlap}. Give a share from 0 to 1.")
    if not len(run.marker):
        raise InputError(f"{results}: that run had no genotypes, so it has no marker effects to predict with.")
    files = GenotypeFiles.model_validate({"file": genotypes, "map": marker_map, "dosages": dosages})
    with limit(threads), closing(open_genotypes(files, findings, like=run.markers)) as source:
        if not output.parent.is_dir() or output.is_dir():
            raise InputError(f"--output {output}: give a file in a folder that exists.")
        is_input = output.resolve() in [Path(path).resolve() for path in (*source.paths, pedigree or results)]
        if is_input or output.name in ResultsFolder(output.parent, RUN_MANIFEST).ours():
            raise InputError(f"--output {output} is an input, or a result of a run. Give another name.")
        values = _marker_part(run, source, min_overlap, findings) + run.constant + run.shift
        ids = written_out(source.ids.cast(pa.string()))
        if pedigree:
            values += _pedigree_part(run, ids, Path(pedigree), findings)
        else:
            values += run.ungrouped
            _warn_of_ungrouped(run, ids, findings)
            groups = " and the animals' own groups are" if len(run.group_part) else " is"
            findings.warn(
                f"Without --pedigree the residual polygenic part{groups} left out.", name="predict-without-pedigree"
            )
        keep_own_data(run, Path(results), ids, values, findings)
        names, values = run.indexes.columns, run.indexes.appended(values)
        table = with_scales(table_of({"animal": ids}, names, values), run.scales.columns(names, values, of_run=False))
        spare = output.with_name(f".{output.name}.{os.getpid()}")
        try:
            write_csv(table, spare)
            spare.replace(output)
        finally:
            spare.unlink(missing_ok=True)
    show(f"Predicted {', '.join(names)} for {len(values):,} animals. The values are in {output}.")


def _marker_part(run: StoredRun, source: GenotypeSource, min_overlap: float, findings: Findings) -> np.ndarray:
    """(counts - 2p) a, where a marker or a call that is missing takes the run's mean count."""
    file, animals = source.paths[0], len(source.ids)
    if not (run.markers_named and source.markers.named):
        if run.markers_named:
            raise InputError(f"{file} does not name its markers, and the run's have names. Give its map with --map.")
        if len(source.markers) != run.markers_in_file:
            raise InputError(
                f"{file} has {len(source.markers):,} markers. The run's {run.markers_in_file:,} had no names, so they "
                "can be matched only by their order. Give the same markers in the same order."
            )
    index, flipped = _matched_markers(run, source, min_overlap, findings)
    found = np.flatnonzero(index >= 0)
    found = found[np.argsort(index[found])]

    calls = Split.create(lambda: source)
    survey = survey_calls(calls, animals, index[found], None)
    flipped, mean = (
        flipped[found],
        np.where(flipped[found], 2 - run.marker_mean[found], run.marker_mean[found]),
    )
    _check_calls(survey, mean, source, findings)
    X = MarkerMatrix.read(calls, survey, mean=mean)
    effects = np.where(flipped, -1, 1)[:, None] * run.marker_effects[found]
    return X.times(effects) + (run.marker_mean - 2 * run.frequency) @ run.marker_effects


def _matched_markers(
    run: StoredRun, source: GenotypeSource, min_overlap: float, findings: Findings
) -> tuple[np.ndarray, np.ndarray]:
    """For each of the run's markers, its index in the source or -1, and whether that counts the other allele."""
    file, match = source.paths[0], match_markers(run.markers, source.markers)
    index, flipped = match.index, match.flip
    if not run.markers_named:
        index, flipped = run.marker.cast(pa.int64()).to_numpy() - 1, np.zeros(len(run.marker), bool)
    meaningless = (index >= 0) & unsettled(source)[index] & run.markers_named
    index = np.where(meaningless, -1, index)
    found = index >= 0

    causes = f" {match.cause}" if match.cause else ""
    if meaningless.any():
        causes += f" It names neither allele of {meaningless.sum():,} markers. {NAME_BOTH}"
    covered = f"carry {_variance_shares(run, found)}"
    counted = f"{file} has {found.sum():,} of the run's {len(index):,} markers, by name and allele, which {covered}"
    if found.sum() < max(min_overlap * len(index), 1):
        missing = examples(np.flatnonzero(~found), lambda i: f"{run.marker[i]} ({run.allele[i]}/{run.other_allele[i]})")
        raise InputError(
            f"{counted}; at least {min_overlap:.0%} of the markers are needed.{causes} Impute to the run's chip, check "
            f"that names and allele coding agree, or lower --min-overlap. It lacks:{missing}"
        )
    log.info(f"{counted}; {np.count_nonzero(flipped):,} count the other allele")
    warn_of_guesses(f"{file} and the run's genotypes", run.markers, source.markers, match, findings)
    if not found.all():
        findings.warn(
            f"{(~found).sum():,} markers are missing from {file}, and take the run's mean. The rest {covered}.{causes}",
            name="predict-markers-missing",
        )
    return index, flipped


def _variance_shares(run: StoredRun, found: np.ndarray) -> str:
    """The found markers' share of the sum of 2p(1 - p) a^2, for each genetic effect and index."""
    variances = (run.marker_mean * (1 - run.marker_mean / 2))[:, None] * run.indexes.appended(run.marker_effects) ** 2
    total = variances.sum(axis=0)
    shares = np.divide(variances[found].sum(axis=0), total, out=np.ones_like(total), where=total > 0)
    each = ", ".join(f"{name} {share:.1%}" for name, share in zip(run.indexes.columns, shares, strict=True))
    return f"this share of the marker variance: {each}"


def _check_calls(survey: Survey, run_mean: np.ndarray, source: GenotypeSource, findings: Findings) -> None:
    file = source.paths[0]
    if missing := survey.counts[:, 3].sum():
        log.info(f"{missing:,} missing calls take the run's mean")
    if len(sparse := np.flatnonzero(survey.call_rate < MIN_OVERLAP)):
        cases = examples(sparse, lambda i: f"{source.ids[i]}: {survey.call_rate[i]:.0%}")
        findings.warn(
            f"{file}: {len(sparse):,} animal(s) have a low call rate, so their values are nearer the mean:{cases}",
            name="low-call-rate",
        )
    called = survey.counts[:, :3].any(axis=1)
    new, old = survey.mean[called] - 1, run_mean[called] - 1
    if len(new) >= 100 and new @ old < _MIRRORED * np.linalg.norm(new) * np.linalg.norm(old):
        raise InputError(
            f"{file}: its allele frequencies mirror the run's, so it counts the other allele although its labels do "
            "not say so. Recode it to count the alleles of snp_effects.csv."
        )
    noise = np.sqrt(2 / survey.counts[called, :3].sum(axis=1))  # twice the largest standard error of a mean count
    clear = (np.abs(old) > 0.5) & (np.abs(new) > 0.2 + noise)
    if (reversed_ := np.count_nonzero(clear & (new * old < 0))) >= max(5, _REVERSED_SHARE * clear.sum()):
        findings.warn(
            f"{file}: at {reversed_:,} of {clear.sum():,} markers with a clear major allele, it is not the run's. "
            "Unless the animals are of another breed, check the file's allele coding and strand.",
            name="frequencies-reversed",
        )


def _pedigree_part(run: StoredRun, ids: pa.Array, file: Path, findings: Findings) -> np.ndarray:
    """The residual polygenic part and the groups' part: the run's own, or else the parents' average."""
    groups = "none" if run.groups == "none" else "fixed"
    section = {"file": file, "unknown": run.unknown, "groups": groups, "group_names": _group_names(run, file) or None}
    animals = read_pedigree_rows(PedigreeFile.model_validate(section), findings)
    if strange := [code for code in animals.groups if code not in run.group_codes]:
        raise InputError(
            f"{file}: the run has no group {strange[0]}. Use one of its codes: {', '.join(run.group_codes[:20])}."
        )
    in_pedigree = index_in(ids, animals.ids)
    everyone = pa.concat_arrays([animals.ids, ids.filter(in_pedigree < 0)])
    in_pedigree[in_pedigree < 0] = np.arange(len(animals), len(everyone))
    in_run = np.full(len(everyone) + 1, -1)
    in_run[index_in(run.animal, everyone)] = np.arange(len(run.animal))  # hashing the few is quicker
    known = in_run[:-1] >= 0

    unlisted = np.full((len(everyone) - len(animals), 2), -1)
    parents, parent_groups = np.r_[animals.parents, unlisted], np.r_[animals.parent_groups, unlisted]
    codes = [run.group_codes.index(code) for code in animals.groups]
    of_parents = np.vstack([run.group_values[codes], run.ungrouped])[parent_groups]
    values = np.where((parents < 0)[:, :, None], of_parents, 0).mean(axis=1)
    values[known] = run.polygenic[in_run[:-1][known]] + (
        run.group_part[in_run[:-1][known]] if len(run.group_part) else 0
    )

    in_no_group = ~known[:, None] & (parents < 0) & (parent_groups < 0)
    _check_strangers(everyone.filter(in_no_group.all(axis=1)), run, animals.ids, file, findings)
    _warn_of_ungrouped(run, everyone.filter(in_no_group.any(axis=1)), findings)
    sorted_pedigree, index = sort_pedigree(np.where(known[:, None], -1, parents))
    order = np.argsort(index)
    return sorted_pedigree.pass_on(values[order], known[order])[index[in_pedigree]]


def _group_names(run: StoredRun, file: Path) -> list[str]:
    """The run's groups, less any formed one whose name, such as 7 or the pattern 1*2, also fits one of its animals."""

    def fitting(ids: pa.Array, names: list[str]) -> pa.Array:
        source = PedigreeFile.model_validate({"file": file, "groups": "fixed", "group_names": names})
        return ids.filter(is_group(ids, source))

    if not run.groups_formed or not run.group_codes:
        return run.group_codes
    alike = fitting(run.animal, run.group_codes)
    return [name for name in run.group_codes if not len(alike) or not len(fitting(alike, [name]))]


def _warn_of_ungrouped(run: StoredRun, animals: pa.Array, findings: Findings) -> None:
    """`animals` are the new ones with an unknown parent in no group."""
    averaged = ", ".join(name for name, value in zip(run.effects, run.ungrouped, strict=True) if value)
    if run.ungrouped_is_guessed and (averaged or len(animals)):
        findings.warn(
            "The run's solution.npz is of format 1, which does not say whether its records placed unknown parents in "
            "no group against the fixed groups. Its own animals keep their stored values, and those that descend from "
            "such parents may be far off. Repeat the run.",
            name="predict-from-format-1",
        )
    if not len(animals) or not (averaged or run.groups_formed):
        return
    outcome = "count as 0"
    if averaged:
        outcome = f"get the run's average group effect for {averaged}, since its records cannot place them"
    rule = " The run's pedigree.group_by is not applied here." if run.groups_formed else ""
    findings.warn(
        f"{len(animals):,} animal(s) have unknown parents in no group, which {outcome}.{rule} In --pedigree, give "
        f"such a parent as one of the run's groups ({', '.join(run.group_codes[:20])}):"
        + examples(range(len(animals)), lambda i: str(animals[i])),
        name="ungrouped-animals",
    )


def _check_strangers(strangers: pa.Array, run: StoredRun, listed: pa.Array, file: Path, findings: Findings) -> None:
    if not len(strangers):
        return
    known = pa.concat_arrays([run.animal, listed.filter(index_in(listed, strangers) < 0)])
    twins = lookalikes(strangers, known)
    if len(alike := np.flatnonzero(twins >= 0)):

        def pair(i: int) -> str:
            one, other = strangers[i].as_py(), known[twins[i]].as_py()
            return f"{one!r} against {other!r} ({difference(one, other)})"

        raise InputError(
            f"{file}: some IDs seem to be known ones spelt another way. Spell them alike:{examples(alike, pair)}"
        )
    cases = examples(range(len(strangers)), lambda i: str(strangers[i]))
    findings.warn(
        f"{len(strangers):,} animal(s) are not in the run and have no parents in {file}; "
        f"their polygenic part is 0:{cases}",
        name="predict-without-parents",
    )
