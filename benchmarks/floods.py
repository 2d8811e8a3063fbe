"""Rare floods and storms in years that no method saw, beside two fitted distributions."""

import numpy as np
import pandas as pd
import xarray as xr
from common import record, row
from scipy import optimize, special, stats

PERIODS = np.array([100, 1000])
_GROUP = 4  # basins that are fitted together


def _gev(peaks: np.ndarray) -> np.ndarray:
    """By L-moments (Hosking, 1990)."""
    mean, scale, skew = stats.lmoment(peaks, [1, 2, 3])
    shape = optimize.brentq(lambda k: 2 * (1 - 3**-k) / (1 - 2**-k) - 3 - skew, -0.999, 20)
    scale *= shape / ((1 - 2**-shape) * special.gamma(1 + shape))
    location = mean - scale * (1 - special.gamma(1 + shape)) / shape
    return stats.genextreme.isf(1 / PERIODS, shape, location, scale)


def _log_pearson(peaks: np.ndarray) -> np.ndarray:
    """By the moments of the logs, with the gauge's own skew. Years of no flow are set aside."""
    logs = np.log(peaks[peaks > 0])
    chances = len(peaks) / len(logs) / PERIODS
    skew = stats.skew(logs, bias=False)
    return np.exp(stats.pearson3.isf(chances, skew, logs.mean(), logs.std(ddof=1)))


def _levels(seen: xr.Dataset) -> dict[str, xr.Dataset]:
    """By method: each variable's (return_period, site) levels."""
    found = {}
    for name, uncertainty in (("xsynth", False), ("with uncertainty=True", True)):
        months = seen.synth.ilich(n_realizations=100, n_years=50, seed=1, uncertainty=uncertainty)
        days = months.synth.disaggregate(seen, seed=1)
        found[name] = days.synth.return_levels(return_periods=PERIODS.tolist()).squeeze("window")
    for name, fit in (("GEV", _gev), ("log-Pearson III", _log_pearson)):
        found[name] = xr.apply_ufunc(
            fit,
            seen.groupby("time.year").max(),
            input_core_dims=[["year"]],
            output_core_dims=[["return_period"]],
            vectorize=True,
        )
    return found


def rare_floods() -> None:
    for name in ("rivers_daily.nc", "arid.nc"):
        _judge(name)


def _judge(file: str) -> None:
    obs, rows = record(file).astype(float), []
    chance = xr.DataArray(1 / PERIODS, dims="return_period")
    for first in range(0, obs.sizes["site"], _GROUP):
        group = obs.isel(site=slice(first, first + _GROUP))
        halves = group.sel(time=slice("1948", "1974")), group.sel(time=slice("1975", "2001"))
        for seen, unseen in (halves, halves[::-1]):
            usual, real = (x.groupby("time.year").max() for x in (seen, unseen))
            for method, levels in _levels(seen).items():
                excess = (real - levels) / usual.mean("year")
                passed = ((excess > 0) / chance).mean(["year", "site"])
                loss = (excess * ((excess < 0) * -1 + 1 - chance)).mean(["year", "site"])
                rows += [[name, method, *passed[name].values, *loss[name].values] for name in real]
    table = pd.DataFrame(rows).groupby([0, 1], sort=False).mean()
    for (name, method), (x100, x1000, *loss) in table.iterrows():
        relative = np.divide(loss, table.loc[name, "GEV"].to_numpy()[2:])
        row(
            f"{file}: {name}, {method}",
            f"passed {x100:.1f} / {x1000:.1f} times too often; "
            f"loss {relative[0]:.2f} / {relative[1]:.2f} of the GEV's",
        )
