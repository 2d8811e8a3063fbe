"""The trend or step of each series, and the year to whose climate a record is brought."""

from typing import NamedTuple

import numpy as np

from xsynth.kernels.records import climate
from xsynth.kernels.records.climate import Trend
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing
from xsynth.record.series.layout import Layout
from xsynth.record.series.network import network_of_totals
from xsynth.record.time.axis import TimeAxis

_MOST_TOLD = 24


class PassedOn(NamedTuple):
    """What the trends of the gauges above did to each gauge of a network."""

    first_year: int  # its name
    factors: Floats  # (year, month from the year's start, series); 1 where nothing was passed on

    def on(self, axis: TimeAxis) -> Floats:
        """(step, series)."""
        years, months = axis.years - self.first_year, axis.months_of_year
        inside = (years >= 0) & (years < len(self.factors))
        return np.where(inside[:, None], self.factors[years * inside, months], 1)


class Present(NamedTuple):
    year: int  # A water year is named by its end.
    trend: Trend
    passed_on: PassedOn | None = None

    def only(self, series: Array) -> "Present":
        shapes, amplitudes = self.trend.shapes[series], self.trend.amplitudes[:, series]
        return Present(self.year, self.trend._replace(shapes=shapes, amplitudes=amplitudes))

    def moves(self, axis: TimeAxis) -> Floats:
        """(step, series): what is added to each value, or to its logarithm."""
        return self.trend.to(self.year, axis.years, axis.seasons)

    def in_words(self, layout: Layout) -> list[str]:
        """By series."""
        trend, words = self.trend, []
        passed_on = ", but for any in the gauges above it" if network_of_totals(layout) else ""
        now, first, last = trend.curves(np.array([self.year, trend.first, trend.last]))
        for s, (series, shape) in enumerate(zip(layout.series, trend.shapes, strict=True)):
            if shape == climate.NONE:
                words.append(
                    f"unchanged{passed_on}, since no change can be told from natural variability"
                )
                continue
            furthest_first = abs(now[s] - first[s]) >= abs(now[s] - last[s])
            year, then = (trend.first, first[s]) if furthest_first else (trend.last, last[s])
            moves = (now[s] - then) * trend.amplitudes[:, s]
            low, mean, high = (
                f"{x:+.2g} {series.units}".strip() if layout.shifted[s] else f"{np.expm1(x):+.0%}"
                for x in (moves.min(), moves.mean(), moves.max())
            )
            ramp = "a steady trend" if shape == climate.LINE else "a trend that speeds up"
            words.append(
                f"{f'a step in {shape}' if climate.is_step(shape) else ramp}; {year} was moved by "
                f"{mean}" + (f" ({low} to {high} by season)" if low != high else "")
            )
        return words

    def in_lines(self, labels: list[str], words: list[str]) -> list[str]:
        """One for each series that was moved, and one for the rest."""
        moved = self.trend.shapes != climate.NONE
        lines = [f"{labels[s]}: {words[s]}" for s in np.flatnonzero(moved)]
        if len(lines) > _MOST_TOLD:
            more = len(lines) - _MOST_TOLD
            lines[_MOST_TOLD:] = [f"{more:,} more were moved; see a model's parameters.change"]
        if not moved.all():
            lines.append(f"{listing(np.array(labels)[~moved])}: {words[moved.argmin()]}")
        return [f"as of {self.year}, {line}" for line in lines]
