"""Write on each variable what it is, as a record or an ensemble comes in."""

import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xsynth.kernels.runtime import Floats
from xsynth.messages import listing, warn
from xsynth.record.meaning import evidence
from xsynth.record.meaning.decided import MEANING, STATED_KIND, Basis
from xsynth.record.series.attributes import own_attrs, with_own_attrs
from xsynth.record.series.layout import Layout
from xsynth.record.series.variables import VARIABLE_DIM, decoded

_SAMPLE_STEPS, _SAMPLE_PLACES = 4_000, 8  # along time, and along each dimension of sites


def with_meanings(ds: xr.Dataset, names: Sequence[Hashable], stated: Any = None) -> xr.Dataset:
    """`stated` is the option ``kind``: one for all variables, or a mapping by name."""
    ds, known = ds.copy(), [*names]
    for name in names:
        variable = ds.variables[name]
        if VARIABLE_DIM not in variable.dims:
            # One that was selected from a stack now has its attributes to itself.
            label = _selected_label(ds[name])
            variable.attrs = own_attrs(variable.attrs, label or "")
        for label, stacked, part in _parts(ds[name]):
            known.append(label)
            kind = stated.get(label, stated.get(name)) if isinstance(stated, Mapping) else stated
            attrs = own_attrs(variable.attrs, label) | _described_by_coordinates(part)
            meaning = evidence.decide(label, attrs, kind, functools.partial(_sample, part))
            changes = {MEANING: meaning.to_json()} | ({STATED_KIND: kind} if kind else {})
            variable.attrs = with_own_attrs(variable.attrs, label if stacked else None, changes)
    if isinstance(stated, Mapping) and (unknown := [key for key in stated if key not in known]):
        raise ValueError(
            f"kind names {listing(map(repr, unknown))}, but the variables in use are "
            f"{listing(dict.fromkeys(known))}"
        )
    return ds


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
    negative = layout.ask(lambda one: one.meaning.often_negative) & chosen
    # A table of weather holds many quantities that are no flow.
    unknown = layout.ask(lambda one: one.meaning.basis is Basis.NOTHING) & chosen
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
    """From the first steps of a few places, which is the least that a lazy array can compute."""
    longest = max(part.dims, key=lambda dim: (dim == "time", part.sizes[dim]))
    cut = {
        dim: slice(None, None, -(-size // _SAMPLE_PLACES)) for dim, size in part.sizes.items()
    } | {longest: slice(_SAMPLE_STEPS), "realization": slice(1)}
    values = decoded(part.variable).isel(cut, missing_dims="ignore").to_numpy().astype(np.float64)
    return values[np.isfinite(values)]
