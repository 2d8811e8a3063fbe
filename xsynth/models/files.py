"""Model files: plain NetCDF, with the parameters at the root and the labels in a group."""

import hashlib
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xsynth.models.migration import FORMAT_VERSION, migrate
from xsynth.models.state import State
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
