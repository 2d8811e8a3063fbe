"""How often the check of a record finds a flaw that was put in, and what the check costs."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from common import at_most, basin, many_rivers, row, side_by_side
from rivers import neighbourhoods

import xsynth

# Each takes one gauge's monthly flows from the month in which the damage begins, and changes them.
Damage = Callable[[np.ndarray], None]


def _abstraction(flows: np.ndarray) -> None:
    flows *= 0.55


def _dam(flows: np.ndarray) -> None:
    flows[:] = 0.3 * flows + 0.7 * flows.mean()


def _gap_as_zeros(flows: np.ndarray) -> None:
    flows[:36] = 0


def _stuck_gauge(flows: np.ndarray) -> None:
    flows[:24] = flows[0]


def _slipped_decimal(flows: np.ndarray) -> None:
    flows[flows.argmax()] *= 10


DAMAGES: dict[str, Damage] = {
    "none": lambda flows: None,
    "45% lower": _abstraction,
    "a dam": _dam,
    "three years of zeros": _gap_as_zeros,
    "stuck for two years": _stuck_gauge,
    "a slipped decimal": _slipped_decimal,
}


def _is_named(obs: xr.DataArray, site: str) -> bool:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", xsynth.RecordWarning)
        xsynth.Kirsch.fit(obs)
    return any(w.category is xsynth.RecordWarning and site in str(w.message) for w in caught)


def flawed_records() -> None:
    """Each gauge is damaged in turn, from a random month in the middle third of its record."""
    for name, damage in DAMAGES.items():
        rng, named = np.random.default_rng(0), []
        for obs in neighbourhoods():
            for column, site in enumerate(obs.site.to_numpy()):
                values = obs.to_numpy().copy()
                damage(values[rng.integers(len(obs) // 3, 2 * len(obs) // 3) :, column])
                named.append(_is_named(obs.copy(data=values), str(site)))
        row(f"Gauges named, with damage: {name}", f"{np.mean(named):.0%} of {len(named)}")


def check_cost() -> None:
    records = {"the daily basin case": basin(), "110 monthly series": many_rivers(110)}
    for name, obs in records.items():
        for method in ("ilich", "kirsch"):

            def run(check, method=method, obs=obs):
                getattr(obs.synth, method)(n_years=1000, seed=1, check=check).compute()

            plain, checked = side_by_side(partial(run, False), partial(run, True), repeats=9)
            what = f"Checking {name} over not, {method.title()}, 1,000 years"
            at_most(what, f"{checked:.2f} s", checked / plain, 1.1)
