"""The last days of ``given=``: those that the traces keep, and what they say of those to come."""

from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from xsynth.ensemble.recent import BEYOND_LIKELY, Recent
from xsynth.handover.pairing import Pair
from xsynth.kernels.adjustments import remainders
from xsynth.kernels.adjustments.remainders import N_VALUES, Coming
from xsynth.kernels.distributions.quantiles import Quantiles, sample_distributions
from xsynth.kernels.networks.days import inferred_from_below
from xsynth.kernels.networks.tree import Reaches
from xsynth.kernels.runtime import Array, Floats, one_blas_thread
from xsynth.messages import listing, warn
from xsynth.models.state import State
from xsynth.record.periods import Periods
from xsynth.record.present import brought_to
from xsynth.record.time import calendars
from xsynth.record.time.axis import HOUR, TimeAxis
from xsynth.record.time.calendars import DAY

# The regression uses at most this much of the record. More years gain little, and a large grid gets
# fewer so that they fit in memory.
_MOST_YEARS, _MOST_VALUES = 40, 30_000_000
# A series that ends longer ago than this is better told from the others than from its own days.
_STALE_DAYS = 3
# Gauges share a river as in this many of the latest days. More are steadier, and less up to date.
_USUAL_DAYS = 7
# With more of today still to come, it is worth a warning that no rain falls in it.
_MOST_HOURS_LEFT = 6


class FirstPeriods(NamedTuple):
    """The first one or two periods of the traces. Values are measured from their origin.

    A period's *remainder* is what it would be if all of it were like its unobserved days.
    """

    quantiles: Quantiles  # of the remainders
    drawn: Array  # (period, series): whether the days say anything of that remainder
    share: Floats  # (period, series): of its days that were observed
    part: Floats  # (period, series): what those contribute to its value


class _GivenDays(NamedTuple):
    """Of every series that is modelled, gains too."""

    values: Floats  # (day, series), up to the end of the first period
    lengths: Array  # of the first two periods
    year_days: float

    def last_known(self, s: int) -> int:
        return int(np.flatnonzero(~np.isnan(self.values[:, s])).max(initial=-1))


def read_days(
    pair: Pair, state: State, start: tuple[int, int], previous: Floats, quantiles: Quantiles
) -> tuple[Recent, FirstPeriods | None]:
    """`previous` is the last complete period, and `quantiles` are those of the traces."""
    axis, layout = state.axis(start, 2), state.layout
    n_years = min(_MOST_VALUES // (366 * len(layout.series)), _MOST_YEARS)
    record = pair.read("daily", since=f"{max(start[0] - max(n_years, 1), 1):04d}")
    record, hours = _with_today(pair, record, axis)
    _warn_of_later_days(record, axis)
    observed = in_climate = _up_to_first_period(record, state, axis)
    if state.present:
        moved = brought_to(state.present.only(layout.positions_of(record.layout)), record)
        in_climate = _up_to_first_period(moved, state, axis)
    lengths = np.diff(axis.day_edges)
    if state.reaches:
        lacking = np.isnan(observed).sum(axis=0)
        observed, in_climate = (
            _filled(x, lengths[0], state.reaches) for x in (observed, in_climate)
        )
        if (inferred := np.isnan(observed).sum(axis=0) < lacking).any():
            warn(
                "given= lacks some of the latest days of "
                f"{listing(np.array(layout.labels)[inferred])}, so those were inferred from the "
                "gauge below"
            )
    begun = observed[-lengths[0] :]
    begun = begun[: np.flatnonzero(~np.isnan(begun).all(axis=1)).max(initial=-1) + 1]
    eve = np.full(len(previous), np.nan)
    for day in observed[-lengths[0] - 1 - _STALE_DAYS : -lengths[0]]:
        eve = np.where(np.isnan(day), eve, day)
    before = state.axis((start[0] - 1, start[1] + state.n_periods - 1), 1).days

    columns = state.reaches.with_gains(in_climate) if state.reaches else in_climate
    days = _GivenDays(columns, lengths, axis.divided(DAY).steps_per_year)
    with one_blas_thread():
        opening = _opening(days, len(begun), state, start[1], quantiles)
    recent = Recent(
        int(axis.day_edges[0]),
        previous / np.where(state.summed, before, 1),
        eve,
        begun,
        _likely(opening, state, start[1]),
        np.pad(hours, ((0, 0), (0, 1)), constant_values=np.nan)[
            :, record.layout.positions_of(layout)
        ],
    )
    return recent, opening


def _with_today(pair: Pair, days: Periods, axis: TimeAxis) -> tuple[Periods, Floats]:
    """With a last day that has only begun, and its (hour, series) values if the record has hours.

    The rest of that day adds nothing to an amount, and anything else stays as it has been so far.
    """
    timeline = days.raw.timeline
    today = int(timeline.stamps.max() // DAY)
    no_hours = np.empty((0, days.values.shape[1]))
    if timeline.step != "sub-daily" or not axis.day_edges[0] <= today < axis.day_edges[1]:
        return days, no_hours
    since = calendars.describe(axis.calendar, (today - 1) * DAY)
    begun = pair.read("daily", since=since, min_coverage=1e-9, as_of=None, scale_up_sums=False)
    columns = begun.layout.positions_of(days.layout)
    so_far = np.append(begun.values[today - begun.axis.day_edges[0]], np.nan)[columns]
    values = days.values.copy()
    values[today - days.axis.day_edges[0]] = so_far
    hours_left = (DAY - timeline.stamps.max() % DAY - timeline.step_seconds) / HOUR
    if hours_left > _MOST_HOURS_LEFT and days.summed.any():
        warn(
            f"given= ends {hours_left:.0f} hours before midnight, and no trace adds to that day's "
            f"{listing(np.array(days.layout.labels)[days.summed], 4)}. To have the day drawn "
            "instead, end given= on the day before"
        )
    if HOUR % timeline.step_seconds:
        return replace(days, values=values), no_hours
    hours = pair.read_like(axis[:1].divided(HOUR), since=since)
    of_today = np.pad(hours.values[-24:], ((0, 0), (0, 1)), constant_values=np.nan)
    of_today = of_today[:, hours.layout.positions_of(days.layout)]
    of_today = np.where(np.isnan(of_today), so_far * ~days.summed, of_today)
    return replace(days, values=values), of_today


def _likely(opening: FirstPeriods | None, state: State, period: int) -> Floats:
    """(2, series of the ensemble): the range of the first period's values."""
    n_series = len(state.layout.series)
    if opening is None:
        return np.full((2, n_series), np.nan)
    scores = ndtri([[BEYOND_LIKELY], [1 - BEYOND_LIKELY]]) * np.ones(opening.drawn.shape[1])
    rest = opening.quantiles.values(scores, np.zeros(2, np.int64))
    whole = state.origin[period] + opening.part[0] + (1 - opening.share[0]) * rest
    # A network, a limit or a trend moves the values after they have been drawn.
    moved = state.layout.ask(
        lambda series: series.variable in {*state.rules.ceilings, *chain(*state.rules.order)}
    )
    moved |= bool(state.reaches or state.present)
    return np.where(opening.drawn[0, :n_series] & ~moved, whole[:, :n_series], np.nan)


def _up_to_first_period(record: Periods, state: State, axis: TimeAxis) -> Floats:
    """(day, series), with NaN for any day or series that the record lacks."""
    first, stop = record.axis.day_edges[0], axis.day_edges[1]
    observed = record.values[: stop - first]
    # There is always room for the days before the period, and a last column for absent series.
    padding = (1 + _STALE_DAYS, stop - first - len(observed)), (0, 1)
    return np.pad(observed, padding, constant_values=np.nan)[
        :, record.layout.positions_of(state.layout)
    ]


def _filled(days: Floats, n_latest: int, reaches: Reaches) -> Floats:
    """A day that was drawn for a gauge could pass what the gauge below has reported for it."""
    complete = days[~np.isnan(days[:, reaches.series]).any(axis=1)]
    if not len(complete):
        return days
    usual = complete[-_USUAL_DAYS:].mean(axis=0)
    return np.vstack([days[:-n_latest], inferred_from_below(days[-n_latest:], usual, reaches)])


def _warn_of_later_days(record: Periods, axis: TimeAxis) -> None:
    if not np.isnan(record.values[axis.day_edges[1] - record.axis.day_edges[0] :]).all():
        first, second = (calendars.describe(axis.calendar, start) for start in axis.starts)
        warn(
            f"given= has too many gaps in the {axis.step_name} of {first}, so the traces start "
            f"there, and its days from {second} on are not used. Fill those gaps first"
        )


def _opening(
    days: _GivenDays, n_begun: int, state: State, period: int, quantiles: Quantiles
) -> FirstPeriods | None:
    # Late in a period, today says more of the next one than that period's mean does.
    n_periods, n_series = 1 + (2 * n_begun > days.lengths[0]), days.values.shape[1]
    periods = (period + np.arange(n_periods)) % state.n_periods
    source = np.where((gain_of := state.array("gain_of")) < 0, np.arange(n_series), gain_of)
    to_value = np.where(state.summed[source], days.lengths[:n_periods, None], 1)
    origin = state.origin[periods]
    methods = state.layout.ask(lambda series: series.meaning.days)[source]
    begun = days.values[-days.lengths[0] :]
    by_memory = _Memory(state, quantiles, period, days.lengths[0])

    samples = np.full((n_periods, n_series, N_VALUES), np.nan)
    for s in np.flatnonzero(methods != "copy").tolist():
        has_storms, today = methods[s] == "storms", days.last_known(s)
        n_after = len(days.values) - 1 - today
        if today < 0 or n_after > days.lengths[0] + _STALE_DAYS:
            continue
        history, has_begun = days.values[: today + 1, s], n_after < days.lengths[0]
        n_open = np.isnan(begun[:, s]).sum() if has_storms else max(n_after, 1)
        n_open = min(n_open, days.lengths[0])
        runs = Coming(max(n_after - n_open, 0), n_open), Coming(n_after, days.lengths[1])
        for t, coming in enumerate(runs[:n_periods]):
            # Today's rain says nothing of a whole month's that the model does not know better.
            if has_storms and (t or not has_begun):
                continue
            means = remainders.from_history(
                history, coming, days.year_days, state.water[s], has_storms
            )
            if means is None and has_begun and not t:
                latest = np.nanmean(history[-2:]) * to_value[0, s] - origin[0, s]
                means = (by_memory.of(s, latest, coming) + origin[0, s]) / to_value[0, s]
            if means is not None:
                whole = means if t or has_storms else _with_gaps(means, begun[:, s], n_after)
                samples[t, s] = whole * to_value[t, s] - origin[t, s]
    if not (drawn := ~np.isnan(samples[..., 0])).any():
        return None
    share, part = np.zeros((2, n_periods, n_series))
    share[0] = (~np.isnan(begun)).mean(axis=0) * drawn[0]
    part[0] = np.nansum(begun * to_value[0] - origin[0], axis=0) / len(begun) * drawn[0]
    return FirstPeriods(
        Quantiles.of(*sample_distributions(np.nan_to_num(samples))), drawn, share, part
    )


def _with_gaps(means: Floats, begun: Floats, n_after: int) -> Floats:
    """The mean of all the period's unobserved days. Those before today are interpolated."""
    known, n_after = np.flatnonzero(~np.isnan(begun)), min(n_after, len(begun))
    gaps = np.flatnonzero(np.isnan(begun[: len(begun) - n_after]))
    if not len(gaps):
        return means
    return (np.interp(gaps, known, begun[known]).sum() + n_after * means) / (len(gaps) + n_after)


class _Memory:
    """Remainders from the model alone, for a series whose history is short."""

    def __init__(self, state: State, quantiles: Quantiles, period: int, length: int) -> None:
        self._state, self._quantiles, self._period, self._length = state, quantiles, period, length

    def of(self, s: int, latest: float, coming: Coming) -> Floats:
        its_quantiles = Quantiles(*(np.ascontiguousarray(x[:, s : s + 1]) for x in self._quantiles))
        observed = self._state.parameters.variables["observed"].to_numpy()[..., s : s + 1]
        anomalies = observed - self._state.origin[:, s : s + 1]
        scores = its_quantiles.scores(anomalies, np.arange(self._state.n_periods)).ravel()
        lag1 = float(scores[1:] @ scores[:-1] / (scores @ scores + 1e-9))
        today = its_quantiles.scores(np.array([[latest]]), np.array([self._period])).item()
        coming_scores = remainders.scores_from_memory(today, coming, lag1, self._length)
        return its_quantiles.values(coming_scores[:, None], np.full(N_VALUES, self._period))[:, 0]
