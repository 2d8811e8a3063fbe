"""In an outlook, ``initial=`` is the storage after the last day that was given."""

import numpy as np
import pytest
import xarray as xr

import xsynth
from xsynth.cli import main

RESERVOIR = {"capacity": 8e8, "demand": 85, "initial": 1e8}


@pytest.fixture(scope="module")
def record():
    return xsynth.example().streamflow.isel(site=0).sel(time=slice("1971", "2001-09-20"))


@pytest.fixture(scope="module")
def months(record):
    return record.synth.ilich(n_realizations=20, n_years=1, seed=1, given=record).compute()


@pytest.fixture(scope="module")
def days(months, record):
    return months.synth.disaggregate(record, seed=1).compute()


@pytest.mark.parametrize("chunks", [-1, 7])
def test_the_run_is_that_of_the_days_to_come(days, chunks):
    whole, to_come = days.chunk(time=chunks), days.sel(time=slice("2001-09-21", None))
    run = whole.synth.reservoir(**RESERVOIR).storage
    assert run.sel(time=slice(None, "2001-09-20")).isnull().all()
    np.testing.assert_allclose(run[:, 20:], to_come.synth.reservoir(**RESERVOIR).storage)
    xr.testing.assert_allclose(*(x.synth.reliability(**RESERVOIR) for x in (whole, to_come)))
    yields = (x.synth.firm_yield(capacity=8e8, initial=1e8) for x in (whole, to_come))
    xr.testing.assert_allclose(*yields)


def test_a_month_that_has_begun_counts_its_remaining_days(months, days):
    ample = {"capacity": 9e9, "demand": 85, "initial": 4e9}
    by_month, by_day = (x.synth.reservoir(**ample).storage for x in (months, days))
    np.testing.assert_allclose(by_month[:, 0] - 4e9, by_day[:, 29] - 4e9, rtol=1e-6)


def test_the_command_lists_storage_and_risk_by_date_in_the_users_units(days, tmp_path, capsys):
    days.synth.write(path := tmp_path / "traces.nc")
    flags = [
        "--capacity",
        "800",
        "--initial",
        "100",
        "--capacity-units",
        "hm3",
        "--demand",
        "85",
        "--until",
    ]
    plot = tmp_path / "outlook.png"
    assert main(["reservoir", str(path), *flags, "2001-11-30", "--plot", str(plot)]) == 0
    date, *numbers = capsys.readouterr().out.splitlines()[-1].split()
    run = days.sel(time=slice("2001-09-21", "2001-11-30")).synth.reservoir(**RESERVOIR)
    percentiles = np.percentile(run.storage[:, -1] / 1e6, [5, 25, 50, 75, 95])
    risk = 100 * (run.release < 85 - 1e-6).any("time").mean()
    assert date == "2001-11-30"
    assert risk > 0
    np.testing.assert_allclose(np.array(numbers, float), [*percentiles, risk], rtol=1e-3)
    assert plot.stat().st_size

    for wrong in ("2001-09-10", "2009", "soon"):
        assert main(["reservoir", str(path), *flags, wrong]) != 0
        assert "--until" in capsys.readouterr().err


def test_the_command_answers_for_the_present_month_alone(record, tmp_path, capsys):
    traces = record.to_dataset().synth.ilich(n_realizations=20, seed=1, given=record)
    traces.synth.write(path := tmp_path / "traces.nc")
    flags = ["--capacity", "8e8", "--initial", "1e8", "--demand", "85", "--until", "2001-09-25"]
    assert main(["reservoir", str(path), *flags]) == 0
    date, _, _, median, *_ = capsys.readouterr().out.splitlines()[-1].split()
    assert date == "2001-09-30"
    storage = traces.synth.reservoir(**RESERVOIR).storage.compute()
    assert float(median) == pytest.approx(np.median(storage[:, 0]), rel=1e-3)


def test_only_an_outlook_is_silent_about_its_unfinished_year(record):
    record.synth.kirsch(seed=1, given=record)
    with pytest.warns(UserWarning, match="left out 1 of 31 years"):
        record.synth.kirsch(seed=1)
