"""Tell measurements from the rest of a dataset, and rates from amounts."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from xsynth.messages import listing, warn

UNNAMED = "value"  # stands in for the name of a DataArray that has none
VARIABLE_DIM = "variable"  # where Dataset.to_dataarray puts the names of variables

_FLAG_NAME = re.compile(r"(?i)(^|[_ ])(flags?|qc|qa|qflag|mflag|quality|cd|code|bnds|bounds)$")
_CALENDAR_NAME = re.compile(r"(?i)year|month|day|hour|doy|dayofyear|water_year|date|datesec")
_PER_TIME = re.compile(
    r"(/|\bper\b) *\(?(s|sec|second|min|h|hr|hour|d|day|week|mon|month|y|yr|year|a)\b"
    r"|(?<![a-z])(s|sec|h|hr|hour|d|day|week|month|yr|year|a)-1|^(cfs|cms|cumecs?|mgd)$"
)
_AMOUNT = re.compile(
    r"mm|cm|millimet(er|re)s?|in|inch|inches|kg ?(m-2|/m2)|(m|k|h|da|M)?m3|ft3|cubic (meters|feet)"
    r"|[mg]?l|mcm|[ktm]?af|(ac|acre)[-_ .]?(ft|feet|foot)"
)
_WATER_FLUX = re.compile(r"(?i)precip|rain|snowfall|runoff|evap|amount|^(tp|pr|prcp)\b")
_STATE = re.compile(r"(?i)storage|level|stage|height|moisture|content|snow[_ ]?(depth|water)|swe\b")
_PRECIPITATION = re.compile(r"(?i)precip|rain|snowfall|prcp|\b(pr|tp|ppt|snow)\b")
_TEMPERATURE = re.compile(r"(?i)temp|\bt(as)?(min|max|mean|avg)?\b|^(deg|°|celsius|fahrenheit)")


def as_dataset(obj: xr.Dataset | xr.DataArray, what: str = "the record") -> xr.Dataset:
    if isinstance(obj, xr.DataArray):
        name = UNNAMED if obj.name is None else obj.name
        return obj.drop_vars([name], errors="ignore").to_dataset(name=name)
    if not isinstance(obj, xr.Dataset):
        raise TypeError(
            f"{what} must be an xarray Dataset or DataArray, not {type(obj).__name__}; "
            "xsynth.open_record reads files, and DataFrame.to_xarray converts tables"
        )
    return obj


def select(
    ds: xr.Dataset, time_dim: str, variables: str | Sequence[str] | None
) -> tuple[xr.Dataset, list[Hashable]]:
    """The dataset cut to the `variables` asked for, and the names of those to model."""
    numeric = [n for n, v in ds.data_vars.items() if time_dim in v.dims and v.dtype.kind in "fiu"]
    if variables is None:
        names = _measurements(ds, numeric)
        if not names:
            raise ValueError(
                f"no numeric variable runs along {time_dim!r}; "
                f"the variables are {listing(ds.data_vars)}"
            )
        return ds, names
    wanted = list(dict.fromkeys([variables] if isinstance(variables, str) else variables))
    stacked = list(ds.indexes[VARIABLE_DIM]) if VARIABLE_DIM in ds.indexes else []
    if wanted and all(name in stacked for name in wanted):
        return select(ds.sel({VARIABLE_DIM: [n for n in stacked if n in wanted]}), time_dim, None)
    if (unknown := [name for name in wanted if name not in numeric]) or not wanted:
        raise ValueError(
            f"variables names {listing(map(repr, unknown))}, but the numeric variables along "
            f"{time_dim!r} are {listing([*numeric, *stacked], 20)}"
        )
    return ds, [name for name in numeric if name in wanted]


def _measurements(ds: xr.Dataset, numeric: list[Hashable]) -> list[Hashable]:
    referenced = {
        name
        for variable in ds.variables.values()
        for key in ("bounds", "climatology", "ancillary_variables")
        for name in str(variable.attrs.get(key, variable.encoding.get(key, ""))).split()
    }
    names = [
        name
        for name in numeric
        if name not in referenced
        and not {"flag_values", "flag_masks", "flag_meanings"} & set(ds[name].attrs)
        and not str(ds[name].attrs.get("standard_name")).endswith("_flag")
    ]
    doubtful = [n for n in names if _FLAG_NAME.search(str(n)) or _CALENDAR_NAME.fullmatch(str(n))]
    if len(doubtful) == len(names):
        doubtful = []
    doubtful += [
        name
        for name, variable in ds.data_vars.items()
        if variable.dtype.kind in "OSU"
        and name not in referenced
        and any(variable.dims == ds[other].dims for other in names)
    ]
    if doubtful:
        warn(
            f"left out {listing(doubtful)}: text, flags or dates rather than measurements. "
            "Choose numeric variables yourself with variables="
        )
    return [name for name in names if name not in doubtful]


def plain_units(units: object) -> str:
    """Units in one spelling, so that 'm^3/s' equals 'm3 s-1'."""
    text = str(units).strip().replace("³", "3").replace("²", "2").replace("⁻¹", "-1")
    text = re.sub(r"\*\*|\^", "", text)
    text = re.sub(r"\s*(/| per )\s*([A-Za-z]+)(\d?)", lambda m: f" {m[2]}-{m[3] or 1}", text)
    text = re.sub(r"\bdays?\b", "d", re.sub(r"\bsec(ond)?s?\b", "s", re.sub(r"[ .*]+", " ", text)))
    aliases = {"cms": "m3 s-1", "cumecs": "m3 s-1", "cfs": "ft3 s-1", "inches": "in", "inch": "in"}
    return aliases.get(text.lower(), text)


def stated_aggregation(attrs: Mapping[Any, Any], time_dim: str = "time") -> str | None:
    """The last method that `cell_methods` gives for time."""
    pattern = rf"\b(?:time|{re.escape(time_dim)})\s*:\s*(?:\w+:\s*)*(\w+)"
    methods = re.findall(pattern, _cell_methods(attrs))
    return methods[-1] if methods else None


def natural_aggregation(name: str, attrs: Mapping[Any, Any], time_dim: str) -> str:
    """'sum' for an amount, 'mean' for a rate or a state: whichever keeps the units true."""
    units = plain_units(attrs.get("units", "")).lower()
    if _PER_TIME.search(units):
        return "mean"
    if stated := stated_aggregation(attrs, time_dim):
        return "sum" if stated == "sum" else "mean"
    description = _description(name, attrs)
    if _WATER_FLUX.search(description):
        return "sum" if units == "m" or _AMOUNT.fullmatch(units) else "mean"
    return "sum" if _AMOUNT.fullmatch(units) and not _STATE.search(description) else "mean"


def is_precipitation(name: str, attrs: Mapping[Any, Any]) -> bool:
    described = f"{name} {attrs.get('standard_name', '')}".replace("_", " ")
    return bool(_PRECIPITATION.search(described))


def is_temperature(name: str, attrs: Mapping[Any, Any]) -> bool:
    texts = (_description(name, attrs), str(attrs.get("units", "")))
    return any(_TEMPERATURE.search(text) for text in texts)


def _description(name: str, attrs: Mapping[Any, Any]) -> str:
    return f"{name} {attrs.get('standard_name', '')} {attrs.get('long_name', '')}"


def with_time_method(attrs: Mapping[Any, Any], time_dim: str, method: str) -> str:
    """`cell_methods` ending in `method`. Entries such as 'area: mean' still hold, and stay."""
    entries = re.findall(r"(?:\w+:\s*)+[^:(]*?(?:\([^)]*\))?(?=\s*\w+:|$)", _cell_methods(attrs))
    kept = [entry.strip() for entry in entries if not {"time", time_dim} & set(_named(entry))]
    if (earlier := stated_aggregation(attrs, time_dim)) in ("minimum", "maximum"):
        kept.append(f"time: {earlier}")
    return " ".join([*kept, method])


def _named(entry: str) -> list[str]:
    return re.findall(r"(\w+):", entry.partition("(")[0])


def _cell_methods(attrs: Mapping[Any, Any]) -> str:
    return str(attrs.get("cell_methods", "")).strip()
