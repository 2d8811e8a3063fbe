"""``given=``: traces that follow on from the last year of a record that runs up to today."""

import math
from dataclasses import replace
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xsynth.ensemble import blocks
from xsynth.handover.matching import Parties
from xsynth.handover.pairing import Wording, pair_up
from xsynth.kernels import streams
from xsynth.kernels.adjustments.conditioning import HORIZON_YEARS, Regression
from xsynth.kernels.distributions.quantiles import Quantiles
from xsynth.kernels.runtime import Floats, one_blas_thread
from xsynth.messages import listing, warn
from xsynth.models.assembling import blank_ensemble
from xsynth.models.stages.sampler import Draw, Request, Sampler, to_learn_from
from xsynth.models.state import State
from xsynth.record.periods import Periods
from xsynth.record.present import brought_to
from xsynth.record.time import calendars
from xsynth.record.time.timeline import Timeline

_UNHEARD_OF = 4.0  # a normal score
_FEWEST_YEARS = 400  # to regress on, for a large grid; fewer would save memory, and lose skill
_WORDING = Wording(Parties("given=", "the model"), "select only ")


class _Recent(NamedTuple):
    values: Floats  # (step, series): a year up to the last complete period, NaN where missing
    next_year: int
    next_period: int  # from 0


class _Traces(NamedTuple):
    quantiles: Quantiles
    kept: slice  # of the steps; the year before it is a trace's own past
    seed: int


def apply(sampler: Sampler, request: Request) -> Sampler:
    asked, state, method = request
    if asked["given"] is None:
        return sampler
    if asked["start_year"] is not None:
        raise ValueError("the traces start where given= ends, so leave out start_year")
    recent, n_periods = _read(asked["given"], state, method.quantiles()), state.n_periods
    # A trace needs a year of its own past, and may start in the middle of the next.
    lead = n_periods + recent.next_period
    extra = math.ceil(lead / n_periods)

    def draw(wanted: Draw) -> da.Array:
        kept = slice(lead, lead + wanted.n_years * n_periods)
        longer = wanted._replace(n_years=wanted.n_years + extra, overlap=extra)
        traces = blocks.shared(_Traces(sampler.quantiles(), kept, wanted.seed), "traces")
        (pilot,) = to_learn_from(
            method.draw(method.sample_in_one_run(longer)), n_periods, _FEWEST_YEARS
        )
        past = blocks.shared((method.quantiles(), recent.values, state.effective_years), "given")
        regression = dask.delayed(_regress, pure=True)(pilot, traces, past)
        values = blocks.whole(sampler.draw(longer), "given=")
        chunks = values.chunks[0], (kept.stop - lead,), values.chunks[2]
        return blocks.map_places(
            _block, values, wanted.which.start, traces, regression, chunks=chunks
        )

    return replace(
        sampler,
        draw=draw,
        population=None,
        start=(recent.next_year, recent.next_period),
        attrs={**sampler.attrs, "given": "the traces follow on from an observed past"},
        differences=(*sampler.differences, "it starts from given flows"),
    )


def _regress(pilot: Floats, traces: _Traces, past: tuple[Quantiles, Floats, Floats]) -> Regression:
    """`pilot` is one long realization of the method, which has the first of `past` as quantiles."""
    (quantiles, recent, effective_years), kept = past, traces.kept
    n_periods = len(recent)
    run = pilot[0]
    scores = quantiles.scores(run, np.arange(len(run)) % n_periods)
    horizon = min(kept.stop - kept.start, HORIZON_YEARS * n_periods)
    start = kept.start - n_periods
    observed = traces.quantiles.scores(recent, np.arange(start, kept.start) % n_periods)
    with one_blas_thread():
        return Regression.of(scores, start, observed, horizon, effective_years)


def _block(
    values: Floats, place: blocks.Place, start: int, traces: _Traces, regression: Regression
) -> Floats:
    (quantiles, kept, seed), first = traces, start + place.first
    n_periods = len(quantiles.table)
    periods, before = (
        np.arange(values.shape[1]) % n_periods,
        slice(kept.start - n_periods, kept.start),
    )
    ties = quantiles.draw_ties(streams.stream_key(seed, streams.TIES), first, values.shape[:2])
    # Its past takes no ties, so that its zeros are scored as the observed ones are.
    past = quantiles.scores(values[:, before], periods[before])
    coming = quantiles.scores(values[:, kept], periods[kept], ties[:, kept])
    regression.shift(past, coming)
    return quantiles.values(coming, periods[kept])


def _read(record: xr.Dataset | xr.DataArray, state: State, quantiles: Quantiles) -> _Recent:
    like, layout = blank_ensemble(state), state.layout
    pair = pair_up(like, record, {}, whole_record=True, as_fitted=False, wording=_WORDING)
    if lacking := [dim for dim in pair.extra_dims if like.sizes[dim] > 1]:
        raise ValueError(f"given= lacks the dimension {lacking[0]!r}, which the model has")
    periods = pair.read(state.options["freq"])
    if state.present:
        periods = brought_to(state.present.only(layout.positions_of(periods.layout)), periods)
    n_periods, end = calendars.PERIODS[periods.axis.step], _end(periods, Timeline.of(pair.obs))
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
    seasons = (period + np.arange(n_periods)) % n_periods
    values = (state.reaches.with_gains(values) if state.reaches else values) - state.origin[seasons]
    scores = quantiles.scores(values, seasons)
    if (foreign := (abs(scores[:, : len(late)]) > _UNHEARD_OF).sum(axis=0) > n_periods / 2).any():
        warn(
            f"most of the last year in given= is beyond anything that was fitted, for "
            f"{listing(np.array(layout.labels)[foreign])}; check its units"
        )
    return _Recent(values, periods.axis.first_year + years, period)


def _end(periods: Periods, timeline: Timeline) -> int:
    """The number of periods up to the last that is over, and that any series has."""
    known = ~np.isnan(periods.values).all(axis=1)
    if timeline.step in ("daily", "sub-daily"):
        known &= periods.axis.day_edges[1:] <= timeline.stamps.max() // calendars.DAY + 1
    if not known.any():
        step = periods.axis.step.removesuffix("ly")
        raise ValueError(f"given= holds no complete {step}; pass a longer record")
    return int(np.flatnonzero(known)[-1]) + 1
