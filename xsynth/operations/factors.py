"""Change factors, in any of their forms, as one labelled array for each variable."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsynth import checks
from xsynth.messages import listing
from xsynth.record.layout import Layout
from xsynth.record.variables import VARIABLE_DIM

Factor = float | xr.DataArray | xr.Dataset | Mapping[str, float | xr.DataArray]


def by_variable(
    option: str, factor: Factor, layout: Layout, fallback: Mapping[Hashable, xr.DataArray]
) -> dict[Hashable, xr.DataArray]:
    """Arrays on the variable's own labels, with months 1-12 in order if they vary by month."""
    template = layout.template
    if not isinstance(factor, Mapping):
        return {name: _aligned(option, factor, layout, name) for name in layout.names}
    stacked = list(template.indexes.get(VARIABLE_DIM, ()))
    if unknown := [key for key in factor if key not in (*layout.names, *stacked)]:
        raise ValueError(
            f"{option} names {listing(map(repr, unknown))}, but the variables are "
            f"{listing([*layout.names, *stacked])}"
        )
    given: Mapping[Any, Any] = factor
    found = {}
    for name in layout.names:
        own = given.get(name)
        found[name] = fallback[name] if own is None else _aligned(option, own, layout, name)
        for key in stacked if VARIABLE_DIM in template[name].dims else ():
            if key in factor:
                item = _aligned(f"{option}[{key!r}]", factor[key], layout, name)
                found[name] = xr.where(template[VARIABLE_DIM] == key, item, found[name])
    return found


def _aligned(option: str, factor: Any, layout: Layout, name: Hashable) -> xr.DataArray:
    if not isinstance(factor, xr.DataArray):
        if np.ndim(factor):
            raise ValueError(
                f"{option} is a sequence, which does not say what it runs along; give a DataArray, "
                "such as xr.DataArray([0.8, 0.9], dims='climate')"
            )
        return xr.DataArray(checks.number(option, factor, 0, above=True))
    values = factor.to_numpy()
    if (
        not values.size
        or values.dtype.kind not in "fiu"
        or not (np.isfinite(values) & (values > 0)).all()
    ):
        raise ValueError(f"every factor in {option} must be a finite number above 0")
    aligned = factor.copy(data=values.astype(np.float64))
    template = layout.template
    for dim in factor.dims:
        if dim in ("time", "realization"):
            raise ValueError(f"{option} may vary by month, site or a new dimension, not by {dim!r}")
        if dim in template.dims and dim not in template[name].dims:
            raise ValueError(
                f"{option} varies along {dim!r}, which {name!r} lacks; give a mapping by variable"
            )
        if dim == "month":
            aligned = _along(option, aligned, dim, list(range(1, 13)), 12)
        elif dim in template.dims:
            wanted = list(template.indexes[dim]) if dim in template.indexes else None
            aligned = _along(option, aligned, dim, wanted, template.sizes[dim])
    return aligned


def _along(
    option: str, factor: xr.DataArray, dim: Hashable, labels: list[object] | None, size: int
) -> xr.DataArray:
    if labels is not None and dim in factor.indexes:
        if lacking := [label for label in labels if label not in factor.indexes[dim]]:
            raise ValueError(f"{option} has no factor for {dim} {listing(lacking)}; give each one")
        factor = factor.sel({dim: labels})
    if factor.sizes[dim] != size:
        raise ValueError(f"{option} has {factor.sizes[dim]} factors along {dim!r}, not {size}")
    return factor.drop_vars([name for name, c in factor.coords.items() if dim in c.dims])


def grid_of(factors: list[xr.DataArray], layout: Layout) -> xr.DataArray:
    """An array over the dimensions that the factors add, with their coordinates."""
    known = ["month", *layout.template.dims]
    new = [f.isel(dict.fromkeys(known, 0), drop=True, missing_dims="ignore") for f in factors]
    try:
        grid = sum(xr.align(*new, join="exact"), xr.DataArray(0.0))
    except ValueError as error:
        raise ValueError(
            "the factors disagree about the length or labels of a new dimension; make them the "
            f"same, or name the dimensions differently to get every combination ({error})"
        ) from error
    return grid.drop_vars([name for name, c in grid.coords.items() if not c.ndim])
