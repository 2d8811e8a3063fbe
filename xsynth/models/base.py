"""What every method shares: an immutable state, lazy generation and saving."""

import json
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, NoReturn, Self, Unpack

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xsynth import checks
from xsynth.ensemble import blocks, labels, provenance
from xsynth.ensemble.population import MAX_CELLS, Population
from xsynth.kernels.change_factors import Summary, condense
from xsynth.kernels.marginals import TABLE_MASSES
from xsynth.kernels.runtime import one_blas_thread
from xsynth.messages import counted, listing
from xsynth.models import files
from xsynth.models.state import Arrays, State, fitted_state
from xsynth.options.declared import Generating
from xsynth.options.signatures import keywords, picked
from xsynth.record import calendars
from xsynth.record.years import Record, describe_years, read_years, without_gaps
from xsynth.version import __version__


class Model(ABC):
    """A fitted generator. A subclass adds `fit`, `_parameters` and `_realizations`."""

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

    @keywords()
    def generate(self, **options: Unpack[Generating]) -> Any:
        """Generate an ensemble, lazily.

        Parameters
        ----------
        {keywords}

        Returns
        -------
        {ensemble}
        """
        asked: Mapping[str, Any] = options
        count, first = asked["n_realizations"], asked["first_realization"]
        checks.whole_number("first_realization", first, 0, 2**31 - 1 - count)
        n_years = asked["n_years"] or self._state.parameters.sizes["year"]
        self._check_size(n_years, self._n_cells)
        size = blocks.chunk_size(asked["chunks"], count, n_years * self._n_cells)
        seed = provenance.resolve_seed(asked["seed"])
        values = self._realizations(range(first, first + count), n_years, seed, size)
        ensemble = self._ensemble(values, first, asked, seed=str(seed))
        if self._population:
            ensemble["realization"].attrs |= self._population.as_attrs(self._state.layout)
        return ensemble

    @classmethod
    def _fit(
        cls, obs: xr.Dataset | xr.DataArray, options: Mapping[str, Any], n_years: int | None = 1
    ) -> Self:
        """`n_years` is the length that will be asked for, so as to refuse it before fitting."""
        record = read_years(obs, options)
        cls._check_size(n_years or len(record.years), record.values[0].size)
        record = without_gaps(record)
        with one_blas_thread():
            settled, arrays = cls._parameters(record, options)
        return cls._from_state(fitted_state(cls._method, obs, record, settled, arrays))

    @classmethod
    def _fit_and_generate(cls, obs: xr.Dataset | xr.DataArray, options: Mapping[str, Any]) -> Any:
        generating = picked(Generating, options)
        fitting = {name: value for name, value in options.items() if name not in generating}
        return cls._fit(obs, fitting, generating["n_years"]).generate(**generating)

    @classmethod
    @abstractmethod
    def _parameters(
        cls, record: Record, options: Mapping[str, Any]
    ) -> tuple[Mapping[str, Any], Arrays]:
        """The options, with the defaults that depend on the record, and the fitted arrays."""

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

    @abstractmethod
    def _quantiles(self) -> NDArray[np.float64]:
        """(period, series, node): the non-zero values at TABLE_DEVIATES, divided by `_scale`."""

    @property
    def _scale(self) -> NDArray[np.float64]:
        return np.abs(self._array("observed")).max(axis=0)

    def _distributions(self) -> Summary:
        """Of the values that the model generates, by period and series."""
        zeros = self._array("zero_probability")
        weights = (1 - zeros[..., None]) * TABLE_MASSES
        return Summary(self._quantiles() * self._scale[..., None], weights, zeros)

    @cached_property
    def _population(self) -> Population | None:
        if self._n_cells > MAX_CELLS:
            return None
        return Population(condense(self._distributions()), self._options["year_start_month"], 0.0)

    def _array(self, name: str, *leading_dims: str) -> NDArray[Any]:
        variable = self._state.parameters.variables[name].transpose(*leading_dims, ...)
        return np.array(variable.to_numpy(), order="C")

    def _block_shape(self, n_years: int) -> tuple[int, int]:
        sizes = self._state.parameters.sizes
        return n_years * sizes["period"], sizes["series"]

    @classmethod
    def _check_size(cls, n_years: int, n_cells: int) -> None:
        remedy = "ask for more realizations of fewer years"
        checks.task_size(f"one realization of {n_years:,} years", n_years * n_cells, remedy)

    def _ensemble(
        self, values: da.Array, first: int, asked: Mapping[str, Any], **attrs: str
    ) -> xr.Dataset | xr.DataArray:
        parameters, layout, options = self._state.parameters, self._state.layout, self._options
        start_year = asked["start_year"] or int(parameters.attrs["next_year"])
        calendar, start_month = parameters.attrs["calendar"], options["year_start_month"]
        n_years = values.shape[1] // parameters.sizes["period"]
        edges = calendars.period_edges(calendar, options["freq"], start_year, n_years, start_month)
        coords = {
            "realization": labels.realization_axis(first, values.shape[0]),
            **labels.time_axis(calendar, edges),
        }
        ensemble = labels.label(values, ("realization", "time"), layout, coords, asked["dtype"])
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
