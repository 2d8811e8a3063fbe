"""``members=``: the runs of a large ensemble, as further years of one record.

They are laid end to end with empty years between them, and no method crosses an empty year.
"""

import re
from collections.abc import Hashable, Iterable

import numpy as np
import xarray as xr

from xsynth.messages import listing, warn
from xsynth.record.time import calendars, clock
from xsynth.record.time.calendars import DAY
from xsynth.record.time.timeline import Timeline, bounds_name, find_time

_YEARS_ADDED = "xsynth_years_added"  # on the time axis: by how many the last run was moved
_NAMED_LIKE_MEMBERS = re.compile(r"(?i)(ens(emble)?_?)?(members?|runs?|number)(_?id)?|ens(emble)?")


def pooled(ds: xr.Dataset, dim: Hashable) -> xr.Dataset:
    timeline = Timeline.of(ds)
    if dim not in ds.dims or dim == timeline.dim:
        others = listing(repr(other) for other in ds.dims if other != timeline.dim)
        raise ValueError(
            f"members names {dim!r}, but the record's dimensions besides time are {others}"
        )
    time, calendar, n_runs = find_time(ds), timeline.calendar, ds.sizes[dim]
    ds = ds.drop_vars([bounds_name(time)], errors="ignore")
    timed = [name for name, array in ds.items() if timeline.dim in array.dims]
    if lacking := [name for name in timed if dim not in ds[name].dims]:
        raise ValueError(f"{listing(lacking)} has no {dim!r}, as every variable must; leave it out")
    days, seconds = np.divmod(timeline.stamps, DAY)
    years, months, dates = calendars.fields(calendar, days)
    # Whole leap cycles, with two years to spare, leave an empty one wherever years begin.
    stride = -(-(np.ptp(years) + 3) // 4) * 4
    moved = years + stride * np.arange(n_runs)[:, None]
    days = calendars.day_number(calendar, moved, months, dates)
    exists = (days < calendars.day_number(calendar, moved, months + 1)).ravel()  # not so in 2100
    stamps = calendars.to_dates(calendar, (days * DAY + seconds).ravel()[exists])
    attrs = {key: value for key, value in time.attrs.items() if key != "bounds"}
    attrs[_YEARS_ADDED] = stride * (n_runs - 1)
    result = ds.drop_dims([dim, timeline.dim]).assign_coords(
        {time.name: (timeline.dim, stamps, attrs)}
    )
    for name in timed:
        runs = ds.variables[name].transpose(dim, timeline.dim, ...)
        values = runs.data.reshape(-1, *runs.shape[2:])
        result[name] = runs.dims[1:], values if exists.all() else values[exists], runs.attrs
    return clock.noted(result, "members")


def years_added(ds: xr.Dataset) -> int:
    """0 for a record that is not pooled."""
    return int(find_time(ds).attrs.get(_YEARS_ADDED, 0))


def warn_if_taken_for_sites(dims: Iterable[Hashable]) -> None:
    for dim in [dim for dim in dims if _NAMED_LIKE_MEMBERS.fullmatch(str(dim))][:1]:
        warn(
            f"each position along {dim!r} is taken for a site. If they are runs of one model, pass "
            f"members={dim!r} to pool them as one long record; members=False ends this warning"
        )
