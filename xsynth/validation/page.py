"""The report as one self-contained HTML page."""

import base64
from importlib import resources
from typing import Any

import pandas as pd
import xarray as xr

from xsynth.validation import achieved, charts, maps, svg
from xsynth.validation.catalogue import STATISTICS
from xsynth.validation.summary import amount, failures_in_words
from xsynth.version import __version__

MAX_DRAWN = 40
_DRAWN_OF_A_GRID = 6
_LEADING_FAILURES = 10
_NOT_KEPT_BY_KIRSCH = ("cross_correlation", "annual_", "hurst")


def render(statistics: xr.Dataset, summary: pd.DataFrame) -> str:
    import jinja2

    failed = summary[~summary["ok"]]
    labels = statistics["series"].to_numpy().tolist()
    blamed = failed["worst"].value_counts()
    gridded = maps.gridded(statistics)
    most = _DRAWN_OF_A_GRID if gridded and len(labels) > MAX_DRAWN else MAX_DRAWN
    drawn = sorted(sorted(labels, key=lambda s: -blamed.get(s, 0))[:most], key=labels.index)
    several = len(labels) > 1 and "cross_correlation" in statistics
    source = (resources.files(__package__) / "page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    return template.render(
        about=statistics.attrs,
        sizes=statistics.sizes,
        findings=statistics.attrs.get("findings", "").splitlines(),
        achieved=achieved.in_words(achieved.achieved(statistics)),
        n_checks=len(summary),
        failures=failures_in_words(summary),
        n_leading=_LEADING_FAILURES,
        suggest_ilich=statistics.attrs["method"] == "kirsch"
        and any(name.startswith(_NOT_KEPT_BY_KIRSCH) for name, _ in failed.index),
        groups=_groups(summary),
        correlation=_encoded(svg.of_matrices(charts.correlation(statistics))) if several else None,
        maps=[
            (
                f"{variable}: {STATISTICS[name].title}",
                _encoded(svg.of_maps(maps.of(statistics, name, variable))),
            )
            for variable in gridded
            for name in maps.ON_THE_PAGE
            if name in statistics
        ],
        series=[
            (s, blamed.get(s, 0), _panels(statistics.isel(series=labels.index(s)))) for s in drawn
        ],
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
                "outside": "" if row.kind in ("test", "rule") else f"{row.outside:.0%}",
                "ok": row.ok,
            }
        )
    return groups


def _panels(statistics: xr.Dataset) -> list[tuple[str, str]]:
    """Each chart of one series: what it shows, and the image."""
    if statistics.attrs["step"] == "hourly":
        drawn = [charts.daily_cycle(statistics), charts.hourly_peaks(statistics)]
    else:
        others = charts.duration_curve, charts.autocorrelation, charts.storage_yield, charts.traces
        drawn = [
            charts.seasonal(statistics),
            charts.seasonal(statistics, "std"),
            *(f(statistics) for f in others),
        ]
    if "ranked_peaks" in statistics and statistics["annual_peak"].notnull().any():
        drawn += [charts.frequency_curve(statistics, extreme) for extreme in ("max", "min")]
    return [(f"{c.y_label} by {c.x_label}", _encoded(svg.of_chart(c))) for c in drawn]


def _encoded(image: str) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(image.encode()).decode()
