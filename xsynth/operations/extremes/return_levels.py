"""The levels that a year's highest or lowest running mean reaches once in so many years."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xsynth.ensemble import blocks
from xsynth.ensemble.blocks import Place
from xsynth.ensemble.intake import Ensemble
from xsynth.ensemble.provenance import Provenance
from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.statistics.extremes import levels_of_ranked, rank_at, window_means
from xsynth.messages import counted, listing, warn
from xsynth.operations.inflows import (
    Inflows,
    Labelled,
    in_its_own_steps,
    in_the_form_of,
    is_record,
    labelled,
)
from xsynth.options.declared import Reading, Selecting
from xsynth.options.signatures import completed, picked
from xsynth.record.cleaning import as_record
from xsynth.record.series.variables import as_dataset
from xsynth.record.time.timeline import Timeline

# A window counts if it has this share of its steps. With more, scattered gaps would rule out most
# long windows, and the year's extreme with them. With fewer, a few steps would stand for the whole.
_LEAST_OF_A_WINDOW = 0.75
# A record should be this many times the return period. It cannot be lengthened as an ensemble can,
# so more would warn of ordinary practice.
_FEWEST_IN_A_RECORD = 2


class Ranking(NamedTuple):
    """Which extremes to take from each year."""

    year_edges: Array  # the step at which each whole year begins, and then the end
    windows: Sequence[int]
    sign: int  # -1 for the lowest, so that a larger signed value is always rarer
    summed: Array  # (series,)
    min_coverage: float


class RankedYears(NamedTuple):
    ranked: Floats  # (window, series, rank), from the most extreme year on
    n_years: Array  # (window, series): those that count
    n_gappy: Array  # (series,): years that have values, but too few
    n_bridged: Array  # (series,): years that count, though their windows have gaps

    def levels(self, periods: Sequence[float]) -> Floats:
        """(window, series, period)."""
        return levels_of_ranked(self.ranked, self.n_years, np.array(periods, float))


class _ChunkYears(NamedTuple):
    """What one chunk shows of the years that it touches."""

    years: slice
    extremes: Floats  # (realization, year, window, series), signed
    n_known: Array  # (realization, year, series)


def return_levels(obj: Labelled, options: Mapping[str, Any]) -> Any:
    steps, periods = steps_of(obj, options), options["return_periods"]
    extremes, layout = rank_years(steps, options, periods[0]), steps.axes.layout
    warn_if_unsure(steps, extremes, periods[-1], options)
    windows = {"long_name": f"window, in {steps.axes.time.step_name}s"}
    grid = xr.DataArray(
        np.empty((len(options["windows"]), len(periods))),
        {
            "window": ("window", options["windows"], windows),
            "return_period": ("return_period", periods, {"long_name": "return period, in years"}),
        },
    )
    by_case = extremes.levels(periods).swapaxes(1, 2).reshape(grid.size, -1)
    by_case[:, layout.turns > 0] = np.nan
    result = labelled(da.from_array(by_case, chunks=-1), obj, steps, grid, by_realization=False)
    result = result.compute(scheduler="threads")
    for name in layout.names:
        columns = layout.numbers(name)[layout.numbers(name) >= 0]
        units = layout.template[name].attrs.get("units")
        result[name].attrs = {
            "long_name": describe(options["extreme"], steps.summed[columns]),
            "years_counted": int(extremes.n_years[:, columns].max(initial=0)),
        } | ({"units": units} if units else {})
    return in_the_form_of(obj, result, layout)


def describe(extreme: str, summed: Array) -> str:
    of_window = "sum" if summed.all() else "sum or mean" if summed.any() else "mean"
    return f"annual {'highest' if extreme == 'max' else 'lowest'} running {of_window}"


def steps_of(obj: Labelled, options: Mapping[str, Any]) -> Inflows:
    """An ensemble or a record in its own steps, and in years that begin as asked."""
    ds, start_month = as_dataset(obj), options["year_start_month"]
    if is_record(ds):
        ds, reading = as_record(ds, options), completed(Reading, picked(Selecting, options))
        steps = Inflows.of_periods(in_its_own_steps(ds, Timeline.of(ds), reading))
    else:
        warn_if_chosen(obj)
        ensemble = Ensemble.of(obj, options).only(options["variables"])
        steps = Inflows.of_ensemble(ensemble, options["aggregate"])
    return steps.in_years_from(start_month)


def rank_years(steps: Inflows, options: Mapping[str, Any], shortest_period: float) -> RankedYears:
    """Only as many years are kept as the shortest return period needs."""
    axis, windows = steps.axes.time, options["windows"]
    if not len(edges := axis.whole_years()):
        raise ValueError(
            f"there is no whole year that begins in month {axis.start_month}; use longer series, "
            "or pass year_start_month= to begin the years where the series do"
        )
    if not _usable_years(edges, windows[-1]).any():
        raise ValueError(
            f"a window of {counted(windows[-1], axis.step_name)} leaves no year to rank; shorten it"
        )
    sign = 1 if options["extreme"] == "max" else -1
    plan = Ranking(edges, windows, sign, steps.summed, options["min_coverage"])
    shape = len(edges) - 1, len(windows) + 1, len(steps.summed)
    years = blocks.fold(_advance, _signed_extremes, steps.values, plan, shape)
    years = years.reshape(-1, *shape[1:])
    years, n_bridged = years[:, :-1], years[:, -1].sum(axis=0)
    count = min(math.ceil(rank_at(shortest_period, len(years))), len(years))
    counts = (mark.sum(axis=0) for mark in (da.isfinite(years), da.isnan(years[:, 0])))
    rarest = da.where(da.isnan(years), -np.inf, years).topk(count, axis=0)
    # A record is in memory, and is not sent to a cluster.
    where = {} if steps.ensemble else {"scheduler": "threads"}
    rarest, n_years, n_gappy, n_bridged = dask.compute(rarest, *counts, n_bridged, **where)
    ranked = np.where(np.isfinite(rarest), sign * rarest, np.nan)
    return RankedYears(np.moveaxis(ranked, 0, -1), n_years, n_gappy, n_bridged)


def warn_if_unsure(
    steps: Inflows, extremes: RankedYears, period: float, options: Mapping[str, Any]
) -> None:
    layout = steps.axes.layout
    labels, n_years = np.array(layout.labels), extremes.n_years.min(axis=0)
    if layout.turns.any():
        warn(f"a direction has no highest or lowest, so {listing(labels[layout.turns > 0])} is NaN")
    if extremes.n_gappy.any():
        warn(
            f"left out up to {counted(int(extremes.n_gappy.max()), 'year')} of "
            f"{listing(labels[extremes.n_gappy > 0])}, whose gaps may hide an extreme. To count "
            "them, lower min_coverage="
        )
    if extremes.n_bridged.any():
        warn(
            f"up to {counted(int(extremes.n_bridged.max()), 'year')} of "
            f"{listing(labels[extremes.n_bridged > 0])} have gaps, and still count. A window with "
            f"{_LEAST_OF_A_WINDOW:.0%} of its steps takes their mean, and a highest sum only what "
            "was observed; fill the gaps to have it otherwise"
        )
    if steps.ensemble:
        # The empty cells of a grid have no years, and need no more.
        warn_if_short(n_years[n_years > 0].min(initial=n_years.max()), period, "a level")
        is_peak = options["extreme"] == "max" and options["windows"][-1] * steps.days.max() < 28
        if not is_peak or not layout.supply.all():
            warn_if_beyond_record(steps.ensemble.provenance, period)
        elif not layout.all_rain.all():
            doubt = "can be too mild on a dry river"
            warn_if_beyond_record(steps.ensemble.provenance, period, doubt)
    elif (short := n_years < _FEWEST_IN_A_RECORD * period).any():
        warn(
            f"the {n_years[short].max()} whole years of {listing(labels[short])} are too few to "
            f"tell a level of 1 in {period:g}, and one that is rarer than the record is NaN. "
            "Generate an ensemble with uncertainty=True, and take its levels"
        )


def _usable_years(year_edges: Array, window: int) -> Array:
    """A window belongs to the year in which it ends, so the first years lack some of theirs."""
    return year_edges[1:] - (window - 1) >= np.diff(year_edges) / 2


def _advance(
    place: Place, block: Floats, before: tuple[Floats, list[_ChunkYears]] | None, plan: Ranking
) -> tuple[Floats, list[_ChunkYears]]:
    """The state is the steps with which the next chunk's first windows begin, and the parts."""
    n_before = plan.windows[-1] - 1
    lead, parts = before or (np.full((len(block), n_before, block.shape[2]), np.nan), [])
    joined = np.concatenate([lead, block], axis=1)
    edges = plan.year_edges.clip(place.steps.start, place.steps.stop) - place.steps.start
    if len(years := np.flatnonzero(np.diff(edges))):
        starts, stop = edges[years], edges[-1]
        extremes = [
            np.fmax.reduceat(
                plan.sign
                * _means(joined[:, n_before + 1 - w : n_before + stop], w, place.steps.start, plan),
                starts,
                axis=1,
            )
            for w in plan.windows
        ]
        n_known = np.add.reduceat(~np.isnan(block[:, :stop]), starts, axis=1)
        parts = [
            *parts,
            _ChunkYears(slice(years[0], years[-1] + 1), np.stack(extremes, 2), n_known),
        ]
    return joined[:, joined.shape[1] - n_before :].copy(), parts


def _means(values: Floats, window: int, first_step: int, plan: Ranking) -> Floats:
    """Of each window's known steps. Rain that was not observed never adds to a highest sum."""
    if window == 1 or not np.isnan(values[:, max(window - 1 - first_step, 0) :].sum()):
        return window_means(values, window)
    covered, means = (window_means(x, window) for x in (~np.isnan(values), np.nan_to_num(values)))
    covered = np.where(covered >= _LEAST_OF_A_WINDOW, covered, np.nan)
    covered[:, : max(window - 1 - first_step, 0)] = np.nan  # These begin before the first step.
    return means / np.where(plan.summed & (plan.sign > 0), np.ceil(covered), covered)


def _signed_extremes(place: Place, last: tuple[Floats, list[_ChunkYears]], plan: Ranking) -> Floats:
    """(realization, year, window, series). A year with too many gaps is NaN, and one with nothing
    -inf. After the windows comes whether the year counts though its windows have gaps.
    """
    lengths, (lead, parts) = np.diff(plan.year_edges)[:, None], last
    n_known = np.zeros((len(lead), len(lengths), lead.shape[2]))
    extremes = np.full((*n_known.shape[:2], len(plan.windows), lead.shape[2]), -np.inf)
    for part in parts:
        extremes[:, part.years] = np.fmax(extremes[:, part.years], part.extremes)
        n_known[:, part.years] += part.n_known
    for i, window in enumerate(plan.windows):
        extremes[:, :, i] *= np.where(plan.summed, window, 1)
        extremes[:, ~_usable_years(plan.year_edges, window), i] = -np.inf
    gappy = (n_known > 0) & (n_known < plan.min_coverage * lengths)
    bridged = (n_known > 0) & (n_known < lengths) & ~gappy & (plan.windows[-1] > 1)
    return np.concatenate([np.where(gappy[:, :, None], np.nan, extremes), bridged[:, :, None]], 2)


# --------------------------------------------------------------------------------------------------
# What to know before trusting a return period.

FEWEST_EVENTS = 5  # With fewer, a return period is unsure by more than a factor of two.
INTERVAL_COVERS = "the ensemble's size only, not the record's shortness"


def warn_if_short(n_years: float, period: float, event: str) -> None:
    if n_years < FEWEST_EVENTS * period:
        warn(
            f"the ensemble's {n_years:,.0f} years are too few to tell {event} of 1 in "
            f"{period:g}; generate {FEWEST_EVENTS * period:,.0f} at the least"
        )


def warn_if_beyond_record(
    provenance: Provenance, period: float, doubt: str = "comes out too mild"
) -> None:
    if 0 < provenance.n_years_fitted < period and not provenance.is_uncertain:
        warn(
            f"a return period of more than the {provenance.n_years_fitted} years that were fitted "
            f"{doubt}, since this ensemble takes the record's statistics as exact. "
            "Generate it with uncertainty=True"
        )


def warn_if_chosen(obj: xr.Dataset | xr.DataArray) -> None:
    marks = {"weight", "source_realization"} & set(obj.coords)
    if any("realization" in obj[name].dims for name in marks):
        warn(
            "these realizations were chosen, and are no random sample, so they cannot say how rare "
            "anything is. Use the ensemble that they were chosen from"
        )
