"""What xsynth takes each variable of a record or an ensemble for, and why."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from xsynth.ensemble.intake import Ensemble
from xsynth.operations.inflows import is_record
from xsynth.readers.overview import Survey, kinds_table
from xsynth.record.series.variables import as_dataset


def describe(obj: xr.Dataset | xr.DataArray, options: Mapping[str, Any]) -> pd.DataFrame:
    if is_record(as_dataset(obj)):
        survey = Survey(as_dataset(obj), options)
        return kinds_table(survey.layout, survey.timeline, survey.rules)
    if limiting := [key for key in ("bounds", "ordered") if options[key] is not None]:
        raise ValueError(
            f"an ensemble has the limits that it was made with; pass {limiting[0]}= to the fit"
        )
    ensemble = Ensemble.of(obj, options).only(options["variables"])
    layout = ensemble.layout()
    return kinds_table(layout, ensemble.timeline, ensemble.provenance.rules(layout))
