"""Values as the text of an attribute."""

import base64
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from xsynth.kernels.runtime import Floats


def to_json(values: Mapping[str, Any]) -> str:
    return json.dumps(_plain(values), sort_keys=False)


def sorted_json(options: Mapping[str, Any]) -> str:
    return json.dumps(_plain(options), sort_keys=True)


def packed(values: Floats, dtype: str = "<f4") -> dict[str, Any]:
    key = np.dtype(dtype).name
    return {"shape": values.shape, key: base64.b64encode(values.astype(dtype).tobytes()).decode()}


def unpacked(stated: Mapping[str, Any]) -> Floats:
    key, dtype = ("float32", "<f4") if "float32" in stated else ("float64", "<f8")
    flat = np.frombuffer(base64.b64decode(stated[key]), dtype)
    return flat.reshape(stated["shape"]).astype(np.float64)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, float) and np.isinf(value):
        return None  # It is an open bound, and JSON has no infinity.
    if value is None or isinstance(value, str | int | float):
        return value
    return [_plain(item) for item in value]
