"""A model's past and future as change factors, and the variables that they are for."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from xsynth import checks
from xsynth.handover.factors import MEASURED_ON
from xsynth.handover.matching import Parties, match
from xsynth.messages import listing, warn
from xsynth.operations.change.counterparts import counterpart
from xsynth.options.declared import Naming, Reading
from xsynth.options.signatures import completed, keywords
from xsynth.record.meaning import kinds, units
from xsynth.record.periods import read_periods
from xsynth.record.series.layout import Series
from xsynth.record.series.meanings import warn_if_unknown
from xsynth.record.series.network import holds_gains
from xsynth.record.series.variables import as_dataset

# A month under this share of the year's mean has its change measured against that share. More calms
# the ratios of dry seasons further, and understates their change.
_NEARLY_DRY = 0.2
_LEAST_RATIO = 0.01  # A factor must stay above zero, even where a model dries out.
_MEMBER = "xsynth_member"


class ByQuantity(dict[str, xr.DataArray]):
    """Factors by a model's variables, which go to whichever of an ensemble's are the same thing."""

    def __init__(self, about: Mapping[str, Series]) -> None:
        super().__init__()
        self.about = about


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


@keywords()
def change_factors(
    past: xr.Dataset | xr.DataArray, future: xr.Dataset | xr.DataArray, **options: Unpack[Naming]
) -> Factors:
    """How a climate or hydrological model changes between two stretches, as keywords of `rescale`.

    This is the delta change method. For each month, they hold the difference in temperatures,
    levels and signed variables, and the ratio of every other variable but directions.

    Parameters
    ----------
    past, future : Dataset or DataArray
        Ten years or more of each, in any calendar, step and units. Variables are matched, here and
        in `rescale`, by name, or else by kind and statistic. A dimension such as ``model`` becomes
        one of the ensemble. Members along ``realization`` are averaged.
    {keywords}

    Examples
    --------
    >>> import xsynth
    >>> obs = xsynth.example()
    >>> past, future = obs.sel(time=slice("1945", "1984")), obs.sel(time=slice("1985", "2024"))
    >>> factors = xsynth.change_factors(past, future)
    >>> obs.synth.kirsch(seed=1).synth.rescale(**factors).streamflow.dims
    ('realization', 'time', 'site')
    """
    (old, about), (new, about_new) = (
        _normals(run, which, options["kind"]) for run, which in ((past, "past"), (future, "future"))
    )
    factors = Factors(mean=ByQuantity(about), shift=ByQuantity(about))
    pairs = {
        name: counterpart(series, about_new)
        for name, series in about.items()
        if not series.full_turn
    }
    if not (paired := {name: other.name for name, other in pairs.items() if other}):
        raise ValueError(
            f"past has {listing(about)} and future has {listing(about_new)}; rename them to match"
        )
    unused = [
        *(n for n in about if n not in paired),
        *(set(about_new) - {*paired.values(), *about}),
    ]
    if unused:
        warn(
            f"there is no factor for {listing(unused)}: a direction, or not in both past and future"
        )
    for name, other in paired.items():
        before, parties = old[name], Parties("future", "past")
        after = match(new[other], before.to_dataset(name=name), parties, ["month"], before.dims)
        after = _in_units(after, before, about[name])
        if _changes_by_difference(about[name], before):
            keyword = "shift"
            change = (after - before).drop_attrs(deep=False).assign_attrs(before.attrs)
        else:
            keyword, change = "mean", _ratio(name, before, after)
        if change.isnull().any():
            warn(f"{name} has no value at some places, so it is left unchanged there")
        change = change.fillna(int(keyword == "mean"))
        if about[name].kind is kinds.FLOW and not holds_gains(past):
            change.attrs[MEASURED_ON] = "totals"
        factors[keyword][name] = change
    return Factors({keyword: arrays for keyword, arrays in factors.items() if arrays})


def _changes_by_difference(series: Series, normals: xr.DataArray) -> bool:
    """So does a net loss, such as evaporation less rain, whose months have both signs.

    A loss that is counted as negative keeps its ratio, which holds under either convention.
    """
    net = series.kind is kinds.LOSS and normals.min() < 0 < normals.mean()
    return series.kind.shifted or bool(net)


def _ratio(name: str, before: xr.DataArray, after: xr.DataArray) -> xr.DataArray:
    if (np.sign(before.mean("month")) * np.sign(after.mean("month")) < 0).mean() > 0.5:
        raise ValueError(
            f"{name} has opposite signs in past and future, so it has no ratio. If the two runs "
            "count it in opposite directions, negate one; if it can really change sign, pass "
            f"kind={{'{name}': 'signed'}}"
        )
    base = abs(before).clip(_NEARLY_DRY * abs(before).mean("month"))
    growth = (after - before) * np.sign(before + (before == 0)) / base.where(base > 0, np.inf)
    return (1 + growth).clip(_LEAST_RATIO).drop_attrs(deep=False)


def _normals(run: Any, which: str, kind: Any) -> tuple[dict[str, xr.DataArray], dict[str, Series]]:
    """Each variable's mean in each month, with amounts as rates for a day."""
    ds = as_dataset(run, which)
    ds = ds.rename(realization=_MEMBER) if "realization" in ds.dims else ds
    if isinstance(kind, Mapping) and which == "future":
        kind = {name: its_kind for name, its_kind in kind.items() if name in ds.variables}
    months = read_periods(ds, completed(Reading, {"freq": "monthly", "kind": kind}))
    warn_if_unknown(months.layout, which == "past", "its change is a ratio")
    # In a monthly run, so much a month is so much in each month, however long.
    monthly = months.raw.timeline.step == "monthly"
    amounts = months.summed | months.layout.ask(
        lambda series: monthly and units.is_monthly(series.units)
    )
    values = months.values / np.where(amounts, months.axis.days[:, None], 1)
    values = values.reshape(-1, 12, values.shape[1])
    counts = (~np.isnan(values)).sum(axis=0)
    if (short := counts.min(axis=0) < checks.MIN_RECORD_YEARS).any():
        raise ValueError(
            f"{which} has under {checks.MIN_RECORD_YEARS} years of some month for "
            f"{listing(np.array(months.layout.labels)[short])}, so its change would be mostly "
            "chance; pass a longer stretch, such as 30 years"
        )
    means = np.pad(np.nansum(values, axis=0) / counts, ((0, 0), (0, 1)), constant_values=np.nan)
    normals = {}
    for variable in months.layout.variables:
        numbers, text = variable.numbers, variable.first.units
        labels = {name: c.variable for name, c in numbers.coords.items() if c.dims}
        array = xr.DataArray(
            means[:, numbers.to_numpy()],
            {"month": range(1, 13), **labels},
            ("month", *numbers.dims),
        )
        array = array.mean(_MEMBER) if _MEMBER in array.dims else array
        if text and amounts[variable.columns[0]]:
            text = _for_a_day(text)
        normals[variable.name] = array.assign_attrs({"units": text} if text else {})
    return normals, months.layout.firsts


def _for_a_day(text: str) -> str:
    """The units of an amount, once it has been divided by its days."""
    if (rate := units.volume_of(text)) is None:
        return units.per_day(text)
    return units.per_day(rate.units) if units.is_monthly(text) else text


def _in_units(after: xr.DataArray, before: xr.DataArray, series: Series) -> xr.DataArray:
    source, target = (array.attrs.get("units", "") for array in (after, before))
    if not (conversion := series.meaning.conversion(source, target)):
        raise ValueError(
            f"{series.variable} is in {target!r} in the past and in {source!r} in the future; "
            "convert one"
        )
    return conversion.of(after)
