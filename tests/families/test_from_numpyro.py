import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxeco as je

RNG = np.random.default_rng(0)
YEAR = RNG.uniform(1990, 2020, 50)
WEIGHT = 30_000 + 40 * (YEAR - 2000) + RNG.normal(0, 500, 50)


def regression(x, y):
    beta = numpyro.sample("beta", dist.Normal(0, 1).expand([2]))
    sd = numpyro.sample("sd", dist.Gamma(0.001, 0.001))
    mean = numpyro.deterministic("mean", beta[0] + beta[1] * x)
    numpyro.sample("y", dist.Normal(mean, sd), obs=y)


@pytest.fixture(scope="module")
def least_squares():
    return je.from_numpyro(regression, YEAR, y=WEIGHT).mle()


@pytest.mark.slow
def test_mle_ignores_the_priors_and_copes_with_raw_units(least_squares):
    design = np.c_[np.ones(50), YEAR]
    beta, squares, *_ = np.linalg.lstsq(design, WEIGHT)
    sd = np.sqrt(squares[0] / 50)
    covariance = sd**2 * np.linalg.inv(design.T @ design)
    assert list(least_squares.coef.index) == ["beta[0]", "beta[1]", "sd"]
    np.testing.assert_allclose(least_squares.coef, [*beta, sd], rtol=1e-4)
    np.testing.assert_allclose(
        least_squares.se, [*np.sqrt(np.diag(covariance)), sd / 10], rtol=1e-4
    )
    np.testing.assert_allclose(
        least_squares.predict("mean")["se"],
        np.sqrt(np.diag(design @ covariance @ design.T)),
        rtol=1e-4,
    )


@pytest.mark.slow
def test_a_saved_fit_has_its_numbers_and_takes_its_function_back(least_squares, tmp_path):
    least_squares.save(tmp_path / "fit.nc")
    bare = je.load(tmp_path / "fit.nc")
    assert bare.summary().equals(least_squares.summary())
    with pytest.raises(je.DataError, match="Hand it back"):
        bare.predict("mean")
    whole = je.load(tmp_path / "fit.nc", model=je.from_numpyro(regression, YEAR, WEIGHT))
    assert whole.predict("mean").equals(least_squares.predict("mean"))
    with pytest.raises(je.DataError, match="not the model"):
        je.load(tmp_path / "fit.nc", model=je.from_numpyro(regression, YEAR + 1, WEIGHT))


@pytest.mark.slow
def test_a_simplex_and_a_support_that_depends_on_another_unknown():
    counts = np.array([5, 12, 3])

    def model():
        share = numpyro.sample("share", dist.Dirichlet(jnp.ones(3)))
        top = numpyro.sample("top", dist.Gamma(4, 2))
        numpyro.sample("below", dist.Uniform(0, top))
        numpyro.sample("y", dist.Multinomial(20, share), obs=counts)

    table = je.from_numpyro(model).sample(draws=2000, target_accept=0.9).summary()
    exact = {"top": 2, **{f"share[{i}]": (n + 1) / 23 for i, n in enumerate(counts)}, "below": 1}
    assert set(table.index) == set(exact)
    table = table.loc[list(exact)]
    assert (
        abs(table["estimate"] - list(exact.values())) < 4 * table["se"] / np.sqrt(table["ess_bulk"])
    ).all()


@pytest.mark.slow
def test_a_hierarchy_with_no_joint_mode_is_sampled():
    y = RNG.normal(0, 2, 30)

    def model():
        sd = numpyro.sample("sd", dist.HalfNormal(3))
        with numpyro.plate("groups", 30):
            numpyro.sample(
                "y", dist.Normal(numpyro.sample("effect", dist.Normal(0, sd)), 0.7), obs=y
            )

    row = je.from_numpyro(model).sample().summary().loc["sd"]
    sd = np.linspace(0.01, 6, 600)
    weight = stats.norm.pdf(y[:, None], 0, np.hypot(sd, 0.7)).prod(0) * stats.norm.pdf(sd, 0, 3)
    assert abs(row["estimate"] - np.average(sd, weights=weight)) < 4 * row["se"] / np.sqrt(
        row["ess_bulk"]
    )


@pytest.mark.slow
def test_the_same_model_both_ways():
    y = np.tile([[1, 0, np.nan], [1, 1, 0], [0, 0, 0]], (10, 1))

    def model(y):
        psi, p = (numpyro.sample(name, dist.Uniform()) for name in ("psi", "p"))
        numpyro.sample("y", je.distributions.Occupancy(psi, p), obs=y)

    ours, theirs = je.occupancy(je.Survey(y)).mle(), je.from_numpyro(model, y).mle()
    assert theirs.loglik == pytest.approx(ours.loglik)
    np.testing.assert_allclose(
        theirs.summary().loc["psi"], ours.predict("occupancy").iloc[0], rtol=1e-5
    )
    with pytest.raises(je.DataError, match="Predictive"):
        theirs.gof()


@pytest.mark.slow
def test_what_cannot_be_fitted_is_refused():
    with pytest.raises(je.DataError, match="'z' is discrete"):
        je.from_numpyro(lambda: numpyro.sample("z", dist.Bernoulli(0.5)))
    with pytest.raises(je.DataError, match=r"numpyro\.param"):
        je.from_numpyro(lambda: numpyro.param("a", 1.0))
    with pytest.raises(je.DataError, match="term 1 of 'y'"):
        je.from_numpyro(regression, YEAR[:3], np.array([1, np.nan, 2]))


def test_an_interval_stays_within_its_sites_range(tmp_path):
    def model(y):
        b = numpyro.sample("b", dist.Normal(0, 3))
        chance = numpyro.deterministic("chance", jax.nn.sigmoid(b))
        numpyro.deterministic("less", b - 2)
        numpyro.sample("y", dist.Bernoulli(chance), obs=y)

    je.from_numpyro(model, np.arange(12) > 0).mle().save(tmp_path / "fit.nc")
    fit = je.load(tmp_path / "fit.nc", model=je.from_numpyro(model, np.arange(12) > 0))
    assert fit.predict("chance")["upper"].item() == 1
    table = je.load(tmp_path / "fit.nc").summary()
    assert table["upper"]["chance"] == 1
    assert table["lower"]["less"] == pytest.approx(table["lower"]["b"] - 2)
    assert table["lower"]["less"] < 0


@pytest.mark.slow
@pytest.mark.parametrize("centred", [True, False])
def test_mle_integrates_a_hierarchy_as_a_built_in_model_does(centred, tmp_path):
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(rng.normal(3, 0.4, (12, 1))), (12, 5))

    def model():
        mean = numpyro.sample("mean", dist.Normal(0, 5))
        sd = numpyro.sample("sd", dist.HalfNormal(1))
        prior = dist.Normal(mean, sd) if centred else dist.Normal()
        level = numpyro.sample("level", prior.expand([12]))
        rate = numpyro.deterministic("rate", jnp.exp(level if centred else mean + sd * level))
        numpyro.sample("y", dist.Poisson(rate[:, None]), obs=y)

    own = je.from_numpyro(model)
    ours, theirs = own.mle(), je.counts(je.Survey(y), "~ (1|site)").mle(nodes=1)
    assert ours.aic == pytest.approx(theirs.aic, abs=1e-6)
    np.testing.assert_allclose(ours.summary(), theirs.summary(), 1e-4)
    ours.save(tmp_path / "own.nc")
    rates = je.load(tmp_path / "own.nc", model=own).predict("rate"), theirs.predict("abundance")
    np.testing.assert_allclose(*(each[["estimate", "se"]] for each in rates), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 1000])
def test_a_normal_hierarchy_has_the_closed_forms_maximum_in_any_units(size):
    y = size * np.random.default_rng(0).normal(5, 2, 30)

    def model():
        mean = numpyro.sample("mean", dist.Normal(0, 10 * size))
        sd = numpyro.sample("sd", dist.HalfNormal(3 * size))
        level = numpyro.sample("level", dist.Normal(mean, sd).expand([30]))
        numpyro.sample("y", dist.Normal(level, 0.7 * size), obs=y)

    fit = je.from_numpyro(model).mle()
    np.testing.assert_allclose(fit.coef, [y.mean(), np.sqrt(y.var() - (0.7 * size) ** 2)], 1e-4)
    assert fit.loglik == pytest.approx(stats.norm.logpdf(y, y.mean(), y.std()).sum())


@pytest.mark.slow
def test_gamma_effects_give_the_negative_binomial():
    y = np.random.default_rng(0).negative_binomial(6, 0.1, 40)

    def model():
        mean, shape = (numpyro.sample(x, dist.HalfNormal(30)) for x in ("mean", "shape"))
        rate = numpyro.sample("rate", dist.Gamma(shape, shape / mean).expand([40]))
        numpyro.sample("y", dist.Poisson(rate), obs=y)

    fit, exact = (
        je.from_numpyro(model).mle(),
        je.counts(je.Survey(y[:, None]), mixture="negbin").mle(),
    )
    np.testing.assert_allclose(fit.coef, [y.mean(), 1 / exact.coef["dispersion"]], 5e-3)
    assert (fit.predict("rate")["lower"] > 0).all()


def test_a_prior_that_reads_a_real_parameter_is_no_hierarchy():
    def model(y):
        sd = numpyro.sample("sd", dist.HalfNormal(1))
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(0, 5 * sd)), sd), obs=y)

    y = np.array([1.0, 2, 6])
    assert je.from_numpyro(model, y).mle().coef.tolist() == pytest.approx([y.std(), 3])
