"""CF's `cell_methods` attribute, as far as it concerns time."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

_ENTRY = re.compile(r"((?:\w+:\s*)+)(\w+)([^:(]*?(?:\([^)]*\))?)(?=\s*\w+:|\s*$)")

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


def extreme(attrs: Mapping[Any, Any]) -> str:
    """'minimum' or 'maximum', if that is the first method given for time."""
    methods = [
        e.method for e in _entries({"cell_methods": of_days(attrs)}, "time") if "time" in e.dims
    ]
    return methods[0] if methods and methods[0] in ("minimum", "maximum") else ""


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


def of_days(attrs: Mapping[Any, Any]) -> str:
    """`cell_methods` once periods have been made daily: a mean of maxima is maxima again."""
    entries = _entries(attrs, "time")
    timed = [i for i, entry in enumerate(entries) if "time" in entry.dims]
    if timed and (comment := _OF_EACH_DAY.search(entries[timed[-1]].qualifier)):
        entries[timed[-1]] = entries[timed[-1]]._replace(method=comment[1], qualifier="")
    elif len(timed) > 1 and entries[timed[-2]].qualifier in ("", "within days"):
        entries[timed[-2]] = entries[timed[-2]]._replace(qualifier="")
        del entries[timed[-1]]
    return " ".join(map(str, entries))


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
