"""Write on each variable what it is and what its values cover, as it comes in and goes out."""

import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xsynth.kernels.runtime import Floats
from xsynth.messages import listing, warn
from xsynth.record import cleaning
from xsynth.record.meaning import evidence, time_methods, units
from xsynth.record.meaning.decided import MEANING, STATED_KIND, Basis
from xsynth.record.series.layout import Layout
from xsynth.record.series.variables import VARIABLE_DIM, decoded, own_attrs, with_own_attrs
from xsynth.record.time.calendars import PERIODS
from xsynth.record.time.timeline import Timeline

_STATING = "kind", "aggregate"
_SAMPLE_STEPS, _SAMPLE_PLACES = 4_000, 8  # along time, and along each dimension of sites


def with_meanings(
    ds: xr.Dataset,
    names: Sequence[Hashable],
    timeline: Timeline | None,
    options: Mapping[str, Any],
    former_units: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """As the options ``kind`` and ``aggregate`` state them, or else as the evidence shows.

    Annual values have no `timeline`. `former_units` are by variable, and say what is summed
    where the attributes have been lost.
    """
    ds, known = ds.copy(), [*names]
    step, time_dim = (timeline.step, timeline.dim) if timeline else ("monthly", "time")
    for name in names:
        variable = ds.variables[name]
        if VARIABLE_DIM not in variable.dims:
            # One that was selected from a stack now has its attributes to itself.
            label = _selected_label(ds[name])
            variable.attrs = own_attrs(variable.attrs, label or "")
        for label, stacked, part in _parts(ds[name]):
            known.append(label)
            kind, aggregate = (own_share(options.get(key), label, name) for key in _STATING)
            attrs = own_attrs(variable.attrs, label) | _described_by_coordinates(part)
            meaning = evidence.decide(label, attrs, kind, functools.partial(_sample, part))
            if not kind and (other := evidence.named_otherwise(label, attrs, meaning)):
                warn(
                    f"{label} was made from {meaning.name}, and is still taken for that kind of "
                    f"variable ({meaning.kind.name}). If it is what its name says, pass "
                    f"kind={{'{label}': '{other.name}'}}, or drop its attributes"
                )
            if MEANING not in attrs and label in (former_units or {}):
                attrs = {"units": (former_units or {})[label]} | attrs
            meaning = time_methods.settle(meaning, attrs, step, aggregate, time_dim)
            changes = {MEANING: meaning._replace(name=label).to_json()}
            changes |= {STATED_KIND: kind} if kind else {}
            variable.attrs = with_own_attrs(variable.attrs, label if stacked else None, changes)
    for option in _STATING:
        stated = options.get(option)
        if isinstance(stated, Mapping) and (unknown := [key for key in stated if key not in known]):
            raise ValueError(
                f"{option} names {listing(map(repr, unknown))}, but the variables in use are "
                f"{listing(dict.fromkeys(known))}"
            )
    return ds


def in_steps_of(layout: Layout, step: str, time_dim: str = "time") -> Layout:
    """The labels of values that were carried to another step, whose time methods they state."""
    template = layout.template.copy(deep=True)
    methods: dict[Hashable, dict[str, str]] = {}
    for variable in layout.variables:
        (name, label), series = variable.key, variable.first
        in_present_units = series.meaning._replace(units=series.units or series.meaning.units)
        meaning = time_methods.carried_to(in_present_units, step)
        methods.setdefault(name, {})[label] = meaning.method
        stated = {MEANING: meaning._replace(cell_method=meaning.method).to_json()}
        array = template.variables[name]
        array.attrs = with_own_attrs(
            array.attrs, label if VARIABLE_DIM in array.dims else None, stated
        )
    for name, by_label in methods.items():
        attrs, (method, *others) = template.variables[name].attrs, set(by_label.values())
        for outdated in (time_methods.SUMMED_RATE, cleaning.ERA5_STEP_TYPE):
            attrs.pop(outdated, None)
        if VARIABLE_DIM in template[name].dims and (others or "cell_methods" in template.coords):
            labels = [label for label, _, _ in _parts(template[name])]
            by_variable = [f"time: {by_label.get(label, 'mean')}" for label in labels]
            template.coords["cell_methods"] = VARIABLE_DIM, by_variable
            attrs.pop("cell_methods", None)
        elif step in PERIODS:
            attrs["cell_methods"] = time_methods.cell_methods_ending_in(attrs, time_dim, method)
        else:
            attrs["cell_methods"] = time_methods.cell_methods_with(attrs, method)
    return Layout(template)


def warn_of_units(layout: Layout, aggregate: Any = None) -> None:
    """For a call that adds values up over time, wherever `aggregate` does not say how."""
    for series in (variable.first for variable in layout.variables):
        name, meaning, text = series.variable, series.meaning, series.units
        left_to_us = own_share(aggregate, name, series.name) in (None, "auto")
        understood = not text or units.parse(text) is not None or units.is_angle(text)
        if (
            left_to_us
            and meaning.cell_method == "sum"
            and not meaning.summed
            and meaning.step in PERIODS
        ):
            warn(
                f"{name} has the units of a rate, but its cell_methods say that it is a sum. It is "
                "taken for a rate; if each step holds a sum, pass aggregate='sum'"
            )
        if left_to_us and not understood and not meaning.cell_method:
            warn(
                f"the units {text!r} of {name} are not understood, so the values are averaged. "
                "Respell the units, or pass aggregate='sum' or aggregate='mean'"
            )
        if evidence.has_unlikely_units(name, series.attrs, meaning):
            warn(
                f"the units {text!r} of {name} were read as {units.reading(text)}, which does not "
                "suit it, so converting them would go wrong. Respell them"
            )


def own_share(stated: Any, label: str, name: Hashable) -> Any:
    """One variable's share of an option, which may be a mapping by name."""
    return stated.get(label, stated.get(name)) if isinstance(stated, Mapping) else stated


def with_stated_kinds(ds: xr.Dataset, stated: Any) -> xr.Dataset:
    """Nothing is guessed yet, since a record that was just opened is often renamed next."""
    by_name = (
        stated
        if isinstance(stated, Mapping)
        else dict.fromkeys(ds.data_vars if stated else (), stated)
    )
    if unknown := [name for name in by_name if name not in ds.data_vars]:
        raise ValueError(
            f"kind names {listing(map(repr, unknown))}, but the variables are "
            f"{listing(ds.data_vars)}"
        )
    return ds.assign({n: ds[n].assign_attrs({STATED_KIND: kind}) for n, kind in by_name.items()})


def warn_if_unknown(layout: Layout, chosen: Any, consequence: str) -> None:
    """For a call whose result depends on the kind of the `chosen` series."""
    negative = layout.ask(lambda series: series.meaning.often_negative) & chosen
    # A table of weather holds many quantities that are no flow.
    unknown = layout.ask(lambda series: series.meaning.basis is Basis.NOTHING) & chosen
    doubtful = negative | (unknown & (~layout.water).any())
    if names := list(dict.fromkeys(layout.series[s].variable for s in np.flatnonzero(doubtful))):
        reason = "is often negative" if negative[doubtful].all() else "may be weather"
        warn(
            f"nothing says what {listing(names)} is, and it {reason}. It is taken for a flow, so "
            f"{consequence}. Say what it is, as in kind={{'{names[0]}': 'temperature'}}; if it is "
            f"a flow, kind={{'{names[0]}': 'flow'}} ends this warning"
        )


def _selected_label(array: xr.DataArray) -> str | None:
    selected = VARIABLE_DIM in array.coords and not array[VARIABLE_DIM].ndim
    return str(array[VARIABLE_DIM].item()) if selected else None


def _parts(array: xr.DataArray) -> Iterator[tuple[str, bool, xr.DataArray]]:
    """Each variable's name, whether it is one of a stack, and its values."""
    if VARIABLE_DIM not in array.dims:
        yield _selected_label(array) or str(array.name), False, array
        return
    for i in range(array.sizes[VARIABLE_DIM]):
        part = array.isel({VARIABLE_DIM: i})
        yield _selected_label(part) or f"{VARIABLE_DIM} {i}", True, part


def _described_by_coordinates(part: xr.DataArray) -> dict[str, str]:
    """Stacked variables can only carry these as coordinates."""
    keys = [key for key in ("units", "cell_methods") if key in part.coords]
    return {key: str(part[key].to_numpy().flat[0]) for key in keys}


def _sample(part: xr.DataArray) -> Floats:
    """Values from the first steps of a few places, which cost a lazy array the least."""
    longest = max(part.dims, key=lambda dim: (dim == "time", part.sizes[dim]))
    cut = {
        dim: slice(None, None, -(-size // _SAMPLE_PLACES)) for dim, size in part.sizes.items()
    } | {longest: slice(_SAMPLE_STEPS), "realization": slice(1)}
    values = decoded(part.variable).isel(cut, missing_dims="ignore").to_numpy().astype(np.float64)
    return values[np.isfinite(values)]
