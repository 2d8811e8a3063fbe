"""The reservoirs that a call asks about: demands, capacities and starting storages."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from xsynth.ensemble import blocks
from xsynth.ensemble.blocks import Place
from xsynth.handover import volumes as conversion
from xsynth.handover.factors import (
    Axes,
    Form,
    Numbers,
    Part,
    Stated,
    check_values,
    grid_of,
    read_parts,
)
from xsynth.handover.volumes import Volumes
from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.supply import reservoir
from xsynth.messages import listing, warn
from xsynth.operations.inflows import Inflows, Labelled
from xsynth.options.declared import Factor
from xsynth.record.meaning import units
from xsynth.record.series.layout import Series

# --------------------------------------------------------------------------------------------------
# A demand on a reservoir: steady, by month, or a series through time and realizations.

DEMAND = Form("value", ("month", "time", "realization"), "not negative", is_series=True)


class Demand(NamedTuple):
    numbers: Numbers  # with zeros in place of any lazy part
    lazy: list[Array]  # the series of each such part, which lies beside the inflow in its chunks
    n_cases: int
    months: Array  # of each step
    weights: Floats | None = None  # (step, series), where a value is for another step than those

    @classmethod
    def of(cls, parts: Sequence[Part], grid: xr.DataArray, axes: Axes) -> "Demand":
        nothing = xr.DataArray(0.0)
        held = [part._replace(array=nothing) if part.array.chunks else part for part in parts]
        lazy = [part.series for part in parts if part.array.chunks]
        numbers = Numbers.of(held, grid, len(axes.layout.series))
        return cls(numbers, lazy, grid.size, axes.time.months)

    def by_month(self) -> Floats:
        """(case, month, series), for a demand that varies in no other way."""
        return self._table(range(self.n_cases), np.arange(1), np.arange(12), np.arange(12))[:, 0]

    def split(
        self, block: Floats, place: Place, cases: Sequence[int] | None = None
    ) -> tuple[Floats, Floats, Array]:
        """A chunk's inflow, its (case, realization or 1, season, series) demand, and each step's
        season. `cases` are all, unless they are given.
        """
        cases, n_series = cases or range(self.n_cases), len(self.numbers.stated)
        rows, months = place.first + np.arange(len(block)), self.months[place.steps]
        if not (self.lazy or self.numbers.varies("time") or self.weights is not None):
            return block, self._table(cases, rows, np.arange(12), np.arange(12)), months
        table = self._table(cases, rows, np.arange(place.steps.start, place.steps.stop), months)
        if self.lazy:
            table = np.broadcast_to(table, (len(cases), *block.shape[:2], n_series)).copy()
            beside = block[..., n_series:].reshape(*block.shape[:2], self.n_cases, -1)
            table[..., np.concatenate(self.lazy)] = np.moveaxis(beside[:, :, cases], 2, 0)
        if self.weights is not None:
            table = table * self.weights[place.steps]
        return np.ascontiguousarray(block[..., :n_series]), table, np.arange(len(months))

    def _table(self, cases: Sequence[int], rows: Array, steps: Array, months: Array) -> Floats:
        by_case = np.array([self.numbers.at(case, rows, steps, months) for case in cases])
        return by_case.repeat(len(steps) // by_case.shape[2], axis=2)


def _beside(inflow: da.Array, parts: Sequence[Part], grid: xr.DataArray, axes: Axes) -> da.Array:
    """The (realization, step, series) inflow, and after its series those of each lazy part."""
    lazy = [_like(inflow, part, grid, axes) for part in parts if part.array.chunks]
    if not lazy:
        return inflow
    width = inflow.shape[2] + sum(part.shape[2] for part in lazy)
    chunks = (*inflow.chunks[:2], (width,))
    meta = np.empty((0, 0, 0))
    return blocks.map_chunks(_joined, inflow, *lazy, n_cases=grid.size, chunks=chunks, meta=meta)


def _like(inflow: da.Array, part: Part, grid: xr.DataArray, axes: Axes) -> da.Array:
    """(realization, step, case and series), in the inflow's chunks."""
    variable, steps = part.array.variable, {}
    if not np.array_equal(part.times, np.arange(variable.sizes["time"])):
        steps["time"] = xr.Variable("time", part.times)
    if "month" in variable.dims:
        by_step = xr.Variable("time", axes.time.months) == xr.Variable("month", np.arange(12))
        variable = variable.isel(steps).where(by_step, 0).sum("month", skipna=False)
    else:
        variable = variable.isel(steps)
    n_realizations, n_steps, _ = inflow.shape
    sizes = {"realization": n_realizations, "time": n_steps, **grid.sizes}
    values = variable.set_dims({**sizes, "series": len(part.series)}).data
    values = values.rechunk((*inflow.chunks[:2], *(-1,) * (values.ndim - 2)))
    return values.reshape(n_realizations, n_steps, -1)


def _joined(inflow: Floats, *parts: Floats, n_cases: int) -> Floats:
    by_case = np.concatenate([part.reshape(*part.shape[:2], n_cases, -1) for part in parts], -1)
    check_values("demand", xr.DataArray(np.fmin.reduce(by_case, None)), DEMAND)
    check_values("demand", xr.DataArray(np.fmax.reduce(by_case, None)), DEMAND)
    return np.concatenate([inflow, by_case.reshape(*inflow.shape[:2], -1)], axis=-1)


def _warn_if_years_are_time(parts: Sequence[Part], axes: Axes) -> None:
    """A few planning horizons are scenarios, but a run of the inflow's own years is hardly that."""
    for array in (part.array for part in parts if "year" in part.array.indexes):
        shared = np.intersect1d(
            array["year"].to_numpy().astype(str), axes.time.year_names.astype(str)
        )
        if len(shared) > 1 and (np.diff(np.sort(shared.astype(int))) == 1).all():
            warn(
                "each 'year' of demand is a scenario, which holds from the first step to the last. "
                "For a demand that changes as the years pass, give it dates along 'time'"
            )
            return


def _weights_of(parts: Sequence[Part], axes: Axes, own_steps: float) -> Floats | None:
    """(step, series): what turns values for their own steps into those for the inflow's.

    An amount is for each of its own dates, and so much a month is that much in each month.
    """
    axis, weights = axes.time, None
    for part in parts:
        for s, stated in zip(part.series, part.stated, strict=True):
            series = axes.layout.series[s]
            if _is_amount(stated, series) and part.n_within is not None:
                n_inside = part.n_within / own_steps
            elif (
                units.is_monthly(stated.units)
                and axis.step != "monthly"
                and stated.units != series.units
            ):
                n_inside = axis.shares_of_months() * units.YEAR_DAYS / 12 / axis.days
            else:
                continue
            weights = np.ones((len(axis), len(axes.layout.series))) if weights is None else weights
            weights[:, s] = n_inside
    return weights


def _warn_of_unclear_steps(
    parts: Sequence[Part], axes: Axes, record_steps: set[str | None]
) -> None:
    """An amount belongs to a step. `record_steps` are those of the records behind the inflow."""
    step, names = axes.time.step, {*axes.layout.names, *axes.layout.firsts}
    for part in parts:
        stated, series = part.stated[0], axes.layout.series[part.series[0]]
        if not _is_amount(stated, series):
            continue
        taken = f"so it is asked for in every {axes.time.step_name}"
        amount = stated.units or series.units or "mm"
        remedy = f"give it the units of a rate, such as '{amount} d-1' or '{amount} month-1'"
        if (np.diff(part.times) == 0).any():
            warn(
                f"demand is an amount, and its dates are further apart than the inflow's steps, "
                f"{taken} until the next. If it is a total for the longer time, {remedy}"
            )
            return
        is_measured = stated.units or part.array.name in names
        steps = {stated.step} if stated.step else record_steps
        if is_measured and not len(part.times) and steps - {step}:
            warn(
                f"demand is an amount, and does not say for how long, {taken}. If it was worked "
                f"out from a record in other steps, that is wrong; to be sure, {remedy}"
            )
            return


def _is_amount(stated: Stated, series: Series) -> bool:
    if not stated.units or units.same(stated.units, series.units):
        return series.meaning.summed
    return units.volume_of(stated.units) is None and units.could_be_amount(stated.units)


# --------------------------------------------------------------------------------------------------
# Every combination of the demands, capacities and starting storages.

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
        _warn_if_years_are_time(demanded, axes)
        if form is DEMAND:
            provenance = inflows.ensemble.provenance if inflows.ensemble else None
            record_steps = provenance.record_steps if provenance and provenance.method else set()
            _warn_of_unclear_steps(demanded, axes, record_steps)
            demand = demand._replace(weights=_weights_of(demanded, axes, inflows.own_steps))
        held = {o: _volumes(o, parts, grid, inflows, volumes) for o, parts in sized.items()}
        capacity = held.get("capacity", np.zeros((grid.size, 1, len(inflows.summed))))
        deficit = _deficit(capacity, held.get("initial", capacity), axes)
        shares = np.ones(len(inflows.days))
        if asked.initial is not None:
            inflows, shares = inflows.from_today()
        steps = reservoir.Steps(
            inflows.days * shares, shares, axes.time.months, volumes.measure, measure
        )
        values = _beside(inflows.values, demanded, grid, axes)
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
