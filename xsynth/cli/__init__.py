"""The ``xsynth`` command: arguments in, library calls out, and one line if something fails."""

import gc
import logging
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path

from xsynth import checks, signals
from xsynth.cli.first_run import with_a_helper
from xsynth.messages import import_extra

# Libraries make a million objects that live for good, and scanning them again and again would take
# a fifth of a short command's time. Fewer here free other garbage sooner.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000

_MAX_WORKERS = 1024
_LOCAL = {
    "host": "127.0.0.1",
    "threads_per_worker": 1,
    "silence_logs": logging.CRITICAL,
    # Even without a dashboard the scheduler takes a port, and warns if another job has its default.
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}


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

    console.accept_any_text()
    args = arguments.build_parser().parse_args(argv)
    output = getattr(args, "output", "")
    before = _contents(output)
    try:
        with signals.as_interrupts(), console.one_line_warnings(), _cluster(args):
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


@contextmanager
def _cluster(args: Namespace) -> Iterator[None]:
    workers, address = getattr(args, "workers", None), getattr(args, "scheduler", None)
    if workers is None and address is None:
        yield
        return
    distributed = import_extra("distributed", "--workers and --scheduler")
    with ExitStack() as stack:
        # After an interrupt, it would report each result that was still awaited.
        logger = logging.getLogger("asyncio")
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL)
        if address is not None:
            stack.enter_context(distributed.Client(address))
        else:
            count = checks.whole_number("--workers", workers, 1, _MAX_WORKERS)
            # Ctrl-C reaches every process of the terminal. Workers inherit a blind eye to it, and
            # are stopped from here instead of each printing a traceback.
            with signals.hidden_from_children():
                client = distributed.Client(n_workers=count, **_LOCAL)
                stack.enter_context(client)
        yield
