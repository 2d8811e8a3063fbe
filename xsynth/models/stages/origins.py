"""Put a series that has no natural zero, such as a temperature, back on its own scale."""

from dataclasses import replace

import dask.array as da
import numpy as np

from xsynth.ensemble import blocks
from xsynth.kernels.runtime import Floats
from xsynth.models.stages.source import Draw, Request, Source


def apply(source: Source, request: Request) -> Source:
    origin = request.state.origin[:, : len(request.state.layout.series)]
    if not origin.any():
        return source

    def draw(wanted: Draw) -> da.Array:
        from_start = blocks.shared(np.roll(origin, -source.start[1], axis=0), "origin")
        return blocks.map_places(_block, source.draw(wanted), from_start)

    return replace(source, draw=draw)


def _block(values: Floats, place: blocks.Place, origin: Floats) -> Floats:
    return values + origin[np.arange(place.steps.start, place.steps.stop) % len(origin)]
