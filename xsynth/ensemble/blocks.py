"""Lazy arrays that are chunked by realization."""

from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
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
    return da.map_blocks(
        _block,
        generate,
        model,
        plan,
        name=f"generate-{tokenize(model.key, plan)}",
        chunks=(sizes, (shape[0],), (shape[1],)),
        dtype=np.float64,
        meta=np.empty((0, 0, 0)),
    )


def _block(
    generate: Generate, state: Any, plan: tuple[int, ...], block_id: tuple[int, ...] = ()
) -> NDArray[np.float64]:
    base, group, start, stop = plan
    first = base + block_id[0] * group
    low, high = max(first, start), min(first + group, stop)
    return generate(state, low, high - low)
