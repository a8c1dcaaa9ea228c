"""The devices that run a fit, the precision of its arrays, and the threads that feed them."""

import contextlib
import contextvars
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxeco.errors import DataError

T = TypeVar("T")
_TINY = 100_000  # bytes, which a call takes from the host sooner than they can be placed
_WORTH_A_GPU = 200_000  # values of the predictors, in all the chains
_AS_ON_A_GPU = contextvars.ContextVar("as on a GPU", default=False)
_STOPS = contextvars.ContextVar[tuple[threading.Event, ...]]("stops", default=())

# JAX would take three quarters of a card for the first process to touch it.
if not any(name.startswith(("XLA_PYTHON_CLIENT_", "XLA_CLIENT_")) for name in os.environ):
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"

_first_process: list[int] = []  # the one in which JAX's threads were started


def _note_fork() -> None:
    xla_bridge = sys.modules.get("jax._src.xla_bridge")
    if not _first_process and getattr(xla_bridge, "backends_are_initialized", bool)():
        _first_process.append(os.getpid())


def refuse_forked() -> None:
    """A fork copies JAX's locks but not its threads, so the first computation would never end."""
    if _first_process and _first_process[0] != os.getpid():
        raise DataError(
            "This process was forked from one that had already used JAX, where it would hang. "
            'Start workers with multiprocessing.get_context("spawn"), or use joblib.'
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_note_fork)


def default_device() -> Any:
    refuse_forked()
    _first_process[:] = [os.getpid()]
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (
        jax.local_devices(backend=chosen)[0]
        if chosen is None or isinstance(chosen, str)
        else chosen
    )


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def accelerated() -> bool:
    """Whether work should be laid out for a GPU: wide, and with few calls."""
    return _AS_ON_A_GPU.get() or default_device().platform != "cpu"


@contextlib.contextmanager
def as_on_a_gpu() -> Iterator[None]:
    """A GPU's code paths on any device, to test them and to compile them."""
    token = _AS_ON_A_GPU.set(True)
    try:
        yield
    finally:
        _AS_ON_A_GPU.reset(token)


def spare_bytes() -> int:
    """What one batch may fill. It must never vary, since programs are built on it."""
    return (default_device().memory_stats() or {}).get("bytes_limit", 4 * 2**30) // 4


def device_for(wanted: str | None, work: int) -> Any:
    """The "cpu" or the "gpu". By default a GPU gets only large work, unless JAX is told to."""
    usual = default_device()
    if wanted is None:
        chosen = jax.config.jax_default_device is not None  # type: ignore[attr-defined]
        if chosen or work >= _WORTH_A_GPU:
            return usual
    if usual.platform == (wanted or "cpu"):
        return usual
    try:
        return jax.local_devices(backend=wanted or "cpu")[0]
    except RuntimeError:
        if wanted is None:  # JAX_PLATFORMS leaves the CPU out
            return usual
        cure = (
            "Install jaxeco[cuda13], or jaxeco[cuda12] for an older driver"
            if wanted == "gpu"
            else "Add it to JAX_PLATFORMS"
        )
        raise DataError(
            f"devices={wanted!r}: JAX finds none here. {cure}; or leave devices out."
        ) from None


def stop_if_told() -> None:
    """In a worker thread, which Ctrl-C does not reach: end work that nobody is waiting for."""
    if any(each.is_set() for each in _STOPS.get()):
        raise CancelledError


def in_threads(function: Callable[[Any], T], items: Iterable[Any], workers: int) -> list[T]:
    """`map`, on several cores: compiled programs run outside Python's lock."""
    if workers <= 1:
        return [function(item) for item in items]
    device, context, stop = default_device(), contextvars.copy_context(), threading.Event()

    def work(item: Any) -> T:
        _STOPS.set((*_STOPS.get(), stop))
        with jax.default_device(device):
            return function(item)

    executor = ThreadPoolExecutor(workers)
    try:
        return list(executor.map(lambda item: context.copy().run(work, item), items))
    finally:
        stop.set()
        executor.shutdown(wait=False, cancel_futures=True)


class Hardware(NamedTuple):
    """The precision of the large arrays, and the devices that share the units, if several do."""

    dtype: str = "float64"
    mesh: Mesh | None = None

    @property
    def workers(self) -> int:
        """Calls to make at once. Devices that work together must get theirs in one order."""
        return cores() if self.mesh is None and not accelerated() else 1

    def shards(self, *, local: bool) -> int:
        """Into how many equal parts this host's arrays are split."""
        return 1 if self.mesh is None else len(self.mesh.local_devices) if local else self.mesh.size

    def place(self, array: np.ndarray, *, split: bool, local: bool) -> Any:
        """An array on the device; or on several, `split` along its last axis or left whole."""
        if self.mesh is None and array.nbytes < _TINY and default_device().platform == "cpu":
            return array
        refuse_forked()
        with jax.enable_x64(True):
            if self.mesh is None:
                return jax.device_put(array)
            if not split:
                return array
            sharding = NamedSharding(self.mesh, PartitionSpec(*[None] * (array.ndim - 1), "units"))
            if local:
                return jax.make_array_from_process_local_data(sharding, array)
            return jax.make_array_from_callback(array.shape, sharding, lambda part: array[part])
