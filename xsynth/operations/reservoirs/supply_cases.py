"""The reservoirs that a call asks about: demands, capacities and starting storages."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from xsynth.ensemble.blocks import Place
from xsynth.handover import volumes as conversion
from xsynth.handover.factors import Axes, Form, Numbers, Part, grid_of, read_parts
from xsynth.handover.volumes import Volumes
from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.supply import reservoir
from xsynth.messages import listing
from xsynth.operations.answers import Labelled
from xsynth.operations.inflows import Inflows
from xsynth.operations.reservoirs import demands
from xsynth.operations.reservoirs.demands import DEMAND, Demand
from xsynth.options.declared import Factor

PATTERN = Form("value", ("month",), "not negative")
_VOLUME = PATTERN._replace(along=("realization",))


class Scheme(NamedTuple):
    demand: Factor
    capacity: Factor | None = None
    initial: Factor | None = None
    called: str = "demand"  # It is "pattern" for a firm yield.


class Chunk(NamedTuple):
    """The first arguments of the kernels in `reservoir`."""

    inflow: Floats
    demand: Floats
    steps: reservoir.Steps


class Cases(NamedTuple):
    steps: reservoir.Steps
    demand: Demand
    capacity: Floats  # (case, realization or 1, series)
    deficit: Floats  # likewise, before the first step

    def chunk(self, block: Floats, place: Place, cases: Sequence[int] | None = None) -> Chunk:
        inflow, demand, seasons = self.demand.split(block, place, cases)
        return Chunk(inflow, demand, self.steps.during(place.steps)._replace(seasons=seasons))

    def sizes(self, place: Place, count: int) -> tuple[Floats, Floats]:
        """The (case, realization, series) capacity and first deficit of a chunk's realizations."""
        rows = place.first + np.arange(count)
        capacity, deficit = (x.take(rows % x.shape[1], 1) for x in (self.capacity, self.deficit))
        return capacity, deficit

    def unsized(self, place: Place, count: int) -> Array:
        """Where either is NaN."""
        return np.isnan(np.add(*self.sizes(place, count)))


class Study(NamedTuple):
    inflows: Inflows
    volumes: Volumes
    values: da.Array  # the inflow and, beside it, any lazy demand
    cases: Cases
    grid: xr.DataArray  # of the cases

    @classmethod
    def of(cls, obj: Labelled, asked: Scheme, options: Mapping[str, Any]) -> "Study":
        naming = asked.demand if asked.called == "demand" else asked.capacity
        if isinstance(naming, Mapping) and options["variables"] is None:
            options = {**options, "variables": list(naming)}
        inflows = Inflows.of(obj, options)
        axes, volumes = inflows.axes, inflows.volumes()
        form = DEMAND if asked.called == "demand" else PATTERN
        demanded = _for_every_series(asked.called, asked.demand, axes, form)
        sized = {
            option: _for_every_series(option, given, axes, _VOLUME)
            for option, given in (("capacity", asked.capacity), ("initial", asked.initial))
            if given is not None
        }
        grid = grid_of([*(part for parts in sized.values() for part in parts), *demanded])
        demand = Demand.of(demanded, grid, axes)
        measure = conversion.of_demand(
            demand.numbers, axes.layout, volumes, inflows.days, inflows.own_steps
        )
        demands.warn_if_years_are_time(demanded, axes)
        if form is DEMAND:
            provenance = inflows.ensemble.provenance if inflows.ensemble else None
            record_steps = provenance.record_steps if provenance and provenance.method else set()
            demands.warn_of_unclear_steps(demanded, axes, record_steps)
            demand = demand._replace(weights=demands.weights_of(demanded, axes, inflows.own_steps))
        held = {o: _volumes(o, parts, grid, inflows, volumes) for o, parts in sized.items()}
        capacity = held.get("capacity", np.zeros((grid.size, 1, len(inflows.summed))))
        deficit = _deficit(capacity, held.get("initial", capacity), axes)
        shares = np.ones(len(inflows.days))
        if asked.initial is not None:
            inflows, shares = inflows.from_today()
        steps = reservoir.Steps(
            inflows.days * shares, shares, axes.time.months, volumes.measure, measure
        )
        values = demands.beside(inflows.values, demanded, grid, axes)
        return cls(inflows, volumes, values, Cases(steps, demand, capacity, deficit), grid)


def _volumes(
    option: str, parts: list[Part], grid: xr.DataArray, inflows: Inflows, volumes: Volumes
) -> Floats:
    """(case, realization or 1, series)."""
    numbers, rows = Numbers.of(parts, grid, len(inflows.summed)), np.arange(len(inflows.values))
    once = np.arange(1)
    stated = np.array([numbers.at(case, rows, once, once)[:, 0] for case in range(grid.size)])
    return stated * conversion.of_volume(option, numbers, inflows.axes.layout, volumes)


def _deficit(capacity: Floats, initial: Floats, axes: Axes) -> Floats:
    capacity, initial = np.broadcast_arrays(capacity, initial)
    if (overfull := initial > capacity * (1 + 1e-6)).any():
        at = tuple(np.argwhere(overfull)[0])
        raise ValueError(
            f"initial is {initial[at]:.6g} for {axes.layout.labels[at[-1]]}, which is more than "
            f"the capacity of {capacity[at]:.6g}; check its units, or pass "
            "numpy.minimum(initial, capacity)"
        )
    return np.maximum(capacity - initial, 0)


def _for_every_series(option: str, given: Factor, axes: Axes, form: Form) -> list[Part]:
    series = axes.layout.series
    parts = read_parts(option, given, axes, form, np.ones(len(series), bool))
    covered = {s for part in parts for s in part.series}
    if lacking := {member.variable: None for s, member in enumerate(series) if s not in covered}:
        raise ValueError(
            f"{option} has no value for {listing(lacking)}; give one for each variable"
        )
    return parts
