"""The report as one self-contained HTML page."""

import base64
import io
from importlib import resources
from typing import Any

import pandas as pd
import xarray as xr

from xsynth.messages import import_extra, warn
from xsynth.validation.catalogue import STATISTICS
from xsynth.validation.plots import Plots
from xsynth.validation.summary import amount, failures_in_words
from xsynth.version import __version__

MAX_DRAWN = 40
_LEADING_FAILURES = 10
_NOT_KEPT_BY_KIRSCH = ("cross_correlation", "annual_", "hurst")


def render(statistics: xr.Dataset, summary: pd.DataFrame) -> str:
    import jinja2

    failed = summary[~summary["ok"]]
    labels = statistics["series"].to_numpy().tolist()
    blamed = failed["worst"].value_counts()
    drawn = sorted(sorted(labels, key=lambda s: -blamed.get(s, 0))[:MAX_DRAWN], key=labels.index)
    try:
        figure = import_extra("matplotlib.figure", "drawing the report's figures").Figure
    except ImportError as error:
        warn(f"the page has no figures: {error}")
        figure, drawn = None, []

    plots = Plots(statistics)
    source = (resources.files(__package__) / "page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    return template.render(
        about=statistics.attrs,
        sizes=statistics.sizes,
        findings=statistics.attrs.get("findings", "").splitlines(),
        n_checks=len(summary),
        failures=failures_in_words(summary),
        n_leading=_LEADING_FAILURES,
        suggest_ilich=statistics.attrs["method"] == "kirsch"
        and any(name.startswith(_NOT_KEPT_BY_KIRSCH) for name, _ in failed.index),
        groups=_groups(summary),
        correlation=_correlation(figure, plots, statistics) if figure and len(labels) > 1 else None,
        series=[(label, blamed.get(label, 0), _panels(figure, plots, label)) for label in drawn],
        version=__version__,
    )


def _groups(summary: pd.DataFrame) -> dict[str, list[dict[str, Any]]]:
    groups: dict[str, list[dict[str, Any]]] = {}
    for row in summary.itertuples():
        name, variable = row.Index
        groups.setdefault(STATISTICS[name].group, []).append(
            {
                "title": STATISTICS[name].title,
                "variable": variable,
                "error": amount(name, row.error),
                "bias": amount(name, row.bias, "+"),
                "outside": "" if row.kind == "test" else f"{row.outside:.0%}",
                "ok": row.ok,
            }
        )
    return groups


def _correlation(figure: Any, plots: Plots, statistics: xr.Dataset) -> str:
    height = 4.2 if statistics.sizes["series_a"] <= 8 else 5.4
    drawing = figure(figsize=(10, height), layout="constrained")
    plots.correlation(ax=drawing.subplots(1, 2))
    return _png(drawing)


def _panels(figure: Any, plots: Plots, label: str) -> str:
    drawing = figure(figsize=(11, 9.5))
    # Fixed margins, since working them out would take longer than the drawing.
    margins = {"left": 0.09, "right": 0.98, "top": 0.98, "bottom": 0.06, "hspace": 0.3}
    axes = drawing.subplots(3, 2, gridspec_kw=margins | {"wspace": 0.24}).ravel()
    plots.seasonal(label, ax=axes[0])
    plots.seasonal(label, statistic="std", ax=axes[1])
    others = plots.duration_curve, plots.autocorrelation, plots.storage_yield, plots.traces
    for draw, ax in zip(others, axes[2:], strict=True):
        draw(label, ax=ax)
    for ax in axes:
        ax.set_title("")
    return _png(drawing)


def _png(drawing: Any) -> str:
    buffer = io.BytesIO()
    drawing.savefig(buffer, format="png", dpi=90)
    return base64.b64encode(buffer.getvalue()).decode()
