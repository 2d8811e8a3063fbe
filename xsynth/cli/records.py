"""Read the records that a command names."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import xarray as xr

from xsynth.cli.output import tell
from xsynth.options import declared
from xsynth.options.signatures import completed, picked
from xsynth.readers.opening import read_files
from xsynth.readers.overview import describe_record


def open_files(
    args: Namespace, paths: Sequence[str]
) -> tuple[xr.Dataset, list[str], dict[str, Any]]:
    """A record, the notes on reading it, and the numeric codes, which are for fitting to apply."""
    parsing, codes = picked(declared.Parsing, vars(args)), {}
    if paths in (
        getattr(args, "record", None),
        getattr(args, "data", None),
        getattr(args, "given", None),
    ):
        parsing |= picked(declared.Clocking, vars(args))
    for name, texts in picked(declared.Screening, vars(args)).items():
        parsing[name], codes[name] = _words_and_codes(name, texts)
    obs, notes = read_files(paths, completed(declared.Opening, parsing))
    return obs, notes or [], codes


def read(args: Namespace, group: Any) -> tuple[xr.Dataset, dict[str, Any]]:
    """The record, and the options of `group`."""
    obs, notes, codes = open_files(args, args.record)
    options = picked(group, vars(args)) | codes
    if not args.quiet:
        print("Read", "; ".join([describe_record(obs, options), *notes]), flush=True)
    return obs, options


def read_beside(
    args: Namespace, paths: Sequence[str], called: str, options: dict[str, Any] | None = None
) -> xr.Dataset:
    """A further record."""
    further, notes, _ = open_files(args, paths)
    tell(args, f"{called} " + "; ".join([describe_record(further, options), *notes]))
    return further


def _words_and_codes(option: str, texts: list[str]) -> tuple[list[str], Any]:
    """Words, which are for the table reader, and numeric codes, for all or by variable."""
    if texts == ["none"]:
        return [], []
    words: list[str] = []
    codes: dict[str, list[float]] = {}
    for text in texts:
        name, _, code = text.rpartition("=")
        try:
            numbers = [] if name and code == "none" else [float(code)]
            codes.setdefault(name, []).extend(numbers)
        except ValueError:
            words.append(text)
    if "" in codes and len(codes) > 1:
        raise ValueError(f"{option}= takes codes for all variables or NAME=CODE, not both")
    return words, codes.get("", codes or None)
