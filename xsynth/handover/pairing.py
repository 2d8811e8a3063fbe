"""Pair an ensemble with the record that it stands for, series by series."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import xarray as xr

from xsynth.ensemble.intake import Ensemble
from xsynth.ensemble.provenance import stated_options
from xsynth.ensemble.remembered import shapes_of
from xsynth.handover.levels import warn_if_far_apart
from xsynth.handover.matching import Parties, match
from xsynth.kernels.networks.tree import Reaches
from xsynth.messages import listing, warn
from xsynth.options.declared import Cleaning, Reading
from xsynth.options.signatures import completed, picked
from xsynth.record.cleaning.editing import as_record, masked
from xsynth.record.meaning.quantities import stated_aggregation
from xsynth.record.periods import Periods, read_periods, warn_of_doubtful_sums
from xsynth.record.present import in_the_present
from xsynth.record.series import variables
from xsynth.record.series.layout import Layout
from xsynth.record.series.network import (
    COORDINATE,
    Network,
    carrying,
    network_of_totals,
    with_gains,
)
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
    options: Mapping[str, Any]  # how to read it as the ensemble was aggregated, and in its units
    extra_dims: list[Hashable]  # the ensemble's own, such as a grid of climates

    def read(self, freq: str, detailed: bool = False, **changed: Any) -> Periods:
        """With the ensemble's network and no other, and in the ensemble's climate."""
        # The threshold is for periods. Applied to days, it would take out the record's drizzle.
        threshold = {"zero_threshold": 0} if freq == "daily" else {}
        options = {**self.options, "freq": freq, **threshold, **changed}
        record = self._on_network(read_periods(self.obs, options, detailed=detailed))
        layout = self.ensemble.layout(self.extra_dims)
        warn_if_far_apart(self.ensemble, layout, record)
        if options["as_of"] is None:
            return record
        shapes = shapes_of(self.ensemble.ds, layout.keep(record.layout.positions_of(layout) >= 0))
        return in_the_present(record, self.obs, options, shapes)

    def _on_network(self, record: Periods) -> Periods:
        layout = Layout(record.layout.template.drop_vars(COORDINATE, errors="ignore"))
        network = network_of_totals(self.ensemble.layout(self.extra_dims))
        return replace(record, layout=carrying(layout, network) if network else layout)

    def with_gains(self, record: Periods) -> tuple[Periods, Reaches | None]:
        network = network_of_totals(record.layout)
        return with_gains(record, network.tree(record.layout)) if network else (record, None)


def pair_up(
    obj: xr.Dataset | xr.DataArray,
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
    ensemble, record, parties = Ensemble.of(obj), as_record(obs), wording.parties
    if "realization" in record.dims:
        raise ValueError(
            f"{parties.given} has a 'realization' dimension, as only an ensemble does; select one"
        )
    single = len(ensemble.names) == 1 == len(record.data_vars)
    if single and variables.UNNAMED in (ensemble.names[0], *record.data_vars):
        record = record.rename({next(iter(record.data_vars)): ensemble.names[0]})
    networks = (Network.carried_by(ds) for ds in (ensemble.ds, record))
    if len({bool(network and network.holds == "gains") for network in networks}) > 1:
        warn(
            f"only one of {parties.target} and {parties.given} is marked as gains between gauges. "
            "If the other holds totals, convert it with synth.gains()"
        )
    time_dim = Timeline.of(record).dim
    stated = stated_options(ensemble.attrs)
    ensemble = ensemble.only(given.get("variables"))
    chosen = isinstance(obj, xr.DataArray) or given.get("variables") or stated.get("variables")
    _check_variables(ensemble, record, time_dim, whole_record and not chosen, wording)

    unused = [
        n
        for n, v in record.data_vars.items()
        if _is_series(v, time_dim) and n not in ensemble.names
    ]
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

    options = {key: _restrict(value, layout) for key, value in picked(Cleaning, stated).items()}
    options["mask"] = [text for text in options.get("mask") or () if masked(text, layout.series)[0]]
    held = {one.variable for one in layout.series}
    options["running_totals"] = [v for v in options.get("running_totals") or () if v in held]
    chains = (c and [v for v in c if v in held] for c in options.get("ordered") or ())
    options["ordered"] = [chain for chain in chains if chain is False or len(chain) > 1] or None
    if not as_fitted:
        options |= {"since": None, "until": None, "as_of": None}
    options |= {key: value for key, value in picked(Cleaning, given).items() if value is not None}
    series = ensemble.layout(list(extra_dims)).series
    how = completed(Cleaning, options)["aggregate"]
    if isinstance(how, Mapping) or how == "auto":
        # The record may say less of itself than the one that was fitted did.
        warn_of_doubtful_sums(layout, how, ensemble.timeline)
        said = {one.variable: stated_aggregation(one.attrs, "time") for one in series}
        named = {} if how == "auto" else {k: v for k, v in how.items() if v != "auto"}
        options["aggregate"] = {name: way for name, way in said.items() if way} | named
    ordered = record.drop_vars(ensemble.names).assign({n: record[n] for n in ensemble.names})
    options |= {"variables": ensemble.names, "year_start_month": ensemble.start_month()}
    reading = completed(Reading, options) | {"to_units": [one.units for one in series]}
    return Pair(ensemble, ordered, reading, list(extra_dims))


def _is_series(variable: xr.DataArray, time_dim: str) -> bool:
    return time_dim in variable.dims and variable.dtype.kind in "fiu"


def _check_variables(
    ensemble: Ensemble, record: xr.Dataset, time_dim: str, strict: bool, wording: Wording
) -> None:
    given, target, _ = wording.parties
    observed = [name for name, v in record.data_vars.items() if _is_series(v, time_dim)]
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


def _restrict(option: Any, layout: Layout) -> Any:
    """A stored mapping by variable, without the variables that have since been dropped."""
    if not isinstance(option, Mapping):
        return option
    known = {*layout.names, *(series.variable for series in layout.series)}
    return {key: item for key, item in option.items() if key in known}
