"""The manual's pywr model, run by pywr itself on an exported ensemble."""

import gc
import json
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import generate

pytest.importorskip("pywr", reason="install pywr, which needs pandas 2; .ci/run does so apart")

MODEL = Path(__file__).parents[2] / "docs" / "reservoir.json"


@pytest.fixture(autouse=True)
def solver_freed_by_its_own_thread():
    """GLPK aborts the process if one of dask's threads happens to collect a model."""
    yield
    gc.collect()


@pytest.mark.parametrize("step", ["daily", "monthly"])
def test_reliability_is_what_pywr_finds(delaware, step, tmp_path):
    from pywr.model import Model
    from pywr.recorders import NumpyArrayNodeRecorder

    ens = generate(delaware, "ilich", n_realizations=10, n_years=30)
    ens = ens.synth.disaggregate(delaware, seed=1) if step == "daily" else ens
    ens.synth.to_pywr(tmp_path / "inflows.h5")
    described = json.loads(MODEL.read_text(encoding="utf-8"))
    described["timestepper"]["timestep"] = 1 if step == "daily" else "M"
    model = Model.load(described, path=str(tmp_path))
    supply = NumpyArrayNodeRecorder(model, model.nodes["town"])
    model.run()

    supplied, demand = supply.to_dataframe(), model.nodes["town"].max_flow
    assert list(supplied.index.start_time) == list(ens.indexes["time"])
    days = (supplied.index.end_time - supplied.index.start_time).days.to_numpy() + 1
    lacking = 1 - supplied.to_numpy() / demand
    failed = lacking > 1e-7
    begun = failed & ~np.vstack([np.zeros((1, 10), bool), failed[:-1]])
    worst = [
        np.mean([part.max() for part in np.split(short, np.flatnonzero(starts))[1:]])
        for short, starts in zip(lacking.T, begun.T, strict=True)
    ]
    flow = ens.streamflow.sel(site="01434000")
    capacity = model.nodes["reservoir"].max_volume
    found = flow.synth.reliability(capacity=capacity, demand=demand / 86400)
    assert (found.reliability < 0.995).all()
    np.testing.assert_allclose(found.reliability, 1 - days @ failed / days.sum())
    np.testing.assert_allclose(found.volumetric_reliability, 1 - days @ lacking / days.sum())
    np.testing.assert_allclose(found.resilience, begun.sum(axis=0) / failed.sum(axis=0))
    np.testing.assert_allclose(found.vulnerability, worst)
