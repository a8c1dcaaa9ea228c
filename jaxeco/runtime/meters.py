"""The progress of long work. By default it shows on a terminal and in a notebook.

A public call opens one meter, which is a clock. A loop anywhere below it may count on that meter,
which then shows the time left. Calls and loops inside those add nothing.
"""

import contextlib
import sys
import threading
import time
import warnings
from collections.abc import Callable, Collection, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

from jaxeco.runtime.blas import one_thread

T = TypeVar("T")
PATIENCE = 1.5  # seconds, before work that is usually quick shows anything
_TICK = 0.25


def _quieten_tqdm() -> None:
    """BlackJAX and NumPyro import `tqdm.auto`, which warns once in a notebook with no widgets."""
    if "ipykernel" in sys.modules:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "IProgress not found")
            import tqdm.auto  # noqa: F401


_quieten_tqdm()


@dataclass
class Count:
    """How far a loop has come."""

    what: str
    total: int
    done: int = 0
    first: int = 0  # what was done before this call
    began: float = field(default_factory=time.monotonic)
    lock: Any = field(default_factory=threading.Lock)

    def add(self, steps: int = 1) -> None:
        with self.lock:
            self.done += steps


class _Meter:
    """A thread keeps it going, since a compiled program reports nothing until it ends."""

    def __init__(self, what: str) -> None:
        self.what, self._began = what, time.monotonic()
        self.count: Count | None = None
        self.last: Count | None = None
        self._width, self._stream = 0, sys.stdout if "ipykernel" in sys.modules else sys.stderr

    def draw(self, count: Count | None) -> None:
        from tqdm import tqdm

        if count is None:
            line = f"{self.what}: {tqdm.format_interval(time.monotonic() - self._began)}"
        else:
            elapsed, unit = time.monotonic() - count.began, " steps"
            line = tqdm.format_meter(
                count.done, count.total, elapsed, 79, count.what, True, unit, initial=count.first
            )
        self._width = max(self._width, len(line))
        print(f"\r{line:<{self._width}}", end="", file=self._stream, flush=True)

    @contextlib.contextmanager
    def running(self, delay: float) -> Iterator[None]:
        done = threading.Event()

        def tick() -> None:
            pause = delay
            while not done.wait(pause):
                self.draw(self.count)
                pause = _TICK

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield
        finally:
            done.set()
            clock.join()
            if self._width or not delay:
                self.draw(self.last)
                print(file=self._stream, flush=True)


_OPEN: ContextVar[_Meter | None] = ContextVar("meter", default=None)


@contextlib.contextmanager
def working(what: str, shown: bool | None = None) -> Iterator[None]:
    """Round a public call, or as its decorator. It also keeps BLAS off the cores that JAX uses."""
    if _OPEN.get() is not None:
        yield
        return
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    token = _OPEN.set(meter := _Meter(what))
    visible = watched if shown is None else shown
    try:
        with (
            one_thread(),
            meter.running(0 if shown else PATIENCE) if visible else contextlib.nullcontext(),
        ):
            yield
    finally:
        _OPEN.reset(token)


@contextlib.contextmanager
def counting(total: int, what: str | None = None, done: int = 0) -> Iterator[Count]:
    meter = _OPEN.get()
    count = Count(what or (meter.what if meter else ""), total, done, done)
    if meter is None or meter.count is not None or total < 2:
        yield count
        return
    meter.count = meter.last = count
    try:
        yield count
    finally:
        meter.count = None


def counted(items: Collection[T], what: str | None = None) -> Iterator[T]:
    with counting(len(items), what) as count:
        for item in items:
            yield item
            count.add()


def counting_calls(function: Callable[[Any], T], count: Count) -> Callable[[Any], T]:
    def call(item: Any) -> T:
        result = function(item)
        count.add()
        return result

    return call
