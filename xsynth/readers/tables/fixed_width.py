"""In a table of blanks, give each value to the heading that stands above it."""

import re
from collections.abc import Sequence

from xsynth.readers.tables.table import TextLine

Span = tuple[int, int]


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
