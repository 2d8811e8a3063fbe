"""Flaws are named with their years and size, sound records are let be, and remedies work."""

import ast
import itertools
import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsynth
from tests.helpers import from_cube, made_up_rivers, observed
from xsynth.cli import main

SITE = "01440000"


def spoiled(record, how):
    flow = record.streamflow.copy(deep=True)
    one = flow.loc[:, SITE]
    match how:
        case "zeros":
            one.loc["1960":"1962"] = 0
        case "lower":
            one.loc["1985":] *= 0.55
        case "trend":
            one *= np.geomspace(1, 0.3, len(one))
        case "dam":
            one.loc["1985":] = 0.7 * one.mean() + 0.3 * one.loc["1985":]
        case "stuck":
            one.loc["1970":"1974"] = 3.5
        case "spike":
            one.loc["1991-03-01":"1991-03-01"] *= 1000
        case "constant":
            one[:] = 2
    return flow


def findings(obs, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        xsynth.Kirsch.fit(obs, **options)
    return [str(w.message) for w in caught if w.category is xsynth.RecordWarning]


def remedy(message):
    found = re.findall(r"(\w+)=(\[[^\]]*\]|'[^']*'|\d+|False)", message)
    return {name: ast.literal_eval(value) for name, value in found}


@pytest.mark.parametrize("step", ["daily", "monthly"])
@pytest.mark.parametrize(
    ("how", "said"),
    [
        ("zeros", "is zero from 1960-01 to 1962-12"),
        ("lower", r"is [34]\d% lower from 198[456] on"),
        ("dam", r"varies \d\d% less within each year from 1985 on"),
        ("stuck", "is stuck at 3.5 m3 s-1 from 1970-01 to 1974-12"),
        ("spike", "has a lone spike in 1991-03"),
    ],
)
def test_each_flaw_is_named_and_its_remedy_works(delaware, step, how, said):
    obs = spoiled(delaware, how)
    obs = obs if step == "daily" else obs.resample(time="MS").mean()
    (message,) = findings(obs)
    assert re.search(f"streamflow at {SITE} {said}", message)
    assert message.count("streamflow at") - message.count("mask=") == 1
    assert not findings(obs, **remedy(message))


def test_a_trend_a_constant_and_a_lone_day(delaware):
    assert re.search(rf"{SITE} falls by [56]\d% over", findings(spoiled(delaware, "trend"))[0])
    assert "is 2 m3 s-1 throughout" in findings(spoiled(delaware, "constant"))[0]
    flow = delaware.streamflow.copy(deep=True)
    flow.loc["1991-08-10", "01463500"] = 2 * flow.max()
    assert "01463500 has a lone spike in 1991-08" in findings(flow)[0]


def test_sound_records_are_let_be_and_no_value_is_changed(delaware, basin):
    assert not findings(delaware) + findings(basin)
    rivers = from_cube(made_up_rivers(50, 300, slow=0.05))
    assert len(set(re.findall(r"site \d+", "".join(findings(rivers))))) <= 0.05 * 300
    with pytest.warns(xsynth.RecordWarning):
        checked = observed(spoiled(delaware, "spike"))
    assert (checked == observed(spoiled(delaware, "spike"), check=False)).all()


def test_nothing_but_zeros_is_refused(months):
    with pytest.raises(ValueError, match=r"every value of flow, rain is zero.*check=False"):
        xsynth.Kirsch.fit(0 * months)
    assert not xsynth.Kirsch.fit(0 * months, check=False).generate().flow.any()


@pytest.mark.filterwarnings("ignore:left out")
@pytest.mark.parametrize(("freq", "restart"), [("3h", "D"), ("D", "Y-SEP"), ("MS", "Y")])
def test_running_totals_are_refused_until_they_are_differenced(freq, restart):
    time, rng = pd.date_range("2001", "2013", freq=freq, inclusive="left"), np.random.default_rng(0)
    rain = pd.Series(rng.gamma(1, 2, len(time)) * (rng.random(len(time)) < 0.7), time)
    totals = rain.groupby(time.to_period(restart)).cumsum()
    plain, obs = (
        xr.DataArray(x.to_numpy(), {"time": time}, name="tp", attrs={"units": "mm"})
        for x in (rain, totals)
    )
    with pytest.raises(ValueError, match=r"tp holds running totals.*running_totals=\['tp'\]"):
        xsynth.Kirsch.fit(obs)
    found = observed(obs, running_totals=["tp"])
    assert_allclose(found[1:], observed(plain)[1 - len(found) :])


def test_inspect_the_page_and_the_flags(delaware, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    obs = spoiled(delaware, "stuck")
    obs.to_netcdf("in.nc")
    assert main(["inspect", "in.nc", "--plot", "record.png"]) == 0
    assert (tmp_path / "record.png").read_bytes().startswith(b"\x89PNG")
    flags = shlex.split(re.search(r"--mask .*", capsys.readouterr().out)[0].replace(" and ", " "))
    assert main(["inspect", "in.nc", *flags]) == 0
    assert "No flaw was found" in capsys.readouterr().out

    with pytest.warns(xsynth.RecordWarning):
        report = obs.synth.ilich(n_realizations=30, seed=1).synth.validate(obs)
    report.to_html("page.html")
    assert "stuck at 3.5" in report.findings[0] and "stuck at 3.5" in repr(report)
    headings = re.findall("<h1>(.*)</h1>", (tmp_path / "page.html").read_text(encoding="utf-8"))
    assert headings[0] == "The record may not be fit to use"
    assert not any("passed" in heading for heading in headings)


def test_an_ensemble_is_validated_on_the_years_that_it_was_fitted_to(delaware):
    ens = delaware.synth.kirsch(n_realizations=20, seed=1, since=1985, until="2014-12")
    assert ens.synth.validate(delaware).statistics.record_years == "1985-2014"
    traces = delaware.synth.kirsch(until=2014, given=delaware, n_years=1)
    assert traces.time.dt.year[0] == 2025


def test_a_step_that_as_of_would_leave_is_not_offered_that_remedy():
    """The river is lower for its first 12 years, which a drought could explain."""
    time, offered = xr.date_range("1951", periods=600, freq="MS"), []
    for seed, drop in itertools.product(range(4), (0.72, 0.2)):
        flows = np.random.default_rng(seed).lognormal(0, 0.6, 600)
        flows[:144] *= drop
        record = xr.DataArray(flows, {"time": time}, name="flow", attrs={"units": "m3 s-1"})
        with warnings.catch_warnings(record=True, action="always") as caught:
            moved = xsynth.Kirsch.fit(record, as_of=2000, check=False).parameters.moved_by.any()
            xsynth.Kirsch.fit(record)
        for text in (str(warning.message) for warning in caught):
            assert "may be a real drought" in text
            assert ("as_of=" in text) == bool(moved)
            offered.append(bool(moved))
    assert set(offered) == {True, False}
