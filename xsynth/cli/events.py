"""The commands that list rare events."""

from argparse import Namespace
from pathlib import Path

import pandas as pd
import xarray as xr

from xsynth.cli import records
from xsynth.cli.output import check_output, figure_for, tell
from xsynth.messages import counted
from xsynth.options import declared
from xsynth.options.signatures import picked
from xsynth.readers.datasets import is_dataset, open_dataset
from xsynth.readers.opening import expand
from xsynth.writers.csv_text import write_frame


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
        tell(args, f"{name}: {array.long_name}" + f", in {units}" * bool(units))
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
