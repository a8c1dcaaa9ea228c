import os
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


def pytest_configure(config):
    """Keep compiled programs out of the user's cache, in a folder that the workers share."""
    os.environ["MPLBACKEND"] = "agg"
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        os.environ["XDG_CACHE_HOME"] = folder.name
        config.add_cleanup(folder.cleanup)
