"""The threads of NumPy's and SciPy's BLAS, which spin when idle and would slow JAX's own."""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator
from typing import Any

_LOCK = threading.Lock()
_users: list[Any] = []  # the limit in force, once for each call that wants it


@functools.lru_cache(maxsize=1)
def _libraries(with_scipy: bool) -> Any:
    """SciPy brings a BLAS of its own, when a model first needs it."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The setting is the whole process's, so the last call to leave puts the user's back."""
    with _LOCK:
        _users.append(
            _users[0] if _users else _libraries("scipy.linalg" in sys.modules).limit(limits=1)
        )
    try:
        yield
    finally:
        with _LOCK:
            limit = _users.pop()
            if not _users:
                limit.restore_original_limits()


@contextlib.contextmanager
def usual_threads() -> Iterator[None]:
    """For dense algebra that takes far longer than the programs on either side of it."""
    with _LOCK:
        for limit in _users[:1]:
            limit.restore_original_limits()
    try:
        yield
    finally:
        with _LOCK:
            if _users:
                _libraries("scipy.linalg" in sys.modules).limit(limits=1)
