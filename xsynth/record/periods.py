"""Turn a labelled dataset into period values and the labels to put back on them."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, pairwise
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks, slices_from_chunks
from numpy.typing import NDArray

from xsynth.kernels.records.flaws import Detail
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import counted, listing, warn, with_progress
from xsynth.record import screening
from xsynth.record.cleaning import RawRecord, as_record, edited
from xsynth.record.limits.discovery import Discovery, discover
from xsynth.record.meaning import kinds, units
from xsynth.record.series import variables
from xsynth.record.series.layout import Layout
from xsynth.record.series.meanings import in_steps_of, warn_of_units, with_meanings
from xsynth.record.series.variables import decoded
from xsynth.record.time import clock
from xsynth.record.time.axis import TimeAxis, carry, run_starts
from xsynth.record.time.calendars import DAY, PERIODS
from xsynth.record.time.timeline import Bins, Timeline
from xsynth.record.trends import Present

# --------------------------------------------------------------------------------------------------
# Screen one variable and average it over periods, in tiles, so that memory holds it only once.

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
    observed: Array  # (series,): whether it has any value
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
        return cls(tiles, how, noise, ~np.isnan(low), variable.dtype)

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
    times_seen: dict[str, int] = {}
    where = []
    for s in sorted(tallies):
        tally = screening.ValueCounts.merge(tallies[s])
        suspects = screening.undeclared_codes(tally, temperature=how.temperature[s])
        where += [how.labels[s]] if suspects else []
        for code, count in suspects.items():
            times_seen[f"{code:.7g}"] = times_seen.get(f"{code:.7g}", 0) + count
    if not times_seen:
        return
    held = listing(f"{c} ({counted(n, 'time')})" for c, n in times_seen.items())
    codes = ", ".join(times_seen)
    raise SuspectCodes(
        f"{listing(where, 4)} holds {held}, which looks like a code. If it marks missing data, "
        f"pass missing_values=[{codes}]; if a trace, pass zero_values=[{codes}]; if the values "
        "are real, pass missing_values=[]",
        where,
        list(map(float, times_seen)),
    )


# --------------------------------------------------------------------------------------------------
# Read every variable so, and put their periods side by side.

# Absent rows may be dry steps if they follow this share of all rows, and under this share of the
# rows are dry: some agencies list a zero in each month. Even the wettest gauge has more dry days.
_SCATTERED, _HARDLY_DRY = 0.05, 0.05
# A series of unknown kind must also lack its rows in over this many lengths, or a river that is
# read only on working days would be refused.
_DRY_SPELLS = 10


@dataclass(frozen=True)
class Periods:
    """Every period of the years that a record touches; NaN where too little was observed."""

    values: NDArray[np.float64]  # (period, series)
    touched: NDArray[np.bool_]  # (period,): whether any series has any step in it
    bins: Bins
    layout: Layout
    summed: NDArray[np.bool_]
    zero_threshold: NDArray[np.float64]
    detail: Detail | None
    raw: RawRecord  # from which they were made
    present: Present | None = None  # to which `values` have been brought
    _discovered: list[Discovery] = field(default_factory=list)  # Copies share it.

    @property
    def axis(self) -> TimeAxis:
        return self.bins.axis

    @property
    def discovery(self) -> Discovery:
        if not self._discovered:
            self._discovered.append(discover(self.raw))
        return self._discovered[0]


def read_periods(
    obs: xr.Dataset | xr.DataArray,
    options: Mapping[str, Any],
    *,
    timeline: Timeline | None = None,
    bins: Bins | None = None,
    detailed: bool = False,
) -> Periods:
    """`options` are those of `Reading`, checked and complete; `freq` may also be "daily".

    They may add `to_units`, by series, `own_precision` and `scale_up_sums`. `bins` replace the
    periods of `freq`. A `timeline` says that `obs` has been through `as_record`, and is its own.
    """
    whole = variables.as_dataset(obs) if timeline else as_record(obs, options)
    ds = edited(whole, options)
    timeline = timeline if timeline and ds is whole else Timeline.of(ds)
    if timeline.bounds == "stale":
        warn(
            "the record's time bounds do not enclose its dates, so the dates alone decide each "
            "value's period. If they mark the ends of their steps, correct the bounds"
        )
    ds, names = variables.select(ds, timeline.dim, options["variables"])
    for name in names:
        if taken := {"realization", "time"} & (set(ds[name].dims) - {timeline.dim}):
            raise ValueError(
                f"{name!r} has a dimension called {taken.pop()!r}, a name that the ensemble "
                "needs; select one position along it, rename it, or pass members='realization' to "
                "pool its runs as one long record"
            )
    freq = options["freq"] or ("weekly" if timeline.step == "weekly" else "monthly")
    bins = bins or timeline.bins(freq, options["year_start_month"])
    ds = with_meanings(ds, names, timeline, options)
    layout = Layout.of(ds.drop_vars("realization", errors="ignore"), names, [timeline.dim])
    warn_of_units(layout, options["aggregate"])
    raw, summed = RawRecord(ds, timeline, layout, options), layout.summed
    how = Treatment(
        np.array(layout.labels),
        np.fromiter(layout.per_series("missing_values", options["missing_values"]), object),
        np.fromiter(layout.per_series("zero_values", options["zero_values"]), object),
        layout.ask(lambda series: series.meaning.method),
        layout.turns,
        layout.are(kinds.TEMPERATURE),
    )
    screened = [
        Screened.of(ds[name].variable, timeline, bins, how.only(layout.numbers(name).ravel()))
        for name in names
    ]
    observed = np.concatenate([variable.observed for variable in screened])
    if not observed.any():
        raise ValueError(f"every value of {listing(names)} is missing")
    _refuse_wet_steps_only(raw)
    precision = np.result_type(np.float32, *(variable.dtype for variable in screened))
    dtype = precision if options.get("own_precision") else np.float64
    values, touched, detail = _aggregated(screened, bins, options, dtype, detailed)

    threshold = np.array(layout.per_series("zero_threshold", options["zero_threshold"]), float)
    if "to_units" in options:
        step_days = timeline.step_seconds / DAY if timeline.step not in PERIODS else None
        layout = _convert(values, observed, layout, options["to_units"], summed, step_days)
    # A value near zero is nothing special in a temperature, or in a series that goes well below.
    threshold = np.where(layout.shifted, 0, threshold)[observed]
    threshold[np.fmin.reduce(values) < -threshold] = 0
    for s in np.flatnonzero(threshold):
        values[abs(values[:, s]) <= threshold[s], s] = 0
    return Periods(
        values,
        touched,
        bins,
        in_steps_of(layout, bins.axis.step, timeline.dim).keep(observed),
        summed[observed],
        threshold,
        detail,
        raw,
    )


def _refuse_wet_steps_only(raw: RawRecord) -> None:
    """A gauge that lists only its wet steps would otherwise seem to have rain in every one."""
    timeline = raw.timeline
    if timeline.step in PERIODS or raw.options["absent"]:
        return
    gaps = np.diff(np.sort(timeline.stamps)).astype(np.float64) / timeline.step_seconds
    outages = gaps[gaps > 1.5]
    if len(outages) <= _SCATTERED * len(gaps):
        return
    like_dry_spells = len(np.unique(outages)) > _DRY_SPELLS
    for variable in raw.layout.variables:
        series = variable.first
        could_be_rain = series.meaning.is_assumed and not units.is_rate(series.units)
        if series.kind is kinds.PRECIPITATION or (could_be_rain and like_dry_spells):
            values = raw.values(series)
            n_dry, n_rows = ((values <= 0).sum(timeline.dim), values.count(timeline.dim))
            hardly_dry = (n_dry < _HARDLY_DRY * n_rows).transpose(*variable.numbers.dims)
            if labels := list(compress(variable.labels, hardly_dry.to_numpy().flat)):
                raise ValueError(
                    f"{listing(labels, 4)} is hardly ever zero, and "
                    f"{1 - len(gaps) / gaps.sum():.0%} of its steps have no row. If only wet steps "
                    "are listed, pass absent='zero'; if the others are unknown, pass absent='gap'"
                )


def _aggregated(
    screened: Sequence[Screened], bins: Bins, options: Mapping[str, Any], dtype: Any, detailed: bool
) -> tuple[NDArray[Any], NDArray[np.bool_], Detail | None]:
    """The first fields of `Periods`, for the series that were observed."""
    n_periods, first = len(bins.expected), 0
    n_series = sum(variable.observed.sum() for variable in screened)
    wholes = np.full((1 + detailed * len(Detail._fields), n_series, n_periods), np.nan, dtype)
    touched = np.zeros(n_periods, bool)
    for variable in screened:
        numbers = first + np.cumsum(variable.observed) - 1
        for periods, columns, (means, counts, *detail) in variable.averages(detailed):
            touched[periods] |= counts.any(axis=1)
            steps = bins.steps[periods, None] if options.get("scale_up_sums", True) else counts
            means *= np.where(variable.how.method[columns] == "sum", steps, 1)
            means[counts / bins.expected[periods, None] < options["min_coverage"] - 1e-12] = np.nan
            kept = variable.observed[columns]
            unbroken = np.ptp(periods) < len(periods)  # a slice is much quicker
            rows, span = numbers[columns[kept]], slice(periods[0], periods[-1] + 1)
            for whole, part in zip(wholes, (means, *detail), strict=True):
                whole[(rows, span) if unbroken else np.ix_(rows, periods)] = part.T[kept]
        first = numbers[-1] + 1
    return wholes[0].T, touched, Detail(*wholes[1:].swapaxes(1, 2)) if detailed else None


def _convert(
    values: NDArray[Any],
    observed: NDArray[np.bool_],
    layout: Layout,
    to_units: Sequence[str],
    summed: NDArray[np.bool_],
    step_days: float | None,
) -> Layout:
    """Change the (period, observed series) values to other units, where both are stated."""
    template, columns = layout.template.copy(deep=True), np.cumsum(observed) - 1
    alike: dict[tuple[Any, ...], list[int]] = {}
    for s, (series, wanted) in enumerate(zip(layout.series, to_units, strict=True)):
        alike.setdefault((series.name, series.variable, series.units, wanted), []).append(s)
    for (name, variable, stated, wanted), members in alike.items():
        conversion = layout.series[members[0]].meaning.conversion(stated, wanted)
        if conversion is None and step_days:
            conversion = _between_amount_and_rate(stated, wanted, summed[members[0]], step_days)
        if conversion is None:
            raise ValueError(
                f"the units of {variable!r} differ in kind: the record's {stated!r} "
                f"cannot be converted to {wanted!r}. Convert it yourself, or correct its units"
            )
        for s in columns[members][observed[members]] if conversion != units.Conversion() else ():
            values[:, s] = conversion.of(values[:, s].astype(np.float64))
        if wanted and "units" not in template[name].coords:
            template[name].attrs["units"] = wanted
    return Layout(template)


def _between_amount_and_rate(
    stated: str, wanted: str, summed: bool, step_days: float
) -> units.Conversion | None:
    """A step's amount is its rate times its length. What is `summed` is wanted as an amount."""
    amount, rate = (wanted, stated) if summed else (stated, wanted)
    conversion = units.could_be_amount(amount) and units.conversion(units.per_day(amount), rate)
    if not conversion:
        return None
    return units.Conversion(
        step_days / conversion.scale if summed else conversion.scale / step_days
    )
