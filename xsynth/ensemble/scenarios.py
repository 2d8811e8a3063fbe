"""Tell scenarios from sites by their dimensions' names, and remember the factors that made them."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from xsynth.ensemble.carried import Places
from xsynth.ensemble.provenance import Carried, Provenance
from xsynth.kernels.runtime import Floats
from xsynth.messages import listing, warn
from xsynth.record.series import sites
from xsynth.record.series.layout import Layout, Variable
from xsynth.record.series.variables import VARIABLE_DIM

BESIDE_THE_MEAN = "std", "extremes"  # Any factor on the mean changes these too.
_MOST_CASES = 1_000  # whose factors are remembered


def scenario_dims(ds: xr.Dataset, layout: Layout, provenance: Provenance) -> list[Hashable]:
    """Those that the record did not have. `layout` has every dimension."""
    holds_scenarios: dict[Hashable, bool] = {}
    for variable in layout.variables:
        carried = provenance.of(variable)
        if carried.get("sites_known"):
            at_sites = _site_dims(variable.numbers, carried)
        else:
            at_sites = _site_dims_by_order(ds[variable.first.name], carried)
        for dim in variable.numbers.dims:
            holds_scenarios[dim] = holds_scenarios.get(dim, True) and dim not in at_sites
    return [dim for dim, is_scenario in holds_scenarios.items() if is_scenario]


def _site_dims(numbers: xr.DataArray, carried: Carried) -> set[Hashable]:
    fitted = Places(carried["places"])
    along = fitted.along(numbers)
    dims = {dim for positions in along.values() for dim in positions.dims}
    dims |= {dim for dim in numbers.dims if sites.is_site_dimension(numbers, dim)}
    dims -= set(carried.get("scenarios", ()))
    unknown = [dim for dim in numbers.dims if dim not in (*dims, *carried.get("scenarios", ()))]
    lost = [
        size for name, size in zip(fitted.labels, fitted.shape, strict=True) if name not in along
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


def _site_dims_by_order(array: xr.DataArray, carried: Carried) -> set[Hashable]:
    """In another tool's ensemble, scenarios come before (realization, time)."""
    before = array.dims[: array.dims.index("realization")]
    if array.dims[len(before) :][:2] != ("realization", "time"):
        before = ()
    scenarios = {d for d in before if d != VARIABLE_DIM and not sites.is_site_dimension(array, d)}
    return set(array.dims) - scenarios - set(carried.get("scenarios", ()))


def mean_factors(carried: Carried, over: xr.DataArray) -> xr.DataArray:
    """By scenario in `over` and by month: what `rescale` has multiplied a variable by."""
    factors, numbers = np.ones((1, 12)), np.zeros(over.shape, np.int64)
    if stated := carried.get("factors"):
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
        carried, numbers = provenance.of(variable), variable.numbers
        names = [*carried.get("scenarios", ()), *map(str, grid.dims)]
        if factors is None or (factors[..., variable.columns] == 1).all():
            return {"scenarios": names or None}
        by_place = factors[..., numbers.to_numpy()].reshape(*grid.shape, 12, *numbers.shape)
        new = xr.DataArray(by_place, dims=(*grid.dims, "month", *numbers.dims))
        at_sites = [dim for dim in numbers.dims if dim not in scenarios]
        cases = numbers.isel(dict.fromkeys(at_sites, 0))
        total = new.mean(at_sites) * mean_factors(carried, cases).variable
        places = Places({**Places.of(grid).labels, **Places.of(cases).labels})
        # Without labels, a selected scenario could not be told which factors are its own.
        usable = places.size <= _MOST_CASES and not any(
            type(x) is int for x in places.labels.values()
        )
        by_month = total.transpose(*grid.dims, *cases.dims, "month").to_numpy().reshape(-1, 12)
        stated = {"places": places.labels, "by_month": by_month.round(12)} if usable else None
        return {"scenarios": names or None, "factors": stated}

    return provenance.carrying(layout, items)


def with_asked(
    provenance: Provenance, layout: Layout, grid: xr.DataArray, asked: Mapping[str, Floats]
) -> Provenance:
    """For the report. Each change is its (case, 2, series) lowest and highest, or NaN if none."""

    def items(variable: Variable) -> Carried:
        entries = list(provenance.of(variable).get("asked", ()))
        for change, ends in asked.items() if grid.size <= _MOST_CASES else ():
            its_ends = ends[..., variable.columns]
            by_case = np.column_stack([its_ends[:, 0].min(axis=-1), its_ends[:, 1].max(axis=-1)])
            if not np.isnan(by_case).any() and (by_case != (change != "shift")).any():
                entries.append(
                    {"change": change, "places": Places.of(grid).labels, "ends": by_case}
                )
        return {"asked": entries or None}

    return provenance.carrying(layout, items)


def asked_of(provenance: Provenance, layout: Layout) -> dict[str, dict[str, Floats]]:
    """By variable and change: the lowest and the highest that was asked of the one scenario."""
    asked: dict[str, dict[str, Floats]] = {}
    for variable in layout.variables:
        for entry in provenance.of(variable).get("asked", ()):
            case = Places(entry["places"]).numbers_in(variable.numbers).min()
            change = entry["change"]
            if case >= 0:
                changes, ends = asked.setdefault(variable.name, {}), np.array(entry["ends"][case])
                is_shift = change == "shift"
                before = changes.get(change, 0 if is_shift else 1)
                changes[change] = before + ends if is_shift else before * ends
    for changes in asked.values():
        for name in set(BESIDE_THE_MEAN) & set(changes):
            changes[name] = changes[name] * changes.get("mean", 1)
    return asked
