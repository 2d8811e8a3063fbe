"""Separate droughts: the running means that are the lowest of all that overlap them."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.supply.runs import window_means


class Troughs(NamedTuple):
    """Each is by trough, from the lowest up."""

    level: Floats
    realization: Array
    start: Array  # the window's first step
    usable: Array  # whether the stretch around it fits in its realization, and holds no lower one

    def lowest(self, count: int) -> "Troughs":
        order = np.lexsort((self.start, self.realization, self.level))[:count]
        return Troughs(*(field[order] for field in self))

    @classmethod
    def merged(cls, parts: "list[Troughs]", count: int) -> "Troughs":
        return cls(*map(np.concatenate, zip(*parts, strict=True))).lowest(count)


class Stretch(NamedTuple):
    """The whole years that are cut out around a trough. All are in steps."""

    lead: int  # before the year in which the window starts
    length: int
    per_year: int
    first_new_year: int

    def begins(self, start: Array) -> Array:
        return start - (start - self.first_new_year) % self.per_year - self.lead


def find(values: Floats, window: int, stretch: Stretch | None = None) -> Troughs:
    """In (realization, step) values. Of equal windows that overlap, the first counts."""
    n_windows = values.shape[1] - window + 1
    means = window_means(values[..., None], window)[..., 0]
    # Running sums leave rounding errors in a dry spell, which would split it into many.
    size = np.nanmax(abs(values), axis=1, keepdims=True, initial=0) + 1e-300
    rough = np.nan_to_num((means / size).round(10), nan=np.inf, posinf=np.inf)
    reach = max(window - 1, 1)
    padded = np.pad(rough, ((0, 0), (reach, reach)), constant_values=np.inf)
    ahead = minimum_filter1d(padded, reach, origin=-(reach // 2))  # from each step onwards
    rows, starts = np.nonzero(
        (rough < ahead[:, :n_windows]) & (rough <= ahead[:, reach + 1 :][:, :n_windows])
    )
    usable = np.ones(len(rows), bool)
    if stretch:
        begins, span = stretch.begins(starts), stretch.length - window + 1
        usable = (begins >= 0) & (begins + stretch.length <= values.shape[1])
        lowest = minimum_filter1d(rough, span, origin=-(span // 2))[rows, begins.clip(0)]
        usable &= rough[rows, starts] <= lowest
    return Troughs(means[rows, starts], rows, starts, usable)
