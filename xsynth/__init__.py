"""Synthetic streamflow and precipitation for xarray. Importing it adds ``ds.synth``."""

from xsynth import accessor as _accessor  # noqa: F401
from xsynth.data import example
from xsynth.messages import RecordWarning
from xsynth.models.ilich import Ilich
from xsynth.models.kirsch import Kirsch
from xsynth.models.methods import open_model
from xsynth.readers.opening import open_record
from xsynth.version import __version__

__all__ = [
    "Ilich",
    "Kirsch",
    "RecordWarning",
    "__version__",
    "example",
    "open_model",
    "open_record",
]
