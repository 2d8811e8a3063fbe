"""Tell the user what is wrong with a record, where, by how much, and what to do about it."""

import functools
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from xsynth import checks
from xsynth.kernels.records.flaws import Evidence, Flaw, FlawType, find_flaws
from xsynth.kernels.runtime import Array
from xsynth.messages import RecordWarning, listing, warn
from xsynth.record.limits.discovery import Breach
from xsynth.record.meaning import kinds, units
from xsynth.record.periods import Periods
from xsynth.record.present import would_move
from xsynth.record.series import layout
from xsynth.record.time import calendars
from xsynth.record.time.calendars import DAY

_MOST_TOLD = 12  # in one warning; the other series are only named
_MOST_DATES = 5
_COLDEST, _HOTTEST = 180, 333  # in K: no month anywhere has passed them


class Finding(NamedTuple):
    flaws: list[Flaw]  # of one kind, in one series
    label: str  # of that series, or of its variable
    problem: str
    remedy: str

    @property
    def flaw(self) -> Flaw:
        return self.flaws[0]

    def __str__(self) -> str:
        return f"{self.label} {self.problem}; {self.remedy}"


def examine(periods: Periods) -> list[Finding]:
    """`periods` must have been read with their detail."""
    assert periods.detail is not None
    series = periods.layout.series
    stored = periods.layout.are(kinds.STORE)
    n_periods, shifted = calendars.PERIODS[periods.axis.step], periods.layout.shifted
    flaws = find_flaws(
        Evidence(
            periods.values, periods.detail, n_periods, periods.raw.timeline.step, shifted, stored
        )
    )
    alike: dict[tuple[int, FlawType], list[Flaw]] = {}
    for flaw in flaws:
        alike.setdefault((flaw.series, flaw.kind), []).append(flaw)
    moved = functools.cache(lambda: would_move(periods))  # Few records need it.
    return [
        *(_of_breach(breach, periods) for breach in periods.discovery.breaches),
        *_wrong_temperatures(periods),
        *(
            Finding(some, series[s].label, *_words(some, periods, moved))
            for (s, _), some in alike.items()
        ),
    ]


def in_brief(findings: Sequence[Finding], periods: Periods) -> list[Finding]:
    """Among the cells of a grid, one finding speaks for all of its kind."""
    crowded, alike = layout.crowded(periods.layout), dict[Any, list[Finding]]()
    for n, finding in enumerate(findings):
        series = periods.layout.series[finding.flaw.series]
        together = crowded[finding.flaw.series] and finding.label == series.label
        alike.setdefault((series.variable, finding.flaw.kind) if together else n, []).append(
            finding
        )
    return [
        first._replace(problem=f"{first.problem}, with a like flaw in {len(rest):,} more series")
        if rest
        else first
        for first, *rest in alike.values()
    ]


def _of_breach(breach: Breach, periods: Periods) -> Finding:
    name, rule, rows, other = breach
    timeline = periods.raw.timeline
    variables = [series.variable for series in periods.layout.series]
    if not len(rows):
        flaw = Flaw(FlawType.SWAPPED, variables.index(name), 0, len(periods.values), 0)
        problem = f"lies {rule} throughout, so the two may have been swapped"
        return Finding([flaw], name, problem, "exchange their names")
    places = np.unique(periods.bins.index[rows]).tolist()
    flaws = [Flaw(FlawType.IMPOSSIBLE, variables.index(name), at, at + 1, 0) for at in places]
    dates = listing(map(timeline.describe, rows), _MOST_DATES)
    switch = "ordered=False" if other else "other bounds="
    remedy = (
        f"correct it or, if that can happen, pass {switch}; otherwise the ensemble never does so"
    )
    return Finding(flaws, name, f"is {rule} on {dates}", remedy)


def _wrong_temperatures(periods: Periods) -> Iterator[Finding]:
    for name, series in periods.layout.firsts.items():
        kelvin = units.conversion(series.units, "K")
        if kelvin and series.kind is kinds.TEMPERATURE:
            columns = [s for s, other in enumerate(periods.layout.series) if other.variable == name]
            if np.isnan(values := periods.values[:, columns]).all():
                continue
            low, high = np.nanquantile(values, [0.05, 0.95])
            if not _could_be_weather(low, high, kelvin):
                fitting = (
                    u for u in ("degC", "degF", "K", "0.1 degC")
                    if _could_be_weather(low, high, units.conversion(u, "K"))
                )  # fmt: skip
                problem = (
                    f"is mostly from {low:.3g} to {high:.3g}, which cannot be in {series.units}"
                )
                likely = "".join(f", which may be {u}" for u in islice(fitting, 1))
                flaw = Flaw(FlawType.WRONG_UNITS, columns[0], 0, len(values), 0)
                yield Finding([flaw], name, problem, f"correct its units{likely}")


def _could_be_weather(low: float, high: float, to_kelvin: Any) -> bool:
    coldest, hottest = map(to_kelvin.of, (low, high))
    return bool(coldest > _COLDEST and hottest < _HOTTEST)


def refuse_or_warn(periods: Periods) -> None:
    findings = examine(periods)
    if not np.nan_to_num(periods.values).any():
        raise ValueError(
            f"every value of {listing(periods.layout.names)} is zero, so the wrong column may have "
            "been read; `xsynth inspect` shows what was. To fit it anyway, pass check=False"
        )
    if totals := [finding for finding in findings if finding.flaw.kind is FlawType.RUNNING_TOTAL]:
        names = list(dict.fromkeys(periods.layout.series[f.flaw.series].variable for f in totals))
        raise ValueError(
            f"{listing((finding.label for finding in totals), 4)} holds running totals, which only "
            "grow until they start again, and would be counted many times over. Pass "
            f"running_totals={names} to take their differences or, if the values are right as "
            "they stand, check=False"
        )
    if findings:
        warn(_in_one_message(in_brief(findings, periods)), RecordWarning)


def _in_one_message(findings: Sequence[Finding]) -> str:
    told, rest = findings[:_MOST_TOLD], dict.fromkeys(f.label for f in findings[_MOST_TOLD:])
    more = (
        f"\nThere is more in {listing(rest, 200)}; `xsynth inspect` lists it all." if rest else ""
    )
    lines = "".join(f"\n- {finding}." for finding in told)
    return f"the record may not be fit to use, and was fitted as it stands:{lines}{more}"


def _in_units(value: float, units: str) -> str:
    return f"{value:{',.0f' if abs(value) >= 100 else '.3g'}} {units}".strip()


def _doubt(flaw: Flaw, periods: Periods, moved: Callable[[], Array]) -> str:
    """What comes before the remedy of leaving years out, which may lose the drought of record."""
    if flaw.kind is FlawType.SPREAD:
        return ""
    natural = "a real drought or wet spell" if periods.layout.supply[flaw.series] else "natural"
    doubt = f"that may be {natural}, which the fit should keep. If it has a lasting cause: "
    if periods.present or not moved()[flaw.series]:
        return doubt
    year = periods.axis.year_names[-1]
    return f"{doubt}to model it as it is today, pass as_of={year}, which keeps every year; or else "


def _words(flaws: list[Flaw], periods: Periods, moved: Callable[[], Array]) -> tuple[str, str]:
    flaw = flaws[0]
    series, edges = periods.layout.series[flaw.series], periods.axis.day_edges

    def date(day: int) -> str:
        text = calendars.describe(periods.axis.calendar, day * DAY)
        return text.rpartition("-")[0] if periods.axis.step == "monthly" else text

    ends = [(date(edges[fault.first]), date(edges[fault.stop] - 1)) for fault in flaws]
    span = listing((f"in {a}" if a == b else f"from {a} to {b}" for a, b in ends), _MOST_DATES)
    masking = f"pass mask={[f'{series.label}:{a}:{b}' for a, b in ends]} and gaps='fill'"
    first = ends[0][0]
    value = _in_units(flaw.size, series.units)
    match flaw.kind:
        case FlawType.RUNNING_TOTAL:
            return "holds running totals", f"pass running_totals={[series.variable]}"
        case FlawType.CONSTANT:
            return f"is {value if flaw.size else 'zero'} throughout", "check it, or leave it out"
        case FlawType.FALSE_ZEROS:
            return f"is zero {span}, and hardly ever else", f"if that is a gap, {masking}"
        case FlawType.STUCK:
            return f"is stuck at {value} {span}", masking
        case FlawType.SPIKE:
            problem = f"has a lone spike {span}, {flaw.size:.3g} times its next largest value"
            return problem, f"correct it, or {masking}"

    values = periods.values[:, flaw.series]
    plain = flaw.kind is not FlawType.SPREAD and (series.kind.shifted or (values < 0).any())
    change = flaw.size if plain else flaw.size - 1
    amount = _in_units(abs(change), series.units) if plain else f"{abs(change):.0%}"
    since, n_periods = re.sub(r"(-01)+$", "", first), calendars.PERIODS[periods.axis.step]
    problem = {
        FlawType.STEP: f"is {amount} {'higher' if change > 0 else 'lower'} from {since} on",
        FlawType.TREND: f"{'rises' if change > 0 else 'falls'} by {amount} over the record",
        FlawType.SPREAD: f"varies {amount} {'more' if change > 0 else 'less'} within each year "
        f"from {since} on{', as below a dam' if change < 0 else ''}",
    }[flaw.kind]
    complete = ~np.isnan(values.reshape(-1, n_periods).sum(axis=1))
    before, after = np.split(complete, [flaw.first // n_periods])
    offer = _doubt(flaw, periods, moved)
    if after.sum() >= checks.MIN_RECORD_YEARS:
        return problem, f"{offer}to model it from then on, pass since='{since}'"
    if before.sum() >= checks.MIN_RECORD_YEARS:
        until = date(edges[flaw.first] - 1)
        return (
            problem,
            f"{offer}too few years follow to fit, but until='{until}' models it as it was",
        )
    return problem, f"{offer}neither part is long enough to fit, so adjust one to the other"
