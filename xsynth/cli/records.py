"""Read the records that a command names."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import xarray as xr

from xsynth.cli.console import tell
from xsynth.messages import listing
from xsynth.options import declared
from xsynth.options.signatures import completed, picked
from xsynth.options.value_types import ESTIMATES
from xsynth.readers.opening import read_files
from xsynth.readers.overview import describe_record
from xsynth.record.series import sites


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


# --------------------------------------------------------------------------------------------------
# The files of annual values that --annual and --persistence name.


def long_record_files(args: Namespace) -> dict[str, str]:
    """By option."""
    given = {name: getattr(args, name, None) for name in ("annual", "persistence")}
    if not given["annual"] and (args.annual_site or args.annual_variable or args.annual_units):
        raise ValueError("--annual-site, --annual-variable and --annual-units need --annual")
    return {name: x for name, x in given.items() if isinstance(x, str) and x not in ESTIMATES}


def read_long_records(args: Namespace, obs: xr.Dataset) -> dict[str, Any]:
    """The options that those files stand for. The flags for the record's table do not apply."""
    options: dict[str, Any] = {}
    for name, path in long_record_files(args).items():
        units = args.annual_units if name == "annual" else None
        options[name], notes = read_files(path, completed(declared.Opening, {"units": units}))
        if name == "annual":
            options[name] = _labelled(options[name], args, obs, from_table=notes is not None)
    return options


def _labelled(years: xr.Dataset, args: Namespace, obs: xr.Dataset, from_table: bool) -> xr.Dataset:
    if (variable := args.annual_variable) is not None:
        if variable not in obs.data_vars and variable not in obs.indexes.get("variable", ()):
            raise ValueError(
                f"--annual-variable is {variable}, not one of {listing(obs.data_vars)}"
            )
        only = len(years.data_vars) == 1
        years = years.rename({next(iter(years.data_vars)): variable}) if only else years[[variable]]
    dims = [dim for dim in obs.dims if sites.is_site_dimension(obs, dim)]
    coordinates = [name for dim in dims for name in sites.label_coordinates(obs, dim)]
    known = [label for name in coordinates for label in sites.as_text(obs[name])]
    if years.sizes.get("site", 1) > 1:
        if args.annual_site not in years["site"]:
            raise ValueError(
                f"{args.annual} has the columns {listing(years['site'].data)}; name the one to "
                "follow with --annual-site"
            )
        return years.sel(site=args.annual_site)
    years = years.squeeze("site") if "site" in years.dims else years
    its_site = sites.selected_site(years)
    if args.annual_site is not None:
        return years.drop_vars([its_site] if its_site else []).assign_coords(site=args.annual_site)
    if from_table and sites.as_text(years["site"])[0] not in known:
        if any(obs.sizes[dim] > 1 for dim in dims):
            raise ValueError(
                f"{args.annual} does not say which of {listing(known)} it is for; name that with "
                "--annual-site"
            )
        return years.drop_vars("site")
    return years
