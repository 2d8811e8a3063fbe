"""One verdict for each statistic and variable, and the same in plain words."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsynth.kernels.runtime import Array
from xsynth.kernels.statistics import verdict
from xsynth.validation.catalogue import STATISTICS, tolerance_of

_MAX_JUDGED_VALUES = 8_000_000


def summarise(statistics: xr.Dataset) -> pd.DataFrame:
    rows = {}
    for name in filter(statistics.__contains__, STATISTICS):
        for variable, windows, record, owners in _cells(statistics, name):
            rows[name, variable] = _row(name, windows, record, owners)
    table = pd.DataFrame(list(rows.values()))
    return table.set_axis(pd.MultiIndex.from_tuples(rows, names=["statistic", "variable"]))


def failures_in_words(summary: pd.DataFrame) -> list[str]:
    return [_in_words(row) for row in failures(summary).itertuples()]


def failures(summary: pd.DataFrame) -> pd.DataFrame:
    """Broken rules first, and then the largest errors, each measured by its tolerance."""
    failed = summary[~summary["ok"]]
    allowed = failed["tolerance"].mask(failed["kind"] == "test", verdict.MAX_REJECTED)
    return failed.iloc[np.argsort(-(failed["error"] / allowed).to_numpy(), kind="stable")]


def _in_words(row: Any) -> str:
    name, variable = row.Index
    statistic = STATISTICS[name]
    subject = f"{variable}: the {statistic.title}"
    if statistic.kind == "test":
        return (
            f"{subject} finds a difference from the record {row.outside:.0%} of the time, where "
            f"chance would give {verdict.TEST_LEVEL:.0%}. It is worst for {row.worst}."
        )
    if statistic.kind == "rule":
        return (
            f"{subject} is {amount(name, row.error)}, and must be 0. It is worst for {row.worst}."
        )
    size = amount(name, row.error)
    if abs(row.bias) > 0.7 * row.error:
        finding = f"is too {'high' if row.bias > 0 else 'low'}, by {size} on average"
    else:
        finding = f"is off by {size} on average, in places too high and in others too low"
    return f"{subject} {finding}. It is worst for {row.worst}."


def amount(name: str, error: float, sign: str = "") -> str:
    if np.isnan(error):
        return ""
    if STATISTICS[name].kind == "rule":
        return f"{100 * error:{sign}.2g}%"
    return f"{error:{sign}.3f}" if STATISTICS[name].kind == "absolute" else f"{error:{sign}.1%}"


def _cells(statistics: xr.Dataset, name: str) -> Iterator[tuple[str, Array, Array, Array]]:
    """For each variable: (window, cell) values, the record's, and the series of each cell."""
    dims = STATISTICS[name].dims
    values = statistics.variables[name].to_numpy()
    windows = values.reshape(values.shape[0] * values.shape[1], -1)
    labels = statistics.variables[dims[0]].to_numpy()
    variables = statistics.variables["variable"].to_numpy()
    variables = variables[statistics.indexes["series"].get_indexer(labels)]
    owners, variables = (np.repeat(x, windows.shape[1] // len(labels)) for x in (labels, variables))
    record = np.zeros(len(owners))
    if f"{name}_record" in statistics:
        record = statistics.variables[f"{name}_record"].to_numpy().ravel()
    usable = np.isfinite(record) & (np.isfinite(windows).sum(axis=0) >= 2)
    if "series_b" in dims:
        usable &= ~np.eye(len(labels), dtype=bool).ravel()
    for variable in dict.fromkeys(variables):
        if (cells := usable & (variables == variable)).any():
            # Judging copies its input several times, and a few thousand windows settle a verdict.
            most = max(2000, _MAX_JUDGED_VALUES // cells.sum() // 4)
            some = windows[:: 1 if STATISTICS[name].kind == "rule" else -(-len(windows) // most)]
            cells &= np.isfinite(some).sum(axis=0) >= 2
            yield str(variable), some[:, cells], record[cells], owners[cells]


def _row(name: str, windows: Array, record: Array, owners: Array) -> dict[str, Any]:
    labels, series = np.unique(owners, return_inverse=True)
    kind, tolerance, negligible = STATISTICS[name].kind, tolerance_of(name), False

    def by_series(cells: Array) -> Array:
        known = ~np.isnan(cells)
        sums, counts = (np.bincount(series, x) for x in (np.where(known, cells, 0), known))
        return sums / np.maximum(counts, 1)

    if kind == "test":
        judged = verdict.judge_tests(windows)
        error, bias = judged.outside, np.nan
    elif kind == "rule":
        shares = windows.mean(axis=0, dtype=np.float64)
        judged = verdict.Verdict(not shares.any(), float((shares > 0).mean()), shares)
        error = bias = shares.mean()
    else:
        judged = verdict.judge(windows, record)
        errors = np.nanmean(windows, axis=0, dtype=np.float64) - record
        absolute, signed, size = map(by_series, (abs(errors), errors, abs(record)))
        # Each series is scaled by its own size; where that is zero, any error is all of it.
        size = np.where(size > 0, size, absolute)
        scale = np.where(size > 0, size, 1) if kind == "relative" else 1
        error, bias = (float(np.mean(x / scale)) for x in (absolute, signed))
        negligible = bool((absolute / scale).max() < tolerance)
    worst = str(labels[by_series(judged.distances).argmax()])
    return {
        "error": error,
        "bias": bias,
        "kind": kind,
        "outside": judged.outside,
        "worst": worst,
        "tolerance": tolerance,
        "ok": judged.ok or negligible,
    }
