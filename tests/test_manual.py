"""The code in the README, the manual and the examples runs, with no warning."""

import re
import runpy

import matplotlib.pyplot as plt
import pytest

from tests.processes import ROOT

pytestmark = pytest.mark.manual
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXECO_QUICK", "1")
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_runs(page):
    namespace = {"__name__": "__main__"}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, str(page), "exec"), namespace)
    assert len(namespace) > 2


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda each: each.stem)
def test_an_example_runs(example, request, capsys):
    if "datasets" in example.read_text("utf-8"):
        request.getfixturevalue("field_data")
    runpy.run_path(str(example), run_name="__main__")
    assert "estimate" in capsys.readouterr().out
