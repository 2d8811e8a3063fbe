"""What following a few leaders costs in fidelity, and what a grid costs in time and memory."""

import os
import re
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from common import in_new_process, monthly_rivers, path_of, row
from scipy.ndimage import gaussian_filter
from scipy.stats import rankdata

import xsynth


def _statistics(months: np.ndarray) -> dict[str, np.ndarray]:
    """Of (step, series) values."""
    by_year = months.reshape(-1, 12, months.shape[1])
    years, ranks = by_year.sum(axis=1), rankdata(by_year, axis=0)
    ranks = (ranks - ranks.mean(axis=0)) / (ranks.std(axis=0) + 1e-12)
    flat, shares = ranks.reshape(months.shape), months / months.mean(axis=0)

    def storage(inflow: np.ndarray, demand: float) -> np.ndarray:
        balance = np.cumsum(demand - inflow, axis=0)
        return (balance - np.minimum.accumulate(balance.clip(max=0), axis=0)).max(axis=0)

    return {
        "mean": years.mean(axis=0),
        "spread of months": by_year.std(axis=0, ddof=1).mean(axis=0),
        "spread of years": years.std(axis=0),
        "storage at 50%": storage(shares, 0.5),
        "at 90%": storage(shares, 0.9),
        "the region's at 90%": storage(shares.mean(axis=1, keepdims=True), 0.9),
        "error between series": np.einsum("yps,ypt->pst", ranks, ranks) / len(ranks),
        "error of lag 1": (flat[1:] * flat[:-1]).mean(axis=0),
    }


def _against_the_record(name: str, obs: xr.DataArray, choices: tuple[int | str, ...]) -> None:
    seen = _statistics(obs.to_numpy().astype(float))
    for leaders in choices:
        model = xsynth.Ilich.fit(obs, leaders=leaders, check=False)
        start = time.perf_counter()
        made = model.generate(n_realizations=1000 * 12 // len(obs), seed=1).to_numpy()
        spent, found = time.perf_counter() - start, [_statistics(x) for x in made]
        figures = []
        for key, wanted in seen.items():
            ours = (np.median if "%" in key else np.mean)([x[key] for x in found], axis=0)
            error = abs(ours - wanted).mean() if "error" in key else np.nanmedian(ours / wanted)
            figures.append(f"{key} {error:.3f}")
        row(f"{name}, leaders={leaders!r}", f"{', '.join(figures)}; {spent:.0f} s")


def leaders() -> None:
    _against_the_record("90 rivers", monthly_rivers(), ("all", 24))
    divisions = xsynth.open_record(path_of("wild/climate_divisions.nc"))
    rain = next(v for v in divisions.values() if "time" in v.dims).transpose("time", ...)
    _against_the_record("344 divisions", rain[:480], ("all", 96))


def rain(side: int) -> xr.DataArray:
    """Forty years of daily storms on a square grid, in single precision."""
    time, rng = xr.date_range("1981", "2020-12-31"), np.random.default_rng(0)
    values = np.empty((len(time), side, side), np.float32)
    for part in np.array_split(values, 40):
        field = gaussian_filter(
            rng.standard_normal(part.shape, np.float32), (0.5, side / 10, side / 10)
        )
        part[:] = 6 * np.maximum(field / field.std() - 0.2, 0) ** 1.5
    coords = {"time": time, "y": np.arange(side), "x": np.arange(side)}
    return xr.DataArray(values, coords, name="pr", attrs={"units": "mm d-1"})


def _steps(side: int) -> dict[str, float]:
    obs, spent = rain(side), {}

    def timed(name: str, work: Callable[[], Any]) -> Any:
        start = time.perf_counter()
        result = work()
        spent[name] = time.perf_counter() - start
        return result

    model = timed("fit", lambda: xsynth.Ilich.fit(obs))
    with tempfile.TemporaryDirectory() as folder:
        timed(
            "1,000 years",
            lambda: model.generate(n_years=1000, seed=1).synth.write(f"{folder}/months.zarr"),
        )
        months = model.generate(n_years=100, seed=1)
        days = timed("disaggregate", lambda: months.synth.disaggregate(obs, seed=1))
        timed("a century of days", lambda: days.synth.write(f"{folder}/days.zarr"))
    return spent


def run_grid(side: int, workers: int = 0) -> None:
    """For a process of its own. Workers are held to 2 GB, and must not have been restarted."""
    _steps(3)  # compiles
    with ExitStack() as stack:
        if workers:
            from distributed import Client

            limits = {"threads_per_worker": 1, "memory_limit": "2GB", "dashboard_address": None}
            client = stack.enter_context(Client(n_workers=workers, **limits))
            before = client.run(os.getpid)
        print(
            ", ".join(f"{name} {seconds:.0f} s" for name, seconds in _steps(side).items()), end=""
        )
        if workers:
            assert client.run(os.getpid) == before
            peak = max(client.run(_peak).values())
            moved = sum(
                client.run(
                    lambda dask_worker: sum(t["total"] for t in dask_worker.transfer_incoming_log)
                ).values()
            )
            print(f"; {peak:.2f} GB in a worker, {moved / 1e9:.2f} GB sent between them", end="")
    print()


def _peak() -> float:
    """In GB. A worker's own figure would include its parent's."""
    return (
        int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text(encoding="utf-8"))[1])
        / 1e6
    )


def cost() -> None:
    for side, workers in ((15, 0), (47, 0), (100, 0), (100, 2)):
        told, _, peak = in_new_process("-c", f"import grids; grids.run_grid({side}, {workers})")
        row(f"{side**2:,} cells" + " on two workers" * bool(workers), f"{told}; {peak:.2f} GB")
