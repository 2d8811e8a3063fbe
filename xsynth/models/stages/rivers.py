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
from xsynth.models.stages.source import Draw, Request, Source

_MOST_YEARS = 2_000  # of one long realization, to learn from


class _Rule(NamedTuple):
    reaches: Reaches
    weights: Weights
    first_period: int

    def periods(self, n_steps: int) -> np.ndarray:
        return (self.first_period + np.arange(n_steps)) % len(self.weights.size)


def apply(source: Source, request: Request) -> Source:
    """From here on, only the totals are handed on."""
    if (reaches := request.state.reaches) is None:
        return source
    plain = blocks.shared(
        _Rule(reaches, Weights.of_tables(source.quantiles()), source.start[1]), "network"
    )

    def draw(wanted: Draw) -> da.Array:
        sample = (source.draw_sample or source.draw)(source.sample(wanted))
        chunks = list(blocks.delayed_chunks(sample).ravel())
        rule = dask.delayed(_corrected, pure=True)(chunks, plain)
        n_series = len(request.state.layout.series)
        totals = blocks.map_realizations(_block, source.draw(wanted), 0, rule, n_series=n_series)
        return source.settle(totals, reaches) if source.settle else totals

    return replace(source, draw=draw)


def _corrected(sample: list[Floats], rule: _Rule) -> _Rule:
    values = np.concatenate(sample)[:, : _MOST_YEARS * len(rule.weights.size)]
    periods = rule.periods(values.shape[1])
    return rule._replace(weights=keeping_the_moments(values, periods, rule.reaches, rule.weights))


def _block(values: Floats, _: int, rule: _Rule) -> Floats:
    return reconcile(values, rule.periods(values.shape[1]), rule.reaches, rule.weights)
