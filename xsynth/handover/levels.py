"""Notice an ensemble and a record that are on different scales, whatever their units say."""

import numpy as np

from xsynth.ensemble.intake import Ensemble
from xsynth.ensemble.population import Population
from xsynth.kernels.distributions.change_factors import Summary
from xsynth.kernels.runtime import Floats
from xsynth.messages import warn
from xsynth.record.limits.rules import first_of_each
from xsynth.record.periods import Periods
from xsynth.record.series.layout import Layout
from xsynth.record.time.calendars import DAY

_FAR = 8  # times; a scenario or a few dry years may come near that
_SAMPLE_YEARS, _SAMPLE_SERIES = 30, 16  # of each variable
_CAUSES = {
    24: "hours and days",
    30.4: "days and months",
    35.3: "cfs and m3 s-1",
    1000: "m and mm",
    86_400: "seconds and days",
}


def warn_if_far_apart(ensemble: Ensemble, layout: Layout, record: Periods) -> None:
    """Nothing is generated for this, so a lazy ensemble must state its distributions."""
    step_days = (ensemble.timeline.step_seconds or 30.4 * DAY) / DAY
    if (ours := _sizes(ensemble, layout, round(_SAMPLE_YEARS * 365 / step_days))) is None:
        return
    ours = ours[layout.positions_of(record.layout)]
    ours *= np.where(record.summed, np.diff(record.bins.edges).mean() / step_days, 1)
    variables = np.array([one.variable for one in record.layout.series])
    for name in first_of_each(record.layout):
        own = np.flatnonzero((variables == name) & ~record.layout.shifted & (ours > 0))
        own = own[:: len(own) // _SAMPLE_SERIES + 1]
        seen = abs(record.values[:, own])
        theirs = np.nansum(seen, axis=0) / np.maximum((~np.isnan(seen)).sum(axis=0), 1)
        ratio = ours[own].sum() / theirs.sum() if theirs.any() else 1
        if (factor := max(ratio, 1 / ratio)) > _FAR:
            causes = [
                f", as between {text}"
                for n, text in _CAUSES.items()
                if abs(np.log(factor / n)) < 0.1
            ]
            warn(
                f"{name} is {factor:,.0f} times {'larger' if ratio > 1 else 'smaller'} in the "
                f"ensemble than in the record{''.join(causes[:1])}. Check the units of both, and "
                "whether each is a total or a rate per day"
            )


def _sizes(ensemble: Ensemble, layout: Layout, n_steps: int) -> Floats | None:
    """By series: the mean magnitude of its values."""
    ds = ensemble.ds
    if not any(ds[name].chunks for name in layout.names):
        first = (
            abs(ds.variables[name][{"realization": 0, "time": slice(n_steps)}])
            for name in layout.names
        )
        means = (
            x.mean(set(x.dims) - set(layout.template[n].dims))
            for n, x in zip(layout.names, first, strict=True)
        )
        return np.concatenate([mean.to_numpy().ravel() for mean in means]).astype(np.float64)
    population = Population.of(ds, layout, [""] * len(layout.series))
    if population is None or population.daily:
        return None
    cells = Summary.of_cells(population.cells)
    return (abs(cells.points) * cells.weights).sum(axis=-1).mean(axis=0)
