"""``downstream=``: totals and gains have been generated side by side, and must now add up."""

from dataclasses import replace
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np

from xsynth.ensemble import blocks
from xsynth.kernels.networks.reconciliation import Weights, keeping_the_moments, reconcile
from xsynth.kernels.networks.tree import Reaches
from xsynth.kernels.runtime import Floats
from xsynth.models.stages.sampler import Draw, Request, Sampler, to_learn_from


class _Routing(NamedTuple):
    reaches: Reaches
    weights: Weights
    first_period: int

    def periods(self, steps: slice) -> np.ndarray:
        return (self.first_period + np.arange(steps.start, steps.stop)) % len(self.weights.size)


def apply(sampler: Sampler, request: Request) -> Sampler:
    """From here on, only the totals are handed on."""
    reaches = request.state.reaches
    assert reaches is not None
    plain = blocks.shared(
        _Routing(reaches, Weights.of_tables(sampler.quantiles()), sampler.start[1]), "network"
    )

    def draw(wanted: Draw) -> da.Array:
        sample = (sampler.draw_sample or sampler.draw)(sampler.sample(wanted))
        chunks = to_learn_from(sample, request.state.n_periods)
        rule = dask.delayed(_corrected, pure=True)(chunks, plain)
        values, n_series = sampler.draw(wanted), len(request.state.layout.series)
        totals = blocks.map_places(_block, values, rule, chunks=(*values.chunks[:2], (n_series,)))
        return sampler.settle(totals, reaches) if sampler.settle else totals

    return replace(sampler, draw=draw)


def _corrected(sample: list[Floats], rule: _Routing) -> _Routing:
    values = np.concatenate(sample)
    periods = rule.periods(slice(0, values.shape[1]))
    return rule._replace(weights=keeping_the_moments(values, periods, rule.reaches, rule.weights))


def _block(values: Floats, place: blocks.Place, rule: _Routing) -> Floats:
    return reconcile(values, rule.periods(place.steps), rule.reaches, rule.weights)
