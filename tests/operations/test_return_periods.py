"""droughts: the record's worst, and how rare they are in the ensemble."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import chi2

from tests.helpers import from_cube, generate, made_up_rivers

pytestmark = pytest.mark.filterwarnings("ignore:the ensemble is too short")


def plain_droughts(flow, record, quantile=0.2):
    """Of monthly pandas series in m3 s-1."""
    level = record.groupby(record.index.month).quantile(quantile)[flow.index.month].to_numpy()
    lacking = ((level - flow) * flow.index.days_in_month * 86400).rename("lacking").reset_index()
    inside = lacking["lacking"] > 0
    found = (
        lacking[inside]
        .groupby((~inside).cumsum())
        .agg(start=("time", "first"), duration=("time", "size"), deficit=("lacking", "sum"))
    )
    return found.sort_values("deficit", ascending=False)


@pytest.fixture(scope="module")
def record(months):
    return months.flow.isel(site=[0, 1])


@pytest.fixture(scope="module")
def ensemble(record):
    return generate(record, "ilich", n_realizations=30, n_years=50, chunks=7).persist()


@pytest.mark.parametrize("quantile", [0.2, 0.4])
def test_against_a_plain_search(record, ensemble, quantile):
    table = ensemble.synth.droughts(record, n_worst=3, drought_quantile=quantile)
    assert table["site"].tolist() == 3 * ["001"] + 3 * ["002"]
    observed, found = record[:, 1].to_series(), table[3:]
    expected = plain_droughts(observed, observed, quantile)[:3]
    assert found["start"].tolist() == expected["start"].tolist()
    assert found["duration"].tolist() == expected["duration"].tolist()
    np.testing.assert_allclose(found["deficit"], expected["deficit"])
    deficits = pd.concat(
        plain_droughts(r.to_series(), observed, quantile) for r in ensemble[..., 1]
    )
    for row in found.itertuples():
        matches, years = (deficits["deficit"] >= row.deficit).sum(), 30 * (601 - row.duration) / 12
        assert (row.matches, row.units) == (matches, "m3")
        assert row.return_period == pytest.approx(years / matches)
        # No narrower than for a Poisson count.
        assert row.return_period_low <= 2.0001 * years / chi2.ppf(0.95, 2 * matches + 2)
        assert row.return_period_high >= 1.9999 * years / chi2.ppf(0.05, 2 * matches)


def test_the_interval_holds_the_true_return_period():
    record = from_cube(made_up_rivers(20, 1), units="mm d-1")
    flows = made_up_rivers(40_000, 1, seed=1).reshape(1000, 480, 1)
    like = from_cube(np.ones((40, 12, 1)), units="mm d-1").expand_dims(realization=range(1000))
    whole = like.copy(data=flows)
    truth = whole.synth.droughts(record, n_worst=2)["return_period"]
    parts = whole.coarsen(realization=10).construct(realization=("part", "member"))
    table = (
        parts.drop_vars("realization")
        .rename(member="realization")
        .synth.droughts(record, n_worst=2)
    )
    low, high = (
        table[f"return_period_{end}"].to_numpy().reshape(100, 2) for end in ("low", "high")
    )
    assert 0.85 < ((low < truth.to_numpy()) & (truth.to_numpy() < high)).mean() < 0.99


@pytest.mark.filterwarnings("ignore:flow is .. times larger")
def test_a_short_ensemble_says_so(record, ensemble):
    wet = ensemble.synth.rescale(mean=50)
    with pytest.warns(UserWarning, match="too short to tell the return period of 10 droughts"):
        table = wet.synth.droughts(record)
    assert table["return_period"].isna().all()
    assert table["note"].str.contains("too short").all()
    assert (table["return_period_high"] == np.inf).all()
    np.testing.assert_allclose(table["return_period_low"], 1500 / 3, rtol=0.03)
    brief = ensemble[:, :6].synth.droughts(record, n_worst=1)
    assert brief[["return_period", "return_period_low"]].isna().all(axis=None)


@pytest.mark.filterwarnings("ignore:this is a Kirsch ensemble")
def test_scenarios_are_columns_and_days_count_as_their_months(basin):
    obs = basin.isel(site=[0])
    ensemble = generate(obs, "kirsch", n_realizations=10, n_years=40)
    table = ensemble.synth.droughts(obs)
    assert set(zip(table["variable"], table["units"], strict=True)) == {
        ("flow", "m3"),
        ("rain", "mm"),
    }
    pd.testing.assert_frame_equal(
        ensemble.synth.disaggregate(obs, seed=1).synth.droughts(obs), table
    )
    grid = ensemble.synth.rescale(mean=xr.DataArray([0.7, 1], {"climate": ["dry", "now"]}))
    by_climate = grid.synth.droughts(obs).set_index("climate")
    pd.testing.assert_frame_equal(by_climate.loc["now"].reset_index(drop=True), table)
    assert (by_climate.loc["dry", "matches"].to_numpy() > table["matches"]).all()


def test_a_record_can_stand_as_its_own_ensemble(basin):
    obs = basin.flow.isel(site=[0]).where(basin.time.dt.year > 1970)
    table = obs.synth.droughts(obs)
    assert table["matches"].tolist() == [1, 2, 3, 4, 5]
    expected = (361 - table["duration"]) / 12 / table["matches"]
    np.testing.assert_allclose(table["return_period"], expected)


@pytest.mark.filterwarnings("ignore:this is a Kirsch ensemble")
def test_weeks_from_any_start(basin):
    obs = basin.flow.isel(site=[0])
    ensemble = generate(obs, "kirsch", n_realizations=20, n_years=40, freq="weekly")
    whole, part = (e.synth.droughts(obs) for e in (ensemble, ensemble[:, 20:]))
    assert whole["duration"].max() > 12
    np.testing.assert_allclose(part["matches"], whole["matches"], atol=2, rtol=0.05)


@pytest.mark.filterwarnings("ignore:this is a Kirsch ensemble")
@pytest.mark.filterwarnings("ignore::xsynth.RecordWarning")
def test_a_drought_that_meets_a_gap_and_a_river_without_any(record, ensemble, months):
    worst = ensemble.synth.droughts(record, n_worst=1).iloc[0]
    holed = record.where(record.time != worst["start"] - pd.DateOffset(months=1))
    assert "only part" in ensemble.synth.droughts(holed)["note"][0]
    dry = months.flow.where(months.time.dt.year % 2 == 0, 0)
    with pytest.warns(UserWarning, match="no drought in flow at 001"):
        assert generate(dry, "kirsch").synth.droughts(dry).empty


@pytest.mark.parametrize("window", [7, 24])
def test_a_window_finds_droughts_in_the_centred_running_mean(record, ensemble, window):
    def smooth(flow):
        return flow.to_series().rolling(window, center=True).mean()

    table = ensemble.synth.droughts(record, n_worst=2, window=window)[2:]
    observed = smooth(record[:, 1])
    expected = plain_droughts(observed, observed)[:2]
    assert table["start"].tolist() == expected["start"].tolist()
    assert table["duration"].tolist() == expected["duration"].tolist()
    np.testing.assert_allclose(table["deficit"], expected["deficit"])
    deficits = pd.concat(plain_droughts(smooth(r), observed) for r in ensemble[..., 1])["deficit"]
    assert table["matches"].tolist() == [(deficits >= d).sum() for d in table["deficit"]]


def test_a_window_that_is_too_long(record, ensemble):
    with pytest.raises(ValueError, match="or shorten window"):
        ensemble.synth.droughts(record, window=400)
    with pytest.raises(ValueError, match="longer than the ensemble's 24 periods"):
        ensemble[:, :24].synth.droughts(record, window=60)
