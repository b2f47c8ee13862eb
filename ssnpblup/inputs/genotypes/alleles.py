"""Matching the markers of two files by name and allele, and saying where the labels leave that open."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssnpblup.inputs.data import MarkerMap
from ssnpblup.inputs.findings import Findings, examples
from ssnpblup.inputs.genotypes.source import GenotypeSource, clear_padding, mask
from ssnpblup.inputs.tables.texts import index_in
from ssnpblup.markers.counting import count_calls
from ssnpblup.markers.source import MISSING

BASES = ["A", "C", "G", "T"]
NUMBERS = ["1", "2", "3", "4"]
OTHER_STRAND_SHARE = 0.05
"""When this share of the markers match only on the other strand, the files' strands differ."""
STRAND_WITNESSES = 20
"""So many markers that match on one strand only, and none against, settle the strand for the rest."""
NAME_BOTH = "Give files that name both alleles: a .bed, a VCF, or a .raw from `plink --recode A include-alt`."


@dataclass(frozen=True)
class Match:
    """An entry for each wanted marker."""

    index: np.ndarray
    """Its index among the given markers, or -1."""
    flip: np.ndarray
    """Whether those count the other allele."""
    guessed: np.ndarray
    """Whether the flip would be the reverse on the other strand, which nothing rules out."""
    cause: str
    """Why many markers do not match, if that is known."""


def align(wanted: MarkerMap, given: MarkerMap) -> tuple[np.ndarray, np.ndarray]:
    """The `index` and `flip` of `match_markers`."""
    match = match_markers(wanted, given)
    return match.index, match.flip


def match_markers(wanted: MarkerMap, given: MarkerMap) -> Match:
    """A marker has no match when its name is absent or its alleles cannot be reconciled.

    An unknown allele matches any that keeps the marker at two. Unnamed markers match by their numbers, so the
    caller must know that both files had the same markers.
    """
    index = index_in(wanted.name, given.name)
    shared = np.flatnonzero(index >= 0)
    counted, other, given_counted, given_other = _allele_codes(wanted.take(shared), given.take(index[shared]))
    same = _agree(counted, other, given_counted, given_other)
    opposite = ~same & _agree(counted, other, given_other, given_counted)
    usable = same | opposite
    mirrored = _complement(given_counted), _complement(given_other)
    on_other_strand = _agree(counted, other, *mirrored) | _agree(other, counted, *mirrored)
    against = on_other_strand & ~usable

    # A against T, with no other allele named, is an A/T marker or one allele seen from both strands. Under half of
    # the markers that count different alleles are A/T or C/G, on any chip or genome.
    lone, given_lone = _lone(counted, other), _lone(given_counted, given_other)
    differing = (lone > 0) & (given_lone > 0) & (lone != given_lone)
    guessed = differing & (lone == _complement(given_lone))
    if (usable & ~on_other_strand).sum() >= STRAND_WITNESSES and not against.any():
        guessed[:] = False
    telling = against.sum() + (guessed.sum() if guessed.sum() > differing.sum() / 2 else 0)

    cause = ""
    codings = coding(wanted), coding(given)
    if all(codings) and codings[0] != codings[1]:
        usable[:] = False
        cause = f"Alleles in {codings[1]} cannot be matched with alleles in {codings[0]}."
    elif telling >= max(3, OTHER_STRAND_SHARE * len(shared)):
        # A/T and C/G read the same on both strands, so their labels no longer say which is counted.
        usable &= ~on_other_strand
        cause = f"{telling:,} markers seem to be on the other strand."

    flip, doubtful = np.zeros((2, len(wanted)), np.bool_)
    flip[shared], doubtful[shared] = opposite & usable, guessed & usable
    index[shared[~usable]] = -1
    return Match(index, flip, doubtful, cause)


def warn_of_guesses(files: str, wanted: MarkerMap, given: MarkerMap, match: Match, findings: Findings) -> None:
    """`files` names the two sides, as in "a.raw and b.raw"."""
    if not (labelled(wanted) and labelled(given)):
        order = "" if given.named else ", and to hold the same markers in the same order"
        findings.warn(
            f"{files} do not both name their alleles, so they are taken to count the same ones{order}.",
            name="alleles-unnamed",
        )
    elif _labels(wanted) | _labels(given) <= {"1", "2"}:
        findings.warn(
            f"{files} call their alleles 1 and 2, which are taken to be the same in both. They need not be: "
            "`plink --recode 12` gives 1 to the minor allele of each file. Unless one coding was fixed for all "
            "files, give the alleles as bases or as A and B.",
            name="alleles-numbered",
        )
    if len(guessed := match.index[match.guessed]):
        cases = examples(guessed, lambda marker: str(given.name[marker]))
        findings.warn(
            f"{files} name only one allele of {len(guessed):,} markers, A against T or C against G. They are taken "
            f"for two alleles on one strand, but could be one allele on both strands:{cases}\n{NAME_BOTH}",
            name="strand-unsettled",
        )


def coding(markers: MarkerMap) -> str:
    """How a file spells its alleles, or nothing where that does not show."""
    labels = _labels(markers)
    if "B" in labels and labels <= {"A", "B"}:
        return "A/B"
    if labels and labels <= set(NUMBERS):
        return "numbers"
    return "bases" if labels & {"C", "G", "T"} and not labels & {"B", *NUMBERS} else ""


def labelled(markers: MarkerMap) -> bool:
    """Whether the file names alleles at all."""
    return not _nameless(markers).all()


def unsettled(source: GenotypeSource) -> np.ndarray:
    """The markers with calls but no allele, in a file that names alleles. A .raw's `snp_0` is zeros of either."""
    found = _nameless(source.markers) & labelled(source.markers)
    if found.any():
        animals = len(source.ids)
        counts, _ = count_calls(source, np.flatnonzero(found), np.ones(animals, bool), 0)
        found[found.copy()] = counts[:, MISSING] < animals
    return found


def flip_rows(packed: np.ndarray, mask: np.ndarray, animals: int) -> np.ndarray:
    """Count the other allele in the masked rows. Changes `packed`, and returns it."""
    rows = packed[mask]
    packed[mask] = clear_padding(rows ^ ((~rows & 0x55) << 1), animals)
    return packed


def _nameless(markers: MarkerMap) -> np.ndarray:
    return mask(pc.equal(markers.allele, "")) & mask(pc.equal(markers.other_allele, ""))


def _labels(markers: MarkerMap) -> set[str]:
    return {*markers.allele.unique().to_pylist(), *markers.other_allele.unique().to_pylist()} - {""}


def _allele_codes(first: MarkerMap, second: MarkerMap) -> list[np.ndarray]:
    """The four allele columns as numbers: 0 for unknown, 1 to 4 for the bases, 5 to 8 for their numbers."""
    columns = [first.allele, first.other_allele, second.allele, second.other_allele]
    columns = [pc.ascii_upper(column.cast(pa.string())) for column in columns]
    labels = pa.concat_arrays([pa.array(["", *BASES, *NUMBERS]), *columns]).unique()
    return [index_in(column, labels) for column in columns]


def _complement(alleles: np.ndarray) -> np.ndarray:
    return np.select([alleles == 0, alleles <= 4, alleles <= 8], [0, 5 - alleles, 13 - alleles], alleles)


def _lone(counted: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The allele of each marker that names just one, and 0 for the rest."""
    return np.where((counted == 0) | (other == 0), counted + other, 0)


def _agree(counted: np.ndarray, other: np.ndarray, counted2: np.ndarray, other2: np.ndarray) -> np.ndarray:
    def fits(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a == b) | (a == 0) | (b == 0)

    identical = (counted == counted2) & (other == other2)
    crossed = ((counted == other2) & (counted > 0)) | ((other == counted2) & (other > 0))
    return identical | (fits(counted, counted2) & fits(other, other2) & ~crossed)
