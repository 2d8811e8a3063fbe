"""The files of annual values that --annual and --persistence name."""

from argparse import Namespace
from typing import Any

import xarray as xr

from xsynth.messages import listing
from xsynth.options import declared
from xsynth.options.signatures import completed
from xsynth.options.value_types import ESTIMATES
from xsynth.readers.opening import read_files
from xsynth.record.series import sites


def files(args: Namespace) -> dict[str, str]:
    """By option."""
    given = {name: getattr(args, name, None) for name in ("annual", "persistence")}
    if not given["annual"] and (args.annual_site or args.annual_variable or args.annual_units):
        raise ValueError("--annual-site, --annual-variable and --annual-units need --annual")
    return {name: x for name, x in given.items() if isinstance(x, str) and x not in ESTIMATES}


def read(args: Namespace, obs: xr.Dataset) -> dict[str, Any]:
    """The options that those files stand for. The flags for the record's table do not apply."""
    options: dict[str, Any] = {}
    for name, path in files(args).items():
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
