"""Tell scenarios from sites by their dimensions' names, and remember the factors that made them."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xsynth.ensemble.places import Places
from xsynth.ensemble.provenance import Carried, Provenance
from xsynth.kernels.runtime import Floats
from xsynth.messages import listing, warn
from xsynth.record.series import sites
from xsynth.record.series.layout import Layout, Variable
from xsynth.record.series.variables import VARIABLE_DIM

_MOST_CASES = 1_000  # whose factors are remembered


def scenario_dims(ds: xr.Dataset, layout: Layout, provenance: Provenance) -> list[Hashable]:
    """Those that the record did not have. `layout` has every dimension."""
    found: dict[Hashable, bool] = {}
    for variable in layout.variables:
        own = provenance.of(variable)
        if own.get("sites_known"):
            at_sites = _site_dims(variable.numbers, own)
        else:
            at_sites = _site_dims_by_order(ds[variable.first.name], own)
        for dim in variable.numbers.dims:
            found[dim] = found.get(dim, True) and dim not in at_sites
    return [dim for dim, is_scenario in found.items() if is_scenario]


def _site_dims(numbers: xr.DataArray, own: Carried) -> set[Hashable]:
    fitted = Places(own["places"])
    found = fitted.along(numbers)
    dims = {dim for positions in found.values() for dim in positions.dims}
    dims |= {dim for dim in numbers.dims if sites.is_site_dimension(numbers, dim)}
    dims -= set(own.get("scenarios", ()))
    unknown = [dim for dim in numbers.dims if dim not in (*dims, *own.get("scenarios", ()))]
    lost = [
        size for name, size in zip(fitted.labels, fitted.shape, strict=True) if name not in found
    ]
    if len(dims) >= len(fitted.labels) or not lost:
        return dims
    # A dimension that was both renamed and relabelled is known only by its length.
    alike = [dim for dim in unknown if numbers.sizes[dim] in lost]
    if not alike and unknown and np.prod([numbers.sizes[dim] for dim in unknown]) == np.prod(lost):
        alike = unknown
    if alike:
        warn(
            f"{listing(map(repr, alike))} is taken for the ensemble's sites, by its length alone. "
            "Call it 'site' if it is, and select one position at a time if it holds scenarios"
        )
    return dims | set(alike)


def _site_dims_by_order(array: xr.DataArray, own: Carried) -> set[Hashable]:
    """In another tool's ensemble, scenarios come before (realization, time)."""
    before = array.dims[: array.dims.index("realization")]
    if array.dims[len(before) :][:2] != ("realization", "time"):
        before = ()
    scenarios = {d for d in before if d != VARIABLE_DIM and not sites.is_site_dimension(array, d)}
    return set(array.dims) - scenarios - set(own.get("scenarios", ()))


def mean_factors(own: Carried, over: xr.DataArray) -> xr.DataArray:
    """By scenario in `over` and by month: what `rescale` has multiplied a variable by."""
    factors, numbers = np.ones((1, 12)), np.zeros(over.shape, np.int64)
    if stated := own.get("factors"):
        factors = np.vstack([stated["by_month"], factors])
        numbers = Places(stated["places"]).numbers_in(over)
    return xr.DataArray(factors[numbers], over.coords, (*over.dims, "month"))


def with_factors(
    provenance: Provenance,
    layout: Layout,
    scenarios: Sequence[Hashable],
    grid: xr.DataArray,
    factors: Floats | None,
) -> Provenance:
    """After `rescale` has added the dimensions of `grid` to the ensemble's own `scenarios`.

    `factors` are (case, month, series), or None if they also vary in some other way.
    """

    def items(variable: Variable) -> Carried:
        own, numbers = provenance.of(variable), variable.numbers
        names = [*own.get("scenarios", ()), *map(str, grid.dims)]
        if factors is None or (factors[..., variable.columns] == 1).all():
            return {"scenarios": names or None}
        by_place = factors[..., numbers.to_numpy()].reshape(*grid.shape, 12, *numbers.shape)
        new = xr.DataArray(by_place, dims=(*grid.dims, "month", *numbers.dims))
        at_sites = [dim for dim in numbers.dims if dim not in scenarios]
        cases = numbers.isel(dict.fromkeys(at_sites, 0))
        total = new.mean(at_sites) * mean_factors(own, cases).variable
        places = Places({**Places.of(grid).labels, **Places.of(cases).labels})
        # Without labels, a selected scenario could not be told which factors are its own.
        usable = places.size <= _MOST_CASES and not any(
            type(x) is int for x in places.labels.values()
        )
        by_month = total.transpose(*grid.dims, *cases.dims, "month").to_numpy().reshape(-1, 12)
        stated = {"places": places.labels, "by_month": by_month.round(12)} if usable else None
        return {"scenarios": names or None, "factors": stated}

    return provenance.carrying(layout, items)
