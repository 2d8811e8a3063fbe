"""Notice an ensemble and a record that are on different scales, whatever their units say."""

from typing import NamedTuple

import numpy as np

from xsynth.ensemble.intake import Ensemble, Watch
from xsynth.kernels.distributions.change_factors import Summary
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import warn
from xsynth.record.periods import Periods
from xsynth.record.series.layout import Layout
from xsynth.record.time.calendars import DAY

# Two levels are far apart if they differ by this factor. A scenario or a few dry years may come
# near it.
_FAR = 8
_SAMPLE_YEARS, _SAMPLE_SERIES = 30, 16  # of each variable
_CAUSES = {
    24: "hours and days",
    30.4: "days and months",
    35.3: "cfs and m3 s-1",
    1000: "m and mm",
    86_400: "seconds and days",
}


class Levels(NamedTuple):
    """By variable: some series of the record, and their mean size in each step of the ensemble."""

    columns: dict[str, Array]
    sizes: dict[str, Floats]

    @classmethod
    def of(cls, record: Periods, ensemble: Ensemble) -> "Levels":
        step_days, levels = (ensemble.timeline.step_seconds or 30.4 * DAY) / DAY, cls({}, {})
        for variable in record.layout.variables:
            if variable.first.kind.shifted:
                continue
            sampled = variable.columns[:: len(variable.columns) // _SAMPLE_SERIES + 1]
            seen = abs(record.values[:, sampled])
            sizes = np.nansum(seen, axis=0) / np.maximum((~np.isnan(seen)).sum(axis=0), 1)
            steps = np.where(record.summed[sampled], step_days / record.axis.days.mean(), 1)
            levels.columns[variable.name], levels.sizes[variable.name] = sampled, sizes * steps
        return levels

    def far_from(self, values: Floats) -> dict[str, float]:
        """By variable: the size of (..., series) `values` over the record's, if that is far off."""
        ratios = {}
        for name, columns in self.columns.items():
            ours = abs(values[..., columns]).reshape(-1, len(columns)).mean(axis=0)
            theirs = self.sizes[name][ours > 0].sum()
            ratios[name] = ours[ours > 0].sum() / theirs if theirs else 1
        return {name: ratio for name, ratio in ratios.items() if not 1 / _FAR <= ratio <= _FAR}

    def check(self, values: Floats, position: tuple[int, ...] = ()) -> None:
        for name, ratio in ({} if any(position) else self.far_from(values)).items():
            factor = max(ratio, 1 / ratio)
            causes = (text for n, text in _CAUSES.items() if abs(np.log(factor / n)) < 0.1)
            cause = next((f", as between {text}" for text in causes), "")
            warn(
                f"{name} is {factor:,.0f} times {'larger' if ratio > 1 else 'smaller'} in the "
                f"ensemble than in the record{cause}. Check the units of both, and whether "
                "each is a total or a rate per day"
            )


def compare(ensemble: Ensemble, layout: Layout, record: Periods) -> list[Watch]:
    """Warn now or, since a lazy ensemble's values are not known yet, return a check for them.

    A lazy one is looked at now only if its stated distributions give cause.
    """
    levels, observed = Levels.of(record, ensemble), layout.positions_of(record.layout)
    if ensemble.is_lazy:
        population = ensemble.provenance.population(layout)
        if population is None or population.daily:
            return [levels.check]
        cells = Summary.of_cells(population.cells[:, observed])
        if not levels.far_from((abs(cells.points) * cells.weights).sum(axis=-1)):
            return [levels.check]
    levels.check(_first_sizes(ensemble, layout)[observed])
    return []


def _first_sizes(ensemble: Ensemble, layout: Layout) -> Floats:
    """By series: the mean magnitude of its first years."""
    step_days = (ensemble.timeline.step_seconds or 30.4 * DAY) / DAY
    first = {"realization": 0, "time": slice(round(_SAMPLE_YEARS * 365 / step_days))}
    means = []
    for name in layout.names:
        values = abs(ensemble.ds.variables[name][first])
        means.append(values.mean(set(values.dims) - set(layout.template[name].dims)))
    return np.concatenate([mean.to_numpy().ravel() for mean in means]).astype(np.float64)
