"""Take an ensemble in, ours or another tool's, and go through it a few realizations at a time."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xsynth.ensemble import blocks
from xsynth.ensemble.provenance import Provenance, former_units
from xsynth.ensemble.scenarios import scenario_dims
from xsynth.messages import listing
from xsynth.record import screening
from xsynth.record.cleaning import as_record, with_codes
from xsynth.record.series.layout import Layout
from xsynth.record.series.meanings import with_meanings
from xsynth.record.series.variables import as_dataset, decoded, select, with_text_labels
from xsynth.record.time import calendars
from xsynth.record.time.axis import TimeAxis
from xsynth.record.time.timeline import Bins, Timeline

# It is shown the (..., realization, step, series) values of each chunk, and that chunk's position.
Watch = Callable[[NDArray[np.float64], tuple[int, ...]], None]


@dataclass(frozen=True)
class Ensemble:
    """`ds` has the dimensions 'realization' and 'time', and `names` are the variables on both."""

    given: xr.Dataset | xr.DataArray  # as the user has it
    ds: xr.Dataset
    names: list[Hashable]
    timeline: Timeline
    has_declared_codes: bool = False
    _layouts: dict[tuple[Hashable, ...], Layout] = field(default_factory=dict)

    @classmethod
    def of(
        cls, obj: xr.Dataset | xr.DataArray, options: Mapping[str, Any] | None = None
    ) -> "Ensemble":
        """It is decoded and screened as a record is, by any of the options of `Selecting`."""
        ds, options = with_text_labels(as_dataset(obj, "the ensemble")), options or {}
        _check_realizations(ds)
        ds = ds.assign({name: decoded(array.variable) for name, array in ds.items()})
        ds = with_codes(as_record(ds, options), options)
        if "realization" not in ds.dims:
            ds = ds.expand_dims("realization")
        timeline = Timeline.of(ds, "the ensemble")
        if timeline.dim != "time":
            if "time" in ds.coords:
                ds = ds.swap_dims({timeline.dim: "time"})
            else:
                ds = ds.rename({timeline.dim: "time"})
        names = [
            name
            for name, variable in ds.data_vars.items()
            if {"realization", "time"} <= set(variable.dims) and variable.dtype.kind in "fiu"
        ]
        if not names or not ds.sizes["realization"]:
            raise ValueError("the ensemble has no numeric values along 'realization' and 'time'")
        ds = with_meanings(ds, names, timeline, options, former_units(obj))
        return cls(obj, ds, names, timeline, options.get("missing_values") is not None)

    def only(self, variables: Sequence[Hashable] | None) -> "Ensemble":
        if variables is None or list(variables) == self.names:
            return self
        return self.holding(*select(self.ds, "time", variables))

    def holding(self, ds: xr.Dataset, names: list[Hashable]) -> "Ensemble":
        return replace(self, ds=ds, names=names, _layouts={})

    def layout(self, without: Sequence[Hashable] = ()) -> Layout:
        if (key := tuple(without)) not in self._layouts:
            self._layouts[key] = Layout.of(self.ds, self.names, ["realization", "time", *without])
        return self._layouts[key]

    @cached_property
    def provenance(self) -> Provenance:
        return Provenance.read(self.given, self.layout())

    @cached_property
    def scenarios(self) -> list[Hashable]:
        return scenario_dims(self.ds, self.layout(), self.provenance)

    @cached_property
    def start_month(self) -> int:
        """The month in which years begin: as the ensemble says, or else where it starts."""
        stated = self.provenance.option("year_start_month")
        return int(stated) if stated else self.timeline.likely_start_month()

    @cached_property
    def axis(self) -> TimeAxis:
        """Its steps, which must be in order with none absent."""
        self._check_order()
        steps = self.timeline.own_steps(self.start_month)
        if not np.array_equal(steps.index, np.arange(len(steps.axis))):
            raise ValueError("the ensemble's steps do not follow one another; check its dates")
        return steps.axis

    @property
    def is_lazy(self) -> bool:
        return any(self.ds.variables[name].chunks for name in self.names)

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type that holds every variable."""
        return np.result_type(np.float32, *(self.ds[name].dtype for name in self.names))

    @property
    def coarse_step(self) -> str:
        """Its own months or weeks or, if it is finer, those in which it was made."""
        step = self.timeline.step
        return step if step in calendars.PERIODS else self.provenance.option("freq") or "monthly"

    def bins(self, freq: str) -> Bins:
        """The ensemble's steps sorted into periods. They must be in order, with none absent."""
        self._check_order()
        return self.timeline.bins(freq, self.start_month)

    def _check_order(self) -> None:
        steps, timeline = np.diff(self.timeline.stamps), self.timeline
        days = {"monthly": 31, "weekly": 9}.get(timeline.step, 0)
        if (
            broken := (steps <= 0) | (steps > (days * calendars.DAY or timeline.step_seconds))
        ).any():
            raise ValueError(
                f"the ensemble's time axis breaks after {timeline.describe(broken.argmax())}; "
                "it must ascend with no step absent or repeated"
            )

    def stack(
        self,
        layout: Layout,
        leading: Sequence[Hashable] = (),
        expansion: int = 1,
        watches: Sequence[Watch] = (),
    ) -> da.Array:
        """The lazy (*leading, realization, time, series) values of the series in `layout`.

        Chunks are small enough to grow `expansion` times in the task that takes them. A large
        realization is cut between years. The `watches` see each chunk as it is computed.
        """
        dims = (*leading, "realization", "time")
        most = blocks.auto_chunk(self.ds.sizes["time"] * len(layout.series) * expansion)
        steps = self._steps_in_chunks(len(layout.series) * expansion)
        parts: list[da.Array] = []
        for name in layout.names:
            variable = self.ds.variables[name]
            sizes = {dim: self.ds.sizes[dim] for dim in (*dims, *layout.template[name].dims)}
            lazy = _in_chunks(variable, most, steps).set_dims(sizes).transpose(*sizes)
            lazy = lazy.chunk(dict.fromkeys(leading, 1)).data
            flat = lazy.reshape(*lazy.shape[: len(dims)], -1).rechunk({len(dims): -1})
            parts.append(flat.rechunk(dict(enumerate(parts[0].chunks[:-1]))) if parts else flat)
        kept = np.concatenate([layout.numbers(name).ravel() for name in layout.names]) >= 0
        if not (self.provenance.method or self.has_declared_codes):
            watches = [functools.partial(_refuse_codes, layout.labels), *watches]
        return blocks.map_chunks(
            _join,
            *parts,
            kept=kept,
            watches=tuple(watches),
            unmatched=[] if kept.all() else list(np.array(self.layout(leading).labels)[~kept]),
            chunks=(*parts[0].chunks[:-1], (int(kept.sum()),)),
            meta=np.empty((0,) * parts[0].ndim),
        )

    def _steps_in_chunks(self, values_per_step: int) -> tuple[int, ...]:
        n_steps = self.ds.sizes["time"]
        if n_steps * values_per_step <= 2 * blocks.PART_VALUES:
            return (n_steps,)
        freq = "weekly" if self.timeline.step == "weekly" else "monthly"
        years = self.timeline.bins(freq, self.start_month).index // calendars.PERIODS[freq]
        edges = np.flatnonzero(np.diff(years, prepend=-1, append=-1))
        present = self.ds.variables[self.names[0]].chunksizes.get("time", (n_steps,))
        if (
            max(present) * values_per_step <= blocks.PART_VALUES
            and np.isin(np.cumsum(present), edges).all()
        ):
            cuts = blocks.chunk_edges(present)
        else:
            sizes = blocks.years_in_chunks(len(edges) - 1, np.diff(edges).max() * values_per_step)
            cuts = edges[blocks.chunk_edges(sizes)]
        # A part of a year at either end goes with its neighbour.
        year = np.diff(edges).max() - 1
        inner = cuts[(cuts >= year) & (cuts <= n_steps - year)]
        return tuple(np.diff([0, *inner, n_steps]).tolist())


def _check_realizations(ds: xr.Dataset) -> None:
    if "realization" not in ds.dims and ("realization" not in ds.coords or ds["realization"].ndim):
        raise ValueError(
            f"the ensemble has no 'realization' dimension, only {listing(ds.dims)}; "
            "rename the one that numbers its members. Is this the record?"
        )


def _in_chunks(variable: xr.Variable, most: int, steps: tuple[int, ...]) -> xr.Variable:
    """Chunks of realizations are kept unless they are far too large."""
    others: dict[Hashable, Any] = {dim: -1 for dim in variable.dims if dim != "realization"}
    others["time"] = steps
    current = max(variable.chunksizes["realization"]) if variable.chunks else 0
    if not 0 < current <= 2 * most:
        others["realization"] = most
    return variable.chunk(others)


def _join(
    *parts: NDArray[np.floating],
    kept: NDArray[np.bool_],
    watches: Sequence[Watch],
    unmatched: list[str],
    block_id: tuple[int, ...] = (),
) -> NDArray[np.float64]:
    joined = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
    for label, s in zip(unmatched, np.flatnonzero(~kept), strict=True):
        if not np.isnan(joined[..., s]).all():
            raise ValueError(
                f"{label} has values in the ensemble but none in the record; drop it from both"
            )
    values = np.ascontiguousarray(joined if kept.all() else joined[..., kept], np.float64)
    for watch in watches:
        watch(values, block_id)
    return values


def _refuse_codes(labels: list[str], values: NDArray[np.float64], _: tuple[int, ...]) -> None:
    """Another tool's ensemble may hold codes for missing data, as a record may."""
    rows = values.reshape(-1, len(labels))
    for s, (low, high) in enumerate(zip(np.fmin.reduce(rows), np.fmax.reduce(rows), strict=True)):
        # A chunk is too small a sample to tell whether a lone negative value is a code.
        if screening.could_hold_codes(low, high, np.nan, temperature=True):
            tally = screening.ValueCounts.of(rows[:, s])
            if codes := list(screening.undeclared_codes(tally, temperature=True)):
                raise ValueError(
                    f"{labels[s]} holds {codes[0]:.7g}, which looks like a code. If it marks "
                    f"missing data, make it NaN or pass missing_values=[{codes[0]:.7g}]; if it is "
                    "real, pass missing_values=[]"
                )
