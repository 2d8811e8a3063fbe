"""Tell which variables of an ensemble an hourly record can make hourly."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import xarray as xr

from xsynth.ensemble.intake import Ensemble
from xsynth.messages import listing, warn
from xsynth.record.meaning import cell_methods, kinds, time_methods
from xsynth.record.meaning.decided import MEANING, Meaning
from xsynth.record.series.layout import Layout
from xsynth.record.series.meanings import with_meanings
from xsynth.record.series.variables import UNNAMED, VARIABLE_DIM
from xsynth.record.time.calendars import DAY
from xsynth.record.time.timeline import Timeline


class DailyRange(NamedTuple):
    """An hourly temperature, and the variables that hold each day's lowest and highest of it."""

    hourly: Hashable
    low: Hashable
    high: Hashable


class Counterparts(NamedTuple):
    names: list[Hashable]  # that the ensemble and the record share
    extremes: list[DailyRange]
    labels: list[Any] | None  # that they share along a dimension of variables
    logged: list[Hashable]  # those of the extremes that the record has too, for each hour

    @classmethod
    def of(cls, ensemble: Ensemble, record: xr.Dataset, timeline: Timeline) -> "Counterparts":
        """Any other variable of the ensemble is named in a warning."""
        hourly = [n for n, v in record.items() if timeline.dim in v.dims and v.dtype.kind in "fiu"]
        if len(ensemble.names) == 1 == len(hourly) and UNNAMED in (*ensemble.names, *hourly):
            return cls(ensemble.names, [], None, [])
        theirs = Layout.of(with_meanings(record, hourly, timeline, {}), hourly, [timeline.dim])
        extremes = _extremes(ensemble, {v.first.name: v.first.meaning for v in theirs.variables})
        logged = [name for span in extremes for name in span[1:] if name in hourly]
        names = [name for name in ensemble.names if name in hourly and name not in logged]
        others = [name for name in ensemble.names if name not in hourly]
        lacking = [name for name in others if not any(name in span for span in extremes)]
        if not names and not extremes:
            raise ValueError(
                f"the ensemble has {listing(map(repr, ensemble.names))}, but the variables of the "
                f"hourly record are {listing(map(repr, hourly))}; rename them to match"
            )
        labels = None
        if VARIABLE_DIM in ensemble.ds.indexes and VARIABLE_DIM in record.indexes:
            ours, theirs = (ds.indexes[VARIABLE_DIM] for ds in (ensemble.ds, record))
            if 0 < (shared := ours.isin(theirs)).sum() < len(ours):
                labels, lacking = list(ours[shared]), [*lacking, *ours[~shared]]
        if lacking:
            warn(f"left out {listing(lacking)}, of which the hourly record has no counterpart")
        return cls(names, extremes, labels, logged)

    def chosen(self, ensemble: Ensemble) -> Any:
        """What is needed of the ensemble, in the form in which it was given."""
        needed = {*self.names, *(name for span in self.extremes for name in span[1:])}
        given = ensemble.given
        if isinstance(given, xr.Dataset):
            given = given.drop_vars([name for name in ensemble.names if name not in needed])
        return given if self.labels is None else given.sel({VARIABLE_DIM: self.labels})

    def with_daily_extremes(self, record: xr.Dataset, timeline: Timeline) -> xr.Dataset:
        """Each hour holds its day's lowest, mean and highest, so that months can be made daily."""
        days = xr.DataArray(timeline.stamps // DAY, dims=timeline.dim, name="day")
        added = {}
        for hourly, low, high in self.extremes:
            hours = record[hourly].compute()
            by_day = hours.groupby(days)
            units = {"units": hours.attrs["units"]} if "units" in hours.attrs else {}
            for name, daily in ((low, by_day.min()), (hourly, by_day.mean()), (high, by_day.max())):
                added[name] = daily.sel(day=days).drop_vars("day").where(hours.notnull())
                added[name].attrs = hours.attrs if name == hourly else units
        return record.assign(added)

    def with_logged_extremes(self, hours: Any, ensemble: Ensemble) -> Any:
        """Each hour's lowest and highest are its temperature, which meets those of its day."""
        for hourly, *ends in self.extremes:
            for name in set(ends) & set(self.logged):
                series, made = ensemble.layout().firsts[str(name)], hours[hourly]
                meaning = time_methods.carried_to(series.meaning, "sub-daily")
                named = {key: series.attrs[key] for key in ("long_name",) if key in series.attrs}
                methods = cell_methods.only(made.attrs, meaning.method)
                hours[name] = made.assign_attrs(
                    named, cell_methods=methods, **{MEANING: meaning.to_json()}
                )
        return hours


def _extremes(ensemble: Ensemble, theirs: dict[Hashable, Meaning]) -> list[DailyRange]:
    def is_temperature(meaning: Meaning, statistic: str) -> bool:
        named = meaning.quantity in ("temperature", "")
        return meaning.kind is kinds.TEMPERATURE and named and meaning.statistic == statistic

    ours = {v.first.name: v.first.meaning for v in ensemble.layout().variables}
    unstacked = [name for name in ours if VARIABLE_DIM not in ensemble.ds[name].dims]
    lows, highs = (
        {ours[name].family: name for name in unstacked if is_temperature(ours[name], statistic)}
        for statistic in ("minimum", "maximum")
    )
    temperatures = {name: one for name, one in theirs.items() if is_temperature(one, "")}
    families, ranges = [family for family in lows if family in highs], []
    for family in families:
        alike = [
            n for n, one in temperatures.items() if family in (one.family, ours.get(n, one).family)
        ]
        if not alike and len(families) == 1:
            alike = list(temperatures)
        if len(alike) == 1:
            ranges.append(DailyRange(alike[0], lows[family], highs[family]))
    return ranges
