"""What every method shares: an immutable state, lazy generation and saving."""

import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import nullcontext
from functools import cache, cached_property
from typing import Any, ClassVar, NoReturn, Self, Unpack

import dask.array as da
import numpy as np
import xarray as xr

from xsynth import checks
from xsynth.ensemble import blocks, labels
from xsynth.ensemble.carried import MAX_CELLS, Population
from xsynth.ensemble.provenance import resolve_seed
from xsynth.handover.links import on_network
from xsynth.kernels.distributions.change_factors import Summary, condense
from xsynth.kernels.distributions.marginals import TABLE_MASSES
from xsynth.kernels.distributions.quantiles import Quantiles
from xsynth.kernels.runtime import Floats, one_blas_thread
from xsynth.messages import counted, listing
from xsynth.models import files
from xsynth.models.stages import annual, given, possible, rivers, uncertain
from xsynth.models.stages.sampler import Draw, Request, Sampler
from xsynth.models.state import Arrays, State, assemble, fitted_state, provenance_of
from xsynth.options.declared import Generating
from xsynth.options.signatures import keywords, picked
from xsynth.record import cleaning
from xsynth.record.findings import refuse_or_warn
from xsynth.record.periods import read_periods
from xsynth.record.present import in_the_present
from xsynth.record.series.network import Network, warn_if_network_is_unused
from xsynth.record.years import Record, UnfinishedYearWarning, read_years, without_gaps


class Model(ABC):
    """A fitted generator. A subclass adds `fit` and the abstract methods."""

    _method: ClassVar[str]
    _reference: ClassVar[str]
    _fitting: ClassVar[Any]  # its group of options
    _pooled: ClassVar[bool] = False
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
        ) + "".join(f"\n{line}" for line in [*self._remarks(), *self._state.changes_in_words()])

    @property
    def parameters(self) -> xr.Dataset:
        """A copy of the fitted state, by period and series.

        ``observed`` is the record as it was fitted, and ``mean``, ``std`` and ``zero_probability``
        are each period's. Some of Ilich's names can mislead. ``leader`` has nothing to do with
        ``leaders=``: it is the first series to which each is proportional, usually itself.
        ``refined`` marks the series that ``leaders=`` chose. ``swing_skew`` is the skew of the 2-,
        4- and 8-year means.
        """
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
        sampler = _after_the_stages(Request(asked, self._state, self._sampler(asked)))

        seed = resolve_seed(asked["seed"])
        which, n_years = sampler.realizations, sampler.n_years
        chunk = _chunk_size(asked, len(which), n_years, self._n_cells)
        values = sampler.draw(Draw(which, n_years, seed, chunk))
        return self._ensemble(values, sampler, asked["dtype"], seed=str(seed))

    @classmethod
    def _fit(
        cls,
        obs: xr.Dataset | xr.DataArray,
        options: Mapping[str, Any],
        generating: Mapping[str, Any] | None = None,
    ) -> Self:
        """`generating` is what will be asked for, so as to refuse too much before fitting."""
        periods = read_periods(obs, options, detailed=options["check"])
        options = {**options}
        if options["members"] is None:
            cleaning.warn_if_members_are_taken_for_sites(periods.layout.template.dims)
        if (downstream := options.pop("downstream")) is None:
            warn_if_network_is_unused(periods.layout)
        else:
            periods = on_network(periods, downstream)
        if options["as_of"]:
            periods = in_the_present(periods, obs, options)
        record = read_years(periods, options)
        n_years = (generating["n_years"] or len(record.years)) if generating else 1
        cls._check_size(n_years, record.values.shape[1:], options)
        if generating:
            _chunk_size(generating, generating["n_realizations"], n_years, record.origin.size)
        if options["check"]:
            refuse_or_warn(periods)
        record = without_gaps(record)
        with one_blas_thread():
            settled, arrays = cls._parameters(record, options)
        return cls._from_state(fitted_state(cls._method, obs, periods, record, settled, arrays))

    @classmethod
    def _fit_and_generate(cls, obs: xr.Dataset | xr.DataArray, options: Mapping[str, Any]) -> Any:
        generating = picked(Generating, options)
        fitting = {name: value for name, value in options.items() if name not in generating}
        # An outlook's record ends today, as it should.
        quiet = warnings.catch_warnings(action="ignore", category=UnfinishedYearWarning)
        with nullcontext() if generating["given"] is None else quiet:
            model = cls._fit(obs, fitting, generating)
        return model.generate(**generating)

    @classmethod
    @abstractmethod
    def _parameters(
        cls, record: Record, options: Mapping[str, Any]
    ) -> tuple[Mapping[str, Any], Arrays]:
        """The options, with the defaults that depend on the record, and the fitted arrays."""

    @abstractmethod
    def _realizations(self, wanted: Draw) -> da.Array:
        """The lazy (realization, time, series) values, measured from their origin."""

    @abstractmethod
    def _quantiles(self) -> Floats:
        """(period, series, node): the non-zero values at TABLE_DEVIATES, divided by `_scale`."""

    def _differences(self) -> tuple[str, ...]:
        """The ways in which the options ask for series unlike the record."""
        return ()

    def _remarks(self) -> list[str]:
        """What a user should know of how the method was applied."""
        return []

    def _wander(self, n_years: int) -> float:
        """The variance of a realization's mean, in annual variances, if it is unusually large."""
        return 0.0

    @classmethod
    def _from_state(cls, state: State) -> Self:
        model = object.__new__(cls)
        object.__setattr__(model, "_state", state)
        return model

    @classmethod
    def _check_size(cls, n_years: int, shape: tuple[int, ...], options: Mapping[str, Any]) -> None:
        """Refuse realizations of (period, series) years that are too long for the method."""
        return

    @property
    def _options(self) -> dict[str, Any]:
        return self._state.options

    @property
    def _n_cells(self) -> int:
        return self._state.parameters["mean"].size

    @property
    def _scale(self) -> Floats:
        return np.abs(self._state.anomalies).max(axis=0)

    def _block_shape(self, n_years: int) -> tuple[int, int]:
        return n_years * self._state.n_periods, self._state.parameters.sizes["series"]

    def _distributions(self) -> tuple[Floats, Floats]:
        """Of the values that the model generates: non-zero quantiles, and the share of zeros."""
        return self._quantiles() * self._scale[..., None], self._state.array("zero_probability")

    @cached_property
    def _tabulated(self) -> tuple[Floats, Floats]:
        return self._distributions()

    def _columns(self) -> list[tuple[int, str]]:
        """Of each series that is modelled: its number in the ensemble, and what marks a gain."""
        layout, gain_of = self._state.layout, self._state.array("gain_of").tolist()
        network = Network.carried_by(layout.template)
        marks = network.suffixes(layout) if network else [""] * len(gain_of)
        plain = not network or network.holds == "totals"
        return [
            (s, "" if plain else marks[s]) if of < 0 else (of, marks[of])
            for s, of in enumerate(gain_of)
        ]

    def _sampler(self, asked: Mapping[str, Any]) -> Sampler:
        def draw(wanted: Draw) -> da.Array:
            self._check_size(wanted.n_years, self._block_shape(1), self._options)
            return self._realizations(wanted)

        def population() -> Summary:
            nonzero, zeros = self._tabulated
            return Summary(nonzero, (1 - zeros[..., None]) * TABLE_MASSES, zeros)

        parameters = self._state.parameters
        first, count = asked.get("first_realization", 0), asked.get("n_realizations", 1)
        checks.whole_number("first_realization", first, 0, 2**31 - 1 - count)
        n_years = asked.get("n_years") or parameters.sizes["year"]
        return Sampler(
            draw,
            cache(lambda: Quantiles.of(*self._tabulated)),
            population,
            (asked["start_year"] or int(parameters.attrs["next_year"]), 0),
            n_years,
            range(first, first + count),
            wander=self._wander(n_years),
            differences=self._differences(),
            pooled=self._pooled,
        )

    def _ensemble(
        self, values: da.Array, sampler: Sampler, dtype: Any, **attrs: str
    ) -> xr.Dataset | xr.DataArray:
        attrs = {"reference": self._reference, **attrs, **sampler.attrs}
        if self._state.present:
            attrs["as_of"] = "\n".join(self._state.changes_in_words())
        if remarks := self._remarks():
            attrs["remarks"] = "\n".join(remarks)
        if sampler.differences:
            attrs["made_to_differ"] = "; ".join(sampler.differences)
        realizations = labels.realization_axis(
            sampler.realizations.start, len(values), sampler.labels
        )
        provenance = provenance_of(self._state, attrs)
        if sampler.recent:
            calendar = self._state.parameters.attrs["calendar"]
            provenance = provenance.with_recent(self._state.layout, sampler.recent, calendar)
        if sampler.population and self._n_cells <= MAX_CELLS:
            cells = condense(sampler.population(), self._state.origin)
            population = Population(cells, self._options["year_start_month"], sampler.wander)
            provenance = provenance.with_population(self._state.layout, population, self._columns())
        return assemble(self._state, values, realizations, sampler.start, dtype, provenance)


def _after_the_stages(request: Request) -> Sampler:
    asked, state, sampler = request
    if asked["uncertainty"]:
        sampler = uncertain.apply(sampler, request)
    if asked["given"] is not None:
        sampler = given.apply(sampler, request)
    if asked["annual"] is not None:
        sampler = annual.apply(sampler, request)
    if state.reaches:
        sampler = rivers.apply(sampler, request)
    sampler = possible.apply(possible.on_own_scales(sampler, request), request)
    return given.with_observed_days(sampler, request) if sampler.recent else sampler


def _chunk_size(asked: Mapping[str, Any], count: int, n_years: int, n_cells: int) -> int | None:
    """In realizations. Too large a task is refused."""
    needing_whole = [
        o
        for o in ("uncertainty", "given", "annual")
        if asked[o] is not None and asked[o] is not False
    ]
    for option in needing_whole:
        blocks.check_whole(n_years * n_cells, f"{option}=")
    longest = n_years if needing_whole else max(blocks.years_in_chunks(n_years, n_cells))
    return blocks.chunk_size(asked["chunks"], count, longest * n_cells)
