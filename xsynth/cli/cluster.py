"""The dask.distributed cluster that a command runs on, if it asks for one."""

import logging
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from xsynth import checks, signals
from xsynth.messages import import_extra

_MAX_WORKERS = 1024
_LOCAL = {
    "host": "127.0.0.1",
    "threads_per_worker": 1,
    "silence_logs": logging.CRITICAL,
    # Even without a dashboard the scheduler takes a port, and warns if another job has its default.
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}


@contextmanager
def cluster(args: Namespace) -> Iterator[None]:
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
