"""The distributions that `rescale` changes: those that an ensemble states, or else its own."""

import math
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np

from xsynth.ensemble import blocks
from xsynth.ensemble.carried import Population
from xsynth.kernels.distributions import change_factors
from xsynth.kernels.distributions.change_factors import FINE, Summary, by_period
from xsynth.kernels.runtime import Array, Floats
from xsynth.messages import listing, warn

# The years that are sampled to find the distributions, or only to check the stated ones.
# More are more exact, but are computed again for each part that is asked for.
_FITTING_YEARS, _CHECKING_YEARS = 50_000, 10_000
_MAX_SAMPLE_CHUNKS = 16  # That sample comes from this many places in the ensemble.


class Rescaled(NamedTuple):
    periods: Array  # of each step
    n_periods: int
    population: Population | None
    shifted: Array  # (series,)
    labels: list[str]

    def during(self, steps: slice) -> "Rescaled":
        return self._replace(periods=self.periods[steps])


class Baseline(NamedTuple):
    cells: Floats  # (period, series, 1 + point), condensed
    stated: Array  # (series,): whether they are the population's, and so still to be checked
    heavy: Floats | None = None  # (series,), of hours: a high percentile of each day's wettest


def lazy_reference(values: da.Array, subject: Rescaled) -> Any:
    """One task, fed by the first realizations, or by some from all over if those are atypical."""
    shared, trusted = blocks.shared(subject, "subject"), _is_trusted(subject)
    chunks = _sample(values, subject, trusted and bool(_known(subject).all()))
    summaries = [dask.delayed(_summarise, pure=True)(*chunk, shared) for chunk in chunks]
    return dask.delayed(_choose, pure=True)(summaries, shared)


def lazy_storms(values: da.Array, subject: Rescaled, wanted: Array, steps_per_day: int) -> Any:
    """Likewise for the days or hours of the `wanted` series. The others have no cells."""
    # Days state a population for all their rain or for none, but for cells that are empty.
    chunks = _sample(values, subject, bool(_known(subject)[wanted].any()))
    shared = blocks.shared((subject, wanted), "subject")
    summaries = [dask.delayed(_summarise_days, pure=True)(*chunk, shared) for chunk in chunks]
    baseline = dask.delayed(_choose_days, pure=True)(summaries, shared)
    if steps_per_day == 1:
        return baseline
    wettest = [
        dask.delayed(_wettest_of_days, pure=True)(block, steps_per_day) for block, _ in chunks
    ]
    return dask.delayed(_with_heavy_hours, pure=True)(baseline, wettest)


def _wettest_of_days(block: Floats, steps_per_day: int) -> Floats:
    days = np.fmax.reduceat(block, np.arange(0, block.shape[1], steps_per_day), axis=1)
    return days.reshape(-1, block.shape[-1])


def _with_heavy_hours(baseline: Baseline, wettest: list[Floats]) -> Baseline:
    heavy = np.quantile(np.nan_to_num(np.vstack(wettest)), 1 - change_factors.EXCEEDANCE, axis=0)
    return baseline._replace(heavy=np.where(heavy > 0, heavy, np.nan))


def _sample(values: da.Array, subject: Rescaled, only_to_check: bool) -> list[tuple[Any, slice]]:
    """Delayed chunks, with their steps."""
    years_each = len(subject.periods) / subject.n_periods
    if only_to_check:
        run, n_chunks = math.ceil(_CHECKING_YEARS / years_each), 1
    else:
        # Runs of about an Ilich pool, so that none is made for a single realization.
        run = math.ceil(_FITTING_YEARS / _MAX_SAMPLE_CHUNKS / years_each)
        n_chunks = _MAX_SAMPLE_CHUNKS
    run = min(run, blocks.auto_chunk(math.prod(values.shape[1:])))
    in_time = blocks.places(values[:1])[0]
    count = math.ceil(len(values) / run) * len(in_time)
    chunks = []
    for number in np.unique(np.linspace(0, count - 1, n_chunks).astype(int)).tolist():
        first, steps = number // len(in_time) * run, in_time[number % len(in_time)].steps
        part = values[first : first + run, steps].rechunk({0: -1})
        chunks.append((blocks.delayed_chunks(part).item(), steps))
    return chunks


def check(block: Floats, subject: Rescaled, reference: Baseline) -> None:
    """The sample cannot show a change further on, so each chunk is judged as it passes."""
    if reference.stated.any() and (strayed := reference.stated & _strays(block, subject)).any():
        warn(
            f"some values of {listing(np.array(subject.labels)[strayed])} are no longer as they "
            "were generated, as when two ensembles are joined, so the factors will not hold for "
            "them. Rescale before you join or change an ensemble; or, to fit std to the values as "
            "they stand, first call assign_coords(realization=ens.realization.values)"
        )


def _known(subject: Rescaled) -> Array:
    if subject.population is None:
        return np.zeros(len(subject.labels), bool)
    return np.asarray(~np.isnan(subject.population.cells).any(axis=(0, 2)))


def _is_trusted(subject: Rescaled) -> bool:
    """New labels are how a user says that the realizations have been joined or changed."""
    return subject.population is not None and not subject.population.relabelled


def _strays(block: Floats, subject: Rescaled) -> Array:
    if (population := subject.population) is None:
        return _known(subject)
    strayed = change_factors.strays(block, subject.periods, population.cells, population.wander)
    return strayed & _known(subject)


def _summarise(block: Floats, steps: slice, subject: Rescaled) -> tuple[Summary, Array]:
    """The block's distributions, and which series it shows to have left their population."""
    subject = subject.during(steps)
    summary = by_period(block, subject.periods, subject.n_periods, subject.shifted)
    return summary, _strays(block, subject)


def _summarise_days(block: Floats, steps: slice, about: tuple[Rescaled, Array]) -> Summary:
    subject, wanted = about
    return by_period(
        block[..., wanted], subject.periods[steps], subject.n_periods, subject.shifted[wanted]
    )


def _choose_days(parts: list[Summary], about: tuple[Rescaled, Array]) -> Baseline:
    (subject, wanted), sample = about, Summary.merge(parts)
    cells = np.full((subject.n_periods, len(wanted), 1 + FINE), np.nan)
    cells[:, wanted] = change_factors.condense(sample, n_points=FINE)
    observed = (sample.weights.sum(axis=(0, 2)) + sample.zeros.sum(axis=0)) > 0
    sample, wanted = Summary(*(part[:, observed] for part in sample)), wanted.copy()
    wanted[wanted] = observed
    cells[:, ~wanted] = np.nan
    if subject.population and _known(subject)[wanted].all():
        stated = Summary.of_cells(subject.population.cells[:, wanted])
        # Wet days are many, so even one year of them shows a change of units or a large factor.
        sizes = [
            (x.points * x.weights).sum(axis=(0, 2)) / (x.weights.sum(axis=(0, 2)) + 1e-300)
            for x in (sample, stated)
        ]
        if np.allclose(
            sizes[0],
            sizes[1],
            rtol=0.2 + 5 / np.sqrt(sample.weights.sum(axis=(0, 2)).min() + 1),
            atol=0,
        ):
            return Baseline(np.where(wanted[:, None], subject.population.cells, np.nan), wanted)
        warn(
            "the days are no longer as they were generated, so extremes is fitted to the first of "
            "them as they stand. A part of the ensemble, rescaled alone, would change differently"
        )
    return Baseline(cells, np.zeros(len(wanted), bool))


def _choose(parts: list[tuple[Summary, Array]], subject: Rescaled) -> Baseline:
    strayed = np.any([marks for _, marks in parts], axis=0)
    if strayed.any() and _is_trusted(subject):
        warn(
            f"the values of {listing(np.array(subject.labels)[strayed])} are no longer as they "
            "were generated, so std is fitted to the first of them as they stand. A part of the "
            "ensemble, rescaled alone, would change differently; rescale before you join or edit it"
        )
    stated = _known(subject) & ~strayed
    if subject.population and stated.all():
        return Baseline(subject.population.cells, stated)
    cells = change_factors.condense(Summary.merge([summary for summary, _ in parts]), n_points=FINE)
    if subject.population:
        known = Summary.of_cells(subject.population.cells[:, stated])
        cells[:, stated] = change_factors.condense(known, n_points=FINE)
    return Baseline(cells, stated)
