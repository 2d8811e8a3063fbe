"""A statistic of every cell of a grid: the record's, and the ensemble's error."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from xsynth.kernels.runtime import Array
from xsynth.messages import listing
from xsynth.validation.catalogue import STATISTICS

ON_THE_PAGE = "annual_mean", "annual_std", "lag1_rank", "storage", "dry_day_share", "annual_peak"


class Map(NamedTuple):
    title: str
    x: Array
    y: Array
    values: Array  # (y, x), with NaN where there is no cell
    limits: tuple[float, float]  # of the colours
    diverging: bool


def gridded(statistics: xr.Dataset) -> list[str]:
    if "x" not in statistics.coords:
        return []
    return list(
        dict.fromkeys(statistics["variable"].data[~np.isnan(statistics["x"].data)].tolist())
    )


def of(statistics: xr.Dataset, name: str, variable: str | None) -> tuple[Map, Map]:
    """A statistic with further dimensions, such as its periods, is averaged over those."""
    if not (variables := gridded(statistics)):
        raise ValueError("a map needs a grid: a variable with two numeric dimensions besides time")
    if (variable := variable or variables[0]) not in variables:
        raise ValueError(f"variable must be one of {listing(variables)}, not {variable!r}")
    allowed = [
        n
        for n, kind in STATISTICS.items()
        if kind.dims[0] == "series" and f"{n}_record" in statistics
    ]
    if name not in allowed:
        raise ValueError(f"statistic must be one of {listing(allowed, 50)}, not {name!r}")
    cells = statistics[[name, f"{name}_record"]].isel(series=statistics["variable"] == variable)
    ours, seen = (v.mean([d for d in v.dims if d != "series"]).data for v in cells.values())
    relative = STATISTICS[name].kind == "relative"
    error = (ours - seen) * (100 / np.where(seen, abs(seen), np.nan) if relative else 1)
    (x, across), (y, up) = (np.unique(cells[axis], return_inverse=True) for axis in "xy")

    def drawn(title: str, values: Array, diverging: bool) -> Map:
        image, known = np.full((len(y), len(x)), np.nan), values[np.isfinite(values)]
        image[up, across] = values
        # A few wild cells must not take all the colours.
        low, high = np.quantile(known, [0.01, 0.99]) if len(known) else (0, 0)
        low, high = (-max(-low, high), max(-low, high)) if diverging else (low, high)
        return Map(title, x, y, image, (low, high) if high > low else (low - 1, low + 1), diverging)

    return drawn("record", seen, False), drawn(
        "ensemble less record" + (", %" if relative else ""), error, True
    )
