"""The Ilich model."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self, Unpack

import dask.array as da
import numpy as np
import xarray as xr

from xsynth import checks
from xsynth.ensemble import blocks
from xsynth.kernels import streams
from xsynth.kernels.distributions.marginals import Marginals, coarsen, fit_marginals, normalise
from xsynth.kernels.ilich import columns, extremes, pool, refinement, targets, values
from xsynth.kernels.runtime import Floats
from xsynth.messages import listing, warn
from xsynth.models.base import Model
from xsynth.models.state import CELL, Arrays
from xsynth.options.declared import FittingIlich
from xsynth.options.signatures import keywords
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
    "leader": ("series",),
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
        cls, obs: xr.Dataset | xr.DataArray, options: Mapping[str, Any], n_years: int | None = 1
    ) -> Self:
        model = super()._fit(obs, options, n_years)
        model._warn_if_out_of_reach()
        return model

    @classmethod
    def _parameters(
        cls, record: Record, options: Mapping[str, Any]
    ) -> tuple[Mapping[str, Any], Arrays]:
        n_years, n_periods, _ = record.values.shape
        refine, annual_lags = options["refine"], options["annual_lags"]
        most_lags = min(n_years - 2, targets.MAX_ANNUAL_LAGS)
        if annual_lags is None:
            annual_lags = min(n_years // 4, most_lags)
        checks.whole_number("annual_lags", annual_lags, 0, most_lags)
        lags = checks.whole_number("transition_lags", options["transition_lags"], 0, n_periods)
        fractions = [record.layout.per_series(name, options[name]) for name in _FRACTIONS]

        normalised, threshold, scale = normalise(record.values, record.zero_threshold)
        relative = _relative_record(normalised, scale)[1]
        marginals = fit_marginals(normalised, normalised.min(axis=(0, 1)) >= 0, threshold)
        joined = np.flatnonzero((np.diff(record.years) == 1) & bool(refine and lags)) + 1
        start = columns.fit_start(relative, joined, refine == 0, options["matrix_repair_method"])
        unbiased = options["persistence"] == "unbiased"
        wanted = targets.fit_targets(relative, record.years, lags, annual_lags, unbiased)
        fitted = {
            **marginals._asdict(),
            **start._asdict(),
            **wanted._asdict(),
            "log_moments": values.log_moments(normalised, marginals.signed),
            "leader": columns.find_leaders(relative),
            "extreme_fractions": np.array(fractions, float).T,
            "low_flows_matched": refine > 0,
        }
        arrays = {name: (_DIMS[name], array) for name, array in fitted.items()}
        return {**options, "annual_lags": annual_lags}, arrays

    @classmethod
    def _check_size(cls, n_years: int, n_cells: int) -> None:
        super()._check_size(n_years, n_cells)
        pool_years = pool.realizations_per_pool(n_years) * n_years
        checks.task_size(
            f"the work on a pool of {pool_years:,} years",
            _WORKING_COPIES * pool_years * n_cells,
            "use fewer series or years, or monthly steps",
        )

    def _realizations(self, which: range, n_years: int, seed: int, chunk: int | None) -> da.Array:
        per_pool = pool.realizations_per_pool(n_years)
        run = _Run(self._recipe(), self._scale, self._state.layout.labels, seed, n_years)
        pools = blocks.generate_lazily(_slices, run, which, per_pool, 0, self._block_shape(n_years))
        return pools if chunk is None else pools.rechunk({0: chunk})

    def _step_1(self) -> tuple[Marginals, Floats | None]:
        log_targets = self._array("log_moments") if self._options["match"] == "logs" else None
        return Marginals(*map(self._array, Marginals._fields)), log_targets

    def _quantiles(self) -> Floats:
        return values.typical_values(*self._step_1())

    def _recipe(self) -> pool.Recipe:
        options, observed = self._options, self._array("observed")
        normalised, _, scale = normalise(observed, np.zeros(observed.shape[-1]))
        weights, relative = _relative_record(normalised, scale)
        return pool.Recipe(
            *self._step_1(),
            weights,
            relative.sum(axis=1),
            refinement.Observed.of(relative),
            self._array("leader"),
            columns.Start(*map(self._array, columns.Start._fields)),
            options["refine"],
            bool(self._array("low_flows_matched")),
            self._array("extreme_fractions"),
            targets.Targets(*map(self._array, targets.Targets._fields)),
            options["tolerance"],
        )

    def _warn_if_out_of_reach(self) -> None:
        """Say so now, since a warning from a task on a cluster stays in the worker's log."""
        if not self._array("extreme_fractions").any():
            return
        recipe = self._recipe()
        ordered = pool.sorted_values(recipe, pool.MIN_POOL_YEARS, streams.pool_generator(0, 0))
        for wet, option in enumerate(_FRACTIONS):
            reachable = extremes.within_reach(
                ordered, recipe.totals, recipe.extreme_fractions[:, wet], bool(wet)
            )
            if not reachable.all():
                warn(
                    f"{option} will fall short for "
                    f"{listing(np.array(self._state.layout.labels)[~reachable])}: there are too "
                    "few values as extreme as that to go round. Ask for a smaller share"
                )


class _Run(NamedTuple):
    recipe: pool.Recipe
    scale: Floats
    labels: list[str]
    seed: int
    n_years: int


def _relative_record(normalised: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """Each period's scale as a share of its series' largest, and the record on those scales."""
    largest = scale.max(axis=0)
    weights = coarsen(scale / np.where(largest > 0, largest, 1)).T[..., None]
    return weights, np.ascontiguousarray(normalised.transpose(2, 1, 0) * weights)


def _slices(run: _Run, first: int, count: int) -> Floats:
    """Consecutive realizations, all from one pool."""
    per_pool = pool.realizations_per_pool(run.n_years)
    number, skip = divmod(first, per_pool)
    rng = streams.pool_generator(run.seed, number)
    relative, reached = pool.make_pool(run.recipe, per_pool * run.n_years, rng)
    for option, got, asked in zip(
        _FRACTIONS, reached.T, run.recipe.extreme_fractions.T, strict=True
    ):
        if short := [f"{run.labels[s]} ({got[s]:.3f})" for s in np.flatnonzero(got < asked - 1e-9)]:
            warn(f"{option} fell short; the shares reached were: {listing(short)}")
    wanted = relative[..., skip * run.n_years : (skip + count) * run.n_years]
    normalised = wanted / np.where(run.recipe.weights > 0, run.recipe.weights, 1)
    scaled = np.multiply(normalised.transpose(2, 1, 0), run.scale, order="C")
    return scaled.reshape(count, -1, scaled.shape[-1])
