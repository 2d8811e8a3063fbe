"""Tell from their values when the columns of a table cannot be sites of one variable."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from xsynth.kernels.runtime import Floats
from xsynth.readers.tables import headings
from xsynth.readers.tables.table import Table
from xsynth.record.meaning.words import named_in

_MOST_COLUMNS = 30  # More are gauges.
_FEWEST_YEARS = 2
# A temperature follows the sun, and varies no more when it is high. Water does.
_SEASONAL, _HOTTEST = 0.7, 330
_FLASHY = 0.4  # a coefficient of variation


def are_unlike(table: Table, values: Mapping[int, Floats], stamps: pd.Series) -> bool:
    """Abbreviations count too, but only with the values behind them: TX may also be Texas."""
    if not 1 < len(values) <= _MOST_COLUMNS:
        return False
    frame = pd.DataFrame({i: np.where(x <= -99, np.nan, x) for i, x in values.items()})
    variation = frame.std() / frame.mean().abs()
    named = [named_in(headings.split_units(table.titles[i])[0], abbreviated=True) for i in values]
    known = [quantity for quantity in named if quantity]
    if len(set(known)) > 1 and 2 * len(known) > len(named):
        return bool(variation.max() > 2 * variation.min())
    if not (stamps.max() - stamps.min()).days > 365 * _FEWEST_YEARS:
        return False
    is_water = (frame.min() >= 0) & (variation > _FLASHY) & (frame.skew() > 0.5)
    months = stamps.dt.month.to_numpy()
    return is_water.any() and any(
        _is_temperature(frame[i], months) for i in frame if not is_water[i]
    )


def _is_temperature(values: pd.Series, months: Floats) -> bool:
    by_month = values.groupby(months).agg(["mean", "std"]).dropna()
    if len(by_month) < 12 or not values.std() > 0 or values.abs().max() > _HOTTEST:
        return False
    yearly_wave = 2 * abs(np.fft.rfft(by_month["mean"])[1] / 12) ** 2
    warm = by_month["mean"] > by_month["mean"].median()
    spreads = by_month["std"][warm].mean(), by_month["std"][~warm].mean()
    return bool(yearly_wave > _SEASONAL * values.var() and spreads[0] < 1.3 * spreads[1])
