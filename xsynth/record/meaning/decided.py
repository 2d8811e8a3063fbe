"""What a variable was decided to be, as it travels in the variable's attributes."""

import functools
import json
import math
from enum import IntEnum
from typing import NamedTuple

from xsynth.record.meaning import kinds, units
from xsynth.record.meaning.kinds import KINDS, Kind
from xsynth.record.meaning.units import Conversion
from xsynth.record.meaning.words import QUANTITIES, UNKNOWN, Quantity

MEANING = "xsynth_meaning"
STATED_KIND = "xsynth_kind"


class Basis(IntEnum):
    """The evidence for a kind, from the weakest up."""

    NOTHING = 0
    UNITS = 1  # alone, where they allow several kinds
    NAME = 2  # among the kinds that the units allow
    STANDARD_NAME = 3
    STATED = 4


class Meaning(NamedTuple):
    kind: Kind
    basis: Basis
    evidence: str  # in words
    quantity: str = ""  # such as "wind" or "sunlight", if it is known
    statistic: str = ""  # "minimum", "maximum" or "range": what it is of each day
    family: str = ""  # Of two variables of one family, that of lower rank never exceeds the other.
    rank: int = 0
    accumulates: bool = False  # whether its steps are summed, if its units could be an amount
    often_negative: bool = False  # noted only of a variable that nothing else is known of
    method: str = ""  # what a value is of its step; see `time_methods`
    # What is decided holds only for these, which are as they were at the time.
    name: str = ""
    standard_name: str = ""
    units: str = ""
    cell_method: str = ""
    step: str = ""

    def to_json(self) -> str:
        fields = self._asdict() | {"kind": self.kind.name, "basis": self.basis.name.lower()}
        return json.dumps({key: value for key, value in fields.items() if value})

    @classmethod
    def from_json(cls, text: str) -> "Meaning":
        return _from_json(text)

    @property
    def is_assumed(self) -> bool:
        """Whether it is a flow only because nothing says what else it is."""
        return self.kind is kinds.FLOW and self.basis <= Basis.UNITS

    @property
    def days(self) -> str:
        """How it is made daily. The values choose for a series that is only assumed to flow."""
        return self.traits.days or ("either" if self.is_assumed else self.kind.days)

    @property
    def summed(self) -> bool:
        return self.method == "sum"

    @property
    def traits(self) -> Quantity:
        """Its row in the table of quantities."""
        return QUANTITIES.get(self.quantity, UNKNOWN)

    def conversion(self, source: str, target: str) -> Conversion | None:
        """Only a temperature has an offset: a range of 8 K is one of 8 degC."""
        conversion = units.conversion(source, target) if source and target else units.Conversion()
        return (
            conversion
            if not conversion or self.kind is kinds.TEMPERATURE
            else conversion._replace(offset=0.0)
        )

    def full_turn(self, text: str) -> float:
        """Of a direction in these units, which are degrees unless they say; otherwise 0."""
        if self.kind is not kinds.DIRECTION:
            return 0.0
        conversion = units.conversion("degree", text) if units.is_angle(text) else None
        return 360 * (conversion.scale if conversion else 1)

    def ceiling(self, text: str) -> float:
        """What these units allow: a full turn, all of a share, or a whole day."""
        if turn := self.full_turn(text):
            return turn
        if units.is_percent(text) and not self.kind.shifted:
            return 100.0
        if self.kind is kinds.SHARE and units.same(text, "1") and not units.is_ratio(text):
            return 1.0
        whole_day = units.conversion("d", text) if self.kind is kinds.POSITIVE else None
        return whole_day.scale if whole_day else math.inf


@functools.lru_cache(256)
def _from_json(text: str) -> Meaning:
    fields = json.loads(text)
    fields |= {"kind": KINDS[fields["kind"]], "basis": Basis[fields["basis"].upper()]}
    return Meaning(**{key: fields[key] for key in Meaning._fields if key in fields})
