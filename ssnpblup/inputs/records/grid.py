"""The plots of a field as the cells of a grid, with every row and column that has a record."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssnpblup.errors import InputError
from ssnpblup.inputs.data import Axis, Classes, Levels, Numbers
from ssnpblup.inputs.findings import examples, log
from ssnpblup.inputs.spec.effects import RandomEffect
from ssnpblup.inputs.tables.texts import glued

MOST_CORRELATION = 0.999
"""Of the nearest plots. Nearer to 1, the precision of a field has lost twelve digits."""
_FURTHEST = 1e9
_FEW_CELLS, _CELLS_A_PLOT = 100_000, 10
"""A hole costs as much as a plot. A grid of more than so few cells may have so many for each."""


def grid_of(effect: RandomEffect, axes: list[Numbers], within: Classes | None, file: Path, lines: np.ndarray) -> Levels:
    """A cell with no record has no name. `file` and `lines` are those of the records."""
    name = effect.name
    for axis in axes:
        _refuse_fractions(axis, file, lines)
    field = np.zeros(len(lines), np.int64) if within is None else within.codes.astype(np.int64)
    placed = np.flatnonzero((field >= 0) & ~np.isnan(sum(axis.values for axis in axes)))
    field, fields = field[placed], 1 if within is None else len(within.levels)
    lanes = [_Lanes(field, axis.values[placed].astype(np.int64), fields) for axis in axes]
    sizes = np.prod([lane.counts for lane in lanes], axis=0)
    if sizes.sum() > max(_FEW_CELLS, _CELLS_A_PLOT * len(placed)):
        raise InputError(
            f"{file}: the {len(placed):,} records of {name!r} are spread over a grid of {sizes.sum():,} cells, and the "
            f"limit is {_CELLS_A_PLOT} a record. Give the numbers of rows and columns, not coordinates, and name "
            "separate fields with `within`."
        )

    firsts, strides = np.cumsum(sizes) - sizes, [*(lane.counts for lane in lanes[1:]), np.ones(fields, np.int64)]
    codes = np.full(len(lines), -1)
    codes[placed] = firsts[field] + sum(lane.rank * stride[field] for lane, stride in zip(lanes, strides, strict=True))
    of_cell, cells = np.repeat(np.arange(fields), sizes), np.arange(sizes.sum())
    links, labels = [], [] if within is None else [within.levels.take(of_cell)]
    for lane, stride in zip(lanes, strides, strict=True):
        rank = (cells - firsts[of_cell]) // stride[of_cell] % lane.counts[of_cell]
        has_next, at = rank + 1 < lane.counts[of_cell], lane.firsts[of_cell] + rank
        gaps = np.where(has_next, np.diff(lane.positions, append=0)[at], 0)
        links.append(Axis(np.where(has_next, cells + stride[of_cell], -1), gaps))
        labels.append(pa.array(lane.positions[at]).cast(pa.string()))
    _refuse_sameness(effect, links, file)
    is_plot = np.bincount(codes[placed], minlength=len(cells)) > 0
    log.info(
        f"{name!r} has {len(placed):,} records of {is_plot.sum():,} plots, on a grid of {len(cells):,} cells in "
        f"{fields:,} field(s)"
    )
    return Levels(pc.if_else(is_plot, glued(*labels, separator="*"), None), codes, grid=links)


class _Lanes:
    """The distinct positions along one axis, field after field, and each record's rank among those of its field."""

    def __init__(self, field: np.ndarray, position: np.ndarray, fields: int) -> None:
        span = 2 * int(_FURTHEST) + 1
        distinct, index = np.unique(field * span + position + span // 2, return_inverse=True)
        self.positions, self.counts = distinct % span - span // 2, np.bincount(distinct // span, minlength=fields)
        self.firsts = np.cumsum(self.counts) - self.counts
        self.rank = index - self.firsts[field]


def _refuse_sameness(effect: RandomEffect, links: list[Axis], file: Path) -> None:
    assert effect.structure
    for (column, r), axis in zip(effect.structure.values.items(), links, strict=True):
        if (nearest := abs(r or 0) ** axis.gap(0)) > MOST_CORRELATION + 1e-6:
            raise InputError(
                f"{file}: with {column}: {r} under {effect.name!r}, the nearest plots correlate by {nearest:.7g}, and "
                f"the limit is {MOST_CORRELATION}. Lower it, or leave that column out of `ar1`."
            )


def _refuse_fractions(axis: Numbers, file: Path, lines: np.ndarray) -> None:
    if len(odd := np.flatnonzero((axis.values % 1 > 0) | (np.abs(axis.values) > _FURTHEST))):
        raise InputError(
            f"{file}: `ar1` counts plots along {axis.name!r}, so that needs whole numbers of up to nine digits. "
            "Give the plots' row or column numbers."
            + examples(odd, lambda i: f"line {lines[i]}: {axis.values[i]:.12g}")
        )
