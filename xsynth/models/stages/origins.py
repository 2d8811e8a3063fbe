"""Put a series that has no natural zero, such as a temperature, back on its own scale."""

from dataclasses import replace

import dask.array as da
import numpy as np

from xsynth.models.stages.source import Draw, Request, Source


def apply(source: Source, request: Request) -> Source:
    origin = request.state.origin[:, : len(request.state.layout.series)]
    if not origin.any():
        return source

    def draw(wanted: Draw) -> da.Array:
        values = source.draw(wanted)
        return values + origin[(source.start[1] + np.arange(values.shape[1])) % len(origin)]

    return replace(source, draw=draw)
