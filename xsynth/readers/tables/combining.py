"""Put the series of one or more tables on one (time, site) grid."""

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsynth.kernels.runtime import Array
from xsynth.messages import counted, listing, warn
from xsynth.readers.tables import headings, sequence
from xsynth.readers.tables.series import Piece
from xsynth.record.meaning import kinds, units
from xsynth.record.meaning.units import spelled
from xsynth.record.meaning.words import named_in
from xsynth.record.series.sites import LENT_NAME
from xsynth.record.series.variables import UNNAMED
from xsynth.record.time import clock


def combine(pieces: Sequence[Piece], options: Mapping[str, Any]) -> xr.Dataset:
    units_given = options["units"] is not None
    unlisted = clock.ABSENT if options["absent"] else np.nan
    if len({bool(piece.yearly) for piece in pieces}) > 1:
        raise ValueError("a table of years cannot be combined with one of dates; open them apart")
    if len({piece.source.name for piece in pieces}) > 1:
        pieces = _one_gauge_each(_on_one_step(pieces))
    pieces = _on_their_steps(pieces)
    grouped: dict[str, dict[str, list[Piece]]] = defaultdict(lambda: defaultdict(list))
    for piece, variable in zip(pieces, _variables(pieces), strict=True):
        grouped[variable + ("_value" if variable in ("time", "site") else "")][piece.site].append(
            piece
        )

    first, *others = (piece.rows["time"].to_numpy("datetime64[s]") for piece in pieces)
    different = [stamps for stamps in others if not np.array_equal(stamps, first)]
    time = np.sort(pd.unique(np.concatenate([first, *different])))
    sites = {site: s for s, site in enumerate(dict.fromkeys(piece.site for piece in pieces))}
    variables = {}
    for variable, by_site in grouped.items():
        blank = np.nan if pieces[0].yearly else unlisted
        values = np.full((len(time), len(sites)), blank, order="F")  # It is filled site by site.
        for site, parts in by_site.items():
            rows = _merge(f"{variable} at {site}", parts)
            dated = rows["time"].to_numpy("datetime64[s]")
            where = slice(None) if np.array_equal(dated, time) else np.searchsorted(time, dated)
            values[where, sites[site]] = rows["value"]
        of_all_sites = [part for parts in by_site.values() for part in parts]
        attrs = _attributes(variable, of_all_sites, units_given)
        variables[variable] = ("time", "site"), values, attrs
    if pieces[0].yearly:
        years = time.astype("datetime64[Y]").astype(np.int64) + 1970
        axis = "time", years, {"long_name": pieces[0].yearly}
        return xr.Dataset(
            variables, {"time": axis, "site": _site_labels(list(sites), pieces)}
        ).rename(time="year")
    in_range = np.datetime64("1678") < time[0] and time[-1] < np.datetime64("2262")
    time = time.astype("datetime64[ns]") if in_range else time
    ds = xr.Dataset(variables, {"time": time, "site": _site_labels(list(sites), pieces)})
    done = set.intersection(*(piece.source.settled for piece in pieces))
    return functools.reduce(
        clock.noted, done | ({"timezone"} if options["timezone"] else set()), ds
    )


def _on_their_steps(pieces: Sequence[Piece]) -> list[Piece]:
    """Rows between the regular ones may hold a step's amount so far, which would count twice."""
    kept = []
    for piece in pieces:
        rows, name = piece.rows, piece.variable or piece.site
        off = sequence.off_the_step(rows["time"].to_numpy())
        if off.any() and "rank" in rows and (rows["rank"][off] > rows["rank"][~off].min()).all():
            piece.source.notes.append("left out rows between the steps, as prefer= asks")
            rows = rows[~off]
        elif units.is_amount(piece.units) and (rows["value"][off] > 0).any():
            problem = (
                f"{name} is an amount, and {counted(off.sum(), 'row')} of it lie between its "
                "regular steps. If they hold the step's amount so far, they count twice"
            )
            if mark := _mark_of_regular_rows(piece, off):
                raise piece.source.error(
                    rows.index[off][0],
                    f"{problem}; pass prefer={mark} to leave them out. If each is an amount of "
                    "its own, leave that column out with header=",
                )
            warn(f"{piece.source.name}, line {rows.index[off][0]}: {problem}, so take them out")
        kept.append(replace(piece, rows=rows))
    return kept


def _mark_of_regular_rows(piece: Piece, off: Array) -> dict[str, str]:
    """A column, and its usual entry, which no row that is `off` the step has."""
    marks = piece.marks.loc[piece.rows.index] if piece.marks is not None else pd.DataFrame()
    for title, entries in marks.items():
        usual = entries[~off].mode()
        if (
            len(usual)
            and isinstance(usual[0], str)
            and usual[0]
            and (entries[off] != usual[0]).all()
        ):
            return {title: usual[0]}
    return {}


def _site_labels(labels: list[str], pieces: Sequence[Piece]) -> xr.Variable:
    lent = len(labels) == 1 and labels[0] == pieces[0].source.stem
    return xr.Variable("site", np.array(labels, str), {LENT_NAME: "true"} if lent else {})


def _is_a_store(piece: Piece) -> bool:
    named = named_in(piece.description)
    return named is not None and kinds.STORE in named.kinds


def _variables(pieces: Sequence[Piece]) -> list[str]:
    """Columns are one variable only if their units agree, and all or none of them are stores."""
    stores = {_is_a_store(p) for p in pieces if p.variable is None}
    units_of: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)

    def family(piece: Piece) -> tuple[str, str]:
        return piece.variable or UNNAMED, piece.source.name if piece.variable else ""

    for piece in pieces:
        if piece.units or piece.column not in units_of[family(piece)]:
            units_of[family(piece)][piece.column] = spelled(piece.units)
    unnamed = {spelled(piece.units) for piece in pieces if piece.variable is None}
    unnamed |= {spelled(piece.units) for piece in pieces if unnamed and piece.variable == UNNAMED}

    def name(piece: Piece) -> str:
        base = family(piece)[0]
        its_units = set(units_of[family(piece)].values())
        if len(its_units if piece.variable else unnamed) > 1:
            return base + (f"_{headings.plain(piece.units)}" if piece.units else "")
        store = not piece.variable and len(stores) > 1 and _is_a_store(piece)
        return "storage_or_level" if store else base

    return list(map(name, pieces))


def _merge(label: str, parts: Sequence[Piece]) -> pd.DataFrame:
    if len(parts) == 1 and (np.diff(parts[0].rows["time"].to_numpy()) > np.timedelta64(0)).all():
        return parts[0].rows
    rows = pd.concat([part.rows.assign(part=n) for n, part in enumerate(parts)])
    if "rank" in rows:
        rows = rows[rows["rank"] <= rows.groupby("time")["rank"].transform("min")]
    blank = rows["value"].isna() & rows["time"].isin(rows["time"][rows["value"].notna()])
    rows = rows[~blank].drop_duplicates(["time", "value"])
    clashing = rows[rows.duplicated("time", keep=False)].sort_values("time", kind="stable")
    if len(clashing):
        first, second = (
            f"{row.value:g} in {parts[row.part].source.name}, line {row.Index}"
            for row in clashing.iloc[:2].itertuples()
        )
        raise ValueError(
            f"{label} has duplicate dates that disagree: {clashing.time.iloc[0]:%Y-%m-%d %H:%M} is "
            f"{first}, and {second}. If one supersedes the other, pass "
            f"prefer={_preference(clashing.iloc[:2], parts)} to say which; if they are different "
            "gauges, name the column that tells them apart with site_column= (or add a 'site' "
            "column)" + clock.offer_of_timezone(clashing.time.iloc[0].timestamp())
        )
    return rows


def _preference(pair: pd.DataFrame, parts: Sequence[Piece]) -> dict[str, str]:
    """A column in which two rows differ, and the later of its two entries."""
    marks = [parts[row.part].marks for row in pair.itertuples()]
    cells = [
        m.loc[[line]].iloc[0].to_dict()
        for m, line in zip(marks, pair.index, strict=True)
        if m is not None and m.size
    ]
    for title in cells[0] if len(cells) == 2 else ():
        entries = cells[0][title], cells[1].get(title, cells[0][title])
        # Values that differ in their units are no two versions of one value.
        if (
            entries[0] != entries[1]
            and isinstance(entries[0], str)
            and not headings.are_units(entries)
        ):
            return {title: max(entries)}
    return {"COLUMN": "VALUE"}


def _attributes(variable: str, parts: Sequence[Piece], units_given: bool) -> dict[str, str]:
    stated = {spelled(part.units): part for part in parts if part.units}
    if len(stated) > 1:
        stating = (
            f"{part.units!r} at {part.site} in {part.source.name}" for part in stated.values()
        )
        raise ValueError(f"{variable} has mixed units: {listing(stating)}. Convert them to one")
    attrs = {"units": next(iter(stated))} if stated else {}
    said = {(part.source.name, part.site) for part in parts if part.units}
    unitless = (part for part in parts if stated and not part.units)
    bare = {(p.source.name, p.site) for p in unitless if p.rows["value"].notna().any()} - said
    if bare and not units_given:
        raise ValueError(
            f"{variable} is in {attrs['units']!r}, but has no units at "
            f"{listing((f'{site} in {name}' for name, site in sorted(bare)), 3)}. If they are the "
            f"same, pass units={attrs['units']!r}"
        )
    if len(methods := {part.cell_methods for part in parts}) == 1 and any(methods):
        attrs["cell_methods"] = methods.pop()
    # What the table says of the quantity decides whether it is summed, so it must not be lost.
    named = {named_in(part.description) for part in parts}
    if len(named) == 1 and (quantity := named.pop()):
        descriptions = {part.description.strip(", ") for part in parts}
        attrs["long_name"] = descriptions.pop() if len(descriptions) == 1 else quantity.name
    return attrs


def _on_one_step(pieces: Sequence[Piece]) -> list[Piece]:
    """Files may stamp the same day or month differently."""
    steps, aligned = {}, []
    for piece in pieces:
        stamps = piece.rows["time"].to_numpy("datetime64[s]")
        if len(gaps := np.diff(np.unique(stamps))):
            days = np.median(gaps.astype(float)) / 86_400
            step = (
                "monthly" if 27 < days < 32 else "daily" if 0.9 < days < 1.1 else f"{days:.3g}-day"
            )
            steps[step] = piece.source.name
            if unit := {"monthly": "M", "daily": "D"}.get(step):
                stamps = stamps.astype(f"datetime64[{unit}]").astype("datetime64[s]")
        aligned.append(replace(piece, rows=piece.rows.assign(time=stamps)))
    if len(steps) > 1:
        described = (f"{path} is {step}" for step, path in steps.items())
        raise ValueError(f"the files have different steps: {listing(described)}. Bring them to one")
    return aligned


def _one_gauge_each(pieces: Sequence[Piece]) -> Sequence[Piece]:
    """Where files with the same dates repeat one heading, it names a variable and each a gauge."""
    by_file = {piece.source.name: piece for piece in pieces}
    starts, ends = ([pick(p.rows["time"]) for p in pieces] for pick in (np.min, np.max))
    overlap = (min(ends) - max(starts)) > (max(ends) - min(starts)) / 4
    heading = pieces[0].site
    same = all(piece.variable is None and piece.site == heading for piece in pieces)
    if len(by_file) == len(pieces) and same and overlap and not heading[-1:].isdigit():
        return [replace(p, variable=headings.plain(heading), site=p.source.stem) for p in pieces]
    return pieces
