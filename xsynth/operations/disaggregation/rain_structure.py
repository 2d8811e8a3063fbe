"""``wet_days=`` and ``dry_spells=``: read the factors, and find the tilts that achieve them."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xsynth.ensemble import scenarios
from xsynth.ensemble.provenance import Provenance
from xsynth.handover.factors import Form, check_values
from xsynth.handover.matching import Parties, match
from xsynth.handover.pairing import Pair
from xsynth.kernels.nowak import spells
from xsynth.kernels.nowak.patterns import Patterns
from xsynth.kernels.runtime import Floats
from xsynth.messages import listing, warn
from xsynth.record.series.layout import Layout

OPTIONS = "wet_days", "dry_spells"
_FACTOR = Form("factor", ("month",), "positive")
_CLOSE = 0.025  # A factor that is missed by more than this share gets a warning.


class RainStructure(NamedTuple):
    factors: xr.DataArray  # (*scenarios, month, option); NaN for one that is left free
    added: list[Hashable]  # the dimensions that the ensemble did not have

    @classmethod
    def of(cls, pair: Pair, options: Mapping[str, Any]) -> "RainStructure | None":
        given = {name: options[name] for name in OPTIONS if options[name] is not None}
        if not given:
            return None
        if not np.isfinite(pair.layout.wet_day_levels).any():
            raise ValueError(
                f"{next(iter(given))}= needs precipitation with units, to tell a day of 1 mm; the "
                f"ensemble has {listing(pair.layout.firsts)}. Give it units, or state it with kind="
            )
        ds = pair.ensemble.ds
        held = xr.Dataset(
            coords={dim: ds[dim].variable for dim in pair.extra_dims if dim in ds.coords}
        )
        arrays = {name: _as_factors(name, value, pair, held) for name, value in given.items()}
        # Dry spells are lengthened with the same wet days, but fewer wet days lengthen them freely.
        both = {"wet_days": xr.DataArray(1.0), "dry_spells": xr.DataArray(np.nan)} | arrays
        shape = {dim: ds.sizes[dim] for dim in pair.extra_dims} | {"month": 12}
        try:
            aligned = xr.align(
                xr.DataArray(np.zeros(list(shape.values())), dims=list(shape)),
                *both.values(),
                join="exact",
            )
        except ValueError as error:
            raise ValueError(
                f"{listing(given)} and the ensemble disagree about the length or labels of a "
                f"dimension; make them the same, or name the dimensions differently ({error})"
            ) from error
        factors = xr.concat(
            xr.broadcast(*aligned)[1:], "option", coords="minimal", compat="override"
        )
        added = [dim for dim in factors.dims if dim not in (*shape, "option")]
        return cls(factors.transpose(*added, *shape, "option"), added)

    @property
    def grid(self) -> xr.DataArray:
        return self.factors.isel(month=0, option=0, drop=True)

    def widened(self, pair: Pair) -> Pair:
        """With the new dimensions, along which each scenario starts from the same periods."""
        ensemble = pair.ensemble
        grid = self.grid.isel(dict.fromkeys(pair.extra_dims, 0), drop=True)
        ds = ensemble.ds.assign(xsynth_scenarios=grid) if self.added else ensemble.ds
        extra_dims = [*self.added, *pair.extra_dims]
        return replace(pair, ensemble=ensemble.holding(ds, ensemble.names), extra_dims=extra_dims)

    def tilts(self, patterns: Patterns, trial: spells.Trial) -> Floats:
        """(*scenarios, month, 2)."""
        rows = np.nan_to_num(self.factors.to_numpy(), nan=0).reshape(-1, 12, 2)
        distinct, which = np.unique(rows, axis=0, return_inverse=True)
        asked = np.where(distinct > 0, distinct, np.nan)
        tilts, reached = spells.calibrate(patterns, trial, asked)
        wanted = asked.mean(axis=1)
        missed = [
            f"{OPTIONS[i]}={wanted[case, i]:.3g} reaches {(wanted * reached)[case, i]:.3g}"
            for case, i in np.argwhere(abs(reached - 1) > _CLOSE)
        ]
        if missed:
            warn(
                f"the record has too few such months: over the year, {listing(missed)}. Ask for "
                "less, or change fewer sites together"
            )
        return tilts[which.ravel()].reshape(self.factors.shape)

    def remembered(self, provenance: Provenance, layout: Layout) -> Provenance:
        values = self.factors.to_numpy().reshape(-1, 12, 2)
        ends = np.stack([values.min(axis=1), values.max(axis=1)], axis=1)
        of_rain = np.where(layout.all_rain, 1, np.nan)
        asked = {name: ends[..., i, None] * of_rain for i, name in enumerate(OPTIONS)}
        provenance = scenarios.with_asked(provenance, layout, self.grid, asked).carrying(
            layout,
            lambda v: {"scenarios": [*provenance.of(v).get("scenarios", ()), *self.added] or None},
        )
        if (np.nan_to_num(values, nan=1) == 1).all():
            return provenance
        event = "given other wet days or dry spells"
        return provenance.with_population(layout, None).extended(event, f"its rain was {event}")


def _as_factors(
    option: str, given: float | xr.DataArray, pair: Pair, held: xr.Dataset
) -> xr.DataArray:
    array = xr.DataArray(given).compute()
    check_values(option, array, _FACTOR)
    if shared := {"realization", "time", "year", *pair.layout.template.dims} & set(array.dims):
        raise ValueError(
            f"{option} may vary by month or a dimension of scenarios, not by {shared.pop()!r}"
        )
    target = held.assign_coords(month=np.arange(1, 13))
    array = match(array, target, Parties(option, noun="factor"))
    return array.drop_vars([name for name, c in array.coords.items() if not c.ndim]).astype(float)
