import os
import signal
import tempfile
from pathlib import Path

import jax
import pytest


@pytest.fixture(scope="session")
def field_data():
    """The folder of other people's data, which the project does not ship."""
    folder = os.environ.get("JAXECO_DATA")
    if not folder:
        pytest.skip("needs the field data: set JAXECO_DATA to their folder")
    return Path(folder)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def _quick_to_compile(request):
    """Tests of the distributions compile hundreds of tiny programs, and run each once."""
    quick = "distributions" in request.path.parts or request.path.stem == "test_nimble"
    jax.config.update("jax_disable_most_optimizations", quick)


@pytest.fixture(autouse=True, scope="module")
def _within_the_limit_on_mappings():
    """JAX keeps every function that the tests compile directly, and each takes some."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Fits of field data are left to the slow run, whichever family they are of."""
    for item in items:
        if "field_data" in item.fixturenames and not {"io", "data"} & {*item.path.parts[-3:]}:
            item.add_marker(pytest.mark.slow)


def pytest_configure(config):
    """Keep compiled programs out of the user's cache, in a folder that the workers share.

    Several runs share one if JAXECO_TEST_CACHE names it.
    """
    os.environ["MPLBACKEND"] = "agg"
    if not hasattr(config, "workerinput"):
        # As in jaxeco's own programs, so that the tests' direct calls compile as fast.
        flags = [os.environ.get("XLA_FLAGS", ""), "--xla_backend_optimization_level=1"]
        flags += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
        os.environ["XLA_FLAGS"] = " ".join(flags).strip()
        # The workers fill the cores, and idle BLAS threads would spin on them.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        folder = tempfile.TemporaryDirectory()
        os.environ["XDG_CACHE_HOME"] = os.environ.get("JAXECO_TEST_CACHE", folder.name)
        config.add_cleanup(folder.cleanup)


def pytest_sessionstart():
    """A job in the background inherits a SIGINT that is ignored, and some tests press Ctrl-C."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
