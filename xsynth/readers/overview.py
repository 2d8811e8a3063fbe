"""One line that says what a record holds."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr

from xsynth.messages import listing
from xsynth.record import variables as kinds
from xsynth.record.layout import Layout
from xsynth.record.timeline import Timeline


def describe_record(ds: xr.Dataset, variables: Sequence[str] | None = None) -> str:
    """Series, span, step and share missing, which counts absent rows as well as NaN."""
    timeline = Timeline.of(ds)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # fitting says the same
        ds, names = kinds.select(ds, timeline.dim, variables)
    layout = Layout.of(ds, names, [timeline.dim])
    # Chunks keep a large file out of memory.
    arrays = (ds[name].chunk("auto") if ds[name].size > 2**25 else ds[name] for name in names)
    counts = np.concatenate([a.count(timeline.dim).to_numpy().ravel() for a in arrays])
    if not counts.any():
        raise ValueError(f"every value of {listing(names)} is missing")

    stamps = timeline.stamps
    if timeline.step == "monthly":
        n_steps = int(np.ptp(timeline.bins("monthly", 1).index)) + 1
    else:
        n_steps = math.floor(np.ptp(stamps) / timeline.step_seconds) + 1
    if timeline.step == "weekly" and np.diff(np.sort(stamps)).max() < 2 * timeline.step_seconds:
        n_steps = len(stamps)
    missing = max(0.0, 1 - counts[counts > 0].mean() / n_steps)
    held = [series for series, count in zip(layout.series, counts, strict=True) if count]
    units = {s.variable: s.attrs.get("units", "no units") for s in held}
    sites = list(dict.fromkeys(s.site for s in held if s.site))
    return (
        f"{len(held):,} series of {listing(f'{name} ({text})' for name, text in units.items())}"
        f"{f' at {listing(sites, 4)}' if sites else ''}; "
        f"{timeline.step}, {timeline.describe(stamps.argmin())} to "
        f"{timeline.describe(stamps.argmax())}; {missing:.1%} missing"
    )
