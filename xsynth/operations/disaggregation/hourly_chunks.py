"""Make one chunk of days hourly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dask.sizeof import sizeof

from xsynth.ensemble.recent import Recent
from xsynth.kernels.adjustments.confining import Confined, confine
from xsynth.kernels.hours.assembly import DailyValues, make_hours
from xsynth.kernels.hours.donor_days import Days
from xsynth.kernels.hours.features import Profile
from xsynth.kernels.hours.library import DonorDays
from xsynth.kernels.networks.reconciliation import Weights
from xsynth.kernels.networks.tree import Reaches
from xsynth.kernels.nowak.choosing import Draws
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing, warn
from xsynth.operations.disaggregation.chunks import Chunk, on_network
from xsynth.record.limits.enforcing import warn_of_shortfall

# A short record may lack a wholly clear day, so a day may be this much brighter without remark.
_BRIGHTER = 1.15
_ROUNDING = 1e-5  # of a value that may have been stored in single precision
_BEYOND_LIMITS = "are beyond its limits, and their hours are held to those"
_BEYOND_EXTREMES = "have a mean that their lowest and highest rule out, and meet only the mean"
_TOO_BRIGHT = "are far brighter than the record's clearest, and so are their hours"


class Extreme(NamedTuple):
    """A series whose day is the highest or the lowest of its hours, such as a gust."""

    series: int
    pick: Callable[..., Floats]
    shifted: bool
    usual: float  # the day's mean less its extreme or, unless it is `shifted`, over it

    def means(self, days: Floats) -> Floats:
        return days + self.usual if self.shifted else days * self.usual

    def meeting(self, hours: Floats, days: Floats) -> Floats:
        """`hours` are (realization, day, hour), and `days` (realization, day)."""
        reached, days = self.pick(hours, axis=-1, keepdims=True), days[..., None]
        if self.shifted:
            return hours + (days - reached)
        return np.where(reached > 0, hours * days / np.where(reached > 0, reached, 1), hours + days)


class HourlyPlan(NamedTuple):
    library: DonorDays
    numbers: Array  # of each day, counted from 1970
    dates: Array  # of each day in its year, from 0
    draws: Draws
    summed: Array
    limits: list[Confined]  # on the hours of one day, for variables that keep an order
    labels: list[str]  # of every column that comes in
    network: tuple[Reaches, Weights] | None
    extremes: list[Extreme]
    recent: Recent | None  # of an outlook whose last given day has hours
    months: Array  # of each day
    # (*scenarios, month, series). Rain takes its hours as before `rescale`, and is then scaled.
    # Otherwise a wetter day would take a longer storm, and its wettest hour would rise too little.
    climate: Floats


@sizeof.register(HourlyPlan)
def _size(plan: HourlyPlan) -> int:
    """Dask would weigh a sample of the fields, and could miss the record."""
    return sum(map(sizeof, (*plan.library, *plan[1:])))


def hourly_chunk(chunk: Chunk, plan: HourlyPlan) -> Floats:
    """After the chunk's series come the lows of those that have extremes, and then their highs."""
    given, around, kept, n_series = chunk.values, chunk.around, chunk.kept, len(plan.summed)
    if np.isinf(given).any():
        label = plan.labels[np.argwhere(np.isinf(given))[0, -1]]
        raise ValueError(f"{label} has an infinite value; correct it, or make it NaN")
    days = Days(plan.numbers[around], plan.dates[around], chunk.streams)
    wanted, climate = _wanted(given, plan), plan.climate[chunk.scenario]
    climate = climate[plan.months[around]] if (climate != 1).any() else None
    if climate is not None:
        wanted.means[..., :n_series] /= climate
    _warn_of_impossible_days(wanted, days, plan)
    hours = make_hours(plan.library, days, wanted, plan.draws, kept).swapaxes(1, 2)
    if climate is not None:
        wanted.means[..., :n_series] *= climate
        hours[..., :n_series] *= climate[kept].repeat(24, axis=0)
    edges = np.arange(0, hours.shape[1] + 1, 24)
    if plan.network:
        means = np.ascontiguousarray(wanted.means[:, kept, :n_series])
        hours = on_network(np.ascontiguousarray(hours), means, edges, *plan.network)
    for s in np.flatnonzero(plan.summed):
        hours[..., s] /= 24
    if plan.limits:
        limits = [variable.during(np.arange(hours.shape[1]) % 24) for variable in plan.limits]
        shortfall = confine(hours, limits, edges)
        warn_of_shortfall(shortfall, hours, plan.labels, "the hours from adding up to their days")
    by_day = hours.reshape(len(hours), -1, 24, n_series)
    _as_given(by_day, given[:, kept], plan.numbers[chunk.steps], plan)
    return by_day.reshape(hours.shape)


def _as_given(hours: Floats, days: Floats, numbers: Array, plan: HourlyPlan) -> None:
    """Give (realization, day, hour, series) `hours` their days' extremes, gaps and known hours."""
    traits, n_series = plan.library.traits, len(plan.summed)
    for extreme in plan.extremes:
        s = extreme.series
        met = extreme.meeting(hours[..., s], days[..., s])
        hours[..., s] = met.clip(traits.floor[s], traits.ceiling[s])
    if recent := plan.recent:
        for today in np.flatnonzero(numbers == recent.start + len(recent.days) - 1):
            unchanged = np.isclose(days[:, today, None, :n_series], recent.days[-1], rtol=1e-5)
            np.copyto(hours[:, today], recent.hours, where=unchanged & ~np.isnan(recent.hours))
    if (gaps := np.isnan(days[..., :n_series])).any():
        np.copyto(hours, np.nan, where=gaps[:, :, None])


def _wanted(block: Floats, plan: HourlyPlan) -> DailyValues:
    """An amount in a day is its rate per day, so every series is a rate here."""
    means, extremes = np.split(block.copy(), [len(plan.summed)], axis=-1)
    for extreme in plan.extremes:
        means[..., extreme.series] = extreme.means(means[..., extreme.series])
    means = plan.network[0].with_gains(means) if plan.network else np.ascontiguousarray(means)
    low, high = np.full((2, *means.shape), np.nan)
    first, other = np.split(extremes, 2, axis=-1)
    having = plan.library.traits.has_extremes
    low[..., having], high[..., having] = np.minimum(first, other), np.maximum(first, other)
    if (gaps := np.isnan(means)).any():
        # The days beside a gap choose their hours as if it were a usual day.
        means = np.where(gaps, np.nanmedian(plan.library.means, axis=1), means)
    if (gaps := having & (gaps | np.isnan(low))).any():
        usual = np.nanmedian(np.ptp(plan.library.hours[having], axis=-1)) / 2
        low, high = np.where(gaps, means - usual, low), np.where(gaps, means + usual, high)
    return DailyValues(means, low, high)


def _warn_of_impossible_days(wanted: DailyValues, days: Days, plan: HourlyPlan) -> None:
    traits, means = plan.library.traits, wanted.means
    lowest, highest = means.min(axis=(0, 1)), means.max(axis=(0, 1))
    slack = _ROUNDING * np.maximum(abs(lowest), abs(highest))
    beyond = (lowest + slack < traits.floor) | (highest - slack > traits.ceiling)
    faults = {_BEYOND_LIMITS: beyond & (traits.shapes == Profile.SMOOTH)}
    if traits.has_extremes.any():
        # The hour at one extreme keeps the mean that far from the other.
        margin = (wanted.high - wanted.low) / 24 - slack
        outside = (means < wanted.low + margin) | (means > wanted.high - margin)
        faults[_BEYOND_EXTREMES] = outside.any(axis=(0, 1))
    if (sunlit := traits.shapes == Profile.SUN).any():
        clearest = plan.library.clear_sky.mean(axis=-1).T[days.dates]
        faults[_TOO_BRIGHT] = (means > _BRIGHTER * clearest + slack).any(axis=(0, 1)) & sunlit
    for fault, series in faults.items():
        if labels := [plan.labels[s] for s in np.flatnonzero(series[: len(plan.summed)])]:
            warn(f"some days of {listing(labels)} {fault}; check the daily values and their units")
