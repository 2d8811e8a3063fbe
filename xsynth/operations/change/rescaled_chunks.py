"""What `rescale` does to each chunk of an ensemble."""

from typing import NamedTuple

import numpy as np

from xsynth.ensemble.blocks import Place
from xsynth.ensemble.recent import Settled
from xsynth.kernels.adjustments.confining import Confined, confine
from xsynth.kernels.distributions import change_factors
from xsynth.kernels.distributions.change_factors import Summary
from xsynth.kernels.networks.tree import Tree
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing, warn
from xsynth.operations.change import reference
from xsynth.operations.change.changes import Changes
from xsynth.operations.change.reference import Baseline, Rescaled

# The transforms of this many cells are fitted together. More take more memory.
_CELLS_AT_ONCE = 50_000


class RescalePlan(NamedTuple):
    """Steps of one kind are in the same period, and have the same factors."""

    changes: Changes
    subject: Rescaled
    kinds: Array  # (step,)
    examples: Array  # (kind,): a step of each
    periods: Array  # (kind,)
    months: Array  # (kind,)
    grid: tuple[int, ...]
    tree: Tree | None  # of a network, on which it is the gains that change
    on_totals: bool  # whether the factors are for that network's totals instead
    limits: list[Confined]
    month_edges: Array | None  # of days or hours: the step at which each month begins, and the end
    days: Floats  # (step,)
    shift_by_day: Array  # (series,)
    wholes: Array  # (series,): for a part, such as snowfall, the series whose storms it follows
    settled: Settled | None  # of an outlook, whose observed days do not change

    def during(self, steps: slice) -> "RescalePlan":
        edges = self.month_edges
        if edges is not None:
            edges = np.unique(edges.clip(steps.start, steps.stop)) - steps.start
        return self._replace(
            subject=self.subject.during(steps),
            kinds=self.kinds[steps],
            limits=[variable.during(steps) for variable in self.limits],
            month_edges=edges,
            days=self.days[steps],
        )

    def at(self, case: int, rows: Array) -> list[Floats]:
        """Each of the `Changes`, by (realization or 1, kind or 1, series)."""
        return [numbers.at(case, rows, self.examples, self.months) for numbers in self.changes]


def rescaled_chunk(
    values: Floats,
    place: Place,
    plan: RescalePlan,
    baseline: Baseline | None,
    cases: tuple[int, ...] = (),
) -> Floats:
    """`cases` is the position of the scenario along each new dimension."""
    case = int(np.ravel_multi_index(cases, plan.grid)) if cases else 0
    plan = plan.during(place.steps)
    mean, std, shift, extremes = plan.at(case, place.first + np.arange(len(values)))

    def by_step(numbers: Floats) -> Floats:
        return numbers[:, plan.kinds] if numbers.shape[1] > 1 else numbers

    settled = None if place.steps.start else plan.settled
    given, tree = values, plan.tree
    totals = settled.remainders(given) if settled else given
    if tree and baseline is None and (mean[..., tree.series] == mean[..., tree.series[:1]]).all():
        tree = None  # One factor holds for the whole river.
    values = tree.gains(totals) if tree and not plan.on_totals else totals
    if baseline is None:
        changed = values * by_step(mean)
    elif plan.month_edges is not None:
        transforms = by_step(_storm_transforms(mean, extremes, plan, baseline))
        changed = _with_storms(values, by_step(mean), transforms, plan.wholes)
    else:
        if not case:
            reference.check(values, plan.subject, baseline)
        transforms = by_step(_spread_transforms(mean, std, plan, baseline))
        changed = change_factors.apply_transforms(values, transforms)
    if shift.any():
        by_day = (
            np.where(plan.shift_by_day, plan.days[:, None], 1) if plan.shift_by_day.any() else 1
        )
        changed += by_step(shift) * by_day
    if tree and plan.on_totals:
        asked, changed = changed, tree.never_newly_losing(changed, totals)
        _warn_if_held(asked, changed, totals, plan, "to the flow that arrives from above")
    elif tree:
        changed = tree.totals(changed, never_negative=totals >= 0)
    if plan.limits:
        asked = _means(changed)
        confine(changed, plan.limits, plan.month_edges, totals)
        _warn_if_held(asked, changed, totals, plan, "to its limits or its order")
    if settled:
        settled.restore(changed, given)
    return changed.reshape((1,) * len(plan.grid) + changed.shape)


def _means(values: Floats) -> Floats:
    """By series, kept as (1, 1, series). One that is missing throughout has 0."""
    known = ~np.isnan(values)
    sums = np.sum(values, axis=(0, 1), where=known, keepdims=True)
    return sums / np.maximum(known.sum(axis=(0, 1)), 1)


def _warn_if_held(asked: Floats, got: Floats, before: Floats, plan: RescalePlan, how: str) -> None:
    wanted, level = _means(asked), _means(before)
    change, lost = abs(wanted - level), abs(wanted - _means(got))
    if not (short := lost > np.maximum(0.1 * change, 1e-9 * abs(level))).any():
        return
    if (short := short & (lost > 0.02 * np.sqrt(_means((before - level) ** 2)))).any():
        warn(
            f"{listing(np.array(plan.subject.labels)[short.ravel()])} was held {how}, "
            "so its mean is not the one that was asked for; change related variables together"
        )


def _with_storms(values: Floats, mean: Floats, transforms: Floats, wholes: Array) -> Floats:
    """A part, such as snowfall, changes on each day as its whole does, and then by its own mean."""
    changed = change_factors.apply_transforms(values, transforms)
    parts = np.flatnonzero(wholes >= 0)
    plain = values[..., wholes[parts]] * mean[..., wholes[parts]]
    ratio = np.divide(changed[..., wholes[parts]], plain, out=np.ones(plain.shape), where=plain > 0)
    changed[..., parts] *= ratio
    return changed


def _storm_transforms(
    mean: Floats, extremes: Floats, plan: RescalePlan, baseline: Baseline
) -> Floats:
    """(realization or 1, kind, series, 3)."""
    months, periods = Summary.of_cells(baseline.cells), plan.periods
    heavy = change_factors.percentile(months) if baseline.heavy is None else baseline.heavy
    days = Summary(*(part[periods] for part in months))
    # A part follows its whole, and a series that has no value needs no transform.
    passive = (plan.wholes >= 0) | (months.weights.sum(axis=(0, 2)) == 0)
    mean, extremes, _ = np.broadcast_arrays(mean, np.where(passive, mean, extremes), days.zeros)
    fits = [
        change_factors.fit_storm_transforms(days, heavy, m, e)
        for m, e in zip(mean, extremes, strict=True)
    ]
    transforms, missed = map(np.array, zip(*fits, strict=True))
    missed |= (mean != extremes) & np.isnan(heavy)
    if missed.any():
        at = tuple(np.argwhere(missed)[0])
        raise ValueError(
            f"{plan.subject.labels[at[2]]} cannot have {mean[at]:g} times its mean in month "
            f"{plan.months[at[1]] + 1} and {extremes[at]:g} times its heaviest days, with the same "
            "days wet; bring mean and extremes closer together"
        )
    return transforms


def _spread_transforms(mean: Floats, std: Floats, plan: RescalePlan, baseline: Baseline) -> Floats:
    """(realization or 1, kind, series, 3)."""
    subject, periods = plan.subject, plan.periods
    summary = Summary.of_cells(baseline.cells[periods])
    mean, std, _ = np.broadcast_arrays(mean, std, summary.zeros)
    transforms, missed = np.empty((*mean.shape, 3)), np.zeros(summary.zeros.shape, bool)
    group = max(1, _CELLS_AT_ONCE // missed.size)
    for rows in (slice(first, first + group) for first in range(0, len(mean), group)):
        transforms[rows], short = change_factors.fit_transforms(
            summary, mean[rows], std[rows], subject.shifted
        )
        missed |= short.any(axis=0)
    if missed.any():
        cells = {
            f"{subject.labels[s]} in period {periods[k] + 1}": 0 for k, s in np.argwhere(missed)
        }
        warn(
            "the std factor is out of reach, with zeros kept and no value below zero, for "
            f"{listing(cells)}; the mean is met there, and the spread comes as near as it can"
        )
    return transforms
