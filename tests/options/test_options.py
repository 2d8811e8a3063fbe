"""An option is declared once, and seen everywhere."""

import inspect
import re

import numpy as np
import pytest

import xsynth
from tests.helpers import from_cube
from xsynth.cli.arguments import build_parser

RELEASED_DEFAULTS = {
    "n_realizations": 1, "n_years": None, "seed": None, "chunks": "auto", "start_year": None,
    "dtype": "float64", "first_realization": 0, "freq": None, "variables": None,
    "aggregate": "auto", "year_start_month": 1, "zero_threshold": 0, "missing_values": None,
    "min_coverage": 0.9, "matrix_repair_method": "spectral",
}  # fmt: skip


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


def test_signatures_help_and_flags_show_every_keyword(months, method, capsys):
    model, accessor = getattr(xsynth, method.title()), getattr(months.synth, method)
    expected = keywords(model.generate) | keywords(model.fit)
    assert keywords(accessor) == expected
    assert RELEASED_DEFAULTS.items() <= expected.items()
    assert set(re.findall(r"(?m)^(\w+) : ", inspect.getdoc(accessor))) == set(expected)
    with pytest.raises(SystemExit):
        build_parser().parse_args([method, "--help"])
    flags = re.findall(r"--([\w-]+)", capsys.readouterr().out)
    assert {name.removeprefix("n_").replace("_", "-") for name in expected} <= set(flags)


def test_an_unknown_keyword_is_a_type_error(months):
    with pytest.raises(TypeError, match=r"kirsch\(\) got an unexpected keyword argument 'refine'"):
        months.synth.kirsch(refine=3)


def test_a_pool_that_is_too_large_is_refused_before_fitting(monkeypatch):
    monkeypatch.setattr(xsynth.Ilich, "_parameters", None)
    obs = from_cube(np.random.default_rng(0).random((10, 12, 100)))
    with pytest.raises(ValueError, match="pool of 90,000 years"):
        obs.synth.ilich(n_years=90_000)
