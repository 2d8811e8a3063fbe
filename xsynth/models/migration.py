"""Bring the parameters of an older model file up to date.

They keep the statistics that were fitted. A seed may give other numbers than in the file's release.
"""

import json

import numpy as np
import xarray as xr

from xsynth.kernels.dependence.persistence import SKEW_SPANS
from xsynth.record.limits.rules import Rules


def _from_format_1(old: xr.Dataset) -> xr.Dataset:
    """Its lower tails are thinner, and its Ilich matches neither low flows nor persistence."""
    old = old.assign_attrs(fitted_in_format="1")
    if old.attrs["method"] != "ilich":
        return old
    sizes = {**old.sizes, "summary": 0, "span": len(SKEW_SPANS)}

    def full(value: float, *dims: str) -> xr.Variable:
        return xr.Variable(dims, np.full([sizes[dim] for dim in dims], value, np.float64))

    options = {**json.loads(old.attrs["options"]), "persistence": "sample"}
    return old.assign(
        hinges=full(np.nan, "period", "series", "end"),
        past_factor=full(0, "series", "summary", "component"),
        past_weights=full(0, "series", "summary", "period"),
        carry_over=full(0, "series", "summary", "period"),
        leader=("series", np.arange(sizes["series"])),
        annual_rank_autocorrelation=full(np.nan, "annual_lag", "series"),
        annual_variance_ratio=full(1, "series"),
        swing_skew=full(np.nan, "span", "series"),
        low_flows_matched=False,
    ).assign_attrs(options=json.dumps(options, sort_keys=True))


def _from_format_2(old: xr.Dataset) -> xr.Dataset:
    """It could not fill gaps."""
    options = {**json.loads(old.attrs["options"]), "gaps": "drop", "zero_values": None}
    return old.assign(
        filled=(old["observed"].dims, np.zeros(old["observed"].shape, bool)),
        filled_share=("series", np.zeros(old.sizes["series"])),
        explained=("series", np.full(old.sizes["series"], np.nan)),
    ).assign_attrs(options=json.dumps(options, sort_keys=True))


def _from_format_3(old: xr.Dataset) -> xr.Dataset:
    """It measured every series from zero, temperatures too."""
    return old.assign(origin=(old["mean"].dims, np.zeros(old["mean"].shape)))


def _from_format_4(old: xr.Dataset) -> xr.Dataset:
    """It had no river networks."""
    return old.assign(gain_of=("series", np.full(old.sizes["series"], -1)))


def _from_format_5(old: xr.Dataset) -> xr.Dataset:
    """It knew of no limits and no order."""
    return old.assign_attrs(rules=Rules().to_json())


def _from_format_6(old: xr.Dataset) -> xr.Dataset:
    """It took the record's climate to be stationary."""
    options = {**json.loads(old.attrs["options"]), "as_of": None}
    return old.assign_attrs(options=json.dumps(options, sort_keys=True))


def _from_format_7(old: xr.Dataset) -> xr.Dataset:
    """Its Ilich refined every series."""
    if old.attrs["method"] != "ilich":
        return old
    options = {**json.loads(old.attrs["options"]), "leaders": "all"}
    return old.assign(refined=("series", np.ones(old.sizes["series"], bool))).assign_attrs(
        options=json.dumps(options, sort_keys=True)
    )


def _from_format_8(old: xr.Dataset) -> xr.Dataset:
    """It did not say what each variable is, which is then decided from the labels as they open."""
    options = {**json.loads(old.attrs["options"]), "kind": None}
    return old.assign_attrs(options=json.dumps(options, sort_keys=True))


def _from_format_9(old: xr.Dataset) -> xr.Dataset:
    """It knew neither its record's step nor its clock. Time methods are settled as it opens."""
    added = dict.fromkeys(["record_step", "stamps", "timezone", "absent"])
    options = {**json.loads(old.attrs["options"]), **added}
    return old.assign_attrs(options=json.dumps(options, sort_keys=True))


_STEPS = (
    _from_format_1,
    _from_format_2,
    _from_format_3,
    _from_format_4,
    _from_format_5,
    _from_format_6,
    _from_format_7,
    _from_format_8,
    _from_format_9,
)
FORMAT_VERSION = len(_STEPS) + 1


def migrate(parameters: xr.Dataset, version: int) -> xr.Dataset:
    for step in _STEPS[version - 1 :]:
        parameters = step(parameters)
    return parameters
