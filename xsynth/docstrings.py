"""Descriptions of the keywords that several functions share, written once."""

import re
from collections.abc import Callable
from textwrap import indent
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

SECTIONS = {
    "obs": """
obs : Dataset or DataArray
    The observed record: monthly, weekly, daily or finer, and at least 10 complete years.
""",
    "generating": """
n_realizations : int
    How many series to generate.
n_years : int, optional
    The length of each. By default, the number of years fitted.
seed : int, optional
    By default one is drawn. Either way it is kept in the attribute ``xsynth_seed``.
chunks : int or "auto"
    Realizations per dask chunk. It never changes the values.
start_year : int, optional
    The calendar year in which the ensemble begins. By default, the year after the record.
dtype : "float64" or "float32"
    The type of the values.
first_realization : int
    The number of the first realization, so that separate jobs can split one ensemble.
""",
    "reading": """
freq : "monthly" or "weekly", optional
    The step to generate. By default weekly for a weekly record, else monthly.
variables : list of str, optional
    The variables to model. By default, every numeric measurement along time.
aggregate : "auto", "mean" or "sum", or a mapping by variable
    How steps become periods. "auto" sums amounts (mm, m3) and averages the rest.
year_start_month : int
    The month in which a year begins: 10 for US water years.
zero_threshold : float, or a mapping by variable
    A period whose aggregated value is no larger than this counts as zero.
missing_values : float or list, or a mapping by variable
    Codes that stand for missing data. An empty list declares that there are none.
min_coverage : float
    The share of its steps that a period needs. A year that lacks a period is left out.
""",
    "kirsch": """
log_transform : "auto", True or False, or a mapping by variable
    Work on logs. "auto" does so for every series without negative values.
normal_scores : bool, or a mapping by variable
    Mix normal scores, which keeps rank correlation, rather than standardised values.
matrix_repair_method : "spectral" or "nearest"
    How to mend a correlation matrix that is not positive definite; "nearest" is Higham's.
drought_quantile : float
    The share of years that count as dry in each period, judged over all series together.
drought_weight : float
    How many times as often as any other year each dry one is drawn.
""",
    "ilich": """
match : "values" or "logs"
    Match the mean and standard deviation of the values or, as published, the mean, standard
    deviation and skew of their logs.
refine : int
    The most steps to spend on matching correlations and droughts. 0 is plain Iman-Conover.
transition_lags : int
    Match correlations across New Year up to this many periods apart.
annual_lags : int, optional
    Match the autocorrelation of annual totals up to this lag. By default, a quarter of the record.
persistence : "unbiased" or "sample"
    Aim at the annual variance and autocorrelation that would give samples like the record or, as
    published, at the record's own, which understate them.
tolerance : float
    Stop reordering years once the root mean square error of those correlations is this small.
dry_year_fraction, wet_year_fraction : float, or a mapping by variable
    Make at least this share of years as dry (as wet) as each series' most extreme observed year.
matrix_repair_method : "spectral" or "nearest"
    How to mend the target correlation matrix; "nearest" is Higham's.
""",
    "ensemble": """
Dataset or DataArray
    The kind that the record was, with dimensions (realization, time, the record's others).
    Nothing is generated until values are asked for.
""",
}


def documented(function: F) -> F:
    """Replace each ``{section}`` line of the docstring."""
    function.__doc__ = re.sub(
        r"(?m)^( *)\{(\w+)\}$",
        lambda line: indent(SECTIONS[line[2]].strip(), line[1]),
        function.__doc__ or "",
    )
    return function
