"""Reservoirs beside pywr, and the memory that they take."""

import gc
import json
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xarray as xr
from common import in_new_process, row, seconds

import xsynth

MODEL = Path(__file__).parent.parent / "docs" / "reservoir.json"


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
    days, described = days.compute(), json.loads(MODEL.read_text(encoding="utf-8"))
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
        "firm_yield": "firm_yield(capacity=1e8, return_period=500)",
        "design_droughts": "design_droughts(return_period=500)",
        "representative": "representative(20)",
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
