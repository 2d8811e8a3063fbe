"""Whether each series is summed or averaged over time, and how `cell_methods` then says so."""

from itertools import compress
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xsynth.messages import listing, warn
from xsynth.record.meaning import cell_methods, evidence, units
from xsynth.record.meaning.decided import SUMMED_RATE, has_doubtful_sums, stated_aggregation
from xsynth.record.series.layout import Layout
from xsynth.record.time import calendars
from xsynth.record.time.timeline import Timeline


def summed_series(
    layout: Layout, aggregate: Any, timeline: Timeline, *, quiet: bool = False
) -> NDArray[np.bool_]:
    """By series, of a record or an ensemble: whether its values add up over time."""
    methods = np.array(layout.per_series("aggregate", aggregate))
    if not quiet:
        warn_of_doubtful_sums(layout, aggregate, timeline)
        _warn_of_units(layout, methods == "auto", timeline.dim)
    natural = layout.ask(lambda one: one.meaning.is_summed(one.attrs, timeline.dim))
    return np.where(methods == "auto", natural, methods == "sum")


def warn_of_doubtful_sums(layout: Layout, aggregate: Any, timeline: Timeline) -> None:
    auto = np.array(layout.per_series("aggregate", aggregate)) == "auto"
    sums = layout.ask(lambda one: has_doubtful_sums(one.attrs, timeline.dim))
    doubtful = {one.variable: None for one in compress(layout.series, auto & sums)}
    if doubtful and timeline.step in calendars.PERIODS:
        warn(
            f"{listing(doubtful)} has the units of a rate, but its cell_methods say that it is a "
            "sum. It is taken for a rate; if each step holds a sum, pass aggregate='sum'"
        )


def _warn_of_units(layout: Layout, auto: NDArray[np.bool_], time_dim: str) -> None:
    strange = layout.ask(
        lambda one: (
            bool(one.units)
            and units.parse(one.units) is None
            and not units.is_angle(one.units)
            and not stated_aggregation(one.attrs, time_dim)
        )
    )
    unknown = {
        f"{one.units!r} of {one.variable}": 0 for one in compress(layout.series, auto & strange)
    }
    if unknown:
        warn(
            f"the units {listing(unknown)} are not understood, so the values are "
            "averaged. Respell the units, or pass aggregate='sum' or aggregate='mean'"
        )
    odd = layout.ask(lambda one: evidence.has_unlikely_units(one.variable, one.attrs, one.meaning))
    for name, text in {one.variable: one.units for one in compress(layout.series, odd)}.items():
        warn(
            f"the units {text!r} of {name} were read as {units.reading(text)}, which does not "
            "suit it, so converting them would go wrong. Respell them"
        )


def with_cell_methods(layout: Layout, summed: NDArray[np.bool_], time_dim: str) -> Layout:
    template = layout.template.copy(deep=True)
    for name in layout.names:
        variable = template.variables[name]
        methods = np.where(summed[layout.numbers(name)], "sum", "mean")
        variable.attrs.pop(SUMMED_RATE, None)
        rates = (
            units.is_rate(layout.series[s].units) for s in layout.numbers(name).flat if summed[s]
        )
        if any(rates):
            variable.attrs[SUMMED_RATE] = "true"
        if len(np.unique(methods)) == 1:
            variable.attrs["cell_methods"] = cell_methods.ending_in(
                variable.attrs, time_dim, str(methods.flat[0])
            )
        else:
            by_series = xr.Variable(variable.dims, np.char.add("time: ", methods))
            alike = [dim for dim in variable.dims if (by_series == by_series[{dim: 0}]).all()]
            template.coords["cell_methods"] = by_series[dict.fromkeys(alike, 0)]
            variable.attrs.pop("cell_methods", None)
    return Layout(template)
