"""What to know before trusting a return period."""

import xarray as xr

from xsynth.ensemble.provenance import Provenance
from xsynth.messages import warn

FEWEST_EVENTS = 5  # With fewer, a return period is unsure by more than a factor of two.
INTERVAL_COVERS = "the ensemble's size only, not the record's shortness"


def warn_if_short(n_years: float, period: float, event: str) -> None:
    if n_years < FEWEST_EVENTS * period:
        warn(
            f"the ensemble's {n_years:,.0f} years are too few to tell {event} of 1 in "
            f"{period:g}; generate {FEWEST_EVENTS * period:,.0f} at the least"
        )


def warn_if_beyond_record(
    provenance: Provenance, period: float, doubt: str = "comes out too mild"
) -> None:
    if 0 < provenance.n_years_fitted < period and not provenance.is_uncertain:
        warn(
            f"a return period of more than the {provenance.n_years_fitted} years that were fitted "
            f"{doubt}, since this ensemble takes the record's statistics as exact. "
            "Generate it with uncertainty=True"
        )


def warn_if_chosen(obj: xr.Dataset | xr.DataArray) -> None:
    marks = {"weight", "source_realization"} & set(obj.coords)
    if any("realization" in obj[name].dims for name in marks):
        warn(
            "these realizations were chosen, and are no random sample, so they cannot say how rare "
            "anything is. Use the ensemble that they were chosen from"
        )
