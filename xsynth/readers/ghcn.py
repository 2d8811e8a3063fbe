"""GHCN-Daily ``.dly`` files, as NOAA's readme for that data set lays them out."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from xsynth.messages import counted, listing
from xsynth.readers.tables.series import Piece
from xsynth.readers.tables.sources import Source

_LINE = re.compile(r"(?P<station>[A-Z]{2}[A-Z\d-]{9})(\d{4})(0[1-9]|1[0-2])(\w{4})(?=[ \d-]{4}\d)")
_FIRST_DAY, _DAY_WIDTH, _MISSING = 21, 8, -9999
# Element: what it is, its units, and what the file's numbers are divided by.
_ELEMENTS = {
    "PRCP": ("precipitation", "mm", 10),
    "SNOW": ("depth of snowfall", "mm", 1),
    "SNWD": ("snow depth", "mm", 1),
    "WESD": ("water equivalent of snow depth", "mm", 10),
    "WESF": ("water equivalent of snowfall", "mm", 10),
    "EVAP": ("pan evaporation", "mm", 10),
    "TMAX": ("maximum temperature", "degC", 10),
    "TMIN": ("minimum temperature", "degC", 10),
    "TAVG": ("mean temperature", "degC", 10),
    "TOBS": ("temperature when observed", "degC", 10),
    "AWND": ("wind speed", "m s-1", 10),
    "MDPR": ("precipitation", "mm", 10),
    "MDSF": ("depth of snowfall", "mm", 1),
    "MDEV": ("pan evaporation", "mm", 10),
    **dict.fromkeys(("DAPR", "DASF", "DAEV"), ("", "", 1)),
}
# A total of several days: the element that it belongs to, and the one that counts its days.
_TOTALS = {"mdpr": ("prcp", "dapr"), "mdsf": ("snow", "dasf"), "mdev": ("evap", "daev")}
_MOST_DAYS = 31  # in a total that does not say how many it has


def is_ghcn(source: Source) -> bool:
    return bool(_LINE.match(source.text.lstrip("\n")))


def read_ghcn(source: Source) -> list[Piece]:
    """A value that failed one of NOAA's quality checks is missing. A trace is stored as zero."""
    months: dict[tuple[str, str], list[tuple[int, np.datetime64, str]]] = defaultdict(list)
    for number, line in enumerate(source.lines(), 1):
        if match := _LINE.match(line):
            month = np.datetime64(f"{match[2]}-{match[3]}")
            months[match["station"], match[4]].append((number, month, line))
        elif line.strip():
            raise source.error(number, "this is not a line of a GHCN-Daily file; mend or remove it")
    if others := sorted({element for _, element in months} - set(_ELEMENTS)):
        source.notes.append(f"left out the elements {listing(others, 20)}")
    if not (known := [key for key in months if key[1] in _ELEMENTS]):
        raise ValueError(f"{source.name} has none of the elements {listing(_ELEMENTS, 20)}")
    return [_piece(source, *key, months[key]) for key in known]


def _piece(
    source: Source, station: str, element: str, months: list[tuple[int, np.datetime64, str]]
) -> Piece:
    description, units, divisor = _ELEMENTS[element]
    rows, n_failed, n_presumed = [], 0, 0
    for number, month, line in months:
        for day, date in enumerate(np.arange(month, month + 1, dtype="datetime64[D]")):
            field = line[_FIRST_DAY + day * _DAY_WIDTH :][:_DAY_WIDTH].ljust(_DAY_WIDTH)
            try:
                value = int(field[:5])
            except ValueError:
                raise source.error(number, f"day {day + 1} holds {field[:5]!r}; mend it") from None
            failed = field[6] != " " and value != _MISSING
            n_failed, n_presumed = n_failed + failed, n_presumed + (field[5] == "P")
            rows.append((number, date, np.nan if failed or value == _MISSING else value / divisor))
    if n_failed:
        source.notes.append(
            f"{counted(n_failed, 'value')} of {element} failed a check, so are missing"
        )
    if n_presumed:
        source.notes.append(
            f"{counted(n_presumed, 'missing value')} of {element} are presumed zero"
        )
    numbers, dates, values = zip(*rows, strict=True)
    frame = pd.DataFrame({"time": np.array(dates, "datetime64[s]"), "value": values}, numbers)
    return Piece(element.lower(), station, units, description, frame, source)


def with_totals_shared(pieces: list[Piece], notes: list[str]) -> list[Piece]:
    """For GHCN's elements in any layout. A total is dated on its last day."""
    named = {(piece.site, piece.variable): piece for piece in pieces}
    for (site, name), total in list(named.items()):
        element, counter = _TOTALS.get(name or "", ("", ""))
        if not element or not {(site, element), (site, counter)} & set(named):
            continue
        daily = named.get((site, element), replace(total, variable=element, rows=total.rows[:0]))
        counts = named.get((site, counter), replace(total, rows=total.rows[:0]))
        totals, lengths, days = (
            dict(p.rows.dropna()[["time", "value"]].itertuples(False))
            for p in (total, counts, daily)
        )
        for last, amount in totals.items():
            span = pd.date_range(end=last, periods=max(int(lengths.get(last, _MOST_DAYS)), 1))[::-1]
            if last not in lengths:
                span = span[: next((n for n, day in enumerate(span) if n and day in days), None)]
            # Days that were not read are missing, or else hold a zero.
            unread = [day for day in span if day not in days or (day == last and not days[day])]
            left = max(amount - sum(days.get(day, 0) for day in span), 0)
            unread = unread or [day for day in span if not days[day]]
            days |= {day: left / len(unread) for day in unread}
        every = dict.fromkeys(daily.rows["time"], np.nan) | days
        rows = pd.DataFrame({"time": list(every), "value": list(every.values())})
        pieces = [p for p in pieces if all(p is not used for used in (daily, total, counts))] + [
            replace(daily, rows=rows)
        ]
        if totals:
            notes.append(f"totals of several days of {element} are shared evenly among those days")
    return pieces
