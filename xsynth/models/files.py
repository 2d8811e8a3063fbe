"""Model files: plain NetCDF, with the parameters at the root and the labels in a group."""

import hashlib
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xsynth.kernels.dependence import SKEW_SPANS
from xsynth.models.state import State
from xsynth.record.limits.rules import Rules
from xsynth.record.series.layout import Layout
from xsynth.writers.atomic import replacing

_FORMAT, _CHECKSUM = "xsynth_model_format", "xsynth_checksum"
_LEVELS = "xsynth_multiindex"
_GROUP = "labels"


def save(state: State, path: str | os.PathLike[str]) -> None:
    template = state.layout.template
    stacked = {
        str(dim): list(index.names)
        for dim, index in template.indexes.items()
        if isinstance(index, pd.MultiIndex) and dim in template.dims
    }
    labels = template.reset_index(list(stacked)).assign_attrs({_LEVELS: json.dumps(stacked)})
    parameters = state.parameters.assign_attrs(
        {_FORMAT: FORMAT_VERSION, _CHECKSUM: _checksum(state)}
    )
    with replacing(path, overwrite=True) as temporary:
        parameters.to_netcdf(temporary, engine="netcdf4")
        guarded = {
            name: {"fletcher32": True}
            for name, variable in labels.variables.items()
            if variable.dtype.kind in "fiu" and variable.ndim and variable.size
        }
        labels.to_netcdf(temporary, mode="a", group=_GROUP, engine="netcdf4", encoding=guarded)


def load(path: str | os.PathLike[str]) -> State:
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"there is no model file at {path}")
    damaged = f"{path} is damaged, or is not an xsynth model file; save or copy the model again"
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_times=False) as root:
            attrs = dict(root.attrs)
            ours = any(np.array_equal(attrs.get(_FORMAT, 0), n + 1) for n in range(FORMAT_VERSION))
            state = _read(root.load(), path) if ours else None
        intact = state is not None and _checksum(state) == attrs.get(_CHECKSUM)
    except PermissionError:
        raise
    except (OSError, RuntimeError, ValueError, KeyError, AttributeError, IndexError) as error:
        raise ValueError(f"{damaged} ({error})") from error
    if _FORMAT not in attrs:
        raise ValueError(
            f"{path} is not an xsynth model file; those are written by model.to_netcdf. "
            "Open records with xsynth.open_record and ensembles with xarray.open_dataset"
        )
    if isinstance(attrs[_FORMAT], int | np.integer) and attrs[_FORMAT] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has model format version {attrs[_FORMAT]}, newer than version "
            f"{FORMAT_VERSION}, which this xsynth reads; upgrade xsynth"
        )
    if state is None or not intact:
        raise ValueError(f"{damaged} (its contents do not match its checksum)")
    return State(migrate(state.parameters, int(attrs[_FORMAT])), state.layout)


def _read(root: xr.Dataset, path: Path) -> State:
    parameters = root.drop_encoding()
    parameters.attrs = {k: v for k, v in root.attrs.items() if k not in (_FORMAT, _CHECKSUM)}
    labels = xr.load_dataset(path, group=_GROUP, engine="netcdf4", decode_timedelta=False)
    stacked = json.loads(labels.attrs.pop(_LEVELS))
    return State(parameters, Layout(labels.drop_encoding().set_index(stacked)))


def _checksum(state: State) -> str:
    """HDF5 does not notice a changed value, and a model with one would still generate."""
    attrs = state.parameters.attrs
    settings = {key: str(attrs[key]) for key in sorted(attrs)}
    digest = hashlib.sha256(json.dumps([settings, state.layout.keys]).encode())
    for name in sorted(map(str, state.parameters.variables)):
        values = state.parameters.variables[name].to_numpy()
        if values.dtype.kind in "fiub":
            digest.update(name.encode() + values.astype("<f8").tobytes())
    for variable in state.layout.names:
        digest.update(state.layout.numbers(variable).astype("<f8").tobytes())
    return digest.hexdigest()


# --------------------------------------------------------------------------------------------------
# Bring the parameters of an older model file up to date.
# They keep the statistics that were fitted. A seed may give other numbers than in the file's
# release.


def _from_format_1(old: xr.Dataset) -> xr.Dataset:
    """Its lower tails are thinner, and its Ilich matches neither low flows nor persistence."""
    old = old.assign_attrs(fitted_in_format="1")
    if old.attrs["method"] != "ilich":
        return old
    sizes = {**old.sizes, "summary": 0, "span": len(SKEW_SPANS)}

    def full(value: float, *dims: str) -> xr.Variable:
        return xr.Variable(dims, np.full([sizes[dim] for dim in dims], value, np.float64))

    options = {**json.loads(old.attrs["options"]), "persistence": "sample"}
    return old.assign(
        hinges=full(np.nan, "period", "series", "end"),
        past_factor=full(0, "series", "summary", "component"),
        past_weights=full(0, "series", "summary", "period"),
        carry_over=full(0, "series", "summary", "period"),
        leader=("series", np.arange(sizes["series"])),
        annual_rank_autocorrelation=full(np.nan, "annual_lag", "series"),
        annual_variance_ratio=full(1, "series"),
        swing_skew=full(np.nan, "span", "series"),
        low_flows_matched=False,
    ).assign_attrs(options=json.dumps(options, sort_keys=True))


def _from_format_2(old: xr.Dataset) -> xr.Dataset:
    """It could not fill gaps."""
    options = {**json.loads(old.attrs["options"]), "gaps": "drop", "zero_values": None}
    return old.assign(
        filled=(old["observed"].dims, np.zeros(old["observed"].shape, bool)),
        filled_share=("series", np.zeros(old.sizes["series"])),
        explained=("series", np.full(old.sizes["series"], np.nan)),
    ).assign_attrs(options=json.dumps(options, sort_keys=True))


def _from_format_3(old: xr.Dataset) -> xr.Dataset:
    """It measured every series from zero, temperatures too."""
    return old.assign(origin=(old["mean"].dims, np.zeros(old["mean"].shape)))


def _from_format_4(old: xr.Dataset) -> xr.Dataset:
    """It had no river networks."""
    return old.assign(gain_of=("series", np.full(old.sizes["series"], -1)))


def _from_format_5(old: xr.Dataset) -> xr.Dataset:
    """It knew of no limits and no order."""
    return old.assign_attrs(rules=Rules().to_json())


def _from_format_6(old: xr.Dataset) -> xr.Dataset:
    """It took the record's climate to be stationary."""
    options = {**json.loads(old.attrs["options"]), "as_of": None}
    return old.assign_attrs(options=json.dumps(options, sort_keys=True))


def _from_format_7(old: xr.Dataset) -> xr.Dataset:
    """Its Ilich refined every series."""
    if old.attrs["method"] != "ilich":
        return old
    options = {**json.loads(old.attrs["options"]), "leaders": "all"}
    return old.assign(refined=("series", np.ones(old.sizes["series"], bool))).assign_attrs(
        options=json.dumps(options, sort_keys=True)
    )


def _from_format_8(old: xr.Dataset) -> xr.Dataset:
    """It did not say what each variable is, which is then decided from the labels as they open."""
    options = {**json.loads(old.attrs["options"]), "kind": None}
    return old.assign_attrs(options=json.dumps(options, sort_keys=True))


def _from_format_9(old: xr.Dataset) -> xr.Dataset:
    """It knew neither its record's step nor its clock. Time methods are settled as it opens."""
    added = dict.fromkeys(["record_step", "stamps", "timezone", "absent"])
    options = {**json.loads(old.attrs["options"]), **added}
    return old.assign_attrs(options=json.dumps(options, sort_keys=True))


_STEPS = (
    _from_format_1,
    _from_format_2,
    _from_format_3,
    _from_format_4,
    _from_format_5,
    _from_format_6,
    _from_format_7,
    _from_format_8,
    _from_format_9,
)
FORMAT_VERSION = len(_STEPS) + 1


def migrate(parameters: xr.Dataset, version: int) -> xr.Dataset:
    for step in _STEPS[version - 1 :]:
        parameters = step(parameters)
    return parameters
