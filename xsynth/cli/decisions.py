"""The commands that take an ensemble to a decision."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xsynth.cli.output import check_output, figure_for, tell, write_ensemble
from xsynth.messages import listing
from xsynth.options import declared
from xsynth.options.signatures import completed, picked
from xsynth.readers.datasets import is_dataset, open_dataset
from xsynth.readers.opening import expand, open_record, read_files
from xsynth.writers.whole import check_format

_QUANTILE_NAMES = ["5% of realizations", "median", "95%"]
_ABOUT_EVENTS = ["return_period", "level", "drought_start", "source_realization", "source_start"]


def firm_yield(args: Namespace) -> None:
    capacity = xr.DataArray(args.capacity, {"capacity": args.capacity}, "capacity")
    pattern = args.pattern and xr.DataArray(args.pattern, dims="month")
    options = picked(declared.Supplying, vars(args)) | _volumes(args, capacity)
    with open_dataset(args.ensemble) as ensemble:
        found = ensemble.synth.firm_yield(pattern=pattern, **options).compute()
    for name, array in found.items():
        units = array.attrs.get("units", "")
        print(f"{name}: {array.long_name}" + f", in {units}" * bool(units))
        if "realization" in array.dims:
            ends = array.quantile([0.05, 0.5, 0.95], "realization", skipna=False)
            array = ends.rename(quantile="estimate").assign_coords(estimate=_QUANTILE_NAMES)
        table = array.reset_coords(drop=True).to_series()
        if "estimate" in array.dims:
            table = table.unstack("estimate").reindex(columns=array["estimate"])
        print(table.to_string(float_format="{:.5g}".format))


def reservoir(args: Namespace) -> None:
    if args.output:
        files = [text for text in args.demand if Path(text).exists()]
        check_output(args, [args.ensemble, *files])
        check_format(args.output)
    with open_dataset(args.ensemble) as opened:
        ensemble, demand = _with_demand(args, opened.chunk())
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
        if args.output:
            write_ensemble(args, ensemble.synth.reservoir(**options), args.output)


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


def design_droughts(args: Namespace) -> None:
    check_output(args, [args.ensemble, *(args.record or ())])
    check_format(args.output)
    if bool(args.plot) != bool(args.record):
        raise ValueError("--plot draws the record's droughts too, so give both --plot and --record")
    options = picked(declared.DesigningDroughts, vars(args))
    with open_dataset(args.ensemble) as ensemble:
        events = ensemble.synth.design_droughts(return_period=args.return_period, **options)
        table = (
            events.reset_coords(_ABOUT_EVENTS)[_ABOUT_EVENTS].reset_coords(drop=True).to_dataframe()
        )
        tell(args, table.to_string(float_format="{:.4g}".format))
        periods = np.unique([5, 10, 20, 50, args.return_period]).tolist()
        about = picked(declared.Indexing, options) | {
            "return_periods": [p for p in periods if p <= max(args.return_period, 10)]
        }
        if not args.quiet:
            levels = ensemble.synth.drought_levels(**about)
            tell(args, f"\nThe {levels.long_name} ({levels.units or 'no units'})")
            tell(args, levels.to_series().unstack().to_string(float_format="{:.4g}".format))
        if args.plot:
            with figure_for(args.plot, args) as ax:
                ensemble.synth.plot_drought_levels(open_record(args.record), ax=ax, **about)
    write_ensemble(args, events, args.output)


def representative(args: Namespace) -> None:
    check_output(args, [args.ensemble])
    check_format(args.output)
    with open_dataset(args.ensemble) as ensemble:
        few = ensemble.synth.representative(args.n)
        tell(args, "T" + few.attrs["xsynth_representative"][1:])
        write_ensemble(args, few, args.output)
