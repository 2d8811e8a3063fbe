"""What the command line says: one line for each message, with remedies as flags."""

import io
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import is_typeddict

from xsynth.cli.arguments import flag_of
from xsynth.options import declared
from xsynth.options.signatures import options_of

_OPTIONS = {
    keyword: option
    for group in filter(is_typeddict, vars(declared).values())
    for keyword, option in options_of(group).items()
}


def accept_any_text() -> None:
    """A Windows console or pipe may be unable to encode a site's name."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def say(message: str) -> None:
    with suppress(OSError):  # after a hang-up there is no terminal to tell
        print(f"xsynth: {in_flags(' '.join(message.split()))}", file=sys.stderr)


def in_flags(message: str) -> str:
    """Library messages name keywords; here the same remedies are flags."""
    for keyword, option in _OPTIONS.items():
        if option.flag:
            message = re.sub(rf"(?<![\w'/]){keyword}\b(?![=.'/])", option.flag, message)

    def flag_with_values(found: re.Match[str]) -> str:
        flag, value = flag_of(found[1], _OPTIONS[found[1]]), found[2] or ""
        if value in ("True", "False") and not _OPTIONS[found[1]].by_variable:
            return flag if value == "True" else f"--no-{flag[2:]}"
        value = re.sub(r"^\{'(.*)': '(.*)'\}$", r"'\1=\2'", value)
        words = "none" if value == "[]" else re.sub(r"^\[|\]$|,(?= )", "", value)
        return flag + (" " if words else "") + re.sub(r"'([\w.:-]+)'", r"\1", words)

    pattern = rf"\b({'|'.join(_OPTIONS)})=(\[[^\]]*\]|\{{[^}}]*\}}|'[^']*'|-?\w+(?:\.\d+)?)?"
    return re.sub(pattern, flag_with_values, message)


@contextmanager
def one_line_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        said: set[str] = set()

        def show(message: Warning | str, *args: object, **kwargs: object) -> None:
            if str(message) not in said:
                said.add(str(message))
                say(f"warning: {message}")

        warnings.showwarning = show
        yield
