"""CF's `cell_methods` attribute, as far as it concerns time."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

_ENTRY = re.compile(r"((?:\w+:\s*)+)(\w+)([^:(]*?(?:\([^)]*\))?)(?=\s*\w+:|\s*$)")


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


def ending_in(attrs: Mapping[Any, Any], time_dim: str, method: str) -> str:
    """`cell_methods` once steps have been aggregated by `method`, with all that still holds."""
    entries = _entries(attrs, time_dim)
    timed = [i for i, entry in enumerate(entries) if "time" in entry.dims]
    qualifier = ""
    if timed:
        last = entries[timed[-1]]
        span = re.match(r"(within|over) (days|years)", last.qualifier)
        qualifier = f"over {span[2]}" if span else ""
        # A mean of means is one mean, but a mean of maxima is still of maxima.
        if last.method in ("mean", "sum", "point") and not (span and span[1] == "within"):
            entries[timed[-1]] = last._replace(dims=[dim for dim in last.dims if dim != "time"])
    entries.append(_Entry(["time"], method, qualifier))
    return " ".join(str(entry) for entry in entries if entry.dims)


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
