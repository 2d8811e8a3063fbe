"""Hindcasts from a given day: the first days and months of the traces, beside what came."""

import numpy as np
import pandas as pd
import xarray as xr
from common import record, row
from short_records import crps

import xsynth

_EVERY = 67  # days between hindcasts, so that they start on all days of the month
_HORIZONS = {"day 1": (0, 1), "days 1-3": (0, 3), "days 1-10": (0, 10), "days 11-60": (10, 60)}


def _hindcasts(obs: xr.DataArray, history: int | None, logs: bool) -> pd.DataFrame:
    """Fitted to two thirds of the record. `history` is the number of days that are given."""
    split = 2 * len(obs) // 3
    model, found = xsynth.Ilich.fit(obs[:split], check=False), []
    floor = 0.01 * obs.mean("time").to_numpy()
    for today in range(split, len(obs) - 60, _EVERY):
        given = obs[today - (history or today) : today]
        months = model.generate(n_realizations=100, n_years=1, seed=today, given=given)
        days = months[:, :4].synth.disaggregate(obs[:today], seed=today)
        traces = days.sel(time=obs.time[today : today + 60]).to_numpy()
        for horizon, (first, stop) in _HORIZONS.items():
            real = obs[today + first : today + stop].to_numpy().mean(axis=0)
            means = traces[:, first:stop].mean(axis=1), real, obs[today - 1].to_numpy()
            made, real, last = (np.log(x + floor) if logs else x for x in means)
            low, middle, high = np.quantile(made, [0.05, 0.5, 0.95], axis=0)
            scores = crps(made, real), abs(middle - real), abs(last - real), middle - real
            inside = (low <= real + 1e-9) & (real <= high + 1e-9)
            found.append([horizon, *(np.mean(x) for x in (*scores, inside))])
    columns = ["horizon", "crps", "median", "persistence", "bias", "inside"]
    return pd.DataFrame(found, columns=columns).groupby("horizon", sort=False).mean()


def first_days() -> None:
    cases = (
        ("wet rivers", "susquehanna.nc", "streamflow", None),
        ("wet rivers, given 60 days", "susquehanna.nc", "streamflow", 60),
        ("arid rivers", "arid.nc", "streamflow", None),
        ("highest temperature", "weather.nc", "tasmax", None),
    )
    for case, name, variable, history in cases:
        obs = record(name)[variable].astype(float).transpose("time", "site")
        table = _hindcasts(obs, history, variable == "streamflow")
        figures = (
            f"{h} {x.crps / x.persistence:.2f} / {x['median'] / x.persistence:.2f} / "
            f"{x.inside:.0%} / {x.bias:+.2f}"
            for h, x in table.iterrows()
        )
        row(f"CRPS / error over persistence's / inside / bias, {case}", "; ".join(figures))


def recessions() -> None:
    """How often tomorrow rises by over a tenth, once a summer river has fallen for three days."""
    wet = record("susquehanna.nc").streamflow.isel(site=slice(4))
    for name, obs in (("Delaware", xsynth.example().streamflow), ("Susquehanna", wet)):
        model, flows = xsynth.Ilich.fit(obs.sel(time=slice(None, "1985"))), obs.to_numpy()
        falling = (obs < obs.shift(time=1)).rolling(time=3).sum() == 3
        receding = (falling & obs.time.dt.month.isin([6, 7, 8, 9])).to_numpy()
        starts = np.flatnonzero((receding.sum(axis=1) >= 3) & (obs.time.dt.year > 1985))
        shares = []
        for today in starts[:: len(starts) // 30]:
            given = obs.isel(time=slice(today + 1))
            months = model.generate(n_realizations=60, n_years=1, seed=int(today), given=given)
            days = months.synth.disaggregate(given, seed=1).sel(time=obs.time[today + 1])
            shares.append((days.to_numpy() > 1.1 * flows[today])[:, receding[today]].mean())
        real = (flows[1:] > 1.1 * flows[:-1])[receding[:-1]].mean()
        row(f"{name}: rises in a recession", f"{np.mean(shares):.0%} of traces, {real:.0%} of days")
