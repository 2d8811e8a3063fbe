"""Find how a file's lines split into cells, and how a row of data is known."""

import csv
import functools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np

from xsynth.readers.tables.dates import DATE, SERIAL, SHORT_ORDINAL, YEAR, YEAR_NAME
from xsynth.readers.tables.numbers import ERROR_CELLS
from xsynth.readers.tables.sources import ANY_FORMAT, CELL_MARK, Source

DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE = 300
_HEADER_REACH = 2000  # lines
_TWO_LETTERS = re.compile(r"[A-Za-z]{2}")
_REMEDY = (
    "pass date_columns= and, for an unusual spelling, date_format=; header= can name the columns"
)


class Shape(NamedTuple):
    delimiter: str
    dated: tuple[int, ...]  # the columns that, joined by blanks, show that a row is data
    is_date: Callable[[str], bool]

    def holds_data(self, cells: list[str]) -> bool:
        if len(self.dated) == 1:  # the usual case, and most of the time of reading
            return len(cells) > max(self.dated[0], 1) and self.is_date(cells[self.dated[0]])
        return len(cells) > max(self.dated) and self.is_date(" ".join(cells[i] for i in self.dated))


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    if '"' not in line and "'" not in line:
        return line.split() if delimiter == " " else list(map(str.strip, line.split(delimiter)))
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return list(map(cleaned, cells))


def cleaned(cell: str) -> str:
    """Spreadsheets keep leading zeros by writing ="0143" or '0143."""
    cell = cell.strip()
    return re.sub(r"""^="(.*)"$|^'(?=\d)""", r"\1", cell) if cell.startswith(("=", "'")) else cell


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "!")) and cells[0].lower() not in ERROR_CELLS


def sniff(source: Source, options: Mapping[str, Any]) -> Shape:
    if not source.text or source.text.isspace():
        raise ValueError(f"{source.name} is empty, so it has no column of dates")
    lines = source.sample(options["header_line"] or 0, _SAMPLE)
    sample = [line for line in lines if re.search(r"\d", line) and not line.startswith("#")]
    if shape := _headed_by_years(source, options):
        return shape
    shapes = []
    for shape, hits in _possible_shapes(source, sample, options):
        # A gauge number can look like a date, but unlike a date it hardly varies.
        shapes.append((len(hits), len(set(hits)), shape))
        if len(hits) == len(sample) and len(set(hits)) >= 3:
            break
    most = max((count for count, *_ in shapes), default=0)
    if most < max(2, len(sample) / 5):
        raise _no_dates(source, sample, options)
    likely = [(varied, shape) for count, varied, shape in shapes if count >= 0.8 * most]
    enough = min(3, max(varied for varied, _ in likely))
    return next(shape for varied, shape in likely if varied >= enough)


def _possible_shapes(
    source: Source, sample: list[str], options: Mapping[str, Any]
) -> Iterator[tuple[Shape, list[str]]]:
    """The likeliest first, each with the dates that it finds in the sample."""
    ordinal, serial = _matches(SHORT_ORDINAL), _matches(SERIAL)
    tests = [_matches(DATE), _matches(YEAR), ordinal, serial]
    if options["date_format"]:
        tests = [_follows(options["date_format"])]
    for delimiter in (CELL_MARK,) if source.typed else DELIMITERS:
        rows = [split(line, delimiter) for line in sample]
        for is_date, dated in product(tests, _candidates(source, delimiter, rows, options)):
            shape = Shape(delimiter, dated, is_date)
            hits = [row[dated[0]] for row in rows if shape.holds_data(row)]
            if not hits or (is_date is ordinal and _has_other_numbers(rows, dated[0], hits)):
                continue
            doubtful = is_date is ordinal or (is_date is serial and not options["date_columns"])
            if not doubtful or _could_be_serial(hits, dated[0], len(sample)):
                yield shape, hits


def _headed_by_years(source: Source, options: Mapping[str, Any]) -> Shape | None:
    """Years before 1000, as in tree rings, look like no date. Only a heading can tell."""
    if options["date_columns"] or options["date_format"]:
        return None
    lines = list(islice(source.lines(), _HEADER_REACH))
    worded = [(n, line) for n, line in enumerate(lines) if _TWO_LETTERS.search(line)]
    for number, line in [(n, line) for n, line in worded if YEAR_NAME.search(line)][:5]:
        for delimiter in (CELL_MARK,) if source.typed else DELIMITERS:
            cells = split(line.lstrip("# "), delimiter)
            for i in [i for i, cell in enumerate(cells) if YEAR_NAME.fullmatch(cell)][:1]:
                shape = Shape(delimiter, (i,), _matches(re.compile(r"\d{1,4}(\.0+)?")))
                rows = [split(below, delimiter) for below in lines[number + 1 :]]
                years = [float(row[i]) for row in rows if shape.holds_data(row)]
                in_order = abs(np.sign(np.diff(years)).sum()) > len(years) / 2
                if len(set(years)) > len(rows) / 2 and in_order and min(years) < 1000:
                    return shape
    return None


def _matches(pattern: re.Pattern[str]) -> Callable[[str], bool]:
    return functools.lru_cache(1 << 17)(lambda cell: bool(pattern.fullmatch(cell)))


def _follows(date_format: str) -> Callable[[str], bool]:
    @functools.lru_cache(1 << 17)
    def test(cell: str) -> bool:
        for spelling in (cell, re.sub(r"24(?=(:?00){1,2}$)", "00", cell)):
            try:
                return bool(datetime.strptime(spelling, date_format))
            except (ValueError, re.error):
                continue
        return False

    return test


def _has_other_numbers(rows: list[list[str]], column: int, hits: list[str]) -> bool:
    """A third of all serial numbers look like a year and a day."""
    return sum(len(row) > column and row[column].isdigit() for row in rows) > 1.02 * len(hits)


def _could_be_serial(hits: list[str], column: int, n_rows: int) -> bool:
    """Dates that are plain numbers stand to the left and run in order, as no measurement does."""
    steps = np.diff([float(hit.replace(",", ".")) for hit in hits])
    in_order = min((steps > 0).sum(), (steps < 0).sum()) <= 0.1 * len(steps)
    return bool(column <= 2 and in_order and len(set(hits)) > n_rows / 5)


def _candidates(
    source: Source, delimiter: str, rows: list[list[str]], options: Mapping[str, Any]
) -> list[tuple[int, ...]]:
    named = [str(column) for column in options["date_columns"] or ()]
    if not named:
        usual = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        return [(i,) for i in range(min(usual, 40))]
    places = None
    for line in islice(source.lines(), _HEADER_REACH):
        cells = split(line.lstrip("#@ ") if line.startswith(("#", "@")) else line, delimiter)
        if all(name in cells for name in named) and not all(name.isdigit() for name in named):
            places = [cells.index(name) for name in named]
            break
    if places is None and all(name.isdigit() and int(name) > 0 for name in named):
        places = [int(name) - 1 for name in named]
    if places is None:
        return []
    return [tuple(places)] if options["date_format"] else [(place,) for place in places]


def _no_dates(source: Source, sample: list[str], options: Mapping[str, Any]) -> ValueError:
    example = f" A typical line is {sample[len(sample) // 2][:80]!r}." if sample else ""
    example = example.replace(repr(CELL_MARK)[1:-1], " | ")
    named = ("date_columns", "date_format", "header_line")[: 3 - source.headed]
    if asked := [name for name in named if options[name]]:
        given = " and ".join(f"{name}={options[name]!r}" for name in asked)
        return ValueError(
            f"{source.name} has no dates that fit {given}.{example} Columns go by heading or by "
            "position from 1, and a format is as for strptime, with blanks between columns"
        )
    return ValueError(
        f"{source.name} has no column of dates with values beside it.{example} If dates run down "
        f"the table, {_REMEDY}. {ANY_FORMAT}"
    )
