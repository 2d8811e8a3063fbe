"""Stream an ensemble to a Zarr store. Importing this needs the zarr extra."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from numcodecs import Blosc
from zarr.storage import LocalStore

from xsynth import signals
from xsynth.kernels.runtime import Array
from xsynth.writers.streaming import Batches, Region, disk_chunks, is_cut_in_time

# A chunk has at least this many bytes. Each is a file, so smaller ones are slower to write, and
# quicker to pick from.
_SMALLEST_CHUNK = 250_000
_ENCODING = {"compressors": (Blosc("lz4", 5, Blosc.SHUFFLE),), "filters": None}


class _PatientStore(LocalStore):
    """zarr writes from a thread that outlives an error or an interrupt, and would rebuild the
    folder once it is removed. So each call to zarr is left to finish, and fails afterwards.
    """

    _failure: OSError | None = None

    async def set(self, key: str, value: Any) -> None:
        try:
            if self._failure is None:
                await super().set(key, value)
        except OSError as error:
            self._failure = error

    @contextmanager
    def finishing(self) -> Iterator[None]:
        try:
            with signals.postponed():
                yield
        finally:
            if self._failure is not None:
                raise self._failure


class _ChunkFiles:
    """Writes one variable's chunks as they fill. zarr itself spends a millisecond on each."""

    def __init__(self, folder: Path, stored: Any, dims: tuple[Hashable, ...]) -> None:
        self._folder, self._stored, self._dims = folder, stored, dims
        self._waiting: list[Array] = []  # realizations or steps that do not yet fill a chunk

    def add(self, region: Region, values: Array) -> None:
        along = "time" if "time" in region and "time" in self._dims else "realization"
        axis, batch = self._dims.index(along), region[along]
        corner = [region[dim].start if dim in region else 0 for dim in self._dims]
        size, total = self._stored.chunks[axis], self._stored.shape[axis]
        stops = [*range(batch.start // size * size + size, batch.stop, size), batch.stop]
        pieces = np.split(values, [stop - batch.start for stop in stops[:-1]], axis)
        for stop, piece in zip(stops, pieces, strict=True):
            if stop % size and stop < total:
                self._waiting.append(piece.copy())
                continue
            whole = np.concatenate([*self._waiting, piece], axis) if self._waiting else piece
            self._waiting = []
            corner[axis] = stop - 1
            self._write(np.floor_divide(corner, self._stored.chunks), whole)

    def _write(self, first: Array, values: Array) -> None:
        """The chunks that hold `values`, from the `first`. Those at an edge are padded."""
        chunks, (codec,) = self._stored.chunks, self._stored.compressors
        counts = [-(-length // size) for length, size in zip(values.shape, chunks, strict=True)]
        for place in np.ndindex(*counts):
            part = values[
                tuple(slice(i * n, i * n + n) for i, n in zip(place, chunks, strict=True))
            ]
            if part.shape != chunks:
                part = np.pad(part, [(0, n) for n in np.subtract(chunks, part.shape)])
            encoded = codec.encode(np.ascontiguousarray(part, self._stored.dtype))
            (self._folder / ".".join(map(str, first + place))).write_bytes(encoded)


def write(ds: xr.Dataset, names: list[Hashable], path: Path, parts: Batches) -> None:
    empty = ds.copy()
    for name in names:
        variable = ds.variables[name]
        blank = da.empty(variable.shape, dtype=variable.dtype, chunks=-1)
        encoding = {
            "chunks": disk_chunks(variable, _SMALLEST_CHUNK, is_cut_in_time(ds, names)),
            **_ENCODING,
        }
        empty[name] = xr.Variable(variable.dims, blank, variable.attrs, encoding)
    store: Any = _PatientStore(path)
    with store.finishing(), zarr.config.set({"array.order": "C"}):
        # Format 2 is the one in which text labels and consolidated metadata are standard.
        empty.to_zarr(store, compute=False, zarr_format=2, consolidated=True)
        group = zarr.open_group(store, mode="r", zarr_format=2)
        files = {
            name: _ChunkFiles(path / str(name), group[str(name)], ds[name].dims) for name in names
        }
    for region, values in parts:
        for name, variable in values.variables.items():
            files[name].add(region, variable.to_numpy())
