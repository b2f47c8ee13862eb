"""Random signs that belong to names.

A draw gives an animal, a marker or a record the same noise whatever the order of the rows, the width of a block or the
threads, and whoever else is in the data.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ssnpblup.inputs.data import Records
from ssnpblup.model.design import Design
from ssnpblup.model.study import Study
from ssnpblup.runtime import threads
from ssnpblup.runtime.hashing import scrambled
from ssnpblup.runtime.jit import kernel


@dataclass(frozen=True)
class Names:
    """Each name as a 64-bit key, in the model's order."""

    levels: list[np.ndarray]
    """Of each random term."""
    markers: np.ndarray
    groups: np.ndarray
    records: np.ndarray

    @staticmethod
    def of(study: Study, design: Design) -> "Names":
        animals, groups = keys_of(study.animals.ids), keys_of(pa.array(study.animals.groups, pa.string()))
        by_age = np.r_[animals[np.argsort(study.index)], groups[: len(study.partition.pedigree.gamma)]]
        further = [joined(_distinct(keys_of(term.levels)), key_of(term.name)) for term in design.further_terms]
        markers = _distinct(keys_of(study.genotypes.markers.name if study.genotypes else pa.array([], pa.string())))
        foreign = joined(joined(animals[design.foreign.animal], key_of("external")), design.foreign.of_set)
        records = np.concatenate([_record_keys(design.records, animals), foreign])
        return Names([*further, by_age], markers, groups, records[design.record])

    @property
    def animals(self) -> np.ndarray:
        return self.levels[-1]


def keys_of(names: pa.Array) -> np.ndarray:
    _, offsets, text = pa.concat_arrays([names.cast(pa.large_string()), pa.array(["."], pa.large_string())]).buffers()
    return _hashes(np.frombuffer(offsets, np.int64)[: len(names) + 1], np.frombuffer(text, np.uint8))


def key_of(name: str) -> np.ndarray:
    return keys_of(pa.array([name]))


def joined(keys: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A key for each pair."""
    return scrambled(keys * np.uint64(0x9E3779B97F4A7C15) + others.astype(np.uint64))


def signs(keys: np.ndarray, purpose: str, effects: int, samples: range) -> np.ndarray:
    """Keys x effects x samples. Each `purpose` has its own."""
    out, keys = np.empty((len(keys), effects, len(samples))), joined(keys, key_of(purpose))
    threads.split(lambda start, stop: _signs(keys[start:stop], samples.start, out[start:stop]), len(keys), 10_000)
    return out


def _record_keys(records: Records, animals: np.ndarray) -> np.ndarray:
    """A record is known by its animal and its first value, so it stays the same when a later trait comes in."""
    first = records.y[np.arange(len(records)), np.isnan(records.y).argmin(axis=1)]
    keys = joined(animals[records.animal], first.view(np.uint64))
    rows = np.flatnonzero(np.isin(keys, keys[_earlier_twins(keys) > 0]))
    classes = [np.r_[keys_of(each.levels), np.uint64(0)][each.codes[rows]] for each in records.classes.values()]
    numbers = [*records.y[rows].T, *(each.values[rows] for each in records.numbers.values())]
    for part in (*classes, *(np.nan_to_num(values).astype(np.float32).view(np.uint32) for values in numbers)):
        keys[rows] = joined(keys[rows], part)
    keys[rows] = _distinct(keys[rows])
    return keys


def _distinct(keys: np.ndarray) -> np.ndarray:
    """Those that are the same are told apart by their order."""
    earlier = _earlier_twins(keys)
    return np.where(earlier > 0, joined(keys, earlier), keys)


def _earlier_twins(keys: np.ndarray) -> np.ndarray:
    order, places = np.argsort(keys, kind="stable"), np.arange(len(keys))
    is_first = np.diff(keys[order], prepend=~keys[order[:1]]) != 0
    counts = np.empty(len(keys), np.int64)
    counts[order] = places - np.maximum.accumulate(places * is_first)
    return counts


@kernel
def _hashes(offsets: np.ndarray, text: np.ndarray) -> np.ndarray:
    keys = np.empty(len(offsets) - 1, np.uint64)
    for i in range(len(keys)):
        key = np.uint64(1)
        for byte in text[offsets[i] : offsets[i + 1]]:
            key = scrambled(key + np.uint64(byte))
        keys[i] = key
    return keys


@kernel
def _signs(keys: np.ndarray, first: int, out: np.ndarray) -> None:
    """One number gives 64 samples."""
    for i, key in enumerate(keys):
        for effect in range(out.shape[1]):
            own, bits = scrambled(key + np.uint64(effect)), np.uint64(0)
            for column in range(out.shape[2]):
                word, bit = divmod(first + column, 64)
                if column == 0 or bit == 0:
                    bits = scrambled(own + np.uint64(word))
                out[i, effect, column] = 2.0 * (bits >> np.uint64(bit) & np.uint64(1)) - 1
