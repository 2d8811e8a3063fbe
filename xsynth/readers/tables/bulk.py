"""Let pandas' parser read the rows of a long, regular table, whose first rows show its layout.

Whatever is not plainly regular is left to be read line by line, which can name the line at fault.
"""

import io
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from xsynth.readers.tables import frames
from xsynth.readers.tables.dates import DATE, are_plain_days
from xsynth.readers.tables.numbers import NOTED_ERRORS, Words
from xsynth.readers.tables.sniffing import Shape, cleaned, is_comment, split
from xsynth.readers.tables.sources import Source
from xsynth.readers.tables.table import TextLine, is_parsed

_LONGEST_FOOTER = 1000  # lines
# pandas uses threads only on a plain file, and without them a long table takes half as long again.
# Each parses this many characters at a time; more take fresh memory, which is slow to get.
_N_THREADS, _PART = 2, 4_000_000
_FEWEST_VALUES = 30  # different ones in the sample. Fewer may be codes, and are cheap as text.
# Before 3.1, pandas may round a number of more than 15 digits wrongly, unless told to be slow.
_EXACT_DIGITS = 15
_ROUNDS_EXACTLY = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)


class Bulk(NamedTuple):
    cells: pd.DataFrame  # by line number
    decimal: str  # the mark of any columns that were read as numbers
    footer: list[TextLine]


class _Layout(NamedTuple):
    delimiter: str
    width: int
    measured: list[int]  # the columns that are read as numbers
    decimal: str
    many_digits: bool
    gaps: set[str]  # as they are spelled in those columns

    @classmethod
    def of(cls, shape: Shape, sample: Sequence[TextLine], decimal: str, words: Words) -> "_Layout":
        # Each word for a gap slows the parser, so it is told only the likely ones.
        likely = {"", "NA", "NaN", *chain.from_iterable(row.cells for row in sample)}
        # Error cells get a note. Between blanks, an empty cell means a short line.
        silent = words.gaps - NOTED_ERRORS - ({""} if shape.delimiter == " " else set())
        gaps = {word for word in likely if word.lower() in silent}
        # A declared word may look like a number, and must be found as it is spelled.
        spelled = any(re.search(r"\d", word) for word in (*words.missing, *words.zero))
        measured = (
            _measured_columns(sample, shape, decimal, gaps) if decimal and not spelled else []
        )
        many_digits = not _ROUNDS_EXACTLY and any(
            len(row.cells[i]) > _EXACT_DIGITS or "e" in row.cells[i].lower()
            for row in sample[:50]
            for i in measured
        )
        return cls(shape.delimiter, len(sample[0].cells), measured, decimal, many_digits, gaps)


def read_bulk(
    source: Source, shape: Shape, sample: Sequence[TextLine], decimal: str | None, words: Words
) -> Bulk | None:
    """From the first of the `sample` rows to the last row of the file."""
    widths = {len(row.cells) for row in sample}
    if len(widths) > 1 or len(shape.dated) > 1:
        return None
    layout = _Layout.of(shape, sample, decimal or _decimal_mark(sample, shape), words)
    first = sample[0].number
    with ThreadPoolExecutor(_N_THREADS) as threads:
        if source.frame is None:
            rows, footer = _body_and_footer(source, shape, first)
            cells = _parsed(source.text, rows, layout, threads)
        else:
            cells, footer = frames.as_cells(source.frame, layout.measured), []
        if cells is None or any(np.isinf(cells[i]).any() for i in cells if is_parsed(cells[i])):
            return None
        texts = {i: cells[i] for i in cells if not is_parsed(cells[i])}
        for i, categorical in zip(texts, threads.map(_cleaned, texts.values()), strict=True):
            cells[i] = categorical
    after = first + len(cells)
    cells = _regular(cells.set_axis(pd.RangeIndex(first, after)), shape)
    lines = [TextLine(after + i, *line) for i, line in enumerate(footer)]
    return (
        None
        if cells is None
        else Bulk(cells, layout.decimal, [row for row in lines if any(row.cells)])
    )


def _parsed(text: str, rows: slice, layout: _Layout, threads: Executor) -> pd.DataFrame | None:
    """A row for every line, or None. A measured column with any other word in it stays text."""
    line_ends = (
        text.find("\n", at, rows.stop) for at in range(rows.start + _PART, rows.stop, _PART)
    )
    cuts = [rows.start - 1, *sorted(set(line_ends) - {-1}), rows.stop]
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            parts = list(
                threads.map(lambda a, b: _read_csv(text[a + 1 : b], layout), cuts, cuts[1:])
            )
            agree = len({tuple(part.dtypes) for part in parts}) == 1
            return pd.concat(parts if agree else [_read_csv(text[rows], layout)], ignore_index=True)
    except (ValueError, pd.errors.ParserWarning):
        return None


def _read_csv(text: str, layout: _Layout) -> pd.DataFrame:
    delimiter, width, measured = layout.delimiter, layout.width, layout.measured
    decimal = layout.decimal or "."
    # A first row of text keeps pandas from reading ids such as 0012 as numbers.
    opening = delimiter.join(f'"0{decimal}0"' if i in measured else "?" for i in range(width))
    data = f"{opening}\n{text}\n".encode()
    cells = pd.read_csv(
        io.BytesIO(data),
        sep=r"\s+" if delimiter == " " else delimiter,
        names=range(width),
        index_col=False,
        na_values=dict.fromkeys(measured, layout.gaps),
        keep_default_na=False,
        skip_blank_lines=False,
        skipinitialspace=delimiter != "\t" and " " in text,  # It slows the parser by a third.
        decimal=decimal,
        float_precision="round_trip" if layout.many_digits else None,
        low_memory=False,
    )
    if len(cells) != np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")):
        raise ValueError("a quoted cell runs over several lines")
    return cells.iloc[1:]


def _body_and_footer(
    source: Source, shape: Shape, first: int
) -> tuple[slice, list[tuple[str, list[str]]]]:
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
    return slice(start, stop), footer


def _decimal_mark(sample: Sequence[TextLine], shape: Shape) -> str:
    """Empty unless the sample leaves no doubt."""
    cells = "\n".join(cell for row in sample[:200] for cell in row.cells)
    marks = [m for m in ".," if re.search(rf"(?m)^-?\d+[{m}](\d\d?|\d{{4,}})$", cells)]
    if not marks and shape.delimiter == "," and "," not in cells:
        return "."
    return marks[0] if len(marks) == 1 else ""


def _measured_columns(
    sample: Sequence[TextLine], shape: Shape, decimal: str, gaps: set[str]
) -> list[int]:
    """Those that hold plain numbers, which are too varied for ids, flags or parts of a date."""
    columns = list(zip(*(row.cells for row in sample), strict=True))
    rows_per_date = max(Counter(columns[shape.dated[0]]).values())
    plain = re.compile(rf"-?(0|[1-9]\d*)({re.escape(decimal)}\d+)?([eE][+-]?\d+)?")

    def is_measured(distinct: set[str]) -> bool:
        if len(distinct) <= max(_FEWEST_VALUES, 2 * rows_per_date):
            return False
        could_be_days = all(cell.isdigit() and int(cell) <= 366 for cell in distinct)
        could_be_dates = could_be_days or all(map(DATE.fullmatch, distinct))
        return not could_be_dates and all(map(plain.fullmatch, distinct))

    undated = (i for i in range(len(columns)) if i not in shape.dated)
    return [i for i in undated if is_measured(set(columns[i]) - gaps)]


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
    texts = distinct.tolist()
    if codes.min() < 0 or re.search(r"""[\s"']""", "".join(texts)):
        tidy = [*map(cleaned, texts), *([""] if codes.min() < 0 else [])]
        merged, texts = pd.factorize(np.array(tidy, object))
        codes = merged[codes]
    return pd.Categorical.from_codes(codes, pd.Index(texts, dtype=object), validate=False)
