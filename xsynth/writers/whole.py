"""Write a whole ensemble to one NetCDF file or Zarr store."""

import importlib
from collections.abc import Mapping
from typing import Any

import xarray as xr

from xsynth.messages import import_extra
from xsynth.options.declared import PathLike
from xsynth.writers import netcdf
from xsynth.writers.atomic import check_space, is_zarr, local_path, replacing
from xsynth.writers.storable import storable
from xsynth.writers.streaming import computed

_OTHER_FORMATS = ".csv .tsv .txt .xls .xlsx .parquet .json .html .dss .zip .gz"


def check_format(path: PathLike) -> None:
    target = local_path(path)
    if target.suffix.lower() in _OTHER_FORMATS.split():
        raise ValueError(
            f"{path} would hold NetCDF, not what its name says. End it in .nc or .zarr; for tables "
            "and other formats, use to_csv or `xsynth export`"
        )
    if is_zarr(target):
        import_extra("zarr", "writing a .zarr store")


def write(obj: xr.Dataset | xr.DataArray, path: PathLike, options: Mapping[str, Any]) -> None:
    check_format(path)
    zarr = is_zarr(local_path(path))
    writer = importlib.import_module("xsynth.writers.zarr_store") if zarr else netcdf
    with replacing(path, overwrite=options["overwrite"]) as temporary:
        ds, names = storable(obj)
        # Zarr compresses, by an amount not known yet, so only a hopeless request is refused.
        check_space(temporary.parent, ds.nbytes // 4 if zarr else ds.nbytes)
        writer.write(ds, names, temporary, computed(ds, names, options["progress"]))
