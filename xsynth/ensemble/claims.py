"""Whether what an ensemble carries is still true of it.

xarray keeps attributes through arithmetic, and only the first piece's through a join. So they are
claims, each made for certain sites, dimensions and values. This is the one place that checks them.
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from xsynth.ensemble.carried import Places, unpacked
from xsynth.ensemble.intake import Ensemble, Watch
from xsynth.ensemble.recent import BEYOND_LIKELY
from xsynth.kernels.runtime import Floats
from xsynth.messages import listing, warn
from xsynth.record.series.layout import Layout
from xsynth.record.series.network import holds_gains
from xsynth.record.time.calendars import PERIODS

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


def watches(ensemble: Ensemble, layout: Layout, of_the_years: bool = False) -> list[Watch]:
    """Checks of the values, which a lazy ensemble only has once it is computed."""
    checks = (
        _FirstPeriod.of(ensemble, layout),
        _Level.of(ensemble, layout) if of_the_years else None,
    )
    return [claim.check for claim in checks if claim]


class _Level(NamedTuple):
    """The mean of the years that were fitted, if those were not the whole record as it stands."""

    means: Floats  # (series,), in each step; NaN where nothing is claimed
    spreads: Floats  # of a year's mean
    steps_per_year: float
    doubt: float  # the variance of a realization's own mean, in annual variances
    labels: list[str]
    fitted_with: str

    @classmethod
    def of(cls, ensemble: Ensemble, layout: Layout) -> "_Level | None":
        provenance, rows = ensemble.provenance, np.full((2, len(layout.series)), np.nan)
        options: dict[str, None] = {}
        for variable in layout.variables:
            carried, series = provenance.of(variable), variable.first
            chosen = [f"{key}=" for key in OF_THE_YEARS if carried["options"].get(key)]
            level = carried.get("level") if chosen and not holds_gains(layout.template) else None
            if level and (conversion := series.meaning.conversion(level["units"], series.units)):
                held = variable.numbers.to_numpy() >= 0
                places = Places(level["places"]).numbers_in(variable.numbers)[held]
                means, spreads = np.where(places < 0, np.nan, unpacked(level)[:, places])
                rows[:, variable.columns] = conversion.of(means), spreads * conversion.scale
                options |= dict.fromkeys(chosen)
        if not options:
            return None
        axis = ensemble.axis
        means, spreads = rows * np.where(layout.summed, axis.days.mean(), 1)
        doubt = 2 / provenance.n_years_fitted if provenance.is_uncertain else 0
        return cls(means, spreads, axis.steps_per_year, doubt, layout.labels, listing(options))

    def check(self, values: Floats, _: tuple[int, ...]) -> None:
        n_realizations = values.shape[-3]
        n_years = int(values.shape[-2] / self.steps_per_year + 0.01)
        if n_realizations * n_years < _FEWEST_YEARS:
            return
        whole_years = values[..., : round(n_years * self.steps_per_year), :]
        means = whole_years.reshape(-1, len(self.labels)).mean(axis=0)
        # Wet and dry years cluster, which about doubles the variance of their mean.
        error = np.sqrt((2 / n_years + self.doubt) / n_realizations)
        allowed = self.spreads * max(_STANDARD_ERRORS * error, _LEAST_CHANGE)
        if (changed := (abs(means - self.means) > allowed) & (self.spreads > 0)).any():
            warn(
                f"{listing(np.array(self.labels)[changed], 4)} no longer has the mean that it was "
                f"fitted to with {self.fitted_with}, as after arithmetic or a join, yet the record "
                "is read as for that fit. Pass those options again to confirm them, or pass False"
            )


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
