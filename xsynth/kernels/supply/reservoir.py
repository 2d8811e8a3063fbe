"""A reservoir that releases the demand while it can, and spills what it cannot hold.

That is the standard operating policy. The state is the deficit: how far it is drawn down. Each
simulation takes and returns a state, so that a long run can be made in parts.

`inflow` is (realization, step, series), `demand` (case, realization or 1, season, series), and
`capacity` (case, realization, series). A step with a missing inflow (NaN) is skipped.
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
    shares: Floats  # (step,): how much of it is simulated, which is less than 1 if it has begun
    seasons: Array  # (step,): which of the demands holds
    inflow: Measure
    demand: Measure  # in the same units of volume

    @classmethod
    def of_volumes(cls, n_steps: int, n_series: int) -> "Steps":
        """For inflows and one steady demand that are volumes in each step already."""
        as_they_are = Measure(np.zeros(n_series), np.ones(n_series))
        seasons = np.zeros(n_steps, np.int64)
        return cls(np.zeros(n_steps), np.ones(n_steps), seasons, as_they_are, as_they_are)

    def during(self, steps: slice) -> "Steps":
        return self._replace(
            days=self.days[steps], shares=self.shares[steps], seasons=self.seasons[steps]
        )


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

    The reservoir starts full, and is so again before each step in `refills`.
    """
    shape = 2, len(demand), len(inflow), inflow.shape[2]
    state = np.zeros(shape) if before is None else before.copy()
    _sequent_peak(inflow, demand, steps, refills, state, np.empty((2, len(demand))))
    return state


class Tally(NamedTuple):
    """A simulation so far. Each is (case, realization, series)."""

    deficit: Floats
    days: Floats
    days_short: Floats
    steps_short: Floats
    demanded: Floats
    lacking: Floats
    failures: Floats  # runs of steps that are short
    worst_shares: Floats  # the sum, over failures, of the largest share that was not supplied
    worst: Floats  # that share in the present failure, or 0 outside one

    @classmethod
    def starting(cls, deficit: Floats) -> "Tally":
        return cls(deficit, *np.zeros((len(cls._fields) - 1, *deficit.shape)))

    def performance(self) -> Performance:
        return Performance(
            1 - self.days_short / np.where(self.days > 0, self.days, 1),
            1 - self.lacking / np.where(self.demanded > 0, self.demanded, 1),
            np.where(self.failures > 0, self.failures / np.maximum(self.steps_short, 1), 1),
            self.worst_shares / np.maximum(self.failures, 1),
        )


def simulate(
    inflow: Floats,
    demand: Floats,
    steps: Steps,
    capacity: Floats,
    before: Tally,
    traces: Floats | None = None,
) -> Tally:
    """`traces` is (case, realization, step, 3, series), and gets the storage at each step's end and
    the release and the spill, in the units of the inflow.
    """
    tally = Tally(*np.array(before))
    _simulate(
        inflow, demand, steps, capacity, tally, np.empty((0,) * 5) if traces is None else traces
    )
    return tally


@inlined()
def volume(measure: Measure, steps: Steps, t: int, s: int) -> float:
    return steps.days[t] * measure.per_day[s] + steps.shares[t] * measure.per_step[s]


@inlined()
def operate(
    deficit: float, wanted: float, arriving: float, full: float
) -> tuple[float, float, float]:
    """One step: the new deficit, the demand that is not met, and the spill."""
    drawn = deficit + (wanted - arriving)  # Only one sum then waits for the step before.
    after_spill = drawn if drawn > 0 else 0.0
    # A losing reach can take more than the demand, but none of that was supply.
    unmet = drawn - full if drawn - full < wanted else wanted
    short = unmet if drawn > full * (1 + ROUNDING) else 0.0
    return full if after_spill > full else after_spill, short, after_spill - drawn


@compiled
def _sequent_peak(
    inflow: Floats, demand: Floats, steps: Steps, refills: Array, state: Floats, room: Floats
) -> None:
    peaks, deficits = room[0], room[1]
    for r in range(len(inflow)):
        member = r % demand.shape[1]
        for s in range(inflow.shape[2]):
            for k in range(len(demand)):
                peaks[k], deficits[k] = state[0, k, r, s], state[1, k, r, s]
            for t in range(len(steps.days)):
                arriving = inflow[r, t, s] * volume(steps.inflow, steps, t, s)
                to_volume, season = volume(steps.demand, steps, t, s), steps.seasons[t]
                for k in range(len(demand)):
                    carried = 0.0 if refills[t] else deficits[k]
                    deficit = carried + (demand[k, member, season, s] * to_volume - arriving)
                    deficit = deficit if deficit > 0 else 0.0
                    deficits[k], peaks[k] = deficit, max(peaks[k], deficit)
            for k in range(len(demand)):
                state[0, k, r, s], state[1, k, r, s] = peaks[k], deficits[k]


@compiled
def _simulate(
    inflow: Floats, demand: Floats, steps: Steps, capacity: Floats, tally: Tally, traces: Floats
) -> None:
    for at in np.ndindex(capacity.shape):
        k, r, s = at
        member, full = r % demand.shape[1], float(capacity[at])
        deficit, worst = float(tally.deficit[at]), float(tally.worst[at])
        days = demanded = 0.0
        for t in range(len(steps.days)):
            wanted = demand[k, member, steps.seasons[t], s] * volume(steps.demand, steps, t, s)
            to_volume = volume(steps.inflow, steps, t, s)
            arriving = inflow[r, t, s] * to_volume
            if np.isnan(arriving):
                continue
            deficit, short, spill = operate(deficit, wanted, arriving, full)
            days, demanded = days + steps.days[t], demanded + wanted
            if short > 0:
                tally.days_short[at] += steps.days[t]
                tally.steps_short[at] += 1
                tally.lacking[at] += short
                tally.failures[at] += worst == 0
                tally.worst_shares[at] += max(short / wanted - worst, 0)
                worst = max(worst, short / wanted)
            else:
                worst = 0.0
            if len(traces):
                traces[k, r, t, 0, s] = full - deficit
                traces[k, r, t, 1, s] = (wanted - short) / to_volume
                traces[k, r, t, 2, s] = spill / to_volume
        tally.deficit[at], tally.worst[at] = deficit, worst
        tally.days[at] += days
        tally.demanded[at] += demanded
