"""Put the series of one or more tables on one (time, site) grid."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xsynth.messages import listing
from xsynth.readers.tables import names
from xsynth.readers.tables.series import Piece
from xsynth.record.units import spelled
from xsynth.record.variables import UNNAMED


def combine(pieces: Sequence[Piece]) -> xr.Dataset:
    if len({piece.path for piece in pieces}) > 1:
        pieces = _one_gauge_each(_on_one_step(pieces))
    unnamed_units = {spelled(p.units) for p in pieces if p.variable is None}
    grouped: dict[str, dict[str, list[Piece]]] = defaultdict(lambda: defaultdict(list))
    for piece in pieces:
        by_units = f"_{names.plain(piece.units)}" if len(unnamed_units) > 1 and piece.units else ""
        variable = piece.variable or UNNAMED + by_units
        grouped[variable + "_value" * (variable in ("time", "site"))][piece.site].append(piece)

    time = np.unique(np.concatenate([p.rows["time"].to_numpy("datetime64[s]") for p in pieces]))
    sites = list(dict.fromkeys(piece.site for piece in pieces))
    variables = {}
    for variable, by_site in grouped.items():
        values = np.full((len(time), len(sites)), np.nan)
        for site, parts in by_site.items():
            rows = _merge(f"{variable} at {site}", parts)
            where = np.searchsorted(time, rows["time"].to_numpy("datetime64[s]"))
            values[where, sites.index(site)] = rows["value"]
        units = _units(variable, [part for parts in by_site.values() for part in parts])
        variables[variable] = (("time", "site"), values, {"units": units} if units else {})
    in_range = np.datetime64("1678") < time[0] and time[-1] < np.datetime64("2262")
    time = time.astype("datetime64[ns]") if in_range else time
    return xr.Dataset(variables, {"time": time, "site": np.array(sites, str)})


def _merge(label: str, parts: Sequence[Piece]) -> pd.DataFrame:
    rows = pd.concat([part.rows.assign(path=str(part.path)) for part in parts])
    rows = rows.dropna(subset="value").drop_duplicates(["time", "value"])
    clashing = rows[rows.duplicated("time", keep=False)].sort_values("time", kind="stable")
    if len(clashing):
        one, other = clashing.iloc[:2].itertuples()
        raise ValueError(
            f"{label} has duplicate dates that disagree: {one.time:%Y-%m-%d %H:%M} is "
            f"{one.value:g} in {one.path}, line {one.Index}, and {other.value:g} in {other.path}, "
            f"line {other.Index}. Keep one, or add a 'site' column if they are different gauges"
        )
    return rows


def _units(variable: str, parts: Sequence[Piece]) -> str:
    stated = {spelled(part.units): part for part in parts if part.units}
    if len(stated) > 1:
        found = (f"{part.units!r} at {part.site} in {part.path}" for part in stated.values())
        raise ValueError(f"{variable} has mixed units: {listing(found)}. Convert them to one")
    return next(iter(stated), "")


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
            steps[step] = piece.path
            if unit := {"monthly": "M", "daily": "D"}.get(step):
                stamps = stamps.astype(f"datetime64[{unit}]").astype("datetime64[s]")
        aligned.append(replace(piece, rows=piece.rows.assign(time=stamps)))
    if len(steps) > 1:
        found = (f"{path} is {step}" for step, path in steps.items())
        raise ValueError(f"the files have different steps: {listing(found)}. Bring them to one")
    return aligned


def _one_gauge_each(pieces: Sequence[Piece]) -> Sequence[Piece]:
    """Where files with the same dates repeat one heading, it names a variable and each a gauge."""
    by_file = {piece.path: piece for piece in pieces}
    starts, ends = ([pick(p.rows["time"]) for p in pieces] for pick in (np.min, np.max))
    overlap = (min(ends) - max(starts)) > (max(ends) - min(starts)) / 4
    heading = pieces[0].site
    same = all(piece.variable is None and piece.site == heading for piece in pieces)
    if len(by_file) == len(pieces) and same and overlap and not heading[-1:].isdigit():
        return [replace(p, variable=names.plain(heading), site=p.path.stem) for p in pieces]
    return pieces
