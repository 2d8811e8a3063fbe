"""Draw each series of a record through time, with its gaps and its flaws marked."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from xsynth.kernels.records.flaws import FlawType
from xsynth.messages import import_extra, warn
from xsynth.record.findings import Finding
from xsynth.record.periods import Periods
from xsynth.record.series import layout
from xsynth.record.time import calendars
from xsynth.validation import drawing
from xsynth.validation.drawing import ENSEMBLE, RECORD

_MOST_PANELS, _PANELS_IN_A_COLUMN = 120, 30
_CELLS_OF_A_GRID = 12
_NAMES = {FlawType.SPREAD: "change in variability", FlawType.STEP: "step in level"}


def plot_record(periods: Periods, findings: Sequence[Finding], path: Path) -> None:
    flawed = {finding.flaw.series for finding in findings}
    shown = sorted(range(periods.values.shape[1]), key=lambda s: s not in flawed)
    most = _CELLS_OF_A_GRID if layout.crowded(periods.layout).all() else _MOST_PANELS
    if len(shown) > most:
        warn(f"only {most} of {len(shown):,} series are drawn, those with findings first")
    shown = sorted(shown[:most])
    n_columns = math.ceil(len(shown) / _PANELS_IN_A_COLUMN)
    n_rows = math.ceil(len(shown) / n_columns)
    figure = import_extra("matplotlib.figure", "plotting").Figure(
        figsize=(10 * n_columns, 0.5 + 1.7 * n_rows), layout="constrained"
    )
    axes = figure.subplots(n_rows, n_columns, squeeze=False).ravel(order="F")
    for s, ax in zip(shown, axes, strict=False):
        _panel(ax, periods, s, [finding for finding in findings if finding.flaw.series == s])
    for ax in axes[len(shown) :]:
        ax.set_visible(False)
    figure.savefig(path, dpi=100)


def _panel(ax: Any, periods: Periods, s: int, findings: Sequence[Finding]) -> None:
    series = periods.layout.series[s]
    values = periods.values[:, s]
    n_periods = calendars.PERIODS[periods.axis.step]
    first_month = calendars.fields(periods.axis.calendar, periods.axis.day_edges[:1])[1][0]
    edges = (
        periods.axis.first_year + (first_month - 1) / 12 + np.arange(len(values) + 1) / n_periods
    )
    ax.stairs(values, edges, baseline=None, color=ENSEMBLE, linewidth=0.6, alpha=0.7)
    annual = values.reshape(-1, n_periods).mean(axis=1)
    ax.stairs(annual, edges[::n_periods], baseline=None, color="black", label="mean of each year")
    if periods.present and periods.present.trend.shapes[s]:
        moves = periods.present.only(np.array([s])).moves(periods.axis)
        back, level = -moves.reshape(-1, n_periods).mean(axis=1), np.nanmean(values)
        curve = level + back if series.kind.shifted else level * np.exp(back)
        ax.stairs(
            curve,
            edges[::n_periods],
            baseline=None,
            color=RECORD,
            linewidth=2,
            label="climate of each year, taken out",
        )
    gaps = np.flatnonzero(np.diff(np.isnan(values), prepend=False, append=False)).reshape(-1, 2)
    for n, gap in enumerate(gaps):
        ax.axvspan(*edges[gap], color="0.85", linewidth=0, label=None if n else "gap")
    for n, flaw in (item for finding in findings for item in enumerate(finding.flaws)):
        name = None if n else _NAMES.get(flaw.kind, flaw.kind.name.lower().replace("_", " "))
        if flaw.kind in (FlawType.STEP, FlawType.SPREAD):
            ax.axvline(edges[flaw.first], color=RECORD, linewidth=2, label=name)
        else:
            span = edges[[0, -1] if flaw.kind is FlawType.TREND else [flaw.first, flaw.stop]]
            ax.axvspan(*span, color=RECORD, alpha=0.25, linewidth=3, label=name)
    ax.set(xlim=edges[[0, -1]], ylabel=drawing.plain(series.units, 20))
    ax.set_title(drawing.plain(series.label, 60), loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize="small", ncols=5, loc="lower right", bbox_to_anchor=(1, 0.92))
