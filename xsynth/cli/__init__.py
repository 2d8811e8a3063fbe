"""The ``xsynth`` command: arguments in, library calls out, and one line if something fails."""

import gc
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

from xsynth import signals
from xsynth.cli.first_run import with_a_helper

# Libraries make a million objects that live for good, and scanning them again and again would take
# a fifth of a short command's time. Fewer here free other garbage sooner.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def main(argv: Sequence[str] | None = None) -> int:
    """With no `argv`, this is taken to be the whole program."""
    if argv is not None:
        return _run(argv)
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    with with_a_helper() if sys.argv[1:2] in (["demo"], ["ilich"]) else nullcontext():
        status = _run(None)
    gc.freeze()  # or Python would scan everything several times more as it exits
    return status


def _run(argv: Sequence[str] | None) -> int:
    from xsynth.cli import arguments, commands, console
    from xsynth.cli.cluster import cluster

    console.accept_any_text()
    args = arguments.build_parser().parse_args(argv)
    output = getattr(args, "output", "")
    before = _contents(output)
    try:
        with signals.as_interrupts(), console.one_line_warnings(), cluster(args):
            commands.run(args)
    except KeyboardInterrupt:
        if _contents(output) == before:
            console.say("interrupted; no partial output was left")
        else:
            console.say(f"interrupted, but what is in {output} had already been written whole")
        return 130
    except Exception as error:
        if args.traceback:
            raise
        expected = isinstance(error, ValueError | OSError | ImportError)
        console.say(
            f"error: {error}" if expected else f"error: {error!r} (--traceback shows where)"
        )
        return 1
    return 0


def _contents(output: str) -> set[tuple[str, int, int]]:
    """Enough to tell whether an output has been replaced."""
    path = Path(output).expanduser()
    try:
        files = path.iterdir() if path.is_dir() else [path]
        return {(f.name, f.stat().st_ino, f.stat().st_mtime_ns) for f in files if output}
    except OSError:
        return set()
