"""The options with which a record was read, dealt out to its variables and gathered again."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from xsynth.ensemble.places import Places
from xsynth.messages import listing, warn
from xsynth.record.cleaning.editing import masked
from xsynth.record.limits.rules import present_names
from xsynth.record.series.layout import Layout, Variable

Share = Mapping[str, Any]

_YEARS_IN_USE = "since", "until"
_OF_THE_RECORD = (
    "freq", "year_start_month", "gaps", "min_coverage", *_YEARS_IN_USE, "as_of", "stamps",
    "timezone", "members",
)  # fmt: skip
_BY_VARIABLE = "missing_values", "zero_values", "aggregate", "zero_threshold", "bounds", "absent"


def share_of(variable: Variable, options: Mapping[str, Any], layout: Layout) -> dict[str, Any]:
    """All that one variable needs, with no other variable's name but those that it is below."""
    series, chains = variable.first, options.get("ordered") or ()
    share = {key: options.get(key) for key in (*_OF_THE_RECORD, "record_step")}
    for key in _BY_VARIABLE:
        value = options.get(key)
        its_value = (
            value.get(series.variable, value.get(series.name))
            if isinstance(value, Mapping)
            else value
        )
        share[key] = its_value
    numbers = variable.numbers.to_numpy().ravel()
    stretches = (masked(text, layout.series) for text in options.get("mask") or ())
    masks = [(np.flatnonzero(np.isin(numbers, chosen)), a, b) for chosen, a, b in stretches]
    share |= {
        "mask": [mask for mask in masks if len(mask[0])] or None,
        "running_totals": series.variable in (options.get("running_totals") or ()) or None,
        "below": [b for c in chains if c for a, b in pairwise(c) if a == series.variable] or None,
        "no_other_order": False in chains or None,
        "chosen": bool(options.get("variables")) or None,
    }
    return {key: value for key, value in share.items() if value is not None}


def of_the_record(carried: Sequence[Share], key: str) -> Any:
    """One that all variables have in common, unless they come from different fits."""
    stated = [
        items["options"].get(key) for items in carried if items.get("method") or items["options"]
    ]
    # A fit to the whole record differs from one to a part of it.
    values = [x for x in dict.fromkeys(stated) if x is not None or key in _YEARS_IN_USE]
    if len(values) > 1:
        warn(
            f"the ensemble's variables were fitted with different values of {key} "
            f"({listing(values)}), and the first is used. Take them one fit at a time"
        )
    return values[0] if values else None


def gathered(carried: Sequence[tuple[Variable, Share]], holds: str) -> dict[str, Any]:
    """The options again, for the variables' present names, labels and units.

    Each variable comes with all that it carries. `holds` is "totals" or "gains".
    """
    shares = [items["options"] for _, items in carried]
    options = {key: of_the_record([items for _, items in carried], key) for key in _OF_THE_RECORD}
    options["record_step"] = shares[0].get("record_step")
    options |= {key: {} for key in _BY_VARIABLE} | {"mask": [], "running_totals": [], "ordered": []}
    now = present_names({variable.name: items["name"] for variable, items in carried})
    for variable, items in carried:
        share, name = items["options"], variable.name
        for key, value in _in_present_units(variable, items, holds).items():
            options[key][name] = value
        options["mask"] += _masks(variable, items)
        options["running_totals"] += [name] * share.get("running_totals", False)
        options["ordered"] += [
            [name, now[upper]] for upper in share.get("below", ()) if upper in now
        ]
    options["ordered"] += [False] * any(share.get("no_other_order") for share in shares)
    for key in ("missing_values", "zero_values"):
        values = list(options[key].values())
        if len(values) == len(carried) and values and values.count(values[0]) == len(values):
            options[key] = values[0]
    # An empty list of codes declares that there are none.
    return {k: v for k, v in options.items() if v or (v == [] and k.endswith("_values"))}


def _in_present_units(variable: Variable, own: Share, holds: str) -> dict[str, Any]:
    series, share = variable.first, {k: v for k, v in own["options"].items() if k in _BY_VARIABLE}
    if own["holds"] != holds:
        share.pop("bounds", None)  # The bounds of a network's totals are not those of its gains.
    conversion = series.meaning.conversion(own["units"], series.units)
    if conversion:
        if "zero_threshold" in share:
            share["zero_threshold"] *= conversion.scale
        if "bounds" in share:
            share["bounds"] = [None if x is None else conversion.of(x) for x in share["bounds"]]
        return share
    lost = [key for key in ("zero_threshold", "bounds") if any(np.ravel(share.get(key, 0)))]
    if lost:
        warn(
            f"{variable.name} was fitted in {own['units']!r}, which cannot be converted to its "
            f"{series.units!r}, so {listing(lost)} no longer holds. Pass it again in the new units"
        )
    return {key: value for key, value in share.items() if key not in (*lost, "aggregate")}


def _masks(variable: Variable, own: Share) -> list[str]:
    if not (masks := own["options"].get("mask")):
        return []
    fitted, held = Places(own["places"]), variable.numbers.to_numpy() >= 0
    places = fitted.numbers_in(variable.numbers)[held]
    found = []
    for chosen, first, last in masks:
        if len(chosen) == fitted.size:
            found.append(f"{variable.name}:{first}:{last}")
            continue
        if (places < 0).any():
            warn(
                f"the sites of {variable.name} no longer have the labels that it was fitted with, "
                f"so its mask from {first} to {last} is left out. Pass mask= with the new labels"
            )
        labels = np.array(variable.labels)[np.isin(places, chosen)]
        found += [f"{label}:{first}:{last}" for label in labels]
    return found
