"""Tell the user what is wrong with a record, where, by how much, and what to do about it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xsynth import checks
from xsynth.kernels.records.flaws import Flaw, Kind, Subject, find_flaws
from xsynth.messages import RecordWarning, listing, warn
from xsynth.record import calendars
from xsynth.record.calendars import DAY
from xsynth.record.periods import Periods
from xsynth.record.quantities import Quantity, quantity_of

_MOST_TOLD = 12  # in one warning; the other series are only named


class Finding(NamedTuple):
    flaw: Flaw
    label: str  # of its series
    problem: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.label} {self.problem}; {self.remedy}"


def examine(periods: Periods) -> list[Finding]:
    """`periods` must have been read with their detail."""
    assert periods.detail is not None
    series = periods.layout.series
    stored = np.array([quantity_of(s.variable, s.attrs) is Quantity.STORE for s in series])
    n_periods, shifted = calendars.PERIODS[periods.freq], periods.layout.shifted
    flaws = find_flaws(
        Subject(periods.values, periods.detail, n_periods, periods.step, shifted, stored)
    )
    return [Finding(flaw, series[flaw.series].label, *_words(flaw, periods)) for flaw in flaws]


def refuse_or_warn(periods: Periods) -> None:
    findings = examine(periods)
    if not np.nan_to_num(periods.values).any():
        raise ValueError(
            f"every value of {listing(periods.layout.names)} is zero, so the wrong column may have "
            "been read; `xsynth inspect` shows what was. To fit it anyway, pass check=False"
        )
    if totals := [found for found in findings if found.flaw.kind is Kind.RUNNING_TOTAL]:
        names = list(dict.fromkeys(periods.layout.series[f.flaw.series].variable for f in totals))
        raise ValueError(
            f"{listing((found.label for found in totals), 4)} holds running totals, which only "
            "rise until they start again, and would be counted many times over. Pass "
            f"running_totals={names} to take their differences or, if the values are right as "
            "they stand, check=False"
        )
    if findings:
        warn(_in_one_message(findings), RecordWarning)


def _in_one_message(findings: Sequence[Finding]) -> str:
    told, rest = findings[:_MOST_TOLD], dict.fromkeys(f.label for f in findings[_MOST_TOLD:])
    more = f"\nThere is more in {listing(rest, 200)}; `xsynth inspect` lists it all." * bool(rest)
    lines = "".join(f"\n- {finding}." for finding in told)
    return f"the record may not be fit to use, and was fitted as it stands:{lines}{more}"


def _in_units(value: float, units: str) -> str:
    return f"{value:{',.0f' if abs(value) >= 100 else '.3g'}} {units}".strip()


def _words(flaw: Flaw, periods: Periods) -> tuple[str, str]:
    series, edges = periods.layout.series[flaw.series], periods.bins.edges

    def date(day: int) -> str:
        text = calendars.describe(periods.calendar, day * DAY)
        return text.rpartition("-")[0] if periods.freq == "monthly" else text

    first, last = date(edges[flaw.first]), date(edges[flaw.stop] - 1)
    span = f"in {first}" if first == last else f"from {first} to {last}"
    masking = f"pass mask=['{series.label}:{first}:{last}'] and gaps='fill'"
    value = _in_units(flaw.size, series.units)
    match flaw.kind:
        case Kind.RUNNING_TOTAL:
            return "holds running totals", f"pass running_totals={[series.variable]}"
        case Kind.CONSTANT:
            return f"is {value if flaw.size else 'zero'} throughout", "check it, or leave it out"
        case Kind.FALSE_ZEROS:
            return f"is zero {span}, and hardly ever else", f"if that is a gap, {masking}"
        case Kind.STUCK:
            return f"is stuck at {value} {span}", masking
        case Kind.SPIKE:
            problem = f"has a lone spike {span}, {flaw.size:.3g} times its next largest value"
            return problem, f"correct it, or {masking}"

    own = periods.values[:, flaw.series]
    plain = flaw.kind is not Kind.SPREAD and (series.is_shifted or (own < 0).any())
    change = flaw.size if plain else flaw.size - 1
    amount = _in_units(abs(change), series.units) if plain else f"{abs(change):.0%}"
    since, n_periods = re.sub(r"(-01)+$", "", first), calendars.PERIODS[periods.freq]
    problem = {
        Kind.STEP: f"is {amount} {'higher' if change > 0 else 'lower'} from {since} on",
        Kind.TREND: f"{'rises' if change > 0 else 'falls'} by {amount} over the record",
        Kind.SPREAD: f"varies {amount} {'more' if change > 0 else 'less'} within each year from "
        f"{since} on{', as below a dam' * (change < 0)}",
    }[flaw.kind]
    complete = ~np.isnan(own.reshape(-1, n_periods).sum(axis=1))
    before, after = np.split(complete, [flaw.first // n_periods])
    if after.sum() >= checks.MIN_RECORD_YEARS:
        return problem, f"to model it as it is today, pass since='{since}'"
    if before.sum() >= checks.MIN_RECORD_YEARS:
        until = date(edges[flaw.first] - 1)
        return problem, f"too few years follow to fit, but until='{until}' models it as it was"
    return problem, "neither part is long enough to fit, so adjust one to the other"
