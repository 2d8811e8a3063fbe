"""The disaggregator as a whole: the patterns of a record, and days from them."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from xsynth.kernels.nowak import water, weather, windows
from xsynth.kernels.nowak.continuing import Memory
from xsynth.kernels.nowak.weather import N_DATES
from xsynth.kernels.nowak.windows import Draws, Library, Schedule, Wanted, Windows, choose
from xsynth.kernels.runtime import Array, Floats

# A tail is long if the distance from the median to the 99.9th percentile is this many times that to
# the 90th. The ratio is 2.4 for a normal distribution, and 3.9 for an exponential one.
_LONG_TAIL = 2.6


class Method(IntEnum):
    """How a series' days are moved to the mean of their period."""

    STORMS = 0  # It is scaled, and has a tail.
    FLOODS = 1  # Likewise, and it remembers the past months.
    STORE = 2  # It is scaled, and changes only when its window does.
    SCORES = 3  # It moves in normal scores.
    SHIFT = 4  # Likewise, about the level of its own year.
    COPY = 5  # It takes its window's days as they are.


def has_floods(days: Array) -> bool:
    """Whether a series of unknown kind has water's long upper tail, as no weather does."""
    middle, high, highest = np.nanquantile(days, [0.5, 0.9, 0.999])
    return bool(highest - middle >= _LONG_TAIL * (high - middle))


def reach(per_year: int) -> int:
    """How many periods on either side can bear on a period's days."""
    return per_year // 2 + 2 + water.PASSES


class Patterns(NamedTuple):
    """A temperature is measured from the level of its own year, so a warmer one shifts whole."""

    record: Array  # (series, day), in single precision: water in its `unit`, and weather as scores
    methods: Array  # (series,)
    origin: Floats  # (series,)
    unit: Floats
    normals: Floats  # (shifted series, date)
    guide: Array  # (series,)
    averaging: Any  # from series to guides
    library: Library
    water: water.Water
    weather: weather.Weather
    per_year: int

    @classmethod
    def of(
        cls,
        days: Array,
        seasons: Floats,
        methods: Array,
        joined: Array,
        families: Array,
        kinds: Sequence[Windows],
        usual: Sequence[Windows],
    ) -> "Patterns":
        """(series, day) `days` are used up. `seasons` are their shares of the year.

        By series, `joined` says whether one period may bear on the next, and only series of equal
        `families` may share a guide. What all periods share is learnt from the `usual` kinds, those
        of one plain year.
        """
        scaled, copied = methods <= Method.STORE, methods == Method.COPY
        dates = (seasons * N_DATES).astype(np.int64)
        record = days if days.dtype == np.float32 else np.empty(days.shape, np.float32)
        origin, unit, normals = np.zeros(len(days)), np.ones(len(days)), []
        for s in range(len(days)):
            row = days[s].astype(np.float64)
            # From here on every series has values near 1, whatever its units.
            if methods[s] == Method.SHIFT:
                origin[s], unit[s] = np.nanmean(row), np.nanstd(row) or 1
            elif not copied[s]:
                unit[s] = np.nanmean(abs(row)) or 1
            row = (row - origin[s]) / unit[s]
            if methods[s] == Method.SHIFT:
                row, usual_row = _without_its_years(row, dates)
                normals.append(usual_row)
            record[s] = row

        guide = windows.regions(record, families)
        averaging, first = windows.averaging(guide, ~copied), np.unique(guide, True)[1]
        leading = windows.Guides.of(
            averaging @ record,
            dates,
            scaled[first],
            methods[first] == Method.STORMS,
            methods[first] == Method.FLOODS,
            (joined & ~copied)[first],
        )
        slopes = np.zeros(len(first))
        slopes[leading.rivers] = water.sharpening(leading.days[leading.rivers], usual)
        wet, rest = np.flatnonzero(scaled), np.flatnonzero(~scaled & ~copied)
        extremes = np.column_stack([pick.reduce(record, axis=1) for pick in (np.fmin, np.fmax)])
        memory = np.where(methods == Method.STORE, 1, leading.memory[guide])
        scored = weather.Weather(
            rest, guide[rest], weather.Tables.of(record, rest, seasons * N_DATES)
        )
        if len(rest):
            weather.to_scores(record, scored, seasons * N_DATES)
        return cls(
            record,
            methods,
            origin,
            unit,
            np.reshape(normals, (-1, N_DATES)),
            guide,
            averaging,
            windows.build_library(leading, kinds, len(usual)),
            water.Water(
                wet,
                guide[wet],
                extremes[wet].astype(np.float64),
                memory[wet],
                slopes[guide[wet]],
                water.Tails.of(
                    record, wet, methods[wet] != Method.STORE, methods[wet] == Method.STORMS
                ),
            ),
            scored,
            len(usual),
        )

    def days(
        self,
        means: Floats,
        periods: Schedule,
        seasons: Floats,
        realizations: Array,
        draws: Draws,
        kept: slice,
        chosen_for: Floats | None = None,
    ) -> Floats:
        """(realization, series, day), for the `kept` periods of (realization, period, series).

        The windows of water may be `chosen_for` other means than those that they are scaled to.
        """
        edges, shifted = periods.edges - periods.edges[0], self.methods == Method.SHIFT
        lengths, means = np.diff(edges), (means - self.origin) / self.unit
        if shifted.any():
            normals = self.normals.T[(seasons * N_DATES).astype(np.int64)]
            anomalies = (
                means[..., shifted] - np.add.reduceat(normals, edges[:-1]) / lengths[:, None]
            )
            half = self.per_year // 2
            years = windows.mean_beside(self._beside(anomalies), range(-half, half))
            means[..., shifted] -= years

        scaled = self.methods <= Method.STORE
        chosen_for = (
            means if chosen_for is None else np.where(scaled, chosen_for / self.unit, means)
        )
        led = (self.averaging @ chosen_for.reshape(-1, means.shape[-1]).T).T
        led = np.ascontiguousarray(led).reshape(*means.shape[:2], -1)
        context = windows.context(self._beside(led), self.per_year, self.library.guides.knees)
        wanted = Wanted(led, self.library.expecting_lows(context, periods.kinds), realizations)
        chosen = np.empty(led.shape, np.int64)
        choose(self.library, periods, wanted, draws, chosen)

        near = slice(
            max(kept.start - water.PASSES - 1, 0), min(kept.stop + water.PASSES + 1, len(lengths))
        )
        seasons = seasons[edges[near.start] : edges[near.stop]]
        wanted_days = edges[[kept.start, kept.stop]] - edges[near.start]
        means, chosen = np.ascontiguousarray(means[:, near]), np.ascontiguousarray(chosen[:, near])
        out = self._filled(means, chosen, periods.during(near), seasons, draws, realizations)
        out = out[..., slice(*wanted_days)]
        out *= self.unit[:, None]
        if shifted.any():
            levels = years[:, kept] * self.unit[shifted] + self.origin[shifted]
            out[:, shifted] += np.repeat(levels.swapaxes(1, 2), lengths[kept], axis=-1)
        return out

    def filling_only(self, kept: Array) -> "Patterns":
        """All series still choose the windows, but only this water gets days. The rest are 0."""
        rows = kept[self.water.series]
        own_tails = water.Tails(*(part[rows] for part in self.water.tails))
        series, guide, extremes, memory, sharpening, _ = self.water
        some = water.Water(
            series[rows], guide[rows], extremes[rows], memory[rows], sharpening[rows], own_tails
        )
        return self._replace(water=some, weather=self.weather._replace(series=some.series[:0]))

    @property
    def memory(self) -> Memory:
        guides = self.library.guides
        return Memory(
            np.where(self.methods == Method.STORE, 1, guides.memory[self.guide]),
            guides.knees[self.guide] * self.unit,
            self.methods == Method.STORMS,
            self.methods == Method.COPY,
        )

    @property
    def never_negative(self) -> Array:
        """By series: whether it is water that the record never has below zero."""
        marks = np.zeros(len(self.methods), bool)
        marks[self.water.series] = self.water.extremes[:, 0] >= 0
        return marks

    def _filled(
        self,
        means: Floats,
        chosen: Array,
        periods: Schedule,
        seasons: Floats,
        draws: Draws,
        realizations: Array,
    ) -> Floats:
        edges = periods.edges - periods.edges[0]
        out = np.zeros((len(means), means.shape[2], edges[-1]))
        if len(self.water.series):
            water.fill_water(
                self.record,
                self.water,
                self.library,
                periods,
                means,
                chosen,
                draws,
                realizations,
                out,
            )
        if len(self.weather.series):
            weather.fill_weather(
                self.record,
                self.weather,
                self.library,
                periods,
                seasons * N_DATES,
                means,
                chosen,
                out,
            )
        for s in np.flatnonzero(self.methods == Method.COPY):
            starts = self.library.starts[periods.kinds, chosen[..., self.guide[s]]] - edges[:-1]
            observed_days = np.repeat(starts, np.diff(edges), axis=1) + np.arange(edges[-1])
            out[:, s] = self.record[s, observed_days]
        return out

    def _beside(self, means: Floats) -> windows.Beside:
        room = self.per_year // 2
        padded = np.pad(means, ((0, 0), (room, room), (0, 0)), constant_values=np.nan)
        return lambda n: padded[:, room + n : room + n + means.shape[1]]


def _without_its_years(days: Floats, dates: Array) -> tuple[Floats, Floats]:
    """A series less the mean anomaly of the year around each day, and its normal for each date."""
    known = ~np.isnan(days)
    sums, counts = (np.bincount(dates, x, N_DATES) for x in (np.nan_to_num(days), known))
    normals = sums / np.maximum(counts, 1)
    total, count = (
        uniform_filter1d(x, 365, mode="constant")
        for x in (np.nan_to_num(days - normals[dates]), known * 1.0)
    )
    return days - total / np.maximum(count, 1e-3), normals
