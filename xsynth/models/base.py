"""What every method shares: an immutable state, lazy generation and saving."""

import json
import os
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NoReturn, Self

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from xsynth import checks
from xsynth.docstrings import documented
from xsynth.ensemble import blocks, labels, provenance
from xsynth.messages import counted, listing
from xsynth.models import files
from xsynth.models.state import State
from xsynth.record import calendars
from xsynth.record.years import describe_years
from xsynth.version import __version__


class Model(ABC):
    """A fitted generator. A subclass adds `fit` and `_realizations`."""

    _method: ClassVar[str]
    _reference: ClassVar[str]
    _state: State

    def __init__(self, *args: object, **kwargs: object) -> None:
        name = type(self).__name__
        raise TypeError(f"a {name} model is made by {name}.fit(obs) or xsynth.open_model(path)")

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a model is immutable; fit a new one")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("a model is immutable; fit a new one")

    def __repr__(self) -> str:
        layout = self._state.layout
        return (
            f"<xsynth.{type(self).__name__}: {self._options['freq']}, {len(layout.series):,} "
            f"series of {listing(layout.names, 4)}, "
            f"fitted to {counted(self._state.parameters.sizes['year'], 'year')}>"
        )

    @property
    def parameters(self) -> xr.Dataset:
        """A copy of the fitted state, by period and series."""
        return self._state.parameters.copy(deep=True)

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Save the model, replacing any file at `path`. `xsynth.open_model` reopens it."""
        files.save(self._state, path)

    @documented
    def generate(
        self,
        *,
        n_realizations: int = 1,
        n_years: int | None = None,
        seed: int | str | None = None,
        chunks: int | str = "auto",
        start_year: int | None = None,
        dtype: DTypeLike = "float64",
        first_realization: int = 0,
    ) -> Any:
        """Generate an ensemble, lazily.

        Parameters
        ----------
        {generating}

        Returns
        -------
        {ensemble}
        """
        count = checks.whole_number("n_realizations", n_realizations, 1, checks.MAX_REALIZATIONS)
        first = checks.whole_number("first_realization", first_realization, 0, 2**31 - 1 - count)
        if n_years is None:
            n_years = self._state.parameters.sizes["year"]
        n_years = self._check_years(n_years)
        size = blocks.chunk_size(chunks, count, n_years * self._n_cells)
        seed = provenance.resolve_seed(seed)
        values = self._realizations(range(first, first + count), n_years, seed, size)
        return self._ensemble(values, first, start_year, dtype, seed=str(seed))

    @abstractmethod
    def _realizations(self, which: range, n_years: int, seed: int, chunk: int | None) -> da.Array:
        """The lazy (realization, time, series) values."""

    @classmethod
    def _from_state(cls, state: State) -> Self:
        model = object.__new__(cls)
        object.__setattr__(model, "_state", state)
        return model

    @property
    def _options(self) -> dict[str, Any]:
        return dict(json.loads(self._state.parameters.attrs["options"]))

    @property
    def _n_cells(self) -> int:
        return self._state.parameters["mean"].size

    def _array(self, name: str, *leading_dims: str) -> NDArray[Any]:
        variable = self._state.parameters.variables[name].transpose(*leading_dims, ...)
        return np.array(variable.to_numpy(), order="C")

    def _block_shape(self, n_years: int) -> tuple[int, int]:
        sizes = self._state.parameters.sizes
        return n_years * sizes["period"], sizes["series"]

    def _check_years(self, n_years: int) -> int:
        n_years = checks.whole_number("n_years", n_years, 1, checks.MAX_YEARS)
        remedy = "ask for more realizations of fewer years"
        checks.task_size(f"one realization of {n_years:,} years", n_years * self._n_cells, remedy)
        return n_years

    def _ensemble(
        self, values: da.Array, first: int, start_year: int | None, dtype: DTypeLike, **attrs: str
    ) -> xr.Dataset | xr.DataArray:
        parameters, layout, options = self._state.parameters, self._state.layout, self._options
        if start_year is None:
            start_year = int(parameters.attrs["next_year"])
        start_year = checks.whole_number("start_year", start_year, 1, 9999)
        calendar, start_month = parameters.attrs["calendar"], options["year_start_month"]
        n_years = values.shape[1] // parameters.sizes["period"]
        edges = calendars.period_edges(calendar, options["freq"], start_year, n_years, start_month)
        coords = {
            "realization": labels.realization_axis(first, values.shape[0]),
            **labels.time_axis(calendar, edges),
        }
        ensemble = labels.label(values, ("realization", "time"), layout, coords, _float(dtype))
        inherited = {k: v for k, v in ensemble.attrs.items() if not k.startswith("xsynth_")}
        made = provenance.with_history(
            inherited,
            f"{options['freq']} ensemble generated by the {type(self).__name__} method",
            method=self._method,
            options=parameters.attrs["options"],
            version=__version__,
            years_fitted=describe_years(parameters["year"].to_numpy(), start_month),
            reference=self._reference,
            **attrs,
        )
        if (kind := parameters.attrs["input"]) != "Dataset":
            return labels.as_array(ensemble, layout.names[0] if kind == "DataArray" else None, made)
        title = f"Synthetic {listing(layout.names)} ensemble"
        ensemble.attrs = {"title": title, **made, "Conventions": provenance.CONVENTIONS}
        return ensemble


def _float(dtype: DTypeLike) -> str:
    try:
        name: object = np.dtype(dtype).name
    except TypeError:
        name = dtype
    return str(checks.choice("dtype", name, ("float64", "float32")))
