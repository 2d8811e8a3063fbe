"""How close ensembles come to the record, by calculations that do not use xsynth's own."""

from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from common import basin, has, record, row

import xsynth


def _cube(ds: xr.Dataset, n_periods: int) -> np.ndarray:
    """(year, period, series) from a daily record or from an ensemble."""
    values = np.concatenate([v.to_numpy() for v in ds.data_vars.values()], axis=-1)
    if "realization" not in ds.dims:
        time = ds.indexes["time"]
        day = pd.to_datetime({"year": 2001, "month": time.month, "day": 1}).dt.day_of_year - 1
        day += np.where(time.month == 2, np.minimum(time.day, 28), time.day) - 1
        period = time.month if n_periods == 12 else np.minimum(day // 7, 51)
        values = pd.DataFrame(values).groupby([time.year, np.asarray(period)]).mean().to_numpy()
    return values.reshape(-1, n_periods, values.shape[-1])


def _correlations(cube: np.ndarray) -> dict[str, np.ndarray]:
    columns, n = pd.DataFrame(cube.reshape(len(cube), -1)), cube.shape[-1]
    upper = np.triu_indices(columns.shape[1], 1)
    return {
        "Pearson": np.corrcoef(columns.T)[upper],
        "rank": np.corrcoef(columns.rank().T)[upper],
        "annual cross": np.corrcoef(cube.sum(axis=1).T)[np.triu_indices(n, 1)],
        "transitions": np.array(
            [
                np.corrcoef(cube[:-1, before, s], cube[1:, after, s])[0, 1]
                for before, after in ((-1, 0), (-2, 0), (-1, 1))
                for s in range(n)
            ]
        ),
    }


def correlations() -> None:
    obs = basin()
    runs = {
        "Ilich": ("ilich", {}),
        "Ilich, published settings": ("ilich", {"match": "logs", "refine": 0}),
        "Ilich, dry_year_fraction=0.05": ("ilich", {"dry_year_fraction": 0.05}),
        "Ilich, dry_year_fraction=0.15": ("ilich", {"dry_year_fraction": 0.15}),
        "Kirsch": ("kirsch", {}),
    }
    for freq, n_periods in (("weekly", 52), ("monthly", 12)):
        wanted = _correlations(_cube(obs, n_periods))
        for name, (method, options) in runs.items():
            ensemble = getattr(obs.synth, method)(n_years=1000, freq=freq, seed=1, **options)
            found = _correlations(_cube(ensemble.compute(), n_periods))
            errors = {key: np.abs(found[key] - wanted[key]) for key in wanted}
            figures = (f"{key} {e.mean():.3f} / {e.max():.3f}" for key, e in errors.items())
            row(f"{name}, {freq}", "; ".join(figures))


def _daily_figures(array: xr.DataArray) -> xr.Dataset:
    others = [dim for dim in array.dims if dim != "site"]
    change = abs(np.log(array.where(array > 0)).diff("time"))
    by_year = {
        "7-day low": array.rolling(time=7, center=True).mean().groupby("time.year").min(),
        "peak": array.groupby("time.year").max(),
    }
    figures = {name: a.mean([d for d in a.dims if d != "site"]) for name, a in by_year.items()}
    figures["step"] = change.isel(time=change.time.dt.day == 1).mean(others)
    return xr.Dataset(figures)


def daily_statistics() -> None:
    records = {"Delaware": xsynth.example(), "Leaf": xsynth.example("leaf")}
    records |= {name: record(name) for name in ("susquehanna.nc", "arid.nc") if has(name)}
    for name, obs in records.items():
        size = {"n_realizations": 30, "year_start_month": obs.indexes["time"][0].month}
        for freq, method in product(("monthly", "weekly"), ("ilich", "kirsch")):
            coarse = getattr(obs.synth, method)(**size, freq=freq, seed=1)
            days = coarse.synth.disaggregate(obs, seed=1).compute()
            ratios = _daily_figures(days.streamflow) / _daily_figures(obs.streamflow)
            figures = [f"{k} {r.min():.2f}-{r.max():.2f}" for k, r in ratios.items()]
            if "precipitation" in obs:
                dry = (days.precipitation == 0).mean(["realization", "time"])
                error = abs(dry - (obs.precipitation == 0).mean("time")).max()
                figures.append(f"dry days within {error:.3f}")
            row(f"Daily from {freq} {method.title()}, {name}", "; ".join(figures))
