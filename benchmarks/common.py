"""Records, clocks and the table that the benchmarks share."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

import xsynth

DATA = Path(os.environ.get("XSYNTH_TEST_DATA", "."))


class NoRecord(Exception):
    """A benchmark needs a record that does not ship with xsynth."""


def has(name: str) -> bool:
    return (DATA / name).exists()


def path_of(name: str) -> Path:
    if not has(name):
        raise NoRecord(name)
    return DATA / name


def record(name: str) -> xr.Dataset:
    return xr.load_dataset(path_of(name))


def colorado() -> xr.DataArray:
    """Monthly natural flow at 29 gauges, for the water years 1906-2019."""
    flow = xsynth.open_record(path_of("colorado.csv"), name="flow", units="acre-ft").flow
    return flow.sel(time=slice("1905-10", "2019-09"))


def monthly_rivers() -> xr.DataArray:
    """The 90 rivers or, in their place, the Delaware's four gauges."""
    if has("rivers_monthly.nc"):
        return record("rivers_monthly.nc").streamflow.astype(float)
    return xsynth.example().streamflow.resample(time="MS").mean()


def _noisy_copies(values: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` columns: those of (time, series) `values`, and then copies of them."""
    own = values.shape[1]
    copies = values[:, np.arange(count) % own]
    copies[:, own:] *= rng.lognormal(0, 0.5, copies[:, own:].shape)
    return copies


def basin(copies: int = 1) -> xr.Dataset:
    """Seven flow and four rain series, as in the paper's larger case; or noisy copies of them.

    Without the Susquehanna, all eleven are the Delaware's flows and noisy copies of those.
    """
    rng = np.random.default_rng(0)
    if not has("susquehanna.nc"):
        flow = xsynth.example().streamflow
        values = _noisy_copies(flow.to_numpy(), 11 * copies, rng)
        return xr.Dataset({flow.name: (("time", "gauge"), values, flow.attrs)}, {"time": flow.time})
    full, variables = record("susquehanna.nc"), {}
    for name, dim, count in (("streamflow", "gauge", 7), ("precipitation", "station", 4)):
        values = _noisy_copies(full[name].to_numpy()[:, :count], count * copies, rng)
        variables[name] = (("time", dim), values, full[name].attrs)
    return xr.Dataset(variables, {"time": full.time})


def many_rivers(count: int) -> xr.DataArray:
    """Monthly flow at `count` sites, with noisy copies where the real ones run out."""
    real = monthly_rivers()
    values = _noisy_copies(real.to_numpy(), count, np.random.default_rng(0))
    coords = {"time": real.time, "site": [f"s{site}" for site in range(count)]}
    return xr.DataArray(values, coords, name="streamflow", attrs={"units": "m3 s-1"})


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The best of several runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def side_by_side(*works: Callable[[], object], repeats: int = 3) -> np.ndarray:
    """The best time of each. They take turns, so that a slow spell of the machine hits all."""
    return np.min([[seconds(work, 1) for work in works] for _ in range(repeats)], axis=0)


def in_new_process(*arguments: str, **environment: str) -> tuple[str, float, float]:
    """Run Python; return what it printed, its time in seconds and its peak memory in GB."""
    # A child inherits its parent's peak, so a small process in between does the measuring.
    measure = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    start = time.perf_counter()
    output = subprocess.run(
        [sys.executable, "-c", measure, sys.executable, "-W", "ignore", *arguments],
        env={**os.environ, "PYTHONPATH": str(Path(__file__).parent), **environment},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    ).stdout
    *printed, peak = output.splitlines()
    unit = 1 if sys.platform == "darwin" else 1024
    return "\n".join(printed), time.perf_counter() - start, int(peak) * unit / 1e9


def row(what: str, figure: str, target: str = "", met: bool = True) -> None:
    print(f"| {what} | {figure} | {target}{'' if met else ' MISSED'} |", flush=True)


def at_most(what: str, figure: str, ratio: float, limit: float) -> None:
    row(what, f"{figure}; {ratio:.2f} times", f"{limit:g} times", ratio <= limit)
