"""Numbers, dates and labels as the text of CSV tables and of their file names."""

import os
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xsynth.writers import members
from xsynth.writers.atomic import replacing

_MAX_NAME_BYTES = 200


def write_frame(table: pd.DataFrame, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    safe = table.copy()
    for name, column in table.items():
        if column.dtype.kind not in "biufM":
            safe[name] = column.map(as_text, na_action="ignore")
    with replacing(path, overwrite=overwrite) as temporary:
        safe.rename(columns=as_text).to_csv(temporary, index=False, lineterminator="\n")


def numbers(row: NDArray[np.floating]) -> str:
    """The shortest text that reads back to each value exactly."""
    values = row if row.dtype == np.float32 else row.tolist()
    return ",".join(map(str, values)).replace("nan", "")


def dates(index: Sequence) -> list[str]:
    days = [f"{date.year:04d}-{date.month:02d}-{date.day:02d}" for date in index]
    if len(set(days)) == len(days):
        return days
    return [f"{day} {d.hour:02d}:{d.minute:02d}" for day, d in zip(days, index, strict=True)]


def as_text(label: object) -> str:
    """A spreadsheet runs a cell that starts with one of these signs, unless a quote comes first."""
    risky = isinstance(label, str) and re.match(r"\s*[=+\-@]|[\t\r]", label)
    return f"'{label}" if risky else str(label)


def file_names(texts: Sequence[str], labels: Sequence[str]) -> list[str]:
    """Names that stay in the folder and differ even on a file system that ignores case."""
    stems = (re.sub(r"^[^\w ]|\.(?=\.)|[^\w.\-]", _escape, text) for text in texts)
    short = [stem.encode()[:_MAX_NAME_BYTES].decode(errors="ignore") for stem in stems]
    return [f"{name}.csv" for name in members.unique(short, "{}~{}".format, labels)]


def _escape(match: re.Match[str]) -> str:
    return "_" if match[0] == " " else "".join(f"%{byte:02X}" for byte in match[0].encode())
