"""One sheet of a workbook, as lines of text, so that it is read as any other table is."""

import datetime
import io
import re
import zipfile
from typing import Any

from xsynth import checks
from xsynth.messages import counted, listing

CELL_MARK = "\x1f"
_SLICE = 1 << 22


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return bool({"[Content_Types].xml", "content.xml"} & set(archive.namelist()))


def check_cells(name: str, count: int) -> None:
    if count > checks.MAX_CELLS:
        raise ValueError(
            f"{name} spans {count:,} cells, over the limit of {checks.MAX_CELLS:,}; remove any "
            "stray cells far from the table, or save the table as CSV"
        )


def as_text(
    name: str, raw: bytes, archive: zipfile.ZipFile | None, sheet: str | int | None
) -> tuple[str, list[str]]:
    """The text, and notes on what was read. `archive` is the workbook's own, if it is zipped."""
    import python_calamine as calamine

    errors = _inspect(name, archive) if archive else 0
    try:
        workbook = calamine.load_workbook(io.BytesIO(raw))
        title = _chosen(name, workbook, sheet)
        cells = workbook.get_sheet_by_name(title, load_merged_cells=False)
        rows = cells.to_python(skip_empty_area=False)
    except calamine.CalamineError as error:
        raise ValueError(
            f"{name} cannot be read as a workbook ({error}); save it again, without a password"
        ) from error
    notes = [f"sheet {title!r}"]
    if errors:
        notes.append(f"error cells such as #DIV/0! are missing ({counted(errors, 'cell')} in all)")
    return "\n".join(CELL_MARK.join(map(_spelled, row)) for row in rows), notes


def _inspect(name: str, archive: zipfile.ZipFile) -> int:
    """Count the error cells, which calamine leaves blank, and refuse a sheet too large to hold.

    Reading every member to its end also proves the sizes that the archive states.
    """
    errors = 0
    for member in archive.namelist():
        rows = columns = 0
        with archive.open(member) as stream:
            while piece := stream.read(_SLICE):
                if "worksheets/" in member:
                    errors += piece.count(b' t="e"')
                    rows = max([rows, *map(int, re.findall(rb'<row r="(\d+)"', piece))])
                    letters = set(re.findall(rb'<c r="([A-Z]+)', piece))
                    columns = max([columns, *map(_column_number, letters)])
                    check_cells(name, rows * columns)
    return errors


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _chosen(name: str, workbook: Any, sheet: str | int | None) -> str:
    titles: list[str] = workbook.sheet_names
    if sheet is None:
        filled = [
            t for t in titles if workbook.get_sheet_by_name(t, load_merged_cells=False).height
        ]
        if len(filled) <= 1:
            return (filled or titles)[0]
        raise ValueError(
            f"{name} has several sheets: {listing(map(repr, titles), 40)}. Choose one with sheet="
        )
    known = {str(n): title for n, title in enumerate(titles, 1)} | {t: t for t in titles}
    if str(sheet) not in known:
        raise ValueError(f"{name} has no sheet {sheet!r}, only {listing(map(repr, titles), 40)}")
    return known[str(sheet)]


def _spelled(cell: object) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime.datetime):
        # A time is stored as a fraction of a day, and can fall just short of its second.
        return (cell + datetime.timedelta(milliseconds=500)).isoformat(" ", "seconds")
    return " ".join(str(cell).replace(CELL_MARK, " ").split())
