"""The ``xsynth`` command: arguments in, library calls out, and one line if something fails."""

from collections.abc import Sequence
from pathlib import Path

from xsynth import signals
from xsynth.cli import arguments, commands, console
from xsynth.cli.cluster import cluster


def main(argv: Sequence[str] | None = None) -> int:
    console.accept_any_text()
    args = arguments.build_parser().parse_args(argv)
    output = getattr(args, "output", "")
    before = _contents(output)
    try:
        with signals.as_interrupts(), console.one_line_warnings(), cluster(args):
            commands.COMMANDS[args.command](args)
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
