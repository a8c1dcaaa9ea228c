"""Joint draws of the latent states, and their totals."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import jaxeco as je
from tests.quiet import quietly

RNG = np.random.default_rng(0)
Y = RNG.binomial(1, 0.3 * (RNG.uniform(size=(200, 1)) < 0.6), (200, 3))


@pytest.fixture(scope="module")
def fit():
    return je.occupancy(je.Survey(Y, {"side": np.resize(["east", "west"], 200)})).mle()


@pytest.mark.slow
def test_a_total_holds_the_parameters_uncertainty(fit):
    """The unseen sites that are occupied are a mixture of binomials, over the estimates' normal."""
    psi, p = expit(RNG.multivariate_normal(fit.coef, fit.vcov, 20_000)).T
    chance, unseen = psi * (1 - p) ** 3 / (1 - psi + psi * (1 - p) ** 3), (~Y.any(1)).sum()
    mixture = stats.binom.pmf(np.arange(unseen + 1), unseen, chance[:, None]).mean(0)
    ends = 200 - unseen + np.searchsorted(mixture.cumsum(), [0.025, 0.975])
    total = fit.latent_total(draws=20_000).loc["Total"]
    np.testing.assert_allclose(total[["lower", "upper"]], ends, atol=1.5)
    assert total["estimate"] == pytest.approx(fit.latent()["estimate"].sum())
    drawn = fit.latent_draws(4000)
    assert drawn.sum("site").std() == pytest.approx(total["se"], rel=0.05)
    assert (drawn[:, Y.any(1)] == 1).all()
    assert drawn.equals(fit.latent_draws(4000))


def test_totals_by_a_column(fit):
    table = fit.latent_total("side")
    assert table.index.tolist() == ["east", "west"]
    assert table["estimate"]["west"] == pytest.approx(fit.latent()["estimate"][1::2].sum())
    for by, message in (("sied", "side"), (3, "must name a column")):
        with pytest.raises(je.DataError, match=message):
            fit.latent_total(by)


@pytest.mark.slow
def test_each_animal_of_a_row_has_its_own_fate():
    histories = je.CaptureHistories(["111", "101", "110", "100"], freq=[16, 16, 24, 44])
    fit = je.cjs(histories).mle({"survival[Intercept]": np.log(4), "detection[Intercept]": 0})
    # Alive on the second occasion, of those never seen again: 0.8 * 0.5 * 0.6 / 0.44.
    chance, row = 0.24 / 0.44, fit.latent_total(draws=8000).loc[2]
    assert row["estimate"] == pytest.approx(56 + 44 * chance)
    assert row["se"] == pytest.approx(np.sqrt(44 * chance * (1 - chance)), rel=0.04)
    assert (fit.latent_draws(200).diff("occasion") <= 0).all(), "the dead stay dead"


@pytest.mark.slow
def test_what_is_not_identified_has_no_interval_and_is_drawn_so():
    histories = je.CaptureHistories(["111", "101", "110", "100"], freq=[16, 16, 24, 44])
    fit = quietly(je.cjs(histories, "~ time", "~ time").mle)
    with pytest.warns(je.FitWarning, match="held at their estimates"):
        assert fit.latent_total()["se"].isna().tolist() == [False, False, True]
    for kind in (("latent",), ("estimates",), ("effect", "survival", "time")):
        ax = fit.plot(*kind)
        assert any("not identified" in each.get_text() for each in ax.texts), kind
    plt.close("all")


@pytest.mark.slow
def test_the_band_through_time_is_that_of_the_totals():
    design = je.dynamic_occupancy(je.Survey(np.zeros((100, 3, 3))))
    fit = je.dynamic_occupancy(design.simulate(dict.fromkeys(design.labels, 0.0))).mle()
    band = fit.plot("latent").collections[0].get_paths()[0].vertices
    plt.close("all")
    np.testing.assert_allclose(band[band[:, 0] == 1, 1], fit.latent_total().iloc[1, 2:] / 100)


@pytest.mark.slow
def test_a_sites_effect_is_integrated_out_of_its_state():
    rng = np.random.default_rng(4)
    y = rng.binomial(
        1, (rng.uniform(size=(300, 1)) < 0.7) * expit(rng.normal(-0.5, 1.4, (300, 1))), (300, 8)
    )
    fit = je.occupancy(je.Survey(y), detection="~ (1|site)").mle()
    (logit_psi, mean, sd), z = fit.coef, np.linspace(-9, 9, 3001)
    missed = expit(logit_psi) * 0.006 * stats.norm.pdf(z) @ expit(-mean - sd * z) ** 8
    found = fit.latent()["estimate"][~y.any(1)]
    np.testing.assert_allclose(found, missed / (missed + expit(-logit_psi)), atol=2e-4)
