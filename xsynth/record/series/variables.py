"""Tell measurements from the rest of a dataset."""

from collections.abc import Hashable, Sequence

import xarray as xr

from xsynth.messages import listing, warn
from xsynth.record.meaning import words

UNNAMED = "value"  # stands in for the name of a DataArray that has none
VARIABLE_DIM = "variable"  # where Dataset.to_dataarray puts the names of variables
_LINKS = {"grid_mapping", "bounds", "cell_measures"}
_PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value"}


def decoded(variable: xr.Variable) -> xr.Variable:
    """With its packing undone, if it was opened without decoding."""
    if not _PACKING & set(variable.attrs):
        return variable
    return xr.decode_cf(xr.Dataset({"v": variable}), decode_timedelta=False)["v"].variable


def as_dataset(obj: xr.Dataset | xr.DataArray, what: str = "the record") -> xr.Dataset:
    if isinstance(obj, xr.DataArray):
        name = UNNAMED if obj.name is None else obj.name
        obj = obj.drop_vars([name], errors="ignore").to_dataset(name=name)
    if not isinstance(obj, xr.Dataset):
        raise TypeError(
            f"{what} must be an xarray Dataset or DataArray, not {type(obj).__name__}; "
            "xsynth.open_record makes one of a file or a pandas table"
        )
    return _with_links(obj)


def _with_links(ds: xr.Dataset) -> xr.Dataset:
    """rioxarray and ``decode_coords="all"`` keep these in the encoding, which is not carried on."""
    linked = [name for name, v in ds.variables.items() if _LINKS & set(v.encoding)]
    ds = ds.copy() if linked else ds
    for variable in (ds.variables[name] for name in linked):
        for key in _LINKS & set(variable.encoding):
            variable.attrs.setdefault(key, variable.encoding.pop(key))
    return ds


def select(
    ds: xr.Dataset, time_dim: str, variables: Sequence[Hashable] | None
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
    wanted = list(dict.fromkeys(variables))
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
    doubtful = [
        n
        for n in names
        if words.is_flag(n) or words.is_calendar_part(n) or words.is_count(n, ds[n].attrs)
    ]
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
            f"left out {listing(doubtful)}: text, flags, counts or dates rather than measurements. "
            "Choose numeric variables yourself with variables="
        )
    return [name for name in names if name not in doubtful]
