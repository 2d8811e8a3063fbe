"""What a value is of its step: a sum, a mean, an extreme, a range or a point.

This is the one place that decides it. The order of evidence is the option ``aggregate``, what was
settled before in the same units, CF's `cell_methods`, and last the units and the kind.
"""

from collections.abc import Mapping
from typing import Any

from xsynth.record.meaning import cell_methods, units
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
    said = cell_methods.for_time(attrs, time_dim) or ""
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
    if not summed and said in (*cell_methods.STATISTICS, "point"):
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
