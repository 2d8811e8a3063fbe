"""The labels of a record: where each series sits in the variables it came from."""

import functools
import math
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xsynth import checks
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing
from xsynth.options.value_types import PerVariable
from xsynth.record.meaning import evidence, kinds, time_methods, units
from xsynth.record.meaning.decided import MEANING, Meaning
from xsynth.record.meaning.kinds import Kind
from xsynth.record.series import sites
from xsynth.record.series.variables import VARIABLE_DIM, own_attrs, portable_attrs, portable_copy

GAIN = "xsynth_gain"  # marks a variable that holds the gains of another, while a network is fitted


@dataclass(frozen=True)
class Series:
    """One position along the non-time dimensions of one variable."""

    name: Hashable  # of the data variable
    variable: str  # the same, or its label along a dimension called "variable"
    site: str
    attrs: Mapping[Any, Any]
    place: tuple[tuple[str, str], ...]  # (dimension, label) pairs
    key: str  # its label in `model.parameters` and the report, which names no selected site
    meaning: Meaning

    @property
    def label(self) -> str:
        return _label(self.variable, self.site)

    def is_called(self, name: str) -> bool:
        return name in (self.label, self.site, self.variable)

    @property
    def kind(self) -> Kind:
        return self.meaning.kind

    @property
    def full_turn(self) -> float:
        return self.meaning.full_turn(self.units)

    @property
    def units(self) -> str:
        return str(self.attrs.get("units", "")).strip()


class Variable(NamedTuple):
    """A data variable, or one label along its dimension "variable"."""

    series: list[Series]
    numbers: xr.DataArray  # of its series, along its sites; -1 is left out

    @property
    def first(self) -> Series:
        return self.series[0]

    @property
    def key(self) -> tuple[Hashable, str]:
        return self.first.name, self.name

    @property
    def labels(self) -> list[str]:
        return [series.label for series in self.series]

    @property
    def name(self) -> str:
        return self.first.variable

    @property
    def columns(self) -> NDArray[np.int32]:
        numbers = self.numbers.to_numpy()
        return numbers[numbers >= 0]


@dataclass(frozen=True)
class Layout:
    """`template` is the input without time. Its values number the series; -1 is left out."""

    template: xr.Dataset

    @classmethod
    def of(
        cls, ds: xr.Dataset, names: Sequence[Hashable], drop_dims: Sequence[Hashable]
    ) -> "Layout":
        shapes = {
            name: {dim: size for dim, size in ds[name].sizes.items() if dim not in drop_dims}
            for name in names
        }
        n_series = sum(math.prod(shape.values()) for shape in shapes.values())
        if not 0 < n_series <= checks.MAX_SERIES:
            raise ValueError(
                f"{listing(names)} hold {n_series:,} series, but there must be from 1 to the limit "
                f"of {checks.MAX_SERIES:,}; select the sites to model"
            )
        static = ds.drop_dims([dim for dim in drop_dims if dim in ds.dims])
        template = portable_copy(static.set_coords(list(static.data_vars)))
        start = 0
        for name, shape in shapes.items():
            numbers = np.arange(start, start + math.prod(shape.values()), dtype=np.int32)
            attrs = portable_attrs(ds[name].attrs)
            template[name] = (tuple(shape), numbers.reshape(tuple(shape.values())), attrs)
            start += numbers.size
        return cls(template)

    def keep(self, kept: NDArray[np.bool_]) -> "Layout":
        """Leave out the series that `kept` does not mark, and number the rest afresh."""
        numbers = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1).astype(np.int32)
        data = {name: np.asarray(numbers[self.numbers(name)]) for name in self.names}
        return Layout(self.template.copy(deep=True, data=data))

    def positions_of(self, other: "Layout") -> NDArray[np.int32]:
        """The number here of each series of `other`, which has the same shapes; else -1."""
        ours, theirs = (
            np.concatenate([layout.numbers(name).ravel() for name in other.names])
            for layout in (self, other)
        )
        return ours[theirs >= 0]

    @property
    def names(self) -> list[Hashable]:
        return list(self.template.data_vars)

    def numbers(self, name: Hashable) -> NDArray[np.int32]:
        return self.template.variables[name].to_numpy()

    @cached_property
    def series(self) -> list[Series]:
        return [series for name in self.names for series in self._series_of(name)]

    @cached_property
    def labels(self) -> list[str]:
        return [series.label for series in self.series]

    @property
    def keys(self) -> list[str]:
        return [series.key for series in self.series]

    @cached_property
    def variables(self) -> list[Variable]:
        """Those that have any series."""
        variables = []
        for numbers in self.template.data_vars.values():
            stacked = VARIABLE_DIM in numbers.dims
            for its_numbers in numbers.transpose(VARIABLE_DIM, ...) if stacked else [numbers]:
                if len(held := its_numbers.to_numpy()[its_numbers.to_numpy() >= 0]):
                    variables.append(Variable([self.series[s] for s in held.tolist()], its_numbers))
        return variables

    @cached_property
    def firsts(self) -> dict[str, Series]:
        """A series of each variable, by the variable's name."""
        firsts: dict[str, Series] = {}
        for variable in self.variables:
            firsts.setdefault(variable.name, variable.first)
        return firsts

    def ask(self, question: Callable[[Series], Any]) -> NDArray[Any]:
        """By series: the answer to a question, which is put only once for series that are alike."""
        examples, alike = self._alike
        return np.array([question(series) for series in examples])[alike]

    @cached_property
    def _alike(self) -> tuple[list[Series], NDArray[np.intp]]:
        """One series for each variable and units, and the place among those of every series."""
        examples: dict[tuple[Any, ...], tuple[int, Series]] = {}
        keys = (
            (s.name, s.variable, s.units, str(s.attrs.get("cell_methods"))) for s in self.series
        )
        places = [
            examples.setdefault(key, (len(examples), series))[0]
            for key, series in zip(keys, self.series, strict=True)
        ]
        return [series for _, series in examples.values()], np.array(places, np.intp)

    def are(self, kind: Kind) -> NDArray[np.bool_]:
        return self.ask(lambda series: series.kind is kind)

    @cached_property
    def shifted(self) -> NDArray[np.bool_]:
        return self.ask(lambda series: series.kind.shifted)

    @cached_property
    def summed(self) -> NDArray[np.bool_]:
        return self.ask(lambda series: series.meaning.summed)

    @cached_property
    def water(self) -> NDArray[np.bool_]:
        return self.ask(lambda series: series.kind.water)

    @cached_property
    def supply(self) -> NDArray[np.bool_]:
        return self.ask(lambda series: series.kind.supply)

    @cached_property
    def all_rain(self) -> NDArray[np.bool_]:
        """By series: whether it is precipitation, and no part of that such as snowfall."""
        return self.ask(
            lambda series: series.kind is kinds.PRECIPITATION and series.meaning.rank == 0
        )

    @cached_property
    def wet_day_levels(self) -> NDArray[np.float64]:
        """By series: 1 mm in a day, in its units. It is NaN unless that is `all_rain`."""
        scales = self.ask(
            lambda series: np.fmin(
                units.scale_to("mm", series.units), units.scale_to("mm d-1", series.units)
            )
        )
        return np.where(self.all_rain, scales, np.nan)

    @cached_property
    def turns(self) -> NDArray[np.float64]:
        """By series: the full turn of a direction, and otherwise 0."""
        return self.ask(lambda series: series.full_turn)

    def called(self, name: str) -> NDArray[np.bool_]:
        """By series: whether `name` is its label, its site or its variable."""
        matches = np.array([series.is_called(name) for series in self.series])
        if not matches.any():
            raise ValueError(
                f"there is no series {name!r}; there are {listing(map(repr, self.labels))}"
            )
        return matches

    def per_series(self, option: str, value: Any) -> list[Any]:
        """Spread a checked option, which may be a mapping by variable name, over the series."""
        if not isinstance(value, PerVariable):
            return [value] * len(self.series)
        known = dict.fromkeys([*self.names, *(series.variable for series in self.series)])
        if unknown := [key for key in value if key not in known]:
            raise ValueError(
                f"{option} names {listing(map(repr, unknown))}, but the variables in use are "
                f"{listing(known)}"
            )
        return [value.get(s.variable, value.get(s.name, value.default)) for s in self.series]

    def _series_of(self, name: Hashable) -> list[Series]:
        array = self.template[name]
        dims, axes = array.dims, [self._axis_labels(dim) for dim in array.dims]
        site_dims = [dim for dim in array.dims if dim != VARIABLE_DIM]
        # Variables stacked along a dimension can only carry these as coordinates.
        varying = {
            key: array[key].variable.set_dims(dict(array.sizes)).to_numpy().ravel()
            for key in ("units", "cell_methods")
            if key in array.coords
        }
        shared = dict(array.attrs)
        variable, selected = self._selected(array)

        @functools.cache
        def described(label: str, *texts: str) -> tuple[dict[Any, Any], Meaning]:
            attrs = own_attrs(shared, label) | dict(zip(varying, texts, strict=True))
            # The labels of a model of an earlier format lack a meaning, or its time method.
            known = MEANING in attrs
            meaning = Meaning.from_json(attrs[MEANING]) if known else evidence.decide(label, attrs)
            if not meaning.method:
                meaning = time_methods.settle(meaning, attrs | {time_methods.SUMMED_RATE: True})
            return attrs, meaning

        members, held = [], self.numbers(name).ravel() >= 0
        for position, labels in enumerate(product(*axes)):
            if held[position]:
                at = dict(zip(dims, labels, strict=True))
                texts = (str(item[position]) for item in varying.values())
                attrs, meaning = described(at.get(VARIABLE_DIM, variable), *texts)
                site = [at[dim] for dim in site_dims]
                place = tuple((str(dim), label) for dim, label in at.items())
                stacked = VARIABLE_DIM in at and at[VARIABLE_DIM] + (
                    " gain" if GAIN in shared else ""
                )
                key = _label(stacked or str(name), ", ".join(site))
                names = stacked or variable, ", ".join(site + selected)
                members.append(Series(name, *names, attrs, place, key, meaning))
        return members

    def _selected(self, array: xr.DataArray) -> tuple[str, list[str]]:
        """The names of the variable and of the site, where either was selected from a dimension."""
        stacked = VARIABLE_DIM in array.coords and not array[VARIABLE_DIM].ndim
        stacked &= GAIN not in array.attrs
        variable = str(array[VARIABLE_DIM].item() if stacked else array.name)
        site = sites.selected_site(array)
        if site is None or any(sites.is_site_dimension(array, dim) for dim in array.dims):
            return variable, []
        return variable, sites.as_text(array[site])

    def _axis_labels(self, dim: Hashable) -> list[str]:
        if dim in self.template.indexes:
            return [str(label) for label in self.template.indexes[dim]]
        if (ids := sites.main_coordinate(self.template, dim)) is not None:
            return [str(label) for label in self.template[ids].to_numpy()]
        return [f"{dim} {position}" for position in range(self.template.sizes[dim])]


def _label(variable: str, site: str) -> str:
    return f"{variable} at {site}" if site else variable


# --------------------------------------------------------------------------------------------------
# Where series lie on a grid, and which are too many to speak of one by one.

_FEW_CELLS, _FEW_SITES = 40, 1_000  # of one variable, which are still listed
_EASTWARD = re.compile(r"(?i)r?lon\w*|x|east\w*|west_east|col\w*|i")


def grid_positions(layout: Layout) -> Floats:
    """(2, series): the x and y of each cell, or NaN for a series that is not on a grid."""
    positions = np.full((2, len(layout.series)), np.nan)
    for numbers in layout.template.data_vars.values():
        for axis, dim in zip(positions, axes_of(numbers), strict=False):
            along = numbers[dim].variable.set_dims(dict(numbers.sizes)).to_numpy()
            axis[numbers.data[numbers.data >= 0]] = along[numbers.data >= 0]
    return positions


def axes_of(numbers: xr.DataArray) -> list[Hashable]:
    """The dimensions of x and y, if the variable has just two and they are numeric."""
    dims = [dim for dim in numbers.dims if dim != VARIABLE_DIM]
    if len(dims) != 2 or any(numbers[dim].dtype.kind not in "fiu" for dim in dims):
        return []
    return dims if _EASTWARD.fullmatch(str(dims[0])) else dims[::-1]


def crowded(layout: Layout) -> Array:
    """By series."""
    variables = [series.variable for series in layout.series]
    _, which, counts = np.unique(variables, return_inverse=True, return_counts=True)
    return np.asarray(
        counts[which] > np.where(np.isnan(grid_positions(layout)[0]), _FEW_SITES, _FEW_CELLS)
    )
