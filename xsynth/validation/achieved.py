"""What an ensemble was asked to change, beside what it has changed."""

import json

import numpy as np
import pandas as pd
import xarray as xr

# By change: the statistic whose ratio to the record's shows it.
_SHOWN_BY = {
    "mean": "annual_mean", "std": "std", "extremes": "heavy_day", "wet_days": "wet_day_share",
    "dry_spells": "mean_dry_spell", "annual spread": "annual_std",
}  # fmt: skip
COLUMNS = ["variable", "change", "asked", "asked_up_to", "achieved"]


def achieved(statistics: xr.Dataset) -> pd.DataFrame:
    """A row for each variable and change. NaN is a change that this step cannot show."""
    rows = []
    for variable, changes in json.loads(statistics.attrs.get("asked", "{}")).items():
        of_variable = statistics.isel(series=(statistics["variable"] == variable).to_numpy())
        if "persistence" in changes:
            changes["annual spread"] = 1, 1
        rows += [(variable, name, *ends, _got(name, of_variable)) for name, ends in changes.items()]
    return pd.DataFrame(rows, columns=COLUMNS).set_index(COLUMNS[:2])


def _got(change: str, statistics: xr.Dataset) -> float:
    """The mean over the variable's sites."""
    if change == "shift":
        return float((statistics["mean"] - statistics["mean_record"]).mean())
    if change == "persistence":
        # Under a Hurst exponent H, the variance of a mean of n years falls as n ** (2 * H - 2).
        of_means = statistics["annual_mean"].var(["realization", "window"])
        of_years = of_means + (statistics["annual_std"] ** 2).mean(["realization", "window"])
        n_years = statistics.attrs["window_years"]
        return float((1 + np.log(of_means / of_years) / (2 * np.log(n_years))).mean())
    if (name := _SHOWN_BY[change]) not in statistics:
        return np.nan
    made, seen = (statistics[key] for key in (name, f"{name}_record"))
    made, seen = (x.mean(set(x.dims) - {"series"}) for x in (made, seen))
    return float((made / seen.where(seen != 0)).mean())


def in_words(table: pd.DataFrame) -> list[str]:
    lines = []
    for (variable, change), (low, high, got) in table.iterrows():
        asked = f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"
        result = "cannot be told in this step" if np.isnan(got) else f"is {got:.3g}"
        lines.append(f"{variable}: {change} was to be {asked}, and {result}")
    return lines
