"""A model's past and future as change factors, and the variables that they are for."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsynth import checks
from xsynth.handover.matching import Parties, match
from xsynth.messages import listing, warn
from xsynth.options.declared import Reading
from xsynth.options.signatures import completed
from xsynth.record.limits.rules import first_of_each
from xsynth.record.meaning import quantities, units
from xsynth.record.meaning.quantities import Quantity, quantity_of
from xsynth.record.periods import read_periods
from xsynth.record.series.layout import Series
from xsynth.record.series.variables import VARIABLE_DIM, as_dataset

# A month under this share of the year's mean has its change measured against that share. More calms
# the ratios of dry seasons further, and understates their change.
_NEARLY_DRY = 0.2
_LEAST_RATIO = 0.01
_MEMBER = "xsynth_member"


class ByQuantity(dict[str, xr.DataArray]):
    """Factors by a model's variables, which go to whichever of an ensemble's are the same thing."""

    def __init__(self, about: Mapping[str, Series]) -> None:
        super().__init__()
        self.about = about

    def for_variables(self, kinds: Mapping[str, Series]) -> dict[str, xr.DataArray]:
        found = {name: counterpart(one, self.about) for name, one in kinds.items()}
        return {name: self[own] for name, own in found.items() if own and own in self}


class Factors(dict[str, ByQuantity]):
    """The keywords of ``rescale``. They print as a table, with a row for each series."""

    def __repr__(self) -> str:
        rows = {}
        for keyword, arrays in self.items():
            for name, array in arrays.items():
                sign = "x" if keyword == "mean" else f"+ {array.attrs.get('units', '')}".strip()
                table = (
                    array.transpose(..., "month").to_series().unstack("month")
                    if array.ndim > 1
                    else None
                )
                for place, row in [((), array)] if table is None else table.iterrows():
                    where = ", ".join(map(str, place if isinstance(place, tuple) else [place]))
                    rows[f"{name} {sign}", where] = np.asarray(row)
        months = pd.date_range("2001", periods=12, freq="MS").month_name().str[:3]
        frame = pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows), months)
        return str(frame.to_string(float_format="{:.2f}".format, max_rows=60))


def change_factors(past: xr.Dataset | xr.DataArray, future: xr.Dataset | xr.DataArray) -> Factors:
    """How a climate or hydrological model changes between two stretches, as keywords of `rescale`.

    For each month, they hold the difference in temperatures, pressures and levels, and the ratio
    of every other variable but directions.

    Parameters
    ----------
    past, future : Dataset or DataArray
        Ten years or more of each, in any calendar, step and units. Variables are matched, here and
        in `rescale`, by name, or else by CF standard name or quantity. A dimension such as
        ``model`` becomes one of the ensemble. Members along ``realization`` are averaged.

    Examples
    --------
    >>> import xsynth
    >>> obs = xsynth.example()
    >>> past, future = obs.sel(time=slice("1945", "1984")), obs.sel(time=slice("1985", "2024"))
    >>> factors = xsynth.change_factors(past, future)
    >>> obs.synth.kirsch(seed=1).synth.rescale(**factors).streamflow.dims
    ('realization', 'time', 'site')
    """
    (old, kinds), (new, new_kinds) = _normals(past, "past"), _normals(future, "future")
    factors = Factors(mean=ByQuantity(kinds), shift=ByQuantity(kinds))
    pairs = {name: counterpart(one, new_kinds) for name, one in kinds.items()}
    turning = {name for name, one in kinds.items() if quantities.full_turn(name, one.attrs)}
    if not (
        paired := {name: other for name, other in pairs.items() if other and name not in turning}
    ):
        raise ValueError(
            f"past has {listing(kinds)} and future has {listing(new_kinds)}; rename them to match"
        )
    if unused := [
        *(n for n in kinds if n not in paired),
        *(n for n in new_kinds if n not in pairs.values()),
    ]:
        warn(
            f"there is no factor for {listing(unused)}: a direction, or not in both past and future"
        )
    for name, other in paired.items():
        before = old[name]
        after = match(
            new[other],
            before.to_dataset(name=name),
            Parties("future", "past"),
            ["month"],
            before.dims,
        )
        after = _in_units(after, before, name)
        if kinds[name].is_shifted:
            found = (after - before).drop_attrs(deep=False).assign_attrs(before.attrs)
        else:
            base = abs(before).clip(_NEARLY_DRY * abs(before).mean("month"))
            found = 1 + (after - before) * np.sign(before + (before == 0)) / base.where(
                base > 0, np.inf
            )
            found = found.clip(_LEAST_RATIO).drop_attrs(deep=False)
        if found.isnull().any():
            warn(f"{name} has no value at some places, so it is left unchanged there")
        keyword, unchanged = ("shift", 0) if kinds[name].is_shifted else ("mean", 1)
        factors[keyword][name] = found.fillna(unchanged)
    return Factors({keyword: arrays for keyword, arrays in factors.items() if arrays})


def counterpart(one: Series, others: Mapping[str, Series]) -> str | None:
    """The only one of `others` that has the same name, or else is the same thing."""
    if one.variable in others:
        return one.variable

    def identity(series: Series) -> tuple[Any, ...]:
        rank = quantities.rank_in_family(series.variable, series.attrs)[1]
        return series.attrs.get("standard_name"), quantity_of(series.variable, series.attrs), rank

    standard, quantity, rank = identity(one)
    ranked = {
        name: found for name, other in others.items() if (found := identity(other))[2] == rank
    }
    alike = [name for name, found in ranked.items() if standard and found[0] == standard]
    if not alike and quantity in (Quantity.PRECIPITATION, Quantity.FLOW, Quantity.TEMPERATURE):
        # Two temperatures with different standard names, as of air and of soil, are two things.
        differ = standard and quantity is Quantity.TEMPERATURE
        alike = [
            n for n, found in ranked.items() if found[1] is quantity and not (differ and found[0])
        ]
    return alike[0] if len(alike) == 1 else None


def _normals(run: Any, which: str) -> tuple[dict[str, xr.DataArray], dict[str, Series]]:
    """Each variable's mean in each month, with amounts as rates for a day."""
    ds = as_dataset(run, which)
    ds = ds.rename(realization=_MEMBER) if "realization" in ds.dims else ds
    months = read_periods(ds, completed(Reading, {"freq": "monthly"}))
    values = months.values / np.where(months.summed, np.diff(months.bins.edges)[:, None], 1)
    values = values.reshape(-1, 12, values.shape[1])
    counts = (~np.isnan(values)).sum(axis=0)
    if (short := counts.min(axis=0) < checks.MIN_RECORD_YEARS).any():
        raise ValueError(
            f"{which} has under {checks.MIN_RECORD_YEARS} years of some month for "
            f"{listing(np.array(months.layout.labels)[short])}, so its change would be mostly "
            "chance; pass a longer stretch, such as 30 years"
        )
    means = np.pad(np.nansum(values, axis=0) / counts, ((0, 0), (0, 1)), constant_values=np.nan)
    found, kinds = {}, first_of_each(months.layout)
    for name, one in kinds.items():
        numbers = months.layout.template[one.name].reset_coords(drop=True)
        if VARIABLE_DIM in numbers.dims:
            numbers = numbers.sel({VARIABLE_DIM: name}, drop=True)
        labels = {
            k: c
            for k, c in months.layout.template[one.name].coords.items()
            if c.dims and set(c.dims) <= set(numbers.dims)
        }
        array = xr.DataArray(
            means[:, numbers.to_numpy()],
            {"month": range(1, 13), **{k: c.variable for k, c in labels.items()}},
            ("month", *numbers.dims),
        )
        summed = months.summed[months.layout.labels.index(one.label)]
        array = array.mean(_MEMBER) if _MEMBER in array.dims else array
        text = units.per_day(one.units) if summed and not units.is_rate(one.units) else one.units
        found[name] = array.assign_attrs({"units": text} if one.units else {})
    return found, kinds


def _in_units(after: xr.DataArray, before: xr.DataArray, name: str) -> xr.DataArray:
    source, target = (array.attrs.get("units", "") for array in (after, before))
    if not (found := units.conversion(source, target) if source and target else units.Conversion()):
        raise ValueError(
            f"{name} is in {target!r} in the past and in {source!r} in the future; convert one"
        )
    return after * found.scale + found.offset
