"""Given years beside SynHydro's Nowak disaggregation, and the cost of sampled futures."""

import logging
from functools import partial

import numpy as np
import pandas as pd
import synhydro
import xarray as xr
from common import at_most, in_new_process, row, seconds, side_by_side
from rivers import members, neighbourhoods

import xsynth

logging.disable(logging.WARNING)

RUNS = 20


def _across_new_year(flows: np.ndarray) -> np.ndarray:
    """By site of (run, time, site) flows: the rank correlation of December with January."""
    december, january = (
        pd.DataFrame(flows[:, month::12][:, years].reshape(-1, flows.shape[-1])).rank()
        for month, years in ((11, slice(-1)), (0, slice(1, None)))
    )
    return december.corrwith(january).to_numpy()


def _ours(method, obs: xr.DataArray, annual: xr.DataArray) -> np.ndarray:
    model = method.fit(obs, aggregate="sum", check=False)
    return model.generate(n_realizations=RUNS, annual=annual.isel(site=0), seed=1).to_numpy()


def _synhydro(obs: xr.DataArray, annual: xr.DataArray) -> np.ndarray:
    runs = synhydro.Ensemble(dict.fromkeys(range(RUNS), annual.to_pandas()))
    runs.metadata.time_resolution = "YS"
    nowak = synhydro.NowakDisaggregator(input_timestep="annual", output_timestep="monthly")
    nowak.fit(obs.to_pandas())
    return members(nowak.disaggregate(runs, seed=1))


def given_years() -> None:
    """The years are those of an Ilich run. Given the record's own, Nowak would copy the record."""
    groups = [obs.drop_attrs().assign_attrs(units="m3") for obs in neighbourhoods()]
    runs = (obs.synth.ilich(seed=2).isel(realization=0, drop=True).compute() for obs in groups)
    years = [run.resample(time="YS").sum() for run in runs]
    makers = {
        "Ilich": partial(_ours, xsynth.Ilich),
        "Kirsch": partial(_ours, xsynth.Kirsch),
        "SynHydro's Nowak": _synhydro,
    }
    for name, make in makers.items():
        errors, times = [], []
        for obs, annual in zip(groups, years, strict=True):
            work = partial(make, obs, annual)
            errors.append(_across_new_year(work()) - _across_new_year(obs.to_numpy()[None]))
            times.append(seconds(work, 1))
        errors = np.concatenate(errors)
        figure = f"mean {errors.mean():+.3f}, absolute {abs(errors).mean():.3f}"
        row(f"Given years, {name}", f"error across New Year: {figure}; {np.mean(times):.2f} s")


def _century() -> xr.DataArray:
    flow = xsynth.example().streamflow.isel(site=0).groupby("time.year").mean()
    return flow.isel(year=np.arange(100) % len(flow)).assign_coords(year=np.arange(2001, 2101))


def given_years_cost() -> None:
    obs, annual = xsynth.example(), _century()
    for method, count in (("ilich", 500), ("kirsch", 10_000)):
        make = partial(getattr(obs.synth, method), n_realizations=count, seed=1)
        plain, given = side_by_side(
            lambda make=make: make(n_years=100).compute(),
            lambda make=make: make(annual=annual).compute(),
        )
        what = f"annual= over plain, {method.title()}, {count:,} x 100 years"
        at_most(what, f"{given:.1f} s", given / plain, 3)
    script = (
        "import xsynth; from stress import _century\n"
        "xsynth.example().synth.kirsch(n_realizations={}, annual=_century()).mean().compute()"
    )
    small, large = (in_new_process("-c", script.format(count))[2] for count in (10_000, 100_000))
    at_most("Memory of annual=, 100,000 over 10,000", f"{large:.2f} GB", large / small, 1.25)


def sampled_futures() -> None:
    ensemble = xsynth.example().synth.ilich(n_realizations=1000, n_years=50, seed=1)
    mean, std = (
        xr.DataArray(factors, {"realization": ensemble.realization})
        for factors in np.random.default_rng(0).uniform(0.7, 1.3, (2, 1000))
    )
    one, each = side_by_side(
        lambda: ensemble.synth.rescale(mean=0.8, std=1.1).compute(),
        lambda: ensemble.synth.rescale(mean=mean, std=std).compute(),
    )
    at_most("1,000 sampled futures over one, Ilich", f"{each:.1f} s", each / one, 1.5)
