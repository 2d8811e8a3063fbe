"""Seeds, and the attributes that say how an ensemble was made."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from xsynth.version import __version__

CONVENTIONS = "CF-1.11"
# These are also kept on the realization coordinate, which a variable takes with it from a Dataset.
_TRAVELLING = (
    "xsynth_method",
    "xsynth_options",
    "xsynth_rules",
    "xsynth_made_to_differ",
    "xsynth_uncertainty",
)


def resolve_seed(seed: int | None) -> int:
    return int(np.random.default_rng().integers(2**63)) if seed is None else seed


def to_json(options: Mapping[str, Any]) -> str:
    return json.dumps(_plain(options), sort_keys=True)


def stated_options(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The options with which one of our ensembles was fitted; nothing for another tool's."""
    return dict(json.loads(attrs.get("xsynth_options", "{}")))


def travelling_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: attrs[key] for key in _TRAVELLING if key in attrs}


def made_to_differ(attrs: Mapping[Any, Any], how: str) -> str:
    """Every way in which an ensemble was made unlike its record, with one more."""
    return "; ".join(filter(None, [attrs.get("xsynth_made_to_differ"), how]))


def with_history(attrs: Mapping[Any, Any], event: str, **added: str) -> dict[Any, Any]:
    """`attrs` with a line of history. It has no date, so that equal runs give equal files."""
    lines = [str(attrs["history"])] if attrs.get("history") else []
    history = "\n".join([*lines, f"xsynth {__version__}: {event}"])
    return {**attrs, "history": history, **{f"xsynth_{key}": v for key, v in added.items()}}


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, float) and np.isinf(value):
        return None  # an open bound; JSON has no infinity
    if value is None or isinstance(value, str | int | float):
        return value
    return [_plain(item) for item in value]
