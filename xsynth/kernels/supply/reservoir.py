"""A reservoir that starts full, releases the demand while it can, and spills what it cannot hold.

Its state is the deficit: how far it is drawn down. A missing inflow (NaN) leaves it full.
Each simulation takes and returns a state, so that a long run can be made in parts.
"""

from typing import NamedTuple

import numpy as np

from xsynth.kernels.runtime import Array, Floats, compiled, inlined

ROUNDING = 1e-9  # of the capacity; a reservoir of exactly the sequent peak must never fail


class Measure(NamedTuple):
    """A value of series s over a step of d days is a volume of `d * per_day[s] + per_step[s]`."""

    per_day: Floats  # 0 for amounts
    per_step: Floats  # 0 for rates

    def volumes(self, days: Floats) -> Floats:
        """(step, series)."""
        return days[:, None] * self.per_day + self.per_step


class Steps(NamedTuple):
    days: Floats  # (step,)
    seasons: Array  # (step,): which of the demands holds
    inflow: Measure
    demand: Measure  # in the same units of volume

    @classmethod
    def of_volumes(cls, n_steps: int, n_series: int) -> "Steps":
        """For inflows and one steady demand that are volumes in each step already."""
        as_they_are = Measure(np.zeros(n_series), np.ones(n_series))
        return cls(np.zeros(n_steps), np.zeros(n_steps, np.int64), as_they_are, as_they_are)

    def during(self, steps: slice) -> "Steps":
        return self._replace(days=self.days[steps], seasons=self.seasons[steps])


class Performance(NamedTuple):
    """After Hashimoto, Stedinger and Loucks (1982). Each is (case, realization, series)."""

    reliability: Floats
    volumetric_reliability: Floats
    resilience: Floats
    vulnerability: Floats


def sequent_peak(
    inflow: Floats, demand: Floats, steps: Steps, refills: Array, before: Floats | None = None
) -> Floats:
    """(2, case, realization, series): the storage that never fails (Thomas and Burden, 1963), and
    the last deficit.

    `inflow` is (realization, step, series) and `demand` (case, season, series). The reservoir is
    also full before each step in `refills`.
    """
    state = _state(2, inflow, demand, before)
    _sequent_peak(inflow, demand, steps, refills, state, np.empty((2, len(demand))))
    return state


def simulate(
    inflow: Floats, demand: Floats, steps: Steps, capacity: Floats, before: Floats | None = None
) -> Floats:
    """The state for `performance`. `capacity` is (case, realization, series)."""
    state = _state(9, inflow, demand, before)
    _simulate(inflow, demand, steps, capacity, state)
    return state


def performance(state: Floats) -> Performance:
    days, days_short, demanded, lacking, steps_short, failures, worst_shares, *_ = state
    return Performance(
        1 - days_short / np.where(days > 0, days, 1),
        1 - lacking / np.where(demanded > 0, demanded, 1),
        np.where(failures > 0, failures / np.maximum(steps_short, 1), 1),
        worst_shares / np.maximum(failures, 1),
    )


def _state(size: int, inflow: Floats, demand: Floats, before: Floats | None) -> Floats:
    shape = size, len(demand), len(inflow), inflow.shape[2]
    return np.zeros(shape) if before is None else before.copy()


@inlined()
def volume(measure: Measure, s: int, days: float) -> float:
    return days * measure.per_day[s] + measure.per_step[s]


@inlined()
def _drawn_down(deficit: float, demand: float, inflow: float) -> float:
    deficit += demand - inflow
    return deficit if deficit > 0 else 0.0


@compiled
def _sequent_peak(
    inflow: Floats, demand: Floats, steps: Steps, refills: Array, state: Floats, room: Floats
) -> None:
    peaks, deficits = room[0], room[1]
    for r in range(len(inflow)):
        for s in range(inflow.shape[2]):
            for k in range(len(demand)):
                peaks[k], deficits[k] = state[0, k, r, s], state[1, k, r, s]
            for t in range(len(steps.days)):
                arriving = inflow[r, t, s] * volume(steps.inflow, s, steps.days[t])
                to_volume, season = volume(steps.demand, s, steps.days[t]), steps.seasons[t]
                for k in range(len(demand)):
                    carried = 0.0 if refills[t] else deficits[k]
                    deficit = _drawn_down(carried, demand[k, season, s] * to_volume, arriving)
                    deficits[k], peaks[k] = deficit, max(peaks[k], deficit)
            for k in range(len(demand)):
                state[0, k, r, s], state[1, k, r, s] = peaks[k], deficits[k]


@compiled
def _simulate(
    inflow: Floats, demand: Floats, steps: Steps, capacity: Floats, state: Floats
) -> None:
    for r, s, k in np.ndindex(len(inflow), inflow.shape[2], len(demand)):
        days, days_short, demanded, lacking, steps_short = state[:5, k, r, s]
        failures, worst_shares, deficit, worst = state[5:, k, r, s]
        full = float(capacity[k, r, s])
        for t in range(len(steps.days)):
            wanted = demand[k, steps.seasons[t], s] * volume(steps.demand, s, steps.days[t])
            arriving = inflow[r, t, s] * volume(steps.inflow, s, steps.days[t])
            if np.isnan(arriving):
                continue
            deficit = _drawn_down(deficit, wanted, arriving)
            days, demanded = days + steps.days[t], demanded + wanted
            if deficit > full * (1 + ROUNDING) and wanted > 0:
                # A losing reach can take more than the demand, but none of that was supply.
                short = min(deficit - full, wanted)
                days_short, lacking = days_short + steps.days[t], lacking + short
                steps_short, failures = steps_short + 1, failures + (worst == 0)
                share = short / wanted
                worst_shares, worst = worst_shares + max(share - worst, 0), max(worst, share)
            else:
                worst = 0.0
            deficit = min(deficit, full)
        found = (
            days,
            days_short,
            demanded,
            lacking,
            steps_short,
            failures,
            worst_shares,
            deficit,
            worst,
        )
        for i in range(len(found)):
            state[i, k, r, s] = found[i]
