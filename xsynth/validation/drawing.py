"""What all plots share. The colours are Okabe and Ito's, safe for colour-blind eyes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from xsynth.messages import import_extra, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ENSEMBLE, PALE_ENSEMBLE, RECORD = "#0072B2", "#CCE3F0", "#D55E00"


def axes_for(ax: "Axes | None") -> "Axes":
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plotting").subplots(layout="constrained")[1]
    return ax


def position(series: str, labels: Sequence[str], *other_names: Sequence[str]) -> int:
    """Of the one series that has this label or, failing that, this other name."""
    for names in (labels, *other_names):
        if names.count(series) == 1:
            return names.index(series)
    raise ValueError(
        f"{series!r} does not name exactly one series; use one of {listing(map(repr, labels))}"
    )


def quantity(variable: object, units: object) -> str:
    return short(variable, 24) + (f" ({short(units, 24)})" if units else "")


def short(text: object, most: int) -> str:
    text = str(text)
    return text if len(text) <= most else f"{text[: most // 2 - 1]}\u2026{text[-most // 2 :]}"


def plain(text: object, most: int = 100) -> str:
    """Text from the data, kept from being parsed by matplotlib as mathematics."""
    return short(text, most).replace("$", r"\$")


def finish(ax: "Axes", title: str, x_label: str, y_label: str) -> "Axes":
    ax.set(xlabel=x_label, ylabel=plain(y_label), title=plain(title, 60))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize="small")
    return ax
