"""What one variable carries in its attributes: its sites, options and distributions, as text."""

import base64
import json
import math
from collections.abc import Hashable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing, warn
from xsynth.record.cleaning import masked
from xsynth.record.limits.rules import present_names
from xsynth.record.series import sites
from xsynth.record.series.layout import Layout, Variable

# --------------------------------------------------------------------------------------------------
# Values as the text of an attribute.


def to_json(values: Mapping[str, Any]) -> str:
    return json.dumps(_plain(values), sort_keys=False)


def sorted_json(options: Mapping[str, Any]) -> str:
    return json.dumps(_plain(options), sort_keys=True)


def packed(values: Floats, dtype: str = "<f4") -> dict[str, Any]:
    key = np.dtype(dtype).name
    return {"shape": values.shape, key: base64.b64encode(values.astype(dtype).tobytes()).decode()}


def unpacked(stated: Mapping[str, Any]) -> Floats:
    key, dtype = ("float32", "<f4") if "float32" in stated else ("float64", "<f8")
    flat = np.frombuffer(base64.b64decode(stated[key]), dtype)
    return flat.reshape(stated["shape"]).astype(np.float64)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, float) and np.isinf(value):
        return None  # It is an open bound, and JSON has no infinity.
    if value is None or isinstance(value, str | int | float):
        return value
    return [_plain(item) for item in value]


# --------------------------------------------------------------------------------------------------
# Find the sites that an ensemble was made for, after it has been selected, renamed or stacked.


class Places(NamedTuple):
    """Places are numbered along these coordinates, with the last running fastest."""

    labels: dict[str, Any]  # by coordinate; for a dimension that has none, only its length

    @classmethod
    def of(cls, array: xr.DataArray) -> "Places":
        names = {dim: sites.main_coordinate(array, dim) for dim in array.dims}
        return cls(
            {
                str(name or dim): sites.as_text(array[name]) if name else array.sizes[dim]
                for dim, name in names.items()
            }
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n if isinstance(n, int) else len(n) for n in self.labels.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def along(self, array: xr.DataArray) -> dict[str, xr.Variable]:
        """For each coordinate that can be found in `array`: the positions there, or else -1."""
        positions = {}
        for name, labels in self.labels.items():
            if isinstance(labels, int):
                if array.sizes.get(name) == labels:
                    positions[name] = xr.Variable(name, np.arange(labels))
            elif (coordinate := self._coordinate(array, name)) is not None:
                position = {label: i for i, label in enumerate(labels)}
                held = [position.get(label, -1) for label in sites.as_text(array[coordinate])]
                coordinate_labels = array[coordinate]
                positions[name] = xr.Variable(
                    coordinate_labels.dims, np.reshape(held, coordinate_labels.shape)
                )
        return positions

    def numbers_in(self, array: xr.DataArray) -> Array:
        """Like `array`: the number of each of its places, or -1 for one that is not known."""
        by_dimension, numbers = self.along(array), xr.Variable((), 0)
        for name, size in zip(self.labels, self.shape, strict=True):
            position = by_dimension.get(name, xr.Variable((), 0 if size == 1 else -1))
            if size == position.size == 1:
                position = position * 0  # A lone place can only have been relabelled.
            numbers = (numbers * size + position).where((numbers >= 0) & (position >= 0), -1)
        return np.asarray(numbers.set_dims(dict(array.sizes)).to_numpy())

    def _coordinate(self, array: xr.DataArray, name: str) -> Hashable | None:
        """That of its own name, unless another has the labels that it has lost."""
        labels = self.labels[name]
        known = set(labels)
        if name in array.coords and known & set(sites.as_text(array[name])):
            return name
        others = {
            other: sites.as_text(coordinate)
            for other, coordinate in array.coords.items()
            if other not in self.labels
            and other != "downstream"
            and coordinate.ndim <= 1
            and (coordinate.dtype.kind in "OUT" or other in array.indexes or not coordinate.ndim)
        }
        same = [other for other, its_labels in others.items() if its_labels == labels]
        some = [other for other, its_labels in others.items() if set(its_labels) <= known]
        return next(iter([*same, *some, *([name] if name in array.coords else [])]), None)


# --------------------------------------------------------------------------------------------------
# The options with which a record was read, dealt out to its variables and gathered again.

Share = Mapping[str, Any]

_YEARS_IN_USE = "since", "until"
_OF_THE_RECORD = (
    "freq", "year_start_month", "gaps", "min_coverage", *_YEARS_IN_USE, "as_of", "stamps",
    "timezone", "members",
)  # fmt: skip
_BY_VARIABLE = "missing_values", "zero_values", "aggregate", "zero_threshold", "bounds", "absent"


def options_of_variable(
    variable: Variable, options: Mapping[str, Any], layout: Layout
) -> dict[str, Any]:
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


def common_option(carried: Sequence[Share], key: str) -> Any:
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


def gathered_options(carried: Sequence[tuple[Variable, Share]], holds: str) -> dict[str, Any]:
    """The options again, for the variables' present names, labels and units.

    Each variable comes with all that it carries. `holds` is "totals" or "gains".
    """
    shares = [items["options"] for _, items in carried]
    options = {key: common_option([items for _, items in carried], key) for key in _OF_THE_RECORD}
    options["record_step"] = shares[0].get("record_step")
    options |= {key: {} for key in _BY_VARIABLE} | {"mask": [], "running_totals": [], "ordered": []}
    now = present_names({variable.name: items["name"] for variable, items in carried})
    for variable, items in carried:
        share, name = items["options"], variable.name
        for key, value in _in_present_units(variable, items, holds).items():
            options[key][name] = value
        options["mask"] += _masks(variable, items)
        if share.get("running_totals"):
            options["running_totals"].append(name)
        options["ordered"] += [
            [name, now[upper]] for upper in share.get("below", ()) if upper in now
        ]
    if any(share.get("no_other_order") for share in shares):
        options["ordered"].append(False)
    for key in ("missing_values", "zero_values"):
        values = list(options[key].values())
        if len(values) == len(carried) and values and values.count(values[0]) == len(values):
            options[key] = values[0]
    # An empty list of codes declares that there are none.
    return {k: v for k, v in options.items() if v or (v == [] and k.endswith("_values"))}


def _in_present_units(variable: Variable, claim: Share, holds: str) -> dict[str, Any]:
    series = variable.first
    share = {k: v for k, v in claim["options"].items() if k in _BY_VARIABLE}
    if claim["holds"] != holds:
        share.pop("bounds", None)  # The bounds of a network's totals are not those of its gains.
    conversion = series.meaning.conversion(claim["units"], series.units)
    if conversion:
        if "zero_threshold" in share:
            share["zero_threshold"] *= conversion.scale
        if "bounds" in share:
            share["bounds"] = [None if x is None else conversion.of(x) for x in share["bounds"]]
        return share
    lost = [key for key in ("zero_threshold", "bounds") if any(np.ravel(share.get(key, 0)))]
    if lost:
        warn(
            f"{variable.name} was fitted in {claim['units']!r}, which cannot be converted to its "
            f"{series.units!r}, so {listing(lost)} no longer holds. Pass it again in the new units"
        )
    return {key: value for key, value in share.items() if key not in (*lost, "aggregate")}


def _masks(variable: Variable, claim: Share) -> list[str]:
    if not (masks := claim["options"].get("mask")):
        return []
    fitted, held = Places(claim["places"]), variable.numbers.to_numpy() >= 0
    places = fitted.numbers_in(variable.numbers)[held]
    texts = []
    for chosen, first, last in masks:
        if len(chosen) == fitted.size:
            texts.append(f"{variable.name}:{first}:{last}")
            continue
        if (places < 0).any():
            warn(
                f"the sites of {variable.name} no longer have the labels that it was fitted with, "
                f"so its mask from {first} to {last} is left out. Pass mask= with the new labels"
            )
        labels = np.array(variable.labels)[np.isin(places, chosen)]
        texts += [f"{label}:{first}:{last}" for label in labels]
    return texts


# --------------------------------------------------------------------------------------------------
# The distributions that an ensemble was drawn from, so that any part of it knows the whole's.

MAX_CELLS = 25_000  # periods times series; beyond this the attributes would pass 2 MB

Column = tuple[int, str]  # the number of a series, and a suffix if it is that series' gain


class Population(NamedTuple):
    cells: Floats  # (period, column, 1 + point): the zero probability, then the condensed values
    start_month: int
    wander: float  # the variance of a realization's own mean, in annual variances
    daily: bool = False  # whether the cells are of the days in each month
    relabelled: bool = False  # whether the realizations may be others than those drawn from it

    def share_of(self, variable: Variable, columns: Sequence[Column]) -> dict[str, Any] | None:
        """What one variable carries with it."""
        place = {s: i for i, s in enumerate(variable.numbers.to_numpy().ravel().tolist())}
        held = [i for i, (s, _) in enumerate(columns) if s in place]
        if not held:
            return None
        return {
            "places": Places.of(variable.numbers).labels,
            "units": variable.first.units,
            "series": [f"{place[columns[i][0]]}{columns[i][1]}" for i in held],
            "start_month": self.start_month,
            "wander": self.wander,
            "daily": self.daily,
            **packed(self.cells[:, held]),
        }

    @classmethod
    def of_shares(
        cls, shares: Sequence[tuple[Variable, Mapping[str, Any]]], suffixes: Sequence[str]
    ) -> "Population | None":
        """By series, in its present units, with NaN for any that is not known."""
        if not shares:
            return None

        def form(share: Mapping[str, Any]) -> tuple[Any, ...]:
            return share["shape"][0], share["shape"][2], share["start_month"], share["daily"]

        first = shares[0][1]
        cells = np.full((first["shape"][0], len(suffixes), first["shape"][2]), np.nan)
        for variable, share in shares:
            series, numbers = variable.first, variable.numbers.to_numpy()
            conversion = series.meaning.conversion(share["units"], series.units)
            if conversion is None or form(share) != form(first):
                continue
            stated, column = unpacked(share), {key: i for i, key in enumerate(share["series"])}
            stated[..., 1:] = conversion.of(stated[..., 1:])
            places = Places(share["places"]).numbers_in(variable.numbers)[numbers >= 0]
            for s, place in zip(variable.columns.tolist(), places.tolist(), strict=True):
                if (key := f"{place}{suffixes[s]}") in column:
                    cells[:, s] = stated[:, column[key]]
        wander = max(share["wander"] for _, share in shares)
        return cls(cells, first["start_month"], wander, first["daily"])
