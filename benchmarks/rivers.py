"""Droughts over many rivers. One river proves nothing, since its worst drought may be rare."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import synhydro
import xarray as xr
from common import colorado, monthly_rivers, record, row

import xsynth  # noqa: F401  (adds the accessor)

REALIZATIONS = 100
NEIGHBOURS = 5

# (time, site) record -> (realization, time, site) values
Generator = Callable[[xr.DataArray], np.ndarray]


def neighbourhoods() -> Iterator[xr.DataArray]:
    flows = monthly_rivers()
    for first in range(0, flows.sizes["site"], NEIGHBOURS):
        yield flows[:, first : first + NEIGHBOURS]


def measures(flows: np.ndarray, mean: np.ndarray) -> dict[str, np.ndarray]:
    """Of (..., time, site) flows; each is larger for a harsher drought, or else says 'driest'."""
    found = {}
    for share in (0.3, 0.5, 0.7, 0.9):
        lacking = worst = np.zeros_like(flows[..., 0, :])
        for inflow in np.moveaxis(flows, -2, 0):
            lacking = np.maximum(lacking + share * mean - inflow, 0)
            worst = np.maximum(worst, lacking)
        found[f"storage at {share:.0%}"] = worst
    for months in (3, 12, 60):
        spans = np.lib.stride_tricks.sliding_window_view(flows, months, axis=-2)
        found[f"driest {months} months"] = spans.sum(axis=-1).min(axis=-2)
    return found


def placings(ensemble: np.ndarray, real: np.ndarray, mean: np.ndarray) -> Iterator[dict]:
    """For each measure and river, how the real series stands among the synthetic ones."""
    wanted = measures(real, mean)
    for name, values in measures(ensemble, mean).items():
        sign = -1 if name.startswith("driest") else 1
        for ours, theirs in zip(values.T, wanted[name], strict=True):
            low, high = np.quantile(sign * ours, [0.05, 0.95])
            yield {
                "measure": name,
                "ratio": np.median(ours) / theirs if theirs > 1e-9 else np.nan,
                "harsher": sign * theirs > high,
                "inside": low <= sign * theirs <= high,
            }


def _ours(method: str) -> Generator:
    return lambda obs: getattr(obs.synth, method)(n_realizations=REALIZATIONS, seed=1).to_numpy()


def members(ensemble: synhydro.Ensemble) -> np.ndarray:
    return np.stack([member.to_numpy() for member in ensemble.data_by_realization.values()])


def _synhydro_kirsch(obs: xr.DataArray) -> np.ndarray:
    generator = synhydro.KirschGenerator()
    generator.fit(obs.to_pandas())
    return members(generator.generate(REALIZATIONS, n_years=len(obs) // 12, seed=1))


def _synhydro_smarta(obs: xr.DataArray) -> np.ndarray:
    months = obs.to_pandas()
    generator = synhydro.SMARTAGenerator()
    generator.fit(months.resample("YS").sum())
    annual = generator.generate(REALIZATIONS, n_years=len(obs) // 12, seed=1)
    annual.metadata.time_resolution = "YS"
    nowak = synhydro.NowakDisaggregator(input_timestep="annual", output_timestep="monthly")
    nowak.fit(months)
    return members(nowak.disaggregate(annual, seed=1))


def droughts() -> None:
    generators = {
        "Ilich": _ours("ilich"),
        "Kirsch": _ours("kirsch"),
        "SynHydro SMARTA": _synhydro_smarta,
        "SynHydro Kirsch": _synhydro_kirsch,
    }
    for name, generate in generators.items():
        table = pd.DataFrame(
            placing
            for obs in neighbourhoods()
            for placing in placings(generate(obs), obs.to_numpy(), obs.to_numpy().mean(axis=0))
        ).groupby("measure", sort=False)
        figures = (f"{measure} {ratio:.2f}" for measure, ratio in table["ratio"].median().items())
        harsher = table["harsher"].mean().max()
        row(f"Droughts, {name}", f"{'; '.join(figures)}; record harsher on up to {harsher:.0%}")


def single_basins() -> None:
    """Rivers that are not among the 90, to show how far one basin can stray."""
    basins = {
        "Colorado": colorado().sel(time=slice("1906", "2018")),
        "Sacramento": record("sacramento.nc").streamflow,
        "Danube": record("danube.nc").streamflow.resample(time="MS").mean(),
    }
    for name, obs in basins.items():
        obs = obs.astype(float).reset_coords(drop=True)
        ensemble = obs.synth.ilich(n_realizations=REALIZATIONS, seed=1, missing_values=[])
        found = placings(ensemble.to_numpy(), obs.to_numpy(), obs.to_numpy().mean(axis=0))
        ratios = pd.DataFrame(found).groupby("measure", sort=False)["ratio"].median()
        figures = (f"{measure} {ratio:.2f}" for measure, ratio in ratios.items())
        row(f"Droughts, Ilich, {name}, {obs.sizes['site']} gauges", "; ".join(figures))
