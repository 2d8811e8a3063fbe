"""Pair an ensemble with the record that it stands for, series by series."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsynth.ensemble.intake import Ensemble
from xsynth.ensemble.provenance import stated_options
from xsynth.messages import listing
from xsynth.options.declared import Cleaning, Reading
from xsynth.options.signatures import completed, picked
from xsynth.record import cell_methods, units
from xsynth.record import variables as kinds
from xsynth.record.layout import id_coordinate, with_text_labels
from xsynth.record.periods import Periods, read_periods
from xsynth.record.timeline import Timeline


@dataclass(frozen=True)
class Pair:
    ensemble: Ensemble
    obs: xr.Dataset  # with the ensemble's variables, sites and order of dimensions
    options: Mapping[str, Any]  # how to read it as the ensemble was aggregated
    extra_dims: list[Hashable]  # the ensemble's own, such as a grid of climates

    def read_days(self) -> Periods:
        # The threshold is for periods. Applied to days, it would take out the record's drizzle.
        return read_periods(self.obs, {**self.options, "freq": "daily", "zero_threshold": 0})


def pair_up(
    obj: xr.Dataset | xr.DataArray,
    obs: xr.Dataset | xr.DataArray,
    given: Mapping[str, Any],
    *,
    whole_record: bool,
) -> Pair:
    """`given` overrides the reading options in the ensemble's attributes wherever it is not None.

    With `whole_record`, the record may hold no site or variable that the ensemble lacks.
    """
    ensemble = Ensemble.of(obj)
    record = with_text_labels(kinds.as_dataset(obs))
    if "realization" in record.dims:
        raise ValueError("the record has a 'realization' dimension; is it the ensemble?")
    single = len(ensemble.names) == 1 == len(record.data_vars)
    if single and kinds.UNNAMED in (ensemble.names[0], *record.data_vars):
        record = record.rename({next(iter(record.data_vars)): ensemble.names[0]})
    time_dim = Timeline.of(record).dim
    stated = stated_options(ensemble.attrs)
    ensemble = ensemble.only(given.get("variables"))
    chosen = isinstance(obj, xr.DataArray) or given.get("variables") or stated.get("variables")
    _check_variables(ensemble, record, time_dim, whole_record and not chosen)

    record = record.drop_vars(
        [
            n
            for n, v in record.data_vars.items()
            if _is_series(v, time_dim) and n not in ensemble.names
        ]
    )
    for dim in dict.fromkeys(d for n in ensemble.names for d in record[n].dims if d != time_dim):
        strict = whole_record and not (dim == kinds.VARIABLE_DIM and chosen)
        record = _align(ensemble.ds, record, dim, strict)
    extra_dims: dict[Hashable, None] = {}
    for name in ensemble.names:
        ours, theirs = ensemble.ds[name], record[name]
        if lacking := [dim for dim in theirs.dims if dim not in (*ours.dims, time_dim)]:
            raise ValueError(f"{name!r} has the dimension {lacking[0]!r} in the record only")
        sites = [dim for dim in ours.dims if dim in theirs.dims and dim != "time"]
        extra_dims |= {d: None for d in ours.dims if d not in (*sites, "realization", "time")}
        record[name] = theirs.transpose(time_dim, *sites)
        _check_units(name, ours.attrs.get("units"), theirs.attrs.get("units"))

    options = {key: _restrict(value, ensemble) for key, value in picked(Cleaning, stated).items()}
    options |= {key: value for key, value in picked(Cleaning, given).items() if value is not None}
    if isinstance(how := options.get("aggregate", "auto"), Mapping) or how == "auto":
        # The record may say less of itself than the one that was fitted did.
        named = {} if how == "auto" else {k: v for k, v in how.items() if v != "auto"}
        options["aggregate"] = _stated_aggregation(ensemble) | named
    ordered = record.drop_vars(ensemble.names).assign({n: record[n] for n in ensemble.names})
    options |= {"variables": ensemble.names, "year_start_month": ensemble.start_month()}
    reading = completed(Reading, options)
    return Pair(ensemble, ordered, reading, list(extra_dims))


def _is_series(variable: xr.DataArray, time_dim: str) -> bool:
    return time_dim in variable.dims and variable.dtype.kind in "fiu"


def _check_variables(ensemble: Ensemble, record: xr.Dataset, time_dim: str, strict: bool) -> None:
    observed = [name for name, v in record.data_vars.items() if _is_series(v, time_dim)]
    if lacking := [name for name in ensemble.names if name not in observed]:
        raise ValueError(
            f"the ensemble has {listing(map(repr, lacking))}, but the record's variables are "
            f"{listing(map(repr, observed))}; rename them to match, or pass variables="
        )
    if strict and len(observed) > len(ensemble.names):
        measured = kinds.select(record, time_dim, None)[1]
        if unused := [name for name in measured if name not in ensemble.names]:
            raise ValueError(
                f"the record has {listing(map(repr, unused))}, which the ensemble lacks; "
                f"to compare the rest, pass variables={ensemble.names}"
            )


def _site_labels(ds: xr.Dataset, dim: Hashable) -> list[str] | None:
    name = dim if dim in ds.coords else id_coordinate(ds, dim)
    return None if name is None else [str(x) for x in np.atleast_1d(ds[name].to_numpy())]


def _align(ours: xr.Dataset, record: xr.Dataset, dim: Hashable, strict: bool) -> xr.Dataset:
    """The record's positions along `dim` in the ensemble's order."""
    wanted, held = _site_labels(ours, dim), _site_labels(record, dim)
    if dim not in ours.dims and wanted is None:
        raise ValueError(
            f"the record has a dimension {dim!r}, but the ensemble's are {listing(ours.dims)}; "
            "rename them to match"
        )
    if wanted is None or held is None:
        if ours.sizes.get(dim, 1) != record.sizes[dim]:
            raise ValueError(
                f"{dim!r} has {ours.sizes.get(dim, 1)} positions in the ensemble and "
                f"{record.sizes[dim]} in the record, and no labels to match them by"
            )
        return record
    if wanted == held and dim in ours.dims:
        return record
    position = {label: i for i, label in enumerate(held)}
    unknown = [label for label in wanted if label not in position]
    unused = sorted(set(held) - set(wanted)) if strict and dim in ours.dims else []
    if unknown or unused or len(position) < len(held):
        raise ValueError(
            f"the {dim!r} labels do not match one to one. Only in the ensemble: "
            f"{listing(unknown)}. Only in the record: {listing(unused)}. Select the same in both"
        )
    picks = [position[label] for label in wanted]
    return record.isel({dim: picks if dim in ours.dims else picks[0]})


def _check_units(name: Hashable, ours: object, theirs: object) -> None:
    if ours and theirs and not units.same(ours, theirs):
        raise ValueError(
            f"the units of {name!r} differ: {ours!r} in the ensemble and {theirs!r} in the "
            "record. Convert one of them"
        )


def _restrict(option: Any, ensemble: Ensemble) -> Any:
    """A stored mapping by variable, without the variables that have since been dropped."""
    if not isinstance(option, Mapping):
        return option
    stacked = ensemble.ds.indexes.get(kinds.VARIABLE_DIM, ())
    return {key: item for key, item in option.items() if key in ensemble.names or key in stacked}


def _stated_aggregation(ensemble: Ensemble) -> dict[Hashable, str]:
    methods = {name: cell_methods.for_time(ensemble.ds[name].attrs) for name in ensemble.names}
    return {name: how for name, how in methods.items() if how in ("sum", "mean") and how}
