"""Open a record from whatever files hold it."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any, TypeAlias, Unpack, cast
from urllib.parse import urlsplit

import pandas as pd
import xarray as xr

from xsynth.checks import is_url
from xsynth.messages import listing
from xsynth.options.declared import Opening, PathLike
from xsynth.options.signatures import keywords
from xsynth.readers.datasets import existing, is_dataset, open_datasets
from xsynth.readers.ghcn import is_ghcn, read_ghcn, with_totals_shared
from xsynth.readers.hec_dss import is_dss, read_dss
from xsynth.readers.overview import describe_record
from xsynth.readers.tables import dssat, sources
from xsynth.readers.tables.combining import combine
from xsynth.readers.tables.numbers import Words
from xsynth.readers.tables.preferring import check_preferences
from xsynth.readers.tables.rows import read_tables
from xsynth.readers.tables.series import Piece, read_series
from xsynth.readers.tables.table import Table
from xsynth.record.cleaning import as_record, edited, with_codes
from xsynth.record.series.meanings import with_stated_kinds

_Frame = pd.DataFrame | pd.Series
Input: TypeAlias = PathLike | pd.DataFrame | pd.Series
_CODES = "missing_values", "zero_values"
_FOR_TABLES = (
    "columns",
    "sheet",
    "header_line",
    "date_columns",
    "date_format",
    "site_column",
    "header",
    "prefer",
)


@keywords()
def open_record(path: Input | Sequence[Input], **options: Unpack[Opening]) -> xr.Dataset:
    """Read a record from NetCDF, Zarr, HEC-DSS, GHCN-Daily, a table in a file, or a pandas one.

    Tables may be text, workbooks, Parquet, or a zip of one. They give variables on (time, site),
    or on (year, site) if they hold annual values. The attribute ``xsynth_read`` says what was read:
    series, whether they are summed or averaged, span, step, share missing, and what was left out.

    Parameters
    ----------
    path : path, URL, DataFrame or Series, or a list of them
        Several combine into one record. A name with ``*`` or ``?`` is a pattern.
    {keywords}

    Examples
    --------
    >>> import xsynth
    >>> frame = xsynth.example().streamflow.to_pandas()
    >>> xsynth.open_record(frame, name="flow", units="m3 s-1").flow.dims
    ('time', 'site')
    """
    ds, notes = read_files(path, options)
    ds = edited(ds, options)
    if notes is not None:
        ds.attrs["xsynth_read"] = "; ".join([describe_record(ds), *notes])
    return ds


def read_files(
    path: Input | Sequence[Input], options: Mapping[str, Any]
) -> tuple[xr.Dataset, list[str] | None]:
    """The record and, if it came from tables, notes on how they were read."""
    one_item = isinstance(path, str | os.PathLike | _Frame | xr.Dataset | xr.DataArray)
    items: list[Any] = [path] if one_item else list(cast(Any, path))
    if any(map(is_url, items)):
        with tempfile.TemporaryDirectory() as folder:
            local = [
                file
                for n, item in enumerate(items)
                for file in (fetch(item, Path(folder, str(n))) if is_url(item) else [item])
            ]
            ds, told = read_files(local, options)
            with ds:
                return ds.load(), told
    frames = [item for item in items if isinstance(item, _Frame)]
    paths = expand([item for item in items if not isinstance(item, _Frame)])
    if not items:
        raise ValueError("no file was given")
    datasets = list(filter(is_dataset, paths))
    notes: list[str] | None = None
    if not datasets:
        pieces, notes, tables = list[Piece](), list[str](), list[Table]()
        for file in paths:
            if is_dss(file):
                pieces += (of_dss := read_dss(file, notes))
                for piece in of_dss:
                    piece.source.settled.add("stamps")
            else:
                source = sources.load(file, options["encoding"], options["sheet"])
                pieces += _pieces(source, options, notes, tables)
        for n, frame in enumerate(frames):
            number = f" {n + 1}" if len(frames) > 1 else ""
            source = sources.of_frame(frame, f"the {type(frame).__name__}{number}", f"site{number}")
            pieces += _pieces(source, options, notes, tables)
        codes = dssat.in_one_case(p.site for p in pieces if dssat.is_dssat(p.source))
        pieces = [replace(piece, site=codes.get(piece.site, piece.site)) for piece in pieces]
        check_preferences(tables, options["prefer"] or {})
        ds, notes = combine(pieces, options), list(dict.fromkeys(notes))
    elif datasets == paths and not frames and all(options[name] is None for name in _FOR_TABLES):
        ds = open_datasets(paths)
    else:
        raise ValueError(
            f"{datasets[0]} is not a table, so it cannot be combined with one or take a table's "
            "options; variables= chooses among a dataset's variables"
        )
    ds = with_stated_kinds(_relabel(ds, options["name"], options["units"]), options["kind"])
    return with_codes(as_record(ds, options), options), notes


def _pieces(
    source: sources.Source, options: Mapping[str, Any], notes: list[str], seen: list[Table]
) -> list[Piece]:
    """It adds to `notes` and, if there are preferences to check, to the tables `seen`."""
    if is_ghcn(source):
        pieces = read_ghcn(source)
    else:
        words = Words(*(_words(options[name]) for name in _CODES))
        tables = read_tables(source, options, words)
        seen += tables if options["prefer"] else []
        pieces = [piece for table in tables for piece in read_series(table, options, words)]
    notes += source.notes
    return with_totals_shared(pieces, notes)


def _words(codes: Any) -> list[str]:
    listed = [c for some in codes.values() for c in some] if isinstance(codes, Mapping) else codes
    return [code.strip().lower() for code in listed or () if isinstance(code, str)]


def expand(names: Sequence[PathLike]) -> list[Path]:
    """The local files among them, with patterns filled in."""
    paths = []
    for item in [name for name in names if not is_url(name)]:
        if not isinstance(item, str | os.PathLike):
            raise TypeError(
                f"a record is read from a path, a DataFrame or a Series, not a "
                f"{type(item).__name__}. One that is already in xarray needs no opening"
            )
        path = Path(item).expanduser()
        matches = [] if path.exists() else sorted(path.parent.glob(path.name))
        paths += matches or [existing(path)]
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


def fetch(url: str | os.PathLike[str], folder: Path) -> list[Path]:
    """Copies in `folder`, of the file, the Zarr store or the files that match a pattern."""
    import fsspec

    if not isinstance(url, str):
        raise ValueError(
            f"{url} is a URL, and a Path has dropped one of its slashes; pass it as text"
        )
    try:
        system, path = fsspec.url_to_fs(url)
        has_query = url.startswith(("http:", "https:"))
        files = sorted(system.glob(path)) if "*" in path and not has_query else [path]
        copies = []
        for number, file in enumerate(files):
            name = PurePosixPath(urlsplit(file).path if has_query else file).name
            (copy := folder / str(number) / (name or "record")).parent.mkdir(parents=True)
            is_store = name.endswith(".zarr") or (not has_query and system.isdir(file))
            if is_store:
                system.get(file, str(copy), recursive=True)
            else:
                system.get_file(file, str(copy))
            copies.append(copy)
        if not copies or not all(copy.exists() for copy in copies):
            raise FileNotFoundError("nothing is there")
    except Exception as error:  # Each of fsspec's back ends has errors of its own.
        raise OSError(
            f"the URL {url} cannot be read ({type(error).__name__}: {error}). Check it, or "
            "download the file and pass its path"
        ) from error
    return copies
