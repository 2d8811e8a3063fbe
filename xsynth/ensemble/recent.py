"""The last observed days of an outlook, which its traces keep and carry on from."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from xsynth.ensemble.carried import Places, packed, unpacked
from xsynth.kernels.runtime import Array, Floats
from xsynth.record.series.layout import Variable
from xsynth.record.time import calendars
from xsynth.record.time.axis import TimeAxis

BEYOND_LIKELY = 0.05  # the chance that a trace's first period lies above its likely range, or below


class Settled(NamedTuple):
    """What has happened already in an ensemble's first steps. Each is (step, series)."""

    share: Floats  # of the step's days
    part: Floats  # what those contribute to its value

    def remainders(self, values: Floats) -> Floats:
        """Each of the first steps, as it would be if all of it were like its unobserved days."""
        head, rest = values[..., : len(self.share), :], values[..., len(self.share) :, :]
        share, part = self.share[: head.shape[-2]], self.part[: head.shape[-2]]
        open_days = (head - part) / np.where(share < 1, 1 - share, 1)
        # Rounding must not leave a trace of water, or a little less than none, in a dry remainder.
        open_days[abs(head - part) <= 1e-6 * abs(part)] = 0
        return np.concatenate([np.where(share < 1, open_days, head), rest], axis=-2)

    def restore(self, remainders: Floats, before: Floats | None = None) -> None:
        """The way back, in place. A step that is wholly observed is as it was `before`."""
        head = remainders[..., : len(self.share), :]
        share, part = self.share[: head.shape[-2]], self.part[: head.shape[-2]]
        whole = part if before is None else before[..., : head.shape[-2], :]
        head[:] = np.where(share < 1, part + (1 - share) * head, whole)


class Recent(NamedTuple):
    """Values are by series, for one day, and NaN where they were not observed."""

    start: int  # the day number on which the ensemble begins
    previous: Floats  # the mean of the period before that
    eve: Floats  # the day before it
    days: Floats  # (day, series): those from `start` on
    likely: Floats  # (2, series): the range of the traces' first period
    hours: Floats  # (hour, series): those of the last of the days, if the record had hours

    def settled(self, axis: TimeAxis, summed: Array) -> Settled | None:
        """None if the axis has none of the days."""
        firsts = axis.starts // calendars.DAY - self.start
        n_steps = int(np.searchsorted(firsts, len(self.days)))
        if not n_steps or firsts[0] < 0:
            return None
        lengths = np.maximum(axis.days[:n_steps], 1)
        by_step = [
            self.days[a : a + int(n)] for a, n in zip(firsts[:n_steps], lengths, strict=True)
        ]
        counts = np.array([(~np.isnan(days)).sum(axis=0) for days in by_step])
        sums = np.array([np.nansum(days, axis=0) for days in by_step])
        return Settled(counts / lengths[:, None], sums / np.where(summed, 1, lengths[:, None]))

    def share_of(self, variable: Variable, calendar: str) -> dict[str, Any]:
        """What one variable carries with it."""
        rows = np.vstack([self.previous, self.eve, self.days, self.likely, self.hours])
        rows = np.pad(rows, ((0, 0), (0, 1)), constant_values=np.nan)
        return {
            "places": Places.of(variable.numbers).labels,
            "units": variable.first.units,
            "start": [int(x[0]) for x in calendars.fields(calendar, np.array([self.start]))],
            "n_days": len(self.days),
            **packed(rows[:, variable.numbers.to_numpy().ravel()], "<f8"),
        }

    @classmethod
    def of_shares(
        cls, shares: Sequence[tuple[Variable, Mapping[str, Any]]], n_series: int, calendar: str
    ) -> tuple["Recent", list[str]]:
        """In the present units, and with the names of any variables whose days no longer fit."""
        first, lost = shares[0][1], []
        rows = np.full((first["shape"][0], n_series), np.nan)
        for variable, share in shares:
            series, held = variable.first, variable.numbers.to_numpy() >= 0
            conversion = series.meaning.conversion(share["units"], series.units)
            places = Places(share["places"]).numbers_in(variable.numbers)[held]
            alike = (share["start"], share["shape"][0]) == (first["start"], first["shape"][0])
            if conversion and alike and places.min() >= 0:
                rows[:, variable.columns] = conversion.of(unpacked(share)[:, places])
            else:
                lost.append(variable.name)
        start = int(calendars.day_number(calendar, *first["start"]))
        days, after = np.split(rows[2:], [first.get("n_days", len(rows))])
        likely = (
            after[:2] if len(after) and not first.get("changed") else np.full((2, n_series), np.nan)
        )
        return cls(start, rows[0], rows[1], days, likely, after[2:]), lost

    def changed(self, change: Any) -> "Recent":
        """With a function of (..., series) values applied to all of them."""
        return Recent(self.start, *map(change, self[1:]))._replace(likely=self.likely * np.nan)
