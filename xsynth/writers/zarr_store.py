"""Stream an ensemble to a Zarr store. Importing this needs the zarr extra."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask.array as da
import xarray as xr
import zarr
from zarr.storage import LocalStore

from xsynth import signals
from xsynth.writers.streaming import Batches, disk_chunks, region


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


def write(ds: xr.Dataset, names: list[Hashable], path: Path, parts: Batches) -> None:
    empty = ds.copy()
    for name in names:
        variable = ds.variables[name]
        blank = da.empty(variable.shape, dtype=variable.dtype, chunks=-1)
        encoding = {"chunks": disk_chunks(variable)}
        empty[name] = xr.Variable(variable.dims, blank, variable.attrs, encoding)
    store: Any = _PatientStore(path)
    with store.finishing():
        # Format 2 is the one in which text labels and consolidated metadata are standard.
        empty.to_zarr(store, compute=False, zarr_format=2, consolidated=True)
        group: Any = zarr.open_group(store, mode="r+", zarr_format=2)
    for batch, values in parts:
        with store.finishing():
            for name, variable in values.variables.items():
                group[str(name)][region(variable, batch)] = variable.to_numpy()
