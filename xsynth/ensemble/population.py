"""The distributions that an ensemble was drawn from, so that any part of it knows the whole's."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from xsynth.ensemble.encoding import packed, unpacked
from xsynth.ensemble.places import Places
from xsynth.kernels.runtime import Floats
from xsynth.record.series.layout import Variable

MAX_CELLS = 25_000  # periods times series; beyond this the attributes would pass 2 MB

Column = tuple[int, str]  # the number of a series, and a suffix if it is that series' gain


class Population(NamedTuple):
    cells: Floats  # (period, column, 1 + point): the zero probability, then the condensed values
    start_month: int
    wander: float  # the variance of a realization's own mean, in annual variances
    daily: bool = False  # whether the cells are of the days in each month
    relabelled: bool = False  # whether the realizations may be others than those drawn from it

    def share_of(self, variable: Variable, columns: Sequence[Column]) -> dict[str, Any] | None:
        """What one variable carries with it."""
        place = {s: i for i, s in enumerate(variable.numbers.to_numpy().ravel().tolist())}
        held = [i for i, (s, _) in enumerate(columns) if s in place]
        if not held:
            return None
        return {
            "places": Places.of(variable.numbers).labels,
            "units": variable.first.units,
            "series": [f"{place[columns[i][0]]}{columns[i][1]}" for i in held],
            "start_month": self.start_month,
            "wander": self.wander,
            "daily": self.daily,
            **packed(self.cells[:, held]),
        }

    @classmethod
    def of_shares(
        cls, shares: Sequence[tuple[Variable, Mapping[str, Any]]], suffixes: Sequence[str]
    ) -> "Population | None":
        """By series, in its present units, with NaN for any that is not known."""
        if not shares:
            return None

        def form(share: Mapping[str, Any]) -> tuple[Any, ...]:
            return share["shape"][0], share["shape"][2], share["start_month"], share["daily"]

        first = shares[0][1]
        cells = np.full((first["shape"][0], len(suffixes), first["shape"][2]), np.nan)
        for variable, share in shares:
            series, numbers = variable.first, variable.numbers.to_numpy()
            conversion = series.meaning.conversion(share["units"], series.units)
            if conversion is None or form(share) != form(first):
                continue
            stated, column = unpacked(share), {key: i for i, key in enumerate(share["series"])}
            stated[..., 1:] = conversion.of(stated[..., 1:])
            places = Places(share["places"]).numbers_in(variable.numbers)[numbers >= 0]
            for s, place in zip(variable.columns.tolist(), places.tolist(), strict=True):
                if (key := f"{place}{suffixes[s]}") in column:
                    cells[:, s] = stated[:, column[key]]
        wander = max(share["wander"] for _, share in shares)
        return cls(cells, first["start_month"], wander, first["daily"])
