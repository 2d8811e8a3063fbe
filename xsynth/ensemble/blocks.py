"""Lazy arrays that are chunked by realization."""

import inspect
from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import NDArray

from xsynth import checks

CHUNK_VALUES = 2_000_000  # 16 MB

# (state, first realization, how many) -> (realization, time, series)
Generate = Callable[[Any, int, int], NDArray[np.float64]]


def auto_chunk(values_per_realization: int) -> int:
    return max(1, CHUNK_VALUES // values_per_realization)


def chunk_size(chunks: int | str, n_realizations: int, values_per_realization: int) -> int | None:
    """Realizations per chunk, or None to leave that to the method."""
    if isinstance(chunks, str):
        return None
    size = min(chunks, n_realizations)
    checks.task_size(
        f"a chunk of {size:,} realizations", size * values_per_realization, "lower chunks"
    )
    return size


def shared(state: Any, name: str) -> Any:
    """`state` under one key of the graph, however many tasks use it."""
    return dask.delayed(state, name=f"{name}-{tokenize(state)}", traverse=False)


def map_chunks(function: Callable[..., Any], *args: Any, **options: Any) -> da.Array:
    """`dask.array.map_blocks`, as tasks that dask does not fuse with those before them.

    A fused task keeps its key, and what it is fused with depends on the rest of the graph. A
    cluster that still held the key from another call would meet two tasks of one name (dask#9888).
    An annotation of its own stops one kind of fusing, and a second dependency the other.
    """
    anchors = [shared(n, "anchor") for n in range(2)]
    options["name"] = f"{function.__name__.strip('_')}-{tokenize(function, *args, **options)}"
    with dask.annotate(xsynth=options["name"]):
        task = _with_place if "block_id" in inspect.signature(function).parameters else _plain
        return da.map_blocks(task, function, *anchors, *args, **options)


def _plain(function: Callable[..., Any], _: int, __: int, *args: Any, **options: Any) -> Any:
    return function(*args, **options)


def _with_place(*args: Any, block_id: tuple[int, ...] = (), **options: Any) -> Any:
    return _plain(*args, block_id=block_id, **options)


def joined(*parts: da.Array) -> da.Array:
    """`dask.array.concatenate` of (realization, time, series) chunks, with no fusing either."""
    name, anchor = f"joined-{tokenize(*parts)}", shared(0, "anchor")
    keys = (key for part in parts for key in flatten(part.__dask_keys__()))
    tasks: Any = {(name, i, 0, 0): (_first, key, anchor.key) for i, key in enumerate(keys)}
    needed: list[Any] = [*parts, anchor]
    graph = HighLevelGraph.from_collections(name, tasks, needed)
    sizes = tuple(size for part in parts for size in part.chunks[0])
    return da.Array(graph, name, (sizes, *parts[0].chunks[1:]), meta=parts[0]._meta)


def _first(block: Any, _: int) -> Any:
    return block


def delayed_chunks(values: da.Array) -> Any:
    """Not optimised on their own, which would fuse them behind the back of the graph they join."""
    return values.to_delayed(optimize_graph=False)


def map_realizations(
    function: Callable[..., NDArray[np.float64]],
    values: da.Array,
    first: int,
    *others: Any,
    n_steps: int | None = None,
    n_series: int | None = None,
) -> da.Array:
    """`function(block, the number of its first realization, *others)` for each chunk."""
    firsts = shared(first + np.cumsum((0, *values.chunks[0])), "firsts")
    chunks = values.chunks[0], (n_steps or values.shape[1],), (n_series or values.shape[2],)
    return map_chunks(
        _numbered, values, function, firsts, *others, chunks=chunks, meta=np.empty((0, 0, 0))
    )


def _numbered(
    block: Any, function: Any, firsts: Any, *others: Any, block_id: tuple[int, ...] = ()
) -> NDArray[np.float64]:
    return function(block, int(firsts[block_id[0]]), *others)


def generate_lazily(
    generate: Generate,
    state: Any,
    realizations: range,
    group: int,
    origin: int,
    shape: tuple[int, int],
) -> da.Array:
    """One task for each `group` of realizations, with groups counted from realization `origin`."""
    lead = (realizations.start - origin) % group
    head = min(group - lead, len(realizations))
    whole, rest = divmod(len(realizations) - head, group)
    sizes = (head, *(group,) * whole, *((rest,) if rest else ()))
    model = shared(state, "model")
    plan = (realizations.start - lead, group, realizations.start, realizations.stop)
    return map_chunks(
        _generate,
        generate,
        model,
        plan,
        chunks=(sizes, (shape[0],), (shape[1],)),
        dtype=np.float64,
        meta=np.empty((0, 0, 0)),
    )


def _generate(
    generate: Generate, state: Any, plan: tuple[int, ...], block_id: tuple[int, ...] = ()
) -> NDArray[np.float64]:
    base, group, start, stop = plan
    first = base + block_id[0] * group
    low, high = max(first, start), min(first + group, stop)
    return generate(state, low, high - low)
