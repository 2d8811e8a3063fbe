"""Cross xarray's common edits, in random chains, with every public operation.

An edit that keeps an ensemble's meaning must keep every answer. One that loses something must be
answered with a warning or a refusal.
"""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import tables
import xarray as xr
from hecdss import HecDss
from numpy.testing import assert_allclose

from tests.helpers import generate, load_written, made_up_basin, without_provenance
from xsynth.accessor import SynthAccessor
from xsynth.data.invented import hourly_station, weather_station

CFS = 0.3048**-3
CLIMATES = xr.DataArray([1, 0.7], {"climate": ["now", "dry"]})
HOTTEST = 31


class Study(NamedTuple):
    """An ensemble and its records, and what the edits have made of their names and units."""

    ens: xr.Dataset
    obs: xr.Dataset
    hours: xr.Dataset
    folder: Path
    names: Mapping = {}
    cfs: float = 1.0
    kelvin: float = 0.0

    def name(self, first_name):
        return self.names.get(first_name, first_name)

    @property
    def flow(self):
        return self.ens[self.name("flow")]

    @property
    def gauged(self):
        return self.obs[self.name("flow")]

    def plain(self, answer):
        """Its numbers, in one order."""
        site = self.name("site")
        answer = answer.compute().sortby([site] if site in answer.dims else [])
        dims = sorted(answer.dims, key=lambda dim: "site" if dim == site else dim)
        return answer.transpose(*dims).to_numpy().ravel()

    def as_first_stated(self, made):
        """Flow, rain, and the lowest and highest temperatures."""
        flow, rain, low, high = (made[self.name(x)] for x in ("flow", "rain", "tasmin", "tasmax"))
        return flow / self.cfs, rain, low - self.kelvin, high - self.kelvin


def edited(s, edit, **changes):
    return s._replace(ens=edit(s.ens), obs=edit(s.obs), hours=edit(s.hours), **changes)


def renamed(s, **names):
    now = {s.name(first): new for first, new in names.items() if s.name(first) != new}

    def edit(ds):
        return ds.rename({old: new for old, new in now.items() if old in ds.variables})

    return edited(s, edit, names={**s.names, **names})


def converted(s, names, scale, offset, units):
    arrays = [s.ens[s.name(name)] for name in names]
    return s.ens.assign(
        {x.name: (x * scale + offset).assign_attrs(x.attrs, units=units) for x in arrays}
    )


def in_cfs(s):
    return s._replace(ens=converted(s, ["flow"], CFS / s.cfs, 0, "cfs"), cfs=CFS)


def in_kelvin(s):
    ens = converted(s, ["tasmin", "tasmax"], 1, 273.15 - s.kelvin, "K")
    return s._replace(ens=ens, kelvin=273.15)


def stored(s):
    path = s.folder / f"{len(list(s.folder.iterdir()))}.nc"
    s.ens.to_netcdf(path)
    return s._replace(ens=load_written(path))


def merged_with_another(s):
    other = xr.ones_like(s.flow).drop_attrs(deep=False).to_dataset(name="other")
    both = xr.merge([other.assign_attrs(title="Another"), s.ens], compat="override")
    return s._replace(ens=both.drop_vars("other"))


def of_ensemble(edit):
    return lambda s: s._replace(ens=edit(s.ens))


EDITS = {
    "computed": of_ensemble(xr.Dataset.compute),
    "rechunked": lambda s: s._replace(
        ens=s.ens.chunk({"realization": 5, "time": 100, s.name("site"): 1})
    ),
    "transposed": lambda s: s._replace(ens=s.ens.transpose(s.name("site"), "time", ...)),
    "sites reversed": lambda s: s._replace(ens=s.ens.isel({s.name("site"): slice(None, None, -1)})),
    "variables reversed": of_ensemble(lambda x: x[list(x)[::-1]]),
    "variables renamed": lambda s: renamed(
        s, flow="Sun_Valley", rain="p", tasmin="tn", tasmax="tx"
    ),
    "dimension renamed": lambda s: renamed(s, site="gauge"),
    "realizations relabelled": of_ensemble(
        lambda x: x.assign_coords(realization=x.realization.values)
    ),
    "in cfs": in_cfs,
    "in kelvin": in_kelvin,
    "through a file": stored,
    "halves joined": of_ensemble(
        lambda x: xr.concat(
            [x.head(realization=3), x.isel(realization=slice(3, None))], "realization"
        )
    ),
    "rebuilt": of_ensemble(lambda x: xr.Dataset({name: x[name] for name in x})),
    "merged": merged_with_another,
    "without global attributes": of_ensemble(lambda x: x.drop_attrs(deep=False)),
    "times one": of_ensemble(lambda x: x.map(lambda v: (v * 1).assign_attrs(v.attrs))),
}


def means(s, made):
    return [s.plain(x.mean(["realization", "time"])) for x in s.as_first_stated(made)]


def described(s):
    table = s.ens.synth.describe().loc[[s.name(x) for x in ("flow", "rain", "tasmin", "tasmax")]]
    assert list(table.kind) == ["flow", "precipitation", "temperature", "temperature"]
    return [table.aggregation.str.contains("sum"), table.order.str.len() > 0]


def refitted(s, method):
    made = generate(s.ens.isel(realization=0), method, n_realizations=100, check=False)
    flow, _, low, high = s.as_first_stated(made.compute())
    # Other series may draw other years, so only what any right ensemble shows is compared.
    close = abs(flow.mean() * s.cfs / s.flow.isel(realization=0).mean() - 1) < 0.1
    return [close, (low <= high).all(), made.time.dt.month[0]]


def finer(s):
    days = s.ens.isel(realization=[0, 1]).synth.disaggregate(s.obs, seed=1).compute()
    _, _, low, high = s.as_first_stated(days)
    drier = (
        s.ens[s.name("rain")].isel(realization=0).synth.disaggregate(s.obs, wet_days=0.9, seed=1)
    )
    wanted = [s.name("flow"), s.name("tasmin"), s.name("tasmax")]
    hours = days[wanted].head(time=60).synth.disaggregate(s.hours, freq="hourly", seed=1).compute()
    heat = hours.tas - (273.15 if hours.tas.units == "K" else 0)
    return [
        *means(s, days),
        (drier >= 1).sum() < (days[s.name("rain")].isel(realization=0) >= 1).sum(),
        (low <= high).all(),
        high.max(),
        s.plain(hours[s.name("flow")].mean("time") / s.cfs),
        abs(heat.max() - high.head(time=60).max()) < 1e-6,
    ]


def changed(s):
    made = s.ens.synth.rescale(mean=CLIMATES, std=1, shift=xr.DataArray(9, attrs={"units": "K"}))
    return [*means(s, made), s.as_first_stated(made)[-1].max()]


def scenarios(s):
    made = s.flow.synth.rescale(mean=CLIMATES).transpose(..., "climate")
    return [s.plain(made.synth.drought_levels(windows=[12], return_periods=[10]))]


def on_network(s, call):
    made = getattr(s.ens.synth, call)(downstream={"001": "002"})
    return means(s, made)


def supply(s, call, **more):
    demand = xr.DataArray(2.0, attrs={"units": "m3 s-1"})
    capacity = xr.DataArray(2e7, attrs={"units": "m3"})
    asked = {"demand": demand, "capacity": capacity, "initial": capacity.copy(data=1e7)}
    return getattr(s.ens.synth, call)(**asked, variables=s.name("flow"), **more)


def stored_volume(s):
    return [s.plain(s.flow.synth.storage(demand=2 * s.cfs)) / s.cfs]


def firm(s):
    return [s.plain(s.flow.synth.firm_yield(capacity=2e7 * s.cfs, return_period=10)) / s.cfs]


def levels(s):
    return [s.plain(x) for x in s.as_first_stated(s.ens.synth.return_levels(return_periods=[5]))]


def drawn(ax, scale=1.0):
    heights = [np.sort(line.get_ydata()) / scale for line in ax.lines if len(line.get_ydata()) > 2]
    plt.close(ax.figure)
    assert heights
    return heights


def at_one_gauge(s):
    return f"{s.name('flow')} at 002"


def written(s):
    s.ens.synth.write(s.folder / "out.nc", overwrite=True)
    return means(s, xr.load_dataset(s.folder / "out.nc"))


def tabulated(s):
    s.flow.synth.to_csv(s.folder / "tables", overwrite=True)
    return [pd.read_csv(s.folder / "tables" / f"{s.name('flow')}_002.csv", index_col=0) / s.cfs]


def for_pywr(s):
    s.flow.synth.to_pywr(s.folder / "out.h5", overwrite=True)
    with tables.open_file(s.folder / "out.h5") as file:
        return [file.get_node(f"/{s.name('flow')}_002")[:] / s.cfs]


def for_hec(s):
    paths = s.flow.head(realization=1).synth.to_dss(s.folder / "out.dss", overwrite=True)
    with HecDss(str(s.folder / "out.dss")) as file:
        return [np.array(file.get(next(p for p in paths if "/002/" in p)).values) / s.cfs]


QUESTIONS = {
    "describe": described,
    "kirsch": lambda s: refitted(s, "kirsch"),
    "ilich": lambda s: refitted(s, "ilich"),
    "validate": lambda s: [
        np.sort(s.flow.synth.validate(s.obs).statistics.annual_mean_record, axis=None) / s.cfs
    ],
    "disaggregate": finer,
    "rescale": changed,
    "gains": lambda s: on_network(s, "gains"),
    "totals": lambda s: on_network(s, "totals"),
    "storage": stored_volume,
    "reliability": lambda s: [s.plain(x) for x in supply(s, "reliability").values()],
    "reservoir": lambda s: [s.plain(supply(s, "reservoir").spill) / s.cfs],
    "firm_yield": firm,
    "droughts": lambda s: [np.sort(s.flow.synth.droughts(s.gauged, n_worst=2).return_period)],
    "drought_events": lambda s: [np.sort(s.flow.synth.drought_events(s.gauged).deficit) / s.cfs],
    "design_droughts": lambda s: [s.ens.synth.design_droughts(return_period=10, n_events=2).level],
    "drought_levels": scenarios,
    "plot_drought_levels": lambda s: drawn(
        s.flow.synth.plot_drought_levels(s.gauged, windows=[12], return_periods=[2, 5, 10])
    ),
    "return_levels": levels,
    "plot_return_levels": lambda s: drawn(
        s.ens.synth.plot_return_levels(s.obs, at_one_gauge(s), return_periods=[2, 5, 10]), s.cfs
    ),
    "representative": lambda s: [np.sort(s.ens.synth.representative(3).realization)],
    "plot_traces": lambda s: drawn(s.ens.synth.plot_traces(series=at_one_gauge(s)), s.cfs),
    "write": written,
    "to_csv": tabulated,
    "to_pywr": for_pywr,
    "to_dss": for_hec,
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    basin = made_up_basin(20).drop_vars("area").isel(site=[0, 1])
    heat = weather_station(21)[["tasmin", "tasmax"]].head(time=basin.sizes["time"])
    obs = basin.merge(heat.assign_coords(time=basin.time))
    obs["tasmax"] = obs.tasmax.clip(max=HOTTEST)
    hours = hourly_station(2)[["tas"]]
    hours["flow"] = (
        basin.flow.head(time=hours.sizes["time"] // 24 + 1)
        .assign_coords(time=lambda x: pd.date_range(hours.indexes["time"][0], periods=len(x)))
        .interp(time=hours.time)
    )
    options = {
        "year_start_month": 10,
        "bounds": {"tasmax": (None, HOTTEST)},
        "mask": "001:1965:1966",
    }
    with pytest.warns(UserWarning, match="filled gaps"):
        ens = generate(
            obs, "ilich", n_realizations=12, n_years=19, check=False, gaps="fill", **options
        )
    return Study(ens, obs, hours, tmp_path_factory.mktemp("edits"))


def answer(question, s):
    """With the warnings that it gave, less their names and numbers."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        numbers = np.hstack([np.ravel(np.asarray(x, float)) for x in QUESTIONS[question](s)])
    return numbers, [str(w.message) for w in caught if w.category is UserWarning]


def chains(seed):
    """Two chains, which have every edit between them."""
    return np.array_split(np.random.default_rng(seed).permutation(list(EDITS)), 2)


def test_every_method_of_the_accessor_is_asked():
    assert set(QUESTIONS) == {name for name in vars(SynthAccessor) if not name.startswith("_")}


@pytest.mark.parametrize("question", QUESTIONS)
def test_no_chain_of_edits_changes_an_answer(study, question):
    right, _ = answer(question, study)
    for chain in chains(list(QUESTIONS).index(question)):
        s = study
        for edit in chain:
            s = EDITS[edit](s)
        assert_allclose(answer(question, s)[0], right, 1e-4, 1e-6, err_msg=", ".join(chain))


LOSSES = {
    "sites relabelled": lambda s: edited(s, lambda x: x.assign_coords(site=["1", "002"])),
    "units unknown": lambda s: s._replace(ens=converted(s, ["flow"], 1, 0, "buckets")),
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("question", ["validate", "disaggregate", "droughts", "drought_events"])
def test_an_edit_that_loses_something_is_answered_aloud(study, question, loss):
    _, usual = answer(question, study)
    try:
        _, said = answer(question, LOSSES[loss](study))
    except ValueError as error:
        said = [str(error)]
    assert any(re.search("label|unit|buckets", text) for text in set(said) - set(usual))


@pytest.fixture(scope="module")
def dammed():
    """Two gauges, the second of which loses half of its flow from 1981 on."""
    flow = made_up_basin().flow.isel(site=[0, 1]).drop_vars("area")
    return flow.where((flow.time.dt.year < 1981) | (flow.site == "001"), flow / 2)


def fit(record, **options):
    asked = {"n_realizations": 6, "n_years": 20, "start_year": 2001, "check": False} | options
    return generate(record, "ilich", **asked).compute()


def numbered(joined):
    return joined.assign_coords(realization=np.arange(joined.sizes["realization"]))


# Each takes runs of the years before and after the dam, and gives what should be the later ones.
COMBINATIONS = {
    "along a new dimension": lambda a, b: xr.concat([a, b], pd.Index([0, 1], name="era")),
    "and selected again": lambda a, b: xr.concat([a, b], pd.Index([0, 1], name="era")).sel(era=1),
    "along realization": lambda a, b: xr.concat([a, b], "realization"),
    "and numbered afresh": lambda a, b: numbered(xr.concat([a, b], "realization")),
    "along site": lambda a, b: xr.concat([a.isel(site=[0]), b.isel(site=[1])], "site"),
    "merged": lambda a, b: xr.merge([a.rename("before"), b], compat="override"),
    "added": lambda a, b: (0 * a + b).assign_attrs(a.attrs),
    "filled": lambda a, b: a.where(False).fillna(b),
}


@pytest.mark.parametrize("combination", COMBINATIONS)
def test_different_fits_are_never_combined_in_silence(dammed, combination):
    first = dammed.isel(site=[0]) if combination == "along site" else dammed
    combined = COMBINATIONS[combination](fit(first, until=1980), fit(dammed, since=1981))
    record = xr.Dataset({"before": dammed, "flow": dammed}) if combination == "merged" else dammed
    with pytest.warns(UserWarning, match="join|different values of") as caught:
        combined.synth.drought_events(record)
    assert len(caught) <= 2
    if combination != "merged":
        events = combined.synth.drought_events(record, since=1981, until=False)
        assert events.deficit.sum() > 0


def test_a_piece_of_a_join_is_not_judged_as_the_plain_fit_before_it(dammed):
    plain, later = fit(dammed, n_realizations=30), fit(dammed, n_realizations=30, since=1981)
    joined = xr.concat([plain, later], pd.Index(["all", "later"], name="era"))
    with pytest.warns(UserWarning, match="flow at 002 no longer has the mean"):
        joined.sel(era="later").synth.drought_events(dammed)
    for ordinary in (joined.sel(era="all"), 0.6 * plain):
        assert len(ordinary.synth.drought_events(dammed))


@pytest.mark.parametrize("lazy", [False, True])
def test_units_that_a_join_or_a_sum_has_made_false_are_noticed(dammed, lazy):
    ens, in_cfs = fit(dammed), fit((dammed * CFS).assign_attrs(units="ft3 s-1"))
    sums = ens.synth.disaggregate(dammed, seed=1).compute().resample(time="MS").sum()
    for slip in (numbered(xr.concat([ens, in_cfs], "realization")), sums):
        with pytest.warns(UserWarning, match=r"[2-4]\d times larger than in the record"):
            (slip.chunk(realization=4) if lazy else slip).synth.storage(demand=1).compute()
    for ordinary in (0.25 * ens, (ens * CFS).assign_attrs(units="ft3 s-1"), ens - ens.mean()):
        ordinary.synth.storage(demand=1).compute()


def test_the_parts_of_a_job_array_and_unchanged_fits_stay_quiet(dammed):
    asked = {"since": 1981, "uncertainty": True}
    parts = [fit(dammed, n_realizations=3, first_realization=k, **asked) for k in (0, 3)]
    joined, whole = xr.concat(parts, "realization"), fit(dammed, **asked)
    pd.testing.assert_frame_equal(*(x.synth.drought_events(dammed) for x in (joined, whole)))


def test_an_outlook_that_was_scaled_by_hand_is_noticed(dammed):
    given = dammed.sel(time=slice("2000-04-25"))
    outlook = fit(dammed, n_realizations=50, n_years=1, start_year=None, given=given)
    for unchanged in (outlook, outlook.synth.rescale(mean=1.3)):
        unchanged.synth.disaggregate(dammed, seed=1).compute()
    scaled = (1.3 * outlook).assign_attrs(outlook.attrs)
    for call in (lambda: scaled.synth.disaggregate(dammed), lambda: scaled.synth.rescale(mean=0.9)):
        with pytest.warns(UserWarning, match="no longer fits the days that were given"):
            call().compute()


def test_a_new_name_that_says_another_kind(dammed):
    ens = fit(dammed).to_dataset()
    ens["demand"] = xr.full_like(ens.flow, 150)
    with pytest.warns(UserWarning, match=r"demand was made from flow.*'demand': 'loss'"):
        ens.synth.describe()
    assert ens.synth.describe(kind={"demand": "loss"}).kind["demand"] == "loss"


def test_another_tools_ensemble_is_decoded_and_screened(dammed):
    foreign = without_provenance(fit(dammed)).round(2)
    right = foreign.synth.storage(demand=1)
    packed = (100 * foreign).round().astype("int32").assign_attrs(foreign.attrs, scale_factor=0.01)
    assert_allclose(packed.synth.storage(demand=1), right)
    foreign[2, 100, 0] = -999
    with pytest.raises(ValueError, match=r"flow at 001 holds -999.*missing_values=\[-999\]"):
        foreign.synth.storage(demand=1)
    found = foreign.synth.storage(demand=1, missing_values=[-999])
    assert_allclose(found, right.where((right.realization != 2) | (right.site != "001")))


def test_results_go_back_in_and_out_to_a_file(dammed, tmp_path):
    ens, asked = fit(dammed), {"capacity": 3e7, "demand": 1.5}
    whole, early = (x.synth.reservoir(**asked) for x in (ens, ens.head(time=100)))
    late = ens.isel(time=slice(100, None)).synth.reservoir(initial=early.storage[:, -1], **asked)
    assert_allclose(late.storage, whole.storage[:, 100:], atol=1e-3)
    levels = ens.synth.return_levels(return_periods=[2])
    levels.synth.write(tmp_path / "levels.nc")
    xr.testing.assert_allclose(xr.load_dataarray(tmp_path / "levels.nc"), levels)


@pytest.mark.filterwarnings("ignore:limits or order keep")
def test_later_bounds_outlast_the_loss_of_a_variables_attributes(dammed):
    record = dammed.isel(site=[0]).to_dataset()
    days = fit(record).synth.disaggregate(record, seed=1, bounds=(0, 4))
    bare = days.assign(flow=days.flow.drop_attrs(deep=False).assign_attrs(units="m3 s-1"))
    assert bare.synth.rescale(mean=1.2).flow.max() == pytest.approx(4)
