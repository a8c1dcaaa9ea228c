"""Compiled programs: one for each function, static description and set of shapes."""

import contextlib
import functools
import operator
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxeco.runtime import cache
from jaxeco.runtime.compiling import compile_for
from jaxeco.runtime.devices import accelerated, default_device, stop_if_told
from jaxeco.runtime.lanes import in_lanes
from jaxeco.runtime.lockstep import TEAM

# In all. Each takes hundreds of memory mappings, of which Linux gives a process 65,530.
_KEPT_IN_MEMORY = 80
_SECONDS_A_CALL = 0.4
# Each call maps its working memory afresh, which for large data costs as much as a few steps.
_FEW_STEPS, _LONGER_FOR_FEW = 32, 3
_recent: OrderedDict[tuple["Program", Any], None] = OrderedDict()
_RECENT_LOCK = threading.Lock()
# Settings that are turned on and off within a process. Reading them all would slow every call.
_DEBUGGING = ("jax_default_matmul_precision", "jax_optimization_level", "jax_debug_nans")


class Program:
    """`function(static, *arrays)`, compiled in float64 mode, and callable from any thread.

    A `loop` makes many small steps, and gains from being compiled as one kernel. `brief` says, of
    a `static`, whether its program is a small part of any fit, and so can be compiled in haste.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        loop: bool = False,
        brief: Callable[[Any], bool] | None = None,
    ) -> None:
        self.function, self._loop, self._brief = function, loop, brief
        self._compiled: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def __call__(self, static: Any, *arrays: Any) -> Any:
        stop_if_told()
        with jax.enable_x64(True):
            return jax.block_until_ready(self.prepare(static, *arrays)(*arrays)[0])

    def fetch(self, static: Any, *arrays: Any) -> Any:
        """The result, as NumPy arrays."""
        if (team := TEAM.get()) is None:
            return jax.tree.map(np.asarray, self(static, *arrays))
        stop_if_told()
        together = functools.partial(self._fetch_together, static, team.size)
        return team.call((self, self._key(static, arrays)), together, arrays)

    @functools.cached_property
    def _stacked(self) -> "Program":
        def stacked(static: Any, count: Any, rows: Any) -> Any:
            return in_lanes(lambda arrays: self.function(static, *arrays), rows, count)

        stacked.__name__, stacked.__module__ = (
            f"{self.function.__name__}, stacked",
            self.function.__module__,
        )
        return Program(stacked)

    def _fetch_together(self, static: Any, size: int, calls: list[Any]) -> list[Any]:
        rows = jax.tree.map(lambda *each: np.stack(each), *calls, *calls[:1] * (size - len(calls)))
        results = jax.tree.map(np.asarray, self._stacked(static, np.array(len(calls)), rows))
        return [jax.tree.map(operator.itemgetter(k), results) for k in range(len(calls))]

    def _key(self, static: Any, arrays: Any) -> tuple[Any, ...]:
        leaves, tree = jax.tree.flatten(arrays)
        shardings = (getattr(leaf, "sharding", None) for leaf in leaves)
        mesh = next((each.mesh for each in shardings if isinstance(each, NamedSharding)), None)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        debugging = [getattr(jax.config, name, None) for name in _DEBUGGING]
        debugging.append(jax.config.read("jax_disable_most_optimizations"))
        return static, tree, shapes, mesh, (default_device(), accelerated(), *debugging)

    def is_ready(self, static: Any, *arrays: Any) -> bool:
        return self._key(static, arrays) in self._compiled

    def prepare(self, static: Any, *arrays: Any) -> Callable[..., Any]:
        _, tree, shapes, mesh, _ = key = self._key(static, arrays)
        with self._lock, jax.enable_x64(True):
            compiled = self._compiled.get(key)
            compiled = compiled or self._compile(
                static, arrays, (str(tree), shapes, accelerated()), mesh
            )
            with _RECENT_LOCK:
                self._compiled[key], _recent[self, key] = compiled, None
                _recent.move_to_end((self, key))
                if len(_recent) > _KEPT_IN_MEMORY:
                    program, oldest = _recent.popitem(last=False)[0]
                    del program._compiled[oldest]
            return compiled

    def _compile(self, static: Any, arrays: Any, signature: Any, mesh: Any) -> Callable[..., Any]:
        function, device = functools.partial(self.function, static), default_device()
        if mesh is not None:
            return jax.jit(
                lambda *each: (function(*each),), out_shardings=NamedSharding(mesh, PartitionSpec())
            )
        name = f"{self.function.__module__}.{self.function.__name__}, {self._loop}"
        path = cache.entry(name, static, signature, device)
        compiled = None if path is None else cache.read(path, device)
        if compiled is None:
            # A user's own code that may hold anything is compiled in the ordinary way.
            loop = self._loop and cache.is_ours(static, or_plain=True)
            brief = self._brief is not None and self._brief(static)
            compiled = compile_for(device.platform, function, arrays, loop=loop, brief=brief)
            if path:
                cache.write(path, compiled)
        return compiled


class Pace:
    """How many steps of a resumable loop fill a call, so that Ctrl-C is heard between calls.

    It changes no result.
    """

    def __init__(self, *, steady: bool = False) -> None:
        self.steps, self._steady = 64 if steady else 4, steady

    @contextlib.contextmanager
    def timing(self) -> Iterator[list[int]]:
        """Round a call. Put the number of steps that it took in the list."""
        began, taken = time.monotonic(), list[int]()
        yield taken
        rate = max(sum(taken), 1) / max(time.monotonic() - began, 1e-6)
        if not self._steady:
            usual = _SECONDS_A_CALL * rate
            steps = np.clip(_FEW_STEPS, usual, _LONGER_FOR_FEW * usual)
            self.steps = int(np.clip(steps, 1, min(16 * self.steps, 10**7)))
