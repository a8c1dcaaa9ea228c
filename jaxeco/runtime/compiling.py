"""How XLA is asked to compile a program. None of this changes what it computes."""

import contextlib
import functools
import math
import os
import re
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxeco.runtime import cache, kernel
from jaxeco.runtime.kernel import as_one_kernel as _as_one_kernel

# Tracing runs users' code, and NumPyro keeps its handlers on one stack for all threads.
_TRACING = threading.RLock()
# Larger data gain more from XLA's threads and libraries than from one kernel.
_SMALL_BYTES = 4_000_000
_TINY_BYTES, _LONG_BYTES = 120_000, 1_000_000
_TRIAL_SECONDS = 60
# Loops and branches run inside a CUDA graph, so that the host need not wait on each pass.
GPU_OPTIONS = {
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,WHILE,CONDITIONAL",
    "xla_gpu_graph_min_graph_size": 1,
    # That pass has the host work out a slice's offset in each turn, which no graph can hold.
    "xla_disable_hlo_passes": "dynamic-slice-annotator",
}
_REFUSALS = RuntimeError, ValueError, TypeError
# What XLA runs through a library, and so cannot put inside a kernel.
_LIBRARY = re.compile(r"custom_call|\.(sort|fft|convolution|top_k|triangular_solve|cholesky)\b")
_SCATTER_INDEX = re.compile(
    r"stablehlo\.scatter.*?\}\) : \(tensor<[^>]*>, tensor<([^>]*)>", re.DOTALL
)
_MATRIX_PRODUCT = re.compile(
    r"dot_general [^\n]*: \(tensor<(\d+)x(\d+)xf\d+>, tensor<(\d+)x(\d+)xf\d+>\) "
    r"-> tensor<(\d+)x(\d+)xf"
)
# Inside a kernel a product of matrices is a plain loop, and ten times slower than the library's.
_MOST_MULTIPLICATIONS = 100_000


def _fits_in_a_kernel(text: str) -> bool:
    """A scatter to one place becomes a plain update; any other does not."""
    scatters = (index.count("x") > 1 for index in _SCATTER_INDEX.findall(text))
    work = (math.isqrt(math.prod(map(int, sizes))) for sizes in _MATRIX_PRODUCT.findall(text))
    heavy = max(work, default=0) > _MOST_MULTIPLICATIONS
    return not (_LIBRARY.search(text) or any(scatters) or heavy)


@functools.cache
def _trial() -> Callable[[], bool]:
    """Begin the trial of one kernel, unless the cache has its verdict. A call waits for that."""
    path = cache.entry("the trial of one kernel", None, None, jax.local_devices(backend="cpu")[0])
    with contextlib.suppress(OSError):
        if path is not None:
            return (path.read_text() == kernel.PASSED).__bool__

    def run() -> bool:
        command = [sys.executable, "-P", kernel.__file__]
        try:
            done = subprocess.run(
                command,
                capture_output=True,
                timeout=_TRIAL_SECONDS,
                stdin=subprocess.DEVNULL,
                env=os.environ | {"JAX_PLATFORMS": "cpu"},
            )
        except (OSError, TypeError, subprocess.TimeoutExpired):  # such as in an embedded Python
            return False
        passed = kernel.PASSED.encode() in done.stdout
        if path is not None and done.returncode != -signal.SIGINT:
            cache.keep(path, kernel.PASSED.encode() * passed)
        return passed

    return ThreadPoolExecutor(1).submit(run).result


def _compiled(lowered: Any, *options: dict[str, Any]) -> Any:
    """XLA takes no notice of Ctrl-C, so it works in a thread, while this one waits and does."""
    # JAX's settings belong to a thread, and some of them bear on compiling.
    settings = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def work() -> Any:
        with jax.enable_x64(settings[0]), jax.default_device(settings[1]):
            return lowered.compile(*options)

    executor = ThreadPoolExecutor(1)
    try:
        return executor.submit(work).result()
    finally:
        executor.shutdown(wait=False)


def _lower(function: Any, arrays: Any) -> Any:
    # A GPU would multiply float32 matrices with ten bits of precision.
    with _TRACING, jax.default_matmul_precision("highest"):
        return function.lower(*arrays)


def compile_for(
    platform: str, function: Callable[..., Any], arrays: Any, *, loop: bool, brief: bool = False
) -> Any:
    """A program whose first result is the function's. On a CPU, a small `loop` becomes one kernel.

    LLVM's first level of optimising runs as fast as its third, and compiles a third sooner. A
    `brief` program on tiny data runs for a millisecond, and is not optimised at all.
    """
    traced = jax.jit(function)
    plain = jax.jit(lambda *each: (traced(*each), None))
    options = _cpu_options(size := sum(x.nbytes for x in jax.tree.leaves(arrays)), brief=brief)
    if platform != "cpu":
        options = GPU_OPTIONS
    elif loop and size < _SMALL_BYTES:
        passed = _trial()
        with contextlib.suppress(ImportError, *_REFUSALS):
            lowered = _lower(jax.jit(functools.partial(_as_one_kernel, traced)), arrays)
            if _fits_in_a_kernel(lowered.as_text()) and passed():
                return _compiled(lowered, options | kernel.OPTIONS)
    lowered = _lower(plain, arrays)
    # A later XLA may have renamed an option. A real fault comes back without them.
    with contextlib.suppress(*_REFUSALS):
        return _compiled(lowered, options)
    return _compiled(lowered)


def _cpu_options(size: int, *, brief: bool) -> dict[str, Any]:
    options: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_backend_optimization_level": 0 if brief and size < _TINY_BYTES else 1,
    }
    if jax.__version_info__ < (0, 11):
        # The older ones compile in half the time, but leave some long loops unvectorised.
        options["xla_cpu_use_fusion_emitters"] = size > _LONG_BYTES
    return options
