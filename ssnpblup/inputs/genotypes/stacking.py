"""The animals of files with the same markers, one file after another, and each animal once."""

import logging

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssnpblup.errors import InputError
from ssnpblup.inputs.findings import Findings, examples
from ssnpblup.inputs.genotypes.source import GenotypeSource, combined, packed_width
from ssnpblup.inputs.tables.texts import index_in
from ssnpblup.markers.dosages import NO_DOSAGE, nearest_call
from ssnpblup.markers.source import MISSING
from ssnpblup.runtime.jit import kernel

log = logging.getLogger("ssnpblup")

MIX_UP_SHARE = 0.1
"""Of the markers called in both samples. A parent or a full sib differs at three times that, given usual chips."""
MIX_UP_MARKERS = 5
"""Fewer differences prove nothing, however few the markers."""
CHUNK_BYTES = 16 << 20


def stacked(parts: list[GenotypeSource], findings: Findings) -> GenotypeSource:
    """An animal's samples are merged, unless they cannot be of one animal."""
    ids = pa.concat_arrays([part.ids for part in parts])
    first_sample = index_in(ids, ids)
    repeat = first_sample != np.arange(len(ids))
    mixed_up = _mixed_up(parts, ids, first_sample, findings) if repeat.any() else repeat
    kept = ~repeat & ~mixed_up
    place = np.where(mixed_up, -1, (np.cumsum(kept) - 1)[first_sample])
    places, repeats = (np.split(values, _firsts(parts)[1:-1]) for values in (place, repeat))
    width = packed_width(int(kept.sum()))

    def rows(markers: np.ndarray) -> np.ndarray:
        packed, clashes = np.zeros((2, len(markers), width), np.uint8)
        for part, at, again in zip(parts, places, repeats, strict=True):
            if again.any() or at.min() < 0:
                _merge(part.rows(markers), at, again, packed, clashes)
            else:
                _append(part.rows(markers), int(at[0]), packed)
        return packed | clashes

    def dosages(markers: np.ndarray) -> np.ndarray:
        if not repeat.any():
            return np.hstack([part.as_dosages(markers) for part in parts])
        merged = np.full((len(markers), int(kept.sum())), NO_DOSAGE, np.uint8)
        clashes = np.zeros_like(merged)
        for part, at in zip(parts, places, strict=True):
            _merge_dosages(part.as_dosages(markers), at, merged, clashes)
        return merged | clashes

    return combined(parts, ids.filter(kept), parts[0].markers, rows, dosages)


def _firsts(parts: list[GenotypeSource]) -> np.ndarray:
    return np.cumsum([0] + [len(part.ids) for part in parts])


def _append(calls: np.ndarray, first: int, packed: np.ndarray) -> None:
    byte, shift = first // 4, 2 * (first % 4)
    packed[:, byte : byte + calls.shape[1]] |= calls << shift
    if shift:
        spill = packed[:, byte + 1 : byte + 1 + calls.shape[1]]
        spill |= calls[:, : spill.shape[1]] >> (8 - shift)


@kernel
def _merge(calls: np.ndarray, place: np.ndarray, repeat: np.ndarray, packed: np.ndarray, clashes: np.ndarray) -> None:
    """A call fills a missing one. Calls that differ are noted apart, so that no third sample fills the gap."""
    for marker in range(len(calls)):
        for sample in range(len(place)):
            if place[sample] < 0:
                continue
            call = (calls[marker, sample >> 2] >> 2 * (sample & 3)) & 3
            byte, shift = place[sample] >> 2, 2 * (place[sample] & 3)
            earlier = (packed[marker, byte] >> shift) & 3
            if not repeat[sample] or earlier == MISSING:
                packed[marker, byte] ^= (earlier ^ call) << shift
            elif call != earlier and call != MISSING:
                clashes[marker, byte] |= MISSING << shift


@kernel
def _merge_dosages(dosages: np.ndarray, place: np.ndarray, merged: np.ndarray, clashes: np.ndarray) -> None:
    """The first dosage stands, unless a later one is nearer to another call."""
    for marker in range(len(dosages)):
        for sample in range(len(place)):
            dosage, at = dosages[marker, sample], place[sample]
            if at < 0 or dosage == NO_DOSAGE:
                continue
            if merged[marker, at] == NO_DOSAGE:
                merged[marker, at] = dosage
            elif nearest_call(dosage) != nearest_call(merged[marker, at]):
                clashes[marker, at] = NO_DOSAGE


def _mixed_up(parts: list[GenotypeSource], ids: pa.Array, first_sample: np.ndarray, findings: Findings) -> np.ndarray:
    """A mask of all the samples of each animal that has two which differ too much."""
    one, other = _pairs(first_sample)
    owner = np.repeat(np.arange(len(parts)), np.diff(_firsts(parts)))
    differing, called = _compare(parts, owner, one, other)
    wrong = (differing > MIX_UP_SHARE * called) & (differing >= MIX_UP_MARKERS)
    mixed_up = np.isin(first_sample, first_sample[one[wrong]])
    merged = ~mixed_up[one]
    log.info(
        f"{len(np.unique(first_sample[one[merged]])):,} animal(s) have samples in several files, which were merged; "
        f"{differing[merged].sum():,} of {called[merged].sum():,} calls differ, and count as missing"
    )
    if not wrong.any():
        return mixed_up

    pairs = np.flatnonzero(wrong)
    pairs = pairs[np.unique(first_sample[one[pairs]], return_index=True)[1]]
    files = pa.array([str(part.paths[0]) for part in parts])
    counts = (pa.array(values[pairs]).cast(pa.string()) for values in (differing, called))
    share = pc.binary_join_element_wise(*counts, " of ")
    where = pc.binary_join_element_wise(files.take(owner[one[pairs]]), files.take(owner[other[pairs]]), " and ")
    animals, details = ids.take(one[pairs]), pc.binary_join_element_wise(share, where, " markers differ between ")
    cases = examples(range(len(pairs)), lambda i: f"{animals[i]}: {details[i]}")
    problem = f"{len(pairs):,} animal(s) have two samples that cannot be of one animal:{cases}\n"
    cure = "Remove the wrong sample of each, or check the files' allele coding if most pairs differ."
    if mixed_up.all():
        raise InputError(f"{problem}That leaves no genotypes. {cure}")
    findings.warn(f"{problem}Their genotypes are left out. {cure}", name="sample-mix-up")
    findings.exclude("animal", animals, "its samples differ", details)
    return mixed_up


def _pairs(first_sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every two samples of one animal."""
    order = np.argsort(first_sample, kind="stable")
    pairs = []
    for lag in range(1, np.bincount(first_sample).max()):
        same = first_sample[order[lag:]] == first_sample[order[:-lag]]
        pairs.append([order[:-lag][same], order[lag:][same]])
    one, other = np.hstack(pairs)
    return one, other


def _compare(parts: list[GenotypeSource], owner: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For each pair of samples, the markers at which they differ and those called in both."""
    involved = np.unique(owner[np.r_[one, other]])
    # The rows of the files involved are laid side by side, each with its padding.
    slots = np.zeros(len(parts), np.int64)
    slots[involved] = [4 * packed_width(len(parts[i].ids)) for i in involved]
    slot = np.arange(len(owner)) + (np.cumsum(slots) - slots - _firsts(parts)[:-1])[owner]
    counts = np.zeros((2, len(one)), np.int64)
    markers, step = len(parts[0].markers), max(1, 4 * CHUNK_BYTES // int(slots.sum()))
    for first in range(0, markers, step):
        some = np.arange(first, min(markers, first + step))
        _count_differences(np.hstack([parts[i].rows(some) for i in involved]), slot[one], slot[other], counts)
    return counts


@kernel
def _count_differences(packed: np.ndarray, one: np.ndarray, other: np.ndarray, counts: np.ndarray) -> None:
    for row in packed:
        for pair in range(len(one)):
            a = (row[one[pair] >> 2] >> 2 * (one[pair] & 3)) & 3
            b = (row[other[pair] >> 2] >> 2 * (other[pair] & 3)) & 3
            called = (a != MISSING) & (b != MISSING)
            counts[0, pair] += called & (a != b)
            counts[1, pair] += called
