"""The interface of a stage: a sampler of realizations in, and another out."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dask.array as da

from xsynth.ensemble import blocks
from xsynth.ensemble.recent import Recent
from xsynth.kernels.distributions.change_factors import Summary
from xsynth.kernels.distributions.quantiles import Quantiles
from xsynth.kernels.networks.tree import Reaches
from xsynth.kernels.runtime import Array
from xsynth.models.state import State

# Stages calibrate themselves on this many synthetic years. More cost time and gain little.
_SAMPLE_YEARS = 1_000
_MOST_YEARS = 2_000  # of one long realization


class Draw(NamedTuple):
    """A request for realizations."""

    which: range
    n_years: int
    seed: int
    chunk: int | None = None  # None leaves it to the method
    overlap: int = 0  # years that a realization may share with the next, since they will be cut

    @property
    def stride(self) -> int:
        return self.n_years - self.overlap


@dataclass(frozen=True)
class Sampler:
    """Until the stages that end it, values are measured from their origin and include any gains."""

    draw: Callable[[Draw], da.Array]  # lazy (realization, step, series) values
    quantiles: Callable[[], Quantiles]  # of those values
    population: Callable[[], Summary] | None  # None if they follow no fixed distributions
    start: tuple[int, int]  # the year in which they begin, and the period, from 0
    n_years: int
    realizations: range
    labels: Array | None = None  # of those, if their numbers will not do
    wander: float = 0.0  # the variance of a realization's own mean, in annual variances
    attrs: Mapping[str, str] = field(default_factory=dict)
    differences: tuple[str, ...] = ()  # from the record, that were asked for
    pooled: bool = False  # whether the method makes its years a pool at a time
    exact: int | None = None  # a series whose years were given, and must not give way
    recent: Recent | None = None  # the last days that were given
    # For a stage whose realizations are unlike the method's, and must be so exactly on a network:
    draw_sample: Callable[[Draw], da.Array] | None = None  # years to learn from in their place
    settle: Callable[[da.Array, Reaches], da.Array] | None = None  # to apply after reconciling

    def sample(self, wanted: Draw) -> Draw:
        """Realizations to learn from, whichever are `wanted`. A pool can serve for both."""
        which = range(math.ceil(_SAMPLE_YEARS / wanted.stride))
        return wanted._replace(which=which, seed=wanted.seed if self.pooled else 0, chunk=None)

    def sample_in_one_run(self, wanted: Draw) -> Draw:
        sample = self.sample(wanted)
        return Draw(range(1), len(sample.which) * sample.stride + sample.overlap, sample.seed)


def to_learn_from(sample: da.Array, n_periods: int, fewest_years: int = 100) -> list[Any]:
    """Delayed chunks of the realizations' first years, which fit in memory together."""
    years = 2 * blocks.PART_VALUES // (n_periods * sample.shape[2])
    n_steps = n_periods * min(max(years, fewest_years), _MOST_YEARS)
    first = sample[: math.ceil(n_steps / sample.shape[1]), :n_steps]
    return list(blocks.delayed_chunks(first.rechunk({1: -1})).ravel())


class Request(NamedTuple):
    asked: Mapping[str, Any]  # the options of `Generating`
    state: State
    method: Sampler  # as it was before any stage
