"""Screen one variable and average it over periods, block by block if it is lazy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xsynth.kernels.records.flaws import Detail
from xsynth.kernels.statistics.directions import mean_directions
from xsynth.messages import counted, listing, warn
from xsynth.record import screening
from xsynth.record.layout import Series
from xsynth.record.quantities import Quantity, quantity_of
from xsynth.record.timeline import Bins, Timeline
from xsynth.record.variables import decoded

Floats = NDArray[np.float64]


class Treatment(NamedTuple):
    """How to read one series."""

    series: Series
    missing: Sequence[float] | None  # None: the user has declared nothing
    zero: Sequence[float] | None
    summed: bool
    turn: float  # of a direction; otherwise 0


_BLOCK_VALUES = 4_000_000


def period_means(
    variable: xr.Variable,
    timeline: Timeline,
    bins: Bins,
    series: Sequence[Treatment],
    refuse_codes: bool,
    detailed: bool,
) -> Floats:
    """(figure, period, series): the mean, the number of valid steps and then any `Detail`."""
    variable = decoded(variable)
    packed = "add_offset" in variable.encoding
    packing_step = abs(float(variable.encoding.get("scale_factor", 0))) if packed else 0.0
    if variable.chunks is None and variable.size > 8 * _BLOCK_VALUES:
        variable = variable.chunk({timeline.dim: max(1, _BLOCK_VALUES // len(series))})
    blocks = _Blocks.of(variable.transpose(timeline.dim, ...).data, timeline, bins, series)

    tallies = [screening.Tally.merge(parts) for parts in zip(*blocks.map(_tally), strict=True)]
    if problem := _suspect_codes(tallies, series):
        if refuse_codes:
            raise ValueError(problem)
        warn(problem)
    noise = np.array([screening.noise_level(tally, packing_step) for tally in tallies])

    figures = np.full((2 + detailed * len(Detail._fields), len(bins.expected), len(series)), np.nan)
    figures[1] = 0
    for periods, *found in blocks.map(_average, noise, detailed):
        figures[:, periods] = found
    return figures


@dataclass(frozen=True)
class _Rows:
    """What one block needs to know of its rows and columns."""

    timeline: Timeline
    periods: NDArray[np.int64]
    series: Sequence[Treatment]


@dataclass(frozen=True)
class _Blocks:
    """A variable in time order, cut between periods so that chunking cannot alter a sum."""

    pieces: list[tuple[Any, _Rows]]
    lazy: bool

    @classmethod
    def of(
        cls,
        data: Any,
        timeline: Timeline,
        bins: Bins,
        series: Sequence[Treatment],
    ) -> "_Blocks":
        stamps, periods = timeline.stamps, bins.index
        if (np.diff(stamps) < 0).any():
            order = np.argsort(stamps, kind="stable")
            data, stamps, periods = data[order], stamps[order], periods[order]
        wanted = np.arange(0, len(stamps), max(1, _BLOCK_VALUES // len(series)))
        cuts = np.append(np.unique(np.searchsorted(periods, periods[wanted])), len(stamps))
        pieces = []
        for start, stop in pairwise(cuts):
            part = replace(timeline, stamps=stamps[start:stop])
            pieces.append((data[start:stop], _Rows(part, periods[start:stop], series)))
        return cls(pieces, dask.is_dask_collection(data))

    def map(self, function: Callable[..., Any], *args: Any) -> Sequence[Any]:
        if not self.lazy:
            return [function(block, rows, *args) for block, rows in self.pieces]
        task = dask.delayed(function)
        return dask.compute(
            *(task(block, dask.delayed(rows, traverse=False), *args) for block, rows in self.pieces)
        )


def _clean(block: NDArray[Any], rows: _Rows) -> tuple[Floats, NDArray[np.int64]]:
    """(series, step) values with declared codes masked and repeated stamps merged."""
    values = np.array(block.reshape(len(block), -1).T, np.float64, order="C")
    for column, how in zip(values, rows.series, strict=True):
        for codes, meaning in ((how.missing, np.nan), (how.zero, 0)):
            for code in codes or ():
                column[screening.is_code(column, code)] = meaning
    if np.isinf(values).any():
        column, row = np.argwhere(np.isinf(values))[0]
        raise ValueError(
            f"{rows.series[column].series.label} is infinite on {rows.timeline.describe(row)}; "
            "correct the value, or make it NaN if it is unknown"
        )
    firsts = _run_starts(rows.timeline.stamps)
    if len(firsts) == values.shape[1]:
        return values, rows.periods
    low, high = (pick.reduceat(values, firsts, axis=1) for pick in (np.fmin, np.fmax))
    if (low < high).any():
        column, group = np.argwhere(low < high)[0]
        raise ValueError(
            f"{rows.series[column].series.label} has duplicate time stamps that disagree: "
            f"{rows.timeline.describe(firsts[group])} is both {low[column, group]:g} and "
            f"{high[column, group]:g}. Keep one value for each step of the "
            f"{rows.timeline.step} record"
        )
    return low, rows.periods[firsts]


def _run_starts(ordered: NDArray[np.int64]) -> NDArray[np.intp]:
    return np.flatnonzero(np.diff(ordered, prepend=ordered[0] - 1))


def _tally(block: NDArray[Any], rows: _Rows) -> list[screening.Tally]:
    return [screening.Tally.of(column) for column in _clean(block, rows)[0]]


def _average(block: NDArray[Any], rows: _Rows, noise: Floats, detailed: bool) -> tuple[Any, ...]:
    values, periods = _clean(block, rows)
    valid, starts = ~np.isnan(values), _run_starts(periods)
    values[np.abs(values) <= noise[:, None]] = 0
    detail = Detail.of(values, starts) if detailed else ()
    values[~valid] = 0
    turns = np.array([how.turn for how in rows.series])
    bearings = mean_directions(values[turns > 0], valid[turns > 0], starts, turns[turns > 0, None])
    spans = valid.astype(np.float64)
    if rows.timeline.step == "sub-daily":
        stamps = np.unique(rows.timeline.stamps)
        for s, how in enumerate(rows.series):
            spans[s, valid[s]] = rows.timeline.spans(stamps[valid[s]])
            values[s] *= 1 if how.summed else spans[s]
    counts = np.add.reduceat(spans, starts, axis=1)
    sums = np.add.reduceat(values, starts, axis=1)
    sums[turns > 0] = bearings * counts[turns > 0]
    return periods[starts], (sums / np.where(counts > 0, counts, np.nan)).T, counts.T, *detail


def _suspect_codes(tallies: Sequence[screening.Tally], series: Sequence[Treatment]) -> str:
    found: dict[str, int] = {}
    where = []
    for tally, (one, declared, *_) in zip(tallies, series, strict=True):
        if declared is not None and not declared:
            continue
        temperature = quantity_of(one.variable, one.attrs) is Quantity.TEMPERATURE
        suspects = screening.undeclared_codes(tally, temperature=temperature)
        where += [one.label] if suspects else []
        for code, count in suspects.items():
            found[f"{code:.7g}"] = found.get(f"{code:.7g}", 0) + count
    if not found:
        return ""
    held, codes = listing(f"{c} ({counted(n, 'time')})" for c, n in found.items()), ", ".join(found)
    return (
        f"{listing(where, 4)} holds {held}, which looks like a code. If it marks missing data, "
        f"pass missing_values=[{codes}]; if a trace, pass zero_values=[{codes}]; if the values "
        "are real, pass missing_values=[]"
    )
