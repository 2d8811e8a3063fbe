"""The commands that list rare events, or cut a few series out of an ensemble."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xsynth.cli import records
from xsynth.cli.console import check_output, figure_for, tell, write_ensemble
from xsynth.messages import counted
from xsynth.options import declared
from xsynth.options.signatures import picked
from xsynth.readers.datasets import is_dataset, open_dataset
from xsynth.readers.opening import expand, open_record
from xsynth.writers.csv_text import write_frame
from xsynth.writers.whole import check_format

_ABOUT_EVENTS = ["return_period", "level", "drought_start", "source_realization", "source_start"]


def return_levels(args: Namespace) -> None:
    inputs = [*args.data, *(args.record or ())]
    for output in filter(None, (args.output, args.plot)):
        check_output(args, inputs, output)
    if (args.record or args.series) and not args.plot:
        raise ValueError("--record and --series are for the plot; add --plot")
    options = picked(declared.RankingYears, vars(args))
    data, codes = _ensemble_or_record(args)
    with data:
        levels = data.synth.return_levels(**options | codes)
        if args.plot:
            obs = records.open_files(args, args.record)[0] if args.record else None
            with figure_for(args.plot, args) as ax:
                data.synth.plot_return_levels(obs, args.series or 0, ax=ax, **options | codes)
    tables = {}
    for name, array in levels.items():
        units = array.attrs.get("units", "")
        tell(args, f"{name}: {array.long_name}" + (f", in {units}" if units else ""))
        column = array.reset_coords(drop=True).to_series()
        tell(args, column.unstack("return_period").to_string(float_format="{:.5g}".format))
        tables[name] = column.to_frame("level").assign(units=units).reset_index()
    if args.output:
        table = pd.concat(tables, names=["name"]).reset_index(level="name")
        write_frame(table, args.output, overwrite=args.overwrite)
        tell(args, f"Wrote {args.output}")


def _ensemble_or_record(args: Namespace) -> tuple[xr.Dataset, dict[str, object]]:
    """With the codes for missing values and zeros, which only a record has."""
    paths = expand(args.data)
    if len(paths) == 1 and is_dataset(Path(paths[0])):
        if "realization" in (ds := open_dataset(paths[0])).dims:
            return ds, {}
        ds.close()
    obs, _, codes = records.open_files(args, args.data)
    return obs, codes


def drought_events(args: Namespace) -> None:
    check_output(args, [args.ensemble, *args.record])
    obs, options = records.read(args, declared.FindingDroughts)
    with open_dataset(args.ensemble) as ensemble:
        table = ensemble.synth.drought_events(obs, **options)
    write_frame(table, args.output, overwrite=args.overwrite)
    tell(args, f"Wrote {counted(len(table), 'drought')} to {args.output}")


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
