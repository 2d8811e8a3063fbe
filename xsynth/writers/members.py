"""What the writers for other models share: an ensemble series by series, under unique names."""

import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
import xarray as xr

from xsynth.ensemble.intake import Ensemble
from xsynth.kernels.runtime import Array
from xsynth.messages import listing, warn
from xsynth.record.series.layout import Layout
from xsynth.record.time.calendars import GREGORIAN
from xsynth.writers.streaming import computed


def columns(ensemble: Ensemble, folder: Path, progress: bool) -> Iterator[tuple[slice, int, Array]]:
    """For a run of realizations at a time, each series' number and (time, realization) values.

    A realization that comes in parts is gathered in a nameless file in `folder`.
    """
    turned, n_steps = ensemble.ds.transpose(..., "time", "realization"), ensemble.ds.sizes["time"]
    with tempfile.TemporaryFile(dir=folder) as spool:
        pieces: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
        for region, values in computed(turned, ensemble.names, progress):
            batch = region["realization"]
            shape = (-1, values.sizes["time"], values.sizes["realization"])
            series = (c for v in values.variables.values() for c in v.to_numpy().reshape(shape))
            for s, column in enumerate(series):
                if "time" not in region:
                    yield batch, s, column
                elif region["time"].stop < n_steps:
                    pieces[s].append((spool.tell(), spool.write(column.tobytes())))
                else:
                    earlier = b"".join(_read(spool, *piece) for piece in pieces.pop(s, ()))
                    yield batch, s, np.append(np.frombuffer(earlier, column.dtype), column)[:, None]
            if not pieces:
                spool.seek(0)


def _read(file: IO[bytes], start: int, size: int) -> bytes:
    file.seek(start)
    return file.read(size)


def about_realizations(ensemble: Ensemble) -> dict[str, Array]:
    """Their further coordinates, such as weights."""
    coords = ensemble.ds.coords.items()
    return {
        str(n): c.to_numpy() for n, c in coords if c.dims == ("realization",) and n not in c.dims
    }


def unique(
    stems: Sequence[str], numbered: Callable[[str, int], str], labels: Sequence[str]
) -> list[str]:
    """Names that differ even where case is ignored. No series loses its own to a numbered one."""
    folded = {stem.casefold() for stem in stems}
    names: dict[str, str] = {}
    renamed = []
    for stem, label in zip(stems, labels, strict=True):
        name, repeat = stem, 1
        while name.casefold() in names or (repeat > 1 and name.casefold() in folded):
            repeat += 1
            name = numbered(stem, repeat)
        names[name.casefold()] = name
        if repeat > 1:
            renamed.append(f"{label} as {name}")
    if renamed:
        warn(f"some names would have been the same, so these are numbered: {listing(renamed)}")
    return list(names.values())


def warn_of_empty(layout: Layout, has_data: Array) -> None:
    if not has_data.all():
        empty = np.array(layout.labels)[~has_data]
        warn(f"nothing was written for {listing(empty)}: every value is missing")


def check_real_days(ensemble: Ensemble, model: str) -> None:
    timeline = ensemble.timeline
    if timeline.step != "monthly" and timeline.calendar != GREGORIAN:
        raise ValueError(
            f"{model} counts real days, so the seasons of a {timeline.calendar!r} calendar would "
            "drift. Convert the record to the standard calendar, and generate again"
        )


def realization_table(ensemble: Ensemble) -> pd.DataFrame | None:
    """The same with a row for each, and for each scenario if they differ by scenario."""
    coords = ensemble.ds.coords.items()
    about = {
        n: c
        for n, c in coords
        if "realization" in c.dims and n not in c.dims and "time" not in c.dims
    }
    if not about:
        return None
    table = xr.Dataset({name: c.reset_coords(drop=True) for name, c in about.items()})
    return table.to_dataframe([*sorted(table.dims, key="realization".__eq__)]).reset_index()
