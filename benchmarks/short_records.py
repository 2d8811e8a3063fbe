"""What a short record cannot tell: filled gaps, the spread with uncertainty, and forecasts."""

import numpy as np
import pandas as pd
import xarray as xr
from common import row
from rivers import REALIZATIONS, neighbourhoods, placings

import xsynth

METHODS = (xsynth.Ilich, xsynth.Kirsch)
_EVERY = 2  # months between forecasts; with fewer forecasts the skill varies by 0.02


def _by_gauge(flows: np.ndarray) -> dict[str, np.ndarray]:
    """Of (..., time, site) flows, for all sites but the first."""
    years = flows.reshape(-1, 12, flows.shape[-1])
    ranks = years.argsort(axis=0).argsort(axis=0)
    ranks = (ranks - ranks.mean(axis=0)) / ranks.std(axis=0)
    return {
        "mean": np.log(years.mean(axis=(0, 1)))[1:],
        "monthly spread": np.log(years.std(axis=0, ddof=1))[:, 1:],
        "correlation with the long gauge": (ranks[..., 1:] * ranks[..., :1]).mean(axis=0),
        "lag 1": (ranks[:, 1:, 1:] * ranks[:, :-1, 1:]).mean(axis=0),
    }


def gaps() -> None:
    """Four gauges in five lose 20 years each, at different ends, which leaves 14 in common."""
    for method in METHODS:
        errors = []
        for obs in neighbourhoods():
            holed, whole = obs.copy(deep=True), _by_gauge(obs.to_numpy())
            holed[:240, 1::2] = holed[-240:, 2::2] = np.nan
            for how in ("drop", "fill"):
                ensemble = method.fit(holed, gaps=how).generate(n_years=2000, seed=1)
                found = _by_gauge(ensemble.to_numpy())
                errors.append({"gaps": how} | {k: abs(found[k] - whole[k]).mean() for k in whole})
        dropped, filled = pd.DataFrame(errors).groupby("gaps").mean().to_numpy()
        figures = (
            f"{k} {a:.3f} to {b:.3f}" for k, a, b in zip(whole, dropped, filled, strict=True)
        )
        row(f"Error with gaps dropped and filled, {method.__name__}", "; ".join(figures))


def coverage() -> None:
    """Each half of a record is judged by an ensemble from the other."""
    for method in METHODS:
        for uncertainty in (False, True):
            found = []
            for obs in neighbourhoods():
                half = len(obs) // 24 * 12
                halves = obs[:half], obs[half : 2 * half]
                for fitted, judged in (halves, halves[::-1]):
                    ensemble = method.fit(fitted).generate(
                        n_realizations=2 * REALIZATIONS, seed=1, uncertainty=uncertainty
                    )
                    mean = fitted.to_numpy().mean(axis=0)
                    found += placings(ensemble.to_numpy(), judged.to_numpy(), mean)
            shares = (
                pd.DataFrame(found).groupby("measure", sort=False)[["inside", "harsher"]].mean()
            )
            figures = (f"{name} {a:.0%} / {b:.0%}" for name, (a, b) in shares.iterrows())
            row(f"Inside / harsher, {method.__name__}, {uncertainty=}", "; ".join(figures))


def crps(traces: np.ndarray, real: np.ndarray) -> np.ndarray:
    """From pairs of distinct traces, so that their number does not matter."""
    return (abs(traces - real) - abs(traces - traces[::-1]) / 2).mean(axis=0)


def _hindcasts(method, obs: xr.DataArray, offset: int) -> list[tuple]:
    fitted = 2 * len(obs) // 36 * 12
    model, found = method.fit(obs[:fitted]), []
    usual = model.generate(n_realizations=2000, n_years=2, seed=1).to_numpy()
    for today in range(fitted + offset % _EVERY, len(obs) - 12, _EVERY):
        traces = model.generate(n_realizations=300, n_years=1, seed=today, given=obs[:today])
        outlooks = traces.to_numpy(), usual[:, today % 12 :], obs.to_numpy()[None, today:]
        for months in (1, 3, 12):
            given, plain, (real,) = (x[:, :months].sum(axis=1) for x in outlooks)
            low, high = np.quantile(given, [0.05, 0.95], axis=0)
            scores = crps(given, real), crps(plain, real), (low <= real) & (real <= high)
            found += [(months, *one) for one in zip(obs.site.to_numpy(), *scores, strict=True)]
    return found


def forecasts() -> None:
    for method in METHODS:
        # Each group has its own dates, since neighbouring groups share their weather.
        groups = enumerate(neighbourhoods())
        found = [one for offset, obs in groups for one in _hindcasts(method, obs, offset)]
        table = pd.DataFrame(found, columns=["months", "site", "given", "plain", "inside"])
        rivers = table.groupby(["months", "site"]).mean().eval("skill = 1 - given / plain")
        means = rivers.groupby("months")[["skill", "inside"]].mean()
        figures = (
            f"{n} months {skill:.2f} / {inside:.0%}" for n, (skill, inside) in means.iterrows()
        )
        row(f"Forecast skill / inside, {method.__name__}", "; ".join(figures))
