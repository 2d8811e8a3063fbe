"""``given=``: traces that follow on from a record that runs up to today."""

import math
from dataclasses import replace
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xsynth.ensemble import blocks
from xsynth.ensemble.recent import Recent, Settled
from xsynth.handover.matching import Parties
from xsynth.handover.pairing import Wording, pair_up
from xsynth.kernels import streams
from xsynth.kernels.adjustments.conditioning import HORIZON_YEARS, Regression
from xsynth.kernels.distributions.quantiles import Quantiles
from xsynth.kernels.networks.tree import Reaches
from xsynth.kernels.runtime import Floats, one_blas_thread
from xsynth.messages import listing, warn
from xsynth.models.stages.given_days import FirstPeriods, read_days
from xsynth.models.stages.sampler import Draw, Request, Sampler, to_learn_from
from xsynth.models.state import State, blank_ensemble
from xsynth.record.periods import Periods
from xsynth.record.present import brought_to
from xsynth.record.time import calendars
from xsynth.record.time.timeline import Timeline

_UNHEARD_OF = 4.0  # a normal score
# A large grid is regressed on at least this many years. Fewer would save memory and lose skill.
_FEWEST_YEARS = 400
_WORDING = Wording(Parties("given=", "the model"), "select only ")


class _Past(NamedTuple):
    values: Floats  # (step, series): a year up to the last complete period, NaN where missing
    start: tuple[int, int]  # of the traces: a year, and a period in it from 0
    recent: Recent | None = None  # Both are None for a record of whole periods.
    opening: FirstPeriods | None = None


class _Traces(NamedTuple):
    quantiles: Quantiles
    kept: slice  # of the steps; the year before it is a trace's own past
    seed: int
    opening: FirstPeriods | None


class _Regressions(NamedTuple):
    on_past: Regression
    on_opening: Regression | None  # of the periods after the opening, on the year that ends with it


def apply(sampler: Sampler, request: Request) -> Sampler:
    asked, state, method = request
    if asked["start_year"] is not None:
        raise ValueError("the traces start where given= ends, so leave out start_year")
    given = _read(asked["given"], state, method.quantiles(), sampler.quantiles())
    n_periods = state.n_periods
    # A trace needs a year of its own past, and may start in the middle of the next.
    lead = n_periods + given.start[1]
    extra = math.ceil(lead / n_periods)

    def draw(wanted: Draw) -> da.Array:
        kept = slice(lead, lead + wanted.n_years * n_periods)
        longer = wanted._replace(n_years=wanted.n_years + extra, overlap=extra)
        traces = blocks.shared(
            _Traces(sampler.quantiles(), kept, wanted.seed, given.opening), "traces"
        )
        (pilot,) = to_learn_from(
            method.draw(method.sample_in_one_run(longer)), n_periods, _FEWEST_YEARS
        )
        past = blocks.shared((method.quantiles(), given.values, state.effective_years), "given")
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
        start=given.start,
        recent=given.recent,
        attrs={**sampler.attrs, "given": "the traces follow on from an observed past"},
        differences=(*sampler.differences, "it starts from given flows"),
    )


def _regress(
    pilot: Floats, traces: _Traces, past: tuple[Quantiles, Floats, Floats]
) -> _Regressions:
    """`pilot` is one long realization of the method, which has the first of `past` as quantiles."""
    (quantiles, recent, effective_years), kept = past, traces.kept
    n_periods = len(recent)
    run = pilot[0]
    scores = quantiles.scores(run, np.arange(len(run)) % n_periods)
    horizon = min(kept.stop - kept.start, HORIZON_YEARS * n_periods)
    start = kept.start - n_periods
    observed = traces.quantiles.scores(recent, np.arange(start, kept.start) % n_periods)
    with one_blas_thread():
        on_past = Regression.of(scores, start, observed, horizon, effective_years)
        if not traces.opening:
            return _Regressions(on_past, None)
        n_opening, all_known = len(traces.opening.drawn), np.zeros(observed.shape)
        later = start + n_opening, all_known, min(horizon - n_opening, n_periods), effective_years
        return _Regressions(on_past, Regression.of(scores, *later))


def _block(
    values: Floats, place: blocks.Place, start: int, traces: _Traces, regressions: _Regressions
) -> Floats:
    (quantiles, kept, seed, opening), first = traces, start + place.first
    n_periods = len(quantiles.table)
    periods = np.arange(values.shape[1]) % n_periods
    before = slice(kept.start - n_periods, kept.start)
    ties = quantiles.draw_ties(streams.stream_key(seed, streams.TIES), first, values.shape[:2])
    # Its past takes no ties, so that its zeros are scored as the observed ones are.
    past = quantiles.scores(values[:, before], periods[before])
    coming = quantiles.scores(values[:, kept], periods[kept], ties[:, kept])
    if not opening or not regressions.on_opening:
        regressions.on_past.shift(past, coming)
        return quantiles.values(coming, periods[kept])
    # A trace's own first scores, which know nothing of today, serve as draws of the remainders.
    n_opening, periods = len(opening.drawn), periods[kept]
    remainders = opening.quantiles.values(coming[:, :n_opening], np.arange(n_opening))
    regressions.on_past.shift(past, coming)
    whole = opening.part + (1 - opening.share) * remainders
    surprise = quantiles.scores(whole, periods[:n_opening], ties[:, kept][:, :n_opening])
    regressions.on_opening.respond(surprise, opening.drawn, coming)
    values = quantiles.values(coming, periods)
    np.copyto(values[:, :n_opening], remainders, where=opening.drawn)
    return values


def _read(
    record: xr.Dataset | xr.DataArray, state: State, fitted: Quantiles, of_traces: Quantiles
) -> _Past:
    like, layout = blank_ensemble(state), state.layout
    pair = pair_up(like, record, {}, whole_record=True, as_fitted=False, wording=_WORDING)
    if lacking := [dim for dim in pair.extra_dims if like.sizes[dim] > 1]:
        raise ValueError(f"given= lacks the dimension {lacking[0]!r}, which the model has")
    periods, timeline = pair.read(state.options["freq"]), pair.timeline
    if state.present:
        periods = brought_to(state.present.only(layout.positions_of(periods.layout)), periods)
    n_periods, end = calendars.PERIODS[periods.axis.step], _end(periods, timeline)
    year = np.full((n_periods, periods.values.shape[1] + 1), np.nan)
    year[n_periods - min(end, n_periods) :, :-1] = periods.values[max(end - n_periods, 0) : end]
    # The extra column stands for any series that has no value at all.
    values = year[:, periods.layout.positions_of(layout)]
    years, period = divmod(end, n_periods)
    start, recent, opening = (periods.axis.first_year + years, period), None, None
    late = np.isnan(values[-1])
    if timeline.step not in calendars.PERIODS:
        recent, opening = read_days(pair, state, start, values[-1], of_traces)
        late &= np.isnan(recent.days).all(axis=0)
    if late.any():
        warn(
            f"given= lacks the latest period of {listing(np.array(layout.labels)[late])}, so "
            "their state is inferred from their own past and from the other series"
        )
    seasons = (period + np.arange(n_periods)) % n_periods
    values = (state.reaches.with_gains(values) if state.reaches else values) - state.origin[seasons]
    scores = fitted.scores(values, seasons)
    if (foreign := (abs(scores[:, : len(late)]) > _UNHEARD_OF).sum(axis=0) > n_periods / 2).any():
        warn(
            f"most of the last year in given= is beyond anything that was fitted, for "
            f"{listing(np.array(layout.labels)[foreign])}; check its units"
        )
    return _Past(values, start, recent, opening)


def _end(periods: Periods, timeline: Timeline) -> int:
    """The number of periods up to the last that is over, and that any series has."""
    known = ~np.isnan(periods.values).all(axis=1)
    if timeline.step in ("daily", "sub-daily"):
        known &= periods.axis.day_edges[1:] <= timeline.stamps.max() // calendars.DAY + 1
        if not known.any():
            return int(np.flatnonzero(periods.touched)[-1])
    if not known.any():
        raise ValueError(f"given= holds no complete {periods.axis.step_name}; pass a longer record")
    return int(np.flatnonzero(known)[-1]) + 1


# --------------------------------------------------------------------------------------------------
# Join the observed days of ``given=`` to the remainder that was drawn for the first period.


class _Settling(NamedTuple):
    settled: Settled
    reaches: Reaches | None
    gained: Floats | None  # (series,): on the days that both ends of its reach have reported


def with_observed_days(sampler: Sampler, request: Request) -> Sampler:
    state = request.state
    assert sampler.recent is not None
    axis, reaches = state.axis(sampler.start, 1), state.reaches
    if not (settled := sampler.recent.settled(axis, state.summed)):
        return sampler
    of_gains = reaches and sampler.recent.changed(reaches.tree.gains).settled(axis, state.summed)
    gained = of_gains.part[0] if of_gains else None
    # Directions do not add up, so a period keeps the one that was drawn for it.
    settled = Settled(*(x * (state.layout.turns == 0) for x in settled))

    def draw(wanted: Draw) -> da.Array:
        rule = blocks.shared(_Settling(settled, reaches, gained), "observed")
        return blocks.map_places(_with_observed_days, sampler.draw(wanted), rule)

    return replace(sampler, draw=draw)


def _with_observed_days(remainders: Floats, place: blocks.Place, rule: _Settling) -> Floats:
    values = np.array(remainders)
    rule.settled.restore(values)
    if (reaches := rule.reaches) and np.ptp(rule.settled.share[:, reaches.series]):
        # A gauge that has not yet reported a flood must still get it from the one above.
        values[:, :1] = reaches.tree.never_newly_losing(
            values[:, :1], remainders[:, :1], rule.gained
        )
    return values
