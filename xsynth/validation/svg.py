"""Charts as SVG, for the page. matplotlib would take half a second for each series."""

import base64
import io
import math
from collections.abc import Iterator, Sequence
from html import escape
from typing import NamedTuple

import numpy as np
from PIL import Image

from xsynth.kernels.runtime import Array
from xsynth.validation.charts import BOX_WIDTH, Band, Boxes, Chart, Line, Mark, Matrices
from xsynth.validation.drawing import ENSEMBLE, PALE_ENSEMBLE
from xsynth.validation.maps import Map

# In pixels.
_WIDTH, _HEIGHT = 480, 300
_LEFT, _RIGHT, _TOP, _BOTTOM = 84, 468, 30, 254
_LETTER = 7.7  # the width of a digit in a wide font
_MATRIX = 340

_MOST_TICKS = 7
_CIVIDIS = np.array([(0, 34, 78), (67, 78, 108), (125, 124, 120), (188, 174, 108), (254, 232, 56)])
_BROWN_TO_TEAL = np.array(
    [(140, 81, 10), (223, 194, 125), (245, 245, 245), (128, 205, 193), (1, 102, 94)]
)
_BOX = f'fill="{PALE_ENSEMBLE}" stroke="{ENSEMBLE}"'


class _Scale(NamedTuple):
    low: float  # a logarithm, if the axis is logarithmic
    high: float
    pixels: tuple[int, int]
    logarithmic: bool

    @classmethod
    def around(cls, parts: Sequence[Array], pixels: tuple[int, int], logarithmic: bool) -> "_Scale":
        values = np.concatenate([part.ravel() for part in parts])
        values = np.log10(values) if logarithmic else values[np.isfinite(values)]
        low, high = (values.min(), values.max()) if len(values) else (0, 0)
        margin = 0.05 * (max(high - low, 1e-6 * abs(high)) or 1)
        return cls(low - margin, high + margin, pixels, logarithmic)

    def place(self, values: Array) -> Array:
        share = ((np.log10(values) if self.logarithmic else values) - self.low) / self.span
        return (self.pixels[0] + share * (self.pixels[1] - self.pixels[0])).round(1)

    @property
    def span(self) -> float:
        return self.high - self.low

    def ticks(self) -> Array:
        if not self.logarithmic:
            return _round_numbers(self.low, self.high)
        if self.span < 1:
            return _round_numbers(10**self.low, 10**self.high)
        decades = np.arange(math.floor(self.low), math.ceil(self.high), math.ceil(self.span / 7))
        ticks = np.outer(10.0**decades, [1, 2, 5] if self.span < 3 else [1]).ravel()
        return ticks[(ticks >= 10**self.low) & (ticks <= 10**self.high)]


def _round_numbers(low: float, high: float) -> Array:
    steps = 10.0 ** math.floor(math.log10((high - low) / _MOST_TICKS)) * np.array([1, 2, 5, 10])
    step = steps[np.argmax((high - low) / steps <= _MOST_TICKS * (1 + 1e-9))]
    return step * np.arange(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)


def of_chart(chart: Chart) -> str:
    x = _Scale.around([mark.x for mark in chart.marks], (_LEFT, _RIGHT), chart.x_logarithmic)
    y = _Scale.around([mark.y for mark in chart.marks], (_BOTTOM, _TOP), chart.logarithmic)
    x_ticks = np.arange(1, len(chart.x_names) + 1) if chart.x_names else x.ticks()
    names = chart.x_names or list(map(_number, x_ticks.tolist()))
    parts = [f'<path d="M{_LEFT} {_TOP}V{_BOTTOM}H{_RIGHT}" fill="none" stroke="black"/>']
    for at, name in zip(x.place(x_ticks), names, strict=True):
        parts += [f'<path d="M{at} {_BOTTOM}v4" stroke="black"/>', _text(name, at, _BOTTOM + 14)]
    for at, value in zip(y.place(y.ticks()), y.ticks(), strict=True):
        parts.append(f'<path d="M{_LEFT} {at}h-4" stroke="black"/>')
        parts.append(_text(_number(value), _LEFT - 7, at, "end"))
    parts.append(_text(chart.x_label, (_LEFT + _RIGHT) / 2, _HEIGHT - 12))
    parts.append(_text(chart.y_label, 9, (_TOP + _BOTTOM) / 2, upright=True))
    half_box = BOX_WIDTH / 2 * (_RIGHT - _LEFT) / x.span
    for mark in chart.marks:
        parts += _shapes(mark, x.place(mark.x), y.place(mark.y), half_box)
    return _document(_WIDTH, _HEIGHT, [*parts, *_legend(chart.marks)])


def _shapes(mark: Mark, x: Array, y: Array, half_box: float) -> Iterator[str]:
    """`x` and `y` are the mark's, in pixels."""
    known = np.isfinite(y).reshape(-1, len(x)).all(axis=0)
    runs = np.split(np.flatnonzero(known), np.flatnonzero(np.diff(np.flatnonzero(known)) > 1) + 1)
    if isinstance(mark, Boxes):
        for at, (low, lower, median, upper, high) in zip(x[known], y.T[known], strict=True):
            left, right = round(at - half_box, 1), round(at + half_box, 1)
            box = f"M{left} {lower}H{right}V{upper}H{left}ZM{left} {median}H{right}"
            yield f'<path d="M{at} {low}V{lower}M{at} {upper}V{high}{box}" {_BOX}/>'
    elif isinstance(mark, Band):
        for run in runs:
            outline = f"{_points(x[run], y[0, run])} {_points(x[run[::-1]], y[1, run[::-1]])}"
            yield f'<polygon points="{outline}" fill="{PALE_ENSEMBLE}"/>'
    else:
        style = f'fill="none" stroke="{mark.colour}" stroke-width="{1.3 * mark.width:.1f}"'
        style += ' stroke-dasharray="6 3"' if mark.dots else ""
        yield from (f'<polyline points="{_points(x[run], y[run])}" {style}/>' for run in runs)
        for i in np.flatnonzero(known & mark.dots):
            yield f'<circle cx="{x[i]}" cy="{y[i]}" r="3" fill="{mark.colour}"/>'


def _legend(marks: Sequence[Mark]) -> Iterator[str]:
    at = _LEFT / 2
    for mark in (mark for mark in marks if mark.label):
        if isinstance(mark, Line):
            x = np.array([at + 9] if mark.dots and not mark.width else [at, at + 18])
            yield from _shapes(mark, x, np.full(len(x), 12), 0)
        else:
            style = _BOX if isinstance(mark, Boxes) else f'fill="{PALE_ENSEMBLE}"'
            yield f'<rect x="{at}" y="7" width="18" height="10" {style}/>'
        yield _text(mark.label, at + 24, 12, "start")
        at += 26 + _LETTER * len(mark.label)


def of_matrices(matrices: Matrices) -> str:
    n, lowest = len(matrices.labels), matrices.lowest
    cell = _MATRIX / n
    size = min(12, cell)
    margin = math.ceil(12 + _LETTER * size / 12 * max(map(len, matrices.labels)))
    middles, top = cell * (np.arange(n) + 0.5), 24

    parts, left = [f'<g font-size="{size:.1f}">'], margin
    for label, middle in zip(matrices.labels, middles, strict=True):
        parts.append(_text(label, margin - 6, top + middle, "end"))
        for x in (margin + middle, margin + _MATRIX + 20 + middle):
            parts.append(_text(label, x, top + _MATRIX + 6, "end", upright=True))
    parts.append("</g>")
    for title, matrix in matrices.values.items():
        parts.append(_text(title, left + _MATRIX / 2, 10))
        parts.append(
            _image((matrix - lowest) / (1 - lowest), _CIVIDIS, left, top, _MATRIX, _MATRIX)
        )
        left += _MATRIX + 20
    scale = _Scale(lowest, 1, (top + _MATRIX, top), False)
    parts.append(_image(np.linspace(1, 0, 64)[:, None], _CIVIDIS, left, top, 14, _MATRIX))
    for at, value in zip(scale.place(scale.ticks()), scale.ticks(), strict=True):
        parts.append(_text(_number(value), left + 20, at, "start"))
    return _document(left + 60, top + _MATRIX + margin, parts)


def of_maps(maps: Sequence[Map]) -> str:
    parts, top = [], 24
    height = round(_MATRIX * min(max(len(maps[0].y) / len(maps[0].x), 0.3), 1.3))
    for n, panel in enumerate(maps):
        left, colours = 50 + n * (_MATRIX + 130), _BROWN_TO_TEAL if panel.diverging else _CIVIDIS
        right, bottom, (low, high) = left + _MATRIX, top + height, panel.limits
        parts += [
            _text(panel.title, left + _MATRIX / 2, 10),
            _image((panel.values[::-1] - low) / (high - low), colours, left, top, _MATRIX, height),
            _image(np.linspace(1, 0, 64)[:, None], colours, right + 8, top, 14, height),
            _text(f"{panel.x[0]:.4g}", left, bottom + 12, "start"),
            _text(f"{panel.x[-1]:.4g}", right, bottom + 12, "end"),
            _text(f"{panel.y[0]:.4g}", left - 4, bottom - 6, "end"),
            _text(f"{panel.y[-1]:.4g}", left - 4, top + 6, "end"),
        ]
        scale = _Scale(low, high, (bottom, top), False)
        for at, value in zip(scale.place(scale.ticks()), scale.ticks(), strict=True):
            parts.append(_text(_number(value), right + 26, at, "start"))
    return _document(len(maps) * (_MATRIX + 130) + 10, top + height + 24, parts)


def _image(shares: Array, colours: Array, x: float, y: float, width: float, height: float) -> str:
    """A PNG, with a pixel for each share of the way through the colours; NaN is left clear."""
    place = np.nan_to_num(shares) * (len(colours) - 1)
    channels = [np.interp(place, range(len(colours)), c) for c in colours.T]
    pixels = np.dstack([*channels, 255 * np.isfinite(shares)]).round().astype(np.uint8)
    Image.fromarray(pixels).save(png := io.BytesIO(), "PNG")
    box = f'x="{x}" y="{y}" width="{width}" height="{height}" preserveAspectRatio="none"'
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    return f'<image {box} style="image-rendering:pixelated" href="{source}"/>'


def _number(value: float) -> str:
    return f"{value:,.8g}" if abs(value) < 1e7 else f"{value:.4g}"


def _points(x: Array, y: Array) -> str:
    return " ".join(f"{across},{down}" for across, down in zip(x, y, strict=True))


def _text(words: str, x: float, y: float, anchor: str = "middle", upright: bool = False) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in words)
    place = f"translate({x:.1f} {y:.1f})" + (" rotate(-90)" if upright else "")
    return f'<text transform="{place}" dy=".35em" text-anchor="{anchor}">{escape(printable)}</text>'


def _document(width: int, height: int, parts: list[str]) -> str:
    size = f'width="{width}" height="{height}" viewBox="0 0 {width} {height}"'
    font = 'font-family="system-ui, sans-serif" font-size="12"'
    return f'<svg xmlns="http://www.w3.org/2000/svg" {size} {font}>{"".join(parts)}</svg>'
