"""The result of comparing an ensemble with the record."""

import os
from collections.abc import Mapping
from html import escape
from typing import Any

import pandas as pd
import xarray as xr

from xsynth.handover.pairing import pair_up
from xsynth.messages import counted, listing
from xsynth.validation import achieved, page
from xsynth.validation.measuring import measure
from xsynth.validation.measuring_hours import measure_hours
from xsynth.validation.plots import Plots
from xsynth.validation.summary import failures, summarise
from xsynth.writers.atomic import replacing


class Report:
    """How an ensemble compares with the record. ``ens.synth.validate(obs)`` makes one.

    Attributes
    ----------
    statistics : Dataset
        Each statistic by realization and window, and as ``<name>_record`` for the record.
    plot : Plots
        ``report.plot.seasonal()`` and the other plots.
    findings : list of str
        What is wrong with the record itself. An ensemble can match a flawed record well.
    made_to_differ : str
        How the ensemble was asked to be unlike the record, if it was. Some checks then fail.
    achieved : DataFrame
        For each such change and variable, what was ``asked`` (from that to ``asked_up_to``, if it
        varies) beside what was ``achieved``. Factors and shifts are measured from the record.
    """

    def __init__(self, statistics: xr.Dataset) -> None:
        self.statistics = statistics
        self.plot = Plots(statistics)
        self.findings: list[str] = statistics.attrs.get("findings", "").splitlines()
        self.made_to_differ: str = statistics.attrs.get("made_to_differ", "")
        self.achieved = achieved.achieved(statistics)
        self._summary = summarise(statistics)

    def summary(self) -> pd.DataFrame:
        """A row for each statistic and variable.

        ``error`` and ``bias`` are the mean absolute and the mean signed difference between the
        ensemble's average and the record, ``relative`` or ``absolute`` as ``kind`` says; for a
        ``test``, ``error`` is the share rejected. ``outside`` is the share of cells in which the
        record is outside the ensemble's central 90%, and ``worst`` the series furthest off.
        ``ok`` is False if the record strays more often, or further, than 99.5% of the ensemble's
        own windows do, and the error of some series is above the ``tolerance``.
        """
        return self._summary.copy()

    def to_html(self, path: str | os.PathLike[str], *, overwrite: bool = True) -> None:
        """Write one self-contained page, with every check and charts of each series."""
        with replacing(path, overwrite=overwrite) as temporary:
            temporary.write_text(page.render(self.statistics, self._summary), encoding="utf-8")

    def __repr__(self) -> str:
        sizes, table = self.statistics.sizes, self._summary
        lines = [
            f"<xsynth validation report: {table['ok'].sum()} of {len(table)} checks pass; "
            f"{counted(sizes['realization'], 'realization')}, {sizes['series']:,} series>"
        ]
        lines += self._caveats()
        if failed := [f"{name} ({variable})" for name, variable in failures(table).index]:
            lines.append(f"failed: {listing(failed, 6)}")
        return "\n".join(lines)

    def _caveats(self) -> list[str]:
        """What to know before reading the checks."""
        lines = [f"the record may be flawed: {finding}" for finding in self.findings]
        if self.made_to_differ:
            lines.append(f"the ensemble was made to differ from the record: {self.made_to_differ}")
        return lines + achieved.in_words(self.achieved)

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{escape(repr(self))}</pre>'


def validate(
    obj: xr.Dataset | xr.DataArray, obs: xr.Dataset | xr.DataArray, options: Mapping[str, Any]
) -> Report:
    pair = pair_up(obj, obs, options, whole_record=True)
    if pair.extra_dims:
        raise ValueError(
            f"the ensemble has the dimension {pair.extra_dims[0]!r}, which the record lacks; "
            "select one position along it, or rename it to match"
        )
    if pair.ensemble.timeline.step == "sub-daily":
        return Report(measure_hours(pair))
    return Report(measure(pair, options["drought_quantile"], options["yields"]))
