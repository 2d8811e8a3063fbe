"""The records that ship with the package."""

from importlib import resources

import xarray as xr

from xsynth import checks

_INVENTED = "weather", "hourly"


def example(name: str = "delaware") -> xr.Dataset:
    """A daily record to try things on. The two real ones are public-domain US government data.

    Parameters
    ----------
    name : "delaware", "leaf", "weather" or "hourly"
        "delaware" is streamflow in m3/s at four gauges in the Delaware River basin, 1945-2024,
        from the US Geological Survey. "leaf" is streamflow from the same source, and the basin's
        precipitation in mm from the National Weather Service, for the Leaf River near Collins,
        Mississippi. It has the ten water years 1953-1962, so fit it with ``year_start_month=10``.
        "weather" is invented: precipitation, snowfall, three temperatures, humidity, sunlight and
        wind direction at one station, 1981-2020. "hourly" is invented too: five years of hours in
        that climate.

    Examples
    --------
    >>> dict(example().streamflow.sizes)
    {'time': 29220, 'site': 4}
    >>> list(example("leaf"))
    ['streamflow', 'precipitation']
    """
    if checks.choice("name", name, ("delaware", "leaf", "weather", "hourly")) in _INVENTED:
        from xsynth.data import invented

        return invented.weather_station() if name == "weather" else invented.hourly_station()
    with resources.as_file(resources.files(__name__) / f"{name}.nc") as path:
        return xr.load_dataset(path, engine="netcdf4").drop_encoding()
