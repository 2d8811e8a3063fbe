"""The river network that a record or an ensemble carries, and the gains between its gauges.

The coordinate ``downstream`` names each gauge's next one down. An attribute of it holds the whole
network, so that a selection of sites still knows which of them lie above which.
"""

import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from xsynth.kernels.networks.tree import Tree
from xsynth.kernels.runtime import Array
from xsynth.messages import listing, warn
from xsynth.record.meaning import kinds, units
from xsynth.record.series import sites
from xsynth.record.series.layout import Layout, Series

COORDINATE = "downstream"
_LINKS, _HOLDS = "xsynth_links", "xsynth_holds"


@dataclass(frozen=True)
class Network:
    dim: Hashable
    labels: list[str]  # along `dim`
    links: Mapping[str, str]  # which may pass through gauges that have been left out since
    holds: str = "totals"  # or "gains"

    @classmethod
    def carried_by(cls, obj: xr.Dataset | xr.DataArray) -> Self | None:
        if COORDINATE not in obj.coords or _LINKS not in (coordinate := obj[COORDINATE]).attrs:
            return None
        stated = json.loads(coordinate.attrs[_LINKS])
        if coordinate.ndim != 1:
            return None
        (dim,), known = coordinate.dims, {*stated, *stated.values()}
        for name in sites.label_coordinates(obj, dim):
            if known & set(labels := sites.as_text(obj[name])):
                return cls(dim, labels, stated, coordinate.attrs[_HOLDS])
        if not any(sites.as_text(coordinate)):
            return None  # only gauges that the network left out
        raise ValueError(
            f"the labels along {dim!r} are no longer those of the river network, which has "
            f"{listing(sorted(known), 4)}; restore them, or drop the coordinate {COORDINATE!r}"
        )

    def next_down(self) -> dict[str, str]:
        """Among the gauges that are present."""
        present, downstream = set(self.labels), dict[str, str]()
        for label in self.labels:
            below = self.links.get(label)
            while below is not None and below not in present:
                below = self.links.get(below)
            downstream |= {} if below is None else {label: below}
        return downstream

    def coordinate(self) -> xr.Variable:
        below = self.next_down()
        attrs = {
            "long_name": "next gauge downstream",
            _LINKS: json.dumps(dict(self.links)),
            _HOLDS: self.holds,
        }
        return xr.Variable(
            self.dim, np.array([below.get(label, "") for label in self.labels]), attrs
        )

    def tree(self, layout: Layout) -> Tree:
        """Of each variable that can be added up, at each place along its other dimensions."""
        below, position = self.next_down(), {label: i for i, label in enumerate(self.labels)}
        linked = sorted({*below, *below.values()}, key=lambda x: (-_depth(x, below), position[x]))
        places, order = [position[label] for label in linked], {x: g for g, x in enumerate(linked)}
        positions = np.array([order.get(below.get(label, ""), -1) for label in linked], np.int64)
        series, down = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        for numbers in self._rows(layout):
            if absent := [label for label, s in zip(linked, numbers[places], strict=True) if s < 0]:
                variable = layout.series[numbers.max()].variable
                raise ValueError(
                    f"the network has {listing(absent)}, where {variable} "
                    "has no value at all; link the gauges above to the next one that has"
                )
            down.append(np.where(positions < 0, -1, positions + sum(map(len, series))))
            series.append(numbers[places].astype(np.int64))
        return Tree(np.concatenate(series), np.concatenate(down))

    def _rows(self, layout: Layout) -> list[Array]:
        along = [v for v in layout.template.data_vars.values() if self.dim in v.dims]
        rows = [
            r
            for v in along
            for r in v.transpose(..., self.dim).to_numpy().reshape(-1, len(self.labels))
        ]
        firsts = [(row, layout.series[row.max()]) for row in rows if row.max() >= 0]
        if not (flows := [row for row, series in firsts if _adds_up_along_a_river(series)]):
            described = {f"{s.variable} ({s.units or 'no units'})": None for _, s in firsts}
            raise ValueError(
                f"nothing along {self.dim!r} can be added up along a river: {listing(described)}. "
                "Flows must be volumes or volumes per time, so multiply a depth by its gauge's area"
            )
        return flows

    def suffixes(self, layout: Layout) -> list[str]:
        """By series: what tells its gain from its total, and from its gain in another selection."""
        tree, above = self.tree(layout), dict[int, list[str]]()
        for gauge, below in zip(*tree, strict=True):
            if below >= 0:
                above.setdefault(tree.series[below], []).append(
                    dict(layout.series[gauge].place)[str(self.dim)]
                )
        return [
            f" less {', '.join(sorted(above[s]))}" if s in above else ""
            for s in range(len(layout.series))
        ]


def holds_gains(obj: xr.Dataset | xr.DataArray) -> bool:
    """Also where a single gauge has been selected."""
    return COORDINATE in obj.coords and obj[COORDINATE].attrs.get(_HOLDS) == "gains"


def warn_if_network_is_unused(layout: Layout) -> None:
    coordinate = layout.template.coords.get(COORDINATE)
    if coordinate is not None and coordinate.ndim and not Network.carried_by(layout.template):
        warn(
            f"the record has a coordinate {COORDINATE!r}, but it is not used unless it is "
            "passed as downstream=, and the gains between gauges will be wrong"
        )


def carrying(layout: Layout, network: Network) -> Layout:
    return Layout(layout.template.assign_coords({COORDINATE: network.coordinate()}))


def network_of_totals(layout: Layout) -> Network | None:
    """The one that has to be kept, if at least two of its gauges and a flow are still there."""
    network = Network.carried_by(layout.template)
    if network is None or network.holds != "totals" or not network.next_down():
        return None
    along = (series for series in layout.series if network.dim in dict(series.place))
    return network if any(map(_adds_up_along_a_river, along)) else None


def _depth(label: str, below: Mapping[str, str]) -> int:
    count = 0
    while label in below:
        label, count = below[label], count + 1
    return count


def _adds_up_along_a_river(series: Series) -> bool:
    """A flow does, unless it is a depth over its own catchment."""
    unknown = units.parse(series.units) is None
    volume = unknown or units.has_dimension(series.units, "m3", "m3 s-1", "kg", "kg s-1")
    return series.kind is kinds.FLOW and volume
