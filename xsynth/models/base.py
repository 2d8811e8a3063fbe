"""What every method shares: an immutable state, lazy generation and saving."""

import json
import math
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
from xsynth.kernels.adjustments.uncertainty import Doubt, years_of_worth
from xsynth.kernels.distributions.change_factors import Summary, condense
from xsynth.kernels.distributions.marginals import TABLE_MASSES
from xsynth.kernels.distributions.quantiles import Quantiles
from xsynth.kernels.runtime import Floats, one_blas_thread
from xsynth.messages import counted, listing
from xsynth.models import files
from xsynth.models.adjusting import Adjustment, adjust
from xsynth.models.recent import Recent, read_recent
from xsynth.models.state import Arrays, State, fitted_state
from xsynth.options.declared import Generating
from xsynth.options.signatures import keywords, picked
from xsynth.record import calendars
from xsynth.record.years import Record, describe_years, read_years, without_gaps
from xsynth.version import __version__

_PILOT_YEARS = 1_000  # to regress in, for `given`. More cost time, and add next to no skill.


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
        n_periods, recent = self._state.parameters.sizes["period"], self._recent(asked)
        # A trace needs a year of its own past, and may start in the middle of the next.
        lead = n_periods + recent.next_period if recent else 0
        n_made = n_years + math.ceil(lead / n_periods)
        self._check_size(n_made, self._n_cells)
        size = blocks.chunk_size(asked["chunks"], count, n_made * self._n_cells)
        seed = provenance.resolve_seed(asked["seed"])
        values = self._realizations(range(first, first + count), n_made, seed, size)

        doubt, attrs = self._doubt if asked["uncertainty"] else None, {"seed": str(seed)}
        if doubt or recent:
            outgoing = doubt.keeping_the_mean(self._scoring) if doubt else self._scoring
            kept = slice(lead, lead + n_years * n_periods)
            adjustment = Adjustment(self._scoring, outgoing, doubt, self._worth, seed, kept)
            pilot = self._realizations(range(1), _PILOT_YEARS, 0, None) if recent else None
            values = adjust(values, first, adjustment, pilot, recent)
        if doubt:
            attrs["uncertainty"] = "each realization has its own mean, spread and persistence"
        if recent:
            attrs["given"] = "the traces follow on from an observed past"
            return self._ensemble(values, first, asked, recent[1:], **attrs)
        ensemble = self._ensemble(values, first, asked, None, **attrs)
        if population := self._doubtful_population if doubt else self._population:
            ensemble["realization"].attrs |= population.as_attrs(self._state.layout)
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

    def _distributions(self) -> tuple[Floats, Floats]:
        """Of the values that the model generates: non-zero quantiles, and the share of zeros."""
        return self._quantiles() * self._scale[..., None], self._array("zero_probability")

    @cached_property
    def _scoring(self) -> Quantiles:
        return Quantiles.of(*self._distributions())

    @cached_property
    def _doubt(self) -> Doubt:
        observed, n_periods = self._array("observed"), self._state.parameters.sizes["period"]
        scores = self._scoring.scores(observed, np.arange(n_periods))
        with one_blas_thread():
            return Doubt.of(scores, self._array("year"), self._worth)

    @property
    def _worth(self) -> Floats:
        n_years = self._state.parameters.sizes["year"]
        return years_of_worth(n_years, self._array("filled_share"), self._array("explained"))

    @cached_property
    def _population(self) -> Population | None:
        if self._n_cells > MAX_CELLS:
            return None
        nonzero, zeros = self._distributions()
        summary = Summary(nonzero, (1 - zeros[..., None]) * TABLE_MASSES, zeros)
        return Population(condense(summary), self._options["year_start_month"], 0.0)

    @cached_property
    def _doubtful_population(self) -> Population | None:
        if self._n_cells > MAX_CELLS:
            return None
        summary = self._doubt.distributions(self._doubt.keeping_the_mean(self._scoring))
        return Population(condense(summary), self._options["year_start_month"], self._doubt.wander)

    def _recent(self, asked: Mapping[str, Any]) -> Recent | None:
        if asked["given"] is None:
            return None
        if asked["start_year"] is not None:
            raise ValueError("the traces start where given= ends, so leave out start_year")
        self._check_size(_PILOT_YEARS, self._n_cells)
        like = self._ensemble(da.zeros((1, *self._block_shape(1))), 0, asked)
        return read_recent(asked["given"], like, self._state.layout, self._scoring)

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
        self,
        values: da.Array,
        first: int,
        asked: Mapping[str, Any],
        start: tuple[int, int] | None = None,
        **attrs: str,
    ) -> xr.Dataset | xr.DataArray:
        """`start` is a year and a period in it, from 0."""
        parameters, layout, options = self._state.parameters, self._state.layout, self._options
        year, skip = start or (asked["start_year"] or int(parameters.attrs["next_year"]), 0)
        calendar, start_month = parameters.attrs["calendar"], options["year_start_month"]
        n_years = math.ceil((skip + values.shape[1]) / parameters.sizes["period"])
        edges = calendars.period_edges(calendar, options["freq"], year, n_years, start_month)
        coords = {
            "realization": labels.realization_axis(first, values.shape[0]),
            **labels.time_axis(calendar, edges[skip : skip + values.shape[1] + 1]),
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
