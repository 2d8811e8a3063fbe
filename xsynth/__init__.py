"""Synthetic streamflow and weather for xarray. Importing it adds ``ds.synth``."""

import importlib
from typing import TYPE_CHECKING, Any

from xsynth import accessor as _accessor  # noqa: F401
from xsynth.data import example
from xsynth.messages import RecordWarning
from xsynth.version import __version__

if TYPE_CHECKING:
    from xsynth.models.ilich import Ilich
    from xsynth.models.kirsch import Kirsch
    from xsynth.models.methods import open_model
    from xsynth.operations.change.futures import change_factors
    from xsynth.readers.opening import open_record

__all__ = [
    "Ilich",
    "Kirsch",
    "RecordWarning",
    "__version__",
    "change_factors",
    "example",
    "open_model",
    "open_record",
]

# These are imported on first use, since they bring in most of the package and of SciPy.
_HOMES = {
    "Ilich": "models.ilich",
    "Kirsch": "models.kirsch",
    "change_factors": "operations.change.futures",
    "open_model": "models.methods",
    "open_record": "readers.opening",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'xsynth' has no attribute {name!r}")
    return getattr(importlib.import_module(f"xsynth.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
