"""Where series lie on a grid, and which are too many to speak of one by one."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xsynth.kernels.runtime import Array, Floats
from xsynth.record.series.layout import Layout
from xsynth.record.series.variables import VARIABLE_DIM

_FEW_CELLS, _FEW_SITES = 40, 1_000  # of one variable, which are still listed
_EASTWARD = re.compile(r"(?i)r?lon\w*|x|east\w*|west_east|col\w*|i")


def places(layout: Layout) -> Floats:
    """(2, series): the x and y of each cell, or NaN for a series that is not on a grid."""
    positions = np.full((2, len(layout.series)), np.nan)
    for numbers in layout.template.data_vars.values():
        for axis, dim in zip(positions, axes_of(numbers), strict=False):
            along = numbers[dim].variable.set_dims(dict(numbers.sizes)).to_numpy()
            axis[numbers.data[numbers.data >= 0]] = along[numbers.data >= 0]
    return positions


def axes_of(numbers: xr.DataArray) -> list[Hashable]:
    """The dimensions of x and y, if the variable has just two and they are numeric."""
    dims = [dim for dim in numbers.dims if dim != VARIABLE_DIM]
    if len(dims) != 2 or any(numbers[dim].dtype.kind not in "fiu" for dim in dims):
        return []
    return dims if _EASTWARD.fullmatch(str(dims[0])) else dims[::-1]


def crowded(layout: Layout) -> Array:
    """By series."""
    variables = [series.variable for series in layout.series]
    _, which, counts = np.unique(variables, return_inverse=True, return_counts=True)
    return np.asarray(counts[which] > np.where(np.isnan(places(layout)[0]), _FEW_SITES, _FEW_CELLS))
