"""Open NetCDF files and Zarr stores."""

import os
import warnings
from pathlib import Path
from typing import Any, cast

import xarray as xr

from xsynth.checks import is_url
from xsynth.messages import import_extra, listing

_NETCDF_MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def open_dataset(path: str | os.PathLike[str]) -> xr.Dataset:
    """One NetCDF file or Zarr store, with no values read yet."""
    if is_url(path):
        raise ValueError(
            f"{path} is a URL, and an ensemble is read only from a local file; download it"
        )
    path = existing(Path(path).expanduser())
    if path.is_dir():
        import_extra("zarr", "reading a Zarr store")
    options: Any = {"engine": "zarr" if path.is_dir() else "netcdf4", "decode_timedelta": False}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Unable to decode time axis")  # it goes on in cftime
            try:
                return xr.open_dataset(path, **options)
            except ValueError:
                # Left undecoded, the time axis gets a message of its own when it is used.
                return xr.open_dataset(path, decode_times=False, **options)
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} cannot be read as NetCDF or Zarr ({error})") from error


def existing(path: Path) -> Path:
    if not path.exists():
        raise FileNotFoundError(f"there is no file at {path}")
    return path


def is_dataset(path: Path) -> bool:
    if path.is_dir():
        return True
    with path.open("rb") as file:
        return file.read(4) in _NETCDF_MAGIC


def open_datasets(paths: list[Path]) -> xr.Dataset:
    if len(paths) == 1:
        return open_dataset(paths[0])
    parts = [open_dataset(path).chunk() for path in paths]
    first = parts[0]
    # A file of one gauge holds its id as a scalar, which becomes a dimension of the whole.
    ids = [
        name
        for name, scalar in first.coords.items()
        if not scalar.ndim and any(name in p.coords and not scalar.equals(p[name]) for p in parts)
    ]
    how: Any = {"join": "outer", "compat": "no_conflicts", "combine_attrs": "drop_conflicts"}
    for name, variable in first.data_vars.items():
        if len(units := {str(p[name].attrs.get("units")) for p in parts if name in p}) > 1:
            raise ValueError(f"{variable.name} has mixed units: {listing(units)}. Convert them")
    try:
        if ids:
            dim = min(ids, key=lambda name: first[name].dtype.kind == "f")
            return xr.concat(parts, dim, data_vars="all", coords=ids, **how)
        return cast(xr.Dataset, xr.combine_by_coords(parts, data_vars="minimal", **how))
    except ValueError as error:
        raise ValueError(f"{listing(paths, 3)} do not combine into one record: {error}") from error
