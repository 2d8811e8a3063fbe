"""Bring an ensemble into memory a run of realizations at a time.

Workers only generate; this process alone writes. So a worker that dies cannot leave a file locked
or torn, and a cluster needs no shared file system.
"""

import math
import sys
from collections.abc import Hashable, Iterator, Sequence

import dask
import xarray as xr
from dask.system import CPU_COUNT
from tqdm import tqdm

from xsynth.ensemble import blocks

# A batch of small chunks grows to the first size, since each batch repeats any work that they
# share. No batch passes the second.
_LEAST_BATCH_BYTES, _MOST_BATCH_BYTES = 32_000_000, 256_000_000
_MOST_SMALL_CHUNKS = 64  # keeps the progress bar moving
_LARGEST_CHUNK = 16_000_000  # bytes on disk

Batches = Iterator[tuple[slice, xr.Dataset]]


def computed(ds: xr.Dataset, names: Sequence[Hashable], progress: bool) -> Batches:
    """The variables `names`, without their labels. A bar shows only on a terminal, not in logs."""
    if not names:
        return
    variables = xr.Dataset({name: ds.variables[name].to_base_variable() for name in names})
    count = variables.sizes["realization"]
    each = variables.nbytes / count
    size = blocks.auto_chunk(math.ceil(each / 8))
    sizes = variables[names[0]].chunksizes.get("realization") or [
        min(size, count - start) for start in range(0, count, size)
    ]
    with tqdm(total=count, unit=" realizations", disable=None if progress else True) as bar:
        for batch in batches(sizes, each):
            yield batch, variables.isel(realization=batch).compute()
            bar.update(batch.stop - batch.start)


def batches(sizes: Sequence[int], bytes_per_realization: float) -> Iterator[slice]:
    """Runs of realizations that keep the workers busy and fit in memory together.

    `sizes` are the chunks along 'realization'. A chunk is split only if it is too large alone.
    """
    busy = 2 * _n_threads()
    least, most = (
        max(1, int(n_bytes // max(bytes_per_realization, 1)))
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


def disk_chunks(variable: xr.Variable, least_bytes: int) -> tuple[int, ...]:
    """As few realizations to a chunk as make `least_bytes`; a huge one is split."""
    sizes, count = dict(variable.sizes), variable.sizes["realization"]
    each = variable.nbytes / count
    sizes["realization"] = min(math.ceil(least_bytes / each), count)
    longest = max(sizes, key=sizes.__getitem__)
    sizes[longest] = math.ceil(sizes[longest] / math.ceil(each / _LARGEST_CHUNK))
    return tuple(sizes.values())


def _n_threads() -> int:
    if distributed := sys.modules.get("distributed"):
        try:
            return max(1, sum(distributed.default_client().nthreads().values()))
        except ValueError:  # imported, but no client is active
            pass
    return int(dask.config.get("num_workers", None) or CPU_COUNT)
