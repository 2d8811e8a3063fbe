"""River networks: whether totals and gains are both right, and what that costs."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from common import at_most, colorado, has, many_rivers, path_of, record, row, side_by_side
from rivers import measures

import xsynth
from xsynth.kernels.networks.reconciliation import Weights, reconcile
from xsynth.kernels.networks.tree import Reaches, Tree

Links = dict[str, str]
DELAWARE = {"01434000": "01438500", "01438500": "01463500", "01440000": "01463500"}
YEARS = 10_000


def _colorado_links() -> Links:
    return dict(pd.read_csv(path_of("colorado_network.csv"), dtype=str).dropna().to_numpy()[:, :2])


def _real_networks() -> Iterator[tuple[str, xr.DataArray, Links]]:
    yield "Delaware", xsynth.example().streamflow.resample(time="MS").mean(), DELAWARE
    if has("colorado.csv"):
        yield "Colorado", colorado().sel(time=slice("1906", "2018")), _colorado_links()
    for name in ("Sacramento", "Danube"):
        if has(file := f"{name.lower()}.nc"):
            flow = record(file).streamflow.astype(float).resample(time="MS").mean()
            links = zip(flow.site.to_numpy(), flow.downstream.to_numpy(), strict=True)
            yield name, flow.drop_vars("downstream"), {a: b for a, b in links if b}


def _to_gains(sites: list[str], links: Links) -> np.ndarray:
    """The matrix that turns (..., site) totals into gains."""
    matrix = np.eye(len(sites))
    for above, below in links.items():
        matrix[sites.index(above), sites.index(below)] = -1
    return matrix


def _spread(flows: np.ndarray) -> np.ndarray:
    """By site: the standard deviation about each month's own mean."""
    return np.sqrt(flows.reshape(-1, 12, flows.shape[-1]).var(axis=0, ddof=1).mean(axis=0))


def _compared(totals: np.ndarray, real: np.ndarray, to_gains: np.ndarray) -> str:
    """Of (realization, time, site) and (time, site) totals."""
    nested, mean = (to_gains < 0).any(axis=0), real.mean(axis=0)
    gains, real_gains = (totals @ to_gains)[..., nested], (real @ to_gains)[:, nested]
    storage = [measures(flows, mean)["storage at 70%"] for flows in (totals, real)]
    ratios = {
        "spread of gains": _spread(gains) / _spread(real_gains),
        "spread of totals": _spread(totals) / _spread(real),
        "storage at 70%": np.median(storage[0], axis=0) / storage[1],
    }
    rounding = -1e-9 * mean[nested]
    losing = (gains < rounding).mean(axis=(0, 1)) - (real_gains < rounding).mean(axis=0)
    negative = (totals < -1e-9 * mean).mean(axis=(0, 1))[real.min(axis=0) >= 0]
    figures = (f"{name} {r.min():.2f}-{r.max():.2f}" for name, r in ratios.items())
    return "; ".join(
        [*figures, f"losing months {abs(losing).max():.3f}", f"negative {negative.max():.2%}"]
    )


def gains() -> None:
    for name, obs, links in _real_networks():
        to_gains = _to_gains(obs.site.to_numpy().tolist(), links)
        real = obs.to_numpy()
        for method in (xsynth.Ilich, xsynth.Kirsch):

            def run(values, method=method, obs=obs, **options):
                model = method.fit(obs.copy(data=values), missing_values=[], **options)
                return model.generate(n_realizations=YEARS * 12 // len(obs), seed=1).to_numpy()

            ways = {
                "a network": run(real, downstream=links),
                "totals": run(real),
                "gains": run(real @ to_gains) @ np.linalg.inv(to_gains),
            }
            for way, totals in ways.items():
                row(f"{name} as {way}, {method.__name__}", _compared(totals, real, to_gains))


def _parents(count: int) -> np.ndarray:
    """A made-up river, in which each gauge drains to one of the next six. The last has -1."""
    below = np.arange(count) + np.random.default_rng(0).integers(1, 7, count)
    return np.append(np.minimum(below, count - 1)[:-1], -1)


def _made_up_network(count: int) -> tuple[xr.DataArray, Links]:
    """Each gain is a real river, or a noisy copy of one."""
    local = many_rivers(count)
    sites = local.site.to_numpy().tolist()
    links = {sites[above]: sites[below] for above, below in enumerate(_parents(count)[:-1])}
    return local.copy(data=local.to_numpy() @ np.linalg.inv(_to_gains(sites, links))), links


def network_cost() -> None:
    small = (colorado(), _colorado_links()) if has("colorado.csv") else _made_up_network(29)
    for obs, links in (small, _made_up_network(150)):
        for method, years in (("ilich", 2_000), ("kirsch", 10_000), ("kirsch", 100_000)):

            def run(method=method, years=years, obs=obs, **options):
                size = {"n_realizations": years // 100, "n_years": 100, "missing_values": []}
                getattr(obs.synth, method)(**size, **options, seed=1).compute()

            plain, linked = side_by_side(run, partial(run, downstream=links))
            what = f"A network of {obs.sizes['site']} over none, {method.title()}, {years:,} years"
            at_most(what, f"{linked:.1f} s", linked / plain, 2.5)


def _reconciling(count: int):
    tree, rng = Tree(np.arange(count), _parents(count)), np.random.default_rng(0)
    nested = np.flatnonzero(tree.nested)
    local = rng.lognormal(0, 0.5, (12 * YEARS, count))
    values = np.hstack([tree.totals(local), local[:, nested]])
    reaches = Reaches.of(tree, nested, values)
    values *= rng.lognormal(0, 0.1, values.shape)
    weights = Weights.of_sample(values[:6000].reshape(500, 12, -1))
    return partial(reconcile, values, np.arange(len(values)) % 12, reaches, weights)


def reconciling() -> None:
    few, many = side_by_side(_reconciling(29), _reconciling(150), repeats=5) / [29, 150]
    figure = f"{many / (12 * YEARS) * 1e9:.0f} ns a step"
    at_most("Reconciling, for each gauge, 150 over 29", figure, many / few, 1.5)
