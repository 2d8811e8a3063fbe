"""On first use, a second process compiles the later half of Ilich's kernels into their cache."""

import functools
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import xarray as xr

from xsynth.kernels import runtime

_LATER = {"_add_yearly_gradients", "_sweep", "_merge", "_runs", "_sequent_peak"}


@contextmanager
def with_a_helper() -> Iterator[None]:
    """If the helper fails, this process finds nothing in the cache and compiles them itself."""
    if (os.cpu_count() or 1) < 2 or not runtime.awaits_compiling("_add_yearly_gradients"):
        yield
        return
    silent = subprocess.DEVNULL
    work = f"import gc; gc.disable(); import {__name__} as helper; helper.compile_later_kernels()"
    helper = subprocess.Popen([sys.executable, "-P", "-c", work], stdout=silent, stderr=silent)

    @functools.cache
    def once_it_is_there(name: str) -> bool:
        while name in _LATER and helper.poll() is None and runtime.awaits_compiling(name):
            time.sleep(0.02)
        return True

    try:
        with runtime.compiling_if(once_it_is_there):
            yield
    finally:
        helper.kill()
        helper.wait()


def compile_later_kernels() -> None:
    """A tiny job with the types of a real one. The earlier kernels run as plain Python."""
    from xsynth.kernels.ilich import three_steps
    from xsynth.kernels.statistics import periodic
    from xsynth.models.ilich import Ilich

    with runtime.compiling_if(_LATER.__contains__):
        rng, time_axis = np.random.default_rng(0), xr.date_range("2001", periods=144, freq="MS")
        record = xr.DataArray(rng.lognormal(size=(144, 2)), {"time": time_axis}, ("time", "site"))
        model = Ilich.fit(record, refine=1, tolerance=0, check=False)
        years = three_steps.make_pool(model._recipe, 24, rng).values.copy()
        shares, both = np.full(12, 1 / 12), np.arange(2)
        reference = periodic.make_reference(years, both > 0, shares, 0.2, shares[:2], both)
        periodic.periodic_statistics(years[None], np.ones(23, bool), reference)
