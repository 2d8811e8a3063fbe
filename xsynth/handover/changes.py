"""The arguments of `rescale`: which series each one changes, and by how much."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xsynth.handover.factors import Axes, Form, Numbers, Part, constant, grid_of, read_parts
from xsynth.handover.futures import ByQuantity
from xsynth.messages import listing, warn
from xsynth.options.declared import Factor
from xsynth.record.limits.rules import first_of_each
from xsynth.record.meaning import units
from xsynth.record.meaning.quantities import Quantity, full_turn, is_water, quantity_of
from xsynth.record.series.layout import Layout, Series

_FACTOR = Form("factor", ("realization", "time", "month"), "positive")
_SHIFT = _FACTOR._replace(noun="value", rule="finite")


class Changes(NamedTuple):
    mean: Numbers
    std: Numbers
    shift: Numbers
    extremes: Numbers


def read_changes(
    axes: Axes, mean: Factor, std: Factor | None, shift: Factor | None, extremes: Factor | None
) -> tuple[Changes, xr.DataArray]:
    """With an array over the dimensions that they add."""
    series = axes.layout.series
    every, water = np.arange(len(series)), axes.layout.ask(is_water)
    mean, shift = _for_this_ensemble(axes.layout, mean, shift)
    storms = [] if extremes is None else _extremes(extremes, axes)
    means = read_parts("mean", mean, axes, _FACTOR, water)
    stds = [] if std is None else read_parts("std", std, axes, _FACTOR, water)
    shifts = [] if shift is None else _shifts(shift, axes)
    _warn_of_the_rest(series, {"mean": (mean, means), "std": (std, stds)})
    turns = axes.layout.ask(full_turn)
    for some, unchanged in ((means + stds, 1), (shifts, 0)):
        for part in some:
            if (turning := part.series[turns[part.series] > 0]).size and (
                part.array != unchanged
            ).any():
                raise ValueError(
                    f"{series[turning[0]].variable} is a direction, which can be neither scaled "
                    "nor shifted; leave it out"
                )
    grid = grid_of([*means, *stds, *shifts, *storms])
    means, shifts = [constant(1, every), *means], [constant(0, every), *shifts]
    parts = means, [*means, *stds], shifts, [*means, *storms]
    return Changes(*(Numbers.of(one, grid, len(series)) for one in parts)), grid


def _for_this_ensemble(layout: Layout, *given: Any) -> list[Any]:
    """A model's factors, by the ensemble's own names."""
    if not (theirs := [factors for factors in given if isinstance(factors, ByQuantity)]):
        return list(given)
    kinds = first_of_each(layout)
    found = [x.for_variables(kinds) if isinstance(x, ByQuantity) else x for x in given]
    named = {name for x in found if isinstance(x, Mapping) for name in x}
    if not named:
        raise ValueError(
            f"the factors are for {listing(theirs[0].about)}, and the ensemble has "
            f"{listing(kinds)}; rename the model's variables to match"
        )
    if left := [n for n, one in kinds.items() if n not in named and not full_turn(n, one.attrs)]:
        warn(f"the model has no variable for {listing(left)}, so there is no change in that")
    return found


def _extremes(extremes: Factor, axes: Axes) -> list[Part]:
    """A bare one is for precipitation or, where there is none, for the only variable."""
    layout = axes.layout
    bare = layout.ask(quantity_of) == Quantity.PRECIPITATION
    if not bare.any() and not isinstance(extremes, Mapping):
        if len(kinds := first_of_each(layout)) > 1:
            raise ValueError(
                "the ensemble has no precipitation for extremes= to change; name the variable in "
                f"a mapping. It has {listing(kinds)}"
            )
        bare = ~bare
    parts, water = read_parts("extremes", extremes, axes, _FACTOR, bare), layout.ask(is_water)
    if others := {layout.series[s].variable for part in parts for s in part.series if not water[s]}:
        raise ValueError(f"extremes= is for rain and other water, not {listing(sorted(others))}")
    return parts


def _warn_of_the_rest(series: list[Series], factors: Mapping[str, tuple[Any, list[Part]]]) -> None:
    left: dict[str, None] = {}
    for given, parts in factors.values():
        if given is not None and not isinstance(given, Mapping) and np.any(given != 1):
            changed = {s for part in parts for s in part.series}
            left |= {one.variable: None for s, one in enumerate(series) if s not in changed}
    if left:
        warn(
            f"a factor that names no variable changes water only, so it left {listing(left)} "
            "alone. Name the variables in a mapping, and warm a temperature with shift="
        )
    multiplied = (part.series for part in factors["mean"][1] if (part.array != 1).any())
    if shifted := {
        series[s].variable for which in multiplied for s in which if series[s].is_shifted
    }:
        warn(
            f"{listing(sorted(shifted))} has no natural zero, so what mean= does to it depends on "
            "its units; use shift= instead"
        )


def _shifts(shift: Factor, axes: Axes) -> list[Part]:
    """A bare one is for temperatures or, where there is none, for the only variable."""
    series = axes.layout.series
    kinds, shifted = axes.layout.ask(quantity_of), axes.layout.shifted
    bare = shifted & (kinds == Quantity.TEMPERATURE)
    if not bare.any():
        if len({one.variable for one in series}) > 1 and not isinstance(shift, Mapping):
            raise ValueError(
                "the ensemble has no temperature for shift= to change; name the variable in a "
                f"mapping. It has {listing(dict.fromkeys(one.variable for one in series))}"
            )
        bare = ~bare
    converted = []
    for part in read_parts("shift", shift, axes, _SHIFT, bare):
        scales = []
        for s, stated in zip(part.series, part.stated, strict=True):
            one = series[s]
            if one.is_water and (kinds[s] or units.parse(one.units)) and part.array.any():
                raise ValueError(
                    f"{one.variable} is water, and a shift would ruin its zeros and low flows; "
                    "scale it with mean= instead"
                )
            both = stated.units and one.units
            if not (
                found := units.conversion(stated.units, one.units) if both else units.Conversion()
            ):
                raise ValueError(
                    f"shift is in {stated.units!r}, which cannot be converted to the "
                    f"{one.units!r} of {one.label}; convert it, or correct its 'units' attribute"
                )
            scales.append(found.scale)  # a difference takes no offset
        factor = xr.DataArray(scales, dims="series") if len(set(scales)) > 1 else scales[0]
        converted.append(part._replace(array=part.array * factor))
    return converted
