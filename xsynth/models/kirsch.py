"""The Kirsch model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self, Unpack

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xsynth import checks
from xsynth.ensemble import blocks
from xsynth.kernels import kirsch, streams
from xsynth.kernels.distributions.marginals import fit_marginals, normalise
from xsynth.kernels.distributions.quantiles import sample_distributions
from xsynth.kernels.kirsch import fit_inverse
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing, with_progress
from xsynth.models.base import Model
from xsynth.models.stages import possible
from xsynth.models.stages.sampler import Draw, Request
from xsynth.models.state import CELL, Arrays
from xsynth.options.declared import FittingKirsch, Labelling
from xsynth.options.signatures import keywords
from xsynth.record.series.layout import GAIN
from xsynth.record.years import Record

# With ``drought_weight=``, the distributions are found from this many years, or fewer on a grid.
_SAMPLE_YEARS, _SAMPLE_VALUES = 50_000, 20_000_000


class Kirsch(Model):
    """The bootstrap and Cholesky generator of Kirsch, Characklis and Zeff (2013).

    It keeps each period's distribution, each series' autocorrelation within a year, and the
    correlation between series in the same period. It keeps neither lagged cross-correlation nor
    persistence from year to year. Its droughts are therefore too mild: over 90 US rivers its
    series need less reservoir storage than the record. Use `Ilich` for storage studies.

    References
    ----------
    Kirsch, Characklis and Zeff (2013), J. Water Resour. Plann. Manage. 139(4), 396-406.

    Examples
    --------
    >>> import xsynth
    >>> model = xsynth.Kirsch.fit(xsynth.example())
    >>> model
    <xsynth.Kirsch: monthly, 4 series of streamflow, fitted to 80 years>
    >>> model.generate(n_realizations=10, n_years=30, seed=1).streamflow.shape
    (10, 360, 4)
    """

    _method = "kirsch"
    _fitting = FittingKirsch
    _reference = "Kirsch, Characklis and Zeff (2013), doi:10.1061/(ASCE)WR.1943-5452.0000287"

    @classmethod
    @keywords()
    def fit(cls, obs: xr.Dataset | xr.DataArray, **options: Unpack[FittingKirsch]) -> Self:
        """Fit the model to a record.

        Parameters
        ----------
        {obs}
        {keywords}
        """
        return cls._fit(obs, options)

    @classmethod
    def _parameters(
        cls, record: Record, options: Mapping[str, Any]
    ) -> tuple[Mapping[str, Any], Arrays]:
        logs = _logs(record, options["log_transform"])
        ranked = np.array(record.layout.per_series("normal_scores", options["normal_scores"]))
        values, threshold, scale = normalise(record.anomalies, record.zero_threshold)
        marginals = fit_marginals(values, logs, threshold, record.layout.water)
        scores = kirsch.residuals(values, logs, ranked)
        weights = kirsch.mixing_weights(scores, record.years, options["matrix_repair_method"])
        inverse = fit_inverse(
            scores, weights, marginals, with_progress(range(len(logs)), "Fitting")
        )
        arrays = {
            "zero_probability": (CELL, marginals.zero_probability),
            "log_transform": (("series",), logs),
            "scores": (("year", *CELL), scores),
            "mixing_weights": ((*CELL, "lag"), weights),
            "table": ((*CELL, "node"), inverse.table * scale[..., None]),
            "table_span": ((*CELL, "end"), inverse.table_span),
            "zero_span": ((*CELL, "end"), inverse.zero_span),
            "years_driest_first": (("period", "rank"), kirsch.drought_order(values)),
        }
        return options, arrays

    @keywords()
    def generate_from_indices(self, indices: ArrayLike, **options: Unpack[Labelling]) -> Any:
        """Run the method on your own draws.

        Parameters
        ----------
        indices : array of shape (realization, n_years + 1, period)
            Which fitted year to draw for each period, counted from 0 along
            ``model.parameters.year``. The first year of draws only warms up the second.
        {keywords}

        Returns
        -------
        {ensemble}
        """
        if self._state.reaches:
            raise ValueError(
                "your own draws cannot be reconciled; fit the model without downstream="
            )
        draws = self._check_indices(np.asarray(indices))
        n_years = checks.whole_number("n_years", draws.shape[1] - 1, 1, checks.MAX_YEARS)
        per_realization = n_years * self._n_cells
        checks.task_size("one realization", per_realization, "give draws for fewer years")
        size = blocks.chunk_size(options["chunks"], len(draws), per_realization)
        lazy = da.from_array(draws, chunks=(size or blocks.auto_chunk(per_realization), -1, -1))
        values = blocks.map_chunks(
            _from_indices,
            lazy,
            blocks.shared(self._tables(), "model"),
            chunks=(lazy.chunks[0], *((n,) for n in self._block_shape(n_years))),
            meta=np.empty((0, 0, 0)),
        )
        sampler = replace(self._sampler(options), draw=lambda _: values, population=None)
        request = Request(options, self._state, sampler)
        sampler = possible.apply(possible.on_own_scales(sampler, request), request)
        return self._ensemble(
            sampler.draw(Draw(range(len(draws)), n_years, 0)),
            sampler,
            options["dtype"],
            draws="given by the caller",
        )

    def _differences(self) -> tuple[str, ...]:
        weight = self._options["drought_weight"]
        return () if weight == 1 else (f"drought_weight={weight:g}",)

    def _realizations(self, wanted: Draw) -> da.Array:
        which, n_years, seed, chunk, _ = wanted
        size = chunk or blocks.auto_chunk(n_years * self._n_cells)
        n_periods, n_series = self._block_shape(1)
        steps = tuple(n * n_periods for n in blocks.years_in_chunks(n_years, self._n_cells))
        return blocks.generate_lazily(_bootstrap, self._run(seed), which, size, steps, n_series)

    def _run(self, seed: int) -> "_KirschRun":
        order, options = self._state.array("years_driest_first"), self._options
        n_dry = max(1, round(options["drought_quantile"] * order.shape[1]))
        if options["drought_weight"] == 1:
            n_dry = 1  # every year is as likely as any other, whatever counts as dry
        dry_weight = n_dry * options["drought_weight"]
        dry_probability = dry_weight / (dry_weight + order.shape[1] - n_dry)
        key = streams.stream_key(seed, streams.BOOTSTRAP)
        return _KirschRun(self._tables(), key, order, n_dry, dry_probability)

    def _quantiles(self) -> Floats:
        observed = self._state.anomalies
        values, threshold, _ = normalise(observed, np.zeros(observed.shape[-1]))
        logs, water = self._state.array("log_transform"), self._state.water
        return fit_marginals(values, logs, threshold, water).tabulated()

    def _distributions(self) -> tuple[Floats, Floats]:
        if self._options["drought_weight"] == 1:
            return super()._distributions()
        # Weighted draws leave the record's distributions, so a fixed sample has to show theirs.
        n_years = min(_SAMPLE_YEARS, _SAMPLE_VALUES // self._n_cells)
        sample = _bootstrap(self._run(0), range(1), slice(0, n_years * self._state.n_periods))
        sample = sample.reshape(n_years, *self._scale.shape)
        return sample_distributions(np.moveaxis(sample, 0, -1))

    def _tables(self) -> tuple[Floats, ...]:
        names = "scores", "mixing_weights", "table", "table_span", "zero_span"
        return tuple(self._state.array(name, "series", "period") for name in names)

    def _check_indices(self, draws: Array) -> Array:
        sizes = self._state.parameters.sizes
        if draws.ndim != 3 or draws.shape[2] != sizes["period"] or draws[:, 1:].size == 0:
            raise ValueError(
                f"indices must have shape (realization, n_years + 1, {sizes['period']}), with at "
                f"least one realization and one year, not {draws.shape}"
            )
        if draws.dtype.kind not in "iuf" or (draws != np.round(draws)).any():
            raise ValueError("indices must be whole numbers; round them first")
        if draws.min() < 0 or draws.max() >= sizes["year"]:
            raise ValueError(
                f"indices must be from 0 to {sizes['year'] - 1}, one for each year fitted, but "
                f"they run from {draws.min()} to {draws.max()}"
            )
        return draws.astype(np.int32)


class _KirschRun(NamedTuple):
    tables: tuple[Floats, ...]
    key: Array
    order: Array
    n_dry: int
    dry_probability: float


def _bootstrap(run: _KirschRun, which: range, steps: slice) -> Floats:
    first_year, n_years = steps.start // len(run.order), steps.stop // len(run.order)
    indices = np.empty((len(which), n_years + 1, len(run.order)), np.int32)
    kirsch.draw_years(run.key, which.start, run.order, run.n_dry, run.dry_probability, indices)
    return _from_indices(indices[:, first_year:], run.tables)


def _from_indices(indices: Array, tables: tuple[Floats, ...]) -> Floats:
    count, n_draws, n_periods = indices.shape
    out = np.empty((count, n_draws - 1, n_periods, len(tables[0])))
    scores, weights, table, table_span, zero_span = tables
    indices = np.ascontiguousarray(indices)
    kirsch.generate(indices, scores, weights, table, table_span, zero_span, out)
    return out.reshape(count, -1, out.shape[-1])


def _logs(record: Record, log_transform: Any) -> Array:
    asked = record.layout.per_series("log_transform", log_transform)
    negative = (record.anomalies < 0).any(axis=(0, 1))
    gains = [GAIN in series.attrs for series in record.layout.series]
    signed = np.flatnonzero(negative & ~record.origin.any(axis=0) & ~np.array(gains))
    if refused := [record.layout.labels[s] for s in signed if asked[s] is True]:
        raise ValueError(
            f"log_transform=True cannot apply to {listing(refused)}: negative values have no "
            "logarithm. Use log_transform='auto'"
        )
    return np.array([choice is not False for choice in asked]) & ~negative
