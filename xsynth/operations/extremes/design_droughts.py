"""How low a running mean falls once in so many years, and stretches in which it does."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from xsynth import checks
from xsynth.ensemble import blocks
from xsynth.ensemble.intake import Ensemble
from xsynth.ensemble.labels import realization_axis
from xsynth.kernels.runtime import Floats
from xsynth.kernels.statistics import extremes
from xsynth.kernels.statistics.extremes import Stretch, Troughs
from xsynth.messages import counted, warn
from xsynth.operations.extremes.index import Index, sites_in_words
from xsynth.operations.extremes.return_levels import (
    warn_if_beyond_record,
    warn_if_chosen,
    warn_if_short,
)
from xsynth.operations.inflows import warn_if_kirsch
from xsynth.record.time import calendars

_NEAR = 1.5  # an event that is this many times too rare or too common is remarked on
_MERGED = 16  # chunks at a time


class Search(NamedTuple):
    ensemble: Ensemble
    wetness: Index
    per_year: int

    @classmethod
    def of(cls, obj: xr.Dataset | xr.DataArray, series: str | None) -> "Search":
        ensemble = Ensemble.of(obj)
        if (step := ensemble.timeline.step) not in calendars.PERIODS:
            raise ValueError(
                f"the ensemble is {step}; search its months or weeks, and then disaggregate"
            )
        warn_if_kirsch(ensemble)
        warn_if_chosen(obj)
        return cls(ensemble, Index.of(ensemble, series), int(ensemble.axis.steps_per_year))

    @property
    def n_years(self) -> float:
        return float(math.prod(self.wetness.values.shape[-2:]) / self.per_year)

    def steps(self, months: int) -> int:
        if (count := round(months * self.per_year / 12)) > self.wetness.values.shape[-1]:
            raise ValueError(
                f"a window of {months} months is longer than the realizations; shorten it"
            )
        return count

    def lowest(
        self, windows: Sequence[int], count: int, stretch: Stretch | None = None
    ) -> list[list[Troughs]]:
        """By scenario and window."""
        values, steps, by_scenario = self.wetness.values, list(map(self.steps, windows)), []
        firsts = blocks.chunk_edges(values.chunks[-2])[:-1].tolist()
        plan = blocks.shared((steps, count, stretch, self.wetness.name), "search")
        for chunks in blocks.delayed_chunks(values).reshape(-1, len(firsts)):
            parts = [
                dask.delayed(_find)(*chunk, plan) for chunk in zip(chunks, firsts, strict=True)
            ]
            while len(parts) > 1:
                groups = (parts[i : i + _MERGED] for i in range(0, len(parts), _MERGED))
                parts = [dask.delayed(_merge)(group, count) for group in groups]
            by_scenario += parts
        return list(dask.compute(*by_scenario))

    def levels(self, windows: Sequence[int], periods: Sequence[float]) -> xr.DataArray:
        ranks = self.n_years / np.array(periods, float)
        self.warn_if_unsure(max(periods))
        levels = [
            [
                np.interp(
                    ranks, np.arange(len(its_troughs.level)) + 1, its_troughs.level, np.nan, np.nan
                )
                for its_troughs in by_window
            ]
            for by_window in self.lowest(windows, math.ceil(ranks.max()))
        ]
        ds, scenarios = self.ensemble.ds, self.wetness.scenarios
        return xr.DataArray(
            np.reshape(levels, (*self.wetness.values.shape[:-2], len(windows), -1)),
            {
                **{d: ds[d].variable for d in scenarios if d in ds.coords},
                "window": list(windows),
                "return_period": list(periods),
            },
            (*scenarios, "window", "return_period"),
            "level",
            {
                "long_name": f"lowest running mean of {self.wetness.name}",
                "units": self.wetness.units,
                "site_dimensions": sites_in_words(self.ensemble),
            },
        )

    def warn_if_unsure(self, period: float) -> None:
        warn_if_short(self.n_years, period, "a drought")
        warn_if_beyond_record(self.ensemble.provenance, period)


def _find(
    block: Floats, first: int, plan: tuple[list[int], int, Stretch | None, str]
) -> list[Troughs]:
    windows, count, stretch, name = plan
    if not np.isfinite(block).all():
        raise ValueError(f"{name} has a missing value, so its droughts cannot be ranked")
    by_window = (
        extremes.find_troughs(block.reshape(block.shape[-2:]), window, stretch)
        for window in windows
    )
    return [some._replace(realization=some.realization + first).lowest(count) for some in by_window]


def _merge(parts: list[list[Troughs]], count: int) -> list[Troughs]:
    return [Troughs.merged(list(some), count) for some in zip(*parts, strict=True)]


def design_droughts(
    obj: xr.Dataset | xr.DataArray, period: float, options: Mapping[str, Any]
) -> Any:
    period = checks.number("return_period", period, 1)
    search = Search.of(obj, options["series"])
    window = options["window"]
    count = options["n_events"]
    ensemble, per_year = search.ensemble, search.per_year
    # The window may start late in its first year, and a year follows in which to recover.
    n_years = options["lead_in"] + math.ceil((window + 11) / 12) + 1
    new_year = int(-ensemble.bins(ensemble.timeline.step).index[0] % per_year)
    stretch = Stretch(options["lead_in"] * per_year, n_years * per_year, per_year, new_year)
    if new_year + stretch.length > ensemble.ds.sizes["time"]:
        raise ValueError(f"each event takes {n_years} whole years; generate longer realizations")
    search.warn_if_unsure(period)
    by_scenario = search.lowest(
        [window], math.ceil(2 * search.n_years / period) + 20 * count, stretch
    )
    scenarios, axis = search.wetness.scenarios, slice(new_year, new_year + stretch.length)
    frame = ensemble.ds.drop_dims("realization").isel(time=axis)
    places = np.ndindex(search.wetness.values.shape[:-2])
    parts = [
        _events(
            ensemble.ds.isel(dict(zip(scenarios, place, strict=True)), drop=True),
            its_troughs,
            search,
            stretch,
            period,
            count,
        )
        for place, (its_troughs,) in zip(places, by_scenario, strict=True)
    ]
    sizes = {dim: ensemble.ds.sizes[dim] for dim in scenarios}
    joined = {name: _stacked([part[name] for part in parts], sizes) for name in parts[0]}
    joined["level"].attrs["site_dimensions"] = sites_in_words(ensemble)
    joined["level"].attrs |= {"units": search.wetness.units} if search.wetness.units else {}
    if (
        abs(np.log(rarity := joined["return_period"].to_numpy()) - np.log(period)) > np.log(_NEAR)
    ).any():
        warn(
            f"the nearest droughts to 1 in {period:g} years are of 1 in {rarity.min():.3g} to "
            f"{rarity.max():.3g}; generate more years, or ask for fewer events"
        )

    event = f"the {window}-month droughts of {search.wetness.name} nearest to 1 in {period:g} years"
    variables = {name: joined.pop(name) for name in ensemble.names}
    numbered = frame.assign_coords(realization=realization_axis(0, count))
    result = numbered.assign(variables).assign_coords(joined).compute()
    provenance = ensemble.provenance.extended(f"cut to {event}", f"it holds only {event}")
    provenance = provenance.carrying(ensemble.layout(), lambda _: {"recent": None})
    return provenance.with_population(ensemble.layout(), None).attach(result)


def _events(
    ds: xr.Dataset, troughs: Troughs, search: Search, stretch: Stretch, period: float, count: int
) -> dict[Any, xr.Variable]:
    """One scenario's variables and coordinates along 'realization', from the rarest down."""
    rarity = search.n_years / np.searchsorted(troughs.level, troughs.level, "right")
    nearest = np.argsort(abs(np.log(rarity / period)), kind="stable")
    if len(chosen := np.sort(nearest[troughs.usable[nearest]][:count])) < count:
        raise ValueError(
            f"the ensemble has only {counted(len(chosen), 'drought')} with room for a lead-in; "
            "generate more or longer realizations, or lower n_events or lead_in"
        )
    rows, starts = troughs.realization[chosen], troughs.start[chosen]
    begins, dates = stretch.begins(starts), ds["time"].to_numpy()
    events: dict[Any, xr.Variable] = {}
    for name in search.ensemble.names:
        cuts = (
            {"realization": [r], "time": slice(t, t + stretch.length)}
            for r, t in zip(rows, begins, strict=True)
        )
        events[name] = xr.Variable.concat(
            [ds.variables[name].isel(cut) for cut in cuts], "realization"
        )
    about = {
        "return_period": (rarity[chosen], "years between droughts as low"),
        "level": (troughs.level[chosen], f"lowest running mean of {search.wetness.name}"),
        "drought_start": (dates[stretch.first_new_year + starts - begins], "start of that mean"),
        "source_realization": (ds["realization"].to_numpy()[rows], "realization that it is from"),
        "source_start": (dates[begins], "date on which it begins there"),
    }
    return events | {
        n: xr.Variable("realization", x, {"long_name": text}) for n, (x, text) in about.items()
    }


def _stacked(parts: list[xr.Variable], sizes: dict[Any, int]) -> xr.Variable:
    for dim, size in reversed(sizes.items()):
        parts = [xr.Variable.concat(parts[i : i + size], dim) for i in range(0, len(parts), size)]
    return parts[0]
