"""A pandas table as cells, so that it is read as any other is. What its structure says is kept."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from xsynth.readers.tables import headings
from xsynth.readers.tables.workbooks import CELL_MARK
from xsynth.record.meaning.words import named_in


def flattened(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """With one level of headings, and any labels of its rows as columns."""
    frame = (
        table.to_frame("value" if table.name is None else table.name)
        if isinstance(table, pd.Series)
        else table
    )
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("date")
    if frame.columns.nlevels > 1:
        frame = _in_one_level(frame)
    frame = frame.set_axis([" ".join(str(heading).split()) for heading in frame], axis=1)
    labelled = frame.index.dtype.kind != "i" or any(frame.index.names)
    names = [name or "" for name in frame.index.names]
    return frame.reset_index(drop=not labelled, names=names, allow_duplicates=True)


def as_text(frame: pd.DataFrame) -> str:
    """Every number keeps all its digits."""
    # Python spells a double twice as fast as NumPy does.
    doubles = [c.astype(object) if c.dtype == np.float64 else c for _, c in frame.items()]
    text = pd.concat(doubles or [frame], axis=1).to_csv(
        sep=CELL_MARK, index=False, lineterminator="\r"
    )
    return str(text.replace("\n", " ").replace("\r", "\n"))


def as_cells(frame: pd.DataFrame, measured: Collection[int]) -> pd.DataFrame:
    """As its text would be parsed. Only the different values of a column are spelled out."""
    cells = {}
    for i, (_, column) in enumerate(frame.items()):
        if i in measured and column.dtype in (np.float64, np.int64):
            cells[i] = column.to_numpy(np.float64)
        else:
            codes, distinct = pd.factorize(column)
            spelled = pd.Series(distinct).astype(str)
            if column.dtype.kind == "O":
                spelled = spelled.str.replace(r"[\r\n]", " ", regex=True)
            merged, texts = pd.factorize(np.append(spelled.to_numpy(object), ""))
            cells[i] = pd.Categorical.from_codes(merged[codes], pd.Index(texts, dtype=object))
    return pd.DataFrame(cells, copy=False)


def _in_one_level(frame: pd.DataFrame) -> pd.DataFrame:
    """If a level names variables, the others name sites, and those go into a column."""
    levels = [frame.columns.get_level_values(n).astype(str) for n in range(frame.columns.nlevels)]
    stated = [
        level
        for level in levels
        if all(map(headings.as_units, level)) and not any(map(named_in, level))
    ][:1]
    levels = [level for level in levels if not any(level is units for units in stated)]
    suffixes = [f" ({text})" for text in stated[0]] if stated else [""] * frame.shape[1]
    variables = max(levels, key=_likeness_to_variables)
    others = [level for level in levels if level is not variables]
    if not others or not _likeness_to_variables(variables) or any("" in level for level in others):
        joined = ("_".join(parts).strip("_") for parts in zip(*levels, strict=True))
        return frame.set_axis(
            [name + units for name, units in zip(joined, suffixes, strict=True)], axis=1
        )
    sites = pd.Index(["_".join(parts) for parts in zip(*others, strict=True)])
    named = frame.set_axis(variables + pd.Index(suffixes), axis=1)
    return pd.concat(named.loc[:, sites == site].assign(site=site) for site in sites.unique())


def _likeness_to_variables(level: Any) -> float:
    name = headings.plain(str(level.name or ""))
    if headings.PARAMETER.fullmatch(name):
        return 2.0
    if headings.SITE_ID.fullmatch(name):
        return 0.0
    return sum(map(headings.is_quantity, level)) / len(level)
