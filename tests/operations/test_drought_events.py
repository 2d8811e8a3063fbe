"""drought_events, against a plain loop."""

from itertools import groupby

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.helpers import generate
from tests.operations.test_long_realizations import in_parts
from xsynth.cli import main


@pytest.fixture(scope="module")
def ens(months):
    return generate(months.rain, "ilich", n_realizations=5, n_years=12, first_realization=3).load()


def plain(ens, record, window):
    def smoothed(x):
        return x.rolling(time=window, center=True).mean()

    levels = smoothed(record).groupby("time.month").quantile(0.3)
    lacking, rows = levels.sel(month=ens.time.dt.month) - smoothed(ens), []
    for number in ens.realization.values:
        for site in ens.site.values:
            steps = lacking.sel(realization=number, site=site).to_series().items()
            for dry, run in groupby(steps, lambda step: step[1] > 0):
                dates, amounts = zip(*run, strict=True)
                rows += [(number, site, dates[0], len(dates), sum(amounts))] * int(dry)
    return pd.DataFrame(rows, columns=["realization", "site", "start", "duration", "deficit"])


@pytest.mark.parametrize("window", [1, 7])
def test_against_a_plain_loop(ens, months, window):
    right = plain(ens, months.rain, window)
    found = ens.chunk(realization=2).synth.drought_events(
        months, drought_quantile=0.3, window=window
    )
    pd.testing.assert_frame_equal(found[right.columns], right, check_dtype=False)
    first = found.start == ens.time[window // 2].values
    assert found.censored[first].all()
    assert found.censored.mean() < 0.15


def test_days_in_parts_and_scenarios_count_as_their_months(ens, basin):
    both = ens.synth.rescale(mean=xr.DataArray([0.7, 1], {"climate": ["dry", "now"]}))
    found = both.synth.drought_events(basin, drought_quantile=0.3)
    with in_parts(3000):
        days = both.synth.disaggregate(basin, seed=1).synth.drought_events(
            basin, drought_quantile=0.3
        )
    pd.testing.assert_frame_equal(
        *(x[x.deficit > 1e-6].reset_index(drop=True) for x in (days, found))
    )
    totals = found.groupby("climate").deficit.sum()
    assert (
        totals["dry"]
        > totals["now"]
        == pytest.approx(plain(ens, basin.rain.resample(time="MS").sum(), 1).deficit.sum())
    )


def test_the_command(ens, months, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ens.synth.write("ens.nc")
    months.rain.to_netcdf("record.nc")
    asked = ["--window", "7", "--drought-quantile", "0.3", "-o", "events.csv"]
    assert main(["drought-events", "ens.nc", "record.nc", *asked]) == 0
    np.testing.assert_allclose(
        pd.read_csv("events.csv").deficit, plain(ens, months.rain, 7).deficit
    )
