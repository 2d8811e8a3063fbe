"""Rare floods and storms in years that no method saw, beside two fitted distributions."""

from collections import defaultdict

import numpy as np
import pandas as pd
import xarray as xr
from common import record, row
from scipy import optimize, signal, special, stats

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


def _desert_days(n_years: int, seed: int) -> np.ndarray:
    """An invented ephemeral river: rare storms with a Pareto tail, on soil that they seldom wet."""
    rng, n_days = np.random.default_rng(seed), 365 * n_years
    season = 1 + 0.5 * np.cos(2 * np.pi * np.arange(n_days) / 365)
    rain = (rng.random(n_days) < 0.14 * season) * 80 * (rng.random(n_days) ** -0.1 - 1)
    soil = signal.lfilter([1], [1, -0.97], rain)
    excess = np.maximum(rain - 40 * np.exp(-soil / 150), 0)
    runoff = excess**2 / (excess + 150 * np.exp(-soil / 200))
    quick, slow = (signal.lfilter([1 - kept], [1, -kept], runoff) for kept in (0.4, 0.93))
    return np.maximum(0.85 * quick + 0.15 * slow - 0.005, 0)


def desert_floods() -> None:
    """Levels from 40 records of 40 years, over the true ones."""
    peaks = [_desert_days(1000, seed).reshape(-1, 365).max(axis=1) for seed in range(100, 200)]
    truth = np.quantile(peaks, 1 - 1 / PERIODS)
    time = xr.date_range("2001", periods=365 * 40, calendar="noleap", use_cftime=True)
    ratios = defaultdict(list)
    for seed in range(40):
        flow = xr.DataArray(_desert_days(40, seed), {"time": time}, attrs={"units": "mm d-1"})
        for method, levels in _levels(flow.to_dataset(name="flow")).items():
            ratios[method].append(levels.flow.to_numpy() / truth)
    for method, found in ratios.items():
        median, error = np.median(found, axis=0), np.sqrt((np.log(found) ** 2).mean(axis=0))
        row(
            f"invented desert river, {method}",
            f"{median[0]:.2f} / {median[1]:.2f} of the true level; "
            f"error {error[0]:.2f} / {error[1]:.2f} in logs",
        )


def flood_dates() -> None:
    """How many floods beyond 200 years fall within ten days of the date of the record's largest."""
    flows = record("rivers_daily.nc").streamflow
    for uncertainty in (False, True):
        shares = []
        for site in range(0, flows.sizes["site"], _GROUP):
            obs = flows.isel(site=site)
            months = obs.synth.ilich(
                n_realizations=200, n_years=50, seed=1, uncertainty=uncertainty
            )
            days = months.synth.disaggregate(obs, seed=1).compute()
            level = days.synth.return_levels(return_periods=[200]).item()
            dates = days.time.dt.dayofyear[np.nonzero(days.to_numpy() > level)[1]]
            apart = (dates - obs.idxmax("time").dt.dayofyear + 182) % 365 - 182
            shares.append(float((abs(apart) <= 10).mean()))
        row(
            f"rare floods near the date of the record's largest, uncertainty={uncertainty}",
            f"{np.mean(shares):.0%} on average; {min(shares):.0%} to {max(shares):.0%}",
        )
