"""Bring an ensemble into memory a run of realizations, or a part of one, at a time.

Workers only generate; this process alone writes. So a worker that dies cannot leave a file locked
or torn, and a cluster needs no shared file system.
"""

import math
import sys
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, pairwise, tee
from typing import Any, NamedTuple

import dask
import dask.array as da
import xarray as xr
from dask.base import get_scheduler
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.sizeof import sizeof
from dask.system import CPU_COUNT
from tqdm import tqdm

from xsynth.ensemble import blocks
from xsynth.ensemble.blocks import MARK, is_carry
from xsynth.kernels.runtime import Array

# A batch of small chunks grows to the first size, since each batch repeats any work that they
# share. No batch passes the second.
_LEAST_BATCH_BYTES, _MOST_BATCH_BYTES = 32_000_000, 256_000_000
_MOST_SMALL_CHUNKS = 64  # keeps the progress bar moving
_LARGEST_CHUNK = 16_000_000  # bytes on disk

Region = dict[Hashable, slice]  # along 'realization' and, if that is cut, 'time'
Batches = Iterator[tuple[Region, xr.Dataset]]

_LARGE_BYTES = 100_000_000  # A smaller state goes in the graph, where it outlives any worker.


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


class _Work(NamedTuple):
    arrays: Sequence[da.Array]
    keys: list[Any]
    graph: HighLevelGraph

    @classmethod
    def of(cls, arrays: Sequence[da.Array]) -> "_Work":
        keys = [array.__dask_keys__() for array in arrays]
        graph = HighLevelGraph.merge(*(array.dask for array in arrays))
        return cls(arrays, keys, graph.cull(set(flatten(keys))))

    def ours(self) -> set[Any]:
        """The keys of xsynth's own tasks."""
        layers = self.graph.layers.values()
        return {key for layer in layers if MARK in (layer.annotations or ()) for key in layer}

    def needs_from(self, earlier: set[Any]) -> set[Any]:
        """Those keys in `earlier` that it has too, but for any that only lead up to a carry."""
        dependencies = self.graph.get_all_dependencies()
        carried = {key for key in earlier if is_carry(key)}
        seen, frontier = set[Any](), set(flatten(self.keys))
        while frontier:
            seen |= frontier
            frontier = {d for key in frontier - carried for d in dependencies[key]} - seen
        return seen & earlier

    def states(self) -> set[str]:
        """The keys of `blocks.shared`, which need nothing. Those of chunks are tuples."""
        needs = self.graph.get_all_dependencies()
        return {key for key in self.ours() if isinstance(key, str) and not needs[key]}


def in_turn(parts: Iterable[Sequence[da.Array]]) -> Iterator[list[Array]]:
    get: Any = get_scheduler(cls=da.Array)
    client = getattr(get, "__self__", None)
    if not hasattr(client, "gather"):
        yield from (_joined(*done) for done in _started(parts, get, None))
        return
    # The workers go on with the next part while this one is used.
    started = _started(parts, partial(get, sync=False), client)
    for done, _ in pairwise(chain(started, [None])):
        assert done is not None and client is not None
        yield _joined(done[0], client.gather(done[1]))


def _started(
    parts: Iterable[Sequence[da.Array]], get: Any, client: Any
) -> Iterator[tuple[Sequence[da.Array], Any]]:
    """Each part's arrays, and their chunks or the futures of those."""
    held: dict[Any, Any] = {}
    sent: dict[str, Any] = {}
    for work, following in pairwise(chain(map(_Work.of, parts), [None])):
        assert work is not None
        graph = {**work.graph, **held}
        if client:
            graph |= _large_states(work, sent, client)
        # Only our own results are kept, since a file is better read again.
        both = following.needs_from(work.ours()) if following else set()
        kept = [key for key in both if sent.get(key) is None]
        wanted = [work.keys, kept]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            chunks, values = get(da.optimize(graph, wanted), wanted)
        held = {
            key: value if client else (partial(_itself, value),)
            for key, value in zip(kept, values, strict=True)
        }
        yield work.arrays, chunks
        del chunks


def _large_states(work: _Work, sent: dict[str, Any], client: Any) -> dict[str, Any]:
    """Their futures. They go straight to the workers, which a graph would make hold them twice."""
    for name in work.states() - set(sent):
        state = dask.get({name: work.graph[name]}, name)
        large = sizeof(state) > _LARGE_BYTES
        sent[name] = client.scatter({name: state})[name] if large else None
    return {name: future for name, future in sent.items() if future is not None}


def _itself(value: Any) -> Any:
    return value


def _joined(arrays: Sequence[da.Array], chunks: Any) -> list[Array]:
    return [
        array.__dask_postcompute__()[0](its_chunks)
        for array, its_chunks in zip(arrays, chunks, strict=True)
    ]
