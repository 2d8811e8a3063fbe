"""A table once it has been found: cells of text, and what stands above them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xsynth.messages import listing
from xsynth.readers.tables.sources import Source


class TextLine(NamedTuple):
    number: int
    text: str
    cells: list[str]


class Column(NamedTuple):
    """What the lines above the data say of one column. Each part may be empty."""

    heading: str = ""
    units: str = ""
    site: str = ""
    description: str = ""
    shared_units: str = ""  # stated once for the table, so they hold only if it has one quantity
    subject: str = ""  # likewise


@dataclass(frozen=True)
class Table:
    source: Source
    delimiter: str
    columns: list[Column]
    cells: pd.DataFrame  # by line number: categorical text, or numbers if pandas could read those
    anchor: int  # the column that holds dates, or else years
    cut_short: pd.Series  # by line: its number of cells, where blanks leave it unclear which lack
    missing: Sequence[float] = ()  # codes that the file itself declares
    decimal: str = ""  # the mark of the columns that are numbers already

    def as_text(self, columns: Iterable[int]) -> "Table":
        """With those columns spelled out again, if they were read as numbers."""
        cells = self.cells.copy(deep=False)
        for i in [i for i in columns if is_parsed(cells[i])]:
            spelled = each_distinct(cells[i].fillna(np.inf), lambda x: x.map(self._spelled))
            cells[i] = pd.Categorical(spelled, pd.Index(spelled.unique(), dtype=object))
        return replace(self, cells=cells)

    def _spelled(self, number: float) -> str:
        text = np.format_float_positional(number, trim="-") if np.isfinite(number) else ""
        return text.replace(".", self.decimal)

    @property
    def has_header(self) -> bool:
        return any(column.heading for column in self.columns)

    @property
    def titles(self) -> list[str]:
        return [column.heading or f"column {i + 1}" for i, column in enumerate(self.columns)]

    def error(self, line: int, problem: str) -> ValueError:
        return self.source.error(line, problem)

    def find(self, wanted: Sequence[str | int]) -> list[int]:
        """Columns by heading, or by position from 1."""
        titles = self.titles
        known = {str(i + 1): i for i in range(len(titles))} | {t: i for i, t in enumerate(titles)}
        if unknown := [column for column in wanted if str(column) not in known]:
            raise ValueError(
                f"{self.source.name} has no column {listing(map(repr, unknown))}; it has "
                f"{listing(titles, 20)}. For other headings, pass header_line= or header="
            )
        return [known[str(column)] for column in wanted]


def is_parsed(cells: pd.Series) -> bool:
    return bool(cells.dtype == np.float64)


def distinct(cells: pd.Series) -> tuple[pd.Series, Any]:
    """The different cells, each indexed by the first line that has it, and each row's choice."""
    codes, entries = pd.factorize(cells)
    # Cells are numbered as they first appear, so the highest code so far rises at each new one.
    firsts = np.searchsorted(np.maximum.accumulate(codes), np.arange(len(entries)))
    return pd.Series(np.asarray(entries, object), cells.index[firsts], dtype=object), codes


def each_distinct(cells: pd.Series, convert: Callable[[pd.Series], Any]) -> pd.Series:
    """`convert`, applied once to each different cell."""
    entries, codes = distinct(cells)
    return pd.Series(np.asarray(convert(entries))[codes], cells.index)


def whole_numbers(cells: pd.Series) -> pd.Series:
    if is_parsed(cells):
        return cells
    return each_distinct(cells, lambda distinct: pd.to_numeric(distinct, errors="coerce"))
