"""A HEC-DSS collection: a time series for each series and realization, stamped at period ends."""

import re
import unicodedata
from datetime import datetime
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xsynth.ensemble.intake import Ensemble
from xsynth.kernels.runtime import Array
from xsynth.messages import listing, warn
from xsynth.options.declared import PathLike
from xsynth.readers.hec_dss import dss_library
from xsynth.record.meaning import kinds, units
from xsynth.record.series.layout import Layout, Series
from xsynth.record.series.meanings import warn_of_units
from xsynth.record.time import calendars
from xsynth.record.time.axis import TimeAxis
from xsynth.writers import members
from xsynth.writers.atomic import check_space, replacing

_UNITS = {
    "m3 s-1": "CMS", "ft3 s-1": "CFS", "mm": "MM", "in": "IN", "m3": "M3", "acre-ft": "AC-FT",
    "m": "M", "ft": "FT", "mm d-1": "MM/DAY", "degC": "DEG C", "degF": "DEG F",
}  # fmt: skip
# DSS has no interval for 52 weeks a year, so they go as an irregular series.
_INTERVALS = {"hour": "1Hour", "day": "1Day", "month": "1Month", "week": "IR-Decade"}
_DATA_TYPES = {"sum": "PER-CUM", "maximum": "PER-MAX", "minimum": "PER-MIN", "point": "INST-VAL"}
_MISSING = -float(np.finfo(np.float32).max)
_YEARS = (1000, 9999)  # hecdss writes and reads dates with four digits
_WEIGHTS = "///MEMBER-WEIGHT///XSYNTH/"
_MAX_MEMBER, _MAX_PART = 999_999, 60


class _Header(NamedTuple):
    path: str  # up to the F part
    units: str
    data_type: str


def to_dss(
    obj: xr.Dataset | xr.DataArray, path: PathLike, *, overwrite: bool, progress: bool
) -> list[str]:
    hecdss = dss_library()
    if not str(path).lower().endswith(".dss"):
        raise ValueError(f"HEC's programs open only files that end in .dss; rename {path}")
    ensemble = Ensemble.of(obj)
    members.check_real_days(ensemble, "HEC-DSS")
    layout = ensemble.layout()
    ends, numbers, headers = _ends(ensemble), _member_numbers(ensemble), _headers(ensemble, layout)
    has_data = np.zeros(len(headers), bool)
    hecdss.HecDss.set_global_debug_level(0)  # it would print a line for each block of dates
    with replacing(path, overwrite=overwrite) as temporary:
        # The library crashes if even its index does not fit.
        check_space(temporary.parent, 10**6 + 10 * len(headers) * len(ends) * len(numbers))
        with hecdss.HecDss(str(temporary.with_suffix(".dss"))) as file:
            for batch, s, column in members.columns(ensemble, temporary.parent, progress):
                for number, values in zip(numbers[batch], column.T, strict=True):
                    if np.isnan(values).all():
                        continue
                    has_data[s] = True
                    if status := file.put(_container(hecdss, headers[s], number, ends, values)):
                        raise OSError(f"writing {path} failed (code {status}); is its disk full?")
            if (weights := members.about_realizations(ensemble).get("weight")) is not None:
                table = hecdss.PairedData.create(
                    numbers.tolist(), weights[:, None].tolist(), ["WEIGHT"], path=_WEIGHTS
                )
                if status := file.put(table):
                    raise OSError(f"writing {path} failed (code {status}); is its disk full?")
        temporary.with_suffix(".dss").rename(temporary)
    members.warn_of_empty(layout, has_data)
    return [_pathname(headers[s], numbers[0]) for s in np.flatnonzero(has_data)]


def _ends(ensemble: Ensemble) -> list[datetime]:
    """The end of each step. DSS calls a midnight 24:00 of the day before."""
    days, clock = np.divmod(ensemble.axis.ends, calendars.DAY)
    fields = *calendars.fields(ensemble.timeline.calendar, days), clock // 3600, clock // 60 % 60
    first, last = fields[0][[0, -1]]
    longest = 4000 if ensemble.timeline.step == "weekly" else np.inf  # minutes in 32 bits
    if first < _YEARS[0] or last > _YEARS[1] or last - first > longest:
        raise ValueError(
            f"HEC-DSS cannot hold the years {first} to {last}; choose n_years and start_year so "
            f"that they lie from {_YEARS[0]} to {_YEARS[1]}, and span at most 4,000 if weekly"
        )
    return list(map(datetime, *(part.tolist() for part in fields)))


def _interval(axis: TimeAxis) -> str:
    if axis.step_name not in _INTERVALS:
        raise ValueError(f"a {axis.step_name} cannot be written to HEC-DSS; resample it to hours")
    return _INTERVALS[axis.step_name]


def _member_numbers(ensemble: Ensemble) -> Array:
    """Realization 0 is member 1, so the parts of a job array keep their numbers."""
    labels = ensemble.ds["realization"].to_numpy()
    usable = labels.dtype.kind in "iu" and labels.min() >= 0 and len(set(labels)) == len(labels)
    numbers = 1 + (labels.astype(np.int64) if usable else np.arange(len(labels)))
    if numbers.max() > _MAX_MEMBER:
        raise ValueError(
            f"a collection's members end at {_MAX_MEMBER:,}; renumber the realizations"
        )
    return numbers


def _headers(ensemble: Ensemble, layout: Layout) -> list[_Header]:
    interval, summed = _interval(ensemble.axis), layout.summed
    warn_of_units(layout)
    places = [f"/{_part(series.variable)}/{_part(series.site)}" for series in layout.series]
    headers, bare = [], set()
    for series, place, sums in zip(
        layout.series, members.unique(places, "{}-{}".format, layout.labels), summed, strict=True
    ):
        text = str(series.attrs.get("units", "")).strip()
        if not text:
            bare.add(series.variable)
        headers.append(
            _Header(
                f"{place}/{_parameter(series, text, sums)}//{interval}/",
                _UNITS.get(units.spelled(text)) or _ascii(units.spelled(text)) or "UNDEF",
                _DATA_TYPES.get(series.meaning.method, "PER-AVER"),
            )
        )
    if bare:
        warn(
            f"{listing(sorted(bare))} has no units, so they are written as UNDEF; set the attribute"
        )
    return headers


def _parameter(series: Series, text: str, summed: bool) -> str:
    if series.kind is kinds.PRECIPITATION:
        return "PRECIP-INC" if summed else "PRECIP-RATE"
    if units.has_dimension(text, "m3 s-1"):
        return "FLOW"
    return "VOLUME" if summed and units.has_dimension(text, "m3") else _part(series.variable)


def _ascii(text: str) -> str:
    unaccented = "".join(
        c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c)
    )
    return re.sub(r"[^ -~]", "_", unaccented)


def _part(text: str) -> str:
    return re.sub(r"[/|*]", "_", _ascii(text)).upper()[:_MAX_PART].strip()


def _pathname(header: _Header, number: int) -> str:
    return f"{header.path}C:{number:06d}|XSYNTH/"


def _container(
    hecdss: ModuleType, header: _Header, number: int, ends: list[datetime], values: Array
) -> Any:
    """Filled in directly, since `create` would work out every date again for each member."""
    if header.path.endswith(f"/{_INTERVALS['week']}/"):
        series = hecdss.IrregularTimeSeries()
        series.time_granularity_seconds = 60
        series.julian_base_date = (ends[0] - datetime(1900, 1, 1)).days
    else:
        series = hecdss.RegularTimeSeries()
    series.id, series.times = _pathname(header, number), ends
    series.units, series.data_type = header.units, header.data_type
    series.values = np.where(np.isnan(values), _MISSING, values).tolist()
    return series
