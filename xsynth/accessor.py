"""``ds.synth``: each method hands its object to the library."""

from pathlib import Path
from typing import TYPE_CHECKING, Generic, TypeVar, Unpack

import xarray as xr

from xsynth.models.ilich import Ilich
from xsynth.models.kirsch import Kirsch
from xsynth.operations import disaggregation, rescaling
from xsynth.operations.factors import Factor
from xsynth.options import declared
from xsynth.options.signatures import keywords
from xsynth.validation import fan, report
from xsynth.writers import csv_tables, whole
from xsynth.writers.atomic import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Data = TypeVar("Data", xr.Dataset, xr.DataArray)
Labelled = xr.Dataset | xr.DataArray


@xr.register_dataset_accessor("synth")
@xr.register_dataarray_accessor("synth")
class SynthAccessor(Generic[Data]):
    """Generate ensembles from a record, and work with them."""

    def __init__(self, obj: Data) -> None:
        self._obj: Data = obj

    @keywords()
    def kirsch(self, **options: Unpack[declared.RunningKirsch]) -> Data:
        """Fit `xsynth.Kirsch` to this record and generate an ensemble.

        Its series need 11-21% less reservoir storage than real rivers do. Use `ilich` for that.

        Parameters
        ----------
        {keywords}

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
        return Kirsch._fit_and_generate(self._obj, options)

    @keywords()
    def ilich(self, **options: Unpack[declared.RunningIlich]) -> Data:
        """Fit `xsynth.Ilich` to this record and generate an ensemble.

        Parameters
        ----------
        {keywords}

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
        return Ilich._fit_and_generate(self._obj, options)

    @keywords(as_made=declared.Cleaning)
    def validate(self, obs: Labelled, **options: Unpack[declared.Validating]) -> report.Report:
        """Compare this monthly, weekly or daily ensemble with the record, chunk by chunk.

        Parameters
        ----------
        obs : Dataset or DataArray
            The record, with the ensemble's variables, sites and units.
        {keywords}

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
        return report.validate(self._obj, obs, options)

    @keywords(as_made=declared.Mending)
    def disaggregate(self, obs: Labelled, **options: Unpack[declared.Disaggregating]) -> Data:
        """Make this monthly or weekly ensemble daily, lazily, with patterns from the record.

        Parameters
        ----------
        obs : Dataset or DataArray
            A daily or finer record of the ensemble's variables and sites.
        {keywords}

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
        return disaggregation.disaggregate(self._obj, obs, options)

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

    def plot_traces(
        self, recent: Labelled, series: int | str = 0, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the end of a record running into the quantiles of these traces.

        Parameters
        ----------
        recent : Dataset or DataArray
            The record that was passed as ``given``. If it runs on into the traces, that is drawn.
        series : int or str, default 0
            A position, a site, a variable, or a label such as "streamflow at 01434000".
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.
        """
        return fan.plot_traces(self._obj, recent, series, ax)

    @keywords()
    def write(self, path: PathLike, **options: Unpack[declared.Writing]) -> None:
        """Stream this ensemble to NetCDF or Zarr.

        Unlike ``to_netcdf``, it never leaves a partial file under `path`.

        Parameters
        ----------
        path : path
            A NetCDF file or, if it ends in ``.zarr``, a Zarr store.
        {keywords}
        """
        whole.write(self._obj, path, options)

    @keywords()
    def to_csv(self, folder: PathLike, **options: Unpack[declared.Writing]) -> list[Path]:
        """Write a table for each series, dates down and realizations across; return the paths.

        Parameters
        ----------
        folder : path
            Where to put the files, which are called ``<variable>_<site>.csv``.
        {keywords}
        """
        return csv_tables.to_csv(self._obj, folder, **options)
