"""Floods and droughts on every second group of basins, and without each adjustment in turn."""

from contextlib import nullcontext
from itertools import product
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from common import record, row
from scipy.ndimage import uniform_filter1d

from xsynth.kernels.ilich import refinement
from xsynth.kernels.nowak import water, windows
from xsynth.models.stages import uncertain

PERIODS = np.array([100, 1000])
# By name: the variable, the days over which it is averaged, and -1 for lows.
EVENTS = {
    "flood": ("streamflow", 1, 1),
    "30-day flood": ("streamflow", 30, 1),
    "storm": ("precipitation", 1, 1),
    "driest year": ("streamflow", 365, -1),
}
_LINKS = "rain_before_peak", "rain_flow_correlation", "joint_floods"
_DRAWS = windows.Draws.of
_OF_MONTHS = {
    "the shared tail": mock.patch.object(uncertain, "with_shared_tail", lambda q, *_: q),
    "deepened droughts": mock.patch.object(refinement, "deepen", lambda *_: None),
}
_OF_DAYS = {
    "the storm drawn again": mock.patch.object(water, "_PEAKS_PER_YEAR", 1e9),
    "its allowance for the record's tail": mock.patch.object(water, "_SHRINKAGE", 0),
    "its damping in stretched rain": mock.patch.object(water, "_DAMPING_OF_RAIN", 0.0),
    "its own spread in each realization": mock.patch.object(
        windows.Draws, "of", lambda seed, count, uncertain: _DRAWS(seed, count, False)
    ),
    "sharpening": mock.patch.object(water, "sharpening", lambda days, _: np.zeros(len(days))),
}


def _yearly(days: xr.Dataset, name: str, window: int, sign: int) -> np.ndarray:
    """(year, site) extremes, with lows negated, after each realization's first year."""
    values = days[name].transpose(..., "time", "site").to_numpy()
    means = sign * uniform_filter1d(values, window, axis=-2, origin=(window - 1) // 2)
    new_years = np.flatnonzero(days.time.dt.dayofyear == 1)[1:]
    return np.maximum.reduceat(means, new_years, axis=-2).reshape(-1, values.shape[-1])


def _scores(days: xr.Dataset, seen: xr.Dataset, unseen: xr.Dataset) -> dict[tuple[str, str], float]:
    found = {}
    for event, about in EVENTS.items():
        made, known, real = (_yearly(x, *about) for x in (days, seen, unseen))
        found[event, "usual"] = np.median(made.mean(axis=0) / known.mean(axis=0))
        for period in PERIODS:
            excess = (real - np.quantile(made, 1 - 1 / period, axis=0)) / abs(known.mean(axis=0))
            found[event, f"x{period}"] = (excess > 0).mean() * period
            found[event, f"loss{period}"] = (excess * ((excess > 0) - 1 / period)).mean()
    return found


def flood_and_drought_ablations() -> None:
    rows = {}
    for number, group in enumerate(_held_out(record("rivers_daily.nc"))):
        halves = group.sel(time=slice("1948", "1974")), group.sel(time=slice("1975", "2001"))
        for half, (seen, unseen) in enumerate((halves, halves[::-1])):
            asked = {"n_realizations": 100, "n_years": 41, "seed": 1, "uncertainty": True}
            whole = seen.synth.ilich(**asked).compute()
            for part, without in {"nothing": nullcontext(), **_OF_MONTHS, **_OF_DAYS}.items():
                with without:
                    months = seen.synth.ilich(**asked) if part in _OF_MONTHS else whole
                    days = months.synth.disaggregate(seen, seed=1).compute()
                rows[part, number, half] = _scores(days, seen, unseen)
    table = pd.DataFrame(rows).T.groupby(level=0, sort=False).mean()
    for part, scores in table.iterrows():
        relative = scores / table.loc["nothing"]
        told = (
            f"{event} {scores[event, 'usual']:.3f}, {scores[event, 'x100']:.1f}, "
            f"{relative[event, 'loss100']:.2f} / {relative[event, 'loss1000']:.2f}"
            for event in EVENTS
        )
        row(f"without {part}: usual year, x100, losses", "; ".join(told))


def _held_out(obs: xr.Dataset) -> list[xr.Dataset]:
    """Every second group of four neighbours, from the second on."""
    return [obs.isel(site=slice(first, first + 4)) for first in range(4, obs.sizes["site"], 8)]


def monthly_tails() -> None:
    """How often a month passes its rare levels in the half of the record that was not fitted."""
    for name in ("rivers_monthly.nc", "dry_rivers.nc"):
        passed = {False: [], True: []}
        for group in _held_out(record(name).streamflow.resample(time="MS").mean()):
            half = group.sizes["time"] // 24 * 12
            halves = group.isel(time=slice(half)), group.isel(time=slice(half, 2 * half))
            for (seen, unseen), doubt in product((halves, halves[::-1]), passed):
                months = seen.synth.ilich(n_realizations=100, n_years=40, seed=1, uncertainty=doubt)
                made, real = (
                    x.transpose(..., "site").to_numpy().reshape(-1, 12, x.sizes["site"])
                    for x in (months, unseen)
                )
                levels = np.quantile(made, 1 - 1 / PERIODS, axis=0)
                passed[doubt].append((real > levels[:, None]).mean(axis=(1, 2, 3)) * PERIODS)
        for doubt, ratios in passed.items():
            row(f"{name}, uncertainty={doubt}", "{:.1f} / {:.1f}".format(*np.mean(ratios, axis=0)))


def floods_and_their_rain() -> None:
    for name, groups in (
        ("arid.nc", [record("arid.nc")]),
        ("rivers_daily.nc", _held_out(record("rivers_daily.nc"))),
    ):
        ratios = []
        for obs in groups:
            days = obs.synth.ilich(n_realizations=10, seed=1).synth.disaggregate(obs, seed=1)
            means = days.synth.validate(obs).statistics.mean(["realization", "window"])
            means = means.sel(rain_lag=1)
            ratios.append([means[key] / means[f"{key}_record"] for key in _LINKS])
        medians = np.nanmedian(np.concatenate(ratios, axis=1), axis=1)
        row(name, "; ".join(f"{key} {x:.2f}" for key, x in zip(_LINKS, medians, strict=True)))
