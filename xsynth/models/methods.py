"""The methods by name. Model files and the commands find them here."""

import os

from xsynth.messages import warn
from xsynth.models import files
from xsynth.models.ilich import Ilich
from xsynth.models.kirsch import Kirsch

METHODS: dict[str, type[Kirsch | Ilich]] = {model._method: model for model in (Kirsch, Ilich)}


def open_model(path: str | os.PathLike[str]) -> Kirsch | Ilich:
    """Open a file written by ``model.to_netcdf``. It generates what the original would."""
    state = files.load(path)
    method = state.parameters.attrs["method"]
    if "fitted_in_format" in state.parameters.attrs:
        warn(f"{path} is an older fit, whose droughts are too mild; fit the record again")
    if method not in METHODS:
        raise ValueError(f"{path} holds a {method!r} model, a newer method; upgrade xsynth")
    return METHODS[method]._from_state(state)
