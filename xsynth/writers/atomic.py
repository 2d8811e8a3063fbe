"""Write under a temporary name, and take the final one only when the file is whole."""

import errno
import itertools
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from xsynth import signals
from xsynth.checks import is_url
from xsynth.messages import listing
from xsynth.options.declared import PathLike

_ZARR_MARKERS = ("zarr.json", ".zgroup")


def local_path(path: PathLike) -> Path:
    if is_url(path):
        raise ValueError(
            f"{path} is a URL, and xsynth writes only local files. For a remote store, use the "
            "ensemble's own to_zarr"
        )
    return Path(path).expanduser()


def check_target(path: PathLike, *, overwrite: bool) -> Path:
    """Refuse, before any work is done, a path that cannot or may not be written."""
    target = local_path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"the folder {target.parent} does not exist; create it first")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} already exists; pass overwrite=True to replace it")
    if target.is_dir() and not (is_zarr(target) and _is_store_or_empty(target)):
        raise IsADirectoryError(f"{target} is a folder, and only a Zarr store is ever replaced")
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise ValueError(f"{target} is not a regular file; choose another path")
    return target.resolve()


def is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def check_space(folder: Path, n_bytes: int) -> None:
    if n_bytes > (free := shutil.disk_usage(folder).free):
        raise OSError(
            errno.ENOSPC,
            f"the output needs at least {n_bytes / 1e9:,.2f} GB, but its disk has "
            f"{free / 1e9:,.2f} GB free; make room, or generate less",
        )


@contextmanager
def replacing(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and rename it to `path` if nothing goes wrong."""
    target = check_target(path, overwrite=overwrite)
    with scratch_folder(target.parent) as scratch:
        temporary = scratch / f"new{target.suffix}"
        yield temporary
        put_in_place({temporary: target}, overwrite=overwrite)


def put_in_place(finished: Mapping[Path, Path], *, overwrite: bool) -> None:
    """Move finished outputs to their targets. One that cannot take its name is kept beside it."""
    kept, cause = {}, None
    with signals.postponed():
        for temporary, target in finished.items():
            try:
                check_target(target, overwrite=overwrite)  # it may have appeared during the run
                _rename_over(temporary, target)
            except OSError as error:  # on Windows, a file that another program has open
                spares = (target.with_stem(f"{target.stem}-{n}") for n in itertools.count(2))
                kept[target], cause = next(s for s in spares if not s.exists()), error
                temporary.rename(kept[target])
    if cause:
        raise type(cause)(
            f"{listing(kept)} could not be replaced ({cause}). The finished output was kept as "
            f"{listing(kept.values())}; rename it once no other program holds the old one"
        ) from cause


def _rename_over(temporary: Path, target: Path) -> None:
    if not (temporary.is_dir() and target.exists()):
        temporary.replace(target)
        return
    # A folder cannot be renamed over anything, so the old one steps aside first.
    old = target.rename(temporary.with_name("old"))
    try:
        temporary.rename(target)
    except OSError:
        old.rename(target)
        raise


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    # Not mkdtemp, whose owner-only rights Windows would pass on to the finished file.
    scratch = parent / f".xsynth-{secrets.token_hex(6)}.partial"
    try:
        scratch.mkdir()
        yield scratch
    finally:
        with signals.postponed():
            shutil.rmtree(scratch, ignore_errors=True)


def _is_store_or_empty(folder: Path) -> bool:
    return any((folder / name).exists() for name in _ZARR_MARKERS) or not any(folder.iterdir())
