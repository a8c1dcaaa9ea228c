"""What XLA makes of a program for an H100, on a machine with no GPU. It gives no times.

It needs JAX's CUDA 13 plugin and NVIDIA's compiler, which `jaxeco[cuda13]` or the smaller
`jaxeco[h100]` installs, and OpenXLA's description of the card, as h100.txtpb in JAXECO_DATA.
"""

import contextlib
import functools
import importlib.util
import os
import re
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from benchmarks import data


def set_up():
    """Before JAX starts."""
    (folder,) = importlib.util.find_spec("nvidia.cu13").submodule_search_locations
    os.environ["JAX_PLATFORMS"], os.environ["JAXECO_CACHE"] = "cpu", "off"
    os.environ["PATH"] += os.pathsep + str(Path(folder, "bin"))
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_gpu_cuda_data_dir={folder}"


@functools.cache
def _card():
    import jax
    from jax.experimental import topologies

    jax.devices()
    text = data.path("h100.txtpb").read_text()
    return topologies.get_topology_desc(
        platform="cuda", target_config=text, topology="1x1x1"
    ).devices[0]


class Compiled(NamedTuple):
    megabytes: float
    kernels: int
    launches: int  # by the host, for each of which a CUDA graph counts once
    waits: int  # loops and branches outside any graph, whose conditions the host must read
    outside: tuple  # the kinds of step that no graph holds


def compiled(function, arrays):
    import jax

    from jaxeco.runtime.compiling import GPU_OPTIONS, _lower

    sharding = jax.sharding.SingleDeviceSharding(_card())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arrays
    )
    with tempfile.TemporaryDirectory() as dump:
        program = _lower(jax.jit(function), shapes).compile(GPU_OPTIONS | {"xla_dump_to": dump})
        (thunks,) = Path(dump).glob("*thunk_sequence_after_thunk_passes.txt")
        text = thunks.read_text()
    outside, graph = [], None
    for indent, kind in re.findall(r"^([ \t]*)(?:\d+: )?k(\w+)", text, re.MULTILINE):
        graph = graph if graph is not None and len(indent) > graph else None
        if graph is None:
            outside.append(kind)
            graph = len(indent) if kind == "CommandBuffer" else None
    memory = program.memory_analysis()
    size = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    waits = sum(kind in ("While", "Conditional") for kind in outside)
    others = tuple(sorted(set(outside) - {"CommandBuffer"}))
    return Compiled(
        size / 1e6, len(re.findall(r"k(?:Custom)?Kernel", text)), len(outside), waits, others
    )


class _Done(Exception):
    pass


def programs_of(call, names):
    """Those of the named programs that a call would run on a GPU. It stops at the last of them."""
    from jaxeco.runtime import devices, programs

    results, real = {}, programs.Program._compile

    def watched(self, static, arrays, *rest):
        if (name := self.function.__name__) in names:
            results[name] = compiled(functools.partial(self.function, static), arrays)
            if name == names[-1]:
                raise _Done
        return real(self, static, arrays, *rest)

    for program in list(programs._recent):  # or it would not be compiled again
        if program[0].function.__name__ in names:
            del programs._recent[program], program[0]._compiled[program[1]]
    with (
        mock.patch.object(programs.Program, "_compile", watched),
        devices.as_on_a_gpu(),
        contextlib.suppress(_Done),
    ):
        call()
    return results
