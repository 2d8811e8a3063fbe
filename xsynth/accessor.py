"""``ds.synth``: each method hands its object to the library.

Each also imports its own part of it, so that ``import xsynth`` costs little more than xarray.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar, Unpack

import pandas as pd
import xarray as xr

from xsynth.options import declared
from xsynth.options.declared import Factor, PathLike
from xsynth.options.signatures import keywords

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from xsynth.validation.report import Report

Data = TypeVar("Data", xr.Dataset, xr.DataArray)
Labelled = xr.Dataset | xr.DataArray


@xr.register_dataset_accessor("synth")
@xr.register_dataarray_accessor("synth")
class SynthAccessor(Generic[Data]):
    """Generate ensembles from a record, and work with them."""

    def __init__(self, obj: Data) -> None:
        self._obj: Data = obj

    @keywords()
    def describe(self, **options: Unpack[declared.Describing]) -> pd.DataFrame:
        """What xsynth takes each variable of this record or ensemble for, and why.

        Parameters
        ----------
        {keywords}

        Returns
        -------
        DataFrame
            A row for each variable: its ``kind``, the ``evidence`` for that, its ``units``, its
            ``aggregation`` into months, what a value is of its step (``time_method``), that
            ``step``, its ``limits``, and the ``order`` that it keeps with others.

        Examples
        --------
        >>> import xsynth
        >>> xsynth.example("weather").synth.describe().loc["tasmax", "kind"]
        'temperature'
        """
        from xsynth.operations import describing

        return describing.describe(self._obj, options)

    @keywords()
    def kirsch(self, **options: Unpack[declared.RunningKirsch]) -> Data:
        """Fit `xsynth.Kirsch` to this record and generate an ensemble.

        Its series need less reservoir storage than real rivers do. Use `ilich` for that.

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
        from xsynth.models.kirsch import Kirsch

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
        from xsynth.models.ilich import Ilich

        return Ilich._fit_and_generate(self._obj, options)

    @keywords(as_made=declared.Cleaning)
    def validate(self, obs: Labelled, **options: Unpack[declared.Validating]) -> "Report":
        """Compare this ensemble with the record, chunk by chunk.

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
        from xsynth.validation import report

        return report.validate(self._obj, obs, options)

    @keywords(as_made=declared.Mending)
    def disaggregate(self, obs: Labelled, **options: Unpack[declared.Disaggregating]) -> Data:
        """Make this ensemble daily or hourly, lazily, with patterns from the record.

        Parameters
        ----------
        obs : Dataset or DataArray
            A record of the ensemble's variables and sites, in the step that is wanted or finer.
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
        from xsynth.operations.disaggregation import days, hours

        if options["freq"] == "hourly":
            return hours.to_hours(self._obj, obs, options)
        return days.to_days(self._obj, obs, options)

    @keywords()
    def rescale(
        self,
        *,
        mean: Factor = 1.0,
        std: Factor | None = None,
        shift: Factor | None = None,
        extremes: Factor | None = None,
        **options: Unpack[declared.Naming],
    ) -> Data:
        """Multiply each period's mean and standard deviation by change factors, or shift it.

        It is lazy. Zeros stay zeros, non-negative series stay so, and ranks do not change.

        Parameters
        ----------
        mean : float, DataArray, or a mapping of those by variable
            A DataArray may run along ``month`` (1-12), the ensemble's sites, ``realization``, and
            ``year`` or ``time``. Any other dimension of it becomes a dimension of the result.
            Unless a mapping names other variables, it is for flows, precipitation and stores.
        std : likewise, optional
            By default the same as `mean`, so that every value is simply multiplied. Pass 1 to
            keep the spread while the mean changes.
        shift : likewise, optional
            Added afterwards, in the variable's units unless it states its own. Unless a mapping
            names other variables, it is for temperatures.
        extremes : likewise, optional
            The factor on the 99.9th percentile of daily precipitation or, for hours, of each day's
            wettest hour. The mean still changes by `mean`.
        {keywords}

        Examples
        --------
        >>> import xarray as xr, xsynth
        >>> ens = xsynth.example().synth.kirsch(n_realizations=10, seed=1)
        >>> ens.synth.rescale(mean=xr.DataArray([0.8, 0.9], dims="climate")).streamflow.dims
        ('climate', 'realization', 'time', 'site')
        """
        from xsynth.operations.change import rescaling

        return rescaling.rescale(
            self._obj, mean=mean, std=std, shift=shift, extremes=extremes, kind=options["kind"]
        )

    @keywords()
    def gains(self, **options: Unpack[declared.Linking]) -> Data:
        """The local inflow at each gauge of an ensemble or record: its total less those just above.

        It is lazy. `downstream` is needed only if the data does not carry a network. Variables that
        are not flows, and gauges outside the network, stay as they are.

        Parameters
        ----------
        {keywords}

        Examples
        --------
        >>> import xsynth
        >>> gains = xsynth.example().synth.gains(downstream={"01434000": "01438500"})
        >>> round(gains.streamflow.sel(site="01438500").mean().item())
        21
        """
        from xsynth.operations import gains

        return gains.convert(self._obj, options["downstream"], "gains")

    @keywords()
    def totals(self, **options: Unpack[declared.Linking]) -> Data:
        """The flow at each gauge, summed lazily from local inflows. It is the inverse of `gains`.

        Parameters
        ----------
        {keywords}
        """
        from xsynth.operations import gains

        return gains.convert(self._obj, options["downstream"], "totals")

    @keywords()
    def storage(self, *, demand: Factor, **options: Unpack[declared.Selecting]) -> Data:
        """The storage that never fails, for each realization and series of an ensemble or record.

        It is the sequent peak of a reservoir that starts full, and is found lazily.

        Parameters
        ----------
        {demand}
        {keywords}

        Returns
        -------
        Dataset or DataArray
            A volume that counts each step's real length: m3 for m3 s-1, mm for mm d-1, and the
            series' own units for amounts. It is NaN for a series with a gap.

        Examples
        --------
        >>> import xsynth
        >>> needed = xsynth.example().streamflow.synth.storage(demand=100)
        >>> needed.dims, needed.units
        (('site',), 'm3')
        """
        from xsynth.operations.reservoirs import supply

        return supply.storage(self._obj, demand, options)

    @keywords()
    def reliability(
        self,
        *,
        capacity: Factor,
        demand: Factor,
        initial: Factor | None = None,
        **options: Unpack[declared.Selecting],
    ) -> xr.Dataset:
        """How well a reservoir on each series of an ensemble or record meets a demand, lazily.

        It releases the demand while it has water, and spills what it cannot hold.

        Parameters
        ----------
        {capacity}
        {demand}
        {initial}
        {keywords}

        Returns
        -------
        Dataset
            ``reliability`` is the share of the time in which the demand is met, and
            ``volumetric_reliability`` the share of its volume that is supplied. ``resilience`` is
            one over the mean length of a failure, in steps. ``vulnerability`` is the largest share
            of the demand that goes unmet in a failure, averaged over failures. With no failure they
            are 1, 1, 1 and 0. Several variables lie along a dimension called ``variable``.

        References
        ----------
        Hashimoto, Stedinger and Loucks (1982), doi:10.1029/WR018i001p00014.

        Examples
        --------
        >>> import xarray as xr, xsynth
        >>> ens = xsynth.example().synth.ilich(n_realizations=10, seed=1)
        >>> capacity = xr.DataArray([1e8, 5e8, 1e9], dims="capacity")
        >>> ens.synth.reliability(capacity=capacity, demand=100).resilience.dims
        ('capacity', 'realization', 'site')
        """
        from xsynth.operations.reservoirs import supply, supply_cases

        return supply.reliability(
            self._obj, supply_cases.Scheme(demand, capacity, initial), options
        )

    @keywords()
    def reservoir(
        self,
        *,
        capacity: Factor,
        demand: Factor,
        initial: Factor | None = None,
        **options: Unpack[declared.Selecting],
    ) -> xr.Dataset:
        """The reservoir that `reliability` judges, through time and lazily.

        Parameters
        ----------
        {capacity}
        {demand}
        {initial}
        {keywords}

        Returns
        -------
        Dataset
            ``storage`` is the volume at the end of each step. ``release`` and ``spill`` are in the
            units of the inflow. Several variables lie along a dimension called ``variable``. It can
            be written and plotted like any ensemble.

        Examples
        --------
        >>> import xsynth
        >>> ens = xsynth.example().synth.ilich(n_realizations=10, n_years=2, seed=1)
        >>> run = ens.synth.reservoir(capacity=1e9, demand=100, initial=4e8)
        >>> run.storage.dims, run.storage.units, run.spill.units
        (('realization', 'time', 'site'), 'm3', 'm3 s-1')
        """
        from xsynth.operations.reservoirs import reservoir_series, supply_cases

        return reservoir_series.reservoir(
            self._obj, supply_cases.Scheme(demand, capacity, initial), options
        )

    @keywords(as_made=declared.Reviewing)
    def droughts(self, obs: Labelled, **options: Unpack[declared.RankingDroughts]) -> pd.DataFrame:
        """The record's worst droughts, each with its return period in this ensemble.

        The ensemble is searched chunk by chunk; a daily one in the months or weeks it was made in.

        Parameters
        ----------
        obs : Dataset or DataArray
            The record, with the ensemble's variables, sites and units.
        {keywords}

        Returns
        -------
        DataFrame
            A row for each drought, worst first at each ``site``: its ``start``, its ``duration``
            in months or weeks, and its ``deficit``, a volume in ``units``. ``return_period`` is
            the mean number of years between droughts of at least that deficit, of which the
            ensemble has ``matches``. ``return_period_low`` and ``return_period_high`` are its 90%
            interval, which covers only the ensemble's size, as ``interval_covers`` says. ``note``
            says when the ensemble is too short to tell. Each scenario dimension adds a column.

        Examples
        --------
        >>> import xsynth
        >>> obs = xsynth.example().sel(site=["01463500"])
        >>> table = obs.synth.ilich(n_realizations=100, seed=1).synth.droughts(obs, n_worst=1)
        >>> table.start.dt.year.item()
        1965
        """
        from xsynth.operations.extremes import droughts

        return droughts.droughts(self._obj, obs, options)

    @keywords(as_made=declared.Reviewing)
    def drought_events(
        self, obs: Labelled, **options: Unpack[declared.FindingDroughts]
    ) -> pd.DataFrame:
        """Every drought of this ensemble, as `droughts` defines them, found chunk by chunk.

        Parameters
        ----------
        obs : Dataset or DataArray
            The record, which sets the drought levels.
        {keywords}

        Returns
        -------
        DataFrame
            A row for each drought: its ``realization``, ``variable`` and ``site``, its ``start``,
            its ``duration`` in months or weeks, and its ``deficit``, a volume in ``units``. It is
            ``censored`` if an end of the realization may have cut it short. Each scenario dimension
            adds a column.

        Examples
        --------
        >>> import xsynth
        >>> obs = xsynth.example().sel(site=["01463500"])
        >>> events = obs.synth.ilich(n_realizations=10, seed=1).synth.drought_events(obs)
        >>> events.realization.nunique()
        10
        """
        from xsynth.operations.extremes import droughts

        return droughts.drought_events(self._obj, obs, options)

    @keywords()
    def firm_yield(
        self,
        *,
        capacity: Factor,
        pattern: Factor | None = None,
        initial: Factor | None = None,
        **options: Unpack[declared.Supplying],
    ) -> Data:
        """The largest demand that a reservoir on each series meets. It is the inverse of `storage`.

        Parameters
        ----------
        {capacity}
        pattern : likewise, optional
            The demand along ``month`` (1-12), in any units. The yield is then its mean over the
            twelve months.
        {initial}
        {keywords}

        Returns
        -------
        Dataset or DataArray
            In the series' units. With a return period it is computed at once, and has no
            realizations. ``interval=True`` adds a dimension ``estimate``: low, best and high.

        Examples
        --------
        >>> import xsynth
        >>> flow = xsynth.example().streamflow.sel(site="01463500")
        >>> round(flow.synth.firm_yield(capacity=flow.synth.storage(demand=150)).item())
        150
        """
        from xsynth.operations.reservoirs import firm_yield

        return firm_yield.firm_yield(self._obj, capacity, pattern, initial, options)

    @keywords()
    def design_droughts(
        self, *, return_period: float, **options: Unpack[declared.DesigningDroughts]
    ) -> Data:
        """A small ensemble of droughts that are about as rare as asked, cut from this one.

        Parameters
        ----------
        return_period : float
            The mean number of years between separate droughts with as low a running mean.
        {keywords}

        Returns
        -------
        Dataset or DataArray
            Every series, for a few whole years around each drought. Along ``realization`` are its
            ``return_period``, ``level`` and ``drought_start``, and the ``source_realization`` and
            ``source_start`` from which it was cut.

        Examples
        --------
        >>> import xsynth
        >>> ens = xsynth.example().synth.ilich(n_realizations=40, n_years=50, seed=1)
        >>> ens.synth.design_droughts(return_period=100, window=18, n_events=3).streamflow.shape
        (3, 72, 4)
        """
        from xsynth.operations.extremes import design_droughts

        return design_droughts.design_droughts(self._obj, return_period, options)

    @keywords()
    def drought_levels(self, **options: Unpack[declared.TabulatingDroughts]) -> xr.DataArray:
        """How low the running mean falls, by ``window`` and ``return_period``.

        Parameters
        ----------
        {keywords}
        """
        from xsynth.operations.extremes.design_droughts import Search

        asked: Mapping[str, Any] = options
        return Search.of(self._obj, asked["series"]).levels(
            asked["windows"], asked["return_periods"]
        )

    @keywords()
    def plot_drought_levels(
        self,
        obs: Labelled,
        *,
        ax: "Axes | None" = None,
        **options: Unpack[declared.TabulatingDroughts],
    ) -> "Axes":
        """Draw `drought_levels`, with the record's droughts at their own return periods.

        Parameters
        ----------
        obs : Dataset or DataArray
            The record.
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.
        {keywords}
        """
        from xsynth.validation import frequency_plot

        return frequency_plot.plot_drought_levels(self._obj, obs, options, ax)

    @keywords()
    def return_levels(self, **options: Unpack[declared.RankingYears]) -> Data:
        """The T-year levels of an ensemble or record, such as the 100-year flood or the 7Q10.

        It ranks each whole year's highest or lowest running mean, chunk by chunk, and fits no
        distribution. A window belongs to the year in which it ends.

        Parameters
        ----------
        {keywords}

        Returns
        -------
        Dataset or DataArray
            By ``window`` and ``return_period``, and by any sites and scenarios. A level that is
            rarer than the data is long is NaN.

        Examples
        --------
        >>> import xsynth
        >>> flow = xsynth.example().streamflow.sel(site="01463500")
        >>> low = flow.synth.return_levels(extreme="min", windows=[7], return_periods=[10])
        >>> round(low.item())
        56
        """
        from xsynth.operations.extremes import return_levels

        return return_levels.return_levels(self._obj, options)

    @keywords()
    def plot_return_levels(
        self,
        obs: Labelled | None = None,
        series: int | str = 0,
        *,
        ax: "Axes | None" = None,
        **options: Unpack[declared.RankingYears],
    ) -> "Axes":
        """Draw `return_levels` as frequency curves, with the record's own extremes as dots.

        Parameters
        ----------
        obs : Dataset or DataArray, optional
            The record. Leave it out if this is the record.
        series : int or str, default 0
            A position, a site, a variable, or a label such as "streamflow at 01434000".
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.
        {keywords}
        """
        from xsynth.validation import frequency_plot

        return frequency_plot.plot_return_levels(self._obj, obs, series, options, ax)

    def representative(
        self, n: int, *, statistic: Labelled | Callable[[Data], Labelled] | None = None
    ) -> Data:
        """`n` realizations, with a coordinate ``weight``, that stand for this whole ensemble.

        They keep their labels. The attribute ``xsynth_representative`` says how well they match.
        They cannot show what is rarer than about 1 in `n`.

        Parameters
        ----------
        n : int
            How many to choose.
        statistic : DataArray or Dataset along ``realization``, or a function that gives one
            What their weighted spread is to match. By default, each series' mean and, for water,
            its storage at three yields and its driest one and three years.

        Examples
        --------
        >>> import xsynth
        >>> few = xsynth.example().synth.kirsch(n_realizations=200, seed=1).synth.representative(10)
        >>> few.sizes["realization"], round(few.weight.sum().item(), 6)
        (10, 1.0)
        """
        from xsynth.operations.extremes import representative

        return representative.representative(self._obj, n, statistic)

    def plot_traces(
        self, recent: Labelled | None = None, series: int | str = 0, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the end of a record running into the quantiles of these traces.

        Parameters
        ----------
        recent : Dataset or DataArray, optional
            The record that was passed as ``given``. If it runs on into the traces, that is drawn.
        series : int or str, default 0
            A position, a site, a variable, or a label such as "streamflow at 01434000".
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.
        """
        from xsynth.validation import fan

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
        from xsynth.writers import whole

        whole.write(self._obj, path, options)

    @keywords()
    def to_csv(self, folder: PathLike, **options: Unpack[declared.Tabulating]) -> list[Path]:
        """Write a table for each series or for each realization, and return the paths.

        Parameters
        ----------
        folder : path
            Where to put the files, which are called ``<variable>_<site>.csv`` or
            ``realization_<label>.csv``.
        {keywords}
        """
        from xsynth.writers import csv_tables

        return csv_tables.to_csv(self._obj, folder, **options)

    @keywords()
    def to_pywr(self, path: PathLike, **options: Unpack[declared.Writing]) -> list[str]:
        """Write HDF5 for pywr's ``TablesArrayParameter``; return the names of the nodes.

        Each series is one (time, realization) array, in its own units. Needs the ``pywr`` extra.

        Parameters
        ----------
        path : path
            The file to write. Its nodes are called ``<variable>_<site>``.
        {keywords}
        """
        from xsynth.writers import pywr_arrays

        return pywr_arrays.to_pywr(self._obj, path, **options)

    @keywords()
    def to_dss(self, path: PathLike, **options: Unpack[declared.Writing]) -> list[str]:
        """Write a HEC-DSS collection for each series; return the first member's pathnames.

        Realization 0 is member ``C:000001|``. Needs the ``dss`` extra.

        Parameters
        ----------
        path : path
            The file to write, ending in ``.dss``.
        {keywords}
        """
        from xsynth.writers import dss

        return dss.to_dss(self._obj, path, **options)
