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
from xsynth.models.stages.source import Draw, Request, Source, to_learn_from


class _Rule(NamedTuple):
    reaches: Reaches
    weights: Weights
    first_period: int

    def periods(self, steps: slice) -> np.ndarray:
        return (self.first_period + np.arange(steps.start, steps.stop)) % len(self.weights.size)


def apply(source: Source, request: Request) -> Source:
    """From here on, only the totals are handed on."""
    if (reaches := request.state.reaches) is None:
        return source
    plain = blocks.shared(
        _Rule(reaches, Weights.of_tables(source.quantiles()), source.start[1]), "network"
    )

    def draw(wanted: Draw) -> da.Array:
        sample = (source.draw_sample or source.draw)(source.sample(wanted))
        chunks = to_learn_from(sample, request.state.n_periods)
        rule = dask.delayed(_corrected, pure=True)(chunks, plain)
        values, n_series = source.draw(wanted), len(request.state.layout.series)
        totals = blocks.map_places(_block, values, rule, chunks=(*values.chunks[:2], (n_series,)))
        return source.settle(totals, reaches) if source.settle else totals

    return replace(source, draw=draw)


def _corrected(sample: list[Floats], rule: _Rule) -> _Rule:
    values = np.concatenate(sample)
    periods = rule.periods(slice(0, values.shape[1]))
    return rule._replace(weights=keeping_the_moments(values, periods, rule.reaches, rule.weights))


def _block(values: Floats, place: blocks.Place, rule: _Rule) -> Floats:
    return reconcile(values, rule.periods(place.steps), rule.reaches, rule.weights)
