"""Any file that holds a table, as text: plain, gzipped, zipped, a workbook or Parquet."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from xsynth import checks
from xsynth.messages import import_extra, listing
from xsynth.readers.tables import frames, workbooks

CELL_MARK = workbooks.CELL_MARK
SAMPLE_ROWS = 1000  # that are read line by line, and show a table's layout
# Latin-1 is for the five bytes that Windows-1252 lacks.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_NOT_DATA = re.compile(r"(?i)(^|/)(__macosx/|\.|readme|licen[cs]e)|/$|\.(pdf|html?|xml|json|md)$")
_LARGEST_NOTE = 0.02  # of a zip's largest member; a larger share could be a short record
_SLICE = 1 << 18
_BINARY_KINDS = {
    b"%PDF": "a PDF", b"GRIB": "a GRIB", b"SQLite": "an SQLite", b"\x0e\x03\x13\x01": "an HDF4",
    b"ARROW1": "an Arrow", b"MATLAB": "a MATLAB", b"\x93NUMPY": "a NumPy", b"\x89PNG": "a PNG",
    b"7z\xbc": "a 7-Zip", b"Rar!": "a RAR", b"BZh9": "a bzip2", b"\xfd7zXZ": "an xz",
}  # fmt: skip
ANY_FORMAT = (
    "For any other format, read it with pandas and hand over the DataFrame: "
    "xsynth.open_record(frame, name=..., units=...)"
)


@dataclass(frozen=True)
class Source:
    name: str  # for messages
    stem: str  # names the gauge if nothing else does
    text: str
    typed: bool = False  # whether cells are split already, by CELL_MARK
    headed: bool = False  # whether its first line is known to hold the headings
    is_legacy: bool = False  # whether it was taken for Windows-1252, which nothing can prove
    frame: pd.DataFrame | None = None  # the whole table, if the text is only a sample of it
    notes: list[str] = field(default_factory=list)  # for the summary of what was read
    settled: set[str] = field(default_factory=set)  # of "stamps" and "timezone": what it has said

    def __post_init__(self) -> None:
        object.__setattr__(self, "text", self.text.replace("\xa0", " ").replace("\u202f", " "))

    def lines(self) -> Iterator[str]:
        """A slice at a time, since a list of them all takes several times the file's size."""
        start = 0
        while start < len(self.text):
            stop = self.text.find("\n", start + _SLICE)
            stop = len(self.text) if stop < 0 else stop
            yield from self.text[start:stop].split("\n")
            start = stop + 1

    def sample(self, first: int, count: int) -> list[str]:
        """About `count` evenly spaced lines, after the `first` few."""
        text = self.text
        if len(text) <= 8 * _SLICE:
            return list(islice(self.lines(), first, None, max(1, text.count("\n") // count)))
        starts = (text.find("\n", at) + 1 for at in range(0, len(text), len(text) // count))
        return [text[start : text.find("\n", start)] for start in starts]

    def spelled_out(self) -> "Source":
        return replace(self, text=frames.as_text(self.frame), frame=None)

    def error(self, line: int, problem: str) -> ValueError:
        return ValueError(f"{self.name}, {'row' if self.typed else 'line'} {line}: {problem}")


def load(path: Path, encoding: str | None, sheet: str | int | None) -> Source:
    name, stem, raw = str(path), path.name, path.read_bytes()
    notes: list[str] = []
    try:
        if raw.startswith(b"\x1f\x8b"):
            raw, stem = _gunzip(name, raw), stem.removesuffix(".gz")
        elif raw.startswith(b"PK") and not workbooks.is_workbook(_archive(name, raw)):
            stem, raw = _only_table(name, _archive(name, raw), notes)
        stem = stem.rsplit(".", 1)[0]
        if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            archive = _archive(name, raw) if raw.startswith(b"PK") else None
            text, on_sheets = workbooks.as_text(name, raw, archive, sheet)
            return Source(name, stem, text, typed=True, notes=notes + on_sheets)
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(
            f"{name} cannot be unpacked ({error}); download it again, or unpack it yourself"
        ) from error
    if sheet is not None:
        raise ValueError(f"{name} is not a workbook, so it has no sheets; leave out sheet=")
    if raw.startswith(b"PAR1"):
        return of_frame(_from_parquet(name, raw), name, stem)
    text, is_legacy = _decode(name, raw, encoding)
    # Plain Windows line ends are replaced first, since that is far quicker than a pattern.
    text = text.replace("\r\n", "\n") if "\r" in text and "\r\r" not in text else text
    text = re.sub(r"\r+\n?", "\n", text) if "\r" in text else text
    return Source(name, stem, text, is_legacy=is_legacy, notes=notes)


def of_frame(table: pd.DataFrame | pd.Series, name: str, stem: str) -> Source:
    frame = frames.flattened(table)
    if len(frame) < 2 * SAMPLE_ROWS:
        return Source(name, stem, frames.as_text(frame), typed=True, headed=True)
    rows = np.r_[:SAMPLE_ROWS, SAMPLE_ROWS : len(frame) : len(frame) // 300]
    return Source(
        name, stem, frames.as_text(frame.iloc[rows]), typed=True, headed=True, frame=frame
    )


def _check_unpacked(name: str, n_bytes: int) -> None:
    if n_bytes > checks.MAX_UNPACKED_BYTES:
        raise ValueError(
            f"{name} unpacks to more than the limit of {checks.MAX_UNPACKED_BYTES / 1e9:g} GB; "
            "if that is expected, unpack it or save the table as CSV yourself"
        )


def _archive(name: str, raw: bytes) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(raw))
    _check_unpacked(name, sum(member.file_size for member in archive.infolist()))
    return archive


def _gunzip(name: str, raw: bytes) -> bytes:
    with gzip.open(io.BytesIO(raw)) as stream:
        while stream.read(_SLICE):  # it states no size that can be trusted
            _check_unpacked(name, stream.tell())
    return gzip.decompress(raw)


def _only_table(name: str, archive: zipfile.ZipFile, notes: list[str]) -> tuple[str, bytes]:
    members = [member for member in archive.namelist() if not _NOT_DATA.search(member)]
    sizes = {member: archive.getinfo(member).file_size for member in members}
    if small := [m for m in members if sizes[m] < _LARGEST_NOTE * max(sizes.values())]:
        members = [member for member in members if member not in small]
        notes.append(f"left out {listing(small)}, as notes on the table in the zip")
    if len(members) != 1:
        raise ValueError(
            f"{name} must hold one table, but it holds {listing(members)}; unpack it, and name "
            "the files to read"
        )
    with archive.open(members[0]) as member:
        # Asking for the stated size keeps a member that lies about it from filling the memory.
        return PurePosixPath(members[0]).name, member.read(archive.getinfo(members[0]).file_size)


def _from_parquet(name: str, raw: bytes) -> pd.DataFrame:
    parquet = import_extra("pyarrow.parquet", "reading Parquet", extra="parquet")
    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        workbooks.check_cells(name, file.metadata.num_rows * file.metadata.num_columns)
        return file.read().to_pandas()
    except OSError as error:
        raise ValueError(f"{name} is damaged ({error}); download it again") from error


def _decode(name: str, raw: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether it was taken for Windows-1252."""
    if kind := next((kind for magic, kind in _BINARY_KINDS.items() if raw.startswith(magic)), ""):
        raise _binary(name, kind)
    # A table is no prose, so only a high threshold lets every one through.
    match = None if encoding else from_bytes(raw, threshold=1, cp_isolation=_ENCODINGS).best()
    try:
        text = raw.decode(encoding) if encoding else str(match)
    except (LookupError, UnicodeDecodeError) as error:
        raise ValueError(f"{name} is not valid {encoding} ({error}); correct encoding=") from None
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a\0")
    text = text.replace("\uff08", "(").replace("\uff09", ")")  # as East Asian keyboards type them
    if "\0" in text or not (encoding or match):
        raise _binary(name, "")
    return text, bool(match and not match.encoding.startswith("utf"))


def _binary(name: str, kind: str) -> ValueError:
    return ValueError(
        f"{name} is {kind or 'a binary'} file, and neither NetCDF, Zarr, HEC-DSS, a workbook, "
        f"Parquet nor a text table. {ANY_FORMAT}"
    )
