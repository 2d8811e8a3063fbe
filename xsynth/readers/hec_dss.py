"""The regular time series of a HEC-DSS file."""

import platform
import shutil
import tempfile
from collections import Counter
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from xsynth.messages import counted, import_extra, listing, warn
from xsynth.readers.tables.headings import plain
from xsynth.readers.tables.series import Piece
from xsynth.readers.tables.sources import ANY_FORMAT, Source

_MAGIC, _VERSION_AT = b"ZDSS", 16
_OLD_MISSING = (-901.0, -902.0)
_CELL_METHODS = {
    "PER-AVER": "mean",
    "PER-CUM": "sum",
    "PER-MAX": "maximum",
    "PER-MIN": "minimum",
    "INST-VAL": "point",
}
_SCREENED, _MISSING, _QUESTIONABLE, _REJECTED = 1, 4, 8, 16  # the bits of a quality flag


def dss_library() -> ModuleType:
    """hecdss installs anywhere, but holds HEC's compiled library for two platforms only."""
    system, machine = platform.system(), platform.machine()
    if system not in ("Windows", "Linux") or machine.lower() not in ("x86_64", "amd64"):
        raise OSError(
            f"HEC-DSS needs Windows or Linux on x86-64, and this is {system} on {machine}. Convert "
            "the file on such a machine, and use NetCDF or CSV here"
        )
    return import_extra("hecdss", "HEC-DSS", "dss")


def is_dss(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == _MAGIC


def read_dss(path: Path, notes: list[str]) -> list[Piece]:
    """A pathname's C part is the variable and its B part the site, with F or A if B repeats."""
    hecdss = dss_library()
    with path.open("rb") as file:
        if file.read(_VERSION_AT + 1)[-1:] != b"7":
            raise ValueError(f"{path} is not of DSS version 7; convert it with HEC-DSSVue")
    hecdss.HecDss.set_global_debug_level(0)
    source = Source(str(path), path.stem, "", notes=notes)
    # The library opens a file for writing, and the user's must stay as it is.
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copyfile(path, Path(folder, "copy.dss"))
        try:
            with hecdss.HecDss(str(copy)) as file:
                paths = [
                    pathname
                    for pathname in file.get_catalog()
                    if "Location Info" not in str(pathname)
                ]
                regular = [
                    pathname for pathname in paths if pathname.recType.name == "RegularTimeSeries"
                ]
                records = [(pathname, file.get(str(pathname))) for pathname in regular]
        except Exception as error:  # it raises nothing more particular
            raise ValueError(f"{path} cannot be read as HEC-DSS ({error})") from error
    records = [(pathname, series) for pathname, series in records if len(series.values)]
    if not records:
        raise ValueError(f"{path} holds no regular time series. {ANY_FORMAT}")
    if others := [str(pathname) for pathname in paths if pathname not in regular]:
        warn(f"{path}: left out {listing(others, 4)}, since only regular time series are read")
    if len(steps := {pathname.E.upper() for pathname, _ in records}) > 1:
        raise ValueError(
            f"{path} holds series of several steps ({listing(sorted(steps))}). Copy those of one "
            f"step to another file. {ANY_FORMAT}"
        )
    sites = _sites([pathname for pathname, _ in records])
    return [_piece(source, site, *pair) for site, pair in zip(sites, records, strict=True)]


def _sites(paths: list[Any]) -> list[str]:
    for parts in ("B", "BF", "AB", "ABF"):
        names = [" ".join(filter(None, (getattr(path, part) for part in parts))) for path in paths]
        if max(Counter(zip(names, (path.C for path in paths), strict=True)).values()) == 1:
            break
    return names


def _piece(source: Source, site: str, path: Any, series: Any) -> Piece:
    """DSS stamps a step at its end, and 24:00 is the last moment of its own day."""
    ends = np.array([time.replace(tzinfo=None) for time in series.times], "datetime64[s]")
    step, interval = np.diff(ends).min() if len(ends) > 1 else 0, path.E.upper()
    kind = series.data_type.upper()
    if "MON" in interval or interval == "1DAY":
        unit = "M" if "MON" in interval else "D"
        # A day that ends in the morning lay mostly in the one before.
        back = 12 * 3600 if interval == "1DAY" and kind.startswith("PER") else 1
        starts = (ends - np.timedelta64(back, "s")).astype(f"datetime64[{unit}]")
    else:
        starts = ends - step * kind.startswith("PER")
    values = np.array(series.values, np.float64)
    values[(values < -1e38) | np.isin(values, _OLD_MISSING)] = np.nan
    flags = np.array(series.quality if len(series.quality) == len(values) else 0)
    flags = flags * (flags & _SCREENED) * ~np.isnan(values)
    values[flags & (_MISSING | _REJECTED) > 0] = np.nan
    for bits, fate in (
        (_MISSING | _REJECTED, "missing or rejected, so gaps"),
        (_QUESTIONABLE, "questionable, and kept"),
    ):
        if count := int(np.count_nonzero(flags & bits)):
            source.notes.append(f"flagged {fate}: {counted(count, 'value')} of {path.B} {path.C}")
    rows = pd.DataFrame({"time": starts.astype("datetime64[s]"), "value": values})
    units = "" if series.units.upper() in ("UNDEF", "UNK", "N/A") else series.units
    methods = f"time: {_CELL_METHODS[kind]}" if kind in _CELL_METHODS else ""
    return Piece(plain(path.C), site or source.stem, units, path.C, rows, source, 0, methods)
