"""Daily series as a catchment modeller meets them: seams, dry rivers, and a runoff model."""

from collections.abc import Callable
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from common import record, row

from xsynth.kernels.nowak import windows
from xsynth.kernels.nowak.patterns import Patterns

REALIZATIONS = 12


def _table(days: xr.DataArray) -> pd.DataFrame:
    """Days down, and every realization's sites across."""
    values = days.transpose("time", ..., "site").to_numpy().astype(float)
    return pd.DataFrame(values.reshape(len(values), -1), days.indexes["time"])


def _yearly(table: pd.DataFrame, how: str) -> pd.Series:
    return table.groupby(table.index.year).agg(how).mean()


def _runoff(days: xr.Dataset) -> pd.DataFrame:
    """A snowpack that melts by degree-days, a soil that spills more as it fills, and a channel."""
    rain = _table(days.precipitation)
    heat = (_table(days.tasmax) + _table(days.tasmin)).to_numpy() / 2
    snow, soil, channel, flows = 0.0, 100.0, 0.0, []
    for fallen, warmth in zip(rain.to_numpy(), heat, strict=True):
        liquid = np.where(warmth > 0, fallen + np.minimum(snow, 2.5 * warmth), 0)
        snow, spilt = snow + fallen - liquid, liquid * np.minimum(soil / 200, 1) ** 2
        soil = soil + liquid - spilt - 0.2 * np.maximum(warmth, 0) * np.minimum(soil / 150, 1)
        channel = 0.75 * channel + spilt
        flows.append(0.25 * channel)
    return pd.DataFrame(flows, rain.index)


def _figures(days: xr.Dataset) -> pd.DataFrame:
    """By site, as the mean over realizations."""
    flow, rain = _table(days.streamflow), _table(days.precipitation)
    first, turn = flow.index.day == 1, flow.index.day.isin([29, 30, 31, 1, 2, 3])
    change, root = np.log(flow + flow.mean() / 100).diff(), np.sqrt(rain)
    unfed = (change > 0.1) & (rain.rolling(4).sum() < 1)
    found = {
        "peak": _yearly(flow, "max"),
        "7-day low": _yearly(flow.rolling(7).mean().clip(0), "min"),
        "years with a dry day": _yearly(flow == 0, "max"),
        "step": change[first].abs().mean() / change.abs().mean(),
        "rises without rain, at the turn": unfed[turn].mean(),
        "on other days": unfed[~turn].mean(),
        "rain into the 1st": root[first].corrwith(root.shift()[first]),
        "rain from day to day": root.corrwith(root.shift()),
    }
    if "tasmax" in days:
        modelled = _runoff(days)
        found |= {"modelled mean": modelled.mean(), "modelled peak": _yearly(modelled, "max")}
    table = pd.DataFrame(found)
    return table.groupby(table.index % days.sizes["site"]).mean()


def _compared(days: xr.Dataset, obs: xr.Dataset) -> str:
    made, seen = _figures(days.compute()), _figures(obs)
    ratios = (made / seen).median()
    ratios["years with a dry day"] = (made - seen)["years with a dry day"].median()
    return "; ".join(f"{name} {value:.2f}" for name, value in ratios.items())


def _blind(obs: xr.Dataset) -> xr.Dataset:
    """The real months, with days from the other half of the years, so none can find its own."""
    months = obs.resample(time="MS").mean(keep_attrs=True).expand_dims(realization=REALIZATIONS)
    half = obs.time.dt.year // 2 % 2 == 0
    one, other = (months.synth.disaggregate(obs.where(x), seed=1) for x in (~half, half))
    return one.where(xr.DataArray(half.to_numpy(), dims="time"), other)


def seams() -> None:
    for name in ("weather.nc", "arid.nc"):
        obs = record(name)
        for freq in ("monthly", "weekly"):
            periods = obs.synth.ilich(n_realizations=REALIZATIONS, freq=freq, seed=1)
            row(f"{name}, {freq}", _compared(periods.synth.disaggregate(obs, seed=1), obs))
        row(f"{name}, blind", _compared(_blind(obs), obs))


def _unweighted(*features: int) -> Callable[[Patterns], None]:
    def change(patterns: Patterns) -> None:
        patterns.library.weights[..., features] = patterns.library.own_weights[:, features] = 0

    return change


_WITHOUT = {
    "nothing": lambda patterns: None,
    "the periods around": _unweighted(windows.BEFORE, windows.AFTER, windows.PAST, windows.LOW),
    "the neighbours' ends": _unweighted(windows.LEAD_IN, windows.LAST_DAY),
    "a river's own window": lambda patterns: patterns.library.own_weights.fill(0),
    "sharpening": lambda patterns: patterns.water.sharpening.fill(0),
    "bending": lambda patterns: patterns.library.guides.memory.fill(0),
}


def ablations() -> None:
    whole = Patterns.of
    for name in ("weather.nc", "arid.nc"):
        obs = record(name)
        months = obs.synth.ilich(n_realizations=REALIZATIONS, seed=1).compute()
        for part, remove in _WITHOUT.items():

            def reduced(*args, remove=remove) -> Patterns:
                remove(patterns := whole(*args))
                return patterns

            with mock.patch.object(Patterns, "of", reduced):
                days = months.synth.disaggregate(obs, seed=1)
            row(f"{name}, without {part}", _compared(days, obs))
