"""Read the last year of a record that runs up to today, as the model read its own."""

import re
from typing import NamedTuple

import numpy as np
import xarray as xr

from xsynth.ensemble.matching import pair_up
from xsynth.kernels.distributions.quantiles import Quantiles
from xsynth.kernels.runtime import Floats
from xsynth.messages import listing, warn
from xsynth.record import calendars
from xsynth.record.layout import Layout
from xsynth.record.periods import Periods, read_periods
from xsynth.record.timeline import Timeline

_UNHEARD_OF = 4.0  # a normal score


class Recent(NamedTuple):
    values: Floats  # (step, series): a year up to the last complete period, NaN where missing
    next_year: int
    next_period: int  # from 0


def read_recent(
    record: xr.Dataset | xr.DataArray,
    like: xr.Dataset | xr.DataArray,
    layout: Layout,
    quantiles: Quantiles,
) -> Recent:
    """`like` is any ensemble of the model's, for its labels and its way of reading."""
    try:
        pair = pair_up(like, record, {}, whole_record=True)
        if lacking := [dim for dim in pair.extra_dims if like.sizes[dim] > 1]:
            raise ValueError(f"the record lacks the dimension {lacking[0]!r}")
    except ValueError as error:
        advice = re.sub(r", or pass variables=|; is it the ensemble\?", "", str(error))
        advice = advice.replace("the ensemble", "the model")
        advice = advice.replace("to compare the rest, pass variables=", "select only ")
        raise ValueError(f"given= does not match the model: {advice}") from None
    periods = read_periods(pair.obs, {**pair.options, "freq": pair.ensemble.timeline.step})
    n_periods, end = calendars.PERIODS[periods.freq], _end(periods, Timeline.of(pair.obs))
    year = np.full((n_periods, periods.values.shape[1] + 1), np.nan)
    year[-min(end, n_periods) :, :-1] = periods.values[max(end - n_periods, 0) : end]
    # The extra column stands for any series that has no value at all.
    values = year[:, periods.layout.positions_of(layout)]
    if (late := np.isnan(values[-1])).any():
        warn(
            f"given= lacks the latest period of {listing(np.array(layout.labels)[late])}, so "
            "their state is inferred from their own past and from the other series"
        )
    years, period = divmod(end, n_periods)
    scores = quantiles.scores(values, (period + np.arange(n_periods)) % n_periods)
    if (foreign := (abs(scores) > _UNHEARD_OF).sum(axis=0) > n_periods / 2).any():
        warn(
            f"most of the last year in given= is beyond anything that was fitted, for "
            f"{listing(np.array(layout.labels)[foreign])}; check its units"
        )
    return Recent(values, periods.bins.first_year + years, period)


def _end(periods: Periods, timeline: Timeline) -> int:
    """The number of periods up to the last that is over, and that any series has."""
    known = ~np.isnan(periods.values).all(axis=1)
    if timeline.step in ("daily", "sub-daily"):
        known &= periods.bins.edges[1:] <= timeline.stamps.max() // calendars.DAY + 1
    if not known.any():
        step = periods.freq.removesuffix("ly")
        raise ValueError(f"given= holds no complete {step}; pass a longer record")
    return int(np.flatnonzero(known)[-1]) + 1
