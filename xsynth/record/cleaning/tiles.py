"""Go through one variable of a record in tiles, so that memory never holds much of it twice."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks, slices_from_chunks

from xsynth.kernels.runtime import Array
from xsynth.messages import with_progress
from xsynth.record.time.timeline import Bins, Timeline

_TILE_VALUES = 500_000
_AT_ONCE = 8  # tiles


class Tile(NamedTuple):
    """Where a block of values lies in its variable."""

    timeline: Timeline
    periods: Array  # of its rows
    columns: Array  # its series, as the variable numbers them


class Tiles(NamedTuple):
    """In time order, and cut between periods so that chunking cannot alter a sum."""

    pieces: list[tuple[Any, Tile]]
    at_once: int
    lazy: bool

    @classmethod
    def of(cls, variable: xr.Variable, timeline: Timeline, bins: Bins) -> "Tiles":
        if not variable.chunks and not variable._in_memory and variable.size > 64 * _TILE_VALUES:
            variable = _as_stored(variable)
        data = variable.transpose(timeline.dim, ...).data
        lazy, stamps, periods = dask.is_dask_collection(data), timeline.stamps, bins.index
        if (np.diff(stamps) < 0).any():
            order = np.argsort(stamps, kind="stable")
            data, stamps, periods = data[order], stamps[order], periods[order]
        numbers, pieces = np.arange(math.prod(data.shape[1:])).reshape(data.shape[1:]), []
        for area in slices_from_chunks(data.chunks[1:]) if lazy else [()]:
            columns = numbers[area].ravel()
            wanted = np.arange(0, len(stamps), max(1, _TILE_VALUES // len(columns)))
            cuts = np.append(np.unique(np.searchsorted(periods, periods[wanted])), len(stamps))
            for rows in (slice(*ends) for ends in pairwise(cuts.tolist())):
                tile = Tile(replace(timeline, stamps=stamps[rows]), periods[rows], columns)
                pieces.append((data[(rows, *area)], tile))
        in_a_chunk = math.prod(data.chunksize) // _TILE_VALUES if lazy else 0
        return cls(pieces, max(_AT_ONCE, in_a_chunk), lazy)

    def map(
        self, what: str, function: Callable[..., Any], *args: Any
    ) -> Iterator[tuple[Tile, Any]]:
        """Each tile, and `function(block, tile, *args)`."""
        if len(self.pieces) == 1 and not self.lazy:
            yield self.pieces[0][1], function(*self.pieces[0], *args)
            return
        held = [dask.delayed(arg, traverse=False) for arg in args]
        for first in with_progress(range(0, len(self.pieces), self.at_once), what):
            some = self.pieces[first : first + self.at_once]
            tasks = [
                dask.delayed(function)(block, dask.delayed(tile, traverse=False), *held)
                for block, tile in some
            ]
            # What is in memory here is not worth sending to a cluster.
            found = dask.compute(*tasks, **{} if self.lazy else {"scheduler": "threads"})
            yield from zip((tile for _, tile in some), found, strict=True)


def _as_stored(variable: xr.Variable) -> xr.Variable:
    """In chunks of the shape that its file has, or else in runs of its first dimension."""
    stored = variable.encoding.get("preferred_chunks", {})
    shape = [
        stored.get(dim, size if i else 1) for i, (dim, size) in enumerate(variable.sizes.items())
    ]
    limit = _AT_ONCE * _TILE_VALUES * variable.dtype.itemsize
    chunks = normalize_chunks("auto", variable.shape, limit, variable.dtype, tuple(shape))
    return variable.chunk(dict(zip(variable.dims, chunks, strict=True)))
