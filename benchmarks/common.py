"""Records, clocks and the table that the benchmarks share."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

DATA = Path(os.environ.get("XSYNTH_TEST_DATA", "."))


def record(name: str) -> xr.Dataset:
    if not (DATA / name).exists():
        sys.exit(f"set XSYNTH_TEST_DATA to the folder that holds {name}")
    return xr.load_dataset(DATA / name)


def susquehanna() -> xr.Dataset:
    return record("susquehanna.nc")


def basin(copies: int = 1) -> xr.Dataset:
    """Seven flow and four rain series, as in the paper's larger case; or noisy copies of them."""
    full, rng = susquehanna(), np.random.default_rng(0)
    variables = {}
    for name, dim, count in (("streamflow", "gauge", 7), ("precipitation", "station", 4)):
        values = np.tile(full[name].to_numpy()[:, :count], copies)
        values[:, count:] *= rng.lognormal(0, 0.5, values[:, count:].shape)
        variables[name] = (("time", dim), values, full[name].attrs)
    return xr.Dataset(variables, {"time": full.time})


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The best of several runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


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
