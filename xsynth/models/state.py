"""What a fitted model consists of, and the labels that it gives an ensemble."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xsynth.ensemble import scenarios
from xsynth.ensemble.carried import sorted_json
from xsynth.ensemble.labels import as_synthetic, label, realization_axis, time_coordinates
from xsynth.ensemble.provenance import Provenance, forgotten, plain_attrs
from xsynth.kernels.adjustments.uncertainty import effective_record_length
from xsynth.kernels.networks.tree import Reaches
from xsynth.kernels.records.climate import Trend
from xsynth.kernels.runtime import Array, Floats
from xsynth.record.limits.rules import Rules
from xsynth.record.meaning import kinds
from xsynth.record.periods import Periods
from xsynth.record.series.layout import Layout
from xsynth.record.series.network import network_of_totals
from xsynth.record.time.axis import TimeAxis
from xsynth.record.trends import PassedOn, Present
from xsynth.record.years import Record, describe_years
from xsynth.version import __version__

CELL = ("period", "series")
Arrays = Mapping[str, tuple[tuple[str, ...], Any]]  # by name: dimensions and values


@dataclass(frozen=True)
class State:
    """`parameters` is everything numeric, with the settings as attributes; `layout` the labels."""

    parameters: xr.Dataset
    layout: Layout

    @property
    def options(self) -> dict[str, Any]:
        return dict(json.loads(self.parameters.attrs["options"]))

    @property
    def n_periods(self) -> int:
        return self.parameters.sizes["period"]

    @property
    def origin(self) -> Floats:
        """(period, series): what the method measures each value from. For water it is zero."""
        return self.array("origin")

    @property
    def anomalies(self) -> Floats:
        """(year, period, series): the record as the method saw it."""
        return self.array("observed") - self.origin

    @property
    def effective_years(self) -> Floats:
        """(series,): of the record, in observed years."""
        n_years = self.parameters.sizes["year"]
        return effective_record_length(n_years, self.array("filled_share"), self.array("explained"))

    @property
    def water(self) -> Array:
        return self._with_gains(self.layout.water)

    @property
    def supply(self) -> Array:
        return self._with_gains(self.layout.supply)

    @property
    def rain(self) -> Array:
        return ~self._with_gains(~self.layout.are(kinds.PRECIPITATION))

    def _with_gains(self, marked: Array) -> Array:
        """By series that is modelled. Gains are marked too."""
        return np.pad(
            marked, (0, self.parameters.sizes["series"] - len(marked)), constant_values=True
        )

    @cached_property
    def present(self) -> Present | None:
        """Of the ensemble's series, if the record was brought to one year."""
        if (year := self.options.get("as_of")) is None:
            return None
        n_series, (first, last) = len(self.layout.series), self.array("change_years").tolist()
        trend = Trend(self.array("change_shape"), self.array("change_amplitude"), first, last)
        present = Present(year, trend).only(np.arange(n_series))
        if "passed_on" not in self.parameters:
            return present
        first_year = int(self.array("passed_on_since"))
        return present._replace(
            passed_on=PassedOn(first_year, self.array("passed_on")[..., :n_series])
        )

    def axis(self, start: tuple[int, int], n_steps: int) -> TimeAxis:
        """From a year and a period in it."""
        (year, skip), options = start, self.options
        n_years = -(-(skip + n_steps) // self.n_periods)
        calendar, start_month = self.parameters.attrs["calendar"], options["year_start_month"]
        years = TimeAxis.of_years(calendar, options["freq"], year, n_years, start_month)
        return years[skip : skip + n_steps]

    @property
    def summed(self) -> Array:
        """By series of the ensemble."""
        return self.layout.summed

    def changes_in_words(self) -> list[str]:
        if not self.present:
            return []
        labels = self.layout.labels
        return self.present.in_lines(labels, self.array("change")[: len(labels)].tolist())

    @cached_property
    def rules(self) -> Rules:
        return Rules.from_json(self.parameters.attrs["rules"])

    @cached_property
    def reaches(self) -> Reaches | None:
        """Of the river network, if the model has one. Its gains are the last of the series."""
        if (network := network_of_totals(self.layout)) is None:
            return None
        gain_of = self.array("gain_of")
        observed = np.where(self.array("filled"), np.nan, self.array("observed"))
        return Reaches.of(network.tree(self.layout), gain_of[gain_of >= 0], observed)

    def array(self, name: str, *leading_dims: str) -> Array:
        variable = self.parameters.variables[name].transpose(*leading_dims, ...)
        return np.array(variable.to_numpy(), order="C")


def fitted_state(
    method: str,
    obs: xr.Dataset | xr.DataArray,
    periods: Periods,
    record: Record,
    options: Mapping[str, Any],
    arrays: Arrays,
) -> State:
    """`periods` have the layout of the ensembles, which lacks any gains that `record` has."""
    gain_of = np.full(record.values.shape[-1], -1)
    if record.reaches:
        having = record.reaches.gain >= 0
        gain_of[record.reaches.gain[having]] = record.reaches.series[having]
    attrs = {
        "method": method,
        "options": sorted_json(
            {**options, "freq": record.freq, "record_step": periods.raw.timeline.step}
        ),
        "calendar": record.calendar,
        "next_year": record.next_year,
        "fitted_by": __version__,
        "input": _kind(obs),
        "rules": periods.discovery.rules.to_json(),
    }
    parameters = xr.Dataset(
        {
            "observed": (("year", *CELL), record.values),
            "mean": (CELL, record.values.mean(axis=0)),
            "std": (CELL, record.values.std(axis=0, ddof=1)),
            "origin": (CELL, record.origin),
            "gain_of": (("series",), gain_of),
            "filled": (("year", *CELL), record.gaps),
            "filled_share": (("series",), record.gaps.mean(axis=(0, 1))),
            "explained": (("series",), record.explained),
            **_of_change(periods, record),
            **arrays,
        },
        {
            "year": record.years,
            "period": np.arange(1, record.values.shape[1] + 1),
            "series": record.layout.keys,
        },
        attrs,
    )
    return State(parameters, forgotten(periods.layout))


def _of_change(periods: Periods, record: Record) -> Arrays:
    """Gains have no curves of their own."""
    if (present := periods.present) is None:
        return {}
    change, n_gains = present.trend, record.values.shape[-1] - len(periods.layout.series)
    moves = present.moves(periods.axis)
    moves = moves.reshape(periods.axis.n_years, -1, len(change.shapes))
    moves = moves[record.years - periods.axis.first_year].mean(axis=1)
    passed_on: Arrays = {}
    if present.passed_on is not None:
        factors = np.pad(
            present.passed_on.factors, ((0, 0), (0, 0), (0, n_gains)), constant_values=1
        )
        passed_on = {
            "passed_on": (("record_year", "month", "series"), factors),
            "passed_on_since": ((), present.passed_on.first_year),
        }
    return {
        **passed_on,
        "change": (("series",), np.array(present.in_words(periods.layout) + [""] * n_gains)),
        "change_shape": (("series",), np.pad(change.shapes, (0, n_gains))),
        "change_amplitude": (
            ("month", "series"),
            np.pad(change.amplitudes, ((0, 0), (0, n_gains))),
        ),
        "change_years": (("end",), np.array([change.first, change.last])),
        "moved_by": (("year", "series"), np.pad(moves, ((0, 0), (0, n_gains)))),
    }


def _kind(obs: xr.Dataset | xr.DataArray) -> str:
    if isinstance(obs, xr.Dataset):
        return "Dataset"
    return "DataArray" if obs.name is not None else "unnamed DataArray"


# --------------------------------------------------------------------------------------------------
# Make a model's lazy values into a labelled ensemble that says how it was made.


def provenance_of(state: State, attrs: Mapping[str, str]) -> Provenance:
    """`attrs` say how this ensemble was generated. Each gets our prefix."""
    parameters, layout, options = state.parameters, state.layout, state.options
    method, form = parameters.attrs["method"], parameters.attrs["input"]
    whole = plain_attrs(layout.template.attrs)
    if form == "Dataset":
        whole = as_synthetic(whole, layout.names)
    provenance = Provenance.afresh(
        layout,
        whole,
        form,
        method=method,
        uncertain="uncertainty" in attrs,
        made_to_differ=attrs.get("made_to_differ"),
        n_years_fitted=parameters.sizes["year"],
    ).extended(
        f"{options['freq']} ensemble generated by the {method.title()} method",
        method=method,
        options=parameters.attrs["options"],
        rules=parameters.attrs["rules"],
        version=__version__,
        years_fitted=describe_years(parameters["year"].to_numpy(), options["year_start_month"]),
        **attrs,
    )
    provenance = provenance.with_settings(layout, options, state.rules)
    if isinstance(hurst := options.get("persistence"), float):
        asked = {"persistence": np.full((1, 2, len(layout.series)), hurst)}
        provenance = scenarios.with_asked(provenance, layout, xr.DataArray(0.0), asked)
    if not attrs.get("made_to_differ"):
        days = state.axis((int(parameters.attrs["next_year"]), 0), state.n_periods).days.mean()
        years = state.array("observed").mean(axis=1)[:, : len(layout.series)]
        provenance = provenance.with_level(layout, years / np.where(layout.summed, days, 1))
    return provenance.with_trends(layout, state.present) if state.present else provenance


def assemble(
    state: State,
    values: da.Array,
    realizations: xr.Variable,
    start: tuple[int, int],
    dtype: Any,
    provenance: Provenance,
) -> xr.Dataset | xr.DataArray:
    """`start` is a year and a period in it, from 0."""
    time = time_coordinates(state.axis(start, values.shape[1]))
    coords = {"realization": realizations, **time}
    return provenance.attach(label(values, ("realization", "time"), state.layout, coords, dtype))


def blank_ensemble(state: State) -> xr.Dataset | xr.DataArray:
    """One year of zeros, for the model's labels and its way of reading a record."""
    values = da.zeros((1, state.n_periods, len(state.layout.series)))
    start, numbers = (int(state.parameters.attrs["next_year"]), 0), realization_axis(0, 1)
    return assemble(state, values, numbers, start, float, provenance_of(state, {}))
