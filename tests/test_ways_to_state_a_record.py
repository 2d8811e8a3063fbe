"""One physical record, stated in many ways. Every operation must give the same physical answer.

The record has flow and rain in hours, over years without a leap day, so that every calendar but
the 360-day one has the same dates. That one is compared with itself.
"""

import functools
import warnings
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import tables
import xarray as xr
from hecdss import HecDss
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from tests.helpers import generate
from xsynth.accessor import SynthAccessor

HOURS = {"h": 1, "6h": 6, "D": 24}


class Way(NamedTuple):
    step: str = "D"
    amount: bool = False
    size: str = "m3"
    stamps: str = "start"
    calendar: str = "standard"
    only_wet_rows: bool = False

    @property
    def cubic_metres(self):
        return {"m3": 1.0, "km3": 1e9, "L": 1e-3}[self.size]

    @property
    def options(self):
        return {"stamps": self.stamps, "absent": "zero" if self.only_wet_rows else None}


@pytest.fixture(scope="module")
def truth():
    """(hour, site) flow in m3 s-1, of two rivers that both dry up at times."""
    rng, n_hours = np.random.default_rng(0), 12 * 366 * 24
    storms = (rng.random((n_hours, 1)) < 0.004) * rng.gamma(0.7, 40, (n_hours, 2))
    flow = np.maximum(lfilter([0.02], [1, -0.99], storms, axis=0) - 0.004, 0)
    flow[:24] += 0.1
    return flow


@functools.cache
def edges_of(step, calendar):
    objects = calendar != "standard"
    return xr.date_range("2001", "2013", freq=step, calendar=calendar, use_cftime=objects)


def stated(truth, way):
    hours, time = HOURS[way.step], edges_of(way.step, way.calendar)
    rates = truth[: (len(time) - 1) * hours].reshape(-1, hours, 2).mean(axis=1) / way.cubic_metres
    values, units = (rates * 3600 * hours, way.size) if way.amount else (rates, f"{way.size} s-1")
    dates = time[1:] if way.stamps == "end" else time[:-1]
    record = xr.DataArray(values, {"time": dates, "site": ["a", "b"]}, name="flow")
    listed = (record > 0).any("site") | (record.time == dates[-1]) | (not way.only_wet_rows)
    return record.assign_attrs(units=units).isel(time=listed.to_numpy())


def physical(values, way, days=1):
    """In m3 s-1, from values that are each for so many days."""
    return np.asarray(values) * way.cubic_metres / (86_400 * np.asarray(days) if way.amount else 1)


def in_si(value, units):
    return xr.DataArray(value, attrs={"units": units})


DEMAND, CAPACITY = in_si(0.1, "m3 s-1"), in_si(2e5, "m3")


class Case(NamedTuple):
    way: Way
    record: xr.DataArray
    months: xr.DataArray
    days: xr.DataArray
    folder: object

    def monthly(self, values):
        return physical(values, self.way, values.time.dt.days_in_month.broadcast_like(values))

    def daily(self, values):
        return physical(values, self.way)

    def volume(self, values):
        return np.asarray(values) * self.way.cubic_metres


def case_of(truth, way, folder):
    record = stated(truth, way)
    months = generate(record, "kirsch", n_realizations=6, n_years=12, check=False, **way.options)
    months = months.compute()
    return Case(way, record, months, months.synth.disaggregate(record, seed=1).compute(), folder)


def drawn(ax):
    plt.close(ax.figure)
    return np.hstack([line.get_ydata() for line in ax.lines])


def for_pywr(c):
    c.days.synth.to_pywr(c.folder / "out.h5", overwrite=True)
    with tables.open_file(c.folder / "out.h5") as file:
        return c.daily(file.get_node("/flow_a")[:])


def for_hec(c):
    path = c.days.head(realization=1, time=99).synth.to_dss(c.folder / "out.dss", overwrite=True)[0]
    with HecDss(str(c.folder / "out.dss")) as file:
        assert file.get(path).data_type == ("PER-CUM" if c.way.amount else "PER-AVER")
        return c.daily(file.get(path).values)


def written(c):
    c.days.synth.write(c.folder / "out.nc", overwrite=True)
    return c.daily(xr.load_dataset(c.folder / "out.nc").flow)


def tabulated(c):
    path = c.days.synth.to_csv(c.folder / "tables", overwrite=True)[0]
    return c.daily(pd.read_csv(path, index_col=0))


def refitted(c):
    made = generate(c.record, "ilich", n_realizations=50, n_years=20, check=False, **c.way.options)
    return c.monthly(made.compute()).mean()


# A month's amount and its rate rank alike, but for the days of February. So answers that rest on
# the ensemble's draws are close, and those of the record alone are exact.
OF_THE_RECORD = {
    "describe": lambda c: [
        c.record.synth.describe(**c.way.options).time_method.item()
        == ("sum" if c.way.amount else "mean")
    ],
    "validate": lambda c: c.months.synth.validate(c.record).statistics.lag1_record.mean(),
    "droughts": lambda c: c.months.synth.droughts(c.record, n_worst=1).duration,
}
OF_THE_ENSEMBLE = {
    "kirsch": lambda c: c.monthly(c.months).mean(),
    "ilich": refitted,
    "disaggregate": lambda c: c.daily(c.days).mean(),
    "rescale": lambda c: c.daily(c.days.synth.rescale(mean=0.8)).mean(),
    "gains": lambda c: c.daily(c.days.synth.gains(downstream={"a": "b"})).mean(),
    "totals": lambda c: c.daily(c.days.synth.totals(downstream={"a": "b"})).mean(),
    "storage": lambda c: c.volume(c.months.synth.storage(demand=DEMAND)).mean(),
    "reliability": lambda c: c.months.synth.reliability(
        demand=DEMAND, capacity=CAPACITY
    ).volumetric_reliability.mean(),
    "reservoir": lambda c: c.daily(
        c.days.synth.reservoir(demand=DEMAND, capacity=CAPACITY).release
    ).mean(),
    "firm_yield": lambda c: physical(
        c.days.synth.firm_yield(capacity=CAPACITY * 10), c.way
    ).mean(),
    "drought_events": lambda c: c.volume(c.months.synth.drought_events(c.record).deficit.sum()),
    "design_droughts": lambda c: c.months.synth.design_droughts(return_period=5).level.mean(),
    "drought_levels": lambda c: c.months.synth.drought_levels(windows=[12], return_periods=[5]),
    "plot_drought_levels": lambda c: drawn(
        c.months.synth.plot_drought_levels(c.record, windows=[12], return_periods=[2, 5])
    ).mean(),
    "return_levels": lambda c: physical(
        c.days.synth.return_levels(windows=[30], return_periods=[2]), c.way, 30
    ).mean(),
    "plot_return_levels": lambda c: physical(
        drawn(c.days.synth.plot_return_levels(c.record, windows=[30], return_periods=[2, 5])),
        c.way, 30,
    ).mean(),
    "representative": lambda c: c.daily(c.days.synth.representative(6)).mean(),
    "plot_traces": lambda c: c.daily(drawn(c.days.synth.plot_traces())).mean(),
    "write": lambda c: written(c).mean(),
    "to_csv": lambda c: tabulated(c).mean(),
    "to_pywr": lambda c: for_pywr(c).mean(),
    "to_dss": lambda c: for_hec(c).size,
}  # fmt: skip
QUESTIONS = OF_THE_RECORD | OF_THE_ENSEMBLE


def ways(seed, calendar):
    """Three, which between them differ from the plainest in everything."""
    rng = np.random.default_rng(seed)
    traits = [list(HOURS), [True, True, False], ["m3", "km3", "L"], ["end", "end", "start"]]
    shuffled = [rng.permutation(values).tolist() for values in (*traits, [True, False, False])]
    return [Way(*own[:4], calendar, own[4]) for own in zip(*shuffled, strict=True)]


def test_every_method_of_the_accessor_is_asked():
    assert set(QUESTIONS) == {name for name in vars(SynthAccessor) if not name.startswith("_")}


@pytest.mark.parametrize(("seed", "calendar"), [(0, "standard"), (1, "noleap"), (2, "360_day")])
def test_every_operation_gives_the_same_physical_answer(truth, seed, calendar, tmp_path):
    # The exports for other models need real days.
    skipped = () if calendar == "standard" else ("to_dss", "to_pywr", "plot_traces")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        plain, *others = (
            case_of(truth, way, tmp_path) for way in [Way(calendar=calendar), *ways(seed, calendar)]
        )
        for name in QUESTIONS.keys() - set(skipped):
            right = QUESTIONS[name](plain)
            for other in others:
                assert_allclose(QUESTIONS[name](other), right, 0.05, err_msg=f"{name}, {other.way}")


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "all_leap"])
def test_a_record_needs_exactly_the_same_storage(truth, calendar):
    for way in ways(7, calendar):
        hours = HOURS[way.step]
        n_steps = stated(truth, way._replace(only_wet_rows=False)).sizes["time"]
        inflow = truth[: n_steps * hours].reshape(-1, hours, 2).mean(axis=1)
        lacking = np.vstack([[0, 0], np.cumsum((0.1 - inflow) * 3600 * hours, axis=0)])
        found = stated(truth, way).synth.storage(demand=DEMAND, **way.options) * way.cubic_metres
        assert_allclose(found, (lacking - np.minimum.accumulate(lacking)).max(axis=0), 1e-6)
