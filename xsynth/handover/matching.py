"""The one place where labels are matched: of a record, a demand, a capacity or a factor."""

from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple, TypeVar

import xarray as xr

from xsynth.messages import listing, warn
from xsynth.record.series import sites
from xsynth.record.series.variables import with_text_labels

Data = TypeVar("Data", xr.Dataset, xr.DataArray)


class Parties(NamedTuple):
    """How errors speak of the two sides."""

    given: str
    target: str = "the ensemble"
    noun: str = ""  # what `given` holds for each label, if it is not a record


class _Axis(NamedTuple):
    dim: Hashable | None  # the target's, or None where it holds one selected position
    wanted: list[str] | None  # None where either side has no labels
    held: list[str] | None


def match(
    given: Data,
    target: xr.Dataset,
    parties: Parties,
    skip: Collection[Hashable] = (),
    whole: Collection[Hashable] = (),
) -> Data:
    """`given` in the target's order, under its names, along each dimension that the two share.

    Along the dimensions in `whole`, it may hold no label that the target lacks.
    """
    given = _without_lent_names(with_text_labels(given), target, parties)
    given = _with_selected_site(given, target, parties)
    for dim in [dim for dim in given.dims if dim not in skip]:
        if (axis := _axis(given, dim, target)) is None:
            continue
        if axis.wanted is None or axis.held is None:
            check_length(given.sizes[dim], target.sizes.get(axis.dim, 1), dim, parties)
            picks = list(range(given.sizes[dim]))
        else:
            exact = dim in whole and axis.dim is not None
            picks = positions(axis.wanted, axis.held, axis.dim or dim, parties, exact)
        if axis.dim is None:
            given = given.isel({dim: picks[0]})
            continue
        if picks != list(range(given.sizes[dim])):
            given = given.isel({dim: picks})
        given = _relabelled(given, dim, target, axis.dim)
    return given


def positions(
    wanted: Sequence[str], held: Sequence[str], dim: Hashable, parties: Parties, exact: bool = False
) -> list[int]:
    """Where each `wanted` label stands among those `held`."""
    if list(wanted) == list(held):
        return list(range(len(held)))
    place = {label: i for i, label in enumerate(held)}
    known = set(wanted)
    if twice := [label for i, label in enumerate(held) if place[label] != i and label in known]:
        raise ValueError(
            f"{parties.given} has {dim} {listing(dict.fromkeys(twice))} more than once; keep one"
        )
    lacking = [label for label in dict.fromkeys(wanted) if label not in place]
    unused = [label for label in place if label not in known]
    if lacking and parties.noun:
        raise ValueError(
            f"{parties.given} has no {parties.noun} for {dim} {listing(lacking)}; give each one"
            + (f". Its other labels are {listing(unused, 4)}" if unused else "")
        )
    if lacking or (exact and unused):
        raise ValueError(
            f"the {dim!r} labels do not match one to one. Only in {parties.target}: "
            f"{listing(lacking)}. Only in {parties.given}: {listing(unused)}. Select the same in "
            "both"
        )
    return [place[label] for label in wanted]


def check_length(size: int, wanted: int, dim: Hashable, parties: Parties) -> None:
    """Where one side has no labels, positions have to do."""
    if size != wanted:
        raise ValueError(
            f"{parties.given} has {size} {parties.noun or 'position'}s along {dim!r}, not {wanted} "
            f"as in {parties.target}, and there are no labels on both to match them by; add those"
        )


def _axis(given: Data, dim: Hashable, target: xr.Dataset) -> _Axis | None:
    """What `dim` is in the target, if anything."""
    labels = sites.label_coordinates(given, dim)

    def by(theirs: Hashable | None, ours: Hashable | None, along: Hashable | None) -> _Axis:
        if theirs is None or ours is None:
            return _Axis(along, None, None)
        return _Axis(along, sites.as_text(target[theirs]), sites.as_text(given[ours]))

    for name in labels:
        main = name in (dim, sites.main_coordinate(given, dim), sites.selected_site(target))
        if name in target.variables and not target[name].ndim and main:
            return by(name, name, None)
        if name in target.variables and target[name].ndim == 1:
            (along,) = target[name].dims
            if (along == dim or main) and name in sites.label_coordinates(target, along):
                return by(name, name, along)

    # Under different names, the labels themselves show which dimension it is.
    for theirs, along in _labelled(
        target, [d for d in target.dims if d == dim or d not in given.dims]
    ):
        for ours in labels:
            both = target[theirs], given[ours]
            is_text = all(side.dtype.kind in "OUT" for side in both)
            of_sites = all(side.attrs.get("cf_role") == "timeseries_id" for side in both)
            matched = by(theirs, ours, along)
            if of_sites or (is_text and set(matched.wanted or ()) <= set(matched.held or ())):
                return matched
    if dim in target.dims:
        return by(sites.main_coordinate(target, dim), sites.main_coordinate(given, dim), dim)
    return _Axis(None, None, None) if dim in target.coords else None


def _labelled(target: xr.Dataset, dims: list[Hashable]) -> list[tuple[Hashable, Hashable | None]]:
    """Each coordinate that labels one of `dims` or a selected site, with its dimension."""
    selected = [(name, None) for name in [sites.selected_site(target)] if name is not None]
    return [*((n, dim) for dim in dims for n in sites.label_coordinates(target, dim)), *selected]


def _relabelled(given: Data, dim: Hashable, target: xr.Dataset, along: Hashable) -> Data:
    name = sites.main_coordinate(target, along)
    if dim == along and name == dim and given.indexes.get(dim) is not None:
        if given.indexes[dim].equals(target.indexes[dim]):
            return given
        given = given.reset_index(dim) if given.indexes[dim].nlevels > 1 else given
    labelling = {sites.main_coordinate(given, dim), along, name} - {None}
    given = given.drop_vars(labelling, errors="ignore")
    given = given.rename({dim: along}) if dim != along else given
    if name is None or (name == along and target.indexes[along].nlevels > 1):
        return given
    return given.assign_coords({name: target[name].variable})


def _without_lent_names(given: Data, target: xr.Dataset, parties: Parties) -> Data:
    """A site that is only called after its file is whichever one site the other side has."""
    if "site" not in given.coords or given["site"].size > 1:
        return given
    theirs = target.coords.get("site")
    lent = sites.has_lent_name(given, "site"), sites.has_lent_name(target, "site")
    if theirs is not None and theirs.size == 1 and any(lent):
        label = theirs.to_numpy().reshape(given["site"].shape)
        return given.assign_coords(site=given["site"].variable.to_base_variable().copy(data=label))
    if lent[0] and (parties.noun or theirs is None):
        return given.isel(site=0, drop=True, missing_dims="ignore").drop_vars(
            "site", errors="ignore"
        )
    return given


def _with_selected_site(given: Data, target: xr.Dataset, parties: Parties) -> Data:
    """One site's values may stand for another's, but not unnoticed."""
    name = sites.selected_site(given)
    if name is None or name not in target.variables:
        return given
    (label,), theirs = sites.as_text(given[name]), sites.as_text(target[name])
    if others := [other for other in theirs if other != label]:
        warn(
            f"{parties.given} is that of {name} {label}, but is used for {listing(others)}. If "
            f"that is meant, drop its label with drop_vars({name!r})"
        )
        return given.drop_vars([name])
    if target[name].ndim == 1 and not parties.noun:
        return given.drop_vars([name]).expand_dims(target[name].dims[0])
    return given
