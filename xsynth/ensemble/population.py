"""The distributions that an ensemble was drawn from, so that any part of it knows the whole's.

They travel as an attribute of the realization coordinate, which survives selection and files.
"""

import base64
import json
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from xsynth.ensemble.remembered import dims_of, keys_of
from xsynth.kernels.runtime import Floats
from xsynth.record.series.layout import Layout

ATTRIBUTE = "xsynth_population"
MAX_CELLS = 25_000  # periods times series; beyond this the attribute would pass 2 MB


class Population(NamedTuple):
    cells: Floats  # (period, series, 1 + point): the zero probability, then the condensed values
    start_month: int
    wander: float  # the variance of a realization's own mean, in annual variances
    daily: bool = False  # whether the cells are of the days in each month

    def as_attrs(self, layout: Layout, columns: Iterable[tuple[int, str]]) -> dict[str, str]:
        """Each column is of a series in `layout`, with a suffix if it is of that series' gain."""
        keys = keys_of(layout)
        header = {
            "dims": dims_of(layout),
            "series": [keys[s] + suffix for s, suffix in columns],
            "shape": self.cells.shape,
            "start_month": self.start_month,
            "wander": self.wander,
            "daily": self.daily,
            "float32": base64.b64encode(self.cells.astype("<f4").tobytes()).decode(),
        }
        return {ATTRIBUTE: json.dumps(header)}

    @classmethod
    def of(cls, ds: xr.Dataset, layout: Layout, suffixes: Sequence[str]) -> "Population | None":
        """For the series of `layout`, with NaN for any that it does not know."""
        try:
            header = json.loads(ds["realization"].attrs[ATTRIBUTE])
            cells = np.frombuffer(base64.b64decode(header["float32"]), "<f4")
            cells = cells.reshape(header["shape"]).astype(np.float64)
        except (KeyError, ValueError):
            return None
        number = {key: s for s, key in enumerate(header["series"])}
        keys = zip(keys_of(layout, ds, header["dims"]), suffixes, strict=True)
        found = [number.get(key + suffix, -1) for key, suffix in keys]
        padded = np.pad(cells, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        return cls(
            padded[:, found], header["start_month"], header["wander"], header.get("daily", False)
        )


def without_population(realization: xr.Variable) -> xr.Variable:
    plain = realization.copy(deep=False)
    plain.attrs = {key: value for key, value in plain.attrs.items() if key != ATTRIBUTE}
    return plain
