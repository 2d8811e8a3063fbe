"""The records that ship with the package."""

from importlib import resources

import xarray as xr

from xsynth import checks


def example(name: str = "delaware") -> xr.Dataset:
    """A real daily record on ``(time, site)``. Both are US government data, in the public domain.

    Parameters
    ----------
    name : "delaware" or "leaf"
        "delaware" is streamflow in m3/s at four gauges in the Delaware River basin, 1945-2024,
        from the US Geological Survey. "leaf" is streamflow from the same source, and the basin's
        precipitation in mm from the National Weather Service, for the Leaf River near Collins,
        Mississippi. It has the ten water years 1953-1962, so fit it with ``year_start_month=10``.

    Examples
    --------
    >>> dict(example().streamflow.sizes)
    {'time': 29220, 'site': 4}
    >>> list(example("leaf"))
    ['streamflow', 'precipitation']
    """
    file = f"{checks.choice('name', name, ('delaware', 'leaf'))}.nc"
    with resources.as_file(resources.files(__name__) / file) as path:
        return xr.load_dataset(path, engine="netcdf4").drop_encoding()
