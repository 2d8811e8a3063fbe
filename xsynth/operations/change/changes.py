"""The arguments of `rescale`: which series each one changes, and by how much."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xsynth.handover.factors import Axes, Form, Numbers, Part, constant, grid_of, read_parts
from xsynth.kernels.runtime import Array
from xsynth.messages import listing, warn
from xsynth.operations.change.counterparts import counterpart
from xsynth.operations.change.futures import ByQuantity
from xsynth.options.declared import Factor
from xsynth.record.meaning import kinds, units
from xsynth.record.series.layout import Layout
from xsynth.record.series.meanings import warn_if_unknown

_FACTOR = Form("factor", ("realization", "time", "month"), "positive")
_SHIFT = _FACTOR._replace(noun="value", rule="finite")


class Changes(NamedTuple):
    mean: Numbers
    std: Numbers
    shift: Numbers
    extremes: Numbers


class Asked(NamedTuple):
    changes: Changes
    grid: xr.DataArray  # over the dimensions that they add
    shift_by_day: Array  # (series,): whether its shift is for each day of a step


def read_changes(
    axes: Axes,
    summed: Array,
    mean: Factor,
    std: Factor | None,
    shift: Factor | None,
    extremes: Factor | None,
) -> Asked:
    layout = axes.layout
    every, scaled = np.arange(len(layout.series)), _scaled_by_a_bare_factor(layout)
    mean, shift = _for_this_ensemble(layout, mean, shift)
    storms = [] if extremes is None else _extremes(extremes, axes)
    means = read_parts("mean", mean, axes, _FACTOR, scaled)
    stds = [] if std is None else read_parts("std", std, axes, _FACTOR, scaled)
    by_day = np.zeros(len(every), bool)
    shifts = [] if shift is None else _shifts(shift, axes, summed, by_day)

    multiplied, shifted = _changed_by(means, 1, layout), _changed_by(shifts, 0, layout)
    changed = multiplied | shifted | _changed_by(stds, 1, layout)
    if turning := _names(layout, changed & (layout.turns > 0)):
        raise ValueError(
            f"{turning[0]} is a direction, which can be neither scaled nor shifted; leave it out"
        )
    bare = [
        x for x in (mean, std) if x is not None and not isinstance(x, Mapping) and np.any(x != 1)
    ]
    reached = np.isin(every, [s for part in (*means, *stds) for s in part.series])
    if bare and (left := _names(layout, ~reached & layout.are(kinds.LOSS))):
        warn(
            f"a factor that names no variable changes the supply of water only, so it left "
            f"{listing(left)} alone. To change evaporation or demand, name it in a mapping"
        )
    if unscalable := _names(layout, multiplied & layout.shifted):
        warn(
            f"{listing(unscalable)} has no natural zero, so what mean= does to it depends on "
            "its units; use shift= instead"
        )
    if bare:
        warn_if_unknown(layout, multiplied, "it is multiplied")
    named = {name for x in (mean, shift) if isinstance(x, Mapping) for name in x}
    _warn_of_evaporation(
        layout, shifted, changed | layout.ask(lambda series: series.variable in named)
    )

    grid = grid_of([*means, *stds, *shifts, *storms])
    means, shifts = [constant(1, every), *means], [constant(0, every), *shifts]
    parts = means, [*means, *stds], shifts, [*means, *storms]
    return Asked(Changes(*(Numbers.of(part, grid, len(every)) for part in parts)), grid, by_day)


def _scaled_by_a_bare_factor(layout: Layout) -> Array:
    """A loss is, too, where there is nothing else that the factor could be meant for."""
    losses = layout.are(kinds.LOSS)
    return layout.ask(lambda series: series.kind.bare == "mean") | losses.all()


def _changed_by(parts: Sequence[Part], unchanged: float, layout: Layout) -> Array:
    changed = np.zeros(len(layout.series), bool)
    for part in parts:
        changed[part.series] |= bool((part.array != unchanged).any())
    return changed


def _names(layout: Layout, chosen: Array) -> list[str]:
    return list(dict.fromkeys(layout.series[s].variable for s in np.flatnonzero(chosen)))


def _warn_of_evaporation(layout: Layout, shifted: Array, changed: Array) -> None:
    evaporating = layout.are(kinds.LOSS) & layout.ask(
        lambda series: series.meaning.traits.follows_heat or not series.meaning.quantity
    )
    left = _names(layout, evaporating & ~changed)
    if left and (shifted & layout.are(kinds.TEMPERATURE)).any():
        warn(
            f"the temperature was changed, but {listing(left)} was not, since xsynth does not "
            f"work one out from the other. Give it a factor, as in mean={{'{left[0]}': 1.1}}, or "
            "compute it again from the changed weather"
        )


def _for_this_ensemble(layout: Layout, *given: Any) -> list[Any]:
    """A model's factors, by the ensemble's own names."""
    if not (theirs := [factors for factors in given if isinstance(factors, ByQuantity)]):
        return list(given)
    about, firsts = theirs[0].about, layout.firsts
    pairs = {
        name: other for name, series in firsts.items() if (other := counterpart(series, about))
    }
    renamed = [
        {name: x[other.name] for name, other in pairs.items() if other.name in x}
        if isinstance(x, ByQuantity)
        else x
        for x in given
    ]
    named = {name for x in renamed if isinstance(x, Mapping) for name in x}
    if not named:
        raise ValueError(
            f"the factors are for {listing(about)}, and the ensemble has "
            f"{listing(firsts)}; rename the model's variables to match"
        )
    if left := [
        name for name, series in firsts.items() if name not in named and not series.full_turn
    ]:
        warn(f"the model has no variable for {listing(left)}, so there is no change in that")
    if unsure := [f"{n} that of {other.name}" for n, other in pairs.items() if other.doubtful]:
        warn(
            f"changes were matched by the kind of variable alone, which gives {listing(unsure)}. "
            "If that is wrong, leave the model's variable out; if it is right, give both one name"
        )
    return renamed


def _extremes(extremes: Factor, axes: Axes) -> list[Part]:
    """A bare one is for precipitation or, where there is none, for the only variable."""
    layout = axes.layout
    bare = _bare_or_only(layout, kinds.PRECIPITATION, "extremes", extremes)
    parts = read_parts("extremes", extremes, axes, _FACTOR, bare)
    named = np.isin(range(len(bare)), [s for part in parts for s in part.series])
    if others := _names(layout, named & ~layout.water):
        raise ValueError(f"extremes= is for rain and other water, not {listing(others)}")
    return parts


def _bare_or_only(layout: Layout, kind: kinds.Kind, option: str, given: Factor) -> Array:
    if (bare := layout.are(kind)).any() or isinstance(given, Mapping):
        return bare
    if len(layout.firsts) > 1:
        raise ValueError(
            f"the ensemble has no {kind.name} for {option}= to change; name the variable in a "
            f"mapping, or say what it is with kind=. It has {listing(layout.firsts)}"
        )
    return ~bare


def _shifts(shift: Factor, axes: Axes, summed: Array, by_day: Array) -> list[Part]:
    """In each series' own units. It marks `by_day` the sums whose shift is a rate."""
    series, converted = axes.layout.series, []
    bare = _bare_or_only(axes.layout, kinds.TEMPERATURE, "shift", shift)
    for part in read_parts("shift", shift, axes, _SHIFT, bare):
        scales = []
        for s, stated in zip(part.series, part.stated, strict=True):
            member = series[s]
            known = not member.meaning.is_assumed or units.parse(member.units)
            if member.kind.bare == "mean" and known and part.array.any():
                raise ValueError(
                    f"{member.variable} is water, and a shift would ruin its zeros and low flows; "
                    "scale it with mean= instead"
                )
            conversion = member.meaning.conversion(stated.units, member.units)
            if conversion is None and summed[s]:
                conversion, by_day[s] = (
                    units.conversion(stated.units, units.per_day(member.units)),
                    True,
                )
            if conversion is None:
                raise ValueError(
                    f"shift is in {stated.units!r}, which cannot be converted to the "
                    f"{member.units!r} of {member.label}; convert it, or correct its 'units' "
                    "attribute"
                )
            scales.append(conversion.scale)  # A difference takes no offset.
        factor = xr.DataArray(scales, dims="series") if len(set(scales)) > 1 else scales[0]
        converted.append(part._replace(array=part.array * factor))
    return converted
