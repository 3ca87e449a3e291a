"""Keeping the linear algebra library to one thread."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_restore = ExitStack()
_n_inside = 0


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, in a block or a decorated function.

    The number of threads decides the last bits of a sum. They also spin for a tenth of a second
    after a call, on the cores that the chains need. The limit holds for the whole process, so the
    first thread to arrive sets it and the last to leave lifts it.
    """
    global _n_inside
    with _lock:
        if not _n_inside:
            _restore.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        _n_inside += 1
    try:
        yield
    finally:
        with _lock:
            _n_inside -= 1
            if not _n_inside:
                _restore.close()
