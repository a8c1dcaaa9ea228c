import numpy as np
import pytest
from numpyro.distributions import Beta, Gamma, Normal
from scipy import stats

import jaxeco as je
from jaxeco.core import evaluation

nan = np.nan
Y = np.array([[3, 5, 2], [0, 0, 0], [12, nan, 9], [nan, nan, nan], [nan, 9, 12]])
GIVEN = Gamma(3.0, 0.25), Beta(2.0, 3.0)


def brute_force(y, shape=3.0, rate=0.25, a=2.0, b=3.0, top=250):
    """The posterior over N, and over grids of the rate and of p, from the model as it is stated."""
    line, weights = np.polynomial.legendre.leggauss(400)
    n, p, rates = np.arange(top)[:, None], (line + 1) / 2, (line + 1) * top / 2
    by_rate = stats.poisson.pmf(n, rates) * stats.gamma.pdf(rates, shape, scale=1 / rate) * weights
    by_p = stats.beta.pdf(p, a, b) * weights * np.ones_like(n)
    for count in y[~np.isnan(y)]:
        by_p = by_p * stats.binom.pmf(count, n, p)
    joint = by_rate.sum(1) * by_p.sum(1)
    return {
        "N": (n[:, 0], joint / joint.sum()),
        "abundance": (rates, by_p.sum(1) @ by_rate / joint.sum()),
        "detection": (p, by_rate.sum(1) @ by_p / joint.sum()),
        "likelihood": joint.sum() * top / 4,
        "N p": (by_rate.sum(1) * n[:, 0]) @ by_p @ p / joint.sum(),
    }


@pytest.fixture(scope="module")
def fit():
    return je.site_nmixture(je.Survey(Y), *GIVEN).sample(draws=2500, seed=1)


@pytest.mark.parametrize("site", range(len(Y)))
def test_draws_and_tables_match_brute_force(fit, site):
    exact, drawn = brute_force(Y[site]), fit.draws["posterior"].isel(site=site)
    for name in ("N", "abundance", "detection"):
        (values, mass), x = exact[name], drawn[name].to_numpy().ravel()
        edges = values if name == "N" else np.append((values[1:] + values[:-1]) / 2, np.inf)
        assert np.abs((x[:, None] <= edges).mean(0) - mass.cumsum()).max() < 2.1 / len(x) ** 0.5
        if name != "N":
            row = fit.predict(name).loc[site]
            assert row["estimate"] == pytest.approx(values @ mass, abs=4 * row["se"] / 100)
    product = (drawn["N"] * drawn["detection"]).to_numpy()
    assert product.mean() == pytest.approx(exact["N p"], abs=4 * product.std() / 100)
    n, mass = exact["N"]
    ends = np.searchsorted(mass.cumsum(), [0.025, 0.975])
    expected = [n @ mass, np.sqrt(n**2 @ mass - (n @ mass) ** 2), *ends]
    np.testing.assert_allclose(fit.latent().loc[site], expected, rtol=1e-7)
    assert drawn["N"].min() >= np.nan_to_num(Y[site]).max()


def test_the_likelihood_has_all_its_constants_and_an_unsurveyed_site_adds_nothing(fit):
    found = evaluation.logliks(fit._spec, fit._points.at(slice(1)))[0]
    np.testing.assert_allclose(np.exp(found), [brute_force(y)["likelihood"] for y in Y], rtol=1e-7)
    assert found[3] == 0 and found[2] == found[4]


def test_draws_are_independent_and_repeatable(fit):
    assert fit.summary()["ess_bulk"].min() > 8000
    n = fit.draws["posterior"]["N"].to_numpy().reshape(-1, len(Y))
    assert abs(np.corrcoef(n[:, 2], n[:, 4])[0, 1]) < 0.04
    assert je.site_nmixture(je.Survey(Y), *GIVEN).sample(draws=2500, seed=1).coef.equals(fit.coef)


def test_a_heavy_tail_is_kept():
    # One count under a uniform p has probability 1 / (N + 1), whatever it is.
    model = je.site_nmixture(je.Survey([[7]]), Gamma(1.0, 1e-4), Beta(1.0, 1.0))
    n = np.arange(7, 1e6)
    mass = (1 + 1e-4) ** -n / (n + 1)
    found = model.sample(draws=10).latent()["estimate"].item()
    assert found == pytest.approx(n @ mass / mass.sum(), rel=1e-8)


def test_a_prior_far_above_the_counts_is_reached():
    model = je.site_nmixture(je.Survey([[5, 5, 5]]), Gamma(4000.0, 1.0), Beta(1.0, 1.0))
    assert model.sample(draws=10).latent()["estimate"].item() == pytest.approx(3998, abs=1)


def test_the_simulator_matches_the_density():
    given, sites = (Gamma(2.0, 1.0), Beta(2.0, 3.0)), 20_000
    y = je.site_nmixture(je.Survey(np.zeros((sites, 2))), *given).simulate({}, seed=1).y
    for history in ([0, 0], [1, 0], [1, 1], [0, 2], [3, 2]):
        chance = brute_force(np.array(history, float), 2.0, 1.0, top=60)["likelihood"]
        assert (y == history).all(1).mean() == pytest.approx(
            chance, abs=4 * (chance / sites) ** 0.5
        )


@pytest.mark.slow
def test_the_check_rejects_counts_that_are_not_binomial():
    rng = np.random.default_rng(0)
    n = rng.poisson(40, (20, 1))
    right, wrong = (rng.binomial(n, p, (20, 4)) for p in (0.4, rng.beta(2, 3, (20, 4))))
    good = je.site_nmixture(je.Survey(right)).sample(draws=200).gof(200)
    with pytest.warns(je.FitWarning, match="Overdispersion"):
        bad = je.site_nmixture(je.Survey(wrong)).sample(draws=200).gof(200)
    assert good["p_value"].min() > 0.05 and bad["p_value"].max() < 0.01


def test_a_saved_fit_keeps_its_priors(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = je.load(tmp_path / "fit.nc")
    assert loaded.latent().equals(fit.latent())
    assert loaded.predict("detection").equals(fit.predict("detection"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"abundance": "~ elev"}, "abundance must be a numpyro.distributions.Gamma"),
        ({"detection": Normal(0, 1)}, "detection must be a numpyro.distributions.Beta"),
        ({"abundance": Gamma(np.ones(5), 1.0)}, "of one number"),
        ({"abundance": Gamma(1.0, 1e-9)}, "N at site .* larger rate"),
        ({"detection": Beta(1e12, 1.0)}, "from 1e-12 to 1e8"),
    ],
)
def test_bad_priors(options, message):
    with pytest.raises(je.DataError, match=message):
        je.site_nmixture(je.Survey(Y), **options)


def test_what_it_cannot_do_is_refused(fit):
    model = je.site_nmixture(je.Survey(Y))
    for call, message in [
        (model.mle, "nothing to maximise"),
        (lambda: model.sample(method="rw"), "exact and independent"),
        (lambda: fit.predict("abundance", {"x": [1]}), "no covariates"),
        (lambda: je.site_nmixture(je.Survey(np.ones((2, 2, 2)))), "sites x visits"),
    ]:
        with pytest.raises(je.DataError, match=message):
            call()
