"""How kernels run: compiled on first use, without the GIL, on one BLAS thread."""

import functools
import hashlib
import itertools
import logging
import os
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FunctionType
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
R = TypeVar("R")
Floats = NDArray[np.float64]
Array = NDArray[Any]

_lock = threading.Lock()
_unregistered: list[tuple[Callable[..., Any], dict[str, Any]]] = []
_COMPILING = "Compiling for this machine, which can take half a minute. Later runs skip this."
# It is no warning, since nothing is wrong. Unless logging is set up, it goes to standard error.
_listeners: list[Callable[[str], None]] = [logging.getLogger("xsynth").warning]
_conditions: list[Callable[[str], bool]] = []
_blas_users = 0
_blas_threads: list[int] = []


def inlined(**options: Any) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Mark a plain function that compiled kernels may call."""

    def mark(function: Callable[P, R]) -> Callable[P, R]:
        _unregistered.append((function, {"error_model": "numpy", **options}))
        return function

    return mark


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Compile with numba at the first call, so that importing xsynth does not import numba."""
    on_disk = True

    @functools.cache
    def dispatcher(cache: bool) -> Callable[P, R]:
        import numba
        from numba.extending import register_jitable

        _watch_the_compiler()
        while _unregistered:
            helper, options = _unregistered.pop()
            register_jitable(**options)(helper)
        build: Any = functools.partial(
            numba.njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True
        )
        try:
            return build(_named_for_source(function), cache=cache)
        except RuntimeError:  # a read-only install with no cache folder (numba#5566)
            return build(_named_for_source(function))

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        nonlocal on_disk
        if not all(allows(function.__name__) for allows in _conditions):
            return function(*args, **kwargs)
        with _lock:
            kernel = dispatcher(on_disk)
        try:
            return kernel(*args, **kwargs)
        except (OSError, EOFError, pickle.UnpicklingError):
            # Kernels touch no file, so this is the cache: full or damaged. Nothing has run yet.
            with _lock:
                on_disk = False
                kernel = dispatcher(on_disk)
            return kernel(*args, **kwargs)

    return call


@contextmanager
def on_first_compile(tell: Callable[[str], None]) -> Iterator[None]:
    """Let `tell` give the notice, if a kernel has to be compiled and is not in the cache."""
    _listeners[:] = [tell]
    try:
        yield
    finally:
        _listeners.clear()


@contextmanager
def compiling_if(condition: Callable[[str], bool]) -> Iterator[None]:
    """A kernel runs as plain Python unless `condition(its name)`."""
    _conditions.append(condition)
    try:
        yield
    finally:
        _conditions.remove(condition)


def awaits_compiling(name: str) -> bool:
    """Without importing numba. A read-only install has its cache elsewhere, and gives False."""
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(__file__).parent)
    usable = not folder.exists() or os.access(folder, os.W_OK)
    return usable and not any(folder.rglob(f"*.{name}_{_source_digest()}*.nbc"))


@functools.cache
def _watch_the_compiler() -> None:
    from numba.core import event

    class Watcher(event.Listener):
        def on_start(self, started: Any) -> None:
            # Other packages compile too, and may do so in every run.
            is_ours = _source_digest() in started.data["dispatcher"].py_func.__qualname__
            while is_ours and _listeners:
                _listeners.pop()(_COMPILING)

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Watcher())


def _named_for_source(function: Any) -> Any:
    """A copy whose name, and so whose cache file, changes with the source of any kernel.

    numba watches only a function's own file, and would run stale copies of what it inlines.
    """
    copy = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    copy.__qualname__ = f"{function.__qualname__}_{_source_digest()}"
    return copy


@functools.cache
def _source_digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


@functools.cache
def _blas_libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (numba multiplies matrices with SciPy's own BLAS)

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_blas_threads(counts: Iterable[int]) -> None:
    for library, count in zip(_blas_libraries(), counts, strict=False):
        # Since threadpoolctl 3.8, OpenBLAS obeys one owning thread and silently ignores the rest.
        release = getattr(library, "clear_controlling_thread", lambda force: None)
        release(force=True)
        library.set_num_threads(count)
        release(force=True)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS rounds differently on more threads, and oversubscribes the cores under dask.

    Most libraries have one limit for the process, so it is lifted only when its last user leaves.
    """
    global _blas_users
    with _lock:
        if not _blas_users:
            _blas_threads[:] = [library.get_num_threads() for library in _blas_libraries()]
        _blas_users += 1
        _set_blas_threads(itertools.repeat(1))
    try:
        yield
    finally:
        with _lock:
            _blas_users -= 1
            if not _blas_users:
                _set_blas_threads(_blas_threads)
