"""The commands that take an ensemble to a decision."""

from argparse import Namespace

import numpy as np
import xarray as xr

from xsynth.cli.output import check_output, tell, write_ensemble
from xsynth.messages import import_extra
from xsynth.options import declared
from xsynth.options.signatures import picked
from xsynth.readers.datasets import open_dataset
from xsynth.readers.opening import open_record
from xsynth.writers.atomic import replacing
from xsynth.writers.whole import check_format

_ABOUT_EVENTS = ["return_period", "level", "drought_start", "source_realization", "source_start"]


def firm_yield(args: Namespace) -> None:
    units = {"units": args.capacity_units} if args.capacity_units else {}
    capacity = xr.DataArray(args.capacity, {"capacity": args.capacity}, "capacity", attrs=units)
    pattern = args.pattern and xr.DataArray(args.pattern, dims="month")
    options = picked(declared.Supplying, vars(args))
    with open_dataset(args.ensemble) as ensemble:
        found = ensemble.synth.firm_yield(capacity=capacity, pattern=pattern, **options).compute()
    for name, array in found.items():
        print(
            f"{name}: {array.long_name}"
            + f", in {array.attrs.get('units')}" * ("units" in array.attrs)
        )
        if "realization" in array.dims:
            ends = array.quantile([0.05, 0.5, 0.95], "realization", skipna=False)
            array = ends.rename(quantile="estimate").assign_coords(
                estimate=["5% of realizations", "median", "95%"]
            )
        column = array.reset_coords(drop=True).to_series()
        print(
            (
                column.unstack("estimate").reindex(columns=array["estimate"])
                if "estimate" in array.dims
                else column
            ).to_string(float_format="{:.5g}".format)
        )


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
            with replacing(args.plot, overwrite=args.overwrite) as temporary:
                figure = import_extra("matplotlib.figure", "plotting").Figure(layout="constrained")
                ensemble.synth.plot_drought_levels(
                    open_record(args.record), ax=figure.subplots(), **about
                )
                figure.savefig(temporary)
    write_ensemble(args, events, args.output)


def representative(args: Namespace) -> None:
    check_output(args, [args.ensemble])
    check_format(args.output)
    with open_dataset(args.ensemble) as ensemble:
        few = ensemble.synth.representative(args.n)
        tell(args, "T" + few.attrs["xsynth_representative"][1:])
        write_ensemble(args, few, args.output)
