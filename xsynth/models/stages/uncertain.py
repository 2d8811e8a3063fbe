"""``uncertainty=True``: each realization gets its own mean, spread and persistence."""

from dataclasses import replace
from typing import NamedTuple

import dask.array as da
import numpy as np

from xsynth.ensemble import blocks
from xsynth.kernels import streams
from xsynth.kernels.adjustments.uncertainty import Doubt
from xsynth.kernels.distributions.quantiles import Quantiles
from xsynth.kernels.runtime import Floats, one_blas_thread
from xsynth.models.stages.source import Draw, Request, Source


class _Change(NamedTuple):
    incoming: Quantiles
    outgoing: Quantiles
    doubt: Doubt
    seed: int


def apply(source: Source, request: Request) -> Source:
    if not request.asked["uncertainty"]:
        return source
    state, incoming = request.state, source.quantiles()
    scores = incoming.scores(state.anomalies, np.arange(state.n_periods))
    with one_blas_thread():
        doubt = Doubt.of(scores, state.array("year"), state.worth)
    outgoing = doubt.keeping_the_mean(incoming)

    def draw(wanted: Draw) -> da.Array:
        change = blocks.shared(_Change(incoming, outgoing, doubt, wanted.seed), "doubt")
        values = blocks.whole(source.draw(wanted), "uncertainty=")
        return blocks.map_places(_block, values, wanted.which.start, change)

    return replace(
        source,
        draw=draw,
        quantiles=lambda: outgoing,
        population=lambda: doubt.distributions(outgoing),
        wander=source.wander + doubt.wander,
        attrs={
            **source.attrs,
            "uncertainty": "each realization has its own mean, spread and persistence",
        },
    )


def _block(values: Floats, place: blocks.Place, start: int, change: _Change) -> Floats:
    (incoming, outgoing, doubt, seed), first = change, start + place.first
    periods = np.arange(values.shape[1]) % len(incoming.table)
    ties = incoming.draw_ties(streams.stream_key(seed, streams.TIES), first, values.shape[:2])
    scores = incoming.scores(values, periods, ties)
    doubt.perturb(scores, streams.stream_key(seed, streams.DOUBT), first)
    return outgoing.values(scores, periods)
