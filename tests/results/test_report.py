"""Reports, read back as a browser would read them."""

import base64
import os
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxeco as je

SAVED = Path(__file__).parents[1] / "saved" / "format1"
TAGS = "html head meta title style body h1 h2 h3 p ul li div table thead tbody tr th td"
TAGS = {*TAGS.split(), "figure", "figcaption", "img", "details", "summary"}
ODD = '</td><script>"$\\x$ & 森林'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.texts, self.drawn = [], []
        self.feed(path.read_text("utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attrs):
        assert tag in TAGS
        if tag == "img":
            assert [name for name, _ in attrs] == ["src", "alt"]
            kind, content = attrs[0][1].split(",")
            assert kind == "data:image/svg+xml;base64"
            image = ElementTree.fromstring(base64.b64decode(content))
            assert not image.findall(".//{*}script")
            self.drawn += [each.text for each in image.findall(".//{*}text")]

    def handle_data(self, data):
        self.texts += [data] * bool(data.strip())


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("cjs_sampled", "community_maximum", "distance_sampling_maximum", "multistate_sampled"),
        *("dynamic_occupancy_maximum", "numpyro_maximum", "richness_sampled", "slopes_selected"),
        *("site_nmixture_sampled", "nmixture_maximum"),
    ],
)
def test_a_loaded_fit_has_a_report(name, tmp_path):
    fit, before = je.load(SAVED / f"{name}.nc"), plt.get_fignums()
    fit.report(tmp_path / "fit.html")
    page = Page(tmp_path / "fit.html")
    assert {"Warnings", "Data", "Model", "Estimates", "Diagnostics", "Versions"} <= {*page.texts}
    assert "Not drawn" not in page.text and "Not shown" not in page.text and page.drawn
    assert {*fit.references(), *fit.warnings} <= {*page.texts}
    assert bool(fit.references()) != name.startswith("numpyro")
    for label, estimate in fit.coef.items():
        assert label in page.texts and f"{estimate:.4g}" in page.texts
    assert plt.get_fignums() == before and os.listdir(tmp_path) == ["fit.html"]


@pytest.mark.slow
def test_users_text_stays_text(tmp_path):
    rng = np.random.default_rng(0)
    y = rng.binomial(1, 0.5 * rng.binomial(1, 0.6, (80, 1)), (80, 4))
    covs = {"<b>$x$": rng.normal(size=80), "kind": rng.choice([ODD, "\x01z"], 80)}
    fit = je.occupancy(je.Survey(y, covs), "~ `<b>$x$` + kind").mle()
    fit.report(tmp_path / "fit.html", title=ODD, gof=fit.gof(5))
    page = Page(tmp_path / "fit.html")
    assert page.texts.count(ODD) == 2 and "Goodness of fit" in page.texts
    assert "<b>$x$" in page.drawn and f"kind = {ODD}" in page.drawn
    chance = 1 / (1 + np.exp(-fit.coef["detection[Intercept]"]))
    assert page.texts[page.texts.index("detection probability") + 1] == f"{chance:.4g}"


@pytest.mark.slow
@pytest.mark.parametrize("detection", ["~ time", "~ effort"])
def test_what_is_held_is_reported(detection, tmp_path):
    histories = je.CaptureHistories(
        ["11011", "10010", "11001", "10000", "01010", "11000", "01001", "00011", "00010"],
        occasion_covs={"effort": [1, 2, np.nan, 4, 3]},
        freq=9,
    )
    fit = je.cjs(histories, detection=detection, hold={"detection": {"time == 3": 0.0}}).mle()
    fit.report(tmp_path / "fit.html")
    page = Page(tmp_path / "fit.html")
    assert "is held at" in page.text and "time == 3" in page.text
    assert "Not drawn" not in page.text and "Not shown" not in page.text


def test_the_file_is_written_whole_or_not_at_all(tmp_path, monkeypatch):
    fit, path = je.load(SAVED / "numpyro_maximum.nc"), tmp_path / "fit.html"
    for bad in ({"path": tmp_path / "no" / "fit.html"}, {"path": tmp_path}, {"gof": True}):
        with pytest.raises(je.DataError):
            fit.report(**{"path": path} | bad)

    def full(_):
        raise OSError(28, "No space left on device")

    path.write_text("before")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(je.DataError, match="No space left"):
        fit.report(path)
    assert path.read_text() == "before" and os.listdir(tmp_path) == ["fit.html"]


def test_references_are_the_familys_and_then_the_methods():
    maximum, drawn = (je.load(SAVED / f"distance_sampling_{x}.nc") for x in ("maximum", "sampled"))
    assert [each[:8] for each in maximum.references()] == ["Buckland", "Royle, J"]
    assert [each[:8] for each in drawn.references()[2:]] == ["Hoffman,", "Vehtari,"]
