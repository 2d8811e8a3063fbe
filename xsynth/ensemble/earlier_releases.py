"""Read what releases up to 0.4.0 wrote: attributes of the whole ensemble, which name its series.

The same attributes are still written, and stand in when a variable has lost its own.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

import xarray as xr

from xsynth.ensemble.carried import Places, options_of_variable
from xsynth.record.limits.rules import Rules
from xsynth.record.series import sites
from xsynth.record.series.layout import Layout, Variable


def as_earlier_releases_wrote(
    variable: Variable, attrs: Mapping[Any, Any], layout: Layout
) -> dict[str, Any]:
    """`attrs` are those of the whole. Which dimensions are sites was not written down."""
    options = json.loads(attrs.get("xsynth_options", "{}"))
    rules = Rules.from_json(attrs["xsynth_rules"]) if "xsynth_rules" in attrs else None
    known = rules is not None and variable.name in rules.units
    carried = {
        "method": attrs.get("xsynth_method"),
        "uncertain": "xsynth_uncertainty" in attrs,
        "made_to_differ": attrs.get("xsynth_made_to_differ"),
        "n_years_fitted": _count_years(str(attrs.get("xsynth_years_fitted", ""))),
        "name": variable.name,
        "units": rules.units[variable.name] if rules and known else variable.first.units,
        "holds": "totals",
        "places": Places.of(variable.numbers).labels,
        "options": options_of_variable(variable, options, layout),
        "rules": rules.share_of(variable.name) if rules and known else None,
    }
    if "xsynth_change_shapes" in attrs:
        stated = json.loads(attrs["xsynth_change_shapes"])
        shapes = [stated["shapes"].get(key) for key in _keys(variable, stated["dims"])]
        carried["trend"] = {"places": carried["places"], "shapes": shapes}
    return {key: value for key, value in carried.items() if value is not None}


def earlier_population(variable: Variable, stated: Mapping[str, Any], units: str) -> dict[str, Any]:
    """The whole ensemble's population, with this variable's series named as they now are."""
    place = {key: i for i, key in enumerate(_keys(variable, stated["dims"]))}
    parted = (key.partition(" less ") for key in stated["series"])
    return {
        "daily": False,
        **stated,
        "places": Places.of(variable.numbers).labels,
        "units": units,
        "series": [f"{place.get(key)}{less}{above}" for key, less, above in parted],
    }


def _keys(variable: Variable, dims: list[str]) -> list[str]:
    """By place: the name of its series, which has a label along each of the former `dims`."""
    numbers: xr.DataArray = variable.numbers
    place = dict(variable.first.place)
    selected = {
        dim: str(numbers[name].item())
        for dim in dims
        if dim not in place
        and (name := dim if dim in numbers.coords else sites.selected_site(numbers))
        if not numbers[name].ndim
    }
    return [
        " ".join([str(s.name), *(f"{d}={x}" for d, x in sorted([*s.place, *selected.items()]))])
        for s in variable.series
    ]


def _count_years(text: str) -> int:
    """Of runs such as '1950-1953, 1960' or '1950/51-1952/53'."""
    runs = re.findall(r"(\d+)(?:/\d+)?(?:-(\d+)(?:/\d+)?)?", text)
    return sum(int(last or first) - int(first) + 1 for first, last in runs)
