"""Put a series that has no natural zero, such as a temperature, back on its own scale."""

from dataclasses import replace

import dask.array as da
import numpy as np

from xsynth.ensemble import blocks
from xsynth.kernels.runtime import Floats
from xsynth.models.stages.sampler import Draw, Request, Sampler


def apply(sampler: Sampler, request: Request) -> Sampler:
    origin = request.state.origin[:, : len(request.state.layout.series)]
    if not origin.any():
        return sampler

    def draw(wanted: Draw) -> da.Array:
        from_start = blocks.shared(np.roll(origin, -sampler.start[1], axis=0), "origin")
        return blocks.map_places(_block, sampler.draw(wanted), from_start)

    return replace(sampler, draw=draw)


def _block(values: Floats, place: blocks.Place, origin: Floats) -> Floats:
    return values + origin[np.arange(place.steps.start, place.steps.stop) % len(origin)]
