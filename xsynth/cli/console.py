"""What the command line says: one line for each message, with remedies as flags."""

import io
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, is_typeddict

import xarray as xr

from xsynth.cli.arguments import flag_of
from xsynth.messages import counted, import_extra
from xsynth.options import declared
from xsynth.options.signatures import options_of
from xsynth.readers.opening import expand
from xsynth.writers.atomic import check_target, local_path, replacing

_OPTIONS = {
    keyword: option
    for group in filter(is_typeddict, vars(declared).values())
    for keyword, option in options_of(group).items()
}


def accept_any_text() -> None:
    """A Windows console or pipe may be unable to encode a site's name."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def say(message: str) -> None:
    with suppress(OSError):  # after a hang-up there is no terminal to tell
        print(f"xsynth: {in_flags(' '.join(message.split()))}", file=sys.stderr)


def in_flags(message: str) -> str:
    """Library messages name keywords; here the same remedies are flags."""
    for keyword, option in _OPTIONS.items():
        if option.flag:
            message = re.sub(rf"(?<![\w'/]){keyword}\b(?![=.'/])", option.flag, message)

    def flag_with_values(match: re.Match[str]) -> str:
        flag, value = flag_of(match[1], _OPTIONS[match[1]]), match[2] or ""
        if value in ("True", "False") and not _OPTIONS[match[1]].by_variable:
            return flag if value == "True" else f"--no-{flag[2:]}"
        value = re.sub(r"^\{'(.*)': '(.*)'\}$", r"'\1=\2'", value)
        words = "none" if value == "[]" else re.sub(r"^\[|\]$|,(?= )", "", value)
        return flag + (" " if words else "") + re.sub(r"'([\w.:-]+)'", r"\1", words)

    pattern = rf"\b({'|'.join(_OPTIONS)})=(\[[^\]]*\]|\{{[^}}]*\}}|'[^']*'|-?\w+(?:\.\d+)?)?"
    return re.sub(pattern, flag_with_values, message)


@contextmanager
def one_line_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        said: set[str] = set()

        def show(message: Warning | str, *args: object, **kwargs: object) -> None:
            if str(message) not in said:
                said.add(str(message))
                say(f"warning: {message}")

        warnings.showwarning = show
        yield


# --------------------------------------------------------------------------------------------------
# What the commands share in telling and writing their results.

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
