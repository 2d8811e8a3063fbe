"""One CSV table for each series, with dates down and realizations across."""

import csv
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xsynth.ensemble.intake import Ensemble
from xsynth.record.series.layout import Series
from xsynth.writers import members
from xsynth.writers.atomic import (
    check_space,
    check_target,
    local_path,
    put_in_place,
    replacing,
    scratch_folder,
)

_ROW_BLOCK_VALUES = 1_000_000
_MAX_NAME_BYTES = 200


def to_csv(
    obj: xr.Dataset | xr.DataArray,
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    progress: bool = False,
) -> list[Path]:
    ensemble = Ensemble.of(obj)
    ds, layout = ensemble.ds, ensemble.layout()
    folder = local_path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    about = members.about_realizations(ensemble)
    targets = [folder / name for name in _file_names(layout.series, ["realizations"] * bool(about))]
    for target in targets:
        check_target(target, overwrite=overwrite)
    header = ["time", *(_as_text(label) for label in ds["realization"].to_numpy())]
    dates = _dates(ds.indexes["time"])

    # The ensemble comes by realization and a table goes by date, so it is turned round on disk.
    with scratch_folder(folder) as scratch:
        check_space(scratch, 2 * ds[ensemble.names].nbytes)
        widths: list[int] = []
        dtypes, has_data = {}, np.zeros(len(layout.series), bool)
        for batch, s, column in members.columns(ensemble, scratch, progress):
            if s == 0:
                widths.append(batch.stop - batch.start)
            dtypes[s] = column.dtype
            has_data[s] |= not np.isnan(column).all()
            with (scratch / f"{s}.raw").open("ab") as file:
                file.write(column.tobytes())
        written = np.flatnonzero(has_data).tolist()
        for s in written:
            _write_table(scratch / f"{s}.raw", dtypes[s], widths, header, dates)
        if about:
            written.append(len(targets) - 1)
            _write_about(scratch / f"{written[-1]}.csv", header[1:], about)
        put_in_place({scratch / f"{s}.csv": targets[s] for s in written}, overwrite=overwrite)
    members.warn_of_empty(layout, has_data)
    return [targets[s] for s in written]


def write_frame(table: pd.DataFrame, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    texts = {
        name: column.map(_as_text, na_action="ignore")
        for name, column in table.items()
        if column.dtype.kind not in "biufM"
    }
    with replacing(path, overwrite=overwrite) as temporary:
        safe = table.assign(**{str(name): column for name, column in texts.items()})
        safe.rename(columns=_as_text).to_csv(temporary, index=False, lineterminator="\n")


def _write_table(
    raw: Path, dtype: np.dtype, widths: Sequence[int], header: list[str], dates: Sequence[str]
) -> None:
    """`raw` holds one (time, realization) block after another, `widths` realizations wide."""
    starts = np.cumsum([0, *widths[:-1]]) * len(dates)
    step = max(1, _ROW_BLOCK_VALUES // sum(widths))
    with raw.open("rb") as source, raw.with_suffix(".csv").open("w", encoding="utf-8") as table:
        csv.writer(table, lineterminator="\n").writerow(header)
        for first in range(0, len(dates), step):
            rows = dates[first : first + step]
            parts = []
            for start, width in zip(starts, widths, strict=True):
                source.seek((start + first * width) * dtype.itemsize)
                parts.append(np.fromfile(source, dtype, len(rows) * width).reshape(-1, width))
            for date, row in zip(rows, np.hstack(parts), strict=True):
                table.write(f"{date},{_numbers(row)}\n")
    raw.unlink()


def _write_about(path: Path, labels: list[str], about: dict[str, NDArray[Any]]) -> None:
    columns = (
        x.astype("datetime64[D]").astype(str) if x.dtype.kind == "M" else x for x in about.values()
    )
    rows = zip(labels, *(map(_as_text, column.tolist()) for column in columns), strict=True)
    with path.open("w", encoding="utf-8") as table:
        csv.writer(table, lineterminator="\n").writerows(
            [["realization", *map(_as_text, about)], *rows]
        )


def _numbers(row: NDArray[np.floating]) -> str:
    """The shortest text that reads back to each value exactly."""
    values = row if row.dtype == np.float32 else row.tolist()
    return ",".join(map(str, values)).replace("nan", "")


def _dates(index: Sequence) -> list[str]:
    days = [f"{date.year:04d}-{date.month:02d}-{date.day:02d}" for date in index]
    if len(set(days)) == len(days):
        return days
    return [f"{day} {d.hour:02d}:{d.minute:02d}" for day, d in zip(days, index, strict=True)]


def _as_text(label: object) -> str:
    """A spreadsheet runs a cell that starts with one of these signs, unless a quote comes first."""
    risky = isinstance(label, str) and re.match(r"\s*[=+\-@]|[\t\r]", label)
    return f"'{label}" if risky else str(label)


def _file_names(series: Sequence[Series], more: list[str]) -> list[str]:
    """Names that stay in the folder and differ even on a file system that ignores case."""
    stems = []
    for one in series:
        text = "_".join(filter(None, [one.variable, one.site.replace(", ", "_")]))
        stem = re.sub(r"^[^\w ]|\.(?=\.)|[^\w.\-]", lambda found: _escape(found[0]), text)
        stems.append(stem.encode()[:_MAX_NAME_BYTES].decode(errors="ignore"))
    return [
        f"{name}.csv"
        for name in members.unique(stems + more, "{}~{}".format, [s.label for s in series] + more)
    ]


def _escape(character: str) -> str:
    return "_" if character == " " else "".join(f"%{byte:02X}" for byte in character.encode())
