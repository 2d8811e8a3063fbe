"""The keywords. To add one, add its field here and read it where it applies."""

import os
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypeAlias, TypedDict, TypeVar

import pandas as pd
import xarray as xr
from numpy.typing import DTypeLike

from xsynth import checks
from xsynth.options import value_types as types
from xsynth.options.value_types import Option, choice, number, several, whole
from xsynth.record.meaning.kinds import KINDS

T = TypeVar("T")
ByVariable: TypeAlias = T | Mapping[str, T]
Codes: TypeAlias = ByVariable[float | Sequence[float]] | None
CodesOrWords: TypeAlias = ByVariable[float | str | Sequence[float | str]] | None
PathLike: TypeAlias = str | os.PathLike[str]
Factor: TypeAlias = float | xr.DataArray | xr.Dataset | Mapping[str, float | xr.DataArray]
Links: TypeAlias = Mapping[Any, Any] | xr.DataArray | pd.DataFrame | pd.Series | PathLike | None
Persistence: TypeAlias = str | float | xr.Dataset | xr.DataArray
Ends: TypeAlias = tuple[float | None, float | None]
Columns: TypeAlias = Sequence[str | int] | None

# fmt: off


class Seeding(TypedDict, total=False):
    seed: Annotated[int | str | None, Option(None, types.SEED,
        "By default one is drawn. Either way it is kept in the result's attributes.")]


class Labelling(TypedDict, total=False):
    chunks: Annotated[int | str, Option("auto", types.CHUNKS,
        "Realizations per dask chunk. It never changes the values.")]
    start_year: Annotated[int | None, Option(None, whole(1, 9999),
        "The calendar year in which the ensemble begins. By default, the year after the record.")]
    dtype: Annotated[DTypeLike, Option("float64", types.FLOAT_TYPE, "The type of the values.")]


class Sizing(TypedDict, total=False):
    n_realizations: Annotated[int, Option(types.Implied(1), whole(1, checks.MAX_REALIZATIONS),
        "How many synthetic records to generate. By default 1, or one for each run of given years.",
        flag="--realizations")]
    n_years: Annotated[int | None, Option(None, whole(1, checks.MAX_YEARS),
        "The length of each. By default, the number of years fitted.", flag="--years")]


class Generating(Sizing, Seeding, Labelling, total=False):
    first_realization: Annotated[int, Option(0, whole(0),
        "The number of the first realization, so that separate jobs can split one ensemble.")]
    uncertainty: Annotated[bool, Option(False, types.SWITCH,
        """Give each realization its own plausible mean, spread and persistence, since a short
        record fixes them only roughly. Use it for any design that must hold in years to come.""")]
    given: Annotated[xr.Dataset | xr.DataArray | None, Option(None, types.RECORD,
        """A record that runs up to today. The ensemble starts with the period after its last
        complete one, keeps any days that it has of that period, and carries on from them.""")]
    annual: Annotated[xr.Dataset | xr.DataArray | None, Option(None, types.YEARS,
        """Annual values of one series, such as tree rings: means of a rate, or sums of an amount.
        The ensemble has those years, that series adds up to them, and the others follow it.""")]


class Screening(TypedDict, total=False):
    missing_values: Annotated[Codes, Option(None, types.CODES,
        "Codes that stand for missing data. An empty list declares that there are none.",
        by_variable=True)]
    zero_values: Annotated[Codes, Option(None, types.CODES,
        "Codes that stand for zero, such as -1 for a trace of rain.", by_variable=True)]


class Clocking(TypedDict, total=False):
    stamps: Annotated[str | None, Option(None, choice("start", "end"),
        """Which end of its step each date marks. By default the start, unless time bounds, a stamp
        of 24:00 or ERA5's attributes show that it is the end.""")]
    timezone: Annotated[str | bool | None, Option(None, types.ZONE,
        """The zone whose clock time the dates are in, such as 'Europe/Vienna'. They are moved to
        its standard time, so that daylight saving neither repeats an hour nor skips one.""",
        can_be_off=True)]
    absent: Annotated[ByVariable[str] | None, Option(None, choice("gap", "zero"),
        """What a step without a row is: missing or, for a gauge that lists only its wet steps,
        zero. By default it is missing.""", by_variable=True)]


class Naming(TypedDict, total=False):
    kind: Annotated[ByVariable[str] | None, Option(None, choice(*KINDS),
        """What a variable is, which decides how it is aggregated, changed and limited. By default
        its standard name, units and name decide; `describe` shows how.""", by_variable=True)]


class Limiting(TypedDict, total=False):
    bounds: Annotated[ByVariable[Ends | bool] | None, Option(None, types.BOUNDS,
        """A variable's floor and ceiling, in place of those that its units and the record show.
        Leave an end open with None. For a variable that is summed, they are those of a day.""",
        by_variable=True, can_be_off=True)]
    ordered: Annotated[Sequence[Sequence[str] | bool] | bool | None, Option(None, types.CHAINS,
        """Variables that keep their order, lowest first, besides those that names and the record
        show. False ('none' in a command), alone or in the list, stops the search for those.""")]


class Updating(TypedDict, total=False):
    as_of: Annotated[int | bool | None, Option(None, whole(1, 9999),
        """Detrend: keep every year of the record, and bring each to this year's climate, wherever a
        trend or a step can be told from the series' natural variability.""", can_be_off=True)]


class Editing(TypedDict, total=False):
    since: Annotated[str | int | None, Option(None, types.DATE,
        "Leave out the record before this year, month or day, such as 1985 or '1984-10'.",
        can_be_off=True)]
    until: Annotated[str | int | None, Option(None, types.DATE,
        "Leave out the record after this year, month or day.", can_be_off=True)]
    mask: Annotated[str | Sequence[str] | bool | None, Option(None, types.STRETCHES,
        "Stretches to treat as missing, each a site or series and two dates: 'A:1960-01:1962-12'.",
        can_be_off=True)]
    running_totals: Annotated[str | Sequence[str] | bool | None, Option(None, several(types.NAME),
        "Variables that accumulate, and may start again each day or year. They are differenced.",
        can_be_off=True)]
    members: Annotated[str | bool | None, Option(None, types.NAME,
        """A dimension of runs, as of a climate model's large ensemble. Each is then further years
        of one record, and none leads into the next. By default they would be taken for sites.""",
        can_be_off=True)]


class Mending(Naming, Screening, Clocking, Limiting, Updating, Editing, total=False):
    gaps: Annotated[str | None, Option("drop", choice("drop", "fill"),
        """Leave out each year in which any series lacks a period, or fill such periods from the
        other series and keep every observation.""")]


class Selecting(Naming, Screening, Clocking, total=False):
    variables: Annotated[str | Sequence[str] | None, Option(None, several(types.NAME),
        "The variables to use. By default, every numeric measurement along time.")]
    aggregate: Annotated[ByVariable[str] | None, Option("auto", choice("auto", "mean", "sum"),
        'How steps become periods. "auto" sums amounts (mm, m3) and averages the rest.',
        by_variable=True)]


class Cleaning(Mending, Selecting, total=False):
    zero_threshold: Annotated[ByVariable[float] | None, Option(0, number(0),
        "A period whose aggregated value is no larger than this counts as zero.",
        by_variable=True)]
    min_coverage: Annotated[float | None, Option(0.9, number(0, 1, above=True),
        "The share of its steps that a period needs, or else it is missing.")]


class Reading(Cleaning, total=False):
    freq: Annotated[str | None, Option(None, choice("monthly", "weekly"),
        "The step to generate. By default weekly for a weekly record, else monthly.")]
    year_start_month: Annotated[int, Option(1, whole(1, 12),
        "The month in which a year begins: 10 for US water years.")]


class Linking(TypedDict, total=False):
    downstream: Annotated[Links, Option(None, types.LINKS,
        """The river network: each gauge's next one down, as a mapping, a DataArray or a table of
        two columns. It may hold several rivers, and leave gauges out.""")]


class Fitting(Reading, Linking, total=False):
    matrix_repair_method: Annotated[str, Option("spectral", choice("spectral", "nearest"),
        """How to mend a correlation matrix that is not positive definite; "nearest" is
        Higham's.""")]
    check: Annotated[bool, Option(True, types.SWITCH,
        """Whether to look for flaws in the record: a step or trend, a dam, false zeros, a stuck
        gauge, a spike or running totals.""")]


class FittingKirsch(Fitting, total=False):
    log_transform: Annotated[ByVariable[bool | str], Option("auto", choice("auto", True, False),
        'Work on logs. "auto" does so for every series without negative values.',
        by_variable=True)]
    normal_scores: Annotated[ByVariable[bool], Option(True, types.SWITCH,
        "Mix normal scores, which keeps rank correlation, rather than standardised values.",
        by_variable=True)]
    drought_quantile: Annotated[float, Option(0.2, number(0, 0.5, above=True),
        "The share of years that count as dry in each period, judged over all series together.")]
    drought_weight: Annotated[float, Option(1, number(0, 1000, above=True),
        "How many times as often as any other year each dry one is drawn.")]


class FittingIlich(Fitting, total=False):
    match: Annotated[str, Option("values", choice("values", "logs"),
        """Match the mean and standard deviation of the values or, as published, the mean,
        standard deviation and skew of their logs.""")]
    refine: Annotated[int, Option(36, whole(0, 10_000),
        "The most steps to spend on matching correlations and droughts. 0 is plain Iman-Conover.")]
    leaders: Annotated[int | str, Option("auto", types.LEADERS,
        """Refine only this many series, and let the others follow them, or else "all". "auto"
        takes 96 if there are over 400, as on a grid.""")]
    transition_lags: Annotated[int, Option(2, whole(0),
        "Match correlations across New Year up to this many periods apart.")]
    annual_lags: Annotated[int | None, Option(None, whole(0),
        """Match the autocorrelation of annual totals up to this lag. By default, a quarter of the
        record, or up to 50 for a persistence of your own.""")]
    persistence: Annotated[Persistence, Option("unbiased", types.PERSISTENCE,
        """How wet and dry years cluster. "unbiased" gives samples like the record, and "sample",
        as published, the record's own autocorrelation, which understates it. A Hurst exponent or
        a long annual record gives every series that persistence instead, and the record's own
        annual spread, which is below the default's. So single dry years can be milder.""")]
    tolerance: Annotated[float, Option(0.002, number(0),
        "Stop reordering years once the root mean square error between them is this small.")]
    dry_year_fraction: Annotated[ByVariable[float], Option(0, number(0, 0.5),
        "Make at least this share of years as dry as each series' driest observed year.",
        by_variable=True)]
    wet_year_fraction: Annotated[ByVariable[float], Option(0, number(0, 0.5),
        "Make at least this share of years as wet as each series' wettest observed year.",
        by_variable=True)]


class RunningKirsch(Generating, FittingKirsch):
    pass


class RunningIlich(Generating, FittingIlich):
    pass


class Describing(Selecting, Limiting):
    pass


class Reviewing(Selecting, Editing, Updating):
    pass


class DefiningDroughts(TypedDict, total=False):
    drought_quantile: Annotated[float, Option(0.2, number(0, 1, above=True),
        "A drought is a run of periods below this quantile of the record for their time of year.")]


class FindingDroughts(DefiningDroughts, Reviewing, total=False):
    window: Annotated[int, Option(1, whole(1),
        "Find droughts in the running mean of this many periods, which one wet one does not end.")]


class RankingDroughts(FindingDroughts, total=False):
    n_worst: Annotated[int, Option(5, whole(1), "How many droughts to list for each series.")]


class Supplying(Selecting, total=False):
    return_period: Annotated[float | None, Option(None, number(2),
        """Find the one demand that fails in one year of this many, over the whole ensemble. By
        default each realization gets the demand that never fails in it.""")]
    interval: Annotated[bool, Option(False, types.FLAG,
        "With a return period, also give the 90% interval that the ensemble's size leaves.")]


class Indexing(TypedDict, total=False):
    series: Annotated[str | None, Option(None, types.TEXT,
        """What to rank droughts by: a series such as 'flow at A', a site or a variable. By default
        the region: the mean of all series of water, each as a share of its own mean.""")]


class DesigningDroughts(Indexing, total=False):
    window: Annotated[int, Option(12, whole(1), "The months over which the mean is taken.")]
    n_events: Annotated[int, Option(5, whole(1, 1000), "How many droughts to cut out.")]
    lead_in: Annotated[int, Option(2, whole(0),
        "The whole years that come before the one in which a drought starts.")]


class TabulatingDroughts(Indexing, total=False):
    windows: Annotated[Sequence[int], Option((3, 6, 12, 24), types.ascending(whole(1)),
        "The numbers of months over which means are taken.")]
    return_periods: Annotated[Sequence[float], Option((5, 10, 20, 50, 100, 200),
        types.ascending(number(1)), "In years.")]


class RankingYears(Selecting, total=False):
    extreme: Annotated[str, Option("max", choice("max", "min"),
        "Whether to rank each year's highest running mean or its lowest.")]
    windows: Annotated[Sequence[int], Option((1,), types.ascending(whole(1)),
        "The numbers of the data's own steps over which rates are averaged and amounts summed.")]
    return_periods: Annotated[Sequence[float], Option((2, 10, 50, 100),
        types.ascending(number(1, above=True)), "In years.")]
    year_start_month: Annotated[int | None, Option(None, whole(1, 12),
        """The month in which a year begins, such as 10 for floods and 4 for low flows in the US.
        By default that of the ensemble's years, or January for a record.""")]
    min_coverage: Annotated[float, Option(0.95, number(0, 1, above=True),
        "The share of its steps that a year needs, or else it is left out with a warning.")]


class Validating(Cleaning, DefiningDroughts, total=False):
    yields: Annotated[Sequence[float], Option((0.3, 0.5, 0.7, 0.8, 0.9), types.SHARES,
        "The shares of the mean inflow for which reservoir storage is found.")]


class Patterning(TypedDict, total=False):
    n_neighbors: Annotated[int | None, Option(None, whole(1, 1000),
        """How many of the nearest windows to choose among. By default, the root of their number, or
        10 for hours.""",
        flag="--neighbors")]
    smooth: Annotated[ByVariable[bool | str], Option("auto", choice("auto", True, False),
        """With False, each period is made daily on its own. Otherwise it joins its neighbours, as
        closely as one of the series' days follows another.""",
        by_variable=True)]


class Restructuring(TypedDict, total=False):
    wet_days: Annotated[float | xr.DataArray | None, Option(None, types.MONTHLY_FACTORS,
        """A factor on the share of days with 1 mm of rain or more. Months keep their totals. It may
        run along ``month`` or a dimension of scenarios; a command takes one number or twelve.""")]
    dry_spells: Annotated[float | xr.DataArray | None, Option(None, types.MONTHLY_FACTORS,
        """Likewise, on the mean length of dry spells. Alone, it keeps the share of wet days.""")]


class Disaggregating(Seeding, Patterning, Restructuring, Mending, total=False):
    freq: Annotated[str, Option("daily", choice("daily", "hourly"),
        """The step of the result. Hours need an hourly or finer record, which may be short.""")]


class Writing(TypedDict, total=False):
    overwrite: Annotated[bool, Option(False, types.FLAG, "Replace existing output.")]
    progress: Annotated[bool, Option(False, types.FLAG, "Show a progress bar on a terminal.")]


class Tabulating(Writing, total=False):
    by: Annotated[str, Option("series", choice("series", "realization"),
        """A table for each series, with realizations across; or one for each realization, with
        every series and its units.""")]


class Parsing(TypedDict, total=False):
    name: Annotated[str | None, Option(None, types.NAME,
        "A name for the record's only variable. A table that gives none has ``value``.")]
    units: Annotated[ByVariable[str] | None, Option(None, types.TEXT,
        "The units, which decide whether steps are summed or averaged.", by_variable=True)]
    columns: Annotated[Columns, Option(None, several(types.POSITION_OR_NAME),
        "The columns that hold series, by heading or position from 1. By default they are found.")]
    sheet: Annotated[str | int | None, Option(None, types.POSITION_OR_NAME,
        "The sheet of a workbook, by name or position from 1. Needed if it has several.")]
    header_line: Annotated[int | None, Option(None, whole(0),
        "The line that holds the headings, from 1, or 0 if none does. By default it is found.")]
    header: Annotated[Sequence[str] | None, Option(None, several(types.TEXT),
        """A heading for every column, in place of the table's own, such as 'pr (mm)'. An empty one
        leaves its column out.""")]
    prefer: Annotated[Mapping[str, Any] | None, Option(None, types.PREFERENCES,
        """Where rows come twice, as raw and checked ones do: a column's heading, and the entry
        whose row is taken, or a list from the best down.""")]
    date_columns: Annotated[Columns, Option(None, several(types.POSITION_OR_NAME),
        """The columns that hold the date, by heading or position: one, or a date and a time, or
        year, month and day. By default they are found.""")]
    date_format: Annotated[str | None, Option(None, types.TEXT,
        "How dates are spelled, as for strptime, with a blank between columns: ``%d.%m.%Y %H``.")]
    site_column: Annotated[str | int | None, Option(None, types.POSITION_OR_NAME,
        """The column that says whose row it is, by heading or position, or 0 if none does. By
        default it is found.""")]
    row_year: Annotated[str | None, Option(None, choice("first", "last"),
        """Where a row's months run across New Year, whether its year is that of its first month
        or, as in US water years, its last.""")]
    dayfirst: Annotated[bool | None, Option(None, types.SWITCH,
        "Whether 01/02/1990 is 1 February. Needed only if the dates themselves do not show it.")]
    decimal: Annotated[str | None, Option(None, choice(".", ","),
        "The decimal mark. Needed only if the numbers themselves do not show it.")]
    encoding: Annotated[str | None, Option(None, types.TEXT,
        "By default UTF-8, UTF-16 or UTF-32, or else Windows-1252 with a warning.")]


class Opening(Parsing, Clocking, Editing, Naming, total=False):
    missing_values: Annotated[CodesOrWords, Option(None, types.CODES_OR_WORDS,
        "Numbers or words that stand for missing data, besides blanks and the usual words.",
        by_variable=True)]
    zero_values: Annotated[CodesOrWords, Option(None, types.CODES_OR_WORDS,
        "Numbers or words that stand for zero, besides the usual words for a trace.",
        by_variable=True)]
