from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsynth
from tests.helpers import (
    LINKS,
    generate,
    load_written,
    made_up_network,
    monthly,
    nothing_computed,
    plain_gains,
)
from xsynth.cli import main
from xsynth.kernels.ilich import three_steps

pytestmark = pytest.mark.filterwarnings("ignore:these gauges carry less")


@pytest.fixture(scope="module")
def days():
    return made_up_network()


@pytest.fixture(scope="module")
def river(days):
    return monthly(days)


@pytest.fixture(scope="module")
def ensemble(river):
    return river.synth.ilich(downstream=LINKS, n_realizations=30, seed=1).compute()


def assert_network_holds(flow):
    flow = flow.compute()
    gains = plain_gains(flow)
    assert flow.min() >= 0
    assert gains.sel(site="c").min() >= -1e-9
    assert abs(gains.sel(site="e")).max() <= 1e-9
    assert gains.sel(site="d").min() < 0


def by_month(flow, statistic):
    return getattr(flow.groupby("time.month"), statistic)([d for d in flow.dims if d != "site"])


def test_totals_and_gains_are_both_like_the_record(river, ensemble):
    assert_network_holds(ensemble.flow)
    for view in (lambda x: x.sel(site=list("acdf")), lambda x: plain_gains(x).sel(site=["c", "d"])):
        made, real = view(ensemble.flow), view(river.flow)
        spread = by_month(real, "std")
        assert abs((by_month(made, "std") / spread).median("month") - 1).max() < 0.07
        assert abs((by_month(made, "mean") - by_month(real, "mean")) / spread).max() < 0.1
    losing = [(plain_gains(x.flow).sel(site="d") < 0).mean().item() for x in (ensemble, river)]
    assert losing[0] == pytest.approx(losing[1], abs=0.03)
    assert list(ensemble.downstream.values) == ["c", "c", "d", "e", "", ""]
    assert list(ensemble.data_vars) == ["flow", "rain"]


def test_without_the_network_the_gains_are_wrong(river):
    gains = plain_gains(generate(river, "kirsch", n_realizations=10).flow)
    assert gains.sel(site="c").min() < 0


@pytest.mark.parametrize(
    "options", [{"freq": "weekly"}, {"uncertainty": True}, {"gaps": "fill"}, {"given": True}]
)
@pytest.mark.filterwarnings("ignore:filled gaps")
def test_it_holds_with_other_options(days, method, options):
    obs = days.copy(deep=True)
    if "gaps" in options:
        obs.flow[:3000, 2] = obs.flow[-2000:, 0] = np.nan
    if "given" in options:
        options = {"given": obs.sel(time=slice("1985-07-31"))}
    made = generate(obs, method, downstream=LINKS, n_realizations=6, n_years=10, **options)
    assert_network_holds(made.flow)


def test_chunks_and_size_change_nothing(river, method):
    whole = generate(river, method, downstream=LINKS, n_realizations=50)
    part = generate(
        river, method, downstream=LINKS, n_realizations=4, first_realization=33, chunks=3
    )
    xr.testing.assert_equal(whole.isel(realization=slice(33, 37)), part)


@pytest.mark.parametrize("with_given", [False, True])
def test_the_pool_that_is_learnt_from_is_not_made_again(river, with_given):
    options = {"downstream": LINKS, "given": river if with_given else None}
    ens = generate(river, "ilich", n_realizations=30, n_years=100, **options)
    with mock.patch.object(three_steps, "make_pool", wraps=three_steps.make_pool) as made:
        ens.compute()
    assert made.call_count == 3


def test_every_form_of_the_links_gives_one_result(river, tmp_path):
    table = pd.DataFrame(list(LINKS.items()), columns=["gauge", "downstream"])
    table.to_csv(tmp_path / "headed.csv", index=False)
    table.to_csv(tmp_path / "bare.txt", index=False, header=False, sep="\t")
    array = xr.DataArray(["", "", "e", "d", "c", "c"], {"site": list("fedcba")})
    wanted = generate(river, "kirsch", downstream=LINKS)
    turned = table[["downstream", "gauge"]]
    for form in (table, turned, array, pd.Series(LINKS), *tmp_path.iterdir()):
        xr.testing.assert_equal(generate(river, "kirsch", downstream=form), wanted)


def test_a_table_of_links_may_have_a_title_and_other_columns(river, tmp_path):
    wide = pd.DataFrame({"id": list(LINKS), "area": 1.5, "Downstream id": list(LINKS.values())})
    path = tmp_path / "links.csv"
    path.write_text("Our basin\n\n" + wide.to_csv(index=False), encoding="utf-8")
    for links in (wide, path):
        xr.testing.assert_equal(*(river.synth.gains(downstream=x) for x in (links, LINKS)))
    wide.rename(columns={"Downstream id": "other"}).to_csv(path, index=False)
    with pytest.raises(ValueError, match=r"line 1: .* one column headed 'downstream'"):
        river.synth.gains(downstream=path)


def test_gains_and_totals_convert_lazily_either_way(river):
    made = generate(river, "kirsch", downstream=LINKS, n_realizations=3)
    with nothing_computed():
        gains = made.synth.gains()
        again = gains.synth.totals()
    np.testing.assert_allclose(gains.flow, plain_gains(made.flow), atol=1e-5)
    xr.testing.assert_equal(gains.rain, made.rain)
    xr.testing.assert_allclose(again, made, atol=1e-5)
    inflows = plain_gains(river.flow)
    np.testing.assert_allclose(river.flow.synth.gains(downstream=LINKS), inflows, atol=1e-5)
    np.testing.assert_allclose(inflows.synth.totals(downstream=LINKS), river.flow, atol=1e-5)
    with pytest.raises(ValueError, match="pass downstream="):
        river.synth.gains()


def test_a_selection_links_the_gauges_that_are_left(ensemble):
    part = ensemble.flow.sel(site=["d", "a"])
    np.testing.assert_allclose(part.synth.gains(), plain_gains(part, {"a": "d"}), atol=1e-5)
    with pytest.raises(ValueError, match="gains of b have been left out"):
        ensemble.synth.gains().sel(site=["a", "c"]).synth.totals()


def test_a_factor_by_site_changes_that_gauge_s_own_inflow(ensemble):
    factor = xr.DataArray([0.5, 1, 1, 1, 1, 1], {"site": ensemble.site})
    changed = ensemble.flow.synth.rescale(mean=factor)
    lost = ensemble.flow - changed
    np.testing.assert_allclose(lost.sel(site="c"), ensemble.flow.sel(site="a") / 2, atol=1e-5)
    assert_network_holds(changed)
    assert_network_holds(ensemble.flow.synth.rescale(mean=0.7, std=1.1))


def test_daily_gains_add_up_to_the_month_s(days, ensemble):
    months = ensemble.isel(realization=slice(4))
    daily = months.synth.disaggregate(days, seed=1).compute()
    assert_network_holds(daily.flow)
    np.testing.assert_allclose(daily.flow.resample(time="MS").mean(), months.flow, atol=1e-6)
    gains = daily.synth.gains().flow.resample(time="MS").mean()
    np.testing.assert_allclose(gains, plain_gains(months.flow), atol=1e-5)


def test_models_and_files_keep_it(river, tmp_path):
    model = xsynth.Kirsch.fit(river, downstream=LINKS)
    model.to_netcdf(tmp_path / "model.nc")
    made = xsynth.open_model(tmp_path / "model.nc").generate(seed=1)
    xr.testing.assert_identical(made, model.generate(seed=1))
    for name in ("out.nc", "out.zarr"):
        made.synth.write(tmp_path / name)
        with load_written(tmp_path / name) as saved:
            np.testing.assert_array_equal(saved.synth.gains().flow, made.synth.gains().flow)


def test_a_network_saved_in_format_5_still_holds():
    model = xsynth.open_model(Path(__file__).parents[1] / "saved" / "network-format-5.nc")
    assert_network_holds(model.generate(n_years=100, seed=1))


def test_validation_judges_the_gains(river, ensemble, tmp_path):
    report = ensemble.synth.validate(river)
    assert report.summary().loc[[("std", "flow gain"), ("losing_share", "flow gain")], "ok"].all()
    report.to_html(tmp_path / "page.html")
    assert "flow gain" in (tmp_path / "page.html").read_text(encoding="utf-8")
    apart = generate(river, "kirsch", n_realizations=30).assign_coords(
        downstream=ensemble.downstream
    )
    assert not apart.synth.validate(river).summary().loc[("std", "flow gain"), "ok"]


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ({"a": "c", "c": "d", "d": "a"}, "loop: a -> c -> d -> a"),
        ({"a": "a"}, "loop: a -> a"),
        ({"a": "sea"}, "sea"),
        (pd.DataFrame([["a", "c"], ["a", "d"]]), "gives a more than one next gauge"),
        ({}, "links no gauge"),
    ],
)
def test_bad_links_are_named(river, links, message):
    with pytest.raises(ValueError, match=message):
        xsynth.Kirsch.fit(river, downstream=links)


def test_depths_cannot_be_added(river):
    with pytest.raises(ValueError, match="multiply a depth by its gauge's area"):
        xsynth.Kirsch.fit(river.flow.assign_attrs(units="mm"), downstream=LINKS)


def test_links_the_wrong_way_round_get_a_warning(river):
    with pytest.warns(UserWarning, match=r"less on average than those just above them: flow at a"):
        xsynth.Kirsch.fit(river, downstream={"c": "a"})


def test_the_commands_take_a_network_and_write_its_gains(river, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    river.to_netcdf("river.nc")
    pd.Series(LINKS, name="downstream").to_csv("links.csv", index_label="site")
    assert main(["kirsch", "river.nc", "-o", "out.nc", "--downstream", "links.csv"]) == 0
    assert main(["export", "out.nc", "--gains", "-o", "inflows"]) == 0
    wanted = plain_gains(xr.load_dataset("out.nc").flow).sel(site="d", realization=0)
    np.testing.assert_allclose(pd.read_csv("inflows/flow_d.csv").iloc[:, 1], wanted, atol=1e-5)
