"""The signals that ask a program to stop. Only the main thread can handle them."""

import _thread
import signal
import sys
import threading
import weakref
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


class _Interrupt(KeyboardInterrupt):
    """Unlike its parent, it can be watched through a weak reference."""


@contextmanager
def as_interrupts() -> Iterator[None]:
    """Every such signal ends the block with KeyboardInterrupt, so that it is cleaned up after.

    An interrupt lands on any line of any library. There a `finally` may fail in its place, or it
    may be dropped, as Python drops whatever lands in a finaliser.
    """
    raised: list[weakref.ref[_Interrupt]] = []
    report = sys.unraisablehook

    def send_again(dropped: object) -> None:
        threading.Timer(0.05, _thread.interrupt_main, [signal.SIGTERM]).start()

    def watched(interrupt: _Interrupt) -> _Interrupt:
        raised.append(weakref.ref(interrupt, send_again))
        return interrupt

    def interrupt(stop: int, frame: object) -> None:
        raise watched(_Interrupt())

    def report_until_interrupted(lost: Any) -> None:
        if not raised:
            report(lost)

    sys.unraisablehook = report_until_interrupted
    try:
        with handled(interrupt):
            yield
    except Exception as error:
        if raised:
            raise KeyboardInterrupt from error
        raise
    finally:
        raised.clear()
        sys.unraisablehook = report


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
