"""``uncertainty=True``: each realization gets its own mean, spread and persistence."""

from dataclasses import replace
from typing import NamedTuple

import dask.array as da
import numpy as np

from xsynth.ensemble import blocks
from xsynth.kernels import streams
from xsynth.kernels.adjustments.uncertainty import ParameterUncertainty, with_shared_tail
from xsynth.kernels.distributions.quantiles import Quantiles
from xsynth.kernels.runtime import Floats, one_blas_thread
from xsynth.models.stages.sampler import Draw, Request, Sampler


class _Remapping(NamedTuple):
    incoming: Quantiles
    outgoing: Quantiles
    uncertainty: ParameterUncertainty
    seed: int


def apply(sampler: Sampler, request: Request) -> Sampler:
    state, incoming = request.state, sampler.quantiles()
    scores = incoming.scores(state.anomalies, np.arange(state.n_periods))
    with one_blas_thread():
        uncertainty = ParameterUncertainty.of(scores, state.array("year"), state.effective_years)
    outgoing = uncertainty.keeping_the_mean(with_shared_tail(incoming, state.supply, state.rain))

    def draw(wanted: Draw) -> da.Array:
        change = blocks.shared(
            _Remapping(incoming, outgoing, uncertainty, wanted.seed), "uncertainty"
        )
        values = blocks.whole(sampler.draw(wanted), "uncertainty=")
        return blocks.map_places(_block, values, wanted.which.start, change)

    return replace(
        sampler,
        draw=draw,
        quantiles=lambda: outgoing,
        population=lambda: uncertainty.distributions(outgoing),
        wander=sampler.wander + uncertainty.wander,
        attrs={
            **sampler.attrs,
            "uncertainty": "each realization has its own mean, spread and persistence",
        },
    )


def _block(values: Floats, place: blocks.Place, start: int, change: _Remapping) -> Floats:
    (incoming, outgoing, uncertainty, seed), first = change, start + place.first
    periods = np.arange(values.shape[1]) % len(incoming.table)
    ties = incoming.draw_ties(streams.stream_key(seed, streams.TIES), first, values.shape[:2])
    scores = incoming.scores(values, periods, ties)
    uncertainty.perturb(scores, streams.stream_key(seed, streams.UNCERTAINTY), first)
    return outgoing.values(scores, periods)
