"""``downstream=`` in any of its forms, as a network on a record's own labels."""

import os
from collections.abc import Hashable, Iterator, Mapping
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
from xsynth.record.periods import Periods
from xsynth.record.series import sites
from xsynth.record.series.network import Network, carrying
from xsynth.record.series.variables import with_text_labels

_NO_GAUGE = {"", "nan", "na", "n/a", "<na>", "none", "null", "-"}
_COLUMNS = "must have two columns, or else the gauges first and one column headed 'downstream'"

Lines = list[tuple[str, list[str]]]  # where each is, and its cells


def read_network(downstream: Any, target: xr.Dataset) -> Network:
    """`target` has the record's labels."""
    lines = _lines(downstream)
    dim, labels = _dimension({cell for _, cells in lines for cell in cells}, target)
    known = set(labels)
    pairs = [
        (a, b)
        for a, b in dict.fromkeys(_pairs(lines, known))
        if b in known or b.lower() not in _NO_GAUGE
    ]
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
    """The record, carrying that network."""
    template = periods.layout.template
    carried = Network.carried_by(template)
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
    total, above = (np.where(both, x, 0).sum(axis=0) for x in (periods.values, arriving))
    if len(smaller := np.flatnonzero((above > 0) & (total < above * (1 - 1e-4)))):
        told = (f"{periods.layout.labels[s]} ({1 - total[s] / above[s]:.1%} less)" for s in smaller)
        warn(
            f"these gauges carry less on average than those just above them: {listing(told, 20)}. "
            "That is right for a reach that loses water; otherwise the links in downstream= are "
            "the wrong way round"
        )


def _lines(downstream: Any) -> Lines:
    if isinstance(downstream, str | os.PathLike):
        return _from_file(existing(Path(downstream).expanduser()))
    heading = ["gauge", "downstream"]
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
        heading, pairs = list(map(str, table.columns)), table.astype(object).itertuples(index=False)
    else:
        pairs = downstream.items()
    rows = [[sites.as_text(cell)[0].strip() for cell in pair] for pair in pairs]
    # The mark keeps a heading from being taken for a gauge of the same name.
    return [("downstream=", cells) for cells in ([f"<{text}>" for text in heading], *rows)]


def _from_file(path: Path) -> Lines:
    source = sources.load(path, None, None)
    numbered = enumerate(source.lines(), 1)
    lines = [
        (n, text) for n, text in numbered if text.strip() and not text.startswith(("#", "sep="))
    ]
    marks = (sources.CELL_MARK,) if source.typed else DELIMITERS
    mark = next((m for m in marks if 2 * sum(m in text for _, text in lines) >= len(lines)), ",")
    return [(f"{path}, line {number}", split(line, mark)) for number, line in lines]


def _pairs(lines: Lines, gauges: set[str]) -> Iterator[tuple[str, str]]:
    """Each gauge and the next one down. A first line that names no gauge is the heading."""
    lines = [line for line in lines if any(line[1][1:])]  # no title, and no river's last gauge
    places, width = (0, 1), 2
    if lines and not gauges & set(heading := lines[0][1]):
        marked = [place for place, text in enumerate(heading) if "down" in text.lower()]
        if len(marked) == 1:
            places, width = (int(marked == [0]), marked[0]), len(heading)
        lines = lines[not any(heading[width:]) :]
    for where, cells in lines:
        if any(cells[width:]):
            raise ValueError(f"{where}: a table of links {_COLUMNS}")
        gauge, below = ("".join(cells[place : place + 1]) for place in places)
        yield gauge, below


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
        key=lambda candidate: (
            len(named & set(candidate[1])),
            sites.is_site_dimension(target, candidate[0]),
        ),
    )


def _refuse_loops(links: Mapping[str, str]) -> None:
    for start in links:
        path = {start: None}
        while (below := links.get(next(reversed(path)))) is not None:
            if below in path:
                loop = [*list(path)[list(path).index(below) :], below]
                raise ValueError(f"downstream= runs in a loop: {' -> '.join(loop)}; break one link")
            path[below] = None
