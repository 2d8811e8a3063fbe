"""Ilich on many series: which of them lead, and how the rest follow."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from xsynth.kernels.distributions.marginals import Marginals
from xsynth.kernels.distributions.quantiles import Quantiles
from xsynth.kernels.ilich import leaders, values
from xsynth.kernels.ilich.columns import Start
from xsynth.kernels.runtime import Array, Floats, one_blas_thread
from xsynth.messages import with_progress
from xsynth.options.value_types import ESTIMATES

MOST_REFINED = 400  # series, by default
# More leading series keep correlations a little better, and slow each pool in proportion.
_N_LEADERS = 96
_SLAB = 256  # series at a time, so that their tables stay in the cache

Fitted = Callable[[str], Array]  # by name


def n_leaders(n_series: int, options: Mapping[str, Any]) -> int:
    """0 if all series are refined."""
    asked, fractions = options["leaders"], [options[f"{x}_year_fraction"] for x in ("dry", "wet")]
    forced = any(any(f.values()) if isinstance(f, Mapping) else f for f in fractions)
    persistence = options["persistence"]
    for_each = forced or not (isinstance(persistence, str) and persistence in ESTIMATES)
    if asked == "auto":
        return _N_LEADERS * (n_series > MOST_REFINED and not for_each)
    if asked == "all" or asked >= n_series:
        return 0
    if for_each:
        raise ValueError(
            "dry_year_fraction, wet_year_fraction and a persistence of your own hold only in a "
            "series that is refined; leave those out, or pass leaders='all'"
        )
    return int(asked)


def start_of(fitted: Fitted, series: Array | slice) -> Start:
    return Start(*(fitted(name)[series] for name in Start._fields))


def marginals_of(
    fitted: Fitted, series: Array | slice, match: str
) -> tuple[Marginals, Floats | None]:
    """With the moments of logs, if those are to be matched."""
    log_targets = fitted("log_moments")[:, series] if match == "logs" else None
    return Marginals(*(fitted(name)[:, series] for name in Marginals._fields)), log_targets


def in_slabs(fitted: Fitted, match: str, scale: Floats, sample: Array) -> list[leaders.Followers]:
    """`sample` is the drivers of a pool, which shows how the scores differ from normal ones."""
    slabs = []
    for first in with_progress(range(0, scale.shape[1], _SLAB), "Preparing the series"):
        some = slice(first, first + _SLAB)
        marginals, log_targets = marginals_of(fitted, some, match)
        with one_blas_thread():
            weights = leaders.Loadings.of(start_of(fitted, some), fitted("leader_weights")[some])
            shape = leaders.shape_of(weights.scores(sample))
            table = Quantiles.of(
                values.typical_values(marginals, log_targets), marginals.zero_probability
            )
        table = Quantiles._make(part.astype(np.float32, order="C") for part in table)
        slabs.append(leaders.Followers(weights, *shape, table, scale[:, some]))
    return slabs


def follow(drivers: Array, slabs: list[leaders.Followers]) -> Floats:
    """(realization, step, series), from (realization, year, driver)."""
    years = drivers.reshape(-1, drivers.shape[-1])
    edges = np.cumsum([0] + [len(s.skew) for s in slabs])
    out = np.empty((len(years) * len(slabs[0].spread), edges[-1]))
    with one_blas_thread():
        for slab, first in zip(slabs, edges, strict=False):
            out[:, first : first + len(slab.skew)] = slab.values(years)
    return out.reshape(len(drivers), -1, edges[-1])
