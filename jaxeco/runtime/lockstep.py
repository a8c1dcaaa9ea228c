"""Many refits at once: on a CPU's cores, or as the lanes of a GPU's programs.

A refit is a sequence of small calls, with the host's decisions between them. On a GPU each refit
gets a thread, which waits at its next call until all the others have come to theirs. The calls to
one program are then made as one.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextvars import ContextVar
from typing import Any, TypeVar

from jaxeco.runtime.devices import accelerated, in_threads, spare_bytes
from jaxeco.runtime.meters import counting, counting_calls

T = TypeVar("T")
_MOST_THREADS = 128
_BYTES_A_CELL = 2_000  # of a call's arguments, with room to spare


class Team:
    """Threads whose calls are gathered."""

    def __init__(self, size: int) -> None:
        self.size, self._members, self._lock = size, 0, threading.Lock()
        self._waiting: list[tuple[Any, Callable[[list[Any]], list[Any]], Any, Future]] = []

    def call(self, key: Any, run: Callable[[list[Any]], list[Any]], arguments: Any) -> Any:
        """`run` takes the arguments of all the calls with this key, and gives their results."""
        result: Future = Future()
        with self._lock:
            self._waiting.append((key, run, arguments, result))
            self._run_if_all_wait()
        return result.result()

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        self._members = len(items)

        def member(item: Any) -> T:
            token = TEAM.set(self)
            try:
                return function(item)
            finally:
                TEAM.reset(token)
                with self._lock:
                    self._members -= 1
                    self._run_if_all_wait()

        try:
            return in_threads(member, items, len(items))
        finally:
            # After an error or Ctrl-C, a member that never began must keep no other waiting.
            with self._lock:
                self._members = 0
                self._run_if_all_wait()

    def _run_if_all_wait(self) -> None:
        if len(self._waiting) < self._members:
            return
        alike = defaultdict(list)
        for key, *call in self._waiting:
            alike[key].append(call)
        self._waiting = []
        for runs, arguments, results in (zip(*each, strict=True) for each in alike.values()):
            try:
                for result, value in zip(results, runs[0](list(arguments)), strict=True):
                    result.set_result(value)
            except BaseException as error:  # each caller raises it, and none is left waiting
                for result in results:
                    result.set_exception(error)


TEAM: ContextVar[Team | None] = ContextVar("team", default=None)


def each_of(
    function: Callable[[Any], T], items: Sequence[Any], what: str, cells: int, workers: int
) -> list[T]:
    """`map`, with its progress. A model has so many `cells`, and a CPU gets so many `workers`."""
    size = (
        min(spare_bytes() // (_BYTES_A_CELL * cells), _MOST_THREADS, len(items))
        if accelerated()
        else 1
    )
    with counting(len(items), what) as count:
        one = counting_calls(function, count)
        if size < 2:
            return in_threads(one, items, workers)
        starts = range(0, len(items), size)
        return [x for first in starts for x in Team(size).map(one, items[first : first + size])]
