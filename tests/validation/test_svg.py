"""The page's charts, read back as a reader would: from the axes' own labels."""

import base64
import io
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose

from xsynth.validation import svg
from xsynth.validation.charts import Band, Boxes, Chart, Line, Matrices

X = np.arange(1.0, 6)


def found(image, tag):
    return ElementTree.fromstring(image).findall(f".//{{http://www.w3.org/2000/svg}}{tag}")


@pytest.mark.parametrize("logarithmic", [False, True])
@pytest.mark.parametrize("y", [X**2, 1e-7 * X, 4e9 + 1e7 * X, 10 ** (3 * X), 3 + X / 10])
def test_a_dot_lies_where_the_ticks_say(y, logarithmic):
    image = svg.of_chart(Chart([Line(X, y, "red", dots=True)], "x", "y", logarithmic))
    ticks = [text for text in found(image, "text") if text.get("text-anchor") == "end"]
    values = np.array([float(text.text.replace(",", "")) for text in ticks])
    heights = [float(re.findall(r"[\d.]+", text.get("transform"))[1]) for text in ticks]
    assert 2 <= len(ticks) <= 10
    scale = np.log if logarithmic else np.asarray
    placed = np.polynomial.Polynomial.fit(scale(values), heights, 1)(scale(y))
    assert_allclose([float(dot.get("cy")) for dot in found(image, "circle")], placed, atol=0.3)


@pytest.mark.parametrize("y", [X * np.nan, 0 * X, 0 * X + 7, np.where(X == 3, np.nan, X)])
def test_gaps_stay_blank_and_flat_series_are_drawn(y):
    marks = [Boxes(X, np.tile(y, (5, 1)), ""), Band(X, np.tile(y, (2, 1)), "")]
    image = svg.of_chart(Chart([*marks, Line(X, y, "red", dots=True)], "x", "y\x00"))
    assert "nan" not in image
    assert len(found(image, "circle")) == np.isfinite(y).sum()
    assert len(found(image, "polyline")) == 1 + (np.isnan(y).sum() == 1)


def test_a_stronger_correlation_is_brighter():
    matrix = np.array([[1, 0.2], [0.6, np.nan]])
    image = found(svg.of_matrices(Matrices({"record": matrix}, ["a", "b"], 0)), "image")[0]
    pixels = imread(io.BytesIO(base64.b64decode(image.get("href").partition(",")[2])))
    brightness = pixels.reshape(4, 4)[:3].sum(axis=1)
    assert np.argsort(brightness).tolist() == [1, 2, 0]
