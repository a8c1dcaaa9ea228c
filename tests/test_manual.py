"""The code in the manual and the examples runs with no warning, and prints what it shows."""

import runpy

import matplotlib.pyplot as plt
import pytest

from tests import pages
from tests.processes import ROOT

pytestmark = pytest.mark.manual
# A release runs every page, and any change runs those that a newcomer reads first.
FIRST = ("README", "index", "fitting", "results", "hardware", "occupancy", "dippers")
PAGES = [
    pytest.param(page, marks=() if page.stem in FIRST else pytest.mark.release)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if pages.STEP.search(page.read_text("utf-8"))
]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXECO_QUICK", "1")
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_shows_what_its_code_does(page, request):
    if any("datasets." in step["code"] for step in pages.STEP.finditer(page.read_text("utf-8"))):
        request.getfixturevalue("field_data")
    for step, printed in pages.run(page):
        if step["output"] is not None:
            assert printed
            assert not pages.disagreements(step["output"], printed, step["within"])
        if step["figure"]:
            assert plt.get_fignums()
            assert not pages.is_stale(page.parent / step["figure"], plt.gcf())


@pytest.mark.parametrize(
    ("printed", "within", "agrees"),
    [
        ("psi   0.520 of 1,200", None, True),
        ("psi 0.523 of 1,200", None, False),
        ("psi 0.521 of 1,201", None, False),
        ("phi 0.521 of 1,200", "50%", False),
        ("psi 0.56 of 1,210", "0.05 or 1%", True),
        ("psi 0.58 of 1,210", "0.05 or 1%", False),
    ],
)
def test_stale_output_is_noticed(printed, within, agrees):
    assert (not pages.disagreements("psi 0.521 of 1,200", printed, within)) == agrees


def test_a_stale_figure_is_noticed(tmp_path):
    def drawn(top, words):
        ax = plt.subplots()[1]
        ax.plot([0, top])
        return ax.set_ylabel(words).figure

    pages.save(path := tmp_path / "figure.png", drawn(1, "survival"))
    assert not pages.is_stale(path, drawn(1.02, "survival"))
    assert pages.is_stale(path, drawn(1.3, "survival"))
    assert pages.is_stale(path, drawn(1, "detection"))


@pytest.mark.release
@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda each: each.stem)
def test_an_example_runs(example, request, capsys):
    if "datasets" in example.read_text("utf-8"):
        request.getfixturevalue("field_data")
    runpy.run_path(str(example), run_name="__main__")
    assert "estimate" in capsys.readouterr().out
