"""Compiled programs kept on disk between processes.

JAX's own persistent cache is a global setting, and is consulted only after tracing, which takes as
long as loading. This one is keyed on what decides a program, so a hit skips the tracing too. It
stands aside when the user has configured JAX's.
"""

import contextlib
import dataclasses
import functools
import gzip
import hashlib
import importlib.metadata
import os
import pickle
import platform
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental import serialize_executable

MAX_BYTES = 256 * 2**20
_LIBRARIES = ("jax", "jaxlib", "blackjax", "optax", "numpyro", "numpy", "scipy")
# JAX's settings that change no program. All the others, and any that it adds, are part of the key.
_INERT = re.compile(
    r"cache|log_|logging|traceback|dump|explain|cuda_visible|process_id|default_device"
)


def folder() -> Path | None:
    """Where programs are kept, or None if the cache is off or others could write to it."""
    setting = os.environ.get("JAXECO_CACHE", "").strip()
    theirs = jax.config.jax_compilation_cache_dir or not jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
    if theirs or setting.lower() in ("0", "off", "false", "no"):
        return None
    path = platformdirs.user_cache_path("jaxeco", appauthor=False) / "programs"
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.mkdir(mode=0o700, exist_ok=True)
        status = path.stat()
    except OSError:
        return None
    # A program is machine code: only the user may have put it there.
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared else path


def _processor() -> str:
    """The instruction sets, since one home directory can serve different machines."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        wanted = ("flags", "Features", "model name", "CPU part")
        return "".join(sorted({line for line in lines if line.startswith(wanted)}))
    if sys.platform == "darwin":
        # A Mac's host name changes with its network.
        query = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            return subprocess.run(
                query, capture_output=True, text=True, timeout=5, check=True
            ).stdout
    return platform.processor()


def settings() -> tuple[Any, ...]:
    """All that the user can set, and that may change what is compiled."""
    values = sorted(
        (name, str(value)) for name, value in jax.config.values.items() if _matters(name)
    )
    return os.environ.get("XLA_FLAGS"), *values


@functools.cache
def _matters(setting: str) -> bool:
    return not _INERT.search(setting)


@functools.cache
def _environment() -> str:
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    versions = [importlib.metadata.version(name) for name in _LIBRARIES]
    return repr((digest.hexdigest(), versions, sys.version, platform.machine(), _processor()))


class UsersCode:
    """It is `plain` if it does only such arithmetic as jaxeco's own kernels do."""

    plain = False


def is_ours(thing: Any, *, or_plain: bool = False) -> bool:
    """Whether jaxeco's source and this object's repr together say all that there is to it."""
    if isinstance(thing, UsersCode):
        return or_plain and thing.plain
    inner = functools.partial(is_ours, or_plain=or_plain)
    if thing is None or type(thing) in (bool, int, float, str):
        return True
    if isinstance(thing, type):
        return thing.__module__.startswith("jaxeco.")
    if type(thing) is not tuple and not type(thing).__module__.startswith("jaxeco."):
        return False
    if dataclasses.is_dataclass(thing):
        deciding = (each for each in dataclasses.fields(thing) if each.compare)
        return all(each.repr and inner(getattr(thing, each.name)) for each in deciding)
    return isinstance(thing, tuple) and all(map(inner, thing))


def entry(name: str, static: Any, signature: Any, device: Any) -> Path | None:
    """The file for a program, or None if it is not to be kept."""
    if not is_ours(static) or (path := folder()) is None:
        return None
    hardware = (device.id, device.device_kind, device.client.platform_version, jax.device_count())
    key = (_environment(), settings(), hardware, name, static, signature)
    return path / f"{hashlib.sha256(repr(key).encode()).hexdigest()}.bin"


def read(path: Path, device: Any) -> Any | None:
    """The compiled program in a file, or None if there is none that can be used."""
    try:
        # gzip's checksum refuses a damaged file.
        (code, inputs, outputs), solves = pickle.loads(gzip.decompress(path.read_bytes()))
        if solves:
            # LAPACK's routines are linked in when a call to one is first lowered.
            jax.jit(jax.numpy.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
        loaded = serialize_executable.deserialize_and_load(
            code, inputs, outputs, device.client, [device]
        )
        os.utime(path)
    except Exception:  # whatever is wrong with it, the program can be compiled again
        return None
    return loaded


def write(path: Path, compiled: Any) -> None:
    """Keep a program, if it can be kept."""
    with contextlib.suppress(Exception):
        program = serialize_executable.serialize(compiled)
        content = pickle.dumps((program, "custom-call" in compiled.as_text()))
        keep(path, gzip.compress(content, compresslevel=1))


def keep(path: Path, content: bytes) -> None:
    """Write an entry, and drop the least recently used beyond the size limit. Never fails."""
    with contextlib.suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(content)
        os.replace(file.name, path)
        kept = 0
        statuses = {each: each.stat() for each in path.parent.iterdir()}
        for each in sorted(statuses, key=lambda each: -statuses[each].st_mtime):
            kept += statuses[each].st_size
            if kept > MAX_BYTES:
                each.unlink()
