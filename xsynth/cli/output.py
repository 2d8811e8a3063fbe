"""What the commands share in telling and writing their results."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from xsynth.messages import counted, import_extra
from xsynth.readers.opening import expand
from xsynth.writers.atomic import check_target, local_path, replacing

_STEPS = "", "hourly_", "daily_"  # that have a seed


def tell(args: Namespace, text: str) -> None:
    if not getattr(args, "quiet", False):
        print(text, flush=True)


def check_output(args: Namespace, inputs: Sequence[str], name: str | None = None) -> None:
    """`name` is that of another output than the main one."""
    name = name or args.output
    output = local_path(name).resolve()
    for path in map(Path.resolve, expand(inputs)):
        # A Zarr store is a folder, so either may lie inside the other.
        nested = output.is_relative_to(path) or path.is_relative_to(output)
        if nested or (output.exists() and output.samefile(path)):
            raise ValueError(f"{name} is an input; choose another name for the output")
    check_target(output, overwrite=args.overwrite)


@contextmanager
def figure_for(path: str, args: Namespace) -> Iterator[Any]:
    """Axes to draw on, which are then saved."""
    with replacing(path, overwrite=args.overwrite) as temporary:
        figure = import_extra("matplotlib.figure", "plotting").Figure(layout="constrained")
        yield figure.subplots()
        figure.savefig(temporary)


def write_ensemble(args: Namespace, ensemble: xr.Dataset, path: str | Path) -> None:
    ensemble.synth.write(path, overwrite=args.overwrite, progress=not args.quiet)
    seed = next(filter(None, (ensemble.attrs.get(f"xsynth_{step}seed") for step in _STEPS)), None)
    tell(
        args,
        f"Wrote {path}: {counted(ensemble.sizes['realization'], 'realization')} of "
        f"{ensemble.sizes['time']:,} steps" + (f", seed {seed}" if seed else ""),
    )
