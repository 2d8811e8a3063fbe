"""``as_of=``: bring every year of a record to the climate of one year."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xsynth.kernels.adjustments.confining import confine
from xsynth.kernels.networks.tree import Tree
from xsynth.kernels.records import climate
from xsynth.kernels.records.climate import Trend
from xsynth.kernels.runtime import Array, Floats, one_blas_thread
from xsynth.messages import listing
from xsynth.record.meaning import quantities
from xsynth.record.periods import Periods, read_periods
from xsynth.record.series.layout import Layout
from xsynth.record.series.network import network_of_totals
from xsynth.record.time import calendars

_MOST_YEARS_BEYOND = 10  # the record's ends, and no more than a quarter of its length
_MOST_TOLD = 24
_SLAB = 256  # series or steps at a time, to bound the memory for days on a grid


class Present(NamedTuple):
    """A water year is named by its end."""

    year: int
    change: Trend
    start_month: int

    @classmethod
    def of(
        cls, months: Periods, year: int, start_month: int, shapes: Array | None = None
    ) -> "Present":
        """From a monthly record. `shapes` were found before, perhaps among more series."""
        values = months.values.reshape(months.bins.n_years, 12, -1)
        years = months.bins.first_year + (start_month > 1) + np.arange(len(values))
        held = np.flatnonzero(~np.isnan(values).all(axis=(1, 2)))
        values, years = values[held[0] : held[-1] + 1], years[held[0] : held[-1] + 1]
        beyond = min(_MOST_YEARS_BEYOND, len(years) // 4)
        if not years[0] - beyond <= year <= years[-1] + beyond:
            raise ValueError(
                f"as_of={year} is too far outside the record, which is of {years[0]}-{years[-1]}, "
                f"for its own change to be carried there. Choose a year from {years[0] - beyond} "
                f"to {years[-1] + beyond}, and make a further change with synth.rescale"
            )
        shifted = months.layout.shifted
        with one_blas_thread():
            if shapes is None:
                shapes = climate.find_shapes(values, years, shifted)
                shapes[months.layout.ask(quantities.full_turn) > 0] = climate.NONE
            change = climate.fit_change(values, years, shifted, shapes)
        amplitudes = np.roll(change.amplitudes, start_month - 1, axis=0)
        return cls(year, change._replace(amplitudes=amplitudes), start_month)

    def only(self, series: Array) -> "Present":
        shapes, amplitudes = self.change.shapes[series], self.change.amplitudes[:, series]
        return self._replace(change=self.change._replace(shapes=shapes, amplitudes=amplitudes))

    def moves(self, calendar: str, edges: Array) -> Floats:
        """(step, series): what is added to each value, or to its logarithm."""
        middles = (edges[:-1] + edges[1:]) // 2
        years, months, _ = calendars.fields(calendar, middles)
        years += (months >= self.start_month) & (self.start_month > 1)
        return self.change.to(self.year, years, calendars.share_of_year(calendar, middles))

    def applied_to(self, record: Periods) -> Periods:
        changed = np.flatnonzero(self.change.shapes != climate.NONE)
        if not len(changed):
            return replace(record, present=self)
        layout, edges, values = record.layout, record.bins.edges, record.values.copy(order="K")
        for some in np.split(changed, range(_SLAB, len(changed), _SLAB)):
            moves, own = self.only(some).moves(record.calendar, edges), values[:, some]
            values[:, some] = np.where(
                layout.shifted[some], own + moves, own * np.exp(moves * ~layout.shifted[some])
            )
        if record.freq == "daily":
            for s in changed[layout.shifted[changed]]:
                values[:, s] = self.only(s[None])._with_its_spread(values[:, s], record)
        if network := network_of_totals(layout):
            steady = self.change.shapes == climate.NONE
            values = _down_the_river(values, record.values, network.tree(layout), steady)
        limits = record.discovery.rules.laid_out(layout, record.summed, record.calendar, edges)
        for rows in (slice(first, first + _SLAB) for first in range(0, len(values), _SLAB)):
            confine(values[rows], [x.during(rows) for x in limits], before=record.values[rows])
        return replace(record, values=values, present=self)

    def _with_its_spread(self, days: Floats, record: Periods) -> Floats:
        """One series' days, which depart from their month's mean as widely as in the given year.

        Summers that dry out get hotter days than their mean alone would give.
        """
        starts = calendars.period_edges(
            record.calendar,
            "monthly",
            record.bins.first_year,
            record.bins.n_years,
            self.start_month,
        )
        lengths, known = np.diff(starts), ~np.isnan(days)

        def monthly_mean(values: Floats) -> Floats:
            sums, counts = (
                np.add.reduceat(x, starts[:-1] - starts[0]) for x in (np.nan_to_num(values), known)
            )
            return sums / np.where(counts > 1, counts, np.nan)

        departures = np.nan_to_num(days - np.repeat(monthly_mean(days), lengths))
        spreads = monthly_mean(abs(departures)).reshape(-1, 12, 1)
        years = record.bins.first_year + (self.start_month > 1) + np.arange(len(spreads))
        widening = climate.with_amplitudes(self.change, spreads, years, np.zeros(1, bool))
        by_month = widening.amplitudes[:, 0] * (
            widening.curves(np.array([self.year])) - widening.curves(years)
        )
        return days + departures * np.repeat(np.expm1(by_month).ravel(), lengths)

    def in_words(self, layout: Layout) -> list[str]:
        """By series."""
        change, words = self.change, []
        passed_on = ", but for any in the gauges above it" * bool(network_of_totals(layout))
        first = (change.curves(np.array([self.year])) - change.curves(np.array([change.first])))[0]
        last = (change.curves(np.array([self.year])) - change.curves(np.array([change.last])))[0]
        for s, (series, shape) in enumerate(zip(layout.series, change.shapes, strict=True)):
            year, way = (
                (change.first, first[s])
                if abs(first[s]) >= abs(last[s])
                else (change.last, last[s])
            )
            moves = way * change.amplitudes[:, s]
            if shape == climate.NONE:
                words.append(
                    f"unchanged{passed_on}, since no change can be told from its own swings"
                )
                continue
            low, mean, high = (
                f"{x:+.2g} {series.units}".strip() if layout.shifted[s] else f"{np.expm1(x):+.0%}"
                for x in (moves.min(), moves.mean(), moves.max())
            )
            kind = "a steady trend" if shape == climate.LINE else "a trend that speeds up"
            words.append(
                f"{f'a step in {shape}' if climate.is_step(shape) else kind}; {year} was moved by "
                f"{mean}" + f" ({low} to {high} by season)" * (low != high)
            )
        return words

    def in_lines(self, labels: list[str], words: list[str]) -> list[str]:
        """One for each series that was moved, and one for the rest."""
        moved = self.change.shapes != climate.NONE
        lines = [f"{labels[s]}: {words[s]}" for s in np.flatnonzero(moved)]
        if len(lines) > _MOST_TOLD:
            more = len(lines) - _MOST_TOLD
            lines[_MOST_TOLD:] = [f"{more:,} more were moved; see a model's parameters.change"]
        if not moved.all():
            lines.append(f"{listing(np.array(labels)[~moved])}: {words[moved.argmin()]}")
        return [f"as of {self.year}, {line}" for line in lines]


def in_the_present(
    record: Periods,
    obs: xr.Dataset | xr.DataArray,
    options: Mapping[str, Any],
    shapes: Array | None = None,
) -> Periods:
    """`record` is `obs` as it was read with `options`, at any step."""
    if options["as_of"] is None:
        return record
    months = record
    if record.freq != "monthly":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they have been given
            months = read_periods(obs, {**options, "freq": "monthly"})
    present = Present.of(months, options["as_of"], options["year_start_month"], shapes)
    return present.applied_to(record)


def _down_the_river(values: Floats, before: Floats, tree: Tree, steady: Array) -> Floats:
    """A `steady` gauge passes on what was changed above it. No reach begins to lose water."""
    gained = tree.gains(before)
    gains = np.where(steady, gained, tree.gains(values))
    gains = np.where((gained == 0) | ((gained > 0) & (gains < 0)), 0, gains)
    totals = tree.totals(gains, never_negative=before >= 0)
    return np.where(np.isnan(totals), values, totals)
