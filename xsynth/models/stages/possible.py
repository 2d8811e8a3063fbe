"""Put every period back on its own scale, and keep it within its limits and in its order."""

from dataclasses import replace
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np

from xsynth.ensemble import blocks
from xsynth.kernels.adjustments.confining import Confined, confine
from xsynth.kernels.runtime import Array, Floats
from xsynth.models.stages.sampler import Draw, Request, Sampler, to_learn_from
from xsynth.record.limits.rules import laid_out, warn_of_shortfall

# A part, such as snowfall, is scaled up to make good what its whole cuts from it. More rounds of
# calibration, and a higher limit on that factor, keep its mean better but make it equal its whole
# more often.
_ROUNDS, _MOST_RAISED = 4, 1.5


class _Confinement(NamedTuple):
    variables: list[Confined]
    periods: Array  # of each step
    factors: Floats  # (period, series)
    given: tuple[int, list[str]] | None  # the series whose years were given, and all labels


def apply(sampler: Sampler, request: Request) -> Sampler:
    state = request.state

    def limits(n_steps: int) -> list[Confined]:
        axis = state.axis(sampler.start, n_steps)
        return laid_out(state.rules, state.layout, state.summed, axis, exact)

    exact = None if sampler.exact is None else state.layout.series[sampler.exact].variable
    if not limits(state.n_periods):
        return sampler
    water = state.water[: len(state.layout.series)]

    def draw(wanted: Draw) -> da.Array:
        values = sampler.draw(wanted)
        variables, steps = limits(values.shape[1]), np.arange(values.shape[1])
        periods = ((sampler.start[1] + steps) % state.n_periods).astype(np.int8)
        given = None if sampler.exact is None else (sampler.exact, state.layout.labels)
        rule = blocks.shared(
            _Confinement(variables, periods, np.ones((1, len(water))), given), "rules"
        )
        parts = [v.columns for v in variables if v.ties and water[v.columns[0]]]
        if parts and not exact:
            sample = to_learn_from(sampler.draw(sampler.sample(wanted)), state.n_periods)
            rule = dask.delayed(_keeping_means, pure=True)(sample, rule, np.hstack(parts))
        return blocks.map_places(_block, values, rule)

    return replace(sampler, draw=draw)


def _keeping_means(sample: list[Floats], rule: _Confinement, parts: Array) -> _Confinement:
    """Snow that is cut to its month's precipitation would be too little, so it is raised first."""
    values = np.concatenate(sample)
    place = blocks.Place(0, slice(0, values.shape[1]))
    by_period = rule.periods[place.steps] == np.unique(rule.periods)[:, None]

    def totals(x: Floats) -> Floats:
        return np.array([x[:, steps][..., parts].sum(axis=(0, 1)) for steps in by_period])

    rule, wanted = rule._replace(factors=rule.factors.repeat(len(by_period), 0)), totals(values)
    for _ in range(_ROUNDS):
        got = totals(_block(values, place, rule))
        raised = rule.factors[:, parts] * np.divide(wanted, got, out=1 + 0 * got, where=got > 0)
        rule.factors[:, parts] = raised.clip(1 / _MOST_RAISED, _MOST_RAISED)
    return rule


def _block(values: Floats, place: blocks.Place, rule: _Confinement) -> Floats:
    values = values * rule.factors[rule.periods[place.steps] % len(rule.factors)]
    variables = [variable.during(place.steps) for variable in rule.variables]
    if rule.given is None:
        confine(values, variables)
        return values
    # What is cut from a period goes to the others of its year, which must still add up.
    series, labels = rule.given
    new_years = np.flatnonzero(rule.periods[place.steps] == 0)
    shortfall = confine(values, variables, np.append(new_years, values.shape[1]))
    shortfall.worst[np.arange(len(labels)) != series] = 0
    warn_of_shortfall(shortfall, values, labels, "the periods from adding up to the given years")
    return values


def on_own_scales(sampler: Sampler, request: Request) -> Sampler:
    origin = request.state.origin[:, : len(request.state.layout.series)]
    if not origin.any():
        return sampler

    def draw(wanted: Draw) -> da.Array:
        from_start = blocks.shared(np.roll(origin, -sampler.start[1], axis=0), "origin")
        return blocks.map_places(_with_origins, sampler.draw(wanted), from_start)

    return replace(sampler, draw=draw)


def _with_origins(values: Floats, place: blocks.Place, origin: Floats) -> Floats:
    return values + origin[np.arange(place.steps.start, place.steps.stop) % len(origin)]
