"""The dask.distributed cluster that a command runs on, if it asks for one."""

import logging
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from xsynth import checks
from xsynth.messages import import_extra

_MAX_WORKERS = 1024


@contextmanager
def cluster(args: Namespace) -> Iterator[None]:
    workers, address = getattr(args, "workers", None), getattr(args, "scheduler", None)
    if workers is None and address is None:
        yield
        return
    distributed = import_extra("distributed", "--workers and --scheduler")
    if address is not None:
        client = distributed.Client(address)
    else:
        client = distributed.Client(
            n_workers=checks.whole_number("--workers", workers, 1, _MAX_WORKERS),
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=logging.CRITICAL,
        )
    with client:
        yield
