"""A record before it is aggregated."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from xsynth.record.cleaning.editing import in_chunks, with_codes
from xsynth.record.meaning.units import Conversion
from xsynth.record.series.layout import Layout, Series
from xsynth.record.series.variables import VARIABLE_DIM, decoded
from xsynth.record.time.timeline import Timeline


@dataclass(frozen=True)
class RawRecord:
    ds: xr.Dataset
    timeline: Timeline
    layout: Layout
    options: Mapping[str, Any]

    def values(self, one: Series, units: str | None = None) -> xr.DataArray:
        """The variable of a series, with time first, by default in the units asked for."""
        array = decoded(self.ds[one.name].variable)
        clean = with_codes(xr.Dataset({one.name: array}), self.options)[one.name]
        if label := dict(one.place).get(VARIABLE_DIM):
            labels = [str(x) for x in self.layout.template[VARIABLE_DIM].to_numpy()]
            clean = clean.isel({VARIABLE_DIM: labels.index(label)})
        conversion = one.meaning.conversion(one.units, units or self.units(one)) or Conversion()
        clean = in_chunks(clean).transpose(self.timeline.dim, ...)
        return clean if conversion == Conversion() else conversion.of(clean)

    def units(self, one: Series) -> str:
        wanted = self.options.get("to_units")
        return (wanted[self.number(one)] if wanted else "") or one.units

    def number(self, one: Series) -> int:
        return int(self.layout.labels.index(one.label))
