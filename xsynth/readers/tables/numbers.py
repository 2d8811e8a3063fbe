"""Numbers with either decimal mark, and the words that stand in for them."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from xsynth.readers.tables.dates import Fail

MISSING = {
    "", "na", "n/a", "n.a.", "#n/a", "#na", "nan", "<na>", "null", "none", "nd", "n.d.", "m",
    "missing", "-", "--", "---", "\u2013", "\u2014", ".", "?", "*", "***", "\\n",
    # USGS codes for why there is no value
    "ice", "eqp", "ssn", "bkw", "dis", "fld", "mnt", "pr", "rat", "tst", "--:--",
}  # fmt: skip
ZERO = {"t", "tr", "trace", "dry", "zfl"}  # a trace of rain, and USGS codes for no flow

_GROUPING = r"(?<=\d)[ '\u2019\u00a0\u202f](?=\d{3}(?!\d))"
_AMBIGUOUS = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"


def looks_numeric(cells: pd.Series, missing: Collection[str]) -> bool:
    """Whether most of a column's entries at least begin as a number does."""
    counts = cells.value_counts()
    words = counts.index.str.lower()
    said = counts[~words.isin([*MISSING, *ZERO, *missing])]
    if said.empty:
        return not words.isin(["m", "t", "tr", "pr", "dry", "ice"]).any()
    return bool(said[said.index.str.match("[<>~+\u2212-]? ?[.,]?\\d")].sum() > said.sum() / 2)


def decimal_mark(cells: pd.DataFrame, delimiter: str, fail: Fail) -> str:
    """The mark that the table's own numbers prove; an error where '1,234' is all there is."""
    text = pd.Series(pd.unique(cells.to_numpy().ravel()), dtype=object)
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
    if mark == "." and (delimiter != ";" or not small):
        return "."
    line = cells.index[(cells == example).any(axis=1).argmax()]
    raise fail(
        line,
        f"in {example!r} the {mark!r} could mark decimals or thousands; pass decimal='.' or "
        "decimal=',' to say which mark is the decimal one",
    )


def parse_numbers(
    cells: pd.Series, column: str, decimal: str, missing: Collection[str], fail: Fail
) -> pd.Series:
    codes, distinct = pd.factorize(cells)
    text = pd.Series(distinct, dtype=object).str.lower().str.replace("\u2212", "-")
    absent = text.isin([*MISSING, *missing])
    zero = text.isin(ZERO) & ~absent
    text = text.str.replace(_GROUPING, "", regex=True)
    if (bad := ~(text.str.fullmatch(_pattern(decimal)) | absent | zero)).any():
        cell = distinct[bad.argmax()]
        raise fail(
            cells.index[(codes == bad.argmax()).argmax()],
            f"{cell!r} in column {column!r} is not a number with {decimal!r} as its decimal mark. "
            f"Mend it or, if it marks a gap, pass missing_values=[{cell!r}]",
        )
    plain = text.str.replace("," if decimal == "." else ".", "", regex=False).str.replace(",", ".")
    values = plain.mask(absent, "nan").mask(zero, "0").to_numpy(object).astype(np.float64)
    return pd.Series(values[codes], cells.index)


def _pattern(decimal: str) -> str:
    mark, group = re.escape(decimal), re.escape("," if decimal == "." else ".")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    return rf"[+-]?(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?"
