"""Stream an ensemble to NetCDF or Zarr.

Workers only generate; this process alone writes. So a worker that dies cannot leave a file locked
or torn, and a cluster needs no shared file system.
"""

import errno
import math
import os
import shutil
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import dask.array as da
import netCDF4
import xarray as xr
from tqdm import tqdm

from xsynth.ensemble import blocks
from xsynth.ensemble.intake import Ensemble, batches
from xsynth.ensemble.labels import described
from xsynth.messages import import_extra
from xsynth.record.layout import portable_attrs
from xsynth.writers.atomic import replacing

_SMALLEST_CHUNK, _LARGEST_CHUNK = 32_000, 16_000_000  # bytes on disk

Batches = Iterator[tuple[slice, xr.Dataset]]


def write(
    obj: xr.Dataset | xr.DataArray,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    progress: bool = False,
) -> None:
    ensemble = Ensemble.of(obj)
    ds, names = ensemble.ds.copy(), ensemble.names
    for name in ds.coords:
        if name != "time_bnds":
            ds.variables[name].attrs = described(ds[name])
    if ds["time"].attrs.get("bounds") not in ds.variables:  # a DataArray cannot hold them
        ds["time"].attrs.pop("bounds", None)
    zarr = Path(path).suffix == ".zarr"
    if zarr:
        import_extra("zarr", "writing a .zarr store")
    with replacing(path, overwrite=overwrite) as temporary:
        # Zarr compresses, by an amount not known yet, so only a hopeless request is refused.
        check_space(temporary.parent, ds.nbytes // 4 if zarr else ds.nbytes)
        (_write_zarr if zarr else _write_netcdf)(ds, names, temporary, computed(ensemble, progress))


def check_space(folder: Path, n_bytes: int) -> None:
    if n_bytes > (free := shutil.disk_usage(folder).free):
        raise OSError(
            errno.ENOSPC,
            f"the output needs at least {n_bytes / 1e9:,.2f} GB, but its disk has "
            f"{free / 1e9:,.2f} GB free; make room, or generate less",
        )


def computed(ensemble: Ensemble, progress: bool) -> Batches:
    """The ensemble's variables in memory, a run of realizations at a time."""
    variables = xr.Dataset({name: ensemble.ds.variables[name] for name in ensemble.names})
    count = variables.sizes["realization"]
    each = variables.nbytes / count
    size = blocks.auto_chunk(math.ceil(each / 8))
    sizes = variables[ensemble.names[0]].chunksizes.get("realization") or [
        min(size, count - start) for start in range(0, count, size)
    ]
    with progress_bar(count, progress) as bar:
        for batch in batches(sizes, each):
            yield batch, variables.isel(realization=batch).compute()
            bar.update(batch.stop - batch.start)


def progress_bar(n_realizations: int, wanted: bool) -> Any:
    """Shown on a terminal only, so that it stays out of log files."""
    return tqdm(total=n_realizations, unit=" realizations", disable=None if wanted else True)


def _disk_chunks(variable: xr.Variable) -> tuple[int, ...]:
    """One realization to a chunk, unless that would be tiny or huge."""
    each = variable.nbytes / variable.sizes["realization"]
    sizes = {
        **variable.sizes,
        "realization": min(math.ceil(_SMALLEST_CHUNK / each), variable.sizes["realization"]),
        "time": math.ceil(variable.sizes["time"] / math.ceil(each / _LARGEST_CHUNK)),
    }
    return tuple(sizes.values())


def _region(variable: xr.Variable, batch: slice) -> tuple[slice, ...]:
    return tuple(batch if dim == "realization" else slice(None) for dim in variable.dims)


def _write_netcdf(ds: xr.Dataset, names: list[Hashable], path: Path, parts: Batches) -> None:
    # xarray writes the labels; the variables are added empty, and filled as their values come.
    labels = ds.drop_vars(names).reset_coords()
    auxiliary = [str(name) for name in ds.coords if name not in ds.dims]
    attached = {name: [c for c in auxiliary if c in ds[name].coords] for name in names}
    if loose := [c for c in auxiliary if not any(c in found for found in attached.values())]:
        labels = labels.assign_attrs(coordinates=" ".join(loose))
    with _disk_errors():
        labels.to_netcdf(path, engine="netcdf4", unlimited_dims=[])
        file = netCDF4.Dataset(path, "a")
    try:
        with _disk_errors():
            for name in names:
                _add_variable(file, str(name), ds.variables[name], attached[name])
        for batch, values in parts:
            with _disk_errors():
                for name, variable in values.variables.items():
                    file[str(name)][_region(variable, batch)] = variable.to_numpy()
    except BaseException:
        with suppress(RuntimeError, OSError):  # the first failure is the one to report
            file.close()
        raise
    with _disk_errors():
        file.close()


def _add_variable(
    file: netCDF4.Dataset, name: str, variable: xr.Variable, coordinates: list[str]
) -> None:
    for dim, size in variable.sizes.items():
        if dim not in file.dimensions:
            file.createDimension(str(dim), size)
    stored = file.createVariable(
        name,
        variable.dtype,
        [str(dim) for dim in variable.dims],
        chunksizes=_disk_chunks(variable),
        fill_value=math.nan if variable.dtype.kind == "f" else None,
    )
    stored.set_auto_maskandscale(False)
    stored.setncatts(portable_attrs(variable.attrs))
    if coordinates:
        stored.setncattr("coordinates", " ".join(coordinates))


@contextmanager
def _disk_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:  # how the NetCDF library reports any failed write
        raise OSError(f"writing failed ({error}); check that the disk has room") from error


def _write_zarr(ds: xr.Dataset, names: list[Hashable], path: Path, parts: Batches) -> None:
    empty = ds.copy()
    for name in names:
        variable = ds.variables[name]
        encoding = {"chunks": _disk_chunks(variable)}
        blank = da.empty(variable.shape, dtype=variable.dtype, chunks=-1)
        empty[name] = xr.Variable(variable.dims, blank, variable.attrs, encoding)
    # Format 2 is the one in which text labels and consolidated metadata are standard.
    empty.to_zarr(path, compute=False, zarr_format=2, consolidated=True)
    group = import_extra("zarr", "writing a .zarr store").open_group(path, mode="r+")
    for batch, values in parts:
        for name, variable in values.variables.items():
            group[str(name)][_region(variable, batch)] = variable.to_numpy()
