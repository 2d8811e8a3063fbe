"""``ds.synth``: each method hands its object to the library."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Generic, TypeVar

import xarray as xr
from numpy.typing import DTypeLike

from xsynth.docstrings import documented
from xsynth.models.base import Model
from xsynth.models.ilich import Ilich
from xsynth.models.kirsch import Kirsch
from xsynth.operations import disaggregation, rescaling
from xsynth.operations.factors import Factor
from xsynth.record.periods import MissingValues
from xsynth.validation import report
from xsynth.writers import csv_tables, streaming

Data = TypeVar("Data", xr.Dataset, xr.DataArray)


@xr.register_dataset_accessor("synth")
@xr.register_dataarray_accessor("synth")
class SynthAccessor(Generic[Data]):
    """Generate ensembles from a record, and work with them."""

    def __init__(self, obj: Data) -> None:
        self._obj: Data = obj

    @documented
    def kirsch(
        self,
        *,
        n_realizations: int = 1,
        n_years: int | None = None,
        seed: int | str | None = None,
        chunks: int | str = "auto",
        start_year: int | None = None,
        dtype: DTypeLike = "float64",
        first_realization: int = 0,
        freq: str | None = None,
        variables: str | Sequence[str] | None = None,
        aggregate: str | Mapping[str, str] = "auto",
        year_start_month: int = 1,
        zero_threshold: float | Mapping[str, float] = 0,
        missing_values: MissingValues = None,
        min_coverage: float = 0.9,
        log_transform: bool | str | Mapping[str, bool | str] = "auto",
        normal_scores: bool | Mapping[str, bool] = True,
        matrix_repair_method: str = "spectral",
        drought_quantile: float = 0.2,
        drought_weight: float = 1,
    ) -> Data:
        """Fit `xsynth.Kirsch` to this record and generate an ensemble.

        Its series need 11-21% less reservoir storage than real rivers do. Use `ilich` for that.

        Parameters
        ----------
        {generating}
        {reading}
        {kirsch}

        Returns
        -------
        {ensemble}

        Examples
        --------
        >>> import xsynth
        >>> ens = xsynth.example().synth.kirsch(n_realizations=100, n_years=50, seed=1)
        >>> dict(ens.streamflow.sizes)
        {'realization': 100, 'time': 600, 'site': 4}
        """
        return _fit_and_generate(Kirsch, **locals())

    @documented
    def ilich(
        self,
        *,
        n_realizations: int = 1,
        n_years: int | None = None,
        seed: int | str | None = None,
        chunks: int | str = "auto",
        start_year: int | None = None,
        dtype: DTypeLike = "float64",
        first_realization: int = 0,
        freq: str | None = None,
        variables: str | Sequence[str] | None = None,
        aggregate: str | Mapping[str, str] = "auto",
        year_start_month: int = 1,
        zero_threshold: float | Mapping[str, float] = 0,
        missing_values: MissingValues = None,
        min_coverage: float = 0.9,
        match: str = "values",
        refine: int = 36,
        transition_lags: int = 2,
        annual_lags: int | None = None,
        persistence: str = "unbiased",
        tolerance: float = 0.002,
        dry_year_fraction: float | Mapping[str, float] = 0,
        wet_year_fraction: float | Mapping[str, float] = 0,
        matrix_repair_method: str = "spectral",
    ) -> Data:
        """Fit `xsynth.Ilich` to this record and generate an ensemble.

        Parameters
        ----------
        {generating}
        {reading}
        {ilich}

        Returns
        -------
        {ensemble}

        Examples
        --------
        >>> import xsynth
        >>> ens = xsynth.example().synth.ilich(n_realizations=100, n_years=50, seed=1)
        >>> dict(ens.streamflow.sizes)
        {'realization': 100, 'time': 600, 'site': 4}
        """
        return _fit_and_generate(Ilich, **locals())

    def validate(
        self,
        obs: xr.Dataset | xr.DataArray,
        *,
        variables: str | Sequence[str] | None = None,
        drought_quantile: float = 0.2,
        yields: Sequence[float] = (0.3, 0.5, 0.7, 0.8, 0.9),
        aggregate: str | Mapping[str, str] | None = None,
        zero_threshold: float | Mapping[str, float] | None = None,
        missing_values: MissingValues = None,
        min_coverage: float | None = None,
    ) -> report.Report:
        """Compare this monthly, weekly or daily ensemble with the record, chunk by chunk.

        Parameters
        ----------
        obs : Dataset or DataArray
            The record, with the ensemble's variables, sites and units.
        variables : list of str, optional
            Compare only these.
        drought_quantile : float
            A drought is a run of periods below this quantile of the record for their time of year.
        yields : list of float
            The shares of the mean inflow for which reservoir storage is found.
        aggregate, zero_threshold, missing_values, min_coverage : optional
            How to read the record, as for `kirsch`. By default, as when the ensemble was made.

        Returns
        -------
        Report
            With ``statistics``, ``summary()``, ``plot`` and ``to_html(path)``.

        Examples
        --------
        >>> import xsynth
        >>> obs = xsynth.example()
        >>> ens = obs.synth.kirsch(n_realizations=100, seed=1)
        >>> bool(ens.synth.validate(obs).summary().loc[("mean", "streamflow"), "ok"])
        True
        """
        reading = {
            "variables": variables,
            "aggregate": aggregate,
            "zero_threshold": zero_threshold,
            "missing_values": missing_values,
            "min_coverage": min_coverage,
        }
        return report.validate(self._obj, obs, reading, drought_quantile, yields)

    def disaggregate(
        self,
        obs: xr.Dataset | xr.DataArray,
        *,
        seed: int | str | None = None,
        n_neighbors: int | None = None,
        smooth: bool | str | Mapping[str, bool | str] = "auto",
        missing_values: MissingValues = None,
    ) -> Data:
        """Make this monthly or weekly ensemble daily, lazily, with patterns from the record.

        Parameters
        ----------
        obs : Dataset or DataArray
            A daily or finer record of the ensemble's variables and sites.
        seed : int, optional
            By default one is drawn. Either way it is kept in the attribute ``xsynth_daily_seed``.
        n_neighbors : int, optional
            How many of the nearest windows to choose among. By default, the root of their number.
        smooth : "auto", True or False, or a mapping by variable
            Whether to blend across period boundaries. "auto" does so for series that change
            gradually, as flows do. Precipitation is never blended.
        missing_values : optional
            As for `kirsch`. By default, as when the ensemble was made.

        References
        ----------
        Nowak, Prairie, Rajagopalan and Lall (2010), doi:10.1029/2009WR008530.

        Examples
        --------
        >>> import xsynth
        >>> obs = xsynth.example()
        >>> obs.synth.kirsch(n_years=4, seed=1).synth.disaggregate(obs, seed=1).sizes["time"]
        1461
        """
        return disaggregation.disaggregate(
            self._obj,
            obs,
            seed=seed,
            n_neighbors=n_neighbors,
            smooth=smooth,
            missing_values=missing_values,
        )

    def rescale(self, *, mean: Factor = 1.0, std: Factor | None = None) -> Data:
        """Multiply each period's mean and standard deviation by change factors, lazily.

        Zeros stay zeros, non-negative series stay so, and ranks do not change.

        Parameters
        ----------
        mean : float, DataArray, or a mapping of those by variable
            A DataArray may run along ``month`` (1-12) and along the ensemble's site dimensions.
            Any other dimension of it becomes a dimension of the result.
        std : likewise, optional
            By default the same as `mean`, so that every value is simply multiplied. Pass 1 to
            keep the spread while the mean changes.

        Examples
        --------
        >>> import xarray as xr, xsynth
        >>> ens = xsynth.example().synth.kirsch(n_realizations=10, seed=1)
        >>> ens.synth.rescale(mean=xr.DataArray([0.8, 0.9], dims="climate")).streamflow.dims
        ('climate', 'realization', 'time', 'site')
        """
        return rescaling.rescale(self._obj, mean=mean, std=std)

    def write(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, progress: bool = False
    ) -> None:
        """Stream this ensemble to NetCDF or, for a ``.zarr`` path, to Zarr.

        Unlike ``to_netcdf``, it never leaves a partial file under `path`, and replaces an existing
        one only with `overwrite`. With `progress`, a terminal shows a progress bar.
        """
        streaming.write(self._obj, path, overwrite=overwrite, progress=progress)

    def to_csv(
        self, folder: str | os.PathLike[str], *, overwrite: bool = False, progress: bool = False
    ) -> list[Path]:
        """Write a table for each series, dates down and realizations across; return the paths.

        The files are called ``<variable>_<site>.csv``, and replace others only with `overwrite`.
        """
        return csv_tables.to_csv(self._obj, folder, overwrite=overwrite, progress=progress)


def _fit_and_generate(method: Any, self: SynthAccessor[Data], **options: Any) -> Data:
    generating = {name: options.pop(name) for name in Model.generate.__kwdefaults__ or {}}
    return method.fit(self._obj, **options).generate(**generating)
