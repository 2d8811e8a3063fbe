"""Fetch what a URL points to, through fsspec, so that it is read like any local file."""

import os
import re
from pathlib import Path, PurePosixPath
from urllib.parse import urlsplit


def is_url(name: object) -> bool:
    """A scheme has two letters at least, since one is a Windows drive."""
    return isinstance(name, str | os.PathLike) and bool(
        re.match(r"[A-Za-z][\w+.-]+:(/|:)", os.fspath(name))
    )


def fetch(url: str | os.PathLike[str], folder: Path) -> list[Path]:
    """Copies in `folder`, of the file, the Zarr store or the files that match a pattern."""
    import fsspec

    if not isinstance(url, str):
        raise ValueError(
            f"{url} is a URL, and a Path has dropped one of its slashes; pass it as text"
        )
    try:
        system, path = fsspec.url_to_fs(url)
        has_query = url.startswith(("http:", "https:"))
        files = sorted(system.glob(path)) if "*" in path and not has_query else [path]
        copies = []
        for number, file in enumerate(files):
            name = PurePosixPath(urlsplit(file).path if has_query else file).name
            (copy := folder / str(number) / (name or "record")).parent.mkdir(parents=True)
            is_store = name.endswith(".zarr") or (not has_query and system.isdir(file))
            if is_store:
                system.get(file, str(copy), recursive=True)
            else:
                system.get_file(file, str(copy))
            copies.append(copy)
        if not copies or not all(copy.exists() for copy in copies):
            raise FileNotFoundError("nothing is there")
    except Exception as error:  # Each of fsspec's back ends has errors of its own.
        raise OSError(
            f"the URL {url} cannot be read ({type(error).__name__}: {error}). Check it, or "
            "download the file and pass its path"
        ) from error
    return copies
