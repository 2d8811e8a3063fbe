"""Lazy arrays that are chunked by realization and, where one is large, in time."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise, product
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import NDArray

from xsynth import checks

CHUNK_VALUES = 2_000_000  # 16 MB
# A realization of over twice this is cut in time. Smaller parts repeat more work at their edges.
PART_VALUES = 8_000_000

MARK = "xsynth"  # The annotation of our own tasks.


class Place(NamedTuple):
    """Of a chunk."""

    first: int  # the position of its first realization
    steps: slice


def auto_chunk(values_per_realization: int) -> int:
    return max(1, CHUNK_VALUES // values_per_realization)


def years_in_chunks(n_years: int, values_per_year: int) -> tuple[int, ...]:
    if n_years * values_per_year <= 2 * PART_VALUES:
        return (n_years,)
    return _even_chunks(n_years, max(1, PART_VALUES // values_per_year))


def _even_chunks(count: int, size: int) -> tuple[int, ...]:
    n_full, rest = divmod(count, size)
    full = (size,) * n_full
    return (*full, rest) if rest else full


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
    name = f"{name}-{tokenize(state)}"
    with dask.annotate(**{MARK: name}):
        return dask.delayed(state, name=name, traverse=False)


def map_chunks(function: Callable[..., Any], *args: Any, **options: Any) -> da.Array:
    """`dask.array.map_blocks`, as tasks that dask does not fuse with those before them.

    A fused task keeps its key, and what it is fused with depends on the rest of the graph. A
    cluster that still held the key from another call would meet two tasks of one name (dask#9888).
    An annotation of its own stops one kind of fusing, and a second dependency the other.
    """
    anchors = [shared(n, "anchor") for n in range(2)]
    options["name"] = f"{function.__name__.strip('_')}-{tokenize(function, *args, **options)}"
    with dask.annotate(**{MARK: options["name"]}):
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


def check_whole(values_per_realization: int, needed_by: str) -> None:
    what = f"{needed_by} needs whole realizations, and one"
    checks.task_size(what, values_per_realization, "use more realizations of fewer years")


def whole(values: da.Array, needed_by: str) -> da.Array:
    """With each realization in one chunk."""
    check_whole(values.shape[-2] * values.shape[-1], needed_by)
    return values if values.numblocks[-2] == 1 else values.rechunk({-3: 1, -2: -1})


def chunk_edges(sizes: Sequence[int]) -> NDArray[np.int64]:
    """Where each chunk begins, and then where the last one ends."""
    return np.cumsum((0, *sizes))


def places(values: da.Array) -> list[list[Place]]:
    """By the chunks of the realizations, and then by those of time."""
    firsts, edges = (chunk_edges(sizes).tolist() for sizes in values.chunks[-3:-1])
    return [[Place(first, slice(*ends)) for ends in pairwise(edges)] for first in firsts[:-1]]


def map_places(
    function: Callable[..., NDArray[np.float64]], values: da.Array, *others: Any, **options: Any
) -> da.Array:
    """`function(block, place, *others)` for each chunk of (..., realization, time, series).

    If the chunks have leading dimensions, the function may also take their positions as `cases`.
    """
    edges = shared([chunk_edges(sizes) for sizes in values.chunks[-3:-1]], "edges")
    options.setdefault("chunks", values.chunks)
    meta = np.empty((0,) * len(options["chunks"]))
    return map_chunks(_placed, values, function, edges, *others, meta=meta, **options)


def _placed(
    block: Any, function: Any, edges: Any, *others: Any, block_id: tuple[int, ...] = ()
) -> NDArray[np.float64]:
    i, j = block_id[-3:-1]
    place = Place(int(edges[0][i]), slice(*edges[1][j : j + 2].tolist()))
    return function(block, place, *others, **{"cases": block_id[:-3]} if block_id[:-3] else {})


def fold(
    function: Callable[..., Any],
    finish: Callable[..., NDArray[Any]],
    values: da.Array,
    plan: Any,
    shape: tuple[int, ...],
) -> da.Array:
    """A (realization, *shape) array, from going through the chunks in order of time.

    Each step is `state = function(place, block, state, plan)`, from None; then comes
    `finish(place, state, plan)`.
    """
    plan = shared(plan, "plan")
    name = f"{function.__name__.strip('_')}-{tokenize(function, finish, values, plan)}"
    tasks: Any = {}
    for i, row in enumerate(places(values)):
        state = None
        for j, place in enumerate(row):
            task = partial(function, place), (values.name, i, j, 0), state, plan.key
            tasks[state := (f"partial-{name}", i, j)] = task
        tasks[(name, i, *(0,) * len(shape))] = partial(finish, row[0]), state, plan.key
    needed: list[Any] = [values, plan]
    graph = HighLevelGraph.from_collections(name, tasks, needed)
    chunks = values.chunks[0], *((size,) for size in shape)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks)))


def scan(
    function: Callable[..., Any], values: da.Array, plan: Any, n_cases: int, width: int
) -> da.Array:
    """A (case, realization, time, width) array, from going through the chunks in order of time.

    Each step is `chunk, state = function(place, case, block, state, plan)`, from a state of None.
    """
    plan = shared(plan, "plan")
    name = f"{function.__name__.strip('_')}-{tokenize(function, values, plan)}"
    tasks: Any = {}
    for case, (i, row) in product(range(n_cases), enumerate(places(values))):
        state = None
        for j, place in enumerate(row):
            step = partial(function, place, case), (values.name, i, j, 0), state, plan.key
            tasks[both := (f"step-{name}", case, i, j)] = step
            tasks[name, case, i, j, 0] = _item, both, 0, plan.key
            tasks[state := (f"carry-{name}", case, i, j)] = _item, both, 1, plan.key
    needed: list[Any] = [values, plan]
    with dask.annotate(**{MARK: name}):
        graph = HighLevelGraph.from_collections(name, tasks, needed)
    chunks = (1,) * n_cases, *values.chunks[:2], (width,)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * 4))


def is_carry(key: Any) -> bool:
    """Whether it is a state that `scan` hands from one chunk to the next."""
    return isinstance(key, tuple) and key[0].startswith("carry-")


def _item(pair: tuple[Any, Any], position: int, _: Any) -> Any:
    return pair[position]


def generate_lazily(
    generate: Callable[[Any, range, slice], NDArray[np.float64]],
    state: Any,
    realizations: range,
    group: int,
    steps: tuple[int, ...],
    n_series: int,
) -> da.Array:
    """A task for each `group` of realizations and chunk of `steps`."""
    plan = realizations.start, realizations.stop, group, chunk_edges(steps)
    return map_chunks(
        _generate,
        generate,
        shared(state, "model"),
        shared(plan, "parts"),
        chunks=(_even_chunks(len(realizations), group), steps, (n_series,)),
        dtype=np.float64,
        meta=np.empty((0, 0, 0)),
    )


def _generate(
    generate: Any, state: Any, plan: tuple[Any, ...], block_id: tuple[int, ...] = ()
) -> NDArray[np.float64]:
    (start, stop, group, edges), (i, j, _) = plan, block_id
    which = range(start + i * group, min(start + (i + 1) * group, stop))
    return generate(state, which, slice(*edges[j : j + 2].tolist()))
