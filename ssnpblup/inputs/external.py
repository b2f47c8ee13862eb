"""The files of `external`: foreign proofs with their reliabilities, and the home proofs that they already hold."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssnpblup.errors import InputError
from ssnpblup.inputs.data import Proofs
from ssnpblup.inputs.findings import Findings, examples, log
from ssnpblup.inputs.matching import Mentions, Register, warn_of_guessed_letters
from ssnpblup.inputs.records.animal_column import animal_column
from ssnpblup.inputs.spec.fields import Column
from ssnpblup.inputs.spec.files import TableFile
from ssnpblup.inputs.spec.indexes import indexes_of
from ssnpblup.inputs.spec.matrices import listing
from ssnpblup.inputs.spec.schema import ExternalFile, Spec
from ssnpblup.inputs.tables.codes import warn_of_codes
from ssnpblup.inputs.tables.ids import difference, is_unknown, lookalikes, written_out
from ssnpblup.inputs.tables.table import Table, read_table
from ssnpblup.inputs.tables.texts import as_numbers, encode, first_rows, index_in, matches, show

_SUFFIXES = ("_reliability", ":reliability", " reliability")
_CERTAIN, _FOR_CERTAIN = 1 - 1e-6, 0.999
_ROUNDING = 0.005
"""Reliabilities are often published in whole percent."""
_FAR_OUT = 50
"""A proof so many interquartile ranges from the median is a code for none."""


@dataclass(frozen=True)
class _Column:
    """The rows of a file that have a proof of one trait or index."""

    ids: pa.Array
    lines: np.ndarray
    value: np.ndarray
    reliability: np.ndarray


def read_external(spec: Spec, traits: list[str], register: Register, findings: Findings) -> list[Proofs]:
    """Animals that no other file has join the `register`."""
    indexes, model = indexes_of(spec.indexes, spec.model, traits), spec.model
    layout = np.eye(len(model.genetic_matrix.all_names(traits)))[model.genetic_effects]
    by_kind = (indexes.combinations @ layout).reshape(len(indexes.columns), len(model.genetic.kinds), -1, len(traits))
    found: list[Proofs] = []
    for number, source in enumerate(spec.external, 1):
        with findings.collecting():
            if (source.file, source.sheet) in ((other.file, other.sheet) for other in spec.external[: number - 1]):
                raise InputError(f"{source.file} is under `external` twice, and would count twice. List it once.")
            reader = _Reader(source, f"external.{number}", spec, register, findings)
            found += reader.proofs(dict(zip(indexes.columns, by_kind, strict=True)))
    return found


def refuse_proofs_without_variance(sets: list[Proofs], genetic: np.ndarray) -> None:
    for proofs in sets:
        if proofs.variance(genetic) <= 1e-9 * proofs.variance(np.diag(np.diag(genetic))):
            raise InputError(
                f"{proofs.file}: {proofs.name!r} has no genetic variance in this model, so it can have no proofs. "
                "Remove or rename its columns."
            )


class _Reader:
    def __init__(self, source: ExternalFile, key: str, spec: Spec, register: Register, findings: Findings) -> None:
        self._source, self._key, self._register, self._findings = source, key, register, findings
        self._unknown = spec.pedigree.unknown if spec.pedigree else []

    def proofs(self, combinations: dict[str, np.ndarray]) -> list[Proofs]:
        """`combinations` are kinds x coefficients x traits, of every genetic effect and index."""
        source, found = self._source, []
        foreign = self._columns(source, self._key, source.animal, list(combinations))
        sent = self._columns(source.sent, f"{self._key}.sent", None, list(combinations)) if source.sent else {}
        if source.sent and (lacking := [name for name in foreign if name not in sent]):
            raise InputError(
                f"{source.sent.file}: it has no proofs of {listing(lacking)}, which {source.file} has, so the home "
                "records would count twice. Add those columns; leave their cells empty if nothing was sent."
            )
        before = len(self._register.ids)
        for name, column in foreign.items():
            self._refuse_unobservable(name, combinations[name])
            if len(column.ids):
                found.append(self._proofs(name, combinations[name][0], column, sent.get(name)))
        if not found:
            raise InputError(f"{source.file}: no line has a proof of {listing(list(foreign))}. Fill them in.")
        self._tell_new_animals(np.unique(np.concatenate([proofs.animal for proofs in found])), before)
        return found

    def _proofs(self, name: str, combination: np.ndarray, foreign: _Column, sent: _Column | None) -> Proofs:
        source = self._source
        what = f"animals with proofs of {name!r}"
        mentions = Mentions(foreign.ids, str(source.file), what, self._key, source.allow_unmatched_ids, foreign.lines)
        animal = self._register.add(mentions, expect_new=True)
        rows = index_in(foreign.ids, sent.ids) if sent else np.full(len(animal), -1)
        value, reliability = (
            np.r_[own, np.nan][rows] for own in ((sent.value, sent.reliability) if sent else ([], []))
        )
        if sent and source.sent:
            self._refuse_misspelt(foreign, sent, source.sent)
            self._tell_unmatched(name, sent, int((rows >= 0).sum()), source.sent)

        def describe(row: int) -> str:
            own = f"line {foreign.lines[row]}: {show(foreign.ids, row)}"
            return f"{own} has {foreign.reliability[row]:.4g}, and was sent with {reliability[row]:.4g}"

        if len(lower := np.flatnonzero(foreign.reliability < reliability - _ROUNDING)):
            self._findings.warn(
                f"{source.file}: {len(lower):,} proof(s) of {name!r} are less reliable than those sent, and add "
                "nothing. Check that `sent` is what went into these proofs, and not a later run."
                + examples(lower, describe),
                name="proof-below-sent",
            )
        counts = ~(foreign.reliability < reliability)
        return Proofs(
            source.file, name, combination, animal, foreign.value, foreign.reliability, value, reliability, counts
        )

    def _refuse_misspelt(self, foreign: _Column, sent: _Column, source: TableFile) -> None:
        strange = np.flatnonzero(index_in(sent.ids, self._register.ids) < 0)
        twins = lookalikes(sent.ids.take(strange), foreign.ids)

        def describe(case: int) -> str:
            row, twin = strange[case], twins[case]
            cause = difference(sent.ids[row].as_py(), foreign.ids[twin].as_py())
            return f"line {sent.lines[row]}: {show(sent.ids, row)} against {show(foreign.ids, twin)} ({cause})"

        if len(alike := np.flatnonzero(twins >= 0)) and not self._source.allow_unmatched_ids:
            raise InputError(
                f"{source.file}: {len(alike):,} ID(s) seem to be those of {self._source.file} spelt another way, so "
                "their home records would count twice. Spell them alike. If they really are other animals, set "
                f"{self._key}.allow_unmatched_ids: true.{examples(alike, describe)}"
            )

    def _tell_unmatched(self, name: str, sent: _Column, matched: int, source: TableFile) -> None:
        if len(sent.ids) and not matched:
            self._findings.warn(
                f"{source.file}: none of its {len(sent.ids):,} animals, such as {show(sent.ids, 0)} on line "
                f"{sent.lines[0]}, has a proof of {name!r} in {self._source.file}, so nothing is taken off. Spell the "
                "IDs alike in both files.",
                name="sent-unmatched",
            )
        elif len(sent.ids) > matched:
            log.info(f"{source.file}: {len(sent.ids) - matched:,} animal(s) have no foreign proof of {name!r}")

    def _tell_new_animals(self, animals: np.ndarray, known: int) -> None:
        if not (new := int(np.count_nonzero(animals >= known))):
            return
        counted = f"{self._source.file}: {new:,} of {len(animals):,} animals with proofs are not in the pedigree"
        if new < len(animals) or self._source.allow_unmatched_ids:
            log.info(f"{counted}, and are added with unknown parents")
        else:
            self._findings.warn(
                f"{counted}, so they move no other animal. Their IDs look like {show(self._register.ids, known)}, and "
                f"the known ones like {show(self._register.ids, 0)}. Spell them alike, or add their pedigrees.",
                name="not-in-pedigree",
            )

    def _refuse_unobservable(self, name: str, combination: np.ndarray) -> None:
        """A pseudo-record is a record of its own animal, with one set of regression coefficients."""
        if combination[1:].any():
            raise InputError(
                f"{self._source.file}: {name!r} has maternal or social effects, and proofs can only be of direct ones. "
                "Remove or rename its columns."
            )
        if np.linalg.matrix_rank(combination[0], rtol=1e-9) > 1:
            raise InputError(
                f"{self._source.file}: the index {name!r} takes other days of each trait's curve. Give proofs of its "
                "parts, each as an index of its own."
            )

    def _columns(self, source: TableFile, key: str, animal: Column | None, names: list[str]) -> dict[str, _Column]:
        table = read_table(source, key, [animal, *names, *(name + suffix for name in names for suffix in _SUFFIXES)])
        pairs = _pairs(table, names)
        in_use = [table.find(column) for pair in pairs.items() for column in pair]
        cure = f"set {key}.animal" if source is self._source else "call its column `animal`"
        number = animal_column(table, animal, self._register, cure, in_use)
        unused = [name for index, name in enumerate(table.names) if index not in (*in_use, number - 1)]
        log.info(f"{table.file}: proofs of {listing(list(pairs))}" + f"; not used: {listing(unused)}" * bool(unused))
        ids = written_out(table.text(number))
        warn_of_guessed_letters(table, ids, self._findings)
        return {name: self._column(table, ids, name, reliability) for name, reliability in pairs.items()}

    def _column(self, table: Table, ids: pa.Array, name: str, of_reliability: str) -> _Column:
        codes, cure = self._source.missing, f"Correct these, or list a code for no proof under {self._key}.missing."
        value = table.numbers(name, codes, cure)
        value[np.isin(value, as_numbers(pa.array(codes, pa.string())))] = np.nan
        reliability = self._reliabilities(table, of_reliability, ~np.isnan(value), cure)
        if (alone := (np.isnan(value) & (reliability > 0)) | (np.isnan(reliability) & ~np.isnan(value))).any():
            raise table.fault(f"some animals have only one of {name!r} and its reliability. Give both.", alone, ids)
        rows = np.flatnonzero(reliability > 0)
        if idle := np.count_nonzero(~np.isnan(value)) - len(rows):
            log.info(f"{table.file}: {idle:,} proof(s) of {name!r} have a reliability of 0, and say nothing")
        if len(rows):
            counting = np.where(reliability > 0, value, np.nan)
            _refuse_far_out(table, name, counting, cure)
            warn_of_codes(table, name, counting, self._findings, zero_is_value=True)
        if (nobody := (reliability > 0) & is_unknown(ids, self._unknown)).any():
            raise table.fault("some proofs have no animal: the ID is empty or means 'unknown'. Give it.", nobody, ids)
        rows = _once_each(table, ids, name, rows, np.column_stack([value, reliability]))
        return _Column(ids.take(rows), table.lines[rows], value[rows], reliability[rows])

    def _reliabilities(self, table: Table, name: str, has_proof: np.ndarray, cure: str) -> np.ndarray:
        """As shares below 1. A code for no proof is NaN."""
        texts, columns = table.text(name), list(table.columns)
        columns[table.index(name)] = pa.chunked_array([pc.replace_substring_regex(texts, r"\s*%$", "")])
        values = replace(table, columns=columns).numbers(name, cure=cure)
        values[~has_proof & np.isin(values, as_numbers(pa.array(self._source.missing, pa.string())))] = np.nan
        if (outside := (values < 0) | (values > 100)).any():
            raise table.fault(f"some values of {name!r} are neither shares nor percentages. {cure}", outside, texts)
        has_sign = matches(texts, "%$")
        if (is_large := (values > 1) | has_sign).any():
            is_small, mixed = (values > 0) & (values <= 1) & ~has_sign, f"{name!r} seems to mix shares and percentages"
            if is_small.sum() >= is_large.sum():
                raise table.fault(f"{mixed}. Give all in one way; these are no shares:", is_large, texts)
            if (doubtful := is_small & (values < 1)).any():
                problem = f"{mixed}, and all are taken as percentages. If these are shares, multiply them by 100:"
                self._findings.warn(str(table.fault(problem, doubtful, texts)), name="proof-reliabilities-mixed")
            log.info(f"{table.file}: {name!r} is in percent")
            values /= 100
        if (is_certain := values >= _CERTAIN).any():
            values[is_certain] = taken = values[values < _CERTAIN].max(initial=_FOR_CERTAIN)
            problem = f"a reliability of 1 would outweigh all records, so in {name!r} it is taken as {taken:g}."
            self._findings.warn(
                str(table.fault(f"{problem} Give more digits:", is_certain, texts)), name="proof-certain"
            )
        return values


def _pairs(table: Table, names: list[str]) -> dict[str, str]:
    """The `names` that the table has, each with the column of its reliabilities."""
    pairs = {}
    for name in names:
        beside = [name + suffix for suffix in _SUFFIXES if table.find(name + suffix) is not None]
        if beside:
            pairs[name] = beside[0]
        elif table.find(name) is not None:
            raise InputError(
                f"{table.file}: the proofs of {name!r} need their reliabilities. Add a column {name + _SUFFIXES[0]!r}, "
                f"or rename one of {listing(table.names)}."
            )
    if not pairs:
        raise InputError(
            f"{table.file}: no column is named as a genetic effect or index, which are {listing(names)}. The file is "
            f"{table.form}, and has {listing(table.names)}. Give it a header with `animal`, NAME and NAME_reliability; "
            "for a curve, define an index such as its sum over 305 days."
        )
    return pairs


def _refuse_far_out(table: Table, name: str, value: np.ndarray, cure: str) -> None:
    low, middle, high = np.nanquantile(value, [0.25, 0.5, 0.75])
    is_far = np.abs(value - middle) > (_FAR_OUT * (high - low) if np.count_nonzero(~np.isnan(value)) >= 10 else np.inf)
    if (wrong := (is_far & (high > low)) | (np.abs(value) > 1e30)).any():
        problem = f"half the proofs of {name!r} are from {low:.4g} to {high:.4g}, but some are far out. {cure}"
        raise table.fault(problem, wrong, table.text(name))


def _once_each(table: Table, ids: pa.Array, name: str, rows: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The `rows`, without those that repeat an earlier one."""
    codes, distinct = encode(ids.take(rows))
    first = rows[first_rows(codes, len(distinct))]
    if len(differing := np.flatnonzero((numbers[rows] != numbers[first[codes]]).any(axis=1))):

        def describe(case: int) -> str:
            return f"lines {table.lines[first[codes[case]]]} and {table.lines[rows[case]]}: {show(ids, rows[case])}"

        cases = examples(differing, describe)
        raise InputError(
            f"{table.file}: some animals have two different proofs of {name!r}. Keep the right one.{cases}"
        )
    if len(first) < len(rows):
        log.info(f"{table.file}: {len(rows) - len(first):,} repeated proof(s) of {name!r} count once")
    return first
