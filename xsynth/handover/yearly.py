"""Runs of annual values: those of ``annual=``, and the long record of ``persistence=``."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xsynth.handover import timing
from xsynth.handover.matching import Parties, match
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing, warn
from xsynth.record.meaning import units
from xsynth.record.meaning.decided import MEANING, Meaning
from xsynth.record.series import sites
from xsynth.record.series.layout import Layout, Series
from xsynth.record.series.meanings import with_meanings
from xsynth.record.series.variables import VARIABLE_DIM, with_text_labels
from xsynth.record.time.timeline import holds_dates


class Runs(NamedTuple):
    array: xr.DataArray  # ([realization,] year), in order of its whole years

    @classmethod
    def of(cls, option: str, given: xr.Dataset | xr.DataArray, start_month: int) -> "Runs":
        if isinstance(given, xr.Dataset):
            names = [name for name, v in given.data_vars.items() if _years_dimension(v)]
            if len(names) != 1:
                raise ValueError(
                    f"{option}= takes one variable along years, not {listing(names)}; select it"
                )
            given = given[names[0]]
        array = with_text_labels(given.compute())
        dim = _years_dimension(array)
        if dim is None or dim not in array.coords or not array.sizes[dim]:
            raise ValueError(
                f"{option}= must run along 'year' or a yearly time axis, with its labels, as in "
                "xr.DataArray(values, {'year': years})"
            )
        if holds_dates(array[dim]) and timing.spacing(array, dim) != "yearly":
            raise ValueError(
                f"{option}= takes one value for each year, but its steps along {dim!r} are "
                "shorter; sum or average them to years"
            )
        others = [d for d in array.dims if d not in (dim, "realization")]
        if several := [d for d in others if array.sizes[d] != 1]:
            raise ValueError(
                f"{option}= is for one series, but it has {array.sizes[several[0]]} along "
                f"{several[0]!r}. Select one or, if each is a run of its own, rename that "
                "dimension to 'realization'"
            )
        if array.dtype.kind not in "fiu":
            raise ValueError(f"{option}= must hold numbers, not {array.dtype}; convert it")
        years = timing.years_along(array, dim, start_month)
        distinct, counts = np.unique(years, return_counts=True)
        if (counts > 1).any():
            raise ValueError(
                f"{option}= has {_spans(distinct[counts > 1])} more than once; keep one"
            )
        plain = array.squeeze(others).drop_vars([c for c in array.coords if dim in array[c].dims])
        plain = plain.drop_vars(["year"], errors="ignore").astype(np.float64)
        plain = plain.rename({dim: "year"}) if dim != "year" else plain
        plain = plain.assign_coords(year=years).sortby("year").transpose(..., "year")
        if option == "annual":
            _warn_of_other_years(array[dim], start_month)
        return cls(plain)

    @property
    def years(self) -> Array:
        return self.array["year"].to_numpy()

    @property
    def values(self) -> Floats:
        """(run, year)."""
        return np.atleast_2d(self.array.to_numpy())

    def where(self, marked: Array) -> str:
        """The years that (run, year) `marked` picks out, for a message."""
        text = _spans(self.years[marked.any(axis=0)])
        if "realization" in self.array.dims:
            text += f" (realization {listing(self.array['realization'].data[marked.any(1)], 3)})"
        return text

    def check_unbroken(self) -> None:
        absent = np.setdiff1d(np.arange(self.years[0], self.years[-1]), self.years)
        unknown = ~np.isfinite(self.values)
        if len(absent) or unknown.any():
            raise ValueError(
                f"annual= has no value for {_spans(absent) if len(absent) else self.where(unknown)}"
                "; fill the gap, or select an unbroken run of years"
            )

    def series_in(self, layout: Layout) -> int:
        """The one that the name, the scalar coordinates and, failing those, the units point to."""
        name, labels = str(self.array.name), self._site_labels(layout)
        selection = self.array.coords.to_dataset().drop_dims(self.array.dims, errors="ignore")
        selection = selection.drop_vars(["realization", "time", VARIABLE_DIM], errors="ignore")
        if (site := sites.selected_site(selection)) is not None:
            if labels and (label := sites.as_text(selection[site])[0]) not in labels:
                raise ValueError(
                    f"annual= is for {site} {label}, but the model has {listing(labels)}. Say "
                    f"which it is, as in annual.assign_coords({site}={next(iter(labels))!r})"
                )
        elif name in labels:
            selection = selection.assign_coords({labels[name]: name})
        left = match(layout.template, selection, Parties("the model", "annual="))
        candidates = [
            int(number)
            for numbers in left.data_vars.values()
            if numbers.size == numbers.sizes.get(VARIABLE_DIM, 1)
            for number in numbers.to_numpy().ravel()
            if number >= 0
        ]
        stacked = self.array.coords.get(VARIABLE_DIM)
        name = name if stacked is None else str(stacked.item())
        if any(name == series.variable for series in layout.series):
            candidates = [s for s in candidates if layout.series[s].variable == name]
        else:
            candidates = self._alike(layout, candidates, name)
        if len(candidates) != 1:
            raise ValueError(
                "annual= must say which series it is, by a variable's name and a scalar coordinate "
                "for its site, as selecting it from the record does. It could be "
                + listing(layout.labels[s] for s in candidates)
                + (f", and the model has {listing(layout.labels)}" if not candidates else "")
            )
        return candidates[0]

    def in_terms_of(self, series: Series, summed: bool, days: Floats) -> Floats:
        """(run, year): sums if the series is `summed`, and else means, in its units."""
        stated = self._units
        if not stated or not series.units or units.same(stated, series.units):
            return self.values
        rate = units.volume_of(series.units)
        if summed or rate:
            # A series may hold sums in the units of a rate, and they are then sums of its days.
            ours = (rate or (series.units, 1.0)) if summed else _volume(series.units, days)
            theirs = _volume(stated, days)
            if conversion := units.conversion(theirs[0], ours[0]):
                return self.values * conversion.scale * theirs[1] / ours[1]
        elif conversion := series.meaning.conversion(stated, series.units):
            return conversion.of(self.values)
        raise ValueError(
            f"annual= is in {stated!r}, which cannot be converted to the {series.units!r} of "
            f"{series.label}; convert it, or correct its 'units' attribute"
        )

    @property
    def _units(self) -> str:
        stated = self.array.coords.get("units")
        return str(self.array.attrs.get("units", "") if stated is None else stated.item()).strip()

    def _alike(self, layout: Layout, candidates: list[int], name: str) -> list[int]:
        """Those of the same kind, where both are known, and then of like units."""
        described = self.array.drop_vars(VARIABLE_DIM, errors="ignore").to_dataset(name=name)
        meaning = Meaning.from_json(with_meanings(described, [name], None, {})[name].attrs[MEANING])
        meanings = {s: layout.series[s].meaning for s in candidates}
        if not meaning.is_assumed:
            candidates = [
                s for s, other in meanings.items() if other.kind is meaning.kind or other.is_assumed
            ]
        if len(candidates) < 2 or not self._units:
            return candidates
        volume = _volume(self._units, np.ones(1))[0]
        volumes = {s: _volume(layout.series[s].units, np.ones(1))[0] for s in candidates}
        return [s for s in candidates if units.conversion(volume, volumes[s])]

    @staticmethod
    def _site_labels(layout: Layout) -> dict[str, Hashable]:
        """Each with the coordinate that holds it."""
        template = layout.template
        dims = [dim for dim in template.dims if dim != VARIABLE_DIM]
        names = [name for dim in dims for name in sites.label_coordinates(template, dim)]
        names += filter(None, [sites.selected_site(template)])
        return {label: name for name in names for label in sites.as_text(template[name])}


def _years_dimension(array: xr.DataArray) -> Hashable | None:
    named = [dim for dim in array.dims if "year" in str(dim).lower() or str(dim).lower() == "wy"]
    return timing.dated_dimension(array) or next(iter(named), None)


def _volume(text: str, days: Floats) -> tuple[str, Floats | float]:
    """The units of what a value of 1 adds up to in each year, and how many of them."""
    if (rate := units.volume_of(text)) is None:
        return text, 1.0
    # So much a year, or a month, is that much in each, however long.
    steps = [n for n in (1, 12) if np.isclose(rate.per_day * units.YEAR_DAYS, n)]
    return rate.units, steps[0] if steps else rate.per_day * days


def _warn_of_other_years(labels: xr.DataArray, start_month: int) -> None:
    said = f"{labels.name} {labels.attrs.get('long_name', '')}".lower()
    other = start_month == 1 and ("water" in said or "wy" in said.split())
    if holds_dates(labels):
        month, day = int(labels.dt.month[0]), int(labels.dt.day[0])
        begins = month if day == 1 else month % 12 + 1 if day >= 28 else start_month
        other |= begins not in (start_month, (start_month + 5) % 12 + 1, 1)
    if other:
        warn(
            f"annual= seems to hold water years, but the model's years begin in month {start_month}"
            ". If so, fit it with the month in which they begin, such as year_start_month=10"
        )


def _spans(years: Array) -> str:
    runs = np.split(years, np.flatnonzero(np.diff(years) != 1) + 1)
    return listing(f"{run[0]}-{run[-1]}" if len(run) > 1 else run[0] for run in runs)
