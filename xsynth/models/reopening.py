"""Reopen a saved model as the class that wrote it."""

import os

from xsynth.messages import warn
from xsynth.models import files
from xsynth.models.ilich import Ilich
from xsynth.models.kirsch import Kirsch


def open_model(path: str | os.PathLike[str]) -> Kirsch | Ilich:
    """Open a file written by ``model.to_netcdf``. It generates what the original would."""
    state = files.load(path)
    method = state.parameters.attrs["method"]
    if "fitted_in_format" in state.parameters.attrs:
        warn(f"{path} is an older fit, with droughts too mild; fit again to get the mended method")
    for model in (Kirsch, Ilich):
        if model._method == method:
            return model._from_state(state)
    raise ValueError(f"{path} holds a {method!r} model, a newer method than these; upgrade xsynth")
