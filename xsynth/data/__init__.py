"""The record that ships with the package."""

from importlib import resources

import xarray as xr


def example() -> xr.Dataset:
    """Daily streamflow in m3/s at four gauges in the Delaware River basin, 1945-2024.

    The data is from the US Geological Survey and is in the public domain.

    Examples
    --------
    >>> dict(example().streamflow.sizes)
    {'time': 29220, 'site': 4}
    """
    with resources.as_file(resources.files(__name__) / "delaware.nc") as path:
        return xr.load_dataset(path, engine="netcdf4").drop_encoding()
