"""Say that a file is synthetic, and keep the record's own description under other names."""

from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from xsynth.messages import listing
from xsynth.version import __version__

CONVENTIONS = "CF-1.11"
_SYNTHETIC = "synthetic series from xsynth"
# In CF, ACDD and CMIP these say what one particular file is, and who made it.
_OF_THE_RECORD = {
    "title", "source", "summary", "institution", "frequency", "table_id", "tracking_id", "id",
    "uuid", "doi", "naming_authority", "creation_date", "date_created", "date_modified",
    "date_issued", "product", "product_version", "processing_level", "contact", "creator_name",
    "creator_email", "creator_url", "publisher_name", "publisher_email", "publisher_url",
}  # fmt: skip


def credited(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """With ``record_source`` in place of ``source``, and so on. Earlier credit stays."""
    if is_synthetic(attrs):
        return dict(attrs)
    renamed = {
        f"record_{k}" if str(k).lower() in _OF_THE_RECORD else k: v for k, v in attrs.items()
    }
    return renamed | {k: v for k, v in attrs.items() if str(k).startswith("record_")}


def is_synthetic(attrs: Mapping[Any, Any]) -> bool:
    return str(attrs.get("source", "")).startswith(_SYNTHETIC)


def as_synthetic(attrs: Mapping[Any, Any], names: Iterable[Any]) -> dict[Any, Any]:
    """The attributes of a whole ensemble of those variables, from those of what it was made of."""
    return credited(attrs) | {
        "title": f"Synthetic {listing(names)} ensemble",
        "source": f"{_SYNTHETIC} {__version__}; these are not observations",
        "Conventions": CONVENTIONS,
    }


def about_array(array: xr.DataArray) -> dict[Any, Any]:
    """A DataArray has no attributes of the whole, but its file needs some."""
    if not _was_generated(array):
        return {"Conventions": CONVENTIONS}
    history = array.attrs.get("history", f"xsynth {__version__}: one variable of an ensemble")
    return as_synthetic({"history": history}, [array.name or "value"])


def _was_generated(obj: xr.Dataset | xr.DataArray) -> bool:
    return is_synthetic(obj.attrs) or bool({"xsynth_provenance", "xsynth_method"} & set(obj.attrs))


def about_statistics(obj: xr.Dataset | xr.DataArray) -> dict[Any, Any]:
    """The attributes of a result that is no ensemble, such as a table of return levels."""
    history = str(obj.attrs.get("history", ""))
    subject = "a synthetic ensemble" if _was_generated(obj) else "the given series"
    return {
        "title": f"Statistics of {subject}",
        "history": f"{history}\nxsynth {__version__}: statistics".strip(),
        "Conventions": CONVENTIONS,
    }
