"""Speed beside SynHydro and beside the paper's algorithm, timed in the same run."""

import logging

import numpy as np
import synhydro
import xarray as xr
from common import basin, row, seconds, side_by_side

import xsynth

logging.disable(logging.WARNING)  # SynHydro remarks on every daily record


def _frame(array: xr.DataArray):
    return array.transpose("time", "site").to_pandas().rename(columns=str)


def kirsch() -> None:
    obs = xsynth.example()
    frame = _frame(obs.streamflow)
    for freq, count in (("monthly", 10_000), ("weekly", 2_000)):

        def ours(freq=freq, count=count):
            obs.synth.kirsch(n_realizations=count, n_years=100, seed=1, freq=freq).compute()

        def theirs(freq=freq, count=count):
            generator = synhydro.KirschGenerator()
            generator.fit(frame, timestep=freq)
            generator.generate(n_realizations=count, n_years=100, seed=1)

        ours()
        mine, peer = seconds(ours, 5), seconds(theirs, 1)
        row(
            f"Kirsch, {freq}, {count:,} x 100 years x 4 sites",
            f"{mine:.2f} s; SynHydro {peer:.1f} s; {peer / mine:.0f} times",
            "40 times" if freq == "monthly" else "",
            freq != "monthly" or peer / mine >= 40,
        )


def ilich() -> None:
    obs = xsynth.example()

    def ours():
        obs.synth.ilich(n_realizations=1000, n_years=100, seed=1).compute()

    def theirs():
        generator = synhydro.KirschGenerator()
        generator.fit(_frame(obs.streamflow))
        generator.generate(n_realizations=1000, n_years=100, seed=1)

    ours()
    mine, peer = seconds(ours), seconds(theirs)
    row(
        "Ilich, monthly, 1,000 x 100 years x 4 sites",
        f"{mine:.2f} s; SynHydro's Kirsch {peer:.1f} s; {mine / peer:.2f} times as long",
        "1.5 times as long",
        mine <= 1.5 * peer,
    )


def _published_trial(pool: np.ndarray) -> None:
    """The statistics behind D, from scratch, as Algorithm 3 does after every swap."""
    for before, after in ((-1, 0), (-2, 0), (-1, 1)):
        left, right = ((x - x.mean(0)) / x.std(0) for x in (pool[:-1, before], pool[1:, after]))
        left.T @ right
    totals = pool.sum(axis=1)
    totals = totals - totals.mean(axis=0)
    [(totals[:-lag] * totals[lag:]).sum(axis=0) for lag in range(1, 14)] / (totals**2).sum(axis=0)


def printed_algorithm() -> None:
    obs = basin()

    def ours():
        return obs.synth.ilich(n_years=1000, freq="weekly", seed=1).compute()

    pool = np.concatenate([v.to_numpy()[0] for v in ours().data_vars.values()], axis=1)
    pool = pool.reshape(1000, 52, 11)
    mine, trials = side_by_side(ours, lambda: [_published_trial(pool) for _ in range(1000)])
    sweep = trials / 1000 * 1e6
    row(
        "Ilich, weekly, 1,000 years x 11 series",
        f"{mine:.2f} s; one sweep of Algorithm 3 {sweep:,.0f} s; {sweep / mine:.0f} times",
        "300 times",
        sweep / mine >= 300,
    )


def daily() -> None:
    obs = xsynth.example()
    pipeline = synhydro.KirschNowakPipeline()
    pipeline.fit(_frame(obs.streamflow))

    def ours():
        monthly = obs.synth.kirsch(n_realizations=500, n_years=50, seed=1)
        return monthly.synth.disaggregate(obs, seed=1).compute()

    per_realization = ours().streamflow[0].size
    mine = seconds(ours) / (500 * per_realization) * 1e9
    peer = seconds(lambda: pipeline.generate(n_realizations=20, n_years=50, seed=1), 1)
    peer *= 1e9 / (20 * per_realization)
    row(
        "Kirsch to daily, 50 years x 4 sites, per value",
        f"{mine:.0f} ns; SynHydro {peer:,.0f} ns; {peer / mine:.0f} times",
        "100 times",
        peer / mine >= 100,
    )


def validation() -> None:
    obs = xsynth.example().resample(time="MS").mean()
    ensemble = obs.synth.kirsch(n_realizations=200, seed=1).compute()
    members = synhydro.Ensemble({k: _frame(member) for k, member in enumerate(ensemble.streamflow)})
    shared = [
        "mean", "std", "skewness", "minimum", "maximum", "lag1_autocorrelation", "acf", "hurst",
        "seasonal", "annual", "spatial", "fdc",
    ]  # fmt: skip
    ensemble.synth.validate(obs)
    mine = seconds(lambda: ensemble.synth.validate(obs).summary())
    peer = seconds(lambda: synhydro.verify(members, _frame(obs.streamflow), shared).summary(), 1)
    row(
        "Validation, 200 x 80 years x 4 sites",
        f"{mine:.2f} s; SynHydro {peer:.1f} s; {peer / mine:.0f} times",
        "20 times",
        peer / mine >= 20,
    )
