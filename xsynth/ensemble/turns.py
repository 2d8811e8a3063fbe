"""Compute one part of a lazy ensemble after another, and keep for the next what both need.

So a pool is made once, and a model or a record is sent to a cluster once.
"""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, pairwise
from typing import Any, NamedTuple

import dask
import dask.array as da
from dask.base import get_scheduler
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.sizeof import sizeof

from xsynth.ensemble.blocks import MARK, is_carry
from xsynth.kernels.runtime import Array

_LARGE_BYTES = 100_000_000  # A smaller state goes in the graph, where it outlives any worker.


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
    return [array.__dask_postcompute__()[0](own) for array, own in zip(arrays, chunks, strict=True)]
