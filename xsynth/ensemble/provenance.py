"""What an ensemble carries of its making. One type reads, checks, extends and attaches it.

Each variable carries all that concerns it, in the units and under the labels in which it was
stated. So no rename, conversion, merge or selection can part the two. The attributes of the whole
are derived from that, and are read only for a variable that has lost its own. Whether it is still
true after a join or arithmetic is for `claims` to say.
"""

import json
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from secrets import randbits
from typing import Any

import numpy as np
import xarray as xr

from xsynth.ensemble.carried import (
    Column,
    Places,
    Population,
    common_option,
    gathered_options,
    options_of_variable,
    packed,
    sorted_json,
    to_json,
    unpacked,
)
from xsynth.ensemble.earlier_releases import as_earlier_releases_wrote, earlier_population
from xsynth.ensemble.labels import as_synthetic, credited, is_synthetic
from xsynth.ensemble.recent import Recent
from xsynth.kernels.records.climate import NONE
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing, warn
from xsynth.record.limits.rules import Rules
from xsynth.record.meaning import time_methods
from xsynth.record.meaning.decided import MEANING, STATED_KIND
from xsynth.record.series.layout import Layout, Variable
from xsynth.record.series.network import Network, holds_gains
from xsynth.record.series.variables import BY_LABEL, VARIABLE_DIM, with_own_attrs
from xsynth.record.time.axis import TimeAxis
from xsynth.record.trends import PassedOn, Present
from xsynth.version import __version__

_CARRIED, _POPULATION = "xsynth_provenance", "xsynth_population"
_OF_A_VARIABLE = _CARRIED, _POPULATION, MEANING, STATED_KIND, time_methods.SUMMED_RATE, BY_LABEL
# The realization coordinate has a copy of these, for arithmetic that drops a variable's attributes.
_SPARE = (
    "xsynth_method",
    "xsynth_options",
    "xsynth_rules",
    "xsynth_made_to_differ",
    "xsynth_uncertainty",
)
_OF_THE_FIT = "xsynth_options", "xsynth_rules", "title", "source"

Key = tuple[Hashable, str]  # of a `Variable`
Carried = Mapping[str, Any]


@dataclass(frozen=True)
class Provenance:
    attrs: Mapping[Any, Any]  # of the whole
    carried: Mapping[Key, Carried]
    populations: Mapping[Key, Carried]
    relabelled: bool  # whether the realizations may be others than those that were generated
    as_array: bool  # whether the ensemble is a DataArray
    array_name: Hashable | None = None

    @classmethod
    def read(cls, obj: xr.Dataset | xr.DataArray, layout: Layout) -> "Provenance":
        """`layout` is that of `obj`. What its variables lack is taken from the whole."""
        on_realizations = obj["realization"].attrs if "realization" in obj.coords else {}
        carried, populations = {}, {}
        for variable in layout.variables:
            its_attrs = variable.first.attrs
            whole = {**on_realizations, **its_attrs, **obj.attrs}
            carried[variable.key] = (
                json.loads(its_attrs[_CARRIED])
                if _CARRIED in its_attrs
                else as_earlier_releases_wrote(variable, whole, layout)
            )
            if _POPULATION in its_attrs:
                populations[variable.key] = json.loads(its_attrs[_POPULATION])
            elif _POPULATION in on_realizations and _CARRIED not in its_attrs:
                stated = json.loads(on_realizations[_POPULATION])
                units = carried[variable.key]["units"]
                populations[variable.key] = earlier_population(variable, stated, units)
        is_array = isinstance(obj, xr.DataArray)
        attrs = {
            key: value
            for key, value in obj.attrs.items()
            if not is_array or key == "history" or (_is_ours(key) and key not in _OF_A_VARIABLE)
        }
        spare = {key: value for key, value in on_realizations.items() if key in _SPARE}
        return cls(
            spare | attrs, carried, populations, not spare, is_array, obj.name if is_array else None
        )

    @classmethod
    def afresh(
        cls, layout: Layout, attrs: Mapping[Any, Any], form: str, **made: Any
    ) -> "Provenance":
        """For a new ensemble. `form` is "Dataset", "DataArray" or "unnamed DataArray"."""
        carried = {variable.key: {**made, "sites_known": True} for variable in layout.variables}
        name = layout.names[0] if form == "DataArray" else None
        return cls(attrs, carried, {}, False, form != "Dataset", name)

    # What it says

    def _first(self, key: str, default: Any) -> Any:
        return next(
            (carried[key] for carried in self.carried.values() if carried.get(key)), default
        )

    @property
    def method(self) -> str:
        return str(self._first("method", ""))

    @property
    def is_uncertain(self) -> bool:
        """Whether it was made with ``uncertainty=True``."""
        return all(carried.get("uncertain") for carried in self.carried.values())

    @property
    def made_to_differ(self) -> str:
        told = (carried.get("made_to_differ") for carried in self.carried.values())
        return "; ".join(dict.fromkeys(way for text in told if text for way in text.split("; ")))

    @property
    def n_years_fitted(self) -> int:
        """0 if that is not known."""
        return int(self._first("n_years_fitted", 0))

    def option(self, name: str) -> Any:
        """One that holds for the whole record, such as ``freq``; None if it is not known."""
        return common_option(list(self.carried.values()), name)

    @property
    def record_steps(self) -> set[str | None]:
        """Of the records that its variables were fitted to; None where that is not known."""
        return {carried["options"].get("record_step") for carried in self.carried.values()}

    def clock(self) -> dict[str, Any]:
        """The options that put the fitted record on its clock."""
        absent = {key[0]: carried["options"].get("absent") for key, carried in self.carried.items()}
        alike = len(set(absent.values())) == 1
        return {
            "stamps": self.option("stamps"),
            "timezone": self.option("timezone"),
            "absent": absent.popitem()[1] if alike else {k: v for k, v in absent.items() if v},
        }

    @property
    def was_chosen(self) -> bool:
        """Whether it was fitted to only some of the record's variables."""
        return any(carried["options"].get("chosen") for carried in self.carried.values())

    @property
    def has_given_days(self) -> bool:
        return any("recent" in carried for carried in self.carried.values())

    def of(self, variable: Variable) -> Carried:
        return self.carried[variable.key]

    def options(self, layout: Layout) -> dict[str, Any]:
        """How to read a record as the fit did, for the present names, labels and units."""
        return gathered_options([(v, self.of(v)) for v in layout.variables], _holds(layout))

    def rules(self, layout: Layout) -> Rules:
        """A variable that carries none has those of its kind."""
        by_kind, shares = Rules.by_kind(layout), {}
        for variable in layout.variables:
            carried = self.of(variable)
            share = dict(carried.get("rules") or by_kind.share_of(variable.name))
            if carried["holds"] != _holds(layout) and variable.first.kind.supply:
                share = {"name": share["name"], "units": share["units"]}
            shares[variable.name] = share
        return Rules.of_shares(shares, layout)

    def population(
        self, layout: Layout, suffixes: Sequence[str] | None = None
    ) -> Population | None:
        shares = [
            (v, self.populations[v.key]) for v in layout.variables if v.key in self.populations
        ]
        population = Population.of_shares(shares, suffixes or [""] * len(layout.series))
        return population and population._replace(relabelled=self.relabelled)

    def warn_if_population_is_lost(self, layout: Layout) -> None:
        lost = [
            variable.name
            for variable in layout.variables
            if (stored := self.populations.get(variable.key))
            and (Places(stored["places"]).numbers_in(variable.numbers) < 0).any()
        ]
        if lost:
            warn(
                f"the sites of {listing(lost)} no longer have the labels that it was generated "
                "with, so its distributions are estimated from its values. A part of the ensemble "
                "may then be changed a little differently from the whole; rescale first"
            )

    def trends(self, layout: Layout) -> tuple[Array | None, PassedOn | None]:
        """By series: the shapes that ``as_of=`` found, and what came of those of absent gauges."""
        shapes, passed_on = np.full(len(layout.series), NONE), None
        for variable in layout.variables:
            carried = self.of(variable)
            if "trend" not in carried:
                if carried["options"].get("as_of") or not self.option("as_of"):
                    return None, None
                continue  # It comes from a fit without as_of=.
            fitted, held = Places(carried["trend"]["places"]), variable.numbers.to_numpy() >= 0
            places = fitted.numbers_in(variable.numbers)[held]
            its_shapes = [
                carried["trend"]["shapes"][place] if place >= 0 else None for place in places
            ]
            if None in its_shapes:
                warn(
                    f"the sites of {variable.name} no longer have the labels that it was fitted "
                    "with, so the trends that as_of= takes out are sought again in this record"
                )
                return None, None
            shapes[variable.columns] = its_shapes
            if (stated := carried["trend"].get("passed_on")) and len(set(places)) < fitted.size:
                factors = unpacked(stated)
                passed_on = passed_on or PassedOn(
                    stated["first_year"], np.ones((len(factors), 12, len(shapes)))
                )
                for s, place in zip(variable.columns, places, strict=True):
                    if place in stated["places"]:
                        passed_on.factors[..., s] = factors[..., stated["places"].index(place)]
        return shapes, passed_on

    def recent(self, layout: Layout, axis: TimeAxis) -> Recent | None:
        """The days that were ``given``, unless the ensemble no longer begins among them."""
        shares = [(v, self.of(v)["recent"]) for v in layout.variables if "recent" in self.of(v)]
        if not shares:
            return None
        recent, lost = Recent.of_shares(shares, len(layout.series), axis.calendar)
        if not recent.start <= axis.day_edges[0] < recent.start + max(len(recent.days), 1):
            return None
        if shares[0][1]["holds"] != _holds(layout):
            if network := Network.carried_by(layout.template):
                tree = network.tree(layout)
                recent = recent.changed(tree.gains if network.holds == "gains" else tree.totals)
            else:
                recent, lost = recent.changed(lambda x: x * np.nan), [v.name for v, _ in shares]
        if lost:
            warn(
                f"the days that were given for {listing(lost)} no longer fit its labels or units, "
                "so its first period is treated like any other"
            )
        return recent

    # How it grows

    def extended(self, event: str, differs: str = "", **attrs: str) -> "Provenance":
        """`differs` says how the event makes the ensemble unlike its record."""
        added = with_history(self.attrs, event) | {f"xsynth_{k}": v for k, v in attrs.items()}
        if not differs:
            return replace(self, attrs=added)

        def joined(before: str | None) -> str:
            return "; ".join(filter(None, [before, differs]))

        added["xsynth_made_to_differ"] = joined(self.made_to_differ)
        carried = {}
        for key, items in self.carried.items():
            carried[key] = {**items, "made_to_differ": joined(items.get("made_to_differ"))}
            carried[key].pop("level", None)
        return replace(self, attrs=added, carried=carried)

    def derived(self, layout: Layout, scenarios: Sequence[Hashable], event: str) -> "Provenance":
        """For other quantities that were computed from this ensemble. `layout` has no scenarios."""
        new = Provenance.afresh(
            layout,
            with_history({k: v for k, v in self.attrs.items() if k not in _OF_THE_FIT}, event),
            "Dataset",
            method=self.method,
            uncertain=self.is_uncertain,
            made_to_differ=self.made_to_differ,
            n_years_fitted=self.n_years_fitted,
            scenarios=list(map(str, scenarios)),
        )
        options = {key: self.option(key) for key in ("freq", "year_start_month")}
        return new.with_settings(layout, options, Rules())

    def carrying(self, layout: Layout, items: Callable[[Variable], Carried]) -> "Provenance":
        """With more for each variable to carry. An item of None is no longer carried."""
        carried = dict(self.carried)
        for variable in layout.variables:
            both = {**carried[variable.key], **items(variable)}
            carried[variable.key] = {key: item for key, item in both.items() if item is not None}
        return replace(self, carried=carried)

    def with_settings(
        self, layout: Layout, options: Mapping[str, Any], rules: Rules
    ) -> "Provenance":
        """Both are stated in the present names, labels and units. `layout` has no scenarios."""
        derived = {"xsynth_rules": rules.to_json()}
        if "xsynth_options" in self.attrs:
            limits = {key: options[key] for key in ("bounds", "ordered") if key in options}
            derived["xsynth_options"] = sorted_json(
                json.loads(self.attrs["xsynth_options"]) | limits
            )
        attrs = {key: derived.get(key, value) for key, value in self.attrs.items()}
        return replace(self, attrs=attrs).carrying(
            layout,
            lambda variable: {
                "name": variable.name,
                "units": variable.first.units,
                "holds": _holds(layout),
                "places": Places.of(variable.numbers).labels,
                "sites_known": True,
                "options": options_of_variable(variable, options, layout),
                "rules": rules.share_of(variable.name) if variable.name in rules.units else None,
            },
        )

    def with_trends(self, layout: Layout, present: Present) -> "Provenance":
        def trend(variable: Variable) -> Carried:
            numbers = variable.numbers.to_numpy().ravel()
            items: dict[str, Any] = {
                "places": Places.of(variable.numbers).labels,
                "shapes": np.append(present.trend.shapes, NONE)[numbers],
            }
            if present.passed_on is not None:
                factors = present.passed_on.factors[..., numbers]
                if len(places := np.flatnonzero((factors != 1).any(axis=(0, 1)) & (numbers >= 0))):
                    first_year = present.passed_on.first_year
                    items["passed_on"] = {"first_year": first_year, "places": places}
                    items["passed_on"] |= packed(factors[..., places])
            return {"trend": items}

        return self.carrying(layout, trend)

    def with_recent(self, layout: Layout, recent: Recent, calendar: str) -> "Provenance":
        holds = {"holds": _holds(layout)}
        return self.carrying(layout, lambda v: {"recent": recent.share_of(v, calendar) | holds})

    def without_likely_range(self) -> "Provenance":
        """For an outlook whose traces were changed after its given days."""
        carried = {
            key: {**items, "recent": items["recent"] | {"changed": True}}
            if "recent" in items
            else items
            for key, items in self.carried.items()
        }
        return replace(self, carried=carried)

    def with_level(self, layout: Layout, years: Floats) -> "Provenance":
        """`years` are the (year, series) means of the record, with amounts as rates for a day."""
        rows = np.pad([years.mean(axis=0), years.std(axis=0)], ((0, 0), (0, 1)))

        def level(variable: Variable) -> Carried:
            made_for = {"places": Places.of(variable.numbers).labels, "units": variable.first.units}
            return {"level": made_for | packed(rows[:, variable.numbers.to_numpy().ravel()])}

        return self.carrying(layout, level)

    def with_population(
        self, layout: Layout, population: Population | None, columns: Sequence[Column] = ()
    ) -> "Provenance":
        shares = {v.key: population and population.share_of(v, columns) for v in layout.variables}
        return replace(self, populations={key: share for key, share in shares.items() if share})

    def attach(self, result: xr.Dataset) -> Any:
        """Write it all on a new ensemble, which takes the form of the one that it came from."""
        result = result.copy()
        for name in {key[0] for key in self.carried} & set(result.data_vars):
            result.variables[name].attrs = credited(result.variables[name].attrs)
        for key, items in self.carried.items():
            if (name := key[0]) in result.data_vars:
                variable, population = result.variables[name], self.populations.get(key)
                changes = {
                    _CARRIED: to_json(items),
                    _POPULATION: population and to_json(population),
                }
                label = key[1] if VARIABLE_DIM in variable.dims else None
                variable.attrs = with_own_attrs(variable.attrs, label, changes)
        if "realization" in result.coords:
            spare = {key: self.attrs[key] for key in _SPARE if key in self.attrs}
            numbers = result.variables["realization"]
            numbers.attrs = {**plain_attrs(numbers.attrs), **spare}
        if not self.as_array:
            names = [key[0] for key in self.carried]
            said = is_synthetic(self.attrs)
            result.attrs = (
                dict(self.attrs) if said else as_synthetic(self.attrs, dict.fromkeys(names))
            )
            return result
        (array,) = result.data_vars.values()
        array = array.assign_attrs(self.attrs)
        array.name = self.array_name
        if "time" in array.coords:
            array["time"].attrs.pop("bounds", None)  # A DataArray cannot hold them.
        return array


def with_history(attrs: Mapping[Any, Any], event: str) -> dict[Any, Any]:
    """The new line has no date, so that equal runs give equal files."""
    lines = [str(attrs["history"])] if attrs.get("history") else []
    return {**attrs, "history": "\n".join([*lines, f"xsynth {__version__}: {event}"])}


def plain_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Without any of ours, as for a result that is no ensemble."""
    return {key: value for key, value in attrs.items() if not _is_ours(key)}


def former_units(obj: xr.Dataset | xr.DataArray) -> dict[str, str]:
    """By variable, as they were when the attributes of the whole were written."""
    attrs = {**obj["realization"].attrs, **obj.attrs}
    return Rules.from_json(attrs["xsynth_rules"]).units if "xsynth_rules" in attrs else {}


def forgotten(layout: Layout) -> Layout:
    """A record may once have been an ensemble. Its fit keeps only what each variable is."""
    template = layout.template.copy()
    template.attrs = plain_attrs(template.attrs)
    for name in layout.names:
        variable = template.variables[name]
        kept = {k: v for k, v in variable.attrs.items() if not _is_ours(k) or k in _OF_A_VARIABLE}
        for label in [None, *json.loads(kept.get(BY_LABEL, "{}"))]:
            kept = with_own_attrs(kept, label, {_CARRIED: None, _POPULATION: None})
        variable.attrs = kept
    return Layout(template)


def resolve_seed(seed: int | None) -> int:
    return randbits(63) if seed is None else seed


def _is_ours(key: Any) -> bool:
    return str(key).startswith("xsynth_")


def _holds(layout: Layout) -> str:
    return "gains" if holds_gains(layout.template) else "totals"
