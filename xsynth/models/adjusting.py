"""Adjust any method's realizations, lazily: for the doubt in the fit, and for an observed past."""

from typing import NamedTuple

import dask
import dask.array as da
import numpy as np

from xsynth.ensemble import blocks
from xsynth.kernels import streams
from xsynth.kernels.adjustments.conditioning import HORIZON_YEARS, Regression
from xsynth.kernels.adjustments.uncertainty import Doubt
from xsynth.kernels.distributions.quantiles import Quantiles
from xsynth.kernels.runtime import Floats, one_blas_thread
from xsynth.models.recent import Recent


class Adjustment(NamedTuple):
    quantiles: Quantiles  # of the realizations as the method makes them
    outgoing: Quantiles
    doubt: Doubt | None
    worth: Floats  # (series,): of the record, in observed years
    seed: int
    kept: slice  # of the steps; those before it are a trace's own past


def adjust(
    values: da.Array,
    first: int,
    adjustment: Adjustment,
    pilot: da.Array | None = None,
    recent: Recent | None = None,
) -> da.Array:
    """`values` are whole years, and `pilot` is one long realization to regress in."""
    shared, regression = blocks.shared(adjustment, "adjustment"), None
    if pilot is not None:
        (run,) = pilot.to_delayed().ravel()
        regression = dask.delayed(_regress, pure=True)(run, shared, blocks.shared(recent, "given"))
    n_steps = len(range(values.shape[1])[adjustment.kept])
    return da.map_blocks(
        _block,
        values,
        shared,
        regression,
        blocks.shared(first + np.cumsum((0, *values.chunks[0])), "firsts"),
        chunks=(values.chunks[0], (n_steps,), values.chunks[2]),
        meta=np.empty((0, 0, 0)),
    )


def _regress(pilot: Floats, adjustment: Adjustment, recent: Recent) -> Regression:
    n_periods, kept = len(recent.values), adjustment.kept
    scores = adjustment.quantiles.scores(pilot[0], np.arange(pilot.shape[1]) % n_periods)
    horizon = min(kept.stop - kept.start, HORIZON_YEARS * n_periods)
    start = kept.start - n_periods
    observed = adjustment.outgoing.scores(recent.values, np.arange(start, kept.start) % n_periods)
    with one_blas_thread():
        return Regression.of(scores, start, observed, horizon, adjustment.worth)


def _block(
    values: Floats,
    adjustment: Adjustment,
    regression: Regression | None,
    firsts: np.ndarray,
    block_id: tuple[int, ...] = (),
) -> Floats:
    quantiles, outgoing, doubt, _, seed, kept = adjustment
    n_periods, first = len(quantiles.table), int(firsts[block_id[0]])
    periods = np.arange(values.shape[1]) % n_periods
    ties = quantiles.draw_ties(streams.stream_key(seed, streams.TIES), first, values.shape[:2])
    scores = quantiles.scores(values, periods, ties)
    if doubt:
        doubt.perturb(scores, streams.stream_key(seed, streams.DOUBT), first)
    coming = np.ascontiguousarray(scores[:, kept])
    if regression:
        # Through values and back, so that its zeros are scored as the observed ones are.
        before = slice(kept.start - n_periods, kept.start)
        past = outgoing.scores(outgoing.values(scores[:, before], periods[before]), periods[before])
        regression.shift(past, coming)
    return outgoing.values(coming, periods[kept])
