"""Let pandas' parser read the rows of a long, regular table, whose first rows show its layout.

Whatever is not plainly regular is left to be read line by line, which can name the line at fault.
"""

import io
import os
import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xsynth.readers.tables import numbers
from xsynth.readers.tables.dates import DATE, are_plain_days
from xsynth.readers.tables.sniffing import Shape, cleaned, is_comment, split
from xsynth.readers.tables.sources import Source
from xsynth.readers.tables.table import TextLine

SAMPLE_ROWS = 1000
_LONGEST_FOOTER = 1000  # lines
# Threads parse this many characters at a time. More take fresh memory, which is slow to get, and
# fewer spend longer on starting the parser.
_PART = 4_000_000
_MOST_THREADS = 4
_FEWEST_VALUES = 30  # different ones in the sample. Fewer may be codes, and are cheap as text.
# Before 3.1, pandas may round a number of more than 15 digits wrongly, unless told to be slow.
_EXACT_DIGITS = 15
_ROUNDS_EXACTLY = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_BLANKS = {
    word
    for text in numbers.MISSING - numbers.ERROR_CELLS
    for word in (text, text.upper(), text.title())
} | {"NaN", "#N/A"}


class Bulk(NamedTuple):
    cells: pd.DataFrame  # by line number
    decimal: str  # the mark of any columns that were read as numbers
    footer: list[TextLine]


class _Body(NamedTuple):
    """The rows of data. They are not cut out of the text, since a copy takes as long as parsing."""

    text: str
    start: int
    stop: int

    def parts(self) -> list[slice]:
        """Runs of whole lines, without the line end that follows each."""
        found = (self.text.find("\n", at, self.stop) for at in range(self.start, self.stop, _PART))
        ends = sorted({end for end in found if end >= 0})[1:]
        return [slice(a + 1, b) for a, b in pairwise([self.start - 1, *ends, self.stop])]


class _Layout(NamedTuple):
    delimiter: str
    width: int
    measured: list[int]  # the columns that are read as numbers
    decimal: str
    many_digits: bool
    blanks: set[str]  # the words that stand for a gap in those columns


def read_bulk(
    source: Source, shape: Shape, sample: Sequence[TextLine], options: Mapping[str, Any]
) -> Bulk | None:
    """From the first of the `sample` rows to the last row of the file."""
    widths = {len(row.cells) for row in sample}
    if len(widths) > 1 or len(shape.dated) > 1:
        return None
    (width,), first = widths, sample[0].number
    body, footer = _body_and_footer(source, shape, first)
    decimal = options["decimal"] or _decimal_mark(sample, shape.delimiter)
    # A declared word may look like a number, and must be found as it is spelled.
    spelled = any(isinstance(code, str) and re.search(r"\d", code) for code in _declared(options))
    measured = _measured_columns(sample, shape, decimal) if decimal and not spelled else []
    long = not _ROUNDS_EXACTLY and any(
        len(row.cells[i]) > _EXACT_DIGITS or "e" in row.cells[i].lower()
        for row in sample[:50]
        for i in measured
    )
    # Each word for a gap slows the parser, so the likely ones are tried first, and text last.
    likely = _BLANKS & {"", "NA", *chain.from_iterable(row.cells for row in sample)}
    quick = _Layout(shape.delimiter, width, measured, decimal or ".", long, likely)
    layouts = [quick, quick._replace(blanks=_BLANKS), quick._replace(measured=[])]
    tries = (_parsed(body, layout) for layout in (layouts if measured else [quick]))
    if (cells := next((found for found in tries if found is not None), None)) is None:
        return None
    after = first + len(cells)
    cells = _regular(cells.set_axis(pd.RangeIndex(first, after)), shape)
    lines = [TextLine(after + i, *line) for i, line in enumerate(footer)]
    return None if cells is None else Bulk(cells, decimal, [row for row in lines if any(row.cells)])


def _declared(options: Mapping[str, Any]) -> list[Any]:
    given = [options[name] or () for name in ("missing_values", "zero_values")]
    lists = [own for one in given for own in (one.values() if isinstance(one, Mapping) else [one])]
    return [code for codes in lists for code in codes]


def _body_and_footer(
    source: Source, shape: Shape, first: int
) -> tuple[_Body, list[tuple[str, list[str]]]]:
    text, start, footer = source.text, 0, list[tuple[str, list[str]]]()
    for _ in range(first - 1):
        start = text.index("\n", start) + 1
    stop = len(text)
    while len(footer) < _LONGEST_FOOTER:
        line = text[text.rfind("\n", 0, stop) + 1 : stop]
        if shape.holds_data(cells := split(line, shape.delimiter)) and not is_comment(cells):
            break
        footer.insert(0, (line, cells))
        stop -= len(line) + 1
    return _Body(text, start, stop), footer


def _decimal_mark(sample: Sequence[TextLine], delimiter: str) -> str:
    """Empty unless the sample leaves no doubt."""
    cells = "\n".join(cell for row in sample[:200] for cell in row.cells)
    marks = [m for m in ".," if re.search(rf"(?m)^-?\d+[{m}](\d\d?|\d{{4,}})$", cells)]
    if not marks and delimiter == "," and "," not in cells:
        return "."
    return marks[0] if len(marks) == 1 else ""


def _measured_columns(sample: Sequence[TextLine], shape: Shape, decimal: str) -> list[int]:
    """Those that hold plain numbers, which are too varied for ids, flags or parts of a date."""
    columns = list(zip(*(row.cells for row in sample), strict=True))
    rows_per_date = max(Counter(columns[shape.dated[0]]).values())
    plain = re.compile(rf"-?(0|[1-9]\d*)({re.escape(decimal)}\d+)?([eE][+-]?\d+)?")

    def is_measured(found: set[str]) -> bool:
        if len(found) <= max(_FEWEST_VALUES, 2 * rows_per_date):
            return False
        could_be_days = all(cell.isdigit() and int(cell) <= 366 for cell in found)
        could_be_dates = could_be_days or all(map(DATE.fullmatch, found))
        return not could_be_dates and all(map(plain.fullmatch, found))

    undated = (i for i in range(len(columns)) if i not in shape.dated)
    return [i for i in undated if is_measured(set(columns[i]) - _BLANKS)]


def _parsed(body: _Body, layout: _Layout) -> pd.DataFrame | None:
    """A row for every line, or None."""
    n_threads = min(os.cpu_count() or 1, _MOST_THREADS)
    try:
        with warnings.catch_warnings(), ThreadPoolExecutor(n_threads) as threads:
            warnings.simplefilter("error", pd.errors.ParserWarning)
            parts = threads.map(lambda part: _read_csv(body.text[part], layout), body.parts())
            cells = pd.concat(parts, ignore_index=True)
            texts = [i for i in cells if i not in layout.measured]
            categories = list(threads.map(_cleaned, [cells[i] for i in texts]))
    except (ValueError, pd.errors.ParserWarning):
        return None
    for i, categorical in zip(texts, categories, strict=True):
        cells[i] = categorical
    return None if any(np.isinf(cells[i]).any() for i in layout.measured) else cells


def _read_csv(text: str, layout: _Layout) -> pd.DataFrame:
    delimiter, width, measured = layout.delimiter, layout.width, layout.measured
    # Between blanks, an empty cell means a short line, which must not pass for a gap.
    blanks = layout.blanks - {""} if delimiter == " " else layout.blanks
    # A first row of text keeps pandas from reading ids such as 0012 as numbers.
    opening = delimiter.join("0" if i in measured else "?" for i in range(width))
    data = f"{opening}\n{text}\n".encode()
    cells = pd.read_csv(
        io.BytesIO(data),
        sep=r"\s+" if delimiter == " " else delimiter,
        names=range(width),
        index_col=False,
        dtype=dict.fromkeys(measured, np.float64),
        na_values=dict.fromkeys(measured, blanks),
        keep_default_na=False,
        skip_blank_lines=False,
        skipinitialspace=delimiter != "\t" and " " in text,  # It slows the parser by a third.
        decimal=layout.decimal,
        float_precision="round_trip" if layout.many_digits else None,
        low_memory=False,
    )
    if len(cells) != np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")):
        raise ValueError("a quoted cell runs over several lines")
    return cells.iloc[1:]


def _regular(cells: pd.DataFrame, shape: Shape) -> pd.DataFrame | None:
    """Without its empty lines; None if any other line is no row of data."""
    texts = [i for i in cells if cells[i].dtype == "category"]
    anchor = shape.dated[0]
    if (undated := cells[anchor] == "").any():
        rest = cells[undated]
        if (rest[texts] != "").any(axis=None) or rest.drop(columns=texts).notna().any(axis=None):
            return None
        cells = cells[~undated]
    dates = [cell for cell in cells[anchor].cat.categories.tolist() if cell]
    dated = all(map(shape.is_date, dates[:1] if are_plain_days(dates) else dates))
    openings = cells[0].cat.categories if 0 in texts else ()
    short = shape.delimiter == " " and any((cells[i] == "").any() for i in texts)
    commented = anchor and any(is_comment([cell]) for cell in openings)
    return None if short or commented or not dated else cells


def _cleaned(cells: pd.Series) -> pd.Categorical:
    """As the cells of a line are. A cell that a line lacks is empty."""
    codes, distinct = pd.factorize(cells)
    found = distinct.tolist()
    if codes.min() < 0 or re.search(r"""[\s"']""", "".join(found)):
        tidy = [*map(cleaned, found), *[""] * bool(codes.min() < 0)]
        merged, found = pd.factorize(np.array(tidy, object))
        codes = merged[codes]
    return pd.Categorical.from_codes(codes, pd.Index(found, dtype=object), validate=False)
