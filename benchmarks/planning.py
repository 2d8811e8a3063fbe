"""Reservoirs beside pywr, and gauges along one river."""

import gc
import json
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xarray as xr
from common import DATA, in_new_process, row, seconds

import xsynth

MODEL = Path(__file__).parent.parent / "docs" / "reservoir.json"
# From Glenwood Springs down to Imperial Dam.
MAIN_STEM = [
    "09072500", "09095500", "09180500", "09380000", "09402500",
    "09421500", "09423000", "09427520", "09429490",
]  # fmt: skip


def _in_pywr(days: xr.Dataset, described: dict) -> tuple[float, np.ndarray]:
    """The seconds that the run takes, and each realization's reliability."""
    from pywr.model import Model
    from pywr.recorders import DeficitFrequencyNodeRecorder

    with tempfile.TemporaryDirectory() as folder:
        days.synth.to_pywr(Path(folder) / "inflows.h5")
        model = Model.load(described, path=folder)
        failures = DeficitFrequencyNodeRecorder(model, model.nodes["town"])
        model.setup()
        return seconds(model.run, 1), 1 - np.array(failures.values())


def reservoir() -> None:
    what = "Reliability, 1,000 daily realizations x 30 years"
    if not find_spec("pywr"):
        row(what, "not measured: install pywr", "100 times", False)
        return
    obs = xsynth.example().sel(site=["01434000"])
    days = obs.synth.ilich(n_realizations=1000, n_years=30, seed=1).synth.disaggregate(obs, seed=1)
    days, described = days.compute(), json.loads(MODEL.read_text())
    described["scenarios"][0]["size"] = 1000
    nodes = {node["name"]: node for node in described["nodes"]}
    capacity, demand = nodes["reservoir"]["max_volume"], nodes["town"]["max_flow"] / 86400
    peer, theirs = _in_pywr(days, described)
    gc.collect()  # GLPK aborts the process if one of dask's threads collects the model

    def ours():
        return days.synth.reliability(capacity=capacity, demand=demand).reliability[:, 0]

    apart, mine = abs(ours().to_numpy() - theirs).max(), seconds(ours, 5)
    figure = f"{mine:.2f} s; pywr {peer:.0f} s; {peer / mine:.0f} times; {apart:.0e} apart"
    row(what, figure, "100 times", peer / mine >= 100)


def flat_memory() -> None:
    calls = {
        "storage": "storage(demand=100).compute()",
        "reliability": "reliability(capacity=1e9, demand=100).compute()",
        "droughts": "droughts(obs)",
    }
    for name, call in calls.items():
        small, (_, time, peak) = (
            in_new_process(
                "-c",
                "import xsynth; obs = xsynth.example(); "
                f"obs.synth.kirsch(n_realizations={count}, n_years=100).synth.{call}",
            )
            for count in (10_000, 100_000)
        )
        figure = f"{time:.0f} s; {peak:.2f} GB, {peak / small[2]:.2f} times the peak for 10,000"
        row(f"{name}, 100,000 x 100 years x 4 sites", figure)


def _gains(totals: xr.DataArray) -> xr.DataArray:
    return totals - totals.shift(site=1, fill_value=0)


def _spread(flows: xr.DataArray) -> xr.DataArray:
    """By site: the standard deviation about each month's own mean."""
    variance = flows.groupby("time.month").var([d for d in flows.dims if d != "site"])
    return np.sqrt(variance.mean("month"))


def gains() -> None:
    (obs,) = xsynth.open_record(DATA / "colorado.csv", name="flow", units="acre-ft").values()
    obs = obs.sel(site=MAIN_STEM, time=slice("1906", "2019"))
    demand = 0.7 * obs.mean("time")

    def ratios(ours, theirs):
        return f"{(ours / theirs).min():.2f}-{(ours / theirs).max():.2f}"

    for method in ("ilich", "kirsch"):
        size = {"n_realizations": 90, "seed": 1, "missing_values": []}
        ways = {
            "totals": getattr(obs.synth, method)(**size),
            "gains": getattr(_gains(obs).assign_attrs(obs.attrs).synth, method)(**size).cumsum(
                "site"
            ),
        }
        for way, lazy in ways.items():
            totals = lazy.compute().assign_coords(site=obs.site).assign_attrs(obs.attrs)
            annual, observed = (x.groupby("time.year").sum() for x in (totals, obs))
            needed = totals.synth.storage(demand=demand).median("realization")
            figures = {
                "spread of gains": ratios(_spread(_gains(totals))[1:], _spread(_gains(obs))[1:]),
                "mean of totals": ratios(totals.mean(["realization", "time"]), obs.mean("time")),
                "monthly spread": ratios(_spread(totals), _spread(obs)),
                "annual spread": ratios(annual.std(["realization", "year"]), observed.std("year")),
                "lowest month": ratios(totals.min("time").median("realization"), obs.min("time")),
                "storage at 70%": ratios(needed, obs.synth.storage(demand=demand)),
                "negative": f"{(totals < 0).mean():.3%}",
            }
            text = "; ".join(f"{name} {figure}" for name, figure in figures.items())
            row(f"Colorado as {way}, {method.title()}", text)
