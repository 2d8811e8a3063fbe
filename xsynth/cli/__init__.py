"""The ``xsynth`` command: arguments in, library calls out, and one line if something fails."""

import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from xsynth.cli import arguments, commands
from xsynth.cli.cluster import cluster


def main(argv: Sequence[str] | None = None) -> int:
    args = arguments.build_parser().parse_args(argv)
    try:
        with _one_line_warnings(), _terminate_as_interrupt(), cluster(args):
            commands.COMMANDS[args.command](args)
    except KeyboardInterrupt:
        _say("interrupted; no partial output was left")
        return 130
    except Exception as error:
        if args.traceback:
            raise
        expected = isinstance(error, ValueError | OSError | ImportError)
        _say(f"error: {error}" if expected else f"error: {error!r} (--traceback shows where)")
        return 1
    return 0


def _say(message: str) -> None:
    print(f"xsynth: {_in_flags(' '.join(message.split()))}", file=sys.stderr)


def _in_flags(message: str) -> str:
    """Library messages name keywords; here the same remedies are flags."""
    for keyword, flag in arguments.RENAMED.items():
        message = re.sub(rf"(?<![\w'/]){keyword}\b(?![=.'/])", flag, message)
    message = message.replace("dayfirst=False", "--no-dayfirst")

    def flag_with_values(found: re.Match[str]) -> str:
        values = re.sub(r"^\[|\]$|^True$|,(?= )", "", found[2] or "")
        values = "none" if found[2] == "[]" else values
        return f"--{found[1].replace('_', '-')} {values}".rstrip()

    keywords = "|".join(arguments.KEYWORDS)
    return re.sub(rf"\b({keywords})=(\[[^\]]*\]|'[^']*'|\w+)?", flag_with_values, message)


@contextmanager
def _one_line_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        said: set[str] = set()

        def show(message: Warning | str, *args: object, **kwargs: object) -> None:
            if str(message) not in said:
                said.add(str(message))
                _say(f"warning: {message}")

        warnings.showwarning = show
        yield


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Batch systems stop a job with SIGTERM, which would otherwise skip the cleaning up."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
