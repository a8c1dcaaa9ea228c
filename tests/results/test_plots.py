"""What plots of fits draw and say, against the coefficients."""

import sys
import types

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import expit

import jaxeco as je
from jaxeco.results import wording
from tests.cases import community, nest_survival
from tests.quiet import quietly

pytestmark = pytest.mark.slow
RNG = np.random.default_rng(0)
YEAR, X, WOOD = RNG.integers(0, 8, 300), RNG.normal(size=300), RNG.uniform(size=300) < 0.6
PRESENT = RNG.uniform(size=300) < expit(RNG.normal(0, 1.2, 8)[YEAR] + X)
SURVEY = je.Survey(
    RNG.binomial(1, 0.5 * PRESENT[:, None], (300, 4)),
    site_covs={"year": 2010 + YEAR, "x": X, "cover": np.where(WOOD, "wood", "heath")},
)


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    with pytest.warns(je.FitWarning, match=r"Little replication: occupancy.year"):
        return je.occupancy(SURVEY, "~ x * cover + I(year - 2010) + (1|year)").mle()


def by_hand(fit, x, wood, year):
    b = fit.coef
    slope = b["occupancy[x]"] + wood * b["occupancy[x:cover[T.wood]]"]
    level = b["occupancy[Intercept]"] + wood * b["occupancy[cover[T.wood]]"]
    return level + slope * x + b["occupancy[I(year - 2010)]"] * (year - 2010)


def said(ax):
    return " ".join(" ".join(each.get_text() for each in ax.texts).split())


def legend(ax):
    return [each.get_text() for each in ax.get_legend().get_texts()]


def test_a_curve_for_each_label(fit):
    ax = fit.plot("effect", "occupancy", "x", by="cover")
    assert legend(ax) == ["cover = heath", "cover = wood"]
    for wood, line in enumerate(ax.lines[:2]):
        x, y = line.get_data()
        np.testing.assert_allclose(y, expit(by_hand(fit, x, wood, 2010 + YEAR.mean())))
    assert f"Held at year = {2010 + YEAR.mean():.2f}" in said(ax) and "typical year" in said(ax)
    assert ax.get_ylabel() == "occupancy probability\nwith 95% interval"


def test_a_curve_for_some_numbers(fit):
    ax = fit.plot("effect", "occupancy", "cover", by="x", at={"x": [-1, 2]})
    for x, line in zip([-1, 2], ax.lines, strict=True):
        expected = expit(by_hand(fit, x, np.arange(2), 2010 + YEAR.mean()))
        np.testing.assert_allclose(line.get_ydata(), expected)
    shown = [float(each[4:]) for each in legend(fit.plot("effect", "occupancy", "cover", by="x"))]
    np.testing.assert_allclose([(each >= X).mean() for each in shown], [0.1, 0.5, 0.9], atol=0.01)


def test_a_trend_that_is_also_a_random_effect(fit):
    own = fit.random_effects()["estimate"].to_numpy()
    ax = fit.plot("effect", "occupancy", "year")
    year, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, expit(by_hand(fit, X.mean(), 1, year)))
    assert "cover = wood" in said(ax)
    known = fit.plot("effect", "occupancy", "year", groups="known").lines[0].get_ydata()
    np.testing.assert_allclose(known, expit(by_hand(fit, X.mean(), 1, 2010 + np.arange(8)) + own))
    ax = fit.plot("effect", "occupancy", "x", by="year")
    x, y = ax.lines[3].get_data()
    np.testing.assert_allclose(y, expit(by_hand(fit, x, 1, 2013) + own[3]))
    assert "typical" not in said(ax)
    at = fit.plot("effect", "occupancy", "x", at={"year": 2013})
    np.testing.assert_allclose(at.lines[0].get_ydata(), y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "x"}, "already along"),
        ({"by": "covr"}, "Did you mean 'cover'"),
        ({"by": ["cover"]}, "one column"),
        ({"by": "year", "at": {"year": range(13)}}, "Choose some"),
    ],
)
def test_a_bad_by_is_refused(fit, options, message):
    with pytest.raises(je.DataError, match=message):
        fit.plot("effect", "occupancy", "x", **options)


def test_parameters_are_named_in_words(fit):
    ax = fit.plot("estimates")
    assert {each.get_text() for each in ax.get_yticklabels()} >= {
        "occupancy: cover wood vs heath",
        "occupancy: x \N{MULTIPLICATION SIGN} cover wood vs heath",
        "occupancy: SD across year",
        "detection: intercept",
    }
    assert "logit scale for occupancy and detection" in said(ax)
    spec = je.cjs(je.CaptureHistories(["111", "101", "110"]), "~ 0 + time", "~ time")._spec
    assert wording.parameters(spec, spec.parameters.labels) == [
        *("survival: time 1", "survival: time 2"),
        *("detection: intercept", "detection: time 3 vs 2"),
    ]


def test_the_envelope_holds_sorted_normals(fit):
    ax = fit.plot("residuals", simulations=20, level=0.9)
    x, band = ax.lines[1].get_xdata(), ax.collections[0].get_paths()[0].vertices
    normals = np.sort(np.random.default_rng(1).normal(size=(10_000, len(x))))
    for i in (0, 10, len(x) - 1):
        ends = band[band[:, 0] == x[i], 1]
        assert (normals[:, i] < ends.min()).mean() == pytest.approx(0.05, abs=0.01)
        assert (normals[:, i] > ends.max()).mean() == pytest.approx(0.05, abs=0.01)


def test_a_figure_that_a_notebook_has_shown_is_not_left_to_be_shown_again(fit, monkeypatch):
    figure = fit.plot("density", "detection")
    figure._repr_html_()
    assert isinstance(figure, Figure) and plt.get_fignums()
    monkeypatch.setattr(plt, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    figure._repr_html_()
    assert not plt.get_fignums()


@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")  # the run is short
def test_a_notebook_gets_nothing_on_stderr(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    je.occupancy(SURVEY).sample(draws=20, warmup=20, chains=1, method="rw")
    out, err = capsys.readouterr()
    assert "40/40" in out and not err


@pytest.mark.slow
def test_richness_is_drawn_with_each_species_own_effects_and_traits():
    truth = community.TRUTH | {"occupancy[mass]": 1.0}
    survey = je.community(community.design(50, 14, 3), "~ elev + mass").simulate(truth, seed=0)
    fit = quietly(je.community(survey, "~ elev + mass").mle)
    ax = fit.plot("effect", "site_richness")
    elev, drawn = ax.lines[0].get_data()
    np.testing.assert_allclose(drawn, fit.predict("site_richness", {"elev": elev})["estimate"])
    assert ax.get_xlabel() == "elev"
    assert "species" not in said(ax)
    assert "mass" not in said(ax)
    assert "typical species" in said(fit.plot("effect", "site_richness", groups="typical"))
    with pytest.raises(je.DataError, match="no column 'mass'"):
        fit.plot("effect", "site_richness", "mass")


@pytest.mark.slow
def test_a_projection_is_drawn_with_the_seasons_own_covariates():
    rng = np.random.default_rng(0)
    y = rng.binomial(1, 0.6 * rng.binomial(1, 0.5, (100, 4, 1)), (100, 4, 3))
    survey = je.Survey(y, {"x": rng.normal(size=100)}, {"rain": [1.0, 3.0, 2.0, 5.0]})
    fit = je.dynamic_occupancy(survey, "~ x", colonization="~ rain").mle()
    x, drawn = fit.plot("effect", "projected_occupancy").lines[3].get_data()
    last = fit.predict("projected_occupancy", {"x": x, "season": 4})
    np.testing.assert_allclose(drawn, last["estimate"])


@pytest.mark.slow
def test_a_covariates_values_are_not_taken_for_the_days_of_one_life():
    with pytest.raises(je.DataError, match=r"builds up along the rows.*Plot 'survival'"):
        nest_survival.model().mle().plot("effect", "cumulative_survival")
