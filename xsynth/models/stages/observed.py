"""Join the observed days of ``given=`` to the remainder that was drawn for the first period."""

from dataclasses import replace
from typing import NamedTuple

import dask.array as da
import numpy as np

from xsynth.ensemble import blocks
from xsynth.ensemble.recent import Settled
from xsynth.kernels.networks.tree import Reaches
from xsynth.kernels.runtime import Floats
from xsynth.models.stages.sampler import Draw, Request, Sampler


class _Settling(NamedTuple):
    settled: Settled
    reaches: Reaches | None
    gained: Floats | None  # (series,): on the days that both ends of its reach have reported


def apply(sampler: Sampler, request: Request) -> Sampler:
    state = request.state
    if not sampler.recent:
        return sampler
    axis, reaches = state.axis(sampler.start, 1), state.reaches
    if not (settled := sampler.recent.settled(axis, state.summed)):
        return sampler
    of_gains = reaches and sampler.recent.changed(reaches.tree.gains).settled(axis, state.summed)
    gained = of_gains.part[0] if of_gains else None
    # Directions do not add up, so a period keeps the one that was drawn for it.
    settled = Settled(*(x * (state.layout.turns == 0) for x in settled))

    def draw(wanted: Draw) -> da.Array:
        rule = blocks.shared(_Settling(settled, reaches, gained), "observed")
        return blocks.map_places(_block, sampler.draw(wanted), rule)

    return replace(sampler, draw=draw)


def _block(remainders: Floats, place: blocks.Place, rule: _Settling) -> Floats:
    values = np.array(remainders)
    rule.settled.restore(values)
    if (reaches := rule.reaches) and np.ptp(rule.settled.share[:, reaches.series]):
        # A gauge that has not yet reported a flood must still get it from the one above.
        values[:, :1] = reaches.tree.never_newly_losing(
            values[:, :1], remainders[:, :1], rule.gained
        )
    return values
