"""Tell from their values when the columns of a table cannot be sites of one variable."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from xsynth.kernels.runtime import Floats
from xsynth.readers.tables import headings
from xsynth.readers.tables.table import Table
from xsynth.record.meaning.words import EVERY_WORD, named_in

_MOST_COLUMNS = 30  # More are gauges.
_FEWEST_YEARS = 2
# A temperature follows the sun, and varies no more when it is high. Water does.
_SEASONAL, _HOTTEST = 0.7, 330
_FLASHY, _STEADY = 0.4, 0.15  # coefficients of variation
# Rain is dry at least this often, and correlates less than this from one day to the next.
_DRY_SHARE, _RAIN_MEMORY = 0.2, 0.5


def are_unlike(table: Table, values: Mapping[int, Floats], stamps: pd.Series) -> bool:
    """Abbreviations count too, but only with the values behind them: TX may also be Texas."""
    if not 1 < len(values) <= _MOST_COLUMNS:
        return False
    frame = pd.DataFrame({i: np.where(x <= -99, np.nan, x) for i, x in values.items()})
    variation = frame.std() / frame.mean().abs()
    names = (headings.split_units(table.titles[i])[0] for i in values)
    named = [named_in(name, meanings=EVERY_WORD) for name in names]
    known = [quantity for quantity in named if quantity]
    if len(set(known)) > 1 and 2 * len(known) > len(named):
        return bool(variation.max() > 2 * variation.min())
    if not (stamps.max() - stamps.min()).days > 365 * _FEWEST_YEARS:
        return False
    flashy = (frame.min() >= 0) & (variation > _FLASHY) & (frame.skew() > 0.5)
    if flashy.all() or not flashy.any():
        return False
    days = frame.groupby(stamps.dt.normalize().to_numpy()).mean()
    # In the tropics no temperature is seasonal, but it is as steady as air pressure is anywhere.
    steady = (variation > 0) & (variation < _STEADY)
    if steady.any() and any(_is_rain(days[i]) for i in days if flashy[i]):
        return True
    return any(_is_temperature(days[i]) for i in days if not flashy[i])


def _is_rain(days: pd.Series) -> bool:
    """A river that dries up still remembers the day before."""
    known = days.dropna()
    is_daily = np.median(np.diff(known.index)) == np.timedelta64(1, "D")
    showery = (known == 0).mean() > _DRY_SHARE and np.sqrt(known).autocorr() < _RAIN_MEMORY
    return bool(is_daily and showery)


def _is_temperature(values: pd.Series) -> bool:
    by_month = values.groupby(values.index.month).agg(["mean", "std"]).dropna()
    if len(by_month) < 12 or not values.std() > 0 or values.abs().max() > _HOTTEST:
        return False
    yearly_wave = 2 * abs(np.fft.rfft(by_month["mean"])[1] / 12) ** 2
    warm = by_month["mean"] > by_month["mean"].median()
    spreads = by_month["std"][warm].mean(), by_month["std"][~warm].mean()
    return bool(yearly_wave > _SEASONAL * values.var() and spreads[0] < 1.3 * spreads[1])
