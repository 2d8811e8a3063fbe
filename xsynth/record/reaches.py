"""The gain of each reach of a river network, as further series of a record."""

from dataclasses import replace

import numpy as np

from xsynth.kernels.networks.tree import Reaches, Tree
from xsynth.kernels.runtime import Array
from xsynth.record.periods import Periods
from xsynth.record.series.layout import GAIN, Layout


def with_gains(periods: Periods, tree: Tree) -> tuple[Periods, Reaches]:
    """With a further series for each reach that has any gain, in a variable of its own."""
    gains = tree.gains(periods.values)
    nested = np.sort(tree.series[tree.nested])
    known = ~np.isnan(gains[:, nested])
    gain_of = nested[(known & (gains[:, nested] != 0)).any(axis=0) | ~known.any(axis=0)]
    columns = np.append(np.arange(gains.shape[1]), gain_of)
    extended = replace(
        periods,
        values=np.hstack([periods.values, gains[:, gain_of]]),
        layout=_with_gain_variables(periods.layout, gain_of),
        summed=periods.summed[columns],
        zero_threshold=np.append(periods.zero_threshold, np.zeros(len(gain_of))),
        detail=None,
    )
    return extended, Reaches.of(tree, gain_of, extended.values)


def _with_gain_variables(layout: Layout, gain_of: Array) -> Layout:
    template, numbers = layout.template.copy(), np.full(len(layout.series) + 1, -1, np.int32)
    numbers[gain_of] = len(layout.series) + np.arange(len(gain_of))
    for name in layout.names:
        if (gain_numbers := numbers[layout.numbers(name)]).max() >= 0:
            totals = template.variables[name]
            template[f"{name} gain"] = totals.dims, gain_numbers, {**totals.attrs, GAIN: "true"}
    return Layout(template)
