"""Ilich's targets for the links between years: the record's own, or ``persistence=`` by request."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from xsynth import checks
from xsynth.handover.yearly import Runs
from xsynth.kernels.dependence.correlation import ranks
from xsynth.kernels.dependence.persistence import fractional_noise, sample_persistence
from xsynth.kernels.ilich.targets import MAX_ANNUAL_LAGS, Targets, fit_targets, with_persistence
from xsynth.kernels.runtime import Array, Floats

_REQUESTED_LAGS = 50  # by default; each lag adds to the cost of a pool
_FEWEST_YEARS = 30  # of a record that lends its persistence


def fit(
    record: Floats, years: Array, refined: Array, options: Mapping[str, Any]
) -> tuple[Targets, dict[str, Any]]:
    """From a (series, period, year) record. Also returns the options as they are to be stored."""
    asked = options["persistence"]
    across = checks.whole_number("transition_lags", options["transition_lags"], 0, record.shape[1])
    if isinstance(asked, str):
        lags = _lags(options, len(years) // 4, len(years) - 2)
        targets = fit_targets(record, years, across, lags, asked == "unbiased", refined)
        return targets, {"annual_lags": lags}

    if isinstance(asked, float):
        lags = _lags(options, _REQUESTED_LAGS, MAX_ANNUAL_LAGS, least=1)
        of_values = of_ranks = fractional_noise(asked, lags)
    else:
        values, when = _long_record(asked, options["year_start_month"])
        lags = _lags(options, min(len(when) // 4, _REQUESTED_LAGS), len(when) - 2, least=1)
        of_values, of_ranks = (
            sample_persistence(x, when, lags).autocorrelation for x in (values, ranks(values, 0))
        )
        asked = f"that of a record of {len(when):,} years"
    transitions = fit_targets(record, years, across, 0, unbiased=False)
    return with_persistence(transitions, of_values, of_ranks), {
        "annual_lags": lags,
        "persistence": asked,
    }


def _lags(options: Mapping[str, Any], default: int, most: int, least: int = 0) -> int:
    most, asked = min(most, MAX_ANNUAL_LAGS), options["annual_lags"]
    return checks.whole_number(
        "annual_lags", min(default, most) if asked is None else asked, least, most
    )


def _long_record(given: Any, start_month: int) -> tuple[Floats, Array]:
    """(year, 1) values and their years, without any gaps."""
    runs = Runs.of("persistence", given, start_month)
    if len(runs.values) != 1:
        raise ValueError("persistence= takes one long record; select one of its realizations")
    known = np.isfinite(runs.values[0])
    values, years = runs.values.T[known], runs.years[known]
    if np.count_nonzero(np.diff(years) == 1) < _FEWEST_YEARS - 1 or not np.ptp(values):
        raise ValueError(
            f"a record for persistence= needs at least {_FEWEST_YEARS} years that follow one "
            "another and that vary; pass a longer one, or a Hurst exponent"
        )
    return values, years
