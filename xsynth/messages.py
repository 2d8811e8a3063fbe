"""Helpers for warnings, error messages and progress."""

import importlib
import inspect
import sys
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from types import ModuleType
from typing import TypeVar

T = TypeVar("T")
QUIET = ContextVar("quiet", default=False)
_PATIENCE = 2  # seconds
_PACKAGE = str(Path(__file__).parent)


class RecordWarning(UserWarning):
    """The record has a step, a trend, false zeros or another flaw, and may not be fit to use.

    To silence it, use ``warnings.filterwarnings("ignore", category=xsynth.RecordWarning)``.
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the caller's own line, however deep in the package we are."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # Only a worker has a log in which the warning would be lost.
            distributed.get_worker()
            distributed.warn(message, category)


def with_progress(items: Sequence[T], what: str) -> Iterable[T]:
    """Work that turns out to be long shows a bar, on a terminal and unless `QUIET` is set."""
    if len(items) < 2 or QUIET.get():
        return items
    from tqdm import tqdm

    shape = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"
    return tqdm(items, what, disable=None, delay=_PATIENCE, leave=False, bar_format=shape)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas, counting those past the first `most`."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest if names else "none"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def import_extra(module: str, purpose: str, extra: str | None = None) -> ModuleType:
    """Import an optional dependency. Unless `extra` names it, it is called after its package."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        raise ImportError(
            f"{purpose} needs the '{extra or package}' extra: run `pip install {package}`"
        ) from error
