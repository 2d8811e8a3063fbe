"""Open a record from NetCDF, Zarr or text tables."""

import os
import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, Unpack, cast

import numpy as np
import xarray as xr

from xsynth.messages import import_extra, listing
from xsynth.options.declared import Opening
from xsynth.options.signatures import keywords
from xsynth.readers.overview import describe_record
from xsynth.readers.tables.combining import combine
from xsynth.readers.tables.rows import read_tables
from xsynth.readers.tables.series import TableOptions, read_series

PathLike = str | os.PathLike[str]
_NETCDF_MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


@keywords()
def open_record(path: PathLike | Sequence[PathLike], **options: Unpack[Opening]) -> xr.Dataset:
    """Read a record from NetCDF, Zarr or text tables (CSV, TSV, USGS RDB, agency downloads).

    A table gives variables on (time, site). Its attribute ``xsynth_read`` says what was read:
    series, span, step, share missing, and the columns that were not taken for series.

    Parameters
    ----------
    path : path, or a list of them
        Several files combine into one record. A name with ``*`` or ``?`` is a pattern.
    {keywords}
    """
    asked: Mapping[str, Any] = options
    name, units, columns, codes = (
        asked["name"],
        asked["units"],
        asked["columns"],
        asked["missing_values"] or [],
    )
    paths = expand(path)
    datasets = [p for p in paths if _is_dataset(p)]
    ignored: list[str] = []
    if not datasets:
        words = [code.strip().lower() for code in codes if isinstance(code, str)]
        parsing = TableOptions(columns, asked["dayfirst"], asked["decimal"], words)
        read = [read_series(t, parsing) for p in paths for t in read_tables(p, asked["encoding"])]
        ds = combine([piece for pieces, _ in read for piece in pieces])
        ignored = list(dict.fromkeys(title for _, titles in read for title in titles))
    elif datasets == paths and columns is None:
        ds = _open_datasets(paths)
    else:
        raise ValueError(
            f"{datasets[0]} is not a text table, so it cannot be combined with one or have "
            "columns chosen; variables= chooses among a dataset's variables"
        )
    ds = _relabel(_mask(ds, [code for code in codes if isinstance(code, Real)]), name, units)
    if not datasets:
        left_out = f"; columns that are not series: {listing(ignored, 20)}" if ignored else ""
        ds.attrs["xsynth_read"] = describe_record(ds) + left_out
    return ds


def open_dataset(path: PathLike) -> xr.Dataset:
    """One NetCDF file or Zarr store, with no values read yet."""
    path = _existing(Path(path).expanduser())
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


def expand(path: PathLike | Sequence[PathLike]) -> list[Path]:
    paths = []
    for item in [path] if isinstance(path, str | os.PathLike) else path:
        one = Path(item).expanduser()
        matches = [] if one.exists() else sorted(one.parent.glob(one.name))
        paths += matches or [_existing(one)]
    if not paths:
        raise ValueError("no file was given")
    return paths


def _existing(path: Path) -> Path:
    if not path.exists():
        raise FileNotFoundError(f"there is no file at {path}")
    return path


def _is_dataset(path: Path) -> bool:
    if path.is_dir():
        return True
    with path.open("rb") as file:
        return file.read(4) in _NETCDF_MAGIC


def _open_datasets(paths: list[Path]) -> xr.Dataset:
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


def _mask(ds: xr.Dataset, codes: list[Any]) -> xr.Dataset:
    for name, variable in ds.data_vars.items():
        if codes and variable.dtype.kind in "fiu":
            stored = np.array(codes, variable.dtype if variable.dtype.kind == "f" else float)
            ds[name] = variable.where(~variable.isin(stored)).assign_attrs(variable.attrs)
    return ds


def _relabel(ds: xr.Dataset, name: str | None, units: str | Mapping[str, str] | None) -> xr.Dataset:
    if len(ds.data_vars) != 1 and (name is not None or isinstance(units, str)):
        raise ValueError(
            f"name= and a single units= need a record of one variable, but this one has "
            f"{listing(ds.data_vars)}; give the units by variable"
        )
    if name is not None:
        ds = ds.rename({next(iter(ds.data_vars)): name})
    by_name: Any = dict.fromkeys(ds.data_vars, units) if isinstance(units, str) else units or {}
    for key, text in by_name.items():
        if key not in ds.data_vars:
            raise ValueError(f"units names {key!r}, but the variables are {listing(ds.data_vars)}")
        ds[key] = ds[key].assign_attrs(units=text)
    return ds
