"""How often an ensemble does what its record never could."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xsynth.kernels.adjustments.confining import Confined
from xsynth.kernels.runtime import Array, Floats
from xsynth.record.limits.rules import laid_out, place_of
from xsynth.record.periods import Periods
from xsynth.record.series.layout import Layout
from xsynth.record.time.axis import TimeAxis

_ROUNDING = 1e-6  # of a value, which may have been stored in single precision


class Possibility(NamedTuple):
    variables: list[Confined]
    never_negative: Array  # (series,)

    @classmethod
    def of(cls, record: Periods, axis: TimeAxis) -> "Possibility":
        # A narrower gap than the record's is unusual, but it is not impossible.
        rules = replace(record.discovery.rules, gaps={}, sums={})
        variables = laid_out(rules, record.layout, record.summed, axis)
        lowest = np.fmin.reduce(record.values if record.detail is None else record.detail.low)
        return cls(variables, (lowest >= 0) & ~record.layout.shifted)

    def shares(self, block: Floats) -> dict[str, Floats]:
        """(realization, series) shares of the steps; NaN for a series that has no such rule."""
        outside, disordered = np.full((2, len(block), block.shape[-1]), np.nan)
        water = np.flatnonzero(self.never_negative)
        outside[:, water] = (block[..., water] < 0).mean(axis=1) if block.min() < 0 else 0
        for variable in self.variables:
            its_values = block[..., variable.columns]
            slack, floor, ceiling = _ROUNDING * abs(its_values), variable.floor, variable.ceiling
            if np.isfinite([floor[0], ceiling[0]]).any():
                beyond = (its_values + slack < floor[:, None]) | (
                    its_values - slack > ceiling[:, None]
                )
                outside[:, variable.columns] = beyond.mean(axis=1)
            if variable.ties:
                low, high = variable.without_floor_or_ceiling().limits(block)
                disordered[:, variable.columns] = (
                    (its_values + slack < low) | (its_values - slack > high)
                ).mean(axis=1)
        broken = {"impossible_values": outside, "broken_order": disordered}
        return {name: shares for name, shares in broken.items() if not np.isnan(shares).all()}


def rain_beside(layout: Layout) -> Array:
    """By series: the number of the precipitation at its place, or -1."""
    wholes = layout.all_rain
    rain = {place_of(layout.series[s]): s for s in np.flatnonzero(wholes)[::-1]}
    return np.array([rain.get(place_of(series), -1) for series in layout.series])
