"""The kinds of variable. Everything that differs between variables is a column of this table."""

from typing import NamedTuple


class Kind(NamedTuple):
    name: str
    change: str  # "ratio", "difference" or "none": how a trend or a climate changes it
    bare: str  # the keyword of `rescale` that reaches it without naming it, if any
    supply: bool  # whether it counts towards droughts and reservoirs
    water: bool  # whether it is an amount of water, with exact zeros and a long upper tail
    accumulates: bool  # whether its steps are summed, if its units are an amount
    floor: bool  # whether it cannot be negative
    capped: bool  # whether a highest value that recurs in the record is taken for a ceiling
    days: str  # how it is made daily; see `Method` in the disaggregator

    @property
    def shifted(self) -> bool:
        """Whether it lacks a natural zero, so that only its differences mean anything."""
        return self.change != "ratio"


_Y, _N = True, False
# fmt: off
#                    name             change        bare     supply water accum. floor capped days
FLOW =          Kind("flow",          "ratio",      "mean",  _Y,    _Y,   _Y,    _N,   _N, "floods")
PRECIPITATION = Kind("precipitation", "ratio",      "mean",  _Y,    _Y,   _Y,    _Y,   _N, "storms")
STORE =         Kind("store",         "ratio",      "mean",  _N,    _Y,   _N,    _N,   _Y, "store")
LOSS =          Kind("loss",          "ratio",      "",      _N,    _Y,   _Y,    _N,   _Y, "either")
TEMPERATURE =   Kind("temperature",   "difference", "shift", _N,    _N,   _N,    _N,   _N, "shift")
LEVEL =         Kind("level",         "difference", "",      _N,    _N,   _N,    _N,   _N, "shift")
SIGNED =        Kind("signed",        "difference", "",      _N,    _N,   _N,    _N,   _N, "shift")
POSITIVE =      Kind("positive",      "ratio",      "",      _N,    _N,   _N,    _Y,   _N, "scores")
SHARE =         Kind("share",         "ratio",      "",      _N,    _N,   _N,    _Y,   _Y, "scores")
DIRECTION =     Kind("direction",     "none",       "",      _N,    _N,   _N,    _N,   _N, "copy")
# fmt: on

KINDS = {
    kind.name: kind
    for kind in (
        FLOW, PRECIPITATION, STORE, LOSS, TEMPERATURE, LEVEL, SIGNED, POSITIVE, SHARE, DIRECTION,
    )
}  # fmt: skip
