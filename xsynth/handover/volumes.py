"""What series, demands and capacities amount to, in one unit of volume for each series."""

from typing import NamedTuple

import numpy as np

from xsynth.handover.factors import Numbers, Stated
from xsynth.kernels.runtime import Array, Floats
from xsynth.kernels.supply.reservoir import Measure
from xsynth.messages import listing, warn
from xsynth.record.meaning import units
from xsynth.record.series.layout import Layout, Series


class Volumes(NamedTuple):
    measure: Measure  # of the series' own values
    units: list[str]  # by series

    @classmethod
    def of(cls, layout: Layout, summed: Array, days: Floats) -> "Volumes":
        """For steps that are `days` long."""
        weights, names, unknown = [], [], set()
        for series, sums in zip(layout.series, summed, strict=True):
            if not sums and is_no_rate(series):
                raise ValueError(
                    f"{series.label} is in {series.units!r} and is averaged, so it adds up to no "
                    "volume. Give it the units of a rate, or pass aggregate='sum' if it is an "
                    "amount in each step"
                )
            volume = None if sums else units.volume_of(series.units)
            weights.append((0.0, 1.0) if sums else _of_rate(volume.per_day if volume else 1, days))
            names.append(series.units if sums else volume.units if volume else "")
            if not sums and not volume:
                unknown.add(series.variable)
        if unknown:
            warn(
                f"{listing(sorted(unknown))} has no known units, so a volume is its value times "
                "days. Set its 'units' attribute, or pass aggregate='sum' if it is an amount in "
                "each step"
            )
        return cls(Measure(*np.array(weights).T.copy()), names)


def is_no_rate(series: Series) -> bool:
    known = units.parse(series.units) is not None and not units.has_dimension(series.units, "1")
    return known and units.volume_of(series.units) is None


def of_demand(
    demand: Numbers, layout: Layout, volumes: Volumes, days: Floats, own_steps: float = 1
) -> Measure:
    """Each step of the inflow stands for `own_steps` of those in which the user holds it."""
    weights, assumed = np.array(volumes.measure).T * [1, own_steps], _Assumptions("demand")
    for s, (series, stated) in enumerate(zip(layout.series, demand.stated, strict=True)):
        if not stated.units or units.same(stated.units, series.units):
            continue
        # A series may hold sums in the units of a rate, and they are then sums of its days.
        summed_rate = units.volume_of(volumes.units[s])
        to_days = 1 / summed_rate.per_day if summed_rate else 1
        rate = units.volume_of(stated.units)
        target = summed_rate or units.Volume(volumes.units[s], 1)
        if not (conversion := units.conversion(rate.units if rate else stated.units, target.units)):
            assumed.unconverted(stated, series, series.units)
            continue
        in_each_step = _of_rate(rate.per_day, days) if rate else (0, own_steps)
        weights[s] = np.multiply(in_each_step, conversion.scale * to_days)
        if stated.inherited and bool(rate) != units.is_rate(series.units):
            as_what = "a rate" if rate else "an amount in each step"
            assumed.add(stated, series, f"{as_what}, and converted")
    assumed.warn()
    return Measure(*weights.T.copy())


def of_volume(option: str, given: Numbers, layout: Layout, volumes: Volumes) -> Floats:
    """By series: what turns its numbers into the series' units of volume."""
    scales, assumed = np.ones(len(layout.series)), _Assumptions(option)
    for s, (series, stated) in enumerate(zip(layout.series, given.stated, strict=True)):
        if conversion := units.conversion(stated.units, volumes.units[s]):
            scales[s] = conversion.scale
        elif stated.units:
            stale = stated.inherited or units.same(stated.units, series.units)
            assumed.unconverted(stated._replace(inherited=stale), series, volumes.units[s])
    assumed.warn()
    return scales


def _of_rate(per_day: float, days: Floats) -> tuple[float, float]:
    """So much a month is so much in each month, however long."""
    monthly = days.min() >= 28 and np.isclose(per_day * units.YEAR_DAYS, 12)
    return (0.0, 1.0) if monthly else (per_day, 0.0)


class _Assumptions:
    """Arithmetic in xarray keeps an array's units, whatever it does to the numbers."""

    def __init__(self, option: str) -> None:
        self._option, self._made = option, dict[str, None]()

    def add(self, stated: Stated, series: Series, taken_as: str) -> None:
        self._made[f"{stated.units!r} for {series.variable} was taken as {taken_as}"] = None

    def unconverted(self, stated: Stated, series: Series, expected: str) -> None:
        comparable = units.parse(expected) is not None and not units.has_dimension(
            stated.units, "1"
        )
        if comparable and not stated.inherited:
            raise ValueError(
                f"{self._option} is in {stated.units!r}, which cannot be converted to the "
                f"{expected!r} of {series.label}; convert it, or correct its 'units' attribute"
            )
        self.add(stated, series, f"{expected!r}" if expected else "the series' own units")

    def warn(self) -> None:
        if self._made:
            warn(
                f"the units of {self._option} may be left over from arithmetic: "
                f"{listing(self._made)}. To be sure, pass an array whose only attribute is its "
                "units: array.drop_attrs().assign_attrs(units=...)"
            )
