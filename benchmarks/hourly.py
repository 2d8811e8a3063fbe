"""Hourly series: how true they are from the patterns of other years, and what they cost."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from common import in_new_process, record, row, seconds

import xsynth

_IN_MELODIST = {"tas": "temp", "pr": "precip", "hurs": "hum", "rsds": "glob", "sfcWind": "wind"}


def _days(hours: xr.Dataset) -> xr.Dataset:
    by_day = hours.resample(time="D")
    days = by_day.mean()
    if "pr" in hours:
        days["pr"] = by_day.sum().pr
    if "hurs" in hours:
        days = days.assign(tasmin=by_day.min().tas, tasmax=by_day.max().tas)
        days["tasmin"].attrs["cell_methods"] = "time: minimum"
        days["tasmax"].attrs["cell_methods"] = "time: maximum"
    return days


def _bridged(hours: xr.Dataset) -> xr.Dataset:
    """A gap takes the same hours of earlier days, or no rain."""
    whole = hours.assign(pr=hours.pr.fillna(0)) if "pr" in hours else hours
    for days in (7, 30, 60):
        whole = whole.fillna(whole.roll(time=24 * days))
    return whole


def _blind(hours: xr.Dataset) -> xr.Dataset:
    """The real days, each with hours from the other two thirds of the years."""
    days, third = _days(_bridged(hours)), hours.time.dt.year % 3
    parts = (
        days.synth.disaggregate(hours.where(third != k), freq="hourly", seed=1) for k in range(3)
    )
    made = sum(part.reset_coords(drop=True).where(third == k, 0) for k, part in enumerate(parts))
    return made.isel(realization=0, drop=True).compute()


def _figures(hours: xr.Dataset) -> pd.Series:
    found, midnight = {}, hours.time.dt.hour == 0
    for name in {"tas", "hurs", "sfcWind"} & set(hours):
        steps = abs(hours[name] - hours[name].shift(time=1))
        found |= {f"{name} step": steps.mean(), f"{name} step at midnight": steps[midnight].mean()}
    if "pr" in hours:
        rain, root = hours.pr, np.sqrt(hours.pr.clip(0))
        found["wet hours"] = (rain >= 0.05).mean("time")
        found["rain across midnight"] = xr.corr(
            root[midnight], root.shift(time=1)[midnight], "time"
        )
        for n in (1, 6):
            wettest = rain.rolling(time=n).sum().groupby("time.year").max()
            found[f"year's wettest {n} h"] = wettest.mean("year")
        by_hour = rain.groupby("time.hour").sum()
        found["rain from 21 to 3 h"] = by_hour.roll(hour=3)[:6].sum("hour")
    return pd.Series({name: float(value.median()) for name, value in sorted(found.items())})


def _compared(made: xr.Dataset, real: xr.Dataset) -> str:
    return "; ".join(f"{name} {x:.2f}" for name, x in (_figures(made) / _figures(real)).items())


def hourly_fidelity() -> None:
    for name in ("hourly_rain.nc", "hourly_wind.nc", "hourly_station.nc"):
        hours = record(name).drop_vars("wind_direction", errors="ignore")
        row(name, _compared(_blind(hours), _bridged(hours)))


def _in_melodist(hours: xr.Dataset, python: str) -> tuple[float, xr.Dataset]:
    table = hours.to_dataframe().rename(columns=_IN_MELODIST).astype(float)
    with tempfile.TemporaryDirectory() as folder:
        given, made = Path(folder, "given.csv"), Path(folder, "made.csv")
        table.assign(temp=table.temp + 273.15).to_csv(given)
        command = [python, Path(__file__).with_name("melodist_run.py"), given, made]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        found = pd.read_csv(made, index_col=0, parse_dates=True).rename_axis("time").to_xarray()
    return float(printed.split()[-1]), found.rename({v: k for k, v in _IN_MELODIST.items()})


def _per_value(hours: xr.Dataset, count: int) -> float:
    """In nanoseconds, with the learning of the patterns."""
    days = _days(_bridged(hours)).expand_dims(realization=count)
    n_values = count * sum(hours[name].size for name in hours)
    taken = seconds(lambda: days.synth.disaggregate(hours, freq="hourly", seed=1).compute())
    return 1e9 * taken / n_values


def hourly_speed() -> None:
    rain = _per_value(record("hourly_rain.nc"), 60)
    row("Hours of rain at 8 gauges", f"{rain:.0f} ns a value", "40 ns", rain <= 40)
    station = record("hourly_station.nc")
    ours = _per_value(station, 400)
    row("Hours of 5 variables at a station", f"{ours:.0f} ns a value", "40 ns", ours <= 40)
    if not (python := os.environ.get("MELODIST_PYTHON")):
        row("MELODIST", "not measured: set MELODIST_PYTHON to a Python that has it", "", False)
        return
    taken, made = _in_melodist(station, python)
    theirs = 1e9 * taken / sum(station[name].size for name in station)
    figure = f"{theirs:,.0f} ns a value; {theirs / ours:.0f} times ours"
    row("MELODIST on the same station", figure, "40 times", theirs >= 40 * ours)
    row("MELODIST's hours", _compared(made, _bridged(station)))


def write_a_millennium(path: str) -> None:
    """For a process of its own."""

    def twice(obs: xr.Dataset) -> xr.Dataset:
        return xr.concat([obs, obs.roll(time=1)], pd.Index(["a", "b"], name="site"))

    hours = twice(xsynth.example("hourly"))
    obs = twice(xsynth.example("weather")[list(hours)])
    days = obs.synth.ilich(n_years=1000, seed=1).synth.disaggregate(obs, seed=1)
    days.synth.disaggregate(hours, freq="hourly", seed=1).synth.write(path)


def hourly_memory() -> None:
    with tempfile.TemporaryDirectory() as folder:
        work = "import sys, hourly; hourly.write_a_millennium(sys.argv[1])"
        _, taken, peak = in_new_process("-c", work, f"{folder}/hours.nc")
    what = "Writing 1,000 years of hours for 10 series, in one realization"
    row(what, f"{taken:.0f} s; {peak:.2f} GB", "1.5 GB", peak <= 1.5)
