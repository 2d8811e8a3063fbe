"""CSV tables with dates down: one for each series, or one for each realization."""

import csv
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from xsynth.ensemble.intake import Ensemble
from xsynth.kernels.runtime import Array
from xsynth.messages import counted, listing, warn
from xsynth.record.series.layout import Series
from xsynth.writers import csv_text, members
from xsynth.writers.atomic import (
    check_space,
    check_target,
    local_path,
    put_in_place,
    scratch_folder,
)
from xsynth.writers.streaming import computed

_ROW_BLOCK_VALUES = 1_000_000
_ABOUT = "realizations"  # the table of their weights and other coordinates


def to_csv(
    obj: xr.Dataset | xr.DataArray,
    folder: str | os.PathLike[str],
    *,
    by: str = "series",
    overwrite: bool = False,
    progress: bool = False,
) -> list[Path]:
    ensemble, folder = Ensemble.of(obj), local_path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    about, (stems, labels) = members.realization_table(ensemble), _stems(ensemble, by)
    more = [] if about is None else [_ABOUT]
    targets = [folder / name for name in csv_text.file_names(stems + more, labels + more)]
    for target in targets:
        check_target(target, overwrite=overwrite)
    replaces_an_export = any(target.exists() for target in targets)
    with scratch_folder(folder) as scratch:
        check_space(scratch, 2 * ensemble.ds[ensemble.names].nbytes)
        write = _by_series if by == "series" else _by_realization
        written = write(ensemble, scratch, progress)
        if about is not None:
            written.append(len(stems))
            csv_text.write_frame(about, scratch / f"{len(stems)}.csv", overwrite=False)
        put_in_place({scratch / f"{i}.csv": targets[i] for i in written}, overwrite=overwrite)
    if replaces_an_export:
        _clear_up(folder, targets, by)
    return [targets[i] for i in written]


def _stems(ensemble: Ensemble, by: str) -> tuple[list[str], list[str]]:
    """Of each file's name, and what it holds."""
    if by == "series":
        series = ensemble.layout().series
        return [_stem(member) for member in series], [member.label for member in series]
    labels = ensemble.ds["realization"].to_numpy()
    # Padded numbers sort in order.
    width = len(str(labels.max())) if labels.dtype.kind in "iu" else 0
    texts = [str(label).zfill(width) for label in labels]
    return [f"realization_{text}" for text in texts], texts


def _stem(series: Series) -> str:
    return "_".join(filter(None, [series.variable, series.site.replace(", ", "_")]))


def _clear_up(folder: Path, targets: list[Path], by: str) -> None:
    """An earlier export's weights, or its further members, would pass for this one's."""
    if (stale := folder / f"{_ABOUT}.csv").is_file() and stale not in targets:
        with stale.open(encoding="utf-8", errors="replace") as file:
            is_ours = "realization" in next(csv.reader(file), [])
        if is_ours:
            stale.unlink()
    others = sorted(set(folder.glob("realization_*.csv")) - set(targets))
    if by == "realization" and others:
        warn(
            f"{folder} still holds {counted(len(others), 'table')} of an earlier export "
            f"({listing((path.name for path in others), 3)}); delete any that are not wanted"
        )


def _by_series(ensemble: Ensemble, scratch: Path, progress: bool) -> list[int]:
    """The ensemble comes by realization and a table goes by date, so it is turned round on disk."""
    ds, layout = ensemble.ds, ensemble.layout()
    header = ["time", *(csv_text.as_text(label) for label in ds["realization"].to_numpy())]
    widths: list[int] = []
    dtypes, has_data = {}, np.zeros(len(layout.series), bool)
    for batch, s, column in members.columns(ensemble, scratch, progress):
        if s == 0:
            widths.append(batch.stop - batch.start)
        dtypes[s] = column.dtype
        has_data[s] |= not np.isnan(column).all()
        with (scratch / f"{s}.raw").open("ab") as file:
            file.write(column.tobytes())
    dates, written = csv_text.dates(ds.indexes["time"]), np.flatnonzero(has_data).tolist()
    for s in written:
        raw = scratch / f"{s}.raw"
        with raw.with_suffix(".csv").open("w", encoding="utf-8") as table:
            csv.writer(table, lineterminator="\n").writerow(header)
            for date, row in zip(dates, _rows(raw, dtypes[s], widths, len(dates)), strict=True):
                table.write(f"{date},{csv_text.numbers(row)}\n")
        raw.unlink()
    members.warn_of_empty(layout, has_data)
    return list(written)


def _rows(raw: Path, dtype: np.dtype, widths: Sequence[int], n_steps: int) -> Iterator[Array]:
    """`raw` holds one (time, realization) block after another, `widths` realizations wide."""
    starts, step = np.cumsum([0, *widths[:-1]]) * n_steps, max(1, _ROW_BLOCK_VALUES // sum(widths))
    with raw.open("rb") as source:
        for first in range(0, n_steps, step):
            parts, count = [], min(step, n_steps - first)
            for start, width in zip(starts, widths, strict=True):
                source.seek((start + first * width) * dtype.itemsize)
                parts.append(np.fromfile(source, dtype, count * width).reshape(-1, width))
            yield from np.hstack(parts)


def _by_realization(ensemble: Ensemble, scratch: Path, progress: bool) -> list[int]:
    ds, series = ensemble.ds.transpose("realization", "time", ...), ensemble.layout().series
    one_place = len({member.site for member in series}) == 1
    names = [member.variable if one_place else member.label for member in series]
    headings = (
        name + (f" ({member.units})" if member.units else "")
        for name, member in zip(names, series, strict=True)
    )
    header, dates = ["time", *map(csv_text.as_text, headings)], csv_text.dates(ds.indexes["time"])
    for region, part in computed(ds, ensemble.names, progress):
        shape = (part.sizes["realization"], part.sizes["time"], -1)
        steps = region.get("time", slice(0, None))
        blocks = [part[name].to_numpy().reshape(shape) for name in ensemble.names]
        for r, its_blocks in enumerate(zip(*blocks, strict=True), region["realization"].start):
            with (scratch / f"{r}.csv").open("a", encoding="utf-8") as table:
                if not steps.start:
                    csv.writer(table, lineterminator="\n").writerow(header)
                for date, *rows in zip(dates[steps], *its_blocks, strict=True):
                    table.write(",".join([date, *map(csv_text.numbers, rows)]) + "\n")
    return list(range(ds.sizes["realization"]))
