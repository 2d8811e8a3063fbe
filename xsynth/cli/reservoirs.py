"""The commands that run a reservoir."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xsynth.cli.console import check_output, figure_for, tell, write_ensemble
from xsynth.ensemble.intake import Ensemble
from xsynth.messages import listing
from xsynth.options import declared
from xsynth.options.signatures import completed, picked
from xsynth.readers.datasets import is_dataset, open_dataset
from xsynth.readers.opening import expand, read_files
from xsynth.record.meaning.units import conversion
from xsynth.record.time import calendars
from xsynth.record.time.calendars import DAY
from xsynth.validation.fan import plot_traces
from xsynth.writers.whole import check_format

_QUANTILE_NAMES = ["5% of realizations", "median", "95%"]
_PERCENTILES = [5, 25, 50, 75, 95]
_MOST_DATES = 30  # in an outlook's table
_RISK = "has run short (%)"


def firm_yield(args: Namespace) -> None:
    capacity = xr.DataArray(args.capacity, {"capacity": args.capacity}, "capacity")
    pattern = args.pattern and xr.DataArray(args.pattern, dims="month")
    options = picked(declared.Supplying, vars(args)) | _volumes(args, capacity)
    with open_dataset(args.ensemble) as ensemble:
        yields = ensemble.synth.firm_yield(pattern=pattern, **options).compute()
    for name, array in yields.items():
        units = array.attrs.get("units", "")
        print(f"{name}: {array.long_name}" + (f", in {units}" if units else ""))
        if "realization" in array.dims:
            ends = array.quantile([0.05, 0.5, 0.95], "realization", skipna=False)
            array = ends.rename(quantile="estimate").assign_coords(estimate=_QUANTILE_NAMES)
        table = array.reset_coords(drop=True).to_series()
        if "estimate" in array.dims:
            table = table.unstack("estimate").reindex(columns=array["estimate"])
        print(table.to_string(float_format="{:.5g}".format))


def reservoir(args: Namespace) -> None:
    inputs = [args.ensemble, *(text for text in args.demand if Path(text).exists())]
    for output in filter(None, (args.output, args.plot)):
        check_output(args, inputs, output)
    if args.output:
        check_format(args.output)
    with open_dataset(args.ensemble) as opened:
        ensemble, demand = _with_demand(args, _until(args.until, opened.chunk()))
        options = picked(declared.Selecting, vars(args)) | {"demand": demand}
        options |= _volumes(args, xr.DataArray(args.capacity))
        if not args.quiet:
            measures = ensemble.synth.reliability(**options).compute()
            measures["chance_of_shortage"] = (measures["reliability"] < 1).where(
                measures["reliability"].notnull()
            )
            means = measures.mean("realization").reset_coords(drop=True)
            table = means.to_dataframe() if means.dims else means.to_pandas()
            print("Means over the realizations\n" + table.to_string(float_format="{:.4g}".format))
        if args.until or args.plot:
            _show_outlook(args, ensemble.synth.reservoir(**options))
        if args.output:
            write_ensemble(args, ensemble.synth.reservoir(**options), args.output)


def _until(date: str | None, ensemble: xr.Dataset) -> xr.Dataset:
    """The steps that have begun by the end of that day, month or year."""
    if date is None:
        return ensemble
    first, last = ensemble.time[[0, -1]].dt.strftime("%Y-%m-%d").to_numpy()
    bounds = ensemble.time.attrs.get("bounds")
    end = (
        ensemble[bounds][-1, 1].compute().dt.strftime("%Y-%m-%d").item()
        if bounds in ensemble
        else last
    )
    if not re.fullmatch(r"\d{4}(-\d\d){0,2}", date) or not first[: len(date)] <= date <= end:
        raise ValueError(
            f"--until is {date!r}; give a date as YYYY-MM-DD from {first} to {last}, or generate "
            "more --years"
        )
    return ensemble.sel(time=slice(None, date))


def _show_outlook(args: Namespace, run: xr.Dataset) -> None:
    """By date: storage's percentiles, and the share of traces that have emptied the reservoir."""
    storage = run["storage"].compute()
    known = storage.notnull().any(set(storage.dims) - {"time"}).to_numpy()
    storage = storage.isel(time=known)
    if not storage.sizes["time"]:
        raise ValueError(f"--until {args.until} is among the days that were given; go beyond them")
    own_units = storage.attrs.get("units", "")
    if to_theirs := conversion(own_units, args.capacity_units or ""):
        storage = (storage * to_theirs.scale).assign_attrs(storage.attrs, units=args.capacity_units)
    has_emptied = (storage <= 0).cumsum("time") > 0
    risk = 100 * has_emptied.where(storage.notnull()).mean("realization")
    levels = storage.quantile(np.divide(_PERCENTILES, 100), "realization", skipna=False)
    columns = {f"{p}%": level for p, level in zip(_PERCENTILES, levels, strict=True)}
    columns = {name: x.reset_coords(drop=True) for name, x in (columns | {_RISK: risk}).items()}
    outlook = xr.Dataset(columns).assign_coords(time=np.array(_last_days(run))[known])
    n_steps = outlook.sizes["time"]
    strides = (n for n in (1, 7, 14, 28) if n_steps <= n * _MOST_DATES)
    shown = outlook.isel(time=slice(None, None, -next(strides, -(-n_steps // _MOST_DATES))))
    table = shown.isel(time=slice(None, None, -1)).to_dataframe([*risk.dims[1:], risk.dims[0]])
    units = storage.attrs.get("units") or "no units"
    tell(args, f"\nStorage at the end of the day ({units}), by percentile of the traces")
    tell(args, table.to_string(float_format="{:.4g}".format))
    if args.plot:
        with figure_for(args.plot, args) as ax:
            plot_traces(storage.to_dataset(), None, args.series or 0, ax, with_risk=True)


def _last_days(run: xr.Dataset) -> list[str]:
    axis = Ensemble.of(run).axis
    last_days = (axis.starts + np.round(axis.days * DAY).astype(np.int64) - 1) // DAY
    return [calendars.describe(axis.calendar, day * DAY) for day in last_days]


def _volumes(args: Namespace, capacity: xr.DataArray) -> dict[str, Any]:
    units = {"units": args.capacity_units} if args.capacity_units else {}
    initial = None if args.initial is None else xr.DataArray(args.initial, attrs=units)
    return {"capacity": capacity.assign_attrs(units), "initial": initial}


def _with_demand(args: Namespace, ensemble: xr.Dataset) -> tuple[xr.Dataset, xr.DataArray]:
    """The inflows, and the demand: numbers, one of the ensemble's variables, or a file."""
    text = args.demand[0]
    try:
        numbers = np.array(args.demand, float)
    except ValueError:
        if len(args.demand) == 1 and text in ensemble.data_vars:
            ensemble, demand = ensemble.drop_vars(text), ensemble[text]
        else:
            demand = _demand_in_files(args.demand)
    else:
        if len(numbers) not in (1, 12):
            raise ValueError(
                f"--demand has {len(numbers)} numbers; give one, or one for each month"
            )
        demand = xr.DataArray(numbers, dims="month").squeeze()
    units = args.demand_units or demand.attrs.get("units")
    return ensemble, demand.drop_attrs(deep=False).assign_attrs({"units": units} if units else {})


def _demand_in_files(paths: list[str]) -> xr.DataArray:
    first, local = paths[0], expand(paths)
    if local and is_dataset(local[0]):
        ds = open_dataset(local[0]).chunk()
    else:
        ds, _ = read_files(paths, completed(declared.Opening, {}))
    if len(dated := [name for name in ds.data_vars if "bnds" not in ds[name].dims]) != 1:
        raise ValueError(f"{first} has {listing(dated)}; give a file that holds only the demand")
    demand = ds[dated[0]]
    if "year" in demand.dims:
        # A table of years is a schedule, since a command has no scenarios.
        dates = [np.datetime64(f"{year:04d}-01-01", "s") for year in demand["year"].to_numpy()]
        demand = demand.assign_coords(year=dates).rename(year="time")
    return demand.squeeze("site", drop=True) if demand.sizes.get("site") == 1 else demand
