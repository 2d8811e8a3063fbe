"""Turn one table into dated series, each with a variable, a site and perhaps units."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xsynth.kernels.runtime import Floats
from xsynth.messages import listing, warn
from xsynth.readers.tables import grids, headings, numbers, roles, sequence
from xsynth.readers.tables.preferring import ranked
from xsynth.readers.tables.sources import Source
from xsynth.readers.tables.stamps import is_water_year, read_stamps, read_years
from xsynth.readers.tables.table import Table
from xsynth.record.meaning.units import has_dimension
from xsynth.record.meaning.words import EVERY_WORD, named_in

_MOST_COLUMNS = 30  # More are gauges.
_FEWEST_YEARS = 2
_STEPS_OF_A_DAY = 24, 48, 96
_TIME_OF_DAY = re.compile(r"(?i)\d\d?(:\d\d)+|(h|hr|hour)[ _]?\d\d?|\d\d?h")
# A temperature follows the sun, and varies no more when it is high. Water does.
_SEASONAL, _HOTTEST = 0.7, 330
_FLASHY, _STEADY = 0.4, 0.15  # coefficients of variation
# Rain is dry at least this often, and correlates less than this from one day to the next.
_DRY_SHARE, _RAIN_MEMORY = 0.2, 0.5


@dataclass(frozen=True)
class Piece:
    variable: str | None  # None where the table does not say
    site: str
    units: str
    description: str  # any text that may say what was measured
    rows: pd.DataFrame  # time, value and perhaps the rank that prefer= gives, by line number
    source: Source
    column: int = 0
    cell_methods: str = ""
    yearly: str = ""  # "year" or "water year", if the table has one value for each
    marks: pd.DataFrame | None = None  # by line: the cells that are no series, under their titles


def read_series(table: Table, options: Mapping[str, Any], words: numbers.Words) -> list[Piece]:
    yearly, (table, ranks) = "", ranked(table, options["prefer"] or {})
    if long := grids.as_rows(table, options):
        (table, stamps), date_columns = long, set[int]()
    elif (years := read_years(table, options)) is not None:
        stamps, date_columns = years, {table.anchor}
        yearly = "water year" if is_water_year(table, table.anchor) else "year"
    else:
        stamps, date_columns = read_stamps(table, options)
    assigned = roles.assign_roles(table, stamps, date_columns, options, words)
    table = table.as_text([*assigned.keys.values(), *assigned.units.values()])
    titles, cells = table.titles, table.cells
    if len(short := table.cut_short[table.cut_short <= max(assigned.values)]):
        raise table.error(
            short.index[0],
            f"found {short.iloc[0]} cells where {max(assigned.values) + 1} were expected, "
            "and blanks do not show which are missing, nor do the values stand under their "
            "headings. Write NA for each, or name the columns that there are with header=",
        )
    decimal = options["decimal"] or numbers.decimal_mark(table, assigned.values)
    values = {
        i: numbers.parse_numbers(table, i, assigned.values, decimal, words) for i in assigned.values
    }
    for code in table.missing if options["missing_values"] != [] else ():
        if any((its_values == code).any() for its_values in values.values()):
            table.source.notes.append(f"{code:g} is missing, as the file says")
        values = {
            i: np.where(its_values == code, np.nan, its_values) for i, its_values in values.items()
        }
    for i in assigned.values if options["missing_values"] != [] else ():
        for code in headings.codes_in(table.columns[i].description):
            if (coded := values[i] == code).any():
                table.source.notes.append(f"{code:g} in {titles[i]} is a code, as the file says")
                values[i] = np.where(coded, np.nan, values[i])
    # Fixed grids hold a 30 February. Blank or coded, it is padding; with a value, a mistake.
    impossible = stamps.isna().to_numpy() & np.any([v >= 0 for v in values.values()], axis=0)
    if impossible.any():
        raise table.error(cells.index[impossible][0], "there is no such date; mend the line")
    if "site" in assigned.keys and (blank := cells[assigned.keys["site"]] == "").any():
        raise table.error(blank.idxmax(), f"{titles[assigned.keys['site']]!r} is empty; fill it in")
    repeated = Counter((titles[i], table.columns[i].site) for i in assigned.values)
    if twice := [title for (title, _), count in repeated.items() if count > 1]:
        raise ValueError(
            f"{table.source.name} has two columns called {twice[0]!r}; choose among them by "
            "position with columns=, or take other headings with header_line= or header="
        )
    if assigned.ignored:
        ignored = listing((titles[i] for i in sorted(assigned.ignored)), 20)
        table.source.notes.append(f"columns that are not series: {ignored}")

    unlike = "site" not in assigned.keys and are_unlike(table, values, stamps)
    if not table.has_header and len(assigned.values) > 1 and not unlike:
        table.source.notes.append("without headings, each column is a site; header= can name them")
    marks = cells[assigned.ignored].set_axis([titles[i] for i in assigned.ignored], axis=1)

    if "site" not in assigned.keys:
        table = _with_sites_apart(table, assigned.values)
    quantities = _quantity_columns(table, assigned)
    if unlike and not quantities:
        quantities = set(assigned.values)
        table = _with_abbreviations_spelled_out(table, assigned.values)
        table.source.notes.append(
            "the columns are unlike, so each is a variable; header= can name them"
        )
    pieces, times = [], stamps.to_numpy()
    keys = assigned.keys | {f"units {i}": i for i in assigned.units.values()}
    for group, at in _groups(table, keys, ~np.isnat(times)):
        own_times, lines = times[at], cells.index[at]
        if not long:
            own_times = sequence.as_meant(own_times, lines, table.source, options["timezone"])
        for i in assigned.values:
            rows = pd.DataFrame({"time": own_times, "value": values[i][at]}, lines, copy=False)
            rows = rows if ranks is None else rows.assign(rank=ranks[rows.index].to_numpy())
            labels = group | {"units": group.get(f"units {assigned.units.get(i)}", "")}
            identity = _identify(table, i, labels, quantities, assigned)
            pieces.append(Piece(*identity, rows, table.source, i, yearly=yearly, marks=marks))
    site_title = headings.plain(titles[assigned.keys["site"]]) if "site" in assigned.keys else None
    if not (options["site_column"] or headings.SITE_ID.fullmatch(site_title or "")):
        _warn_if_sites_are_hours(pieces, in_a_column=site_title is not None)
    return pieces


def _warn_if_sites_are_hours(pieces: list[Piece], in_a_column: bool) -> None:
    """A time of day that was not found as one tells a date's rows apart, as sites do."""
    sites = list(dict.fromkeys(piece.site for piece in pieces))
    if len(sites) not in _STEPS_OF_A_DAY:
        return
    # Along the top, plain numbers are as likely to be those of gauges.
    spelled = all(map(_TIME_OF_DAY.fullmatch, sites))
    numbered = in_a_column and all(site.isdigit() for site in sites)
    if numbered:
        numbers = np.sort(np.array(sites, float))
        numbered = np.ptp(steps := np.diff(numbers)) == 0 and numbers[0] <= steps[0]
    if spelled or numbered:
        warn(
            f"{pieces[0].source.name}: the {len(sites)} sites {listing(sites, 3)} look like times "
            "of day. If they are, name the columns of the date and the time with date_columns= and "
            "date_format=, or hand over a DataFrame with a row for each time. If they are sites, "
            "name their column with site_column="
        )


def _with_abbreviations_spelled_out(table: Table, values: list[int]) -> Table:
    """Among unlike columns, TA is no gauge's initials."""
    columns = list(table.columns)
    for i in values:
        if quantity := named_in(columns[i].heading, meanings=EVERY_WORD):
            columns[i] = columns[i]._replace(description=columns[i].description or quantity.name)
    return replace(table, columns=columns)


def _with_sites_apart(table: Table, values: list[int]) -> Table:
    """Headings such as '900001_P' and '900001_Q' each name both a site and a quantity."""
    parts = {i: headings.site_and_quantity(table.columns[i].heading) for i in values}
    split = {i: part for i, part in parts.items() if part}
    quantities = {quantity.lower() for _, quantity in split.values()}
    coded = all(map(headings.from_usgs_heading, quantities))
    if len(split) < len(parts) or (len(quantities) < 2 and not coded):
        return table
    columns = list(table.columns)
    for i, (site, quantity) in split.items():
        columns[i] = columns[i]._replace(heading=quantity, site=site)
    return replace(table, columns=columns)


def _groups(
    table: Table, keys: Mapping[str, int], valid: NDArray[np.bool_]
) -> Iterator[tuple[dict[str, str], NDArray[np.intp] | slice]]:
    """The rows of each site and parameter of a long table, in the order of their first rows."""
    if not keys:
        yield {}, np.flatnonzero(valid)
        return
    columns = [table.cells[i] for i in keys.values()]
    # A stable sort of small integers is a radix sort, which is far quicker than pandas' groupby.
    codes = [column.cat.codes.to_numpy() for column in columns]
    rows = np.lexsort(codes)
    rows = rows if valid.all() else rows[valid[rows]]
    changes = np.any([np.diff(its_codes[rows]) for its_codes in codes], axis=0)
    groups = np.split(rows, np.flatnonzero(changes) + 1)
    for members in sorted(groups, key=lambda members: members[0]):
        labels = (column.iloc[members[0]] for column in columns)
        # Most tables keep each site's rows together, and a slice of those needs no copy.
        run = slice(members[0], members[-1] + 1)
        together = run.stop - run.start == len(members)
        yield dict(zip(keys, labels, strict=True)), run if together else members


def _quantity_columns(table: Table, column_roles: roles.ColumnRoles) -> set[int]:
    """Those whose headings say what was measured; any other heading says where."""
    named = {i: table.columns[i] for i in column_roles.values}
    columns = {i: c for i, c in named.items() if c.heading and c.heading != c.site}
    coded = {i for i, c in columns.items() if c.site and headings.from_usgs_heading(c.heading)}
    known = coded | {i for i, column in columns.items() if headings.is_quantity(column.heading)}
    if "site" in column_roles.keys or len({column.site for column in columns.values()}) > 1:
        return set(columns)
    # In the table of one gauge, an unfamiliar word is one more quantity.
    units = {headings.split_units(c.heading)[1] or c.units for c in columns.values()}
    stated = any(column.site or column.description for column in columns.values())
    numbered = {i for i, column in columns.items() if re.search(r"\d{3}", column.heading)}
    one_gauge = (stated and len(columns) == 1) or (known and 2 * len(known) >= len(columns))
    kinds = {named_in(columns[i].heading) for i in known} - {None}
    weather = any(has_dimension(text, "K", "Pa", "W m-2", "J m-2") or text == "%" for text in units)
    if (
        one_gauge
        or len(kinds) > 1
        or ((known or weather) and len(units) > 1)
        or (stated and not numbered and _unlike(table, columns))
    ):
        return known | (set(columns) - numbered)
    return known


def _unlike(table: Table, columns: Mapping[int, Any]) -> bool:
    """Whether the lines above name one gauge for them all, or explain them one by one."""
    descriptions = [table.columns[i].description for i in columns]
    return any(table.columns[i].site for i in columns) or len(set(descriptions)) == len(columns)


def _identify(
    table: Table,
    number: int,
    group: dict[str, str],
    quantities: set[int],
    column_roles: roles.ColumnRoles,
) -> tuple[str | None, str, str, str]:
    """The variable, site, units and description of a column, within one group of rows."""
    column, keys, n_values = table.columns[number], column_roles.keys, len(column_roles.values)
    heading, units = headings.split_units(column.heading)
    units, description = group.get("units") or units or column.units, column.description
    without_units = [i for i in quantities if not headings.split_units(table.titles[i])[1]]
    if len(without_units) <= 1 and "parameter" not in group:
        units, description = units or column.shared_units, description or column.subject
    variable = headings.plain(heading or f"column {number + 1}") if number in quantities else None
    if variable and named_in(heading) and not named_in(variable):
        description = description or heading  # Lower case hides the words of 'ReferenceET'.
    if "parameter" in group:
        name, usual = headings.from_parameter(group["parameter"], group.get("statistic", ""))
        if name.startswith("parameter_") and group["parameter"].isdigit():
            # A code that we do not know says less than a legend does, or than the heading.
            told = named_in(heading) and table.cells[keys["parameter"]].nunique() == 1
            legend = table.columns[keys["parameter"]].description
            name, usual = headings.from_legend(legend, group["parameter"]) or (name, usual)
            name, variable = (headings.plain(heading), None) if told else (name, variable)
        variable = f"{name}_{variable}" if variable and n_values > 1 else name
        units = units or usual
    elif variable and (usgs := headings.from_usgs_heading(heading)):
        variable, units = usgs

    if "site" in group:
        variable = variable or (f"value_{number + 1}" if n_values > 1 else None)
        return variable, group["site"], units, description
    if heading and variable is None:
        return None, heading, units, f"{heading}, {description}"
    site = column.site or table.source.stem
    site += f" column {number + 1}" if not heading and n_values > 1 and variable is None else ""
    return variable, site, units, description


def are_unlike(table: Table, values: Mapping[int, Floats], stamps: pd.Series) -> bool:
    """Abbreviations count too, but only with the values behind them: TX may also be Texas."""
    if not 1 < len(values) <= _MOST_COLUMNS:
        return False
    frame = pd.DataFrame({i: np.where(x <= -99, np.nan, x) for i, x in values.items()})
    variation = frame.std() / frame.mean().abs()
    names = (headings.split_units(table.titles[i])[0] for i in values)
    named = [named_in(name, meanings=EVERY_WORD) for name in names]
    known = [quantity for quantity in named if quantity]
    if len(set(known)) > 1 and 2 * len(known) > len(named):
        return bool(variation.max() > 2 * variation.min())
    if not (stamps.max() - stamps.min()).days > 365 * _FEWEST_YEARS:
        return False
    flashy = (frame.min() >= 0) & (variation > _FLASHY) & (frame.skew() > 0.5)
    if flashy.all() or not flashy.any():
        return False
    days = frame.groupby(stamps.dt.normalize().to_numpy()).mean()
    # In the tropics no temperature is seasonal, but it is as steady as air pressure is anywhere.
    steady = (variation > 0) & (variation < _STEADY)
    if steady.any() and any(_is_rain(days[i]) for i in days if flashy[i]):
        return True
    return any(_is_temperature(days[i]) for i in days if not flashy[i])


def _is_rain(days: pd.Series) -> bool:
    """A river that dries up still remembers the day before."""
    known = days.dropna()
    is_daily = np.median(np.diff(known.index)) == np.timedelta64(1, "D")
    showery = (known == 0).mean() > _DRY_SHARE and np.sqrt(known).autocorr() < _RAIN_MEMORY
    return bool(is_daily and showery)


def _is_temperature(values: pd.Series) -> bool:
    by_month = values.groupby(values.index.month).agg(["mean", "std"]).dropna()
    if len(by_month) < 12 or not values.std() > 0 or values.abs().max() > _HOTTEST:
        return False
    yearly_wave = 2 * abs(np.fft.rfft(by_month["mean"])[1] / 12) ** 2
    warm = by_month["mean"] > by_month["mean"].median()
    spreads = by_month["std"][warm].mean(), by_month["std"][~warm].mean()
    return bool(yearly_wave > _SEASONAL * values.var() and spreads[0] < 1.3 * spreads[1])
