"""Open a record from whatever files hold it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

import xarray as xr

from xsynth.messages import listing
from xsynth.options.declared import Opening
from xsynth.options.signatures import keywords
from xsynth.readers.datasets import existing, is_dataset, open_datasets
from xsynth.readers.overview import describe_record, with_codes
from xsynth.readers.tables import sources
from xsynth.readers.tables.combining import combine
from xsynth.readers.tables.numbers import Words
from xsynth.readers.tables.rows import read_tables
from xsynth.readers.tables.series import read_series

PathLike = str | os.PathLike[str]
_CODES = "missing_values", "zero_values"
_FOR_TABLES = "columns", "sheet", "header_line", "date_columns", "date_format", "site_column"


@keywords()
def open_record(path: PathLike | Sequence[PathLike], **options: Unpack[Opening]) -> xr.Dataset:
    """Read a record from NetCDF, Zarr or tables: text, workbooks, Parquet, or a zip of one.

    A table gives variables on (time, site). Its attribute ``xsynth_read`` says what was read:
    series, whether they are summed or averaged, span, step, share missing, and what was left out.

    Parameters
    ----------
    path : path, or a list of them
        Several files combine into one record. A name with ``*`` or ``?`` is a pattern.
    {keywords}
    """
    ds, notes = read_files(path, options)
    if notes is not None:
        ds.attrs["xsynth_read"] = "; ".join([describe_record(ds), *notes])
    return ds


def read_files(
    path: PathLike | Sequence[PathLike], options: Mapping[str, Any]
) -> tuple[xr.Dataset, list[str] | None]:
    """The record and, if it came from tables, notes on how they were read."""
    paths, notes = expand(path), None
    datasets = list(filter(is_dataset, paths))
    if not datasets:
        words = Words(*(_words(options[name]) for name in _CODES))
        pieces, notes = [], []
        for one in paths:
            source = sources.load(one, options["encoding"], options["sheet"])
            for table in read_tables(source, options):
                pieces += read_series(table, options, words)
            notes += source.notes
        ds, notes = combine(pieces), list(dict.fromkeys(notes))
    elif datasets == paths and all(options[name] is None for name in _FOR_TABLES):
        ds = open_datasets(paths)
    else:
        raise ValueError(
            f"{datasets[0]} is not a table, so it cannot be combined with one or take a table's "
            "options; variables= chooses among a dataset's variables"
        )
    return with_codes(_relabel(ds, options["name"], options["units"]), options), notes


def _words(codes: Any) -> list[str]:
    listed = [c for some in codes.values() for c in some] if isinstance(codes, Mapping) else codes
    return [code.strip().lower() for code in listed or () if isinstance(code, str)]


def expand(path: PathLike | Sequence[PathLike]) -> list[Path]:
    paths = []
    for item in [path] if isinstance(path, str | os.PathLike) else path:
        one = Path(item).expanduser()
        matches = [] if one.exists() else sorted(one.parent.glob(one.name))
        paths += matches or [existing(one)]
    if not paths:
        raise ValueError("no file was given")
    return paths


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
