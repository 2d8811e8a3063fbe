"""CF's `cell_methods` attribute, as far as it concerns time."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

_ENTRY = re.compile(r"((?:\w+:\s*)+)(\w+)([^:(]*?(?:\([^)]*\))?)(?=\s*\w+:|\s*$)")

STATISTICS = "minimum", "maximum", "range"
_MERGING = "mean", "sum", "point"  # A mean of means is one mean, but one of maxima is of maxima.
_OF_EACH_DAY = re.compile(r"\(comment: of each day's (\w+)\)")


class _Entry(NamedTuple):
    dims: list[str]
    method: str
    qualifier: str  # such as "within days" or "where land"

    def __str__(self) -> str:
        return " ".join([*(f"{dim}:" for dim in self.dims), self.method, self.qualifier]).strip()


def for_time(attrs: Mapping[Any, Any], time_dim: str = "time") -> str | None:
    """The last method that is given for time."""
    methods = [entry.method for entry in _entries(attrs, time_dim) if "time" in entry.dims]
    return methods[-1] if methods else None


def of_each_day(attrs: Mapping[Any, Any]) -> str:
    """'minimum', 'maximum' or 'range', if the values are that, or are means of it."""
    for entry in _entries(attrs, "time"):
        if "time" in entry.dims:
            comment = _OF_EACH_DAY.search(entry.qualifier)
            method = comment[1] if comment else entry.method
            return method if method in STATISTICS else ""
    return ""


def ending_in(attrs: Mapping[Any, Any], time_dim: str, method: str) -> str:
    """`cell_methods` once steps have been aggregated by `method`, with all that still holds."""
    entries = _entries(attrs, time_dim)
    timed = [i for i, entry in enumerate(entries) if "time" in entry.dims]
    qualifier = ""
    if timed:
        last = entries[timed[-1]]
        span = re.match(r"(within|over) (days|years)", last.qualifier)
        qualifier = f"over {span[2]}" if span else ""
        if last.method in _MERGING and not (span and span[1] == "within"):
            entries[timed[-1]] = last._replace(dims=[dim for dim in last.dims if dim != "time"])
        elif not span:
            # CF names time twice only for a climatology, so what each step held becomes a comment.
            entries[timed[-1]] = last._replace(dims=[dim for dim in last.dims if dim != "time"])
            qualifier = f"(comment: of each day's {last.method})"
        if comment := _OF_EACH_DAY.search(last.qualifier):
            qualifier = comment[0]
    entries.append(_Entry(["time"], method, qualifier))
    return " ".join(str(entry) for entry in entries if entry.dims)


def only(attrs: Mapping[Any, Any], method: str) -> str:
    """`cell_methods` with `method` in place of all that it said of time."""
    others = (e._replace(dims=[d for d in e.dims if d != "time"]) for e in _entries(attrs, "time"))
    return " ".join([*(str(entry) for entry in others if entry.dims), f"time: {method}"])


def _entries(attrs: Mapping[Any, Any], time_dim: str) -> list[_Entry]:
    return [
        _Entry(
            [
                "time" if d.lower() in ("time", time_dim.lower()) else d
                for d in re.findall(r"\w+", dims)
            ],
            how.lower().replace("total", "sum"),
            rest.strip(),
        )
        for dims, how, rest in _ENTRY.findall(str(attrs.get("cell_methods", "")))
    ]
