"""What a value is of its step: a sum, a mean, an extreme, a range or a point.

This is the one place that decides it. The order of evidence is the option ``aggregate``, what was
settled before in the same units, CF's `cell_methods`, and last the units and the kind.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from xsynth.record.meaning import units
from xsynth.record.meaning.decided import Meaning
from xsynth.record.time.calendars import PERIODS

# Releases up to 0.5.0 marked with this a rate whose steps they had summed. Other tools leave
# "time: sum" on daily rates that have since been averaged, so that alone does not say so.
SUMMED_RATE = "xsynth_summed_rate"


def settle(
    meaning: Meaning,
    attrs: Mapping[Any, Any],
    step: str = "monthly",
    stated: str | None = None,
    time_dim: str = "time",
) -> Meaning:
    """With its time method, for values that have these attributes and this step."""
    text = str(attrs.get("units", "")).strip()
    said = stated_for_time(attrs, time_dim) or ""
    is_news = bool(said) and not (meaning.method and said == meaning.cell_method)
    if stated in ("sum", "mean"):
        summed = stated == "sum"
    elif is_news:
        summed = said == "sum" and (not units.is_rate(text) or bool(attrs.get(SUMMED_RATE)))
    elif meaning.method and not _of_another_dimension(text, meaning.units):
        summed = meaning.summed
    else:
        summed = _is_an_amount(meaning, text, step)
    settled = meaning._replace(units=text or meaning.units, cell_method=said)
    if not summed and said in (*STATISTICS, "point"):
        return settled._replace(method=said, step=step)
    return _in_steps(settled, summed, step)


def carried_to(meaning: Meaning, step: str) -> Meaning:
    """Of the values that are made from these in another step."""
    summed = meaning.summed
    if step == "sub-daily" and meaning.step != step:
        # A month's sum in mm d-1 is a true rate again once it is split into days or hours.
        summed = not units.is_rate(meaning.units) and (summed or _adds_up_in_a_day(meaning.units))
    return _in_steps(meaning, summed, step)


def _in_steps(meaning: Meaning, summed: bool, step: str) -> Meaning:
    """A month's tasmax is the mean of its days', but a day's is the highest of its hours'."""
    statistic = "" if step in PERIODS else meaning.statistic
    return meaning._replace(method="sum" if summed else statistic or "mean", step=step)


def _is_an_amount(meaning: Meaning, text: str, step: str) -> bool:
    """An amount is summed, and a rate or a state averaged: whichever keeps the units true."""
    if step == "sub-daily" and _adds_up_in_a_day(text):
        return True
    is_amount = units.is_amount if meaning.is_assumed else units.could_be_amount
    return meaning.accumulates and is_amount(text)


def _adds_up_in_a_day(text: str) -> bool:
    """Sunlight in MJ m-2, or sunshine in hours, is often a rate for a day, but never for less."""
    return units.has_dimension(text, "J m-2", "s")


def _of_another_dimension(text: str, earlier: str) -> bool:
    if units.parse(text) is None:
        return False
    return units.parse(earlier) is None or units.conversion(text, earlier) is None


# --------------------------------------------------------------------------------------------------
# CF's `cell_methods` attribute, as far as it concerns time.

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


def stated_for_time(attrs: Mapping[Any, Any], time_dim: str = "time") -> str | None:
    """The last method that is given for time."""
    methods = [entry.method for entry in _entries(attrs, time_dim) if "time" in entry.dims]
    return methods[-1] if methods else None


def stated_of_each_day(attrs: Mapping[Any, Any]) -> str:
    """'minimum', 'maximum' or 'range', if the values are that, or are means of it."""
    for entry in _entries(attrs, "time"):
        if "time" in entry.dims:
            comment = _OF_EACH_DAY.search(entry.qualifier)
            method = comment[1] if comment else entry.method
            return method if method in STATISTICS else ""
    return ""


def cell_methods_ending_in(attrs: Mapping[Any, Any], time_dim: str, method: str) -> str:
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


def cell_methods_with(attrs: Mapping[Any, Any], method: str) -> str:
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
