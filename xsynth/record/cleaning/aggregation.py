"""Screen one variable and average it over periods, in tiles, so that memory holds it only once."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks, slices_from_chunks
from numpy.typing import NDArray

from xsynth.kernels.records.flaws import Detail
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import counted, listing, with_progress
from xsynth.record.cleaning import screening
from xsynth.record.series.variables import decoded
from xsynth.record.time import clock
from xsynth.record.time.calendars import DAY
from xsynth.record.time.carrying import carry, run_starts
from xsynth.record.time.timeline import Bins, Timeline

_TILE_VALUES = 500_000
_AT_ONCE = 8  # tiles


class Tile(NamedTuple):
    """Where a block of values lies in its variable."""

    timeline: Timeline
    periods: Array  # of its rows
    columns: Array  # its series, as the variable numbers them


class Tiles(NamedTuple):
    """In time order, and cut between periods so that chunking cannot alter a sum."""

    pieces: list[tuple[Any, Tile]]
    at_once: int
    lazy: bool

    @classmethod
    def of(cls, variable: xr.Variable, timeline: Timeline, bins: Bins) -> "Tiles":
        if not variable.chunks and not variable._in_memory and variable.size > 64 * _TILE_VALUES:
            variable = _as_stored(variable)
        data = variable.transpose(timeline.dim, ...).data
        lazy, stamps, periods = dask.is_dask_collection(data), timeline.stamps, bins.index
        if (np.diff(stamps) < 0).any():
            order = np.argsort(stamps, kind="stable")
            data, stamps, periods = data[order], stamps[order], periods[order]
        numbers, pieces = np.arange(math.prod(data.shape[1:])).reshape(data.shape[1:]), []
        for area in slices_from_chunks(data.chunks[1:]) if lazy else [()]:
            columns = numbers[area].ravel()
            wanted = np.arange(0, len(stamps), max(1, _TILE_VALUES // len(columns)))
            cuts = np.append(np.unique(np.searchsorted(periods, periods[wanted])), len(stamps))
            for rows in (slice(*ends) for ends in pairwise(cuts.tolist())):
                tile = Tile(replace(timeline, stamps=stamps[rows]), periods[rows], columns)
                pieces.append((data[(rows, *area)], tile))
        in_a_chunk = math.prod(data.chunksize) // _TILE_VALUES if lazy else 0
        return cls(pieces, max(_AT_ONCE, in_a_chunk), lazy)

    def map(
        self, what: str, function: Callable[..., Any], *args: Any
    ) -> Iterator[tuple[Tile, Any]]:
        """Each tile, and `function(block, tile, *args)`."""
        if len(self.pieces) == 1 and not self.lazy:
            yield self.pieces[0][1], function(*self.pieces[0], *args)
            return
        held = [dask.delayed(arg, traverse=False) for arg in args]
        for first in with_progress(range(0, len(self.pieces), self.at_once), what):
            some = self.pieces[first : first + self.at_once]
            tasks = [
                dask.delayed(function)(block, dask.delayed(tile, traverse=False), *held)
                for block, tile in some
            ]
            # What is in memory here is not worth sending to a cluster.
            results = dask.compute(*tasks, **{} if self.lazy else {"scheduler": "threads"})
            yield from zip((tile for _, tile in some), results, strict=True)


def _as_stored(variable: xr.Variable) -> xr.Variable:
    """In chunks of the shape that its file has, or else in runs of its first dimension."""
    stored = variable.encoding.get("preferred_chunks", {})
    shape = [
        stored.get(dim, size if i else 1) for i, (dim, size) in enumerate(variable.sizes.items())
    ]
    limit = _AT_ONCE * _TILE_VALUES * variable.dtype.itemsize
    chunks = normalize_chunks("auto", variable.shape, limit, variable.dtype, tuple(shape))
    return variable.chunk(dict(zip(variable.dims, chunks, strict=True)))


class SuspectCodes(ValueError):
    def __init__(
        self, message: str, labels: Sequence[str] = (), codes: Sequence[float] = ()
    ) -> None:
        super().__init__(message)
        self.labels, self.codes = labels, codes


class Treatment(NamedTuple):
    """How to read a variable. Each is by series."""

    labels: Array
    missing: Array  # of lists of codes; None where the user has declared nothing
    zero: Array
    method: Array
    turn: Floats  # of a direction; otherwise 0
    temperature: Array

    def only(self, columns: Array | slice) -> "Treatment":
        return Treatment(*(each[columns] for each in self))


class Screened(NamedTuple):
    tiles: Tiles
    how: Treatment
    noise: Floats  # (series,)
    lowest: Floats  # NaN for a series that is missing throughout
    dtype: np.dtype

    @classmethod
    def of(
        cls,
        variable: xr.Variable,
        timeline: Timeline,
        bins: Bins,
        how: Treatment,
    ) -> "Screened":
        variable = decoded(variable)
        packed = "add_offset" in variable.encoding
        packing_step = abs(float(variable.encoding.get("scale_factor", 0))) if packed else 0.0
        tiles, ends = Tiles.of(variable, timeline, bins), np.full((3, len(how.labels)), np.nan)
        for tile, tile_ends in tiles.map("Screening the record", _ends, how):
            ends[:, tile.columns] = np.fmax(ends[:, tile.columns], tile_ends)
        low, high, nearest = -ends[0], *ends[1:]
        doubtful = [
            (declared is None or len(declared) > 0)
            and screening.could_hold_codes(*series_ends, temperature=heat)
            for declared, heat, *series_ends in zip(
                how.missing, how.temperature, low, high, nearest, strict=True
            )
        ]
        if any(doubtful):
            _refuse_codes(tiles, how, np.array(doubtful))
        noise = screening.noise_level(low, high, packing_step)
        return cls(tiles, how, noise, low, variable.dtype)

    @property
    def observed(self) -> Array:
        return ~np.isnan(self.lowest)

    def averages(self, detailed: bool) -> Iterator[tuple[Array, Array, list[Floats]]]:
        """Periods, series, and by those the mean, the number of valid steps and any `Detail`."""
        work = self.tiles.map("Reading the record", _average, self.how, self.noise, detailed)
        for tile, (periods, *figures) in work:
            yield periods, tile.columns, figures


def _clean(block: NDArray[Any], rows: Tile, how: Treatment) -> tuple[Floats, NDArray[np.int64]]:
    """(series, step) values with declared codes masked and repeated stamps merged."""
    values = np.array(block.reshape(len(block), -1).T, np.float64, order="C")
    for declared, meaning in ((how.missing, np.nan), (how.zero, 0)):
        for s in np.flatnonzero(declared[rows.columns].astype(bool)):
            for code in declared[rows.columns[s]]:
                values[s, screening.is_code(values[s], code)] = meaning
    if np.isinf(values).any():
        column, row = np.argwhere(np.isinf(values))[0]
        raise ValueError(
            f"{how.labels[rows.columns[column]]} is infinite on {rows.timeline.describe(row)}; "
            "correct the value, or make it NaN if it is unknown"
        )
    firsts = run_starts(rows.timeline.stamps)
    if len(firsts) == values.shape[1]:
        return values, rows.periods
    low, high = (pick.reduceat(values, firsts, axis=1) for pick in (np.fmin, np.fmax))
    if (low < high).any():
        column, group = np.argwhere(low < high)[0]
        raise ValueError(
            f"{how.labels[rows.columns[column]]} has duplicate time stamps that disagree: "
            f"{rows.timeline.describe(firsts[group])} is both {low[column, group]:g} and "
            f"{high[column, group]:g}. Keep one value for each step of the "
            f"{rows.timeline.step} record"
            + clock.offer_of_timezone(rows.timeline.stamps[firsts[group]])
        )
    return low, rows.periods[firsts]


def _ends(block: NDArray[Any], rows: Tile, how: Treatment) -> Floats:
    """(3, series): minus the lowest value, the highest, and the highest that is negative."""
    values = _clean(block, rows, how)[0]
    low, high = (pick.reduce(values, axis=1) for pick in (np.fmin, np.fmax))
    nearest, signed = np.full(len(values), np.nan), values[low < 0]
    nearest[low < 0] = np.where(signed < 0, signed, -np.inf).max(axis=1)
    return np.array([-low, high, nearest])


def _tally(
    block: NDArray[Any], rows: Tile, how: Treatment, wanted: Array
) -> list[screening.ValueCounts]:
    return list(map(screening.ValueCounts.of, _clean(block, rows, how)[0][wanted[rows.columns]]))


def _average(
    block: NDArray[Any], rows: Tile, how: Treatment, noise: Floats, detailed: bool
) -> tuple[Any, ...]:
    values, periods = _clean(block, rows, how)
    how, timeline, starts = how.only(rows.columns), rows.timeline, run_starts(periods)
    values[np.abs(values) <= noise[rows.columns, None]] = 0
    detail = Detail.of(values, starts) if detailed else ()
    stamps = timeline.stamps[run_starts(timeline.stamps)]
    spans = _spans(~np.isnan(values), stamps, timeline) if timeline.step == "sub-daily" else 1.0
    means, covered = carry(values, spans, periods, stamps // DAY, how.method, how.turn)
    return periods[starts], means.T, covered.T, *detail


def _spans(known: Array, stamps: Array, timeline: Timeline) -> Floats:
    """(series, step): how many of the record's finest steps each value stands for."""
    spans, complete = np.zeros(known.shape), known.all(axis=1)
    spans[complete] = timeline.spans(stamps)
    for s in np.flatnonzero(~complete):
        spans[s, known[s]] = timeline.spans(stamps[known[s]])
    return spans


def _refuse_codes(tiles: Tiles, how: Treatment, doubtful: Array) -> None:
    tallies: defaultdict[int, list[screening.ValueCounts]] = defaultdict(list)
    for tile, parts in tiles.map("Looking for codes", _tally, how, doubtful):
        for s, part in zip(tile.columns[doubtful[tile.columns]], parts, strict=True):
            tallies[s].append(part)
    found: dict[str, int] = {}
    where = []
    for s in sorted(tallies):
        tally = screening.ValueCounts.merge(tallies[s])
        suspects = screening.undeclared_codes(tally, temperature=how.temperature[s])
        where += [how.labels[s]] if suspects else []
        for code, count in suspects.items():
            found[f"{code:.7g}"] = found.get(f"{code:.7g}", 0) + count
    if not found:
        return
    held, codes = listing(f"{c} ({counted(n, 'time')})" for c, n in found.items()), ", ".join(found)
    raise SuspectCodes(
        f"{listing(where, 4)} holds {held}, which looks like a code. If it marks missing data, "
        f"pass missing_values=[{codes}]; if a trace, pass zero_values=[{codes}]; if the values "
        "are real, pass missing_values=[]",
        where,
        list(map(float, found)),
    )
