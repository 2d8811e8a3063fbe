"""The signals that ask a program to stop. Only the main thread can handle them."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_STOPS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


@contextmanager
def handled(handler: Any) -> Iterator[None]:
    """Those that are being ignored, as under nohup, stay ignored."""
    previous = {}
    try:
        if threading.current_thread() is threading.main_thread():
            for stop in _STOPS:
                if signal.getsignal(stop) not in (signal.SIG_IGN, None):
                    previous[stop] = signal.signal(stop, handler)
        yield
    finally:
        for stop, earlier in previous.items():
            signal.signal(stop, earlier)


@contextmanager
def as_interrupts() -> Iterator[None]:
    """Every such signal raises KeyboardInterrupt, so that the cleaning up is not skipped."""
    earlier = sys.unraisablehook

    def try_again(lost: Any) -> None:
        # Python drops an exception that lands in a finaliser or in a callback of the collector.
        if isinstance(lost.exc_value, KeyboardInterrupt):
            sys.unraisablehook = lambda later: None
            threading.Timer(0.05, _thread.interrupt_main, [signal.SIGTERM]).start()
        else:
            earlier(lost)

    sys.unraisablehook = try_again
    try:
        with handled(signal.default_int_handler):
            yield
    finally:
        sys.unraisablehook = earlier


@contextmanager
def postponed() -> Iterator[None]:
    """For work that must not stop half way: the first signal takes effect after it."""
    received: list[int] = []
    try:
        with handled(lambda stop, frame: received.append(stop)):
            yield
    finally:
        if received:
            signal.raise_signal(received[0])


@contextmanager
def hidden_from_children() -> Iterator[None]:
    """Processes that threads started meanwhile go on to start take no notice of the terminal."""
    if not hasattr(signal, "pthread_sigmask"):  # Windows
        with handled(signal.SIG_IGN):
            yield
        return
    from multiprocessing import resource_tracker

    hidden = signal.SIGINT, signal.SIGHUP
    with postponed():
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, hidden)
        try:
            resource_tracker.ensure_running()  # which unblocks SIGINT as it starts
            signal.pthread_sigmask(signal.SIG_BLOCK, hidden)
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
