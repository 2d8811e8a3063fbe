"""What the weather files of the DSSAT crop model leave unsaid."""

import re

from xsynth.readers.tables.sources import Source

_UNITS = {
    "SRAD": "MJ m-2 d-1", "TMAX": "degC", "TMIN": "degC", "RAIN": "mm", "DEWP": "degC",
    "TDEW": "degC", "WIND": "km d-1", "PAR": "mol m-2 d-1", "EVAP": "mm", "RHUM": "%",
}  # fmt: skip
MISSING = -99.0


def is_dssat(source: Source) -> bool:
    return bool(re.search(r"(?m)^@ *INSI\b", source.text[:5000]))


def units_of(heading: str) -> str:
    return _UNITS.get(heading, "")
