"""Decode a text file and find the table in it, between metadata above and a footer below."""

import codecs
import csv
import gzip
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from xsynth.messages import warn
from xsynth.readers.tables.dates import DATE, TIME_NAME

_DELIMITERS = ("\t", ";", ",", "|", " ")
_YEAR = re.compile(r"[12]\d{3}(\.0+)?")
_RDB_FORMAT = re.compile(r"\d+[sdn]", re.IGNORECASE)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

Row = tuple[int, list[str]]  # a line's number and its cells


@dataclass(frozen=True)
class Table:
    path: Path
    delimiter: str
    preamble: list[str]
    header: list[str] | None
    units: list[str] | None  # a second header row
    cells: pd.DataFrame  # text, indexed by line number
    anchor: int  # the column that holds dates, or else years

    def error(self, line: int, problem: str) -> ValueError:
        return ValueError(f"{self.path}, line {line}: {problem}")


def read_tables(path: Path, encoding: str | None) -> list[Table]:
    """One table, or several where the header comes again, as in a download of many gauges."""
    text, guessed = _decode(path, encoding)
    lines = re.split(r"\r*\n|\r", text)
    delimiter, anchor, pattern = _sniff(path, lines)
    blocks: list[tuple[list[Row], list[Row]]] = []
    between: list[Row] = []
    for number, line in enumerate(lines, 1):
        cells = _split(line, delimiter)
        if not any(cells):
            continue
        if len(cells) <= anchor or not pattern.fullmatch(cells[anchor]) or _is_comment(cells):
            between.append((number, cells))
            continue
        if not blocks or _starts_again(path, between, blocks[-1][0], anchor):
            blocks.append((between, []))
        blocks[-1][1].append((number, cells))
        between = []
    for row in between:
        _refuse_if_data(path, row, anchor)
    tables = [_table(path, delimiter, above, rows, anchor) for above, rows in blocks]
    if guessed and not all("".join(t.header or ()).isascii() and _ascii(t.cells) for t in tables):
        warn(
            f"{path} is not UTF-8 and was read as Windows-1252; if names look wrong, pass encoding="
        )
    return tables


def _decode(path: Path, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its encoding is a guess."""
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        raw = gzip.decompress(raw)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or a zip archive; save the table as CSV")
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    odd, even = raw[1:2000:2].count(0), raw[:2000:2].count(0)
    if not marked and max(odd, even) > len(raw[:2000]) / 4:
        marked = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text, guessed = raw.decode(encoding or marked or "utf-8"), False
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not a known text encoding") from None
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise ValueError(
                f"{path} is not valid {encoding or marked} ({error.reason}); pass encoding="
            ) from None
        text, guessed = raw.decode("cp1252", errors="replace"), True
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(f"{path} is neither NetCDF, Zarr nor a text table")
    return text, guessed


def _ascii(cells: pd.DataFrame) -> bool:
    return all("".join(cells[column]).isascii() for column in cells)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    # Spreadsheets keep leading zeros by writing ="0143" or '0143.
    return [
        re.sub(r"""^="(.*)"$|^'(?=\d)""", r"\1", cell) if cell[:1] in "='" else cell
        for cell in map(str.strip, cells)
    ]


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not cells[0].upper().startswith("#N/A")


def _sniff(path: Path, lines: list[str]) -> tuple[str, int, re.Pattern[str]]:
    """The delimiter, and the column and pattern by which a row of data is known."""
    filled = [line for line in lines if re.search(r"\d", line) and not line.startswith("#")]
    sample = filled[:: max(1, len(filled) // 300)]
    found = []
    for delimiter in _DELIMITERS:
        rows = [cells for line in sample if len(cells := _split(line, delimiter)) > 1]
        for pattern in (DATE, _YEAR):
            hits = [(i, c) for cells in rows for i, c in enumerate(cells) if pattern.fullmatch(c)]
            counts, distinct = Counter(i for i, _ in hits), Counter(i for i, _ in set(hits))
            # A gauge number can look like a date, but unlike a date it does not vary.
            columns = sorted(counts, key=lambda i: (distinct[i] == 1, i))
            found += [(counts[i], delimiter, i, pattern) for i in columns]
    most = max((count for count, *_ in found), default=0)
    if most < max(2, len(sample) / 5):
        hint = ""
        if len(sample) > 2 and re.match(r"\d{5}(\.\d+)?\W", sample[len(sample) // 2]):
            hint = " Its first column may be spreadsheet serial numbers; format them as dates."
        raise ValueError(
            f"{path} has no column of dates with values beside it.{hint} Expected a table with "
            "dates such as 1990-01-31, or with year, month and day columns"
        )
    return next(found[1:] for found in found if found[0] >= 0.8 * most)


def _starts_again(path: Path, between: list[Row], above: list[Row], anchor: int) -> bool:
    """Whether these lines amid the data are a new header. Anything but comments is an error."""
    others = [row for row in between if not _is_comment(row[1])]
    names = {cells[anchor].lower() for _, cells in above if len(cells) > anchor}
    if any(cells[anchor:][:1] and cells[anchor].lower() in names - {""} for _, cells in others):
        return True
    if others:
        number, cells = others[0]
        raise _not_a_date(path, number, cells, anchor)
    return False


def _refuse_if_data(path: Path, row: Row, anchor: int) -> None:
    """A row with a mistyped date must not pass for a footer or a header."""
    number, cells = row
    mistyped = len(cells) > anchor and re.fullmatch(r"\W*\d[\w\-/.: ]{3,18}", cells[anchor])
    numbers = any(re.fullmatch(r"-?[\d.,]+", c) for i, c in enumerate(cells) if i != anchor)
    if mistyped and numbers and not _is_comment(cells):
        raise _not_a_date(path, number, cells, anchor)


def _not_a_date(path: Path, number: int, cells: list[str], anchor: int) -> ValueError:
    cell = cells[anchor] if len(cells) > anchor else " ".join(cells)
    return ValueError(
        f"{path}, line {number}: expected a date but found {cell[:60]!r}; mend or remove the line"
    )


def _table(path: Path, delimiter: str, above: list[Row], rows: list[Row], anchor: int) -> Table:
    for row in above[-1:]:
        _refuse_if_data(path, row, anchor)
    usual = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    header, units = _header([cells for _, cells in above], anchor, usual)
    width = len(header) if header else usual
    for number, cells in rows:
        # Trailing empty cells may be left off, except where blanks alone separate the cells.
        if any(cells[width:]) or (delimiter == " " and len(cells) < usual):
            raise ValueError(
                f"{path}, line {number}: found {len(cells)} cells where {width} were expected. "
                f"Mend the line, or quote any cell that contains {delimiter!r}"
            )
    frame = pd.DataFrame(
        [cells[:width] + [""] * (width - len(cells)) for _, cells in rows],
        index=[number for number, _ in rows],
        dtype=object,
    )
    preamble = [" ".join(cells) for _, cells in above]
    return Table(path, delimiter, preamble, header, units, frame, anchor)


def _header(
    above: list[list[str]], anchor: int, width: int
) -> tuple[list[str] | None, list[str] | None]:
    """The row of names and the row of units, if the lines above the data hold them."""
    candidates = [
        [cells[0].lstrip("# "), *cells[1:]]
        for cells in above
        if len(cells) > max(anchor, 1) and not all(_RDB_FORMAT.fullmatch(c) for c in cells if c)
    ]
    for back, cells in enumerate(reversed(candidates[-4:])):
        if TIME_NAME.search(cells[anchor]) and not _has_date(cells):
            if sum(map(bool, cells)) > 1:
                below = candidates[-back] if back else None
                return cells, below
            if back + 2 <= len(candidates):  # pandas puts the index's name on a row of its own
                names = candidates[-back - 2]
                return [cell or name for cell, name in zip(cells, names, strict=False)], None
    if above and not _is_comment(above[-1]) and candidates[-1:] == above[-1:]:
        last = above[-1]
        if len(last) >= width and not _has_date(last):
            return last, None
    return None, None


def _has_date(cells: list[str]) -> bool:
    """Digits alone do not count: 201001 in a header is a gauge."""
    return any(DATE.fullmatch(cell) and not cell.isdigit() for cell in cells)
