"""Stream an ensemble to a NetCDF file."""

import math
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import netCDF4
import xarray as xr

from xsynth.writers.streaming import Batches, disk_chunks, is_cut_in_time

_SMALLEST_CHUNK = 32_000  # bytes
_CACHE = 4_000_000  # Each value is written once, so the usual 64 MB for each variable is wasted.


def write(ds: xr.Dataset, names: list[Hashable], path: Path, parts: Batches) -> None:
    # xarray writes the labels; the variables are added empty, and filled as their values come.
    labels = ds.drop_vars(names).reset_coords()
    auxiliary = [str(name) for name in ds.coords if name not in ds.dims]
    attached = {name: [c for c in auxiliary if c in ds[name].coords] for name in names}
    if loose := [
        c
        for c in auxiliary
        if not any(c in its_coordinates for its_coordinates in attached.values())
    ]:
        labels = labels.assign_attrs(coordinates=" ".join(loose))
    with _library_errors():
        labels.to_netcdf(path, engine="netcdf4", unlimited_dims=[])
        file = netCDF4.Dataset(path, "a")
    try:
        with _library_errors():
            for name in names:
                chunks = disk_chunks(ds.variables[name], _SMALLEST_CHUNK, is_cut_in_time(ds, names))
                _add_variable(file, str(name), ds.variables[name], attached[name], chunks)
        for region, values in parts:
            with _library_errors():
                for name, variable in values.variables.items():
                    where = tuple(region.get(dim, slice(None)) for dim in variable.dims)
                    file[str(name)][where] = variable.to_numpy()
    except BaseException:
        with suppress(RuntimeError, OSError):  # the first failure is the one to report
            file.close()
        raise
    with _library_errors():
        file.close()


def _add_variable(
    file: netCDF4.Dataset,
    name: str,
    variable: xr.Variable,
    coordinates: list[str],
    chunks: tuple[int, ...],
) -> None:
    for dim, size in variable.sizes.items():
        if dim not in file.dimensions:
            file.createDimension(str(dim), size)
    stored = file.createVariable(
        name,
        variable.dtype,
        [str(dim) for dim in variable.dims],
        chunksizes=chunks,
        fill_value=math.nan if variable.dtype.kind == "f" else None,
    )
    stored.set_var_chunk_cache(_CACHE)
    stored.set_auto_maskandscale(False)
    stored.setncatts(variable.attrs)
    if coordinates:
        stored.setncattr("coordinates", " ".join(coordinates))


@contextmanager
def _library_errors() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, AttributeError, TypeError) as error:
        # This is how the NetCDF library reports any failed write.
        if isinstance(error, RuntimeError) and "HDF error" in str(error):
            raise OSError(f"writing failed ({error}); check that the disk has room") from error
        raise ValueError(f"NetCDF cannot hold this ensemble: {error}") from error
