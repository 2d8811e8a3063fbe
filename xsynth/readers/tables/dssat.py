"""What the weather files of the DSSAT crop model leave unsaid."""

import re
from dataclasses import replace

from xsynth.readers.tables.sources import Source

_UNITS = {
    "SRAD": "MJ m-2 d-1", "TMAX": "degC", "TMIN": "degC", "RAIN": "mm", "DEWP": "degC",
    "TDEW": "degC", "WIND": "km d-1", "PAR": "mol m-2 d-1", "EVAP": "mm", "RHUM": "%",
    "T2M": "degC", "TAVG": "degC", "RH2M": "%", "VAPR": "kPa",
}  # fmt: skip
MISSING = -99.0


def is_dssat(source: Source) -> bool:
    return bool(re.search(r"(?m)^@ *INSI\b", source.text[:5000]))


def without_remarks(source: Source) -> Source:
    """A remark may follow the values of a line."""
    return replace(source, text=re.sub(r"(?m)(?<=\S)[ \t]+!.*", "", source.text))


def station(source: Source) -> str:
    """Its code, if it has one. A station often has a file for each year."""
    found = re.search(r"(?m)^@ *INSI\b.*\n *([A-Za-z]\w*) ", source.text[:5000])
    return found[1] if found else ""


def units_of(heading: str) -> str:
    return _UNITS.get(heading, "")
