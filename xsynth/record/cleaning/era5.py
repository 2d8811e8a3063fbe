"""ERA5's conventions: two versions, hours that end at their stamp, and months of daily totals."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xsynth.messages import warn
from xsynth.record.meaning import units
from xsynth.record.meaning.decided import MEANING
from xsynth.record.time.axis import HOUR
from xsynth.record.time.timeline import Timeline

STEP_TYPE = "GRIB_stepType"
_ACCUMULATED = "tp cp lsp sf e pev ro sro ssro smlt ssrd strd ssr str"
_AS_DOWNLOADED = "m", "J m-2"
# A mean below this is more likely a day's than a month's, though a desert's month may be less.
_MOST_IN_A_DAY = {"mm": 12, "J m-2": 4.5e7}
_SAMPLE_STEPS = 60


def as_one_version(variable: xr.DataArray) -> xr.DataArray:
    """Final values, and provisional ones where there are none yet."""
    final, *others = (
        variable.isel(expver=i, drop=True) for i in np.argsort(variable["expver"].data)
    )
    for provisional in others:
        final = final.fillna(provisional)
    return final.assign_attrs(variable.attrs)


def holds_daily_totals(variable: xr.DataArray) -> bool:
    """The values are checked too, since attributes outlive a conversion, or may be lacking."""
    text = str(variable.attrs.get("units", ""))
    marked = variable.attrs.get(STEP_TYPE) == "avgad"
    untouched = any(units.same(text, original) for original in _AS_DOWNLOADED)
    likely = untouched and variable.name in _ACCUMULATED.split()
    if (
        not (marked or likely)
        or "cell_methods" in variable.attrs
        or not units.could_be_amount(text)
    ):
        return False
    timeline = Timeline.of(variable.to_dataset())
    if timeline.step != "monthly":
        return False
    mean = float(abs(variable.isel({timeline.dim: slice(_SAMPLE_STEPS)})).mean())
    scales = ((units.conversion(text, to), most) for to, most in _MOST_IN_A_DAY.items())
    daily = all(mean * conversion.scale < most for conversion, most in scales if conversion)
    if daily != (marked and untouched) or (marked and not untouched):
        remedy = (
            "give it cell_methods 'time: sum'"
            if daily
            else f"give it the units '{units.per_day(text)}'"
        )
        warn(
            f"{variable.name} seems to be from ERA5, whose months hold totals per day. Its mean is "
            f"{mean:.3g} {text}, so it was taken as totals per {'day' if daily else 'month'}; if "
            f"that is wrong, {remedy}"
        )
    return daily


def ending_at_their_stamps(ds: xr.Dataset) -> list[Hashable]:
    """Its hourly accumulations, mean rates and extremes. The other variables are of an instant."""
    of_a_step = "accum", "avg", "max", "min"
    # A variable that already carries a meaning has had its stamps moved.
    names = [
        n for n, v in ds.items() if v.attrs.get(STEP_TYPE) in of_a_step and MEANING not in v.attrs
    ]
    return names if names and Timeline.of(ds).step_seconds == HOUR else []
