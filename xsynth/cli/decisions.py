"""The commands that cut a few series out of an ensemble."""

from argparse import Namespace

import numpy as np

from xsynth.cli.output import check_output, figure_for, tell, write_ensemble
from xsynth.options import declared
from xsynth.options.signatures import picked
from xsynth.readers.datasets import open_dataset
from xsynth.readers.opening import open_record
from xsynth.writers.whole import check_format

_ABOUT_EVENTS = ["return_period", "level", "drought_start", "source_realization", "source_start"]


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
