"""What the weather files of the DSSAT crop model leave unsaid."""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise

from xsynth.readers.tables.sources import Source

_UNITS = {
    "SRAD": "MJ m-2 d-1", "TMAX": "degC", "TMIN": "degC", "RAIN": "mm", "DEWP": "degC",
    "TDEW": "degC", "WIND": "km d-1", "PAR": "mol m-2 d-1", "EVAP": "mm", "RHUM": "%",
    "T2M": "degC", "TAVG": "degC", "RH2M": "%", "VAPR": "kPa",
}  # fmt: skip
MISSING = -99.0
_FIELD = re.compile(r"[A-Za-z]?(?P<value> *(-?\d*\.?\d+\.?)?)")  # after the flag of the one before
_BEYOND = re.compile(r"[A-Za-z]?\s*($|[^\s\d.+-])")  # anything but a further number


def is_dssat(source: Source) -> bool:
    return bool(re.search(r"(?m)^(@ *INSI\b|\$WEATHER|\*DAILY DATA)", source.text[:5000]))


def with_blanks_between(source: Source) -> Source:
    """Each value ends under the end of its heading. A flag may follow it, and text the last."""
    lines, ends = re.sub(r"(?m)(?<=\S)[ \t]+!.*", "", source.text).split("\n"), []
    for number, line in enumerate(lines):
        if re.match(r"@ *DATE\b", line):
            ends = [heading.end() for heading in re.finditer(r"[^@\s]+", line)]
        elif ends and re.search(r"[A-Za-z]", line):
            fields = [_FIELD.fullmatch(line[start:stop]) for start, stop in pairwise([0, *ends])]
            values = [match["value"].rjust(len(match[0])) for match in fields if match]
            if all(fields) and values[0].strip() and _BEYOND.match(line[ends[-1] :]):
                lines[number] = "".join(values)
                source.notes.append("values with a flag are kept, and text beside them left out")
    return replace(source, text="\n".join(lines))


def in_one_case(codes: Iterable[str]) -> dict[str, str]:
    """The first spelling of each station code, since DSSAT tells no capital from a small letter."""
    firsts: dict[str, str] = {}
    return {code: firsts.setdefault(code.upper(), code) for code in codes}


def station(source: Source) -> str:
    """Its code, if it has one. A station often has a file for each year."""
    match = re.search(r"(?m)^@ *INSI\b.*\n *([A-Za-z]\w*) ", source.text[:5000])
    return match[1] if match else ""


def units_of(heading: str) -> str:
    return _UNITS.get(heading, "")
