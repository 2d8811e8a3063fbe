"""The record's worst droughts, and how often the ensemble has one as severe."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from xsynth.ensemble import blocks
from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.supply.runs import run_totals
from xsynth.messages import counted, listing, warn
from xsynth.operations.answers import Labelled
from xsynth.operations.extremes.drought_runs import Definition
from xsynth.operations.extremes.rarity import (
    FEWEST_EVENTS,
    INTERVAL_COVERS,
    warn_if_beyond_record,
    warn_if_chosen,
)
from xsynth.record.periods import Periods
from xsynth.record.time import calendars

_CONFIDENCE = 0.9
_SHORTEST_REALIZATION = 3  # times a drought's length; in less, the ends would cut too many
_TOO_SHORT = "the ensemble is too short to tell"
_COLUMNS = (
    "variable", "site", "start", "duration", "deficit", "units",
    "return_period", "return_period_low", "return_period_high", "matches", "note",
)  # fmt: skip


class _Worst(NamedTuple):
    """Each is (series, rank), with a deficit of 0 where a series has no more droughts."""

    start: Array
    duration: Array
    deficit: Floats


def droughts(obj: Labelled, obs: Labelled, options: Mapping[str, Any]) -> pd.DataFrame:
    definition = Definition.of(obj, obs, options)
    record, ensemble = definition.record, definition.pair.ensemble
    warn_if_chosen(obj)
    worst = _worst(definition.in_record(), options["n_worst"])
    if not (varied := worst.deficit[:, 0] > 0).all():
        warn(
            f"there is no drought in {listing(np.array(record.layout.labels)[~varied])}, which "
            "never falls below its drought level; if that is zero, raise drought_quantile"
        )

    deficits = blocks.shared(worst.deficit, "deficits")
    chunks = blocks.delayed_chunks(definition.in_ensemble()[0])[..., 0, 0]
    counts = dask.compute(*(dask.delayed(_count)(chunk, deficits) for chunk in chunks.ravel()))
    sums = np.reshape(counts, (*chunks.shape, *counts[0].shape)).sum(axis=chunks.ndim - 1)

    rows, count = [], ensemble.ds.sizes["realization"]
    for place in np.ndindex(chunks.shape[:-1]):
        rarity = _Rarity.of(sums[place], count, worst.duration, len(definition.levels))
        its_rows = _rows(record, worst, rarity, definition.volumes.units)
        rows += [(*definition.scenario(place), *row) for row in its_rows]
    table = pd.DataFrame(rows, columns=[*definition.pair.extra_dims, *_COLUMNS])
    table["interval_covers"] = INTERVAL_COVERS
    if rows:
        longest = table[["return_period", "return_period_low"]].max(axis=None)
        warn_if_beyond_record(ensemble.provenance, longest)
    if n_rough := int(table["note"].str.contains(_TOO_SHORT).sum() if rows else 0):
        warn(
            f"{_TOO_SHORT} the return period of {counted(n_rough, 'drought')}; see the column "
            "'note', and generate more or longer realizations"
        )
    return table


def _worst(lacking: Floats, count: int) -> _Worst:
    lengths, totals = run_totals(lacking.T)
    ends = np.argsort(-totals, axis=1, kind="stable")[:, :count]
    duration = np.take_along_axis(lengths, ends, axis=1).astype(np.int64)
    return _Worst(ends + 1 - duration, duration, np.take_along_axis(totals, ends, axis=1))


def _count(lacking: Floats, deficits: Floats) -> Array:
    """(3, series, rank): sums of the realizations' matches, their squares, and their periods."""
    lacking = lacking.reshape(lacking.shape[-3:])
    totals = run_totals(np.fmax(lacking, 0).swapaxes(1, 2))[1]
    # A hair less, so that a drought is matched by its own copy.
    matches = np.stack([(totals >= d[:, None] * (1 - 1e-9)).sum(-1) for d in deficits.T], -1)
    known = np.broadcast_to((~np.isnan(lacking)).sum(axis=1)[..., None], matches.shape)
    return np.array([matches, matches**2, known]).sum(axis=1)


class _Rarity(NamedTuple):
    """Each is (series, rank)."""

    years: Floats
    low: Floats
    high: Floats
    matches: Array
    too_short: Array

    @classmethod
    def of(cls, sums: Array, count: int, duration: Array, per_year: int) -> "_Rarity":
        matches, squares, n_steps = sums[0], sums[1], sums[2] / count
        # A drought fits only if it starts that long before the end.
        searched = count * np.maximum(n_steps - duration + 1, 0) / per_year
        # Droughts cluster, as in the dry realizations of an uncertain fit, and so count for less.
        variance = (squares - matches**2 / count) / max(count - 1, 1)
        clustering = np.maximum(variance * count / np.maximum(matches, 1), 1)
        events, tail = matches / clustering, (1 - _CONFIDENCE) / 2
        # The exact interval of a Poisson count (Garwood, 1936).
        most = clustering * gammaincinv(events + 1, 1 - tail)
        least = clustering * gammaincinv(np.where(matches, events, np.nan), tail)
        cut = n_steps < _SHORTEST_REALIZATION * duration
        return cls(
            np.where(cut, np.nan, searched / np.where(matches, matches, np.nan)),
            np.where(cut, np.nan, searched / most),
            np.where(cut, np.nan, np.where(matches, searched / np.maximum(least, 1e-300), np.inf)),
            matches,
            cut | (events < FEWEST_EVENTS),
        )


def _rows(
    record: Periods, worst: _Worst, rarity: _Rarity, volume_units: list[str]
) -> Iterator[tuple[Any, ...]]:
    dates = calendars.to_dates(record.axis.calendar, record.axis.edges)
    unknown = np.pad(np.isnan(record.values), ((1, 1), (0, 0)), constant_values=True)
    for s, rank in np.argwhere(worst.deficit > 0):
        series, (start, duration, deficit) = record.layout.series[s], (a[s, rank] for a in worst)
        *figures, too_short = (a[s, rank] for a in rarity)
        notes = [_TOO_SHORT] if too_short else []
        if unknown[start, s] or unknown[start + duration + 1, s]:
            notes.append("the record holds only part of it")
        drought = dates[start], duration, deficit, volume_units[s]
        yield series.variable, series.site, *drought, *figures, "; ".join(notes)
