"""List an ensemble's own droughts."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd

from xsynth.ensemble import blocks
from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.supply.runs import run_totals
from xsynth.operations.answers import Labelled
from xsynth.operations.extremes.drought_runs import Definition
from xsynth.record.time import calendars


class _Events(NamedTuple):
    """Each is by drought."""

    scenario: Array  # its number, counting through all of the ensemble's own dimensions
    series: Array
    realization: Array  # its position
    start: Array
    duration: Array
    deficit: Floats
    censored: Array


def drought_events(obj: Labelled, obs: Labelled, options: Mapping[str, Any]) -> pd.DataFrame:
    definition = Definition.of(obj, obs, options)
    ds, series = definition.pair.ensemble.ds, definition.record.layout.series
    lacking, axis = definition.in_ensemble()
    firsts = [row[0].first for row in blocks.places(lacking)]
    tasks = [
        dask.delayed(_find)(chunk, scenario, first)
        for scenario, chunks in enumerate(blocks.delayed_chunks(lacking).reshape(-1, len(firsts)))
        for chunk, first in zip(chunks, firsts, strict=True)
    ]
    events = _Events(*map(np.concatenate, zip(*dask.compute(*tasks), strict=True)))
    order = np.lexsort((events.start, events.series, events.realization, events.scenario))
    events = _Events(*(field[order] for field in events))

    scenarios = [definition.scenario(place) for place in np.ndindex(lacking.shape[:-3])]
    by_scenario = pd.DataFrame(scenarios, columns=definition.pair.extra_dims)

    def by_series(texts: list[str]) -> pd.Index:
        return pd.Index(texts)[events.series]

    return (
        by_scenario.iloc[events.scenario]
        .reset_index(drop=True)
        .assign(
            realization=ds["realization"].to_numpy()[events.realization],
            variable=by_series([member.variable for member in series]),
            site=by_series([member.site for member in series]),
            start=calendars.to_dates(axis.calendar, axis.starts)[events.start],
            duration=events.duration,
            deficit=events.deficit,
            units=by_series(definition.volumes.units),
            censored=events.censored,
        )
    )


def _find(lacking: Floats, scenario: int, first: int) -> _Events:
    lacking = lacking.reshape(lacking.shape[-3:]).swapaxes(1, 2)
    lengths, totals = run_totals(np.nan_to_num(lacking))
    rows, series, ends = last_steps = np.nonzero(totals)
    duration = lengths[last_steps].astype(np.int64)
    starts = ends + 1 - duration
    # Padding moves each step up by one, so these are the steps just before and just after.
    unknown = np.pad(np.isnan(lacking), ((0, 0), (0, 0), (1, 1)), constant_values=True)
    censored = unknown[rows, series, starts] | unknown[rows, series, ends + 2]
    scenarios = np.full(len(rows), scenario)
    return _Events(scenarios, series, first + rows, starts, duration, totals[last_steps], censored)
