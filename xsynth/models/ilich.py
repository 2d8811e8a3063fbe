"""The Ilich model."""

from collections.abc import Callable, Mapping
from functools import cache, cached_property
from typing import Any, NamedTuple, Self, Unpack

import dask.array as da
import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from xsynth import checks
from xsynth.ensemble import blocks
from xsynth.handover.yearly import Runs
from xsynth.kernels import streams
from xsynth.kernels.dependence import fractional_noise, ranks, sample_persistence, variance_of_means
from xsynth.kernels.distributions.marginals import Marginals, coarsen, fit_marginals, normalise
from xsynth.kernels.distributions.quantiles import Quantiles
from xsynth.kernels.ilich import leaders, refinement, three_steps
from xsynth.kernels.ilich.targets import MAX_ANNUAL_LAGS, Targets, fit_targets, with_persistence
from xsynth.kernels.ilich.three_steps import Start
from xsynth.kernels.runtime import Array, Floats, one_blas_thread
from xsynth.messages import listing, warn, with_progress
from xsynth.models.base import Model
from xsynth.models.stages.sampler import Draw
from xsynth.models.state import CELL, Arrays
from xsynth.options.declared import FittingIlich
from xsynth.options.signatures import keywords
from xsynth.options.value_types import ESTIMATES
from xsynth.record.years import Record

_DIMS = {
    **dict.fromkeys(Marginals._fields, CELL),
    "body": (*CELL, "knot"),
    "body_span": (*CELL, "end"),
    "tail_slopes": (*CELL, "end", "estimate"),
    "bounds": (*CELL, "bound"),
    "hinges": (*CELL, "end"),
    "log_moments": (*CELL, "moment"),
    "factor": ("series", "period", "component"),
    "past_factor": ("series", "summary", "component"),
    "past_weights": ("series", "summary", "period"),
    "carry_over": ("series", "summary", "period"),
    "leader": ("series",),  # the first of its twins
    "refined": ("series",),
    "leader_weights": ("series", "refined_series"),
    "explained_by_leaders": ("series",),
    "extreme_fractions": ("series", "end"),
    "transition_terms": ("term", "field"),
    "transitions": ("term",),
    "annual_autocorrelation": ("annual_lag", "series"),
    "annual_rank_autocorrelation": ("annual_lag", "series"),
    "annual_variance_ratio": ("series",),
    "swing_skew": ("span", "series"),
    "low_flows_matched": (),
}
_FRACTIONS = ("dry_year_fraction", "wet_year_fraction")
# With more pools than this, making one twice costs less than a graph that lists them all.
_FEW_POOLS = 100
_WORKING_COPIES = 4  # a pool's peak memory, relative to a Kirsch block of as many values


class Ilich(Model):
    """The three-step generator of Ilich, as published by Marković et al. (2019).

    It draws each period's values, orders them to match the correlation between every two periods
    and series, and then orders the years to match transitions and annual persistence. It also
    keeps low flows together as the record does, so it is the method for droughts and storage.

    References
    ----------
    Marković, Ilić, Pavlović, Plavšić and Ilich (2019), J. Hydroinformatics 21(6), 1102-1117.

    Examples
    --------
    >>> import xsynth
    >>> model = xsynth.Ilich.fit(xsynth.example(), freq="weekly")
    >>> model.generate(n_realizations=10, n_years=100, seed=1).streamflow.shape
    (10, 5200, 4)
    """

    _method = "ilich"
    _fitting = FittingIlich
    _pooled = True
    _reference = "Markovic, Ilic, Pavlovic, Plavsic and Ilich (2019), doi:10.2166/hydro.2019.071"

    @classmethod
    @keywords()
    def fit(cls, obs: xr.Dataset | xr.DataArray, **options: Unpack[FittingIlich]) -> Self:
        """Fit the model to a record.

        Parameters
        ----------
        {obs}
        {keywords}
        """
        return cls._fit(obs, options)

    @classmethod
    def _fit(
        cls,
        obs: xr.Dataset | xr.DataArray,
        options: Mapping[str, Any],
        generating: Mapping[str, Any] | None = None,
    ) -> Self:
        model = super()._fit(obs, options, generating)
        model._warn_if_out_of_reach()
        return model

    @classmethod
    def _parameters(
        cls, record: Record, options: Mapping[str, Any]
    ) -> tuple[Mapping[str, Any], Arrays]:
        refine, lags = options["refine"], options["transition_lags"]
        fractions = [record.layout.per_series(name, options[name]) for name in _FRACTIONS]

        normalised, threshold, scale = normalise(record.anomalies, record.zero_threshold)
        relative = _relative_record(normalised, scale)[1]
        logs, water = normalised.min(axis=(0, 1)) >= 0, record.layout.water
        marginals = fit_marginals(normalised, logs, threshold, water)
        joined = np.flatnonzero((np.diff(record.years) == 1) & bool(refine and lags)) + 1
        start = three_steps.fit_start(
            relative, joined, refine == 0, options["matrix_repair_method"]
        )
        refined, led = _leading(record, relative, _count_leaders(len(relative), options))
        wanted, settled = _annual_targets(relative, record.years, refined, options)
        twins = np.arange(len(relative))
        twins[refined] = refined[three_steps.find_twins(relative[refined])]
        fitted = {
            **marginals._asdict(),
            **start._asdict(),
            **wanted._asdict(),
            "log_moments": three_steps.log_moments(normalised, marginals.signed),
            "leader": twins,
            "refined": np.isin(twins, refined),
            **led,
            "extreme_fractions": np.array(fractions, float).T,
            "low_flows_matched": refine > 0,
        }
        arrays = {name: (_DIMS[name], array) for name, array in fitted.items()}
        return {**options, **settled}, arrays

    @classmethod
    def _check_size(cls, n_years: int, shape: tuple[int, ...], options: Mapping[str, Any]) -> None:
        pool_years = three_steps.realizations_per_pool(n_years) * n_years
        n_refined = _count_leaders(shape[1], options) or shape[1]
        checks.task_size(
            f"the work on a pool of {pool_years:,} years and {n_refined:,} series",
            _WORKING_COPIES * pool_years * shape[0] * n_refined,
            "ask for more realizations of fewer years, or refine fewer series with leaders=",
        )

    def _remarks(self) -> list[str]:
        if self._state.array("refined").all():
            return []
        explained = np.median(self._state.array("explained_by_leaders"))
        return [
            f"{self._state.array('refined').sum():,} leading series are refined, and explain "
            f"{explained:.0%} of a typical one; the rest follow them"
        ]

    def _differences(self) -> tuple[str, ...]:
        asked = self._state.array("extreme_fractions").max(axis=0)
        differences = [
            f"{name} is above 0" for name, on in zip(_FRACTIONS, asked, strict=True) if on
        ]
        if (kind := self._options["persistence"]) not in ESTIMATES:
            differences.append(
                "its persistence is "
                + ("a Hurst exponent of " if type(kind) is float else "")
                + str(kind)
            )
        return tuple(differences)

    def _wander(self, n_years: int) -> float:
        if self._options["persistence"] in ESTIMATES:
            return 0.0
        return float(variance_of_means(self._state.array("annual_autocorrelation"), n_years).max())

    def _realizations(self, wanted: Draw) -> da.Array:
        """A pool is a task of its own, so that whatever is cut from it shares the work."""
        which, per_pool = wanted.which, three_steps.realizations_per_pool(wanted.stride)
        pool_years = per_pool * wanted.stride + wanted.overlap
        numbers = range(which.start // per_pool, (which.stop - 1) // per_pool + 1)
        edges = np.clip(
            per_pool * np.arange(numbers.start, numbers.stop + 1), which.start, which.stop
        )
        n_periods, n_series = self._block_shape(1)
        led = not self._state.array("refined").all()
        # Where series follow, a pool holds their drivers, in one step for each year.
        per_year, width = (
            (1, leaders.n_drivers(self._recipe.start)) if led else self._block_shape(1)
        )
        labels = self._state.array("series").tolist()
        run = _IlichRun(self._recipe, None if led else self._scale, labels, wanted.seed, pool_years)
        cuts = _Cuts(edges, per_pool, wanted.n_years * per_year, wanted.stride * per_year)
        sliced = blocks.map_chunks(
            _slices,
            _pools(run, numbers, (pool_years * per_year, width)),
            blocks.shared(cuts, "cuts"),
            chunks=(tuple(np.diff(edges).tolist()), (cuts.n_steps,), (width,)),
            meta=np.empty((0, 0, 0)),
        )
        years = blocks.years_in_chunks(wanted.n_years, self._n_cells)
        size = wanted.chunk
        if size is None and (len(years) > 1 or led):
            size = blocks.auto_chunk(wanted.n_years * self._n_cells)
        sliced = sliced.rechunk({0: size, 1: tuple(n * per_year for n in years)})
        if not led:
            return sliced
        return blocks.map_chunks(
            _following_the_leaders,
            sliced,
            self._followers,
            chunks=(sliced.chunks[0], tuple(n * n_periods for n in years), (n_series,)),
            meta=np.empty((0, 0, 0)),
        )

    def _quantiles(self) -> Floats:
        step_1 = _marginals_of(self._state.array, slice(None), self._options["match"])
        return three_steps.typical_values(*step_1)

    @cached_property
    def _recipe(self) -> three_steps.Recipe:
        """For the series that are refined."""
        fitted, anomalies, options = self._state.array, self._state.anomalies, self._options
        refined = np.flatnonzero(fitted("refined"))
        normalised, _, scale = normalise(anomalies[..., refined], np.zeros(len(refined)))
        weights, relative = _relative_record(normalised, scale)
        return three_steps.Recipe(
            *_marginals_of(fitted, refined, options["match"]),
            weights,
            relative.sum(axis=1),
            refinement.Observed.of(relative),
            np.searchsorted(refined, fitted("leader")[refined]),
            _start_of(fitted, refined),
            options["refine"],
            bool(fitted("low_flows_matched")),
            fitted("extreme_fractions")[refined],
            Targets(*map(fitted, Targets._fields)).only(refined),
            options["tolerance"],
            self._state.supply[refined],
        )

    @cached_property
    def _followers(self) -> Any:
        sample = _drivers(self._recipe, three_steps.MIN_POOL_YEARS, streams.pool_generator(0, 0))
        fitted = _followers_in_slabs(
            cache(self._state.array), self._options["match"], self._scale, sample
        )
        return blocks.shared(fitted, "followers")

    def _warn_if_out_of_reach(self) -> None:
        """Say so now, since a warning from a task on a cluster stays in the worker's log."""
        if not self._state.array("extreme_fractions").any():
            return
        recipe = self._recipe
        ordered = three_steps.sorted_values(
            recipe, three_steps.MIN_POOL_YEARS, streams.pool_generator(0, 0)
        )
        for wet, option in enumerate(_FRACTIONS):
            reachable = three_steps.within_reach(
                ordered, recipe.totals, recipe.extreme_fractions[:, wet], bool(wet)
            )
            if not reachable.all():
                warn(
                    f"{option} will fall short for "
                    f"{listing(self._state.array('series')[~reachable])}: there are too "
                    "few values as extreme as that to go round. Ask for a smaller share"
                )


class _IlichRun(NamedTuple):
    recipe: three_steps.Recipe
    scale: Floats | None  # None if the pool is of leaders, and only their drivers are wanted
    labels: list[str]
    seed: int
    n_years: int  # in a pool


class _Cuts(NamedTuple):
    edges: Array  # the first realization that is wanted of each pool, and then the end
    per_pool: int
    n_steps: int
    stride: int  # in steps


def _relative_record(normalised: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """Each period's scale as a share of its series' largest, and the record on those scales."""
    largest = scale.max(axis=0)
    weights = coarsen(scale / np.where(largest > 0, largest, 1)).T[..., None]
    return weights, np.ascontiguousarray(normalised.transpose(2, 1, 0) * weights)


def _leading(record: Record, relative: Floats, count: int) -> tuple[Array, dict[str, Floats]]:
    """The series to refine and, if they are not all, how the others depend on them."""
    if not count:
        return np.arange(len(relative)), {}
    scores = leaders.scores_in_time(relative)
    kinds = record.layout.ask(lambda series: f"{series.kind.name} {series.units}")
    refined = leaders.choose(scores, kinds, count)
    weights, explained = leaders.regress(scores, refined)
    return refined, {"leader_weights": weights, "explained_by_leaders": explained}


def _drivers(recipe: three_steps.Recipe, n_years: int, rng: np.random.Generator) -> Array:
    made = three_steps.make_pool(recipe, n_years, rng)
    with one_blas_thread():
        return leaders.drivers(recipe.start, made.noise, made.values)


def _slices(years: Floats, cuts: _Cuts, block_id: tuple[int, ...] = ()) -> Floats:
    """Consecutive realizations from one pool."""
    first, stop = cuts.edges[block_id[0] : block_id[0] + 2]
    windows = sliding_window_view(years[0], cuts.n_steps, axis=0)[:: cuts.stride]
    skip = first % cuts.per_pool
    return np.array(windows[skip : skip + stop - first].swapaxes(1, 2), order="C")


def _pools(run: _IlichRun, numbers: range, shape: tuple[int, int]) -> da.Array:
    """Stages learn from the first pool, so it has the same key however many follow it."""
    if numbers.start or not 1 < len(numbers) <= _FEW_POOLS:
        return blocks.generate_lazily(_pool, run, numbers, 1, shape[:1], shape[1])
    return blocks.joined(_pools(run, numbers[:1], shape), _pools(run, numbers[1:], shape))


def _pool(run: _IlichRun, numbers: range, _: slice) -> Floats:
    """(1, step, series)."""
    rng = streams.pool_generator(run.seed, numbers.start)
    if run.scale is None:
        return _drivers(run.recipe, run.n_years, rng)[None]
    relative, reached = three_steps.make_pool(run.recipe, run.n_years, rng)[:2]
    for option, got, asked in zip(
        _FRACTIONS, reached.T, run.recipe.extreme_fractions.T, strict=True
    ):
        if short := [f"{run.labels[s]} ({got[s]:.3f})" for s in np.flatnonzero(got < asked - 1e-9)]:
            warn(f"{option} fell short; the shares reached were: {listing(short)}")
    normalised = relative / np.where(run.recipe.weights > 0, run.recipe.weights, 1)
    scaled = np.multiply(normalised.transpose(2, 1, 0), run.scale, order="C")
    return scaled.reshape(1, -1, scaled.shape[-1])


# --------------------------------------------------------------------------------------------------
# Ilich's targets for the links between years: the record's own, or ``persistence=`` by request.

_REQUESTED_LAGS = 50  # by default; each lag adds to the cost of a pool
_FEWEST_YEARS = 30  # of a record that lends its persistence


def _annual_targets(
    record: Floats, years: Array, refined: Array, options: Mapping[str, Any]
) -> tuple[Targets, dict[str, Any]]:
    """From a (series, period, year) record. Also returns the options as they are to be stored."""
    asked = options["persistence"]
    across = checks.whole_number("transition_lags", options["transition_lags"], 0, record.shape[1])
    if isinstance(asked, str):
        lags = _annual_lags(options, len(years) // 4, len(years) - 2)
        targets = fit_targets(record, years, across, lags, asked == "unbiased", refined)
        return targets, {"annual_lags": lags}

    if isinstance(asked, float):
        lags = _annual_lags(options, _REQUESTED_LAGS, MAX_ANNUAL_LAGS, least=1)
        of_values = of_ranks = fractional_noise(asked, lags)
    else:
        values, when = _long_record(asked, options["year_start_month"])
        lags = _annual_lags(options, min(len(when) // 4, _REQUESTED_LAGS), len(when) - 2, least=1)
        of_values, of_ranks = (
            sample_persistence(x, when, lags).autocorrelation for x in (values, ranks(values, 0))
        )
        asked = f"that of a record of {len(when):,} years"
    transitions = fit_targets(record, years, across, 0, unbiased=False)
    return with_persistence(transitions, of_values, of_ranks), {
        "annual_lags": lags,
        "persistence": asked,
    }


def _annual_lags(options: Mapping[str, Any], default: int, most: int, least: int = 0) -> int:
    most, asked = min(most, MAX_ANNUAL_LAGS), options["annual_lags"]
    return checks.whole_number(
        "annual_lags", min(default, most) if asked is None else asked, least, most
    )


def _long_record(given: Any, start_month: int) -> tuple[Floats, Array]:
    """(year, 1) values and their years, without any gaps."""
    runs = Runs.of("persistence", given, start_month)
    if len(runs.values) != 1:
        raise ValueError("persistence= takes one long record; select one of its realizations")
    known = np.isfinite(runs.values[0])
    values, years = runs.values.T[known], runs.years[known]
    if np.count_nonzero(np.diff(years) == 1) < _FEWEST_YEARS - 1 or not np.ptp(values):
        raise ValueError(
            f"a record for persistence= needs at least {_FEWEST_YEARS} years that follow one "
            "another and that vary; pass a longer one, or a Hurst exponent"
        )
    return values, years


# --------------------------------------------------------------------------------------------------
# Ilich on many series: which of them lead, and how the rest follow.

MOST_REFINED = 400  # series, by default
# More leading series keep correlations a little better, and slow each pool in proportion.
_N_LEADERS = 96
_SLAB = 256  # series at a time, so that their tables stay in the cache

Fitted = Callable[[str], Array]  # by name


def _count_leaders(n_series: int, options: Mapping[str, Any]) -> int:
    """0 if all series are refined."""
    asked, fractions = options["leaders"], [options[f"{x}_year_fraction"] for x in ("dry", "wet")]
    forced = any(any(f.values()) if isinstance(f, Mapping) else f for f in fractions)
    persistence = options["persistence"]
    for_each = forced or not (isinstance(persistence, str) and persistence in ESTIMATES)
    if asked == "auto":
        return _N_LEADERS if n_series > MOST_REFINED and not for_each else 0
    if asked == "all" or asked >= n_series:
        return 0
    if for_each:
        raise ValueError(
            "dry_year_fraction, wet_year_fraction and a persistence of your own hold only in a "
            "series that is refined; leave those out, or pass leaders='all'"
        )
    return int(asked)


def _start_of(fitted: Fitted, series: Array | slice) -> Start:
    return Start(*(fitted(name)[series] for name in Start._fields))


def _marginals_of(
    fitted: Fitted, series: Array | slice, match: str
) -> tuple[Marginals, Floats | None]:
    """With the moments of logs, if those are to be matched."""
    log_targets = fitted("log_moments")[:, series] if match == "logs" else None
    return Marginals(*(fitted(name)[:, series] for name in Marginals._fields)), log_targets


def _followers_in_slabs(
    fitted: Fitted, match: str, scale: Floats, sample: Array
) -> list[leaders.Followers]:
    """`sample` is the drivers of a pool, which shows how the scores differ from normal ones."""
    slabs = []
    for first in with_progress(range(0, scale.shape[1], _SLAB), "Preparing the series"):
        some = slice(first, first + _SLAB)
        marginals, log_targets = _marginals_of(fitted, some, match)
        with one_blas_thread():
            weights = leaders.Loadings.of(_start_of(fitted, some), fitted("leader_weights")[some])
            shape = leaders.shape_of(weights.scores(sample))
            table = Quantiles.of(
                three_steps.typical_values(marginals, log_targets), marginals.zero_probability
            )
        table = Quantiles._make(part.astype(np.float32, order="C") for part in table)
        slabs.append(leaders.Followers(weights, *shape, table, scale[:, some]))
    return slabs


def _following_the_leaders(drivers: Array, slabs: list[leaders.Followers]) -> Floats:
    """(realization, step, series), from (realization, year, driver)."""
    years = drivers.reshape(-1, drivers.shape[-1])
    edges = np.cumsum([0] + [len(s.skew) for s in slabs])
    out = np.empty((len(years) * len(slabs[0].spread), edges[-1]))
    with one_blas_thread():
        for slab, first in zip(slabs, edges, strict=False):
            out[:, first : first + len(slab.skew)] = slab.values(years)
    return out.reshape(len(drivers), -1, edges[-1])
