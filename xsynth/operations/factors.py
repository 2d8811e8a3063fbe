"""Numbers given in any of their forms, as one labelled array for each variable.

They are change factors, demands or capacities.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xsynth import checks
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing
from xsynth.record.layout import Layout
from xsynth.record.variables import VARIABLE_DIM

Factor = float | xr.DataArray | xr.Dataset | Mapping[str, float | xr.DataArray]


class Form(NamedTuple):
    """What is allowed: variation along `dim`, sites and new dimensions, and which numbers."""

    noun: str = "factor"
    dim: str = "month"
    labels: Sequence[object] = tuple(range(1, 13))
    positive: bool = True  # else zero is allowed, and NaN for a series that has no values


FACTOR = Form()


def by_variable(
    option: str,
    factor: Factor,
    layout: Layout,
    fallback: Mapping[Hashable, xr.DataArray],
    form: Form = FACTOR,
) -> dict[Hashable, xr.DataArray]:
    """Arrays in the order of the variable's own labels, and of the form's."""
    template = layout.template
    if not isinstance(factor, Mapping):
        return {name: _aligned(option, factor, layout, name, form) for name in layout.names}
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
        found[name] = fallback[name] if own is None else _aligned(option, own, layout, name, form)
        for key in stacked if VARIABLE_DIM in template[name].dims else ():
            if key in factor:
                item = _aligned(f"{option}[{key!r}]", factor[key], layout, name, form)
                found[name] = xr.where(template[VARIABLE_DIM] == key, item, found[name])
    return found


def by_series(
    factors: Mapping[Hashable, xr.DataArray],
    layout: Layout,
    grid: xr.DataArray,
    form: Form = FACTOR,
) -> Floats:
    """(*grid, the form's dimension, series). That dimension has one position if nothing uses it."""
    size = max(factor.sizes.get(form.dim, 1) for factor in factors.values())
    parts = []
    for name, factor in factors.items():
        sizes = {**grid.sizes, form.dim: size, **layout.template[name].sizes}
        values = factor.variable.set_dims(sizes).to_numpy().reshape(*grid.shape, size, -1)
        parts.append(values[..., layout.numbers(name).ravel() >= 0])
    return np.concatenate(parts, axis=-1)


def _aligned(option: str, factor: Any, layout: Layout, name: Hashable, form: Form) -> xr.DataArray:
    if not isinstance(factor, xr.DataArray):
        if np.ndim(factor):
            raise ValueError(
                f"{option} is a sequence, which does not say what it runs along; give a DataArray, "
                "such as xr.DataArray([0.8, 0.9], dims='case')"
            )
        return xr.DataArray(checks.number(option, factor, 0, above=form.positive))
    values = factor.to_numpy()
    if not values.size or values.dtype.kind not in "fiu" or not _allowed(values, form).all():
        least = "above 0" if form.positive else "of at least 0"
        raise ValueError(f"every {form.noun} in {option} must be a finite number {least}")
    aligned = factor.copy(data=values.astype(np.float64))
    template = layout.template
    for dim in factor.dims:
        if dim in template.dims and dim not in template[name].dims:
            raise ValueError(
                f"{option} varies along {dim!r}, which {name!r} lacks; give a mapping by variable"
            )
        if dim == form.dim and len(form.labels):
            aligned = _along(option, aligned, dim, form.labels, len(form.labels), form.noun)
        elif dim in ("time", "realization", "month"):
            raise ValueError(
                f"{option} may vary by {form.dim}, site or a new dimension, not by {dim!r}"
            )
        elif dim in template.dims:
            wanted = list(template.indexes[dim]) if dim in template.indexes else None
            aligned = _along(option, aligned, dim, wanted, template.sizes[dim], form.noun)
    return aligned


def _allowed(values: Floats, form: Form) -> Array:
    return ~np.isinf(values) & (values > 0 if form.positive else ~(values < 0))


def _along(
    option: str,
    factor: xr.DataArray,
    dim: Hashable,
    labels: Sequence[object] | None,
    size: int,
    noun: str,
) -> xr.DataArray:
    if labels is not None and dim in factor.indexes:
        if lacking := [label for label in labels if label not in factor.indexes[dim]]:
            raise ValueError(f"{option} has no {noun} for {dim} {listing(lacking)}; give each one")
        factor = factor.sel({dim: list(labels)})
    if factor.sizes[dim] != size:
        raise ValueError(f"{option} has {factor.sizes[dim]} {noun}s along {dim!r}, not {size}")
    return factor.drop_vars([name for name, c in factor.coords.items() if dim in c.dims])


def grid_of(factors: list[xr.DataArray], layout: Layout) -> xr.DataArray:
    """An array over the dimensions that the factors add, with their coordinates."""
    known = ["month", "realization", *layout.template.dims]
    new = [f.isel(dict.fromkeys(known, 0), drop=True, missing_dims="ignore") for f in factors]
    try:
        grid = sum(xr.align(*new, join="exact"), xr.DataArray(0.0))
    except ValueError as error:
        raise ValueError(
            "the arguments disagree about the length or labels of a new dimension; make them the "
            f"same, or name the dimensions differently to get every combination ({error})"
        ) from error
    return grid.drop_vars([name for name, c in grid.coords.items() if not c.ndim])
