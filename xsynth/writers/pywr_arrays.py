"""HDF5 for pywr's TablesArrayParameter: one (time, realization) array for each series."""

import keyword
import math
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xsynth.ensemble.intake import Ensemble
from xsynth.kernels.runtime import Array
from xsynth.messages import import_extra, listing, warn
from xsynth.options.declared import PathLike
from xsynth.record.series.layout import Layout, Series
from xsynth.record.series.meanings import warn_of_units
from xsynth.record.time import calendars
from xsynth.writers import members
from xsynth.writers.atomic import check_space, replacing

_CHUNK_VALUES = 16_384  # at least, on disk


class _Batch(NamedTuple):
    name: str
    batch: slice
    checksum: int


def to_pywr(
    obj: xr.Dataset | xr.DataArray, path: PathLike, *, overwrite: bool, progress: bool
) -> list[str]:
    tables = import_extra("tables", "writing for pywr", "pywr")
    ensemble = Ensemble.of(obj)
    layout = ensemble.layout()
    _check_steps(ensemble, layout)
    taken = ["time", "realization", *({"weight"} & set(members.about_realizations(ensemble)))]
    stems = [*taken, *map(_node_name, layout.series)]
    names = members.unique(stems, "{}_{}".format, [*taken, *layout.labels])[len(taken) :]
    with replacing(path, overwrite=overwrite) as temporary:
        check_space(temporary.parent, ensemble.ds[ensemble.names].nbytes)
        whole = False
        with suppress(tables.HDF5ExtError):
            with tables.open_file(str(temporary), "w") as file:
                _write_labels(file, ensemble)
                parts = list(_write_values(tables, file, ensemble, layout, names, progress))
            # PyTables says nothing when the disk fills, so everything is read back.
            # It also warns of the damage, which the error below reports.
            with (
                warnings.catch_warnings(action="ignore"),
                suppress(RuntimeError, LookupError),
                tables.open_file(str(temporary)) as file,
            ):
                whole = all(_checksum(file.root[n][:, batch]) == sum_ for n, batch, sum_ in parts)
        if not whole:
            raise OSError(f"writing {path} failed; is its disk full?")
    has_data = np.isin(names, [part.name for part in parts])
    members.warn_of_empty(layout, has_data)
    return [names[s] for s in np.flatnonzero(has_data)]


def _write_values(
    tables: ModuleType,
    file: Any,
    ensemble: Ensemble,
    layout: Layout,
    names: list[str],
    progress: bool,
) -> Iterator[_Batch]:
    shape = n_steps, count = ensemble.ds.sizes["time"], ensemble.ds.sizes["realization"]
    chunks = n_steps, min(count, math.ceil(_CHUNK_VALUES / n_steps))
    atom, series = tables.Atom.from_dtype(ensemble.dtype, dflt=np.nan), layout.series
    for batch, s, column in members.columns(ensemble, Path(file.filename).parent, progress):
        if np.isnan(column[0, 0]) and np.isnan(column).all():
            continue
        if names[s] not in file.root:
            node = file.create_carray(
                "/", names[s], atom, shape, series[s].label, chunkshape=chunks
            )
            node.attrs["units"] = str(series[s].attrs.get("units", ""))
        values = np.ascontiguousarray(column, ensemble.dtype)
        file.root[names[s]][:, batch] = values
        yield _Batch(names[s], batch, _checksum(values))


def _checksum(values: Array) -> int:
    """It changes if any value is lost, changed or moved."""
    return zlib.crc32(np.ascontiguousarray(values).data)


def _check_steps(ensemble: Ensemble, layout: Layout) -> None:
    """pywr reads rows by position, and takes every value for a flow per day."""
    members.check_real_days(ensemble, "pywr")
    if ensemble.timeline.step == "weekly" and (ensemble.axis.days != 7).any():
        warn(
            "a year here has 52 weeks, so pywr's steps of 7 days will fall behind its dates by "
            "five days in four years; disaggregate to days to avoid that"
        )
    warn_of_units(layout)
    summed = layout.summed
    if ensemble.timeline.step != "daily" and summed.any():
        names = dict.fromkeys(layout.series[s].variable for s in np.flatnonzero(summed))
        warn(
            f"{listing(names)} holds amounts by step, and pywr takes flows by day; divide by each "
            "step's length in days first"
        )


def _node_name(series: Series) -> str:
    """PyTables wants a Python name that does not begin with an underscore."""
    text = "_".join(filter(None, [series.variable, series.site]))
    name = re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")
    return name if name[:1].isalpha() and not keyword.iskeyword(name) else f"series_{name}"


def _write_labels(file: Any, ensemble: Ensemble) -> None:
    days, clock = np.divmod(ensemble.axis.starts, calendars.DAY)
    parts = calendars.fields(ensemble.timeline.calendar, days)
    fields = dict(zip(("year", "month", "day"), parts, strict=True))
    fields |= {"hour": clock // 3600, "minute": clock // 60 % 60} if clock.any() else {}
    dates = np.rec.fromarrays(list(fields.values()), dtype=[(name, "i4") for name in fields])
    file.create_table("/", "time", dates, "the start of each step")
    labels = ensemble.ds["realization"].to_numpy()
    if labels.dtype.kind not in "fiu":
        labels = np.char.encode(labels.astype(str), "utf-8")
    file.create_array("/", "realization", labels)
    if (weights := members.about_realizations(ensemble).get("weight")) is not None:
        file.create_array("/", "weight", weights)
    for key, value in ensemble.provenance.attrs.items():
        if str(key).startswith("xsynth_") or key == "history":
            file.set_node_attr("/", str(key), str(value))
