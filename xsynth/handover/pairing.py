"""Pair an ensemble with the record that it stands for, series by series."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xsynth import checks
from xsynth.ensemble import claims
from xsynth.ensemble.intake import Ensemble, Watch
from xsynth.handover.matching import Parties, match
from xsynth.kernels.networks.tree import Reaches
from xsynth.messages import listing, warn
from xsynth.options.declared import Cleaning, Clocking, Editing, Reading, Screening
from xsynth.options.signatures import completed, options_of, picked
from xsynth.record.cleaning import as_record, edited, within
from xsynth.record.meaning import time_methods
from xsynth.record.meaning.decided import MEANING, STATED_KIND, Meaning
from xsynth.record.periods import Periods, read_periods
from xsynth.record.present import in_the_present, years_within_reach
from xsynth.record.reaches import with_gains
from xsynth.record.series import variables
from xsynth.record.series.layout import Layout
from xsynth.record.series.meanings import in_steps_of, own_share, warn_of_units, with_meanings
from xsynth.record.series.network import COORDINATE, carrying, holds_gains, network_of_totals
from xsynth.record.series.variables import as_dataset, own_attrs, with_own_attrs
from xsynth.record.time import clock
from xsynth.record.time.axis import TimeAxis, years_of_days
from xsynth.record.time.calendars import DAY
from xsynth.record.time.timeline import Timeline


class Wording(NamedTuple):
    """How errors speak of the two sides, and what they advise."""

    parties: Parties = Parties("the record")
    to_choose: str = "pass variables="


FOR_ENSEMBLES = Wording()


@dataclass(frozen=True)
class Pair:
    ensemble: Ensemble
    obs: xr.Dataset  # with the ensemble's variables, sites and order of dimensions
    timeline: Timeline  # of `obs`
    options: Mapping[str, Any]  # how to read it as the ensemble was aggregated, and in its units
    extra_dims: list[Hashable]  # the ensemble's own, such as a grid of climates
    inherited: Mapping[str, Any]  # those options that the ensemble carries
    years_inherited: bool  # whether it is left to those to say which years of the record count

    @property
    def layout(self) -> Layout:
        """The ensemble's, without its own dimensions."""
        return self.ensemble.layout(self.extra_dims)

    def read(self, freq: str, detailed: bool = False, **changed: Any) -> Periods:
        """With the ensemble's network and no other, and in the ensemble's climate."""
        # The threshold is for periods. Applied to days, it would take out the record's drizzle.
        threshold = {"zero_threshold": 0} if freq == "daily" else {}
        options = {**self.options, "freq": freq, **threshold, **changed}
        record = self.on_network(
            read_periods(self.obs, options, timeline=self.timeline, detailed=detailed)
        )
        if not options["as_of"]:
            return record
        observed = self.layout.keep(record.layout.positions_of(self.layout) >= 0)
        return in_the_present(record, self.obs, options, *self.ensemble.provenance.trends(observed))

    def read_like(self, axis: TimeAxis, **changed: Any) -> Periods:
        """In steps as long as those of `axis`, which may be shorter than a day."""
        if axis.step != "sub-daily":
            return self.read(axis.step, **changed)
        finer = in_steps_of(self.layout, axis.step)
        ways = {v.name: _aggregation(v.first.meaning) for v in finer.variables}
        options = {**self.options, "zero_threshold": 0, "aggregate": ways, **changed}
        obs = edited(self.obs, options)
        timeline = self.timeline if obs is self.obs else Timeline.of(obs)
        bins = timeline.bins_within_days(int(axis.ends[0] - axis.starts[0]))
        options |= dict.fromkeys(options_of(Editing))
        return self.on_network(read_periods(obs, options, timeline=timeline, bins=bins))

    def watches(self, record: Periods) -> list[Watch]:
        """Check that the ensemble fits the record and its own claims: now, or as it is computed."""
        observed = self.layout.keep(record.layout.positions_of(self.layout) >= 0)
        watches = claims.beside_the_record(self.ensemble, self.layout, record)
        if self.years_inherited:
            watches += claims.on_the_years(self.ensemble, observed, self.obs)
        return watches + claims.on_given_days(self.ensemble, observed)

    def on_network(self, record: Periods) -> Periods:
        layout = Layout(record.layout.template.drop_vars(COORDINATE, errors="ignore"))
        network = network_of_totals(self.layout)
        return replace(record, layout=carrying(layout, network) if network else layout)

    def with_gains(self, record: Periods) -> tuple[Periods, Reaches | None]:
        network = network_of_totals(record.layout)
        return with_gains(record, network.tree(record.layout)) if network else (record, None)


def pair_up(
    obj: xr.Dataset | xr.DataArray | Ensemble,
    obs: xr.Dataset | xr.DataArray,
    given: Mapping[str, Any],
    *,
    whole_record: bool,
    as_fitted: bool = True,
    wording: Wording = FOR_ENSEMBLES,
) -> Pair:
    """`given` overrides the reading options in the ensemble's attributes wherever it is not None.

    With `whole_record`, the record may hold no site or variable that the ensemble lacks.
    Unless `as_fitted`, it keeps the years that the fit left out.
    """
    ensemble = obj if isinstance(obj, Ensemble) else Ensemble.of(obj, for_both(given))
    record, parties = as_dataset(obs), wording.parties
    single = len(ensemble.names) == 1 == len(record.data_vars)
    if single and variables.UNNAMED in (ensemble.names[0], *record.data_vars):
        record = record.rename({next(iter(record.data_vars)): ensemble.names[0]})
    if holds_gains(ensemble.ds) != holds_gains(record):
        warn(
            f"only one of {parties.target} and {parties.given} is marked as gains between gauges. "
            "If the other holds totals, convert it with synth.gains()"
        )
    record, timeline = on_the_fitted_clock(ensemble, record, given)
    if "realization" in record.dims:
        raise ValueError(
            f"{parties.given} has a 'realization' dimension, as only an ensemble does; select one, "
            "or pass members='realization' to pool its runs"
        )
    ensemble = ensemble.only(given.get("variables"))
    time_dim = timeline.dim
    chosen = (
        ensemble.provenance.as_array or given.get("variables") or ensemble.provenance.was_chosen
    )
    _check_variables(ensemble, record, time_dim, whole_record and not chosen, wording)

    unused = [n for n in variables.numeric_along(record, time_dim) if n not in ensemble.names]
    record = record.drop_vars([*unused, "realization"], errors="ignore")
    dims = {dim for name in ensemble.names for dim in record[name].dims} - {time_dim}
    whole = dims - ({variables.VARIABLE_DIM} if chosen else set()) if whole_record else set()
    layout = ensemble.layout()
    record = match(record, layout.template, parties, set(record.dims) - dims, whole)
    extra_dims: dict[Hashable, None] = {}
    for name in ensemble.names:
        ours, theirs = ensemble.ds[name], record[name]
        if lacking := [dim for dim in theirs.dims if dim not in (*ours.dims, time_dim)]:
            raise ValueError(
                f"{name!r} has the dimension {lacking[0]!r} in {parties.given} only, and in "
                f"{parties.target} it has {listing(ours.dims)}; rename them to match"
            )
        shared = [dim for dim in ours.dims if dim in theirs.dims and dim != "time"]
        extra_dims |= {d: None for d in ours.dims if d not in (*shared, "realization", "time")}
        record[name] = theirs.transpose(time_dim, *shared)

    ensemble, record = _with_one_meaning(ensemble, record, timeline, given.get("aggregate"))
    years_inherited = all(given.get(key) is None for key in claims.OF_THE_YEARS)
    if years_inherited and as_fitted:
        claims.warn_if_joined(ensemble, "if they are, pass since= or until= to say so, or False")
    carried = ensemble.provenance.options(ensemble.layout(list(extra_dims)))
    options = picked(Cleaning, carried)
    asked = {key: value for key, value in picked(Cleaning, given).items() if value is not None}
    inherited = {key: options.pop(key, None) for key in ("since", "until", "as_of")}
    if as_fitted and not clock.is_done(record, "members"):
        inherited = {key: value for key, value in inherited.items() if key not in asked}
        options |= _fitting(inherited, timeline, ensemble.start_month, parties)
    layout = ensemble.layout(list(extra_dims))
    warn_of_units(layout, given.get("aggregate"))
    ways = {variable.name: _aggregation(variable.first.meaning) for variable in layout.variables}
    # The record is on its clock, and each of its variables has its kind.
    options |= (
        asked | dict.fromkeys([*options_of(Clocking), "members", "kind"]) | {"aggregate": ways}
    )
    ordered = record.drop_vars(ensemble.names).assign({n: record[n] for n in ensemble.names})
    options |= {"variables": ensemble.names, "year_start_month": ensemble.start_month}
    reading = completed(Reading, options) | {"to_units": [series.units for series in layout.series]}
    return Pair(
        ensemble,
        ordered,
        timeline,
        reading,
        list(extra_dims),
        carried,
        years_inherited and as_fitted,
    )


def for_both(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that hold for the ensemble as well as for its record."""
    return {key: options.get(key) for key in ("kind", "aggregate", *options_of(Screening))}


def on_the_fitted_clock(
    ensemble: Ensemble, obs: xr.Dataset | xr.DataArray, given: Mapping[str, Any]
) -> tuple[xr.Dataset, Timeline]:
    """With any members pooled. A record of another step than the fitted one inherits no clock."""
    stated = {key: value for key, value in picked(Clocking, given).items() if value is not None}
    inherited = {key: value for key, value in ensemble.provenance.clock().items() if value}
    if inherited and clock.finest_step(as_dataset(obs)) in ensemble.provenance.record_steps:
        stated = inherited | stated
    record = as_record(obs, stated)
    pooling = given.get("members")
    if pooling is None and ensemble.provenance.option("members") in record.dims:
        pooling = ensemble.provenance.option("members")
    if pooling:
        carried = ensemble.provenance.options(ensemble.layout(ensemble.scenarios))
        asked = {key: value for key, value in given.items() if value is not None}
        record = edited(record, completed(Cleaning, carried | asked | {"members": pooling}))
    return record, Timeline.of(record)


def _aggregation(meaning: Meaning) -> str:
    return "sum" if meaning.summed else "mean"


def _with_one_meaning(
    ensemble: Ensemble, record: xr.Dataset, timeline: Timeline, aggregate: Any
) -> tuple[Ensemble, xr.Dataset]:
    """Each variable is what the ensemble says, unless the record has better evidence."""
    ds, record = ensemble.ds.copy(), with_meanings(record, ensemble.names, timeline, {})
    for variable in ensemble.layout().variables:
        (name, label), series = variable.key, variable.first
        theirs = Meaning.from_json(own_attrs(record[name].attrs, label)[MEANING])
        meaning = series.meaning
        if theirs.basis > meaning.basis:
            meaning = theirs._replace(method="", name=label)
        is_silent = not (series.meaning.units or series.meaning.cell_method)
        stated = own_share(aggregate, label, name)
        if stated in (None, "auto") and is_silent:
            stated = _aggregation(theirs)
        meaning = time_methods.settle(meaning, series.attrs, ensemble.timeline.step, stated)
        for side in (ds.variables[name], record.variables[name]):
            stacked = variables.VARIABLE_DIM in side.dims
            changes = {MEANING: meaning.to_json(), STATED_KIND: None}
            side.attrs = with_own_attrs(side.attrs, label if stacked else None, changes)
    return ensemble.holding(ds, ensemble.names), record


def _fitting(
    inherited: Mapping[str, Any], timeline: Timeline, start_month: int, parties: Parties
) -> dict[str, Any]:
    """Those of ``since``, ``until`` and ``as_of`` that suit the record in hand."""
    options = {key: value for key, value in inherited.items() if value}
    if not options:
        return options
    years = years_of_days(timeline.calendar, timeline.stamps // DAY, start_month)
    kept = within(timeline, options.get("since", "0"), options.get("until", "9999"))
    unsuited: list[str] = []
    if not kept.all() and len(np.unique(years[kept])) < checks.MIN_RECORD_YEARS:
        unsuited, kept = [key for key in ("since", "until") if key in options], kept | True
    if "as_of" in options:
        reach = years_within_reach(years[kept].min(), years[kept].max())
        unsuited += [] if options["as_of"] in reach else ["as_of"]
    if unsuited:
        fitted = listing(f"{key}={options[key]!r}" for key in unsuited)
        warn(
            f"{parties.target} was fitted with {fitted}, but {parties.given} is of other years, "
            f"so it is used as it stands. Pass {unsuited[0]}=False to say that this is meant"
        )
    return {key: value for key, value in options.items() if key not in unsuited}


def _check_variables(
    ensemble: Ensemble, record: xr.Dataset, time_dim: str, strict: bool, wording: Wording
) -> None:
    given, target, _ = wording.parties
    observed = variables.numeric_along(record, time_dim)
    if lacking := [name for name in ensemble.names if name not in observed]:
        raise ValueError(
            f"{target} has {listing(map(repr, lacking))}, but the variables of {given} are "
            f"{listing(map(repr, observed))}; add or rename them to match"
        )
    if strict and len(observed) > len(ensemble.names):
        measured = variables.select(record, time_dim, None)[1]
        if unused := [name for name in measured if name not in ensemble.names]:
            raise ValueError(
                f"{given} has {listing(map(repr, unused))}, which {target} lacks; "
                f"to use the rest, {wording.to_choose}{ensemble.names}"
            )
