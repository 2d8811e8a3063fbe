"""How often as_of= takes a change out of real and made-up rivers, and what that does to storage."""

import numpy as np
import xarray as xr
from common import monthly_rivers, row
from scipy.linalg import toeplitz

import xsynth


def _moved(flows: xr.DataArray) -> np.ndarray:
    model = xsynth.Kirsch.fit(flows, as_of=int(flows.time.dt.year[-1]), check=False)
    return model.parameters.change_shape.to_numpy() != 0


def steady_rivers() -> None:
    flows = monthly_rivers()
    moved, last = _moved(flows), int(flows.time.dt.year[-1])
    row("Real rivers in which a change is taken out", f"{moved.sum()} of {len(moved)}")
    for site in flows.site[moved].to_numpy():
        needed = []
        for as_of in (None, last):
            made = (
                flows.sel(site=[site]).synth.ilich(n_realizations=100, seed=1, as_of=as_of).load()
            )
            needed.append(
                [made.mean(), made.synth.storage(demand=0.7 * float(made.mean())).median()]
            )
        mean, storage = np.divide(needed[1], needed[0])
        row(f"  {site}", f"mean {mean:.2f} times; storage at 70% of it {storage:.2f} times")
    late = flows.time.dt.year > np.median(flows.time.dt.year)
    for factor in (0.55, 0.75):
        damaged = flows.where(~late, flows * factor)
        found = np.mean([_moved(damaged[:, [s]])[0] for s in range(len(moved))])
        row(f"The same, each alone, times {factor} from half way", f"{found:.0%} are moved")


def made_up_changes() -> None:
    """Steady rivers with long swings, of which none should be moved."""
    rng, lags = np.random.default_rng(0), np.arange(54.0)
    time = xr.date_range("1948", periods=12 * len(lags), freq="MS")
    for hurst in (0.5, 0.7, 0.85):
        memory = (
            abs(lags - 1) ** (2 * hurst) - 2 * lags ** (2 * hurst) + (lags + 1) ** (2 * hurst)
        ) / 2
        years = np.linalg.cholesky(toeplitz(memory)) @ rng.standard_normal((len(lags), 1000))
        logs = 0.3 * years.repeat(12, axis=0) + 0.3 * rng.standard_normal((len(time), 1000))
        flows = xr.DataArray(np.exp(logs), {"time": time}, ("time", "site"), "flow")
        row(
            f"Steady rivers with a Hurst exponent of {hurst}",
            f"{_moved(flows).mean():.1%} are moved",
        )
