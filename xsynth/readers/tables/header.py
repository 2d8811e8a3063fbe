"""What the lines above the data say of each column: its heading, units, site and meaning."""

import re
from collections.abc import Iterator
from itertools import pairwise, permutations

from xsynth.readers.tables import dssat, headings, numbers
from xsynth.readers.tables.dates import DATE, TIME_NAME
from xsynth.readers.tables.sniffing import Shape, is_comment
from xsynth.readers.tables.sources import Source
from xsynth.readers.tables.table import Column, TextLine
from xsynth.record.meaning.units import has_dimension
from xsynth.record.meaning.words import named_in

_MARKERS = "#@! "  # that may open a line of headings
_STACK = 12  # lines above the data in which a header may stand
_RDB_FORMAT = re.compile(r"\d+[sdn]", re.IGNORECASE)
_PLACE = r"(?:station|site|gau?ge|location|messstellen?|pegel|hzb|grdc)"
_NUMBERED = rf"{_PLACE}[ _-]*(?:id|no|nr|number|nummer|code)\b"
_UNITS = r"(?:units?(?: of measure(?:ment)?|[ _]name)?|einheit|unit[eé]s?|unidade?s?)\b"
_MISSING = re.compile(
    r"(?i)(?:missing|no[ _]?data|fill[ _]?value|fehl|manquant)[^\d()]{0,120}?"
    r"(?<![\w.-])(-9{2,}(?:\.\d+)?|9{3,}(?:\.\d+)?)(?![\d%])"
)
# The label of a row in a stacked header. B and C are the parts of a HEC-DSS path.
_ID_ROW = re.compile(rf"(?i).*{_NUMBERED}\W*|(part )?b\W*|{_PLACE}\W*|id")
_QUANTITY_ROW = re.compile(r"(?i)(parameter|variable|(part )?c)\W*")
_OTHER_ROW = re.compile(rf"(?i)({_UNITS}|(data )?type|(part )?[adef])\W*")


def describe(
    source: Source,
    above: list[TextLine],
    shape: Shape,
    width: int,
    header_line: int | None,
    given: list[str] | None,
) -> tuple[list[Column], list[float], TextLine | None]:
    """With any codes for missing values, and the line of headings.

    `width` is the usual number of cells in a row of data.
    """
    anchor = shape.dated[0]
    rows = [_uncommented(line, shape.delimiter, width) for line in above]
    rows = [row for row in rows if not all(map(_RDB_FORMAT.fullmatch, filter(None, row.cells)))]
    stack = [row for row in rows[-_STACK:] if len(row.cells) > 1 or shape.delimiter == " "]
    if header_line and rows and rows[0].number <= header_line:
        names = next((row for row in rows if row.number == header_line), None)
        if names is None:
            raise source.error(header_line, "header_line= names an empty line; count from 1")
    else:
        commented = {line.number for line in above if is_comment(line.cells)}
        names = None if header_line == 0 else _names(stack, commented, anchor, width)

    titles = given or list(map(headings.unmangled, names.cells if names else [""] * width))
    of_sites = not given and bool(names and _ID_ROW.fullmatch(_label(names.cells, anchor)))
    units, descriptions = [""] * len(titles), [""] * len(titles)
    for row in stack:
        by_place = names and shape.delimiter == " " and len(row.cells) != len(titles)
        cells = _by_place(row, names) if names and by_place else row.cells
        # Above two columns, a pair of cells is more likely a key and its value.
        if row is not names and len(cells) >= len(titles) > 2 - (row.number >= _line(names)):
            if _is_units_row(cells, anchor):
                units = [headings.as_units(cell) for cell in cells]
            elif _QUANTITY_ROW.fullmatch(_label(cells, anchor)):
                descriptions = cells

    texts = [" ".join(filter(None, row.cells)) for row in rows if row is not names]
    site, stated_units = _stated(texts, _NUMBERED, r"[\w.-]+"), _stated(texts, _UNITS, r".+?")
    sites = titles if of_sites else [site] * len(titles)
    if not given and (levels := _two_levels(stack, anchor, len(titles))):
        titles, sites = titles[: anchor + 1] + levels[0], sites[: anchor + 1] + levels[1]
    by_key = _units_under_keys(rows)
    columns = []
    for title, own_units, own_site, description in zip(
        titles, units, sites, descriptions, strict=False
    ):
        explained = _explanation(texts, title)
        own_units = own_units or by_key.get(title.lower(), "")
        columns.append(
            Column(
                title, own_units or headings.units_in(explained), own_site, description or explained
            )
        )
    subject = "" if any(column.units for column in columns) else _subject(texts)
    shared = headings.as_units(stated_units) or headings.units_in(subject)
    codes = {float(match[1]) for text in texts for match in _MISSING.finditer(text)}
    if dssat.is_dssat(source):
        columns = [c._replace(units=c.units or dssat.units_of(c.heading)) for c in columns]
        columns = [c._replace(site=dssat.station(source)) for c in columns]
        codes.add(dssat.MISSING)
    columns = [c._replace(shared_units=shared, subject=subject) for c in columns]
    return columns, sorted(codes), None if given else names


def _units_under_keys(rows: list[TextLine]) -> dict[str, str]:
    """By heading, from a line of keys such as 'GHI Units' above a line of their values."""
    return {
        match[1].lower(): headings.as_units(value) or headings.as_units(value.upper())
        for keys, values in pairwise(rows)
        for key, value in zip(keys.cells, values.cells, strict=False)
        if (match := re.fullmatch(rf"(?i)(.+?)[ _]{_UNITS}", key))
    }


def _two_levels(
    stack: list[TextLine], anchor: int, width: int
) -> tuple[list[str], list[str]] | None:
    """Variables that each come several times, above or below sites that do so too."""
    rows = [
        row.cells[anchor + 1 :]
        for row in stack
        if len(row.cells) == width and not _is_units_row(row.cells, anchor)
    ]
    repeating = [cells for cells in rows if all(cells) and 1 < len(set(cells)) < len(cells)]
    for variables, sites in permutations(repeating, 2):
        named = any(map(headings.is_quantity, variables)) and not any(
            map(headings.is_quantity, sites)
        )
        if named and len(set(zip(variables, sites, strict=True))) == len(sites):
            return variables, sites
    return None


def _line(row: TextLine | None) -> int:
    return row.number if row else 0


def _uncommented(line: TextLine, delimiter: str, width: int) -> TextLine:
    cells = [line.cells[0].lstrip(_MARKERS), *line.cells[1:]]
    if delimiter != " ":
        return line._replace(cells=cells)
    # Between blanks, a heading may be several words or have its units beside it.
    text = line.text.lstrip(_MARKERS)
    for pattern in (r'"[^"]*"|\S+', r"\S+(?: *[(\[][^)\]]*[)\]])?", r"\S+(?: \S+)*"):
        if len(headings := re.findall(pattern, text)) == width:
            return line._replace(cells=[cell.strip('"') for cell in headings])
    return line._replace(cells=list(filter(None, cells)) or [""])


def _names(stack: list[TextLine], commented: set[int], anchor: int, width: int) -> TextLine | None:
    """The row that names the dates; or else, of those just above the data, the one with ids."""
    wide = [row for row in stack if len(row.cells) > max(anchor, 1) and not _has_date(row.cells)]
    label_only, with_units = None, None
    for row in reversed(wide[-6:]):
        heading = row.cells[anchor]
        if TIME_NAME.search(heading) and not heading.endswith(":") and len(row.cells) >= width / 2:
            if sum(map(bool, row.cells)) > 1 and not _is_units_row(row.cells, anchor):
                return row
            label_only = label_only or heading  # as pandas writes the name of an index
            with_units = with_units or row

    touching = []
    for row in reversed(stack):
        if row.number in commented or row not in wide or len(row.cells) < width - 1:
            if _is_units_row(row.cells, anchor) and row.number not in commented:
                continue
            break
        label = _label(row.cells, anchor)
        named = sum(map(bool, row.cells[anchor + 1 :])) * 2 >= width - anchor - 1
        if named and not (_is_units_row(row.cells, anchor) or _OTHER_ROW.fullmatch(label)):
            touching.append(row)
    ids = [row for row in touching if _ID_ROW.fullmatch(_label(row.cells, anchor))]
    unique = [row for row in touching if _all_differ(row.cells[anchor + 1 :])]
    chosen = next(iter([*(row for row in ids if row in unique), *unique, *touching]), None)
    if chosen is None and stack and _heads_in_a_comment(stack[-1], commented, wide, width):
        return stack[-1]
    if chosen is None or (chosen.cells[anchor].endswith(":") and width == 2):
        return with_units and with_units._replace(cells=[*map(_unless_units, with_units.cells)])
    row_names = anchor > 0 and len(chosen.cells) == width - 1  # R gives them no heading
    cells = [""] * row_names + list(chosen.cells)
    cells[anchor] = cells[anchor] or label_only or ""
    return chosen._replace(cells=cells)


def _heads_in_a_comment(
    row: TextLine, commented: set[int], wide: list[TextLine], width: int
) -> bool:
    """In any language: a different short label for every column, and no sentence."""
    cells = row.cells
    labels = all(re.match(r"[^\W\d_]", cell) and len(cell) <= 40 for cell in cells)
    worded = row.cells == row.text.lstrip(_MARKERS).split() and re.search(r"[:.,]( |$)", row.text)
    fits = row.number in commented and row in wide and len(cells) == width
    return fits and labels and not worded and _all_differ(cells) and not _is_units_row(cells, 0)


def _unless_units(cell: str) -> str:
    return "value" if headings.as_units(cell) and not has_dimension(cell.lower(), "s") else cell


def _label(cells: list[str], anchor: int) -> str:
    return next(filter(None, reversed(cells[: anchor + 1])), "")


def _all_differ(cells: list[str]) -> bool:
    filled = list(filter(None, cells))
    return len(set(filled)) == len(filled)


def _is_units_row(cells: list[str], anchor: int) -> bool:
    # A day and a month are units too, but in a header they are far more likely headings.
    words = (
        cell for cell in cells[anchor + 1 :] if cell.strip("()[]") and not numbers.is_number(cell)
    )
    filled = [cell for cell in words if not has_dimension(cell.lower(), "s")]
    known = sum(bool(headings.as_units(cell)) for cell in filled)
    return known > len(filled) / 2 or bool(
        known and re.match(_UNITS, _label(cells, anchor).lower())
    )


def _by_place(row: TextLine, names: TextLine) -> list[str]:
    """Each cell goes under the heading that it stands nearest to."""

    def middles(line: TextLine) -> Iterator[float]:
        text, at = line.text.expandtabs(), 0
        for cell in line.cells:
            at = text.index(cell, at) + len(cell) if cell in text[at:] else at
            yield at - len(cell) / 2

    cells, places = [""] * len(names.cells), list(middles(names))
    for cell, middle in zip(row.cells, middles(row), strict=True):
        nearest = min(range(len(places)), key=lambda i: abs(places[i] - middle))
        cells[nearest] = f"{cells[nearest]} {cell}".strip()
    return cells


def _has_date(cells: list[str]) -> bool:
    """Digits alone do not count: 201001 in a header is a gauge."""
    return any(DATE.fullmatch(cell) and not cell.isdigit() for cell in cells)


def _stated(texts: list[str], key: str, value: str) -> str:
    """The value in a line such as 'Station number: 123', if all such lines agree."""
    pattern = re.compile(rf"(?i)^\W*(?:\w+ ){{0,2}}{key}[.:=;, \t]+({value})[;,\s]*$")
    stated = {match[1] for text in texts if (match := pattern.search(text))}
    return stated.pop() if len(stated) == 1 else ""


def _explanation(texts: list[str], title: str) -> str:
    """From a legend, such as 'RH : Daily precipitation amount (in 0.1 mm)'."""
    pattern = re.compile(rf"^(?:[\d-]+ )?{re.escape(title)}(?: *[:=] *| +(?=.*\(.+\)))(.+)")
    of_codes = (text for text in texts if title and f"({title} = " in text)
    said = (match[1] for text in texts if title and (match := pattern.match(text)))
    return next(said, "") or next(of_codes, "")


def _subject(texts: list[str]) -> str:
    """A title such as 'Monthly rainfall (mm)', if there is just one."""
    titles = {
        text
        for text in texts
        if (named := named_in(text))
        and named.name in ("precipitation", "snowfall", "flow")
        and len(headings.bracketed_units(text)) == 1
    }
    return titles.pop() if len(titles) == 1 else ""
