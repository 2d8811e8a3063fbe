"""Find the tables in a file, between metadata above and a footer below."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from xsynth.messages import listing, warn
from xsynth.readers.tables import dssat, header, numbers
from xsynth.readers.tables.bulk import Bulk, read_bulk
from xsynth.readers.tables.dates import TIME_NAME
from xsynth.readers.tables.sniffing import Shape, is_comment, sniff, split
from xsynth.readers.tables.sources import SAMPLE_ROWS, Source
from xsynth.readers.tables.table import Column, Table, TextLine, is_parsed
from xsynth.record.meaning.words import is_flag

_BATCH = 500  # rows; more would outlive Python's quick collections and set off its slow ones
_MOST_DATED_METADATA = 30  # lines

Span = tuple[int, int]


class _Block:
    """Rows of data under one header. A column keeps each different cell once, and codes."""

    def __init__(self, above: list[TextLine]) -> None:
        self.above, self.first_rows = above, list[TextLine]()
        self.count = 0
        self.bulk: Bulk | None = None  # all of its rows, if pandas could read them
        self._pending: list[list[str]] = []
        self._lines, self._lengths = array("q"), array("q")
        self._columns: list[tuple[dict[str, int], array[int]]] = []

    def add(self, number: int, text: str, cells: list[str]) -> None:
        self._pending.append(cells)
        self._lines.append(number)
        self.count += 1
        if self.count <= SAMPLE_ROWS:
            self.first_rows.append(TextLine(number, text, cells))
        elif len(self._pending) >= _BATCH:
            self._store()

    def _store(self) -> None:
        earlier, lengths = len(self._lengths), list(map(len, self._pending))
        self._lengths.extend(lengths)
        while len(self._columns) < max(lengths, default=0):
            self._columns.append(({"": 0}, array("i", [0]) * earlier))
        columns = zip_longest(*self._pending, fillvalue="")
        for known, codes in self._columns:
            cells = next(columns, [""] * len(lengths))
            codes.extend([known.setdefault(cell, len(known)) for cell in cells])
        self._pending = []

    def frame(self) -> tuple[pd.DataFrame, pd.Series]:
        """The cells, and how many each line has."""
        if self.bulk:
            cells = self.bulk.cells
            lengths = np.broadcast_to(cells.shape[1], len(cells))  # One number serves all rows.
            return cells, pd.Series(lengths, cells.index, copy=False)
        self._store()
        columns = {i: _categorical(codes, known) for i, (known, codes) in enumerate(self._columns)}
        index = np.array(self._lines)
        return pd.DataFrame(columns, index), pd.Series(np.array(self._lengths), index)


def _categorical(codes: Any, known: Iterable[str]) -> pd.Categorical:
    return pd.Categorical.from_codes(np.array(codes), pd.Index(list(known), dtype=object))


def read_tables(source: Source, options: Mapping[str, Any], words: numbers.Words) -> list[Table]:
    """One table, or several where the header comes again, as in a download of many gauges."""
    source = dssat.with_blanks_between(source) if dssat.is_dssat(source) else source
    if source.headed and options["header_line"] is None:
        options = {**options, "header_line": 1}
    if (given := options["header"]) and options["date_columns"]:
        named = [given.index(c) + 1 if c in given else c for c in options["date_columns"]]
        options = {**options, "date_columns": named}
    shape, start = sniff(source, options), options["header_line"] or 0
    blocks: list[_Block] = []
    between: list[TextLine] = []
    last, remarks = 0, []
    for number, text in enumerate(source.lines(), 1):
        if source.frame is not None and number > 1 + SAMPLE_ROWS:
            return read_tables(source.spelled_out(), options, words)
        cells = split(text, shape.delimiter)
        if number <= start or not shape.holds_data(cells) or is_comment(cells):
            between += [TextLine(number, text, cells)] if any(cells) else []
            continue
        if not blocks or (between and _starts_again(between, blocks[-1], shape)):
            blocks.append(_Block(between))
        elif between and (others := [line for line in between if not is_comment(line.cells)]):
            if len(blocks) == 1 and not start and _was_metadata(blocks[0], others):
                dated = listing((row.number for row in blocks[0].first_rows), 3)
                source.notes.append(f"dated lines taken for metadata: {dated}")
                blocks = [_Block(sorted(blocks[0].above + blocks[0].first_rows + between))]
            else:
                remarks += [_remark(source, other, shape) for other in others]
        blocks[-1].add(number, text, cells)
        between, last, block = [], number, blocks[-1]
        if len(blocks) == 1 and block.count == SAMPLE_ROWS and not remarks:
            block.bulk = read_bulk(source, shape, block.first_rows, options["decimal"], words)
            if block.bulk:
                between, last = block.bulk.footer, block.bulk.cells.index[-1]
                break
    footer = [line for line in between if not is_comment(line.cells)]
    if footer and footer[0].number == last + 1:
        _refuse_if_mistyped(source, footer[0], shape)
    if remarks:
        source.notes.append(f"left out remarks on lines {listing(remarks, 5)}")
    if footer:
        source.notes.append(f"left out the footer, from line {footer[0].number}")
    tables = [_table(source, shape, block, options) for block in blocks]
    if source.is_legacy and not all(map(_is_ascii, tables)):
        warn(
            f"{source.name} is not UTF-8 and was read as Windows-1252; if names look wrong, "
            "pass encoding="
        )
    return tables


def _is_ascii(table: Table) -> bool:
    texts = [
        table.titles,
        *(table.cells[i].cat.categories for i in table.cells if not is_parsed(table.cells[i])),
    ]
    return all("".join(text).isascii() for text in texts)


def _starts_again(between: list[TextLine], block: _Block, shape: Shape) -> bool:
    """Whether these lines amid the data repeat a line of the header."""
    anchor = shape.dated[0]

    def labels(lines: list[TextLine]) -> set[str]:
        cells = (line.cells for line in lines if not is_comment(line.cells))
        return {row[anchor].lower() for row in cells if len(row) > anchor} - {""}

    return bool(labels(between) & labels(block.above))


def _has_numbers(line: TextLine) -> bool:
    return any(map(numbers.is_number, line.cells))


def _was_metadata(block: _Block, others: list[TextLine]) -> bool:
    """A few dated lines, with text above and text below, such as the history of a gauge's datum."""
    few = block.count <= _MOST_DATED_METADATA
    heads_more = any(":" in line.text or TIME_NAME.search(line.text) for line in others)
    return few and bool(block.above) and heads_more and not _has_numbers(others[-1])


def _remark(source: Source, line: TextLine, shape: Shape) -> int:
    if _has_numbers(line):
        raise _not_a_date(source, line, shape)
    return line.number


def _refuse_if_mistyped(source: Source, line: TextLine, shape: Shape) -> None:
    """A row with a mistyped date must not pass for a footer or a header."""
    anchor, cells = shape.dated[0], line.cells
    cell = cells[anchor] if len(cells) > anchor else ""
    span_of_years = re.fullmatch(r"[12]\d{3} ?[-/\u2013] ?[12]\d{3}", cell)
    values = any(numbers.is_number(other) for i, other in enumerate(cells) if i != anchor)
    if re.fullmatch(r"[^\w#-]*\d[\w\-+/.: ]{3,32}", cell) and values and not span_of_years:
        raise _not_a_date(source, line, shape)


def _not_a_date(source: Source, line: TextLine, shape: Shape) -> ValueError:
    anchor = shape.dated[0]
    cell = line.cells[anchor] if len(line.cells) > anchor else " ".join(line.cells)
    return source.error(
        line.number,
        f"expected a date but found {cell[:60]!r}. Mend it or, if the line is only a remark, begin "
        "it with #",
    )


def _refuse_a_short_header(
    source: Source, columns: list[Column], cells: pd.DataFrame, anchor: int
) -> None:
    """A cell too many on every line is a flag only if the last heading stands over a series."""
    width = len(columns)
    if cells.shape[1] <= width or ((cells[width] == "") | cells[width].isna()).mean() > 0.01:
        return
    numeric = [i for i in cells if i > anchor and numbers.holds_numbers(cells[i])]
    varied = [i + 1 for i in numeric if cells[i].nunique() > 24]
    if (width - 1 in numeric or width in numeric) and not is_flag(
        columns[-1].heading, in_table=True
    ):
        return
    raise source.error(
        cells.index[0],
        f"the lines have {cells.shape[1]} cells, but the header has only {width}, so it does not "
        "show which is which. Give all the headings with header="
        + (f", or pass header_line=0 and columns={varied}" if varied else ""),
    )


def _under_their_headings(
    source: Source, names: TextLine, cells: pd.DataFrame, lengths: pd.Series
) -> tuple[pd.DataFrame, pd.Series]:
    """Short lines are lined up, if every value of every line stands under one heading."""
    if (spans := spans_of(names)) is None:
        return cells, lengths
    aligned, rows = _Block([]), set(cells.index)
    for number, text in (line for line in enumerate(source.lines(), 1) if line[0] in rows):
        if (row := lined_up(text, spans)) is None:
            return cells, lengths
        aligned.add(number, text, row)
    return aligned.frame()


def _table(source: Source, shape: Shape, block: _Block, options: Mapping[str, Any]) -> Table:
    cells, lengths = block.frame()
    usual, above = Counter(lengths[:10_000]).most_common(1)[0][0], block.above
    if shape.delimiter == " " and lengths.iloc[0] <= 2 < usual / 2:
        # A line of first and last years opens many climate tables.
        above, cells, lengths = [*above, block.first_rows[0]], cells[1:], lengths[1:]
    elif above and above[-1].number + 1 == cells.index[0] and options["header_line"] is None:
        _refuse_if_mistyped(source, above[-1], shape)
    for line in filter(
        _has_numbers, above[1:] if source.headed and options["header_line"] == 1 else ()
    ):
        raise _not_a_date(source, line, shape)
    if (given := options["header"]) and source.headed and len(given) == usual - 1:
        given = [above[0].cells[0], *given]  # for the index
    if given and not usual - (cells[usual - 1] == "").all() <= len(given) <= cells.shape[1]:
        raise source.error(
            cells.index[0],
            f"header= needs a heading for each of the {usual} cells, not {len(given)}",
        )
    columns, missing, names = header.describe(
        source, above, shape, usual, options["header_line"], given
    )
    if shape.delimiter == " " and names and (lengths < len(columns)).any():
        cells, lengths = _under_their_headings(source, names, cells, lengths)
    if not any(column.heading for column in columns):
        usual = max(usual, int(lengths.quantile(0.9)))
        columns += columns[-1:] * (usual - len(columns))
    _refuse_a_short_header(source, columns, cells, shape.dated[0])
    for i in range(len(columns), cells.shape[1]):
        extra = cells[i][cells[i] != ""]
        if (numeric := extra.astype(str).map(numbers.is_number)).any():
            line = numeric.idxmax()
            raise source.error(
                line,
                f"found {lengths[line]} cells where {len(columns)} were expected. Mend the line, "
                f"quote any cell that contains {shape.delimiter!r}, or name the line of headings "
                "with header_line= (0 for none)",
            )
        if len(extra):
            words = listing(map(repr, extra.unique()), 3)
            source.notes.append(f"left out flags at the ends of lines: {words}")
    for i in range(cells.shape[1], len(columns)):
        cells[i] = _categorical(np.zeros(len(cells), int), [""])
    cut_short = lengths[(lengths < max(usual, len(columns))) & (shape.delimiter == " ")]
    frame = cells.iloc[:, : len(columns)]
    return Table(
        source,
        shape.delimiter,
        columns,
        frame,
        shape.dated[0],
        cut_short,
        missing,
        block.bulk.decimal if block.bulk else "",
    )


def spans_of(line: TextLine) -> list[Span] | None:
    """Where each of its cells stands; None if any is not in its text as it is."""
    text, spans, at = line.text.expandtabs(), [], 0
    for cell in line.cells:
        if (start := text.find(cell, at)) < 0 or not cell:
            return None
        spans.append((start, at := start + len(cell)))
    return spans


def lined_up(text: str, headings: Sequence[Span]) -> list[str] | None:
    """A cell for each heading, which may be empty; None if a value has no one heading above it."""
    cells, last = [""] * len(headings), -1
    for value in re.finditer(r"\S+", text.expandtabs()):
        above = [i for i, (a, b) in enumerate(headings) if a < value.end() and value.start() < b]
        if len(above) != 1 or above[0] <= last:
            return None
        cells[last := above[0]] = value[0]
    return cells
