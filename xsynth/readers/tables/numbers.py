"""Numbers with either decimal mark, and the words that stand in for them."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from xsynth.messages import listing, warn
from xsynth.readers.tables.dssat import is_dssat
from xsynth.readers.tables.table import Table, distinct, is_parsed

ERROR_CELLS = {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#nv", "#wert!"}
NOTED_ERRORS = ERROR_CELLS - {"#n/a"}  # That one is how a spreadsheet marks a gap on purpose.
MISSING = {
    "", "na", "n/a", "n.a.", "#na", "nan", "<na>", "null", "none", "nd", "n.d.", "m", "missing",
    "-", "--", "---", "----", "\u2013", "\u2014", ".", "?", "*", "***", "\\n", "lücke",
    # USGS codes for why there is no value
    "ice", "eqp", "ssn", "bkw", "dis", "fld", "mnt", "pr", "rat", "tst", "--:--",
} | ERROR_CELLS  # fmt: skip
ZERO = {"t", "tr", "trace", "dry", "zfl"}  # a trace of rain, and USGS codes for no flow

_GROUPING = r"(?<=\d)[ '\u2019\u00a0\u202f](?=\d{3}(?!\d))"
_AMBIGUOUS = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
_MARK = r"(?<=[\d-])(?:[*#$\u2020]+|e)$"  # of an estimate or another instrument
_DSSAT_MARK = r"(?<=\d)[a-z]$"  # A letter says how a value was filled in.
_LETTERED = r"-?\d+[.,]\d+[a-z]"
_MOST_WORDS = 12  # that a message offers to pass
_VOTERS = 20_000  # different cells of each column are plenty to show the decimal mark


class Words(NamedTuple):
    """Entries that the user has declared, in lower case."""

    missing: Collection[str]
    zero: Collection[str]

    @property
    def gaps(self) -> set[str]:
        """A declared zero outranks any other reading of a word."""
        return {*MISSING, *self.missing} - {*self.zero}


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?", cell))


def looks_numeric(cells: pd.Series, words: Words) -> bool:
    """Whether most of a column's entries at least begin as a number does."""
    if is_parsed(cells):
        return True
    counts = cells.iloc[:: max(1, len(cells) // 100_000)].value_counts()
    counts = counts.set_axis(counts.index.astype(object))[counts.to_numpy() > 0]
    lower = counts.index.str.lower()
    said = counts[~lower.isin([*MISSING, *ZERO, *words.missing, *words.zero])]
    if said.empty:
        return not lower.isin(["m", "t", "tr", "pr", "dry", "ice", "*"]).any()
    return bool(said[said.index.str.match("[<>~+\u2212-]? ?[.,]?\\d")].sum() > said.sum() / 2)


def holds_numbers(cells: pd.Series) -> bool:
    """Whether most of its different entries are plain numbers."""
    if is_parsed(cells):
        return True
    entries = [cell for cell in cells.unique()[:_VOTERS] if cell]
    number = re.compile(f"{_pattern('.')}|{_pattern(',')}")
    return 2 * sum(bool(number.fullmatch(cell)) for cell in entries) > len(entries)


def decimal_mark(table: Table, columns: list[int]) -> str:
    """The mark that the table's own numbers prove; an error where '1,234' is all there is."""
    if any(is_parsed(table.cells[i]) for i in columns):
        return table.decimal
    text = pd.concat([distinct(table.cells[i])[0][:_VOTERS] for i in columns]).drop_duplicates()
    text = text.str.replace(_GROUPING, "", regex=True)
    unclear = text.str.fullmatch(_AMBIGUOUS)
    votes = {mark: (text.str.fullmatch(_pattern(mark)) & ~unclear).sum() for mark in ".,"}
    if votes["."] != votes[","]:
        return max(votes, key=votes.__getitem__)
    if not unclear.any():
        return "."
    example = text[unclear].iloc[0]
    mark = example[-4]
    # Beside semicolons, a point groups thousands if small numbers go without one.
    small = text.str.fullmatch(r"[+-]?[1-9]\d{0,2}").any()
    if mark == "." and (table.delimiter != ";" or not small):
        return "."
    raise table.error(
        unclear.idxmax(),
        f"in {example!r} the {mark!r} could mark decimals or thousands; pass decimal='.' or "
        "decimal=',' to say which mark is the decimal one",
    )


def parse_numbers(
    table: Table, column: int, series: list[int], decimal: str, words: Words
) -> np.ndarray:
    """`column` is one of the `series`."""
    if is_parsed(table.cells[column]):
        return table.cells[column].to_numpy()
    cells, codes = distinct(table.cells[column])
    # Most cells are plain, and need none of the passes below.
    pattern = re.compile(rf"-?\d+({re.escape(decimal)}\d+)?")
    plain = np.array([bool(pattern.fullmatch(cell)) for cell in cells])
    plain &= ~cells.isin([*words.missing, *words.zero]).to_numpy()
    values = np.empty(len(cells))
    values[plain] = [float(cell.replace(",", ".")) for cell in cells[plain]]
    values[~plain] = _parse_others(cells[~plain], table, column, series, decimal, words)
    return values[codes]


def _parse_others(
    original: pd.Series, table: Table, column: int, series: list[int], decimal: str, words: Words
) -> np.ndarray:
    text = original.str.lower()
    declared = text.isin([*words.missing, *words.zero])
    if (errors := text.isin(NOTED_ERRORS)).any():
        table.source.notes.append(f"error cells such as {original[errors].iloc[0]} are missing")
    mark = _DSSAT_MARK if is_dssat(table.source) else _MARK
    if (marked := text.str.contains(mark) & ~declared).any():
        table.source.notes.append("values with a mark such as * or E are kept")
        text = text.mask(marked, text.str.replace(mark, "", regex=True))
    if 0 < (lettered := text.str.fullmatch(_LETTERED) & ~declared).sum() <= _MOST_WORDS:
        warn(
            f"{table.source.name}, line {lettered.idxmax()}: {listing(original[lettered], 3)} in "
            f"{table.titles[column]!r} was read as a number with a flag. If the flag marks a bad "
            f"value, pass missing_values={original[lettered].tolist()}"
        )
        text = text.mask(lettered, text.str[:-1])
    absent = text.isin(words.gaps)
    zero = text.isin([*ZERO, *words.zero]) & ~absent
    text = text.str.replace("\u2212", "-").str.replace(_GROUPING, "", regex=True)
    if (bad := ~(text.str.fullmatch(_pattern(decimal)) | absent | zero)).any():
        raise table.error(
            bad.idxmax(),
            f"{original[bad].iloc[0]!r} in column {table.titles[column]!r} is not a number with "
            f"{decimal!r} as its decimal mark. Mend it"
            + _remedy(original[bad].tolist(), table, column, series, decimal),
        )
    plain = text.str.replace("," if decimal == "." else ".", "", regex=False).str.replace(",", ".")
    return plain.mask(absent, "nan").mask(zero, "0").to_numpy(object).astype(np.float64)


def _remedy(cells: list[str], table: Table, column: int, series: list[int], decimal: str) -> str:
    """Only words are offered as gaps, since a cell with digits in it probably holds a value."""
    other = "," if decimal == "." else "."
    entries = table.as_text([column]).cells[column].unique()[:_VOTERS]
    with_digits = [cell for cell in entries if re.search(r"\d", cell)]
    if cells[0] in with_digits and all(re.fullmatch(_pattern(other), x) for x in with_digits):
        return f", or pass decimal={other!r} if that is the mark of every column"
    if len(cells) <= _MOST_WORDS and not any(re.search(r"\d", cell) for cell in cells):
        return (
            f", or pass missing_values={cells} if it marks a gap, or zero_values={cells} if a trace"
        )
    if len(cells) <= _MOST_WORDS and all(cell.startswith("<") for cell in cells):
        return (
            f", or pass zero_values={cells} if so little counts as nothing, or "
            f"missing_values={cells} if it is unknown"
        )
    others = [i + 1 for i in series if i != column and holds_numbers(table.cells[i])]
    if others and not holds_numbers(table.cells[column]):
        return f", or if the column is no series, pass columns={others}"
    return "; a flag belongs in a column of its own"


def _pattern(decimal: str) -> str:
    mark, group = re.escape(decimal), re.escape("," if decimal == "." else ".")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    return rf"[+-]?(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?"
