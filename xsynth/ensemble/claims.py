"""Whether what an ensemble carries is still true of it.

xarray keeps attributes through arithmetic, and only the first piece's through a join. So they are
claims, each made for certain sites, dimensions and values. This is the one place that checks them.
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import bdtrc

from xsynth.ensemble.carried import Places, unpacked
from xsynth.ensemble.intake import Ensemble, Watch
from xsynth.ensemble.recent import BEYOND_LIKELY
from xsynth.kernels.distributions.change_factors import Summary
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing, warn
from xsynth.record.periods import Periods
from xsynth.record.series.layout import Layout
from xsynth.record.series.network import holds_gains
from xsynth.record.time.calendars import DAY, PERIODS

# These options say which years of the record an ensemble stands for.
OF_THE_YEARS = "since", "until", "as_of", "mask"
# A chunk no longer fits if its mean is this many standard errors from the claim, over this many
# years. Lower figures would notice smaller changes, and also doubt a long drought.
_STANDARD_ERRORS, _FEWEST_YEARS = 6, 20
_LEAST_CHANGE = 0.3  # in standard deviations of a year, since a method may be a little biased
# An outlook's traces no longer fit if chance would put so many beyond their likely range this
# seldom, had each twice the stated chance of it.
_UNLIKELY = 1e-5


def warn_if_joined(ensemble: Ensemble, remedy: str) -> None:
    """For a call that rests on how the ensemble was made."""
    parts = dict.fromkeys(_uncovered(ensemble))
    if parts:
        warn(
            f"the ensemble seems to be a join, which keeps only its first piece's attributes. How "
            f"{listing(parts, 4)} were made is not known, so they are taken to be like that piece. "
            f"If they are not, take one piece at a time, before the join; {remedy}"
        )


def _uncovered(ensemble: Ensemble) -> Iterator[str]:
    """The parts that no claim was made for, in words."""
    provenance = ensemble.provenance
    if not provenance.method:
        return
    scenarios = ensemble.scenarios
    for variable in ensemble.layout(scenarios).variables:
        carried = provenance.of(variable)
        if not carried.get("sites_known"):
            continue
        fitted, held = Places(carried["places"]), variable.numbers.to_numpy() >= 0
        places = fitted.numbers_in(variable.numbers)[held]
        if len(places) > fitted.size or 0 < (places < 0).sum() < len(places):
            new = (places < 0) | pd.Index(places).duplicated()
            yield from np.array(variable.labels)[new].tolist()
        # A dimension of scenarios may have been renamed.
        n_renamed = sum(dim not in ensemble.ds.coords for dim in carried.get("scenarios", ()))
        added = [dim for dim in scenarios if dim not in carried.get("scenarios", ())][n_renamed:]
        yield from (f"the others along {dim!r}" for dim in added if ensemble.ds.sizes[dim] > 1)
    if not pd.Index(ensemble.ds["realization"].to_numpy()).is_unique:
        yield "the realizations whose numbers come again"


# Values are checked by watches, since a lazy ensemble only has them once it is computed.


def on_given_days(ensemble: Ensemble, layout: Layout) -> list[Watch]:
    first_period = _FirstPeriod.of(ensemble, layout)
    return [first_period.check] if first_period else []


def on_the_years(ensemble: Ensemble, layout: Layout, record: xr.Dataset) -> list[Watch]:
    """For a call that reads the record as the fit did.

    A plain fit may be scaled freely, unless a lone label shows that it was picked from a join.
    """
    lone_labels = {name for name, coordinate in ensemble.ds.coords.items() if not coordinate.ndim}
    is_a_piece = bool(lone_labels - {"realization", *record.coords})
    doubted = [
        column
        for variable in layout.variables
        if is_a_piece or any(map(ensemble.provenance.of(variable)["options"].get, OF_THE_YEARS))
        for column in variable.columns
    ]
    return [_Level.of(ensemble, layout, doubted).check_years] if doubted else []


def on_the_units(ensemble: Ensemble, layout: Layout) -> list[Watch]:
    """For a call that has no record to compare the values with."""
    level = _Level.of(ensemble, layout, np.flatnonzero(~layout.shifted).tolist())
    return [level.check_units] if np.isfinite(level.means).any() else []


class _Level(NamedTuple):
    """The mean of the years that were fitted."""

    means: Floats  # (series,), in each step; NaN where nothing is claimed
    spreads: Floats  # of a year's mean
    steps_per_year: float
    doubt: float  # the variance of a realization's own mean, in annual variances
    labels: Array

    @classmethod
    def of(cls, ensemble: Ensemble, layout: Layout, columns: list[int]) -> "_Level":
        """Only the series in `columns` are to be checked."""
        provenance, rows = ensemble.provenance, np.full((2, len(layout.series)), np.nan)
        for variable in () if holds_gains(layout.template) else layout.variables:
            level, series = provenance.of(variable).get("level"), variable.first
            if level and (conversion := series.meaning.conversion(level["units"], series.units)):
                held = variable.numbers.to_numpy() >= 0
                places = Places(level["places"]).numbers_in(variable.numbers)[held]
                means, spreads = np.where(places < 0, np.nan, unpacked(level)[:, places])
                rows[:, variable.columns] = conversion.of(means), spreads * conversion.scale
        rows[:, ~np.isin(np.arange(len(layout.series)), columns)] = np.nan
        axis = ensemble.axis
        means, spreads = rows * np.where(layout.summed, axis.days.mean(), 1)
        doubt = 2 / max(provenance.n_years_fitted, 1) if provenance.is_uncertain else 0
        return cls(means, spreads, axis.steps_per_year, doubt, np.array(layout.labels))

    def _whole_years(self, values: Floats, most: float = np.inf) -> tuple[Floats, int]:
        """The first ones as (realization, step, series), and their number."""
        n_years = int(min(values.shape[-2] / self.steps_per_year + 0.01, most))
        by_realization = values.reshape(-1, *values.shape[-2:])
        return by_realization[:, : round(n_years * self.steps_per_year)], n_years

    def _error(self, n_years: int) -> float:
        """Of a realization's mean, in annual spreads. Clustered years double its variance."""
        return float(np.sqrt(2 / n_years + self.doubt))

    def check_years(self, values: Floats, _: tuple[int, ...]) -> None:
        years, n_years = self._whole_years(values)
        if len(years) * n_years < _FEWEST_YEARS:
            return
        means, error = _means(years), self._error(n_years) / np.sqrt(len(years))
        allowed = self.spreads * max(_STANDARD_ERRORS * error, _LEAST_CHANGE)
        if (changed := (abs(means.mean(axis=0) - self.means) > allowed) & (self.spreads > 0)).any():
            warn(
                f"{listing(self.labels[changed], 4)} no longer has the mean that it was fitted to, "
                "as after arithmetic or a join, yet the record is read as for that fit. Say which "
                "years it stands for with since=, until=, as_of= or mask=, or pass since=False"
            )

    def check_units(self, values: Floats, _: tuple[int, ...]) -> None:
        years, n_years = self._whole_years(values, _YEARS_FOR_UNITS)
        if not n_years:
            return
        # A desert river's years may be dry by chance, and so say nothing of its units.
        error = self.spreads * self._error(n_years)
        claimed = np.where((error > 0) & (error < _STEADY * self.means), self.means, np.nan)
        ratios = _means(years) / claimed
        if (ratios < 1 / _FAR_FROM_THE_FIT).any():  # Anomalies have a small mean, but are large.
            ratios = np.where(ratios < 1, np.minimum(_means(abs(years)) / claimed, 1), ratios)
        for far in (ratios > _FAR_FROM_THE_FIT, (ratios > 0) & (ratios < 1 / _FAR_FROM_THE_FIT)):
            if far.any():
                labels, ratio = listing(self.labels[far.any(axis=0)], 4), np.median(ratios[far])
                _warn_of_scale(labels, float(ratio), "than in the record that it was fitted to")


def _means(years: Floats) -> Floats:
    """(realization, series). For a few series, this is many times as fast as ``mean``."""
    return np.full(years.shape[1], 1 / years.shape[1]) @ years


class _FirstPeriod(NamedTuple):
    """An outlook's first period, in which the days that were given must still fit."""

    likely: Floats  # (2, series): the range of its values
    labels: list[str]

    @classmethod
    def of(cls, ensemble: Ensemble, layout: Layout) -> "_FirstPeriod | None":
        if ensemble.timeline.step not in PERIODS or not ensemble.provenance.has_given_days:
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A call that uses the days says what they have lost.
            recent = ensemble.provenance.recent(
                layout, ensemble.timeline.own_steps(ensemble.start_month).axis
            )
        return cls(recent.likely, layout.labels) if recent else None

    def check(self, values: Floats, position: tuple[int, ...]) -> None:
        if position[-2]:
            return
        firsts, (low, high) = values[..., 0, :].reshape(-1, len(self.labels)), self.likely
        rounding = 1e-5 * np.maximum(abs(low), abs(high))
        n_beyond = np.maximum((firsts < low - rounding).sum(0), (firsts > high + rounding).sum(0))
        if (changed := bdtrc(n_beyond - 1, len(firsts), 2 * BEYOND_LIKELY) < _UNLIKELY).any():
            warn(
                f"the first period of {listing(np.array(self.labels)[changed], 4)} no longer fits "
                "the days that were given, as after arithmetic, so its remaining days make up the "
                "whole difference. Change the record before the fit, or use synth.rescale, or "
                "make the days first and change those"
            )


# --------------------------------------------------------------------------------------------------
# Units are a claim too. Notice values that are on another scale than their record, or their fit.

# Two levels are far apart if they differ by this factor. A scenario or a few dry years may come
# near it.
_FAR = 8
# A realization is far from its own fit at this factor. Less would notice more slips, and doubt a
# record that was moved to another site by the ratio of their areas.
_FAR_FROM_THE_FIT = 20
# That is judged on this many years, if the error of their mean is below this share of it. More of
# either would check drier rivers too, but take longer or doubt a long drought.
_YEARS_FOR_UNITS, _STEADY = 5, 0.4
_SAMPLE_YEARS, _SAMPLE_SERIES = 30, 16  # of each variable
_CAUSES: dict[float, str] = {
    24: "hours and days",
    30.4: "days and months",
    35.3: "cfs and m3 s-1",
    1000: "m and mm",
    86_400: "seconds and days",
}


class _RecordSizes(NamedTuple):
    """By variable: some series of the record, and their mean size in each step of the ensemble."""

    columns: dict[str, Array]
    sizes: dict[str, Floats]

    @classmethod
    def of(cls, record: Periods, ensemble: Ensemble) -> "_RecordSizes":
        step_days, levels = _step_days(ensemble), cls({}, {})
        for variable in record.layout.variables:
            if variable.first.kind.shifted:
                continue
            sampled = variable.columns[:: len(variable.columns) // _SAMPLE_SERIES + 1]
            seen = abs(record.values[:, sampled])
            sizes = np.nansum(seen, axis=0) / np.maximum((~np.isnan(seen)).sum(axis=0), 1)
            steps = np.where(record.summed[sampled], step_days / record.axis.days.mean(), 1)
            levels.columns[variable.name], levels.sizes[variable.name] = sampled, sizes * steps
        return levels

    def far_from(self, values: Floats) -> dict[str, float]:
        """By variable: the size of (..., series) `values` over the record's, if that is far off."""
        ratios = {}
        for name, columns in self.columns.items():
            ours = abs(values[..., columns]).reshape(-1, len(columns)).mean(axis=0)
            theirs = self.sizes[name][ours > 0].sum()
            ratios[name] = ours[ours > 0].sum() / theirs if theirs else 1
        return {name: ratio for name, ratio in ratios.items() if not 1 / _FAR <= ratio <= _FAR}

    def check(self, values: Floats, position: tuple[int, ...] = ()) -> None:
        for name, ratio in ({} if any(position) else self.far_from(values)).items():
            _warn_of_scale(name, ratio, "in the ensemble than in the record")


def _warn_of_scale(what: str, ratio: float, than: str) -> None:
    factor = max(ratio, 1 / ratio)
    nearest = min(_CAUSES, key=lambda n: abs(np.log(factor / n)))
    # The factor is rounded, so that chunks give the same warning, which is then shown once.
    if abs(np.log(factor / nearest)) < 0.1:
        factor, cause = nearest, f", as between {_CAUSES[nearest]}"
    else:
        factor, cause = float(f"{factor:.1g}"), ""
    warn(
        f"{what} is {factor:,.0f} times {'larger' if ratio > 1 else 'smaller'} {than}{cause}. "
        "Check the units of both, and whether each is a total or a rate per day"
    )


def beside_the_record(ensemble: Ensemble, layout: Layout, record: Periods) -> list[Watch]:
    """Warn now or, since a lazy ensemble's values are not known yet, return a check for them.

    A lazy one is looked at now only if its stated distributions give cause.
    """
    levels, observed = _RecordSizes.of(record, ensemble), layout.positions_of(record.layout)
    if ensemble.is_lazy:
        population = ensemble.provenance.population(layout)
        if population is None or population.daily:
            return [levels.check]
        cells = Summary.of_cells(population.cells[:, observed])
        if not levels.far_from((abs(cells.points) * cells.weights).sum(axis=-1)):
            return [levels.check]
    levels.check(_first_sizes(ensemble, layout)[observed])
    return []


def _step_days(ensemble: Ensemble) -> float:
    """A month has no fixed length, and its mean one is near enough here."""
    return (ensemble.timeline.step_seconds or 30.4 * DAY) / DAY


def _first_sizes(ensemble: Ensemble, layout: Layout) -> Floats:
    """By series: the mean magnitude of its first years."""
    first = {"realization": 0, "time": slice(round(_SAMPLE_YEARS * 365 / _step_days(ensemble)))}
    means = []
    for name in layout.names:
        values = abs(ensemble.ds.variables[name][first])
        means.append(values.mean(set(values.dims) - set(layout.template[name].dims)))
    return np.concatenate([mean.to_numpy().ravel() for mean in means]).astype(np.float64)
