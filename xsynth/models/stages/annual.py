"""``annual=``: periods and other series for a given run of one series' years."""

from dataclasses import replace
from typing import NamedTuple

import dask.array as da
import numpy as np

from xsynth import checks
from xsynth.ensemble import blocks
from xsynth.handover.yearly import Runs
from xsynth.kernels import streams
from xsynth.kernels.adjustments.following import Candidates, Goal, follow, meet_on_network
from xsynth.kernels.distributions.quantiles import Quantiles
from xsynth.kernels.networks.tree import Reaches
from xsynth.kernels.runtime import Array, Floats, one_blas_thread
from xsynth.messages import listing, warn
from xsynth.models.stages.sampler import Draw, Request, Sampler
from xsynth.models.state import State
from xsynth.options.value_types import Implied
from xsynth.record.meaning import kinds
from xsynth.record.time.axis import first_year_of

# The least and the most synthetic years from which given years are drawn. A larger pool holds
# closer matches, and slows a small ensemble.
_POOL_YEARS, _MOST_POOL_YEARS = 2_000, 6_000
# How often each year of a pool is drawn, on average. Reusing years saves time and costs variety.
# Kirsch generates so quickly that preparing a pool would dominate, so it reuses years more.
_USES, _MOST_USES = 2, 10
# A pool serves fewer realizations if they would pass this many values, to save memory.
_TASK_VALUES = 16_000_000
# A pool has fewer years if it would pass this many values.
_MOST_POOL_VALUES = 50_000_000
_CONFLICTS = {
    "given": "each fixes how wet the first year is",
    "uncertainty": "the given years already fix the mean, the spread and the persistence",
}


class _Following(NamedTuple):
    quantiles: Quantiles
    goal: Goal
    first_run: int  # the realization that follows the first run
    edges: Array  # the first realization that is wanted of each pool, and then the end
    per_pool: int
    seed: int


def apply(sampler: Sampler, request: Request) -> Sampler:
    asked, state, _ = request
    start_month = state.options["year_start_month"]
    runs = Runs.of("annual", asked["annual"], start_month)
    runs.check_unbroken()
    first_year = checks.whole_number("the first year of annual=", runs.years[0], 1, 9999)
    first_year = first_year_of(first_year, start_month)
    n_years = checks.whole_number("the length of annual=", len(runs.years), 1, checks.MAX_YEARS)
    _refuse_conflicts(request, {"n_years": n_years, "start_year": first_year})
    which, labels, runs = _realizations(runs, sampler, request)
    goal = _goal(runs, state, first_year)

    pool_years, per_pool = _pool_size(n_years, state.origin.size, sampler.pooled)

    def pools(wanted: Draw) -> tuple[range, da.Array]:
        numbers = range(wanted.which.start // per_pool, (wanted.which.stop - 1) // per_pool + 1)
        return numbers, blocks.whole(
            sampler.draw(Draw(numbers, pool_years, wanted.seed, 1)), "annual="
        )

    def draw(wanted: Draw) -> da.Array:
        numbers, years = pools(wanted)
        edges = per_pool * np.arange(numbers.start, numbers.stop + 1)
        edges = edges.clip(wanted.which.start, wanted.which.stop)
        plan = _Following(sampler.quantiles(), goal, which.start, edges, per_pool, wanted.seed)
        shape = (n_years * state.n_periods,), years.chunks[2]
        values = blocks.map_chunks(
            _following,
            years,
            blocks.shared(plan, "annual"),
            chunks=(tuple(np.diff(edges).tolist()), *shape),
            meta=np.empty((0, 0, 0)),
        )
        return values if wanted.chunk is None else values.rechunk({0: wanted.chunk})

    def settle(totals: da.Array, reaches: Reaches) -> da.Array:
        rule = blocks.shared((goal, reaches), "annual")
        return blocks.map_places(_meeting, totals, rule)

    label = state.layout.labels[goal.series]
    return replace(
        sampler,
        draw=draw,
        draw_sample=lambda wanted: pools(wanted._replace(which=range(1)))[1],
        settle=settle,
        exact=goal.series,
        population=None,
        start=(first_year, 0),
        n_years=n_years,
        realizations=which,
        labels=labels,
        attrs={**sampler.attrs, "annual": f"the years of {label} were given"},
        differences=(*sampler.differences, f"{label} follows given years"),
    )


def _pool_size(n_years: int, n_cells: int, pooled: bool) -> tuple[int, int]:
    """Its years, and the realizations that it serves."""
    years = max(min(_POOL_YEARS, _MOST_POOL_VALUES // n_cells), n_years // _USES)
    if pooled:
        return years, max(1, _USES * years // n_years)
    years = max(years, min(blocks.auto_chunk(_MOST_USES * n_cells), _MOST_POOL_YEARS))
    served = max(_USES * years, min(_MOST_USES * years, _TASK_VALUES // n_cells))
    return years, max(1, served // n_years)


def _refuse_conflicts(request: Request, fixed: dict[str, int]) -> None:
    for option, why in _CONFLICTS.items():
        if request.asked[option] is not None and request.asked[option] is not False:
            raise ValueError(f"annual= cannot be combined with {option}=, since {why}; drop one")
    for option, value in fixed.items():
        if request.asked[option] not in (None, value):
            raise ValueError(
                f"the ensemble has the years of annual=, so leave out {option} and select the "
                "years that you want from those"
            )
    if request.method.differences:
        warn(
            f"annual= decides how dry each year of its series is, so this has little effect on "
            f"them: {listing(request.method.differences)}"
        )


def _realizations(
    runs: Runs, sampler: Sampler, request: Request
) -> tuple[range, Array | None, Runs]:
    """The numbers of those that are wanted, any labels that they have instead, and their runs."""
    if "realization" not in runs.array.dims:
        return sampler.realizations, None, runs
    labels = runs.array["realization"].to_numpy()
    if not len(labels) or len(np.unique(labels)) < len(labels):
        raise ValueError("each run in annual= needs a 'realization' label of its own; number them")
    numbered = labels.dtype.kind in "iu" and labels[0] >= 0 and labels[-1] < 2**31 - 1
    numbered = numbered and bool((np.diff(labels) == 1).all())
    held = range(int(labels[0]), int(labels[-1]) + 1) if numbered else range(len(labels))
    first = request.asked["first_realization"] or held.start
    count = request.asked["n_realizations"]
    which = range(first, held.stop if isinstance(count, Implied) else first + count)
    if not which or which.start not in held or which[-1] not in held:
        raise ValueError(
            f"annual= has a run for each of the realizations {held[0]} to {held[-1]}, and no "
            "other; leave out n_realizations and first_realization, or repeat the runs"
        )
    part = slice(which.start - held.start, which.stop - held.start)
    return which, None if numbered else labels[part], Runs(runs.array.isel(realization=part))


def _goal(runs: Runs, state: State, first_year: int) -> Goal:
    index = runs.series_in(state.layout)
    series, origin = state.layout.series[index], state.origin[:, index]
    axis = state.axis((first_year, 0), len(runs.years) * state.n_periods)
    days = axis.days.reshape(len(runs.years), -1)
    summed = state.summed[index]
    weights = np.ones(days.shape) if summed else days / days.sum(axis=1, keepdims=True)
    values = runs.in_terms_of(series, summed, days.sum(axis=1))
    _compare(runs, values, state, index, weights.mean(axis=0))
    return Goal(index, np.ascontiguousarray(values - weights @ origin), weights, state.water)


def _compare(runs: Runs, values: Floats, state: State, index: int, weights: Floats) -> None:
    """Refuse years that cannot be, and warn of those about which the record says little."""
    series, periods = state.layout.series[index], state.array("observed")[..., index]
    observed = periods @ weights
    is_flow = series.kind is kinds.FLOW and not series.meaning.is_assumed
    low, high, spread = observed.min(), observed.max(), observed.std()
    if not series.kind.shifted and (low if is_flow else periods.min()) >= 0 and values.min() < 0:
        raise ValueError(
            f"annual= is negative in {runs.where(values < 0)}, which {series.label} never is; "
            "correct those years, or raise them to a small flow"
        )
    floor = low - spread if series.kind.shifted or low <= 0 else max(low - spread, low / 2)
    if (far := (values < floor) | (values > high + spread)).any():
        kind = "sums" if weights.sum() > 1.5 else "means"
        warn(
            f"annual= is far outside the record's range in {runs.where(far)}: it runs from "
            f"{values.min():.4g} to {values.max():.4g}, and the annual {kind} of {series.label} "
            f"from {low:.4g} to {high:.4g} {series.units}".strip()
            + ". Such years are the nearest synthetic ones, stretched to fit"
            + (". Check its units" if far.mean() > 0.5 else "")
        )


def _of_realizations(goal: Goal, first: int, count: int) -> Goal:
    return (
        goal._replace(values=goal.values[first : first + count]) if len(goal.values) > 1 else goal
    )


def _following(years: Floats, plan: _Following, block_id: tuple[int, ...] = ()) -> Floats:
    quantiles, which = plan.quantiles, range(*plan.edges[block_id[0] : block_id[0] + 2])
    n_periods, number = len(quantiles.table), which.start // plan.per_pool
    ties = None
    if quantiles.has_ties:
        ties = quantiles.draw_ties(
            streams.stream_key(plan.seed, streams.TIES), number, years.shape[:2]
        )
    scores = quantiles.scores(years, np.arange(years.shape[1]) % n_periods, ties)
    goal = _of_realizations(plan.goal, which.start - plan.first_run, len(which))
    with one_blas_thread():
        shape = -1, n_periods, years.shape[-1]
        pool = Candidates.of(years.reshape(shape), scores.reshape(shape), goal)
    return follow(pool, quantiles, goal, streams.stream_key(plan.seed, streams.YEARS), which)


def _meeting(totals: Floats, place: blocks.Place, rule: tuple[Goal, Reaches]) -> Floats:
    return meet_on_network(totals, _of_realizations(rule[0], place.first, len(totals)), rule[1])
