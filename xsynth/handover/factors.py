"""Numbers in any of their forms, laid out by series: change factors, demands and capacities."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xsynth.handover import timing
from xsynth.handover.matching import Parties, check_length, match, positions
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing
from xsynth.record.meaning.decided import MEANING, Meaning
from xsynth.record.series import sites
from xsynth.record.series.layout import Layout
from xsynth.record.time.axis import Ints, TimeAxis
from xsynth.record.time.calendars import DAY
from xsynth.record.time.timeline import holds_dates, seconds_of

MEASURED_ON = "xsynth_measured_on"
_AXES = ("realization", "time", "month")
_RULES: dict[str, tuple[str, Callable[[Array], Array]]] = {
    "positive": ("a finite number above 0", lambda x: np.isfinite(x) & (x > 0)),
    "not negative": ("a finite number of at least 0", lambda x: ~np.isinf(x) & ~(x < 0)),
    "finite": ("a finite number", np.isfinite),
}


class Form(NamedTuple):
    """What is allowed, besides variation along sites and new dimensions."""

    noun: str
    along: tuple[str, ...]  # of _AXES; "time" also stands for years
    rule: str  # of _RULES
    is_series: bool = False  # If so, it may be lazy, each stamp holds, and years are scenarios.


class Axes(NamedTuple):
    """What the numbers are laid out against."""

    layout: Layout
    realizations: xr.Dataset  # their coordinate, a selected one, or nothing
    time: TimeAxis


class Stated(NamedTuple):
    units: str = ""
    inherited: bool = False  # whether they came with other attributes, from some other array
    of_totals: bool = False  # whether they were measured on the totals of a network's gauges
    step: str = ""  # of the ensemble from which they were made, if they were


class Part(NamedTuple):
    """The numbers of some series."""

    series: Ints
    array: xr.DataArray  # along any of _AXES, new dimensions, and "series"
    times: Ints  # (step,): each one's position along "time"
    stated: list[Stated]
    n_within: Floats | None = None  # (step,): how many of its own dates each holds, if several


class _Laid(NamedTuple):
    series: Ints
    values: Floats  # (case, realization, time, month, series), of length 1 where it does not vary
    times: Ints


class Numbers(NamedTuple):
    """Each part keeps its own shape, since the whole could be as large as the ensemble."""

    parts: list[_Laid]  # a later one overrides an earlier
    stated: list[Stated]  # by series

    @classmethod
    def of(cls, parts: Sequence[Part], grid: xr.DataArray, n_series: int) -> "Numbers":
        laid, stated = [], [Stated()] * n_series
        for part in parts:
            sizes = {dim: part.array.sizes.get(dim, 1) for dim in (*_AXES, "series")}
            values = part.array.variable.set_dims({**grid.sizes, **sizes}).to_numpy()
            laid.append(_Laid(part.series, values.reshape(grid.size, *sizes.values()), part.times))
            for s, series in zip(part.series, part.stated, strict=True):
                stated[s] = series
        return cls(laid, stated)

    def varies(self, axis: str) -> bool:
        return any(part.values.shape[1 + _AXES.index(axis)] > 1 for part in self.parts)

    def at(self, case: int, rows: Ints, steps: Ints, months: Ints) -> Floats:
        """(realization or 1, step or 1, series), for some steps and the months that they are in."""
        n_steps = len(steps) if self.varies("time") or self.varies("month") else 1
        numbers = np.empty(
            (len(rows) if self.varies("realization") else 1, n_steps, len(self.stated))
        )
        for series, values, times in self.parts:
            _, n_rows, n_times, n_months, _ = values.shape
            when = (times[steps] if n_times > 1 else 0 * steps)[:n_steps]
            of_rows = values[case][rows if n_rows > 1 else [0]]
            numbers[..., series] = of_rows[:, when, months[:n_steps] % n_months]
        return numbers


def constant(value: float, series: Ints) -> Part:
    return Part(series, xr.DataArray(value), series[:0], [Stated()] * len(series))


def read_parts(option: str, given: Any, axes: Axes, form: Form, bare: Array) -> list[Part]:
    """`bare` marks the series that take numbers which are not given by variable."""
    layout = axes.layout
    names = np.array([str(series.name) for series in layout.series])
    variables = np.array([series.variable for series in layout.series])
    if not isinstance(given, Mapping):
        # Along a dimension of variables, it names them as a mapping does.
        bare = bare | ("variable" in getattr(given, "dims", ()))
        chosen = [(given, bare)]
    elif unknown := [key for key in given if str(key) not in (*names, *variables)]:
        raise ValueError(
            f"{option} names {listing(map(repr, unknown))}, but the variables are "
            f"{listing(dict.fromkeys([*names, *variables]))}"
        )
    else:
        keys = sorted(
            (key for key in given if given[key] is not None), key=lambda k: k not in names
        )
        chosen = [(given[k], (names == str(k)) | (variables == str(k))) for k in keys]
    return [
        _part(option, numbers, axes, form, name, np.flatnonzero(these & (names == str(name))))
        for numbers, these in chosen
        for name in layout.names
        if (these & (names == str(name))).any()
    ]


def grid_of(parts: Sequence[Part]) -> xr.DataArray:
    """An array over the dimensions that the parts add, with their coordinates."""
    known = dict.fromkeys((*_AXES, "series"), 0)
    corners = (part.array.isel(known, drop=True, missing_dims="ignore") for part in parts)
    new = [corner.copy(data=np.zeros(corner.shape)) for corner in corners]
    try:
        grid = sum(xr.align(*new, join="exact"), xr.DataArray(0.0))
    except ValueError as error:
        raise ValueError(
            "the arguments disagree about the length or labels of a new dimension; make them the "
            f"same, or name the dimensions differently to get every combination ({error})"
        ) from error
    return grid.drop_vars([name for name, c in grid.coords.items() if not c.ndim])


def _part(option: str, given: Any, axes: Axes, form: Form, name: Hashable, series: Ints) -> Part:
    array, template = _as_array(option, given, form), axes.layout.template
    parties, times, n_within = Parties(option, noun=form.noun), series[:0], None
    dated = timing.dated_dimension(array) if "time" in form.along else None
    if form.is_series:
        dates = [dim for dim in array.dims if dim != "year" and holds_dates(array[dim])]
        dated = "time" if "time" in array.dims else next(iter(dates), None)
        if "dayofyear" in array.dims:
            array, dated = timing.on_days_of_years(array, axes.time, option), "time"
    for dim in set(array.dims) & set(_AXES) - set(form.along):
        raise ValueError(
            f"{option} may vary by {listing(form.along)}, site or a new dimension, not by {dim!r}"
        )
    if "realization" in array.dims and "realization" not in axes.realizations.variables:
        raise ValueError(f"{option} varies by realization, but a record has none; select one")
    array = match(array, template, parties, skip=(*_AXES, dated))
    for target in (xr.Dataset(coords={"month": range(1, 13)}), axes.realizations):
        others = set(array.dims) - set(target.variables)
        array = match(array, target, parties, skip=others)
    if not array.chunks:
        check_values(option, array, form)
    if dated is not None:
        array, times, n_within = _along_time(array, dated, axes, parties, form)
    its_numbers = template[name]
    if foreign := [
        dim for dim in array.dims if dim in template.dims and dim not in its_numbers.dims
    ]:
        raise ValueError(
            f"{option} varies along {foreign[0]!r}, which {name!r} lacks; "
            "give a mapping by variable"
        )

    places = np.argwhere(np.isin(its_numbers.to_numpy(), series))
    picks = {dim: xr.Variable("series", places[:, i]) for i, dim in enumerate(its_numbers.dims)}
    if varying := {dim: pick for dim, pick in picks.items() if dim in array.dims}:
        array = array.isel(varying)
    inherited = bool(set(array.attrs) - {"units"})
    of_totals = array.attrs.get(MEASURED_ON) == "totals"
    texts = array["units"] if "units" in array.coords else array.attrs.get("units", "")
    step = Meaning.from_json(array.attrs[MEANING]).step if MEANING in array.attrs else ""
    stated = [
        Stated(str(t).strip(), inherited, of_totals, step)
        for t in np.broadcast_to(texts, series.shape)
    ]
    used = {*_AXES, "series"}
    array = array.drop_vars([n for n, c in array.coords.items() if used & set(c.dims)])
    return Part(series, array.astype(np.float64), times, stated, n_within)


def _as_array(option: str, given: Any, form: Form) -> xr.DataArray:
    if isinstance(given, xr.DataArray):
        as_large_as_the_ensemble = form.is_series and {"realization", "time"} <= set(given.dims)
        return given if as_large_as_the_ensemble else given.compute()
    if np.ndim(given):
        raise ValueError(
            f"{option} is a sequence, which does not say what it runs along; give a DataArray, "
            "such as xr.DataArray([0.8, 0.9], dims='case')"
        )
    if isinstance(given, bool) or not isinstance(given, Real):
        raise ValueError(f"{option} must be a number or a DataArray, not {given!r}")
    return xr.DataArray(float(given))


def check_values(option: str, array: xr.DataArray, form: Form) -> None:
    (rule, allows), values = _RULES[form.rule], array.to_numpy()
    if not values.size or values.dtype.kind not in "fiu":
        raise ValueError(f"every {form.noun} in {option} must be {rule}")
    if (bad := ~allows(values)).any():

        def where(place: Ints) -> str:
            names = (sites.main_coordinate(array, dim) or dim for dim in array.dims)
            at = (f"{n} {sites.as_text(array[n][i])[0]}" for n, i in zip(names, place, strict=True))
            return f"{values[tuple(place)]:g}" + (" at " if array.ndim else "") + " and ".join(at)

        places = listing(map(where, np.argwhere(bad)[:100]), 4)
        raise ValueError(f"every {form.noun} in {option} must be {rule}, not {places}")


def _along_time(
    array: xr.DataArray, dim: Hashable, axes: Axes, parties: Parties, form: Form
) -> timing.Placed:
    bare = array.drop_vars([name for name, c in array.coords.items() if dim in c.dims])
    if (form.is_series and holds_dates(array[dim])) or timing.is_finer(array[dim], axes.time):
        return timing.onto(array, dim, axes.time, parties.given)
    if {"year", "time"} <= set(array.dims) and not form.is_series:
        raise ValueError(f"{parties.given} runs along both 'year' and 'time'; use one of them")
    spacing = timing.spacing(array, dim)
    if spacing == "yearly":
        years, which = np.unique(axes.time.years, return_inverse=True)
        wanted = sites.as_text(years)
        held = sites.as_text(timing.years_along(array, dim, axes.time.start_month))
    elif holds_dates(array[dim]):
        monthly = spacing == "monthly"
        steps = axes.time.middles * DAY if monthly else axes.time.starts
        wanted = timing.date_labels(axes.time.calendar, steps, monthly)
        which = np.arange(len(steps))
        held = timing.date_labels(*seconds_of(array[dim].to_numpy(), repr(dim)), monthly)
    elif dim in array.coords:
        raise ValueError(
            f"{parties.given} has numbers along 'time'; give it dates, or call the dimension 'year'"
        )
    else:
        which = np.arange(len(axes.time))
        wanted = held = sites.as_text(which)
    if dim not in array.coords:
        check_length(array.sizes[dim], len(wanted), dim, parties)
        held = wanted
    rows = np.array(positions(wanted, held, "year" if spacing == "yearly" else "time", parties))
    return timing.Placed(bare.rename({dim: "time"}) if dim != "time" else bare, rows[which])
