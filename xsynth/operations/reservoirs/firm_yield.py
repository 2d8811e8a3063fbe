"""The largest demand that a reservoir meets: always, or in all but one year of many."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xsynth.ensemble import blocks
from xsynth.ensemble.blocks import Place
from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.supply import yields
from xsynth.messages import listing, warn
from xsynth.operations.extremes import return_levels
from xsynth.operations.inflows import Gaps, Inflows, Labelled, in_the_form_of, is_lazy, labelled
from xsynth.operations.reservoirs.supply_cases import Cases, Scheme, Study
from xsynth.options.declared import Factor

# Each pass over the ensemble tries this many yields. More need fewer passes, but slower ones.
_TRIED = 256
_PRECISION, _MOST_PASSES = 2e-4, 6
_Z_90 = 1.645
# A full start is forgotten once this many times the capacity has been supplied. More warns of
# larger reservoirs' bias in longer runs, and more often by chance.
_FORGOTTEN = 1000
_ESTIMATES = "low", "best", "high"


class _YieldSearch(NamedTuple):
    cases: Cases
    pattern: Floats  # (case, month, series), with a mean of 1

    def unknown(self, place: Place, gaps: Gaps) -> Array:
        """(case, realization, series): where the answer is NaN."""
        lacking = np.isnan(self.pattern).any(axis=1, keepdims=True) | gaps.broken
        return np.asarray(lacking | self.cases.unsized(place, len(gaps.broken)))


class _Trial(NamedTuple):
    plan: _YieldSearch
    closing: Array
    yields: Floats  # (case, series, yield)


class _Counts(NamedTuple):
    """Of the years that fail, over the whole ensemble. Each is (case, series, ...)."""

    years: Floats
    spells: Floats
    early: Floats
    steps: Floats  # that have a value
    squares: Floats  # of each realization's years

    def clustering(self, n_realizations: int) -> Floats:
        """How many times a Poisson count's variance theirs is."""
        between = (self.squares - self.years**2 / n_realizations) / np.maximum(self.years, 1)
        return np.maximum(np.maximum(between, 2 * self.years / np.maximum(self.spells, 1) - 1), 1)


def firm_yield(
    obj: Labelled,
    capacity: Factor,
    pattern: Factor | None,
    initial: Factor | None,
    options: Mapping[str, Any],
) -> Any:
    period = options["return_period"]
    if options["interval"] and period is None:
        raise ValueError(
            "interval=True needs a return_period; without one, each realization has a yield"
        )
    study = Study.of(obj, Scheme(_unitless(pattern), capacity, initial, "pattern"), options)
    inflows, grid, by_month = study.inflows, study.grid, study.cases.demand.by_month()
    if (by_month.sum(axis=1) == 0).any():
        raise ValueError("pattern is zero in every month; give each month's demand, in any units")
    plan = _YieldSearch(study.cases, by_month / by_month.mean(axis=1, keepdims=True))
    about = "largest demand that is always met"
    if period is None:
        firm = blocks.fold(_advance, _firm, inflows.values, plan, (grid.size, len(inflows.summed)))
        firm = da.moveaxis(firm, 0, -2)
    else:
        return_levels.warn_if_chosen(obj)
        if inflows.ensemble:
            return_levels.warn_if_beyond_record(inflows.ensemble.provenance, period)
        about = f"demand that fails in one year of {period:g}"
        firm = da.from_array(_for_period(inflows, plan, period, options["interval"]), chunks=-1)
        if options["interval"]:
            grid = grid.expand_dims(estimate=list(_ESTIMATES))
            about += f", with a 90% interval that covers {return_levels.INTERVAL_COVERS}"
    result = labelled(firm, obj, inflows, grid, by_realization=period is None)
    result = result.compute(scheduler="threads") if period or not is_lazy(obj) else result
    layout = inflows.axes.layout
    for name in layout.names:
        units = layout.template[name].attrs.get("units")
        result[name].attrs = {"long_name": about} | ({"units": units} if units else {})
    return in_the_form_of(obj, result, layout)


def _unitless(pattern: Any) -> Any:
    if isinstance(pattern, Mapping):
        return {name: _unitless(shares) for name, shares in pattern.items()}
    if isinstance(pattern, xr.DataArray):
        return pattern.drop_attrs(deep=False).drop_vars("units", errors="ignore")
    return 1.0 if pattern is None else pattern


def _advance(
    place: Place, inflow: Floats, before: Any, plan: _YieldSearch
) -> tuple[yields.MassCurve, Gaps]:
    steps, (capacity, deficit) = plan.cases.steps, plan.cases.sizes(place, len(inflow))
    curve, gaps = before or (yields.MassCurve.starting(deficit), None)
    is_last, steps = place.steps.stop == len(steps.days), steps.during(place.steps)
    curve = yields.firm_yields(inflow, plan.pattern, steps, capacity, curve, is_last)
    return curve, Gaps.of(inflow, gaps)


def _firm(place: Place, last: tuple[yields.MassCurve, Gaps], plan: _YieldSearch) -> Floats:
    """(realization, case, series)."""
    return np.where(plan.unknown(place, last[1]), np.nan, last[0].yields).swapaxes(0, 1)


def _for_period(inflows: Inflows, plan: _YieldSearch, period: float, interval: bool) -> Floats:
    """(estimate and case, series). Each pass narrows the yield to one of `_TRIED` intervals."""
    axes, values = inflows.axes, inflows.values
    years = axes.time.years_since_start()
    n_years = int(years[-1]) + 1
    closing = (np.diff(years, append=-1) != 0) * (1 + (years >= n_years // 2))

    # The bracket is (case, series, estimate).
    high = _too_much(values.blocks[0, 0].compute(), plan.cases)[..., None]
    low = np.zeros(high.shape)
    for n_done in range(_MOST_PASSES):
        tried = low[..., None] + (high - low)[..., None] * np.arange(1, _TRIED + 1) / _TRIED
        counts = _count(values, _Trial(plan, closing, tried.reshape(*high.shape[:2], -1)))
        counts = _Counts(*(x.reshape(tried.shape) for x in counts))
        if not n_done:
            # A series may start late or end early, so only the steps that it has count.
            expected = np.nanmax(counts.steps, axis=(0, 2, 3), initial=0)[:, None]
            expected /= axes.time.steps_per_year * period
            allowed = np.broadcast_to(expected, high.shape)
        best = high.shape[-1] // 2
        place = np.minimum((counts.years[:, :, best] <= expected).sum(axis=-1), _TRIED - 1)
        there = _Counts(*(np.take_along_axis(x[:, :, best], place[..., None], -1) for x in counts))
        spread = np.sqrt(there.clustering(len(values)) * expected)
        if interval and not n_done:
            allowed = expected + _Z_90 * spread * [-1, 0, 1]
        met, width = (counts.years <= allowed[..., None] + 1e-9).sum(axis=-1), (high - low) / _TRIED
        high = np.where(met < _TRIED, low + (met + 1) * width, _TRIED * high)
        low = low + met * width
        unknown = np.isnan(counts.years[..., 0]) | (allowed < 0)
        nothing = (low == 0) & (n_done > 1)  # as from a dry river with no storage
        if (unknown | nothing | (high - low <= _PRECISION * high)).all():
            break
    labels = np.array(axes.layout.labels)
    _warn_if_short(labels, expected, spread)
    if not plan.cases.deficit.any():
        supplied = low[..., best] * plan.cases.steps.demand.volumes(inflows.days).sum(axis=0)
        large = supplied < _FORGOTTEN * np.nan_to_num(plan.cases.capacity).max(axis=1)
        _warn_if_start_matters(labels, there, expected, spread, n_years, large)
    return np.moveaxis(np.where(unknown, np.nan, low), -1, 0).reshape(-1, values.shape[2])


def _too_much(inflow: Floats, cases: Cases) -> Floats:
    """(case, series): a power of two that no reservoir like these would often supply."""
    days = cases.steps.days[: inflow.shape[1]]
    arriving, asked = (
        m.volumes(days).sum(axis=0) for m in (cases.steps.inflow, cases.steps.demand)
    )
    mean = np.nan_to_num(abs(inflow)).mean(axis=(0, 1)) * arriving / asked
    held = np.nan_to_num(cases.capacity).max(axis=1) / asked * max(days.sum() / 3650, 1)
    return 2 ** np.ceil(np.log2(mean + held + 1e-100))


def _count(values: da.Array, trial: _Trial) -> _Counts:
    most = blocks.auto_chunk(trial.yields.size * len(yields.Failures._fields))
    if max(values.chunks[0]) > most:
        values = values.rechunk({0: most})
    failures = blocks.fold(_fail, _failures, values, trial, (4, *trial.yields.shape))
    sums, squares = dask.compute(failures.sum(axis=0), (failures[:, 0] ** 2).sum(axis=0))
    return _Counts._make([*sums, squares])


def _fail(place: Place, inflow: Floats, before: Any, trial: _Trial) -> tuple[yields.Failures, Gaps]:
    (cases, pattern), closing, tried = trial
    steps, (capacity, deficit) = cases.steps.during(place.steps), cases.sizes(place, len(inflow))
    state, gaps = before or (yields.Failures.starting(deficit, tried.shape[-1]), None)
    state = yields.count_failures(
        inflow, pattern, steps, capacity, tried, closing[place.steps], state
    )
    return state, Gaps.of(inflow, gaps)


def _failures(place: Place, last: tuple[yields.Failures, Gaps], trial: _Trial) -> Floats:
    """(realization, 4, case, series, yield)."""
    failures, gaps = last
    steps = np.broadcast_to(gaps.n_known[..., None], failures.years.shape)
    counts = np.stack([failures.years, failures.spells, failures.early, steps])
    counts[:, trial.plan.unknown(place, gaps)] = np.nan
    return np.moveaxis(counts, 2, 0)


def _warn_if_short(labels: Array, expected: Floats, spread: Floats) -> None:
    if (few := (expected**2 < return_levels.FEWEST_EVENTS * spread**2).any(axis=(0, 2))).any():
        warn(
            f"the ensemble is too short to tell so rare a failure of {listing(labels[few])}: its "
            f"yield rests on fewer than {return_levels.FEWEST_EVENTS} droughts. Generate more years"
        )


def _warn_if_start_matters(
    labels: Array, counts: _Counts, expected: Floats, spread: Floats, n_years: int, large: Array
) -> None:
    """`large` marks the (case, series) reservoirs whose start could matter."""
    hidden = counts.years * (n_years // 2) / n_years - counts.early
    safer = (hidden > np.maximum(1.5 * spread, 0.1 * expected)).any(axis=2)
    if (biased := (safer & large).any(axis=0)).any():
        warn(
            f"the reservoir on {listing(labels[biased])} fails much less in the first half of the "
            f"{n_years} years, since it starts full, so its yield is too high. Generate longer "
            "realizations"
        )
