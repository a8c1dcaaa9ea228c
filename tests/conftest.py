import os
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
