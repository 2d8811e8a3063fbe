"""Bring an ensemble into memory a run of realizations, or a part of one, at a time.

Workers only generate; this process alone writes. So a worker that dies cannot leave a file locked
or torn, and a cluster needs no shared file system.
"""

import math
import sys
from collections.abc import Hashable, Iterator, Sequence
from itertools import tee

import dask
import xarray as xr
from dask.system import CPU_COUNT
from tqdm import tqdm

from xsynth.ensemble import blocks
from xsynth.ensemble.turns import in_turn

# A batch of small chunks grows to the first size, since each batch repeats any work that they
# share. No batch passes the second.
_LEAST_BATCH_BYTES, _MOST_BATCH_BYTES = 32_000_000, 256_000_000
_MOST_SMALL_CHUNKS = 64  # keeps the progress bar moving
_LARGEST_CHUNK = 16_000_000  # bytes on disk

Region = dict[Hashable, slice]  # along 'realization' and, if that is cut, 'time'
Batches = Iterator[tuple[Region, xr.Dataset]]


def is_cut_in_time(ds: xr.Dataset, names: Sequence[Hashable]) -> bool:
    n_bytes = sum(ds[name].nbytes for name in names if "time" in ds[name].dims)
    return n_bytes > _MOST_BATCH_BYTES * ds.sizes.get("realization", 1)


def computed(ds: xr.Dataset, names: Sequence[Hashable], progress: bool) -> Batches:
    """The variables `names`, without their labels. A bar shows only on a terminal, not in logs."""
    if not names:
        return
    variables = xr.Dataset({name: ds.variables[name].to_base_variable() for name in names})
    lazy = [name for name in names if variables[name].chunks]
    regions, ahead = tee(_regions(variables))
    loaded = in_turn(
        [variables[n].isel(r, missing_dims="ignore").data for n in lazy] for r in ahead
    )
    size = {"total": variables.nbytes, "unit": "B", "unit_scale": True}
    with tqdm(**size, disable=None if progress else True) as bar:
        for region, arrays in zip(regions, loaded, strict=True):
            part = variables.isel(region)
            for name, array in zip(lazy, arrays, strict=True):
                part.variables[name].data = array
            if region.get("time", slice(0)).start:
                part = part[[name for name in names if "time" in part[name].dims]]
            yield region, part.load()
            bar.update(part.nbytes)
            del part, arrays  # before the next are computed


def _regions(variables: xr.Dataset) -> Iterator[Region]:
    def along(dim: str, each: float) -> Iterator[slice]:
        count, size = variables.sizes[dim], blocks.auto_chunk(math.ceil(each / 8))
        first = next(variable for variable in variables.values() if dim in variable.dims)
        even = [min(size, count - start) for start in range(0, count, size)]
        return batches(first.chunksizes.get(dim) or even, each)

    each = variables.nbytes / variables.sizes["realization"]
    if not is_cut_in_time(variables, list(variables)):
        for some in along("realization", each):
            yield {"realization": some}
        return
    for r in range(variables.sizes["realization"]):
        # In half batches, since so wide an ensemble has a large model and record beside it.
        for steps in along("time", 2 * each / variables.sizes["time"]):
            yield {"realization": slice(r, r + 1), "time": steps}


def batches(sizes: Sequence[int], bytes_each: float) -> Iterator[slice]:
    """Runs of realizations or steps that keep the workers busy and fit in memory together.

    `sizes` are the chunks. A chunk is split only if it is too large alone.
    """
    busy = 2 * _n_threads()
    least, most = (
        max(1, int(n_bytes // max(bytes_each, 1)))
        for n_bytes in (_LEAST_BATCH_BYTES, _MOST_BATCH_BYTES)
    )
    start = stop = n_chunks = 0
    for size in sizes:
        enough = n_chunks >= busy and (stop - start >= least or n_chunks >= _MOST_SMALL_CHUNKS)
        if n_chunks and (enough or stop + size - start > most):
            yield slice(start, stop)
            start, n_chunks = stop, 0
        stop, n_chunks = stop + size, n_chunks + 1
        while stop - start > 2 * most:
            yield slice(start, start + most)
            start += most
    yield slice(start, stop)


def disk_chunks(variable: xr.Variable, least_bytes: int, cut_in_time: bool) -> tuple[int, ...]:
    """As few realizations to a chunk as make `least_bytes`; a huge one is split."""
    sizes, count = dict(variable.sizes), variable.sizes["realization"]
    each = variable.nbytes / count
    sizes["realization"] = 1 if cut_in_time else min(math.ceil(least_bytes / each), count)
    longest = "time" if cut_in_time and "time" in sizes else max(sizes, key=sizes.__getitem__)
    sizes[longest] = math.ceil(sizes[longest] / math.ceil(each / _LARGEST_CHUNK))
    return tuple(sizes.values())


def _n_threads() -> int:
    if distributed := sys.modules.get("distributed"):
        try:
            return max(1, sum(distributed.default_client().nthreads().values()))
        except ValueError:  # imported, but no client is active
            pass
    return int(dask.config.get("num_workers", None) or CPU_COUNT)
