"""Write under a temporary name, and take the final one only when the file is whole."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_ZARR_MARKERS = ("zarr.json", ".zgroup")


def check_target(path: str | os.PathLike[str], *, overwrite: bool) -> Path:
    """Refuse, before any work is done, a path that cannot or may not be written."""
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"the folder {target.parent} does not exist; create it first")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} already exists; pass overwrite=True to replace it")
    if target.is_dir() and not (target.suffix == ".zarr" and _is_store_or_empty(target)):
        raise IsADirectoryError(f"{target} is a folder, and only a Zarr store is ever replaced")
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise ValueError(f"{target} is not a regular file; choose another path")
    return target.resolve()


@contextmanager
def replacing(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and rename it to `path` if nothing goes wrong."""
    target = check_target(path, overwrite=overwrite)
    with scratch_folder(target.parent) as scratch:
        temporary = scratch / "new"
        yield temporary
        check_target(target, overwrite=overwrite)  # it may have appeared during a long run
        if not (temporary.is_dir() and target.exists()):
            temporary.replace(target)
            return
        # A folder cannot be renamed over anything, so the old one steps aside first.
        try:
            target.rename(scratch / "old")
            temporary.rename(target)
        finally:
            if not target.exists():
                (scratch / "old").rename(target)


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    scratch = Path(tempfile.mkdtemp(prefix=".xsynth-", suffix=".partial", dir=parent))
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _is_store_or_empty(folder: Path) -> bool:
    return any((folder / name).exists() for name in _ZARR_MARKERS) or not any(folder.iterdir())
