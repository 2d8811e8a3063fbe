"""``downstream=`` in any of its forms, as a network on a record's own labels."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsynth.handover.matching import Parties, positions
from xsynth.messages import listing, warn
from xsynth.readers.datasets import existing
from xsynth.readers.tables import sources
from xsynth.readers.tables.sniffing import DELIMITERS, split
from xsynth.record import sites
from xsynth.record.layout import with_text_labels
from xsynth.record.network import COORDINATE, Network, carrying
from xsynth.record.periods import Periods

_NO_GAUGE = {"", "nan", "na", "n/a", "<na>", "none", "null", "-"}
_COLUMNS = "must have two columns, or else the gauges first and one column headed 'downstream'"

Rows = list[tuple[str, str]]


def read_network(downstream: Any, target: xr.Dataset) -> Network:
    """`target` has the record's labels."""
    rows, may_have_heading = _rows(downstream)
    dim, labels = _dimension({label for row in rows for label in row}, target)
    if may_have_heading and rows and not set(rows[0]) & set(labels):
        heading, *rows = rows
        rows = [(b, a) for a, b in rows] if "down" in heading[0].lower() else rows
    known = set(labels)
    pairs = [(a, b) for a, b in dict.fromkeys(rows) if b in known or b.lower() not in _NO_GAUGE]
    named = list(dict.fromkeys(label for pair in pairs for label in pair))
    positions(named, labels, dim, Parties("the record", "downstream="))
    links = dict(pairs)
    if forks := {a: None for a, b in pairs if links[a] != b}:
        raise ValueError(
            f"downstream= gives {listing(forks)} more than one next gauge; a river that divides "
            "cannot be modelled, so keep one link for each"
        )
    if not links:
        raise ValueError("downstream= links no gauge to another; name each one's next gauge down")
    _refuse_loops(links)
    return Network(dim, labels, links)


def on_network(periods: Periods, downstream: Any) -> Periods:
    """The record, carrying the network if there is one."""
    template = periods.layout.template
    carried = Network.carried_by(template)
    if downstream is None:
        if COORDINATE in template.coords and template[COORDINATE].ndim and not carried:
            warn(
                f"the record has a coordinate {COORDINATE!r}, but it is not used unless it is "
                "passed as downstream=, and the gains between gauges will be wrong"
            )
        return periods
    if carried and carried.holds == "gains":
        raise ValueError(
            "downstream= is for totals, and these are gains; call synth.totals() first"
        )
    network = read_network(downstream, template)
    _warn_of_shrinking(periods, network)
    return replace(periods, layout=carrying(periods.layout, network))


def _warn_of_shrinking(periods: Periods, network: Network) -> None:
    arriving = network.tree(periods.layout).arriving(periods.values)
    both = ~np.isnan(periods.values + arriving)
    own, above = (np.where(both, x, 0).sum(axis=0) for x in (periods.values, arriving))
    if len(smaller := np.flatnonzero((above > 0) & (own < above * (1 - 1e-4)))):
        told = (f"{periods.layout.labels[s]} ({1 - own[s] / above[s]:.1%} less)" for s in smaller)
        warn(
            f"these gauges carry less on average than those just above them: {listing(told, 20)}. "
            "That is right for a reach that loses water; otherwise the links in downstream= are "
            "the wrong way round"
        )


def _rows(downstream: Any) -> tuple[Rows, bool]:
    """Pairs of labels, and whether the first could be a heading."""
    if isinstance(downstream, str | os.PathLike):
        return _from_file(existing(Path(downstream).expanduser())), True
    if isinstance(downstream, xr.DataArray):
        array = with_text_labels(downstream.to_dataset(name="next gauge"))["next gauge"]
        names = sites.label_coordinates(array, array.dims[0]) if array.ndim == 1 else []
        if not names:
            raise ValueError(
                "a DataArray for downstream= must run along the sites, with their labels"
            )
        pairs: Any = zip(array[names[0]].to_numpy(), array.to_numpy(), strict=True)
    elif isinstance(downstream, pd.DataFrame):
        table = downstream.reset_index() if downstream.shape[1] == 1 else downstream
        if not (places := _two_columns(list(map(str, table.columns)))):
            raise ValueError(f"a table for downstream= {_COLUMNS}, not {listing(table.columns)}")
        pairs = table.iloc[:, places].astype(object).itertuples(index=False)
    else:
        pairs = downstream.items()
    return [(sites.as_text(a)[0].strip(), sites.as_text(b)[0].strip()) for a, b in pairs], False


def _from_file(path: Path) -> Rows:
    source = sources.load(path, None, None)
    numbered = enumerate(source.lines(), 1)
    lines = [
        (n, text) for n, text in numbered if text.strip() and not text.startswith(("#", "sep="))
    ]
    marks = (sources.CELL_MARK,) if source.typed else DELIMITERS
    mark = next((m for m in marks if 2 * sum(m in text for _, text in lines) >= len(lines)), ",")
    rows, places, width = Rows(), [0, 1], 2
    for number, line in lines:
        cells = split(line, mark)
        if not rows and any(cells[2:]) and (found := _two_columns(cells)):
            places, width = found, len(cells)
        if any(cells[width:]):
            raise source.error(number, f"a table of links {_COLUMNS}")
        gauge, below = ("".join(cells[place : place + 1]) for place in places)
        if below:  # neither a title nor a river's last gauge links anything
            rows.append((gauge, below))
    return rows


def _two_columns(headings: list[str]) -> list[int]:
    """The places of the gauge and of the next one down; none if the headings do not say."""
    marked = [place for place, heading in enumerate(headings) if "down" in heading.lower()]
    if len(marked) == 1 and len(headings) > 1:
        return [int(marked == [0]), *marked]
    return [0, 1] if len(headings) == 2 else []


def _dimension(named: set[str], target: xr.Dataset) -> tuple[Hashable, list[str]]:
    """The one whose labels the links use most."""
    candidates = [
        (dim, sites.as_text(target[name]))
        for dim in target.dims
        for name in sites.label_coordinates(target, dim)
    ]
    if not candidates:
        raise ValueError(
            "downstream= names gauges, but the record has no labelled dimension of sites"
        )
    return max(
        candidates,
        key=lambda one: (len(named & set(one[1])), sites.is_site_dimension(target, one[0])),
    )


def _refuse_loops(links: Mapping[str, str]) -> None:
    for start in links:
        path = {start: None}
        while (below := links.get(next(reversed(path)))) is not None:
            if below in path:
                loop = [*list(path)[list(path).index(below) :], below]
                raise ValueError(f"downstream= runs in a loop: {' -> '.join(loop)}; break one link")
            path[below] = None
