"""Made-up records and plain calculations that the tests share."""

from contextlib import contextmanager

import dask
import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

from xsynth.models import methods
from xsynth.record.meaning import evidence, time_methods

METHODS = tuple(methods.METHODS)
# Ilich's orderings take time, and most of its promises do not depend on them.
QUICK = {"kirsch": {}, "ilich": {"refine": 3, "tolerance": 0.05}}


def generate(obs, method, **options):
    return getattr(obs.synth, method)(**{"seed": 1, **QUICK[method], **options})


def made_up_basin(n_years=40, seed=0):
    """Daily rain with a dry summer, and the flow that it feeds; the third river dries up."""
    time = pd.date_range("1961-01-01", f"{1960 + n_years}-12-31")
    rng = np.random.default_rng(seed)
    season = 1 + 0.95 * np.cos(2 * np.pi * time.day_of_year.to_numpy() / 365.25)[:, None]
    weather = rng.random((len(time), 1)) + 0.05 * rng.random((len(time), 3))
    depth = rng.gamma(0.8, 8, (len(time), 1)) * rng.lognormal(0, 0.4, weather.shape)
    rain = np.where(weather < 0.03 + 0.2 * season, depth, 0).round(1)
    flow = lfilter([0.05], [1, -0.9], rain, axis=0) + lfilter([0.004], [1, -0.99], rain, axis=0)
    flow = np.maximum(flow + np.array([0.1, 0.2, -0.6]), 0) * [1, 50, 2]
    return xr.Dataset(
        {
            "flow": (("time", "site"), flow, {"units": "m3 s-1", "long_name": "river flow"}),
            "rain": (("time", "site"), rain, {"units": "mm"}),
        },
        {"time": time, "site": ["001", "002", "003"], "area": ("site", [10.0, 500.0, 20.0])},
        {"source": "made up"},
    )


def monthly(basin):
    """Of (time, site) days. pandas does this a hundred times as fast as xarray."""
    flow, rain = (basin[name].to_pandas().resample("MS") for name in ("flow", "rain"))
    firsts = basin.sel(time=basin.time.dt.day == 1)
    return firsts.copy(data={"flow": flow.mean().to_numpy(), "rain": rain.sum().to_numpy()})


def from_cube(cube, name="x", **attrs):
    """A monthly record from (year, 12, series) values."""
    time = pd.date_range("1950-01-01", periods=12 * len(cube), freq="MS")
    values = cube.reshape(len(time), -1)
    return xr.DataArray(values, {"time": time}, ("time", "site"), name, attrs)


def made_up_rivers(n_years, n_series, seed=0, monthly=0.6, slow=0.0, shared=0.0):
    """(year, 12, series) log-normal flows. `slow` is the share of the variance of their logs that
    fades over years rather than months, and `shared` the share that the series have in common.
    """
    rng = np.random.default_rng(seed)

    def memory(rate):
        noise = rng.standard_normal((12 * (n_years + 50), n_series + 1))
        noise = np.sqrt(shared) * noise[:, :1] + np.sqrt(1 - shared) * noise[:, 1:]
        return lfilter([np.sqrt(1 - rate**2)], [1, -rate], noise, axis=0)[12 * 50 :]

    scores = np.sqrt(1 - slow) * memory(monthly) + np.sqrt(slow) * memory(0.98)
    season = np.cos(np.arange(12) * np.pi / 6)[:, None]
    return np.exp(0.6 * scores.reshape(n_years, 12, n_series) + 0.5 * season)


def cube(data, n_periods=12):
    """(year, period, series), with realizations end to end."""
    arrays = data.compute().data_vars.values() if isinstance(data, xr.Dataset) else [data]
    values = np.concatenate([a.to_numpy() for a in arrays], axis=-1)
    return values.reshape(-1, n_periods, values.shape[-1])


def natural_aggregation(name, attrs, time_dim):
    meaning = time_methods.settle(evidence.decide(name, attrs), attrs, time_dim=time_dim)
    return "sum" if meaning.summed else "mean"


def without_provenance(ensemble):
    """As another tool would have made it. A kind that was stated stays."""
    plain = ensemble.copy()
    held = (
        plain.variables.values() if isinstance(plain, xr.Dataset) else [plain.realization.variable]
    )
    for part in (plain, *held):
        part.attrs = {
            k: v for k, v in part.attrs.items() if k == "xsynth_kind" or "xsynth" not in k
        }
    return plain


def observed(obs, **options):
    """The record as a model sees it."""
    import xsynth

    return xsynth.Ilich.fit(obs, **options).parameters["observed"].to_numpy()


@contextmanager
def nothing_computed():
    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    with dask.config.set(scheduler=refuse):
        yield


LINKS = {"a": "c", "b": "c", "c": "d", "d": "e"}


def made_up_network(n_years=30):
    """Daily totals along LINKS, and rain. `c` never loses water, `d` often does, `e` has no gain,
    and `f` is on another river.
    """
    one, other = made_up_basin(n_years), made_up_basin(n_years, seed=1)
    (a, gain, b), (f, rise, fall) = (x.flow.to_numpy().T for x in (one, other))
    c = a + b + gain / 100
    d = c * (1 + 0.3 * np.tanh(rise / 50 - fall - 0.3))
    return xr.Dataset(
        {
            "flow": (("time", "site"), np.array([a, b, c, d, d, f]).T, one.flow.attrs),
            "rain": (("time", "site"), np.hstack([one.rain, other.rain]), one.rain.attrs),
        },
        {"time": one.time, "site": list("abcdef")},
    )


def plain_gains(totals, links=LINKS):
    gains = totals.compute().copy(deep=True)
    flows = gains.copy(deep=True)
    for above, below in links.items():
        gains.loc[{"site": below}] -= flows.sel(site=above, drop=True)
    return gains


def made_up_grid(n_rows, n_columns, n_years=20):
    """Daily rain from storms with smooth footprints. One corner is sea."""
    time, rng = pd.date_range("1981", f"{1980 + n_years}-12-31"), np.random.default_rng(0)
    field = gaussian_filter(rng.standard_normal((len(time), n_rows, n_columns)), (0.6, 2, 2))
    rain = (8 * np.maximum(field / field.std() - 0.3, 0) ** 1.6).astype("float32")
    rain[:, 0, 0] = np.nan
    coords = {"time": time, "lat": 50 - np.arange(n_rows) / 2, "lon": np.arange(n_columns) / 2}
    return xr.DataArray(rain, coords, name="pr", attrs={"units": "mm d-1"})


def load_written(path):
    """On Windows, xarray cannot guess the engine of a folder."""
    return xr.load_dataset(path, engine="zarr" if str(path).endswith(".zarr") else "netcdf4")
