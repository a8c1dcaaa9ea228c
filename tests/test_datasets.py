import hashlib
from pathlib import Path

import pooch
import pytest

from jaxeco import DataError, datasets

CONTENT = b"0101 1;\n"


@pytest.fixture(autouse=True)
def requests(monkeypatch, tmp_path):
    """The addresses asked for. The downloader is a stand-in, so no test uses the network."""
    asked = []

    def download(url, output_file, _):
        asked.append(url)
        Path(output_file).write_bytes(CONTENT)

    monkeypatch.setattr(pooch.core, "choose_downloader", lambda *_, **__: download)
    monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "cache")
    return asked


@pytest.fixture
def wrens(monkeypatch, tmp_path):
    digest = hashlib.sha256(CONTENT).hexdigest()
    source = datasets._Source("wrens.inp", "Made up", "owner/name", "abc", "a/w.inp", digest)
    monkeypatch.setitem(datasets._SOURCES, "wrens", source)
    monkeypatch.setenv("JAXECO_DATA", str(tmp_path))
    return tmp_path / "wrens.inp"


def test_the_local_folder_comes_first_and_is_checked(wrens, requests):
    wrens.write_bytes(CONTENT)
    assert datasets.path("wrens") == wrens
    wrens.write_bytes(b"0101 2;\n")
    with pytest.raises(DataError, match="hash differs"):
        datasets.path("wrens")
    assert not requests


def test_a_file_is_fetched_once_and_only_if_allowed(wrens, requests):
    with pytest.raises(DataError, match="set JAXECO_DATA"):
        datasets.path("wrens", download=False)
    assert datasets.path("wrens").read_bytes() == CONTENT
    assert datasets.path("wrens", download=False).read_bytes() == CONTENT
    assert requests == ["https://raw.githubusercontent.com/owner/name/abc/a/w.inp"]


def test_a_download_with_the_wrong_hash_is_refused(wrens):
    with pytest.raises(DataError, match="could not be fetched"):
        datasets.path("dipper")


def test_a_misspelt_name():
    with pytest.raises(DataError, match="Did you mean 'dipper'"):
        datasets.credit("diper")


@pytest.mark.parametrize("name", datasets.names())
def test_every_hash_is_that_of_the_field_data(name, field_data):
    assert datasets.path(name, download=False).parent == field_data
