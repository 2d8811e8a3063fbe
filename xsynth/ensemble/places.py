"""Find the sites that an ensemble was made for, after it has been selected, renamed or stacked."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xsynth.kernels.runtime import Array
from xsynth.record.series import sites


class Places(NamedTuple):
    """Places are numbered along these coordinates, with the last running fastest."""

    labels: dict[str, Any]  # by coordinate; for a dimension that has none, only its length

    @classmethod
    def of(cls, array: xr.DataArray) -> "Places":
        names = {dim: sites.main_coordinate(array, dim) for dim in array.dims}
        return cls(
            {
                str(name or dim): sites.as_text(array[name]) if name else array.sizes[dim]
                for dim, name in names.items()
            }
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n if isinstance(n, int) else len(n) for n in self.labels.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def along(self, array: xr.DataArray) -> dict[str, xr.Variable]:
        """For each coordinate that can be found in `array`: the positions there, or else -1."""
        positions = {}
        for name, labels in self.labels.items():
            if isinstance(labels, int):
                if array.sizes.get(name) == labels:
                    positions[name] = xr.Variable(name, np.arange(labels))
            elif (coordinate := self._coordinate(array, name)) is not None:
                position = {label: i for i, label in enumerate(labels)}
                held = [position.get(label, -1) for label in sites.as_text(array[coordinate])]
                coordinate_labels = array[coordinate]
                positions[name] = xr.Variable(
                    coordinate_labels.dims, np.reshape(held, coordinate_labels.shape)
                )
        return positions

    def numbers_in(self, array: xr.DataArray) -> Array:
        """Like `array`: the number of each of its places, or -1 for one that is not known."""
        by_dimension, numbers = self.along(array), xr.Variable((), 0)
        for name, size in zip(self.labels, self.shape, strict=True):
            position = by_dimension.get(name, xr.Variable((), 0 if size == 1 else -1))
            if size == position.size == 1:
                position = position * 0  # A lone place can only have been relabelled.
            numbers = (numbers * size + position).where((numbers >= 0) & (position >= 0), -1)
        return np.asarray(numbers.set_dims(dict(array.sizes)).to_numpy())

    def _coordinate(self, array: xr.DataArray, name: str) -> Hashable | None:
        """That of its own name, unless another has the labels that it has lost."""
        labels = self.labels[name]
        known = set(labels)
        if name in array.coords and known & set(sites.as_text(array[name])):
            return name
        others = {
            other: sites.as_text(coordinate)
            for other, coordinate in array.coords.items()
            if other not in self.labels
            and other != "downstream"
            and coordinate.ndim <= 1
            and (coordinate.dtype.kind in "OUT" or other in array.indexes or not coordinate.ndim)
        }
        same = [other for other, its_labels in others.items() if its_labels == labels]
        some = [other for other, its_labels in others.items() if set(its_labels) <= known]
        return next(iter([*same, *some, *([name] if name in array.coords else [])]), None)
