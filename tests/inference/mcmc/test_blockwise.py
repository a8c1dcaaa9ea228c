import numpy as np
import pytest
from scipy import special, stats

import jaxeco as je
from tests.effects.known import counted
from tests.quiet import quietly

pytestmark = pytest.mark.slow


def grid_posterior(y):
    """The means and SDs of the intercept, the SD and the first effect, by quadrature."""
    mean, sd, z = np.ix_(np.linspace(-2.5, 2, 70), np.linspace(0.3, 3, 70), np.linspace(-6, 6, 161))
    weights, logs = special.softmax(-(z**2) / 2), stats.norm.logpdf(mean, 0, 2) - sd**2 / 4.5
    for count, times in zip(*np.unique(y, return_counts=True), strict=True):
        logs = (
            logs
            + times
            * np.log((weights * stats.poisson.pmf(count, np.exp(mean + sd * z))).sum(2))[..., None]
        )
    first = weights * stats.poisson.pmf(y[0], np.exp(mean + sd * z))
    joint = special.softmax(logs) * first / first.sum(2, keepdims=True)
    moments = np.array([[(joint * x**k).sum() for x in (mean, sd, sd * z)] for k in (1, 2)])
    return moments[0], np.sqrt(moments[1] - moments[0] ** 2)


def model_of(groups):
    from numpyro.distributions import Normal

    y = np.random.default_rng(groups).poisson(np.exp(np.linspace(-2.5, 2, groups)))
    return y, je.removal(
        counted(y, "~ 1")._spec.recipe.data,
        "~ (1|site)",
        hold={"detection": {"TRUE": 1}},
        priors={"abundance[Intercept]": Normal(0, 2)},
    )


def assert_exact(fit, y):
    mean, sd = grid_posterior(y)
    table = np.vstack([fit.summary().iloc[:, :2], fit.random_effects().iloc[:1, :2]])
    np.testing.assert_allclose((table[:, 0] - mean) / sd, 0, atol=0.12)
    np.testing.assert_allclose(table[:, 1], sd, rtol=0.08)


def test_blocks_with_little_data_match_quadrature_and_resume(tmp_path):
    y, model = model_of(80)
    fit = model.sample()
    assert "by blockwise HMC" in repr(fit)
    assert_exact(fit, y)
    names = {"acceptance_rate", "diverging", "energy", "lp", "n_steps", "step_size", "tree_depth"}
    assert names < set(fit.draws["sample_stats"])
    quietly(model.sample, draws=30, checkpoint=tmp_path / "run")
    assert model.sample(checkpoint=tmp_path / "run").summary().equals(fit.summary())

    # A run that NUTS began, as all did in format 1, is taken up by the plain call.
    quietly(model.sample, "nuts", draws=10, checkpoint=tmp_path / "old")
    assert "by NUTS" in repr(quietly(model.sample, draws=20, checkpoint=tmp_path / "old"))


def test_a_wide_block_needs_no_dense_matrix_and_matches_quadrature(monkeypatch, tmp_path):
    monkeypatch.setattr("jaxeco.inference.mcmc.sampling._MANY_EFFECTS", 0)
    monkeypatch.setattr("jaxeco.core.blocks.WIDE", 0)
    monkeypatch.setattr("jaxeco.core.blocks._MAX_WIDTH", 0)
    y, model = model_of(80)
    quietly(model.sample, draws=30, checkpoint=tmp_path / "run")
    fit = model.sample(checkpoint=tmp_path / "run")
    assert "by NUTS" in repr(fit)
    assert_exact(fit, y)


@pytest.mark.parametrize("prior", ["default", "far from the data"])
def test_groups_with_much_data_are_centred_and_match_quadrature(prior, monkeypatch):
    from numpyro.distributions import HalfNormal, LogNormal, Normal

    monkeypatch.setattr("jaxeco.inference.mcmc.blockwise._FEWEST_EFFECTS", 0)
    y = np.random.default_rng(0).poisson(np.exp(np.linspace(3, 5, 10)))
    of_sd = HalfNormal(1.5) if prior == "default" else LogNormal(0.7, 0.15)
    priors = {"abundance[Intercept]": Normal(3, 2), "abundance_sd[site]": of_sd}
    fit = je.counts(je.Survey(y[:, None]), "~ (1|site)", priors=priors).sample()
    assert fit.draws["sample_stats"]["n_steps"].max() <= 4  # the blocks' alone

    mean, sd, eta = np.ix_(
        np.linspace(0, 8, 160), np.linspace(0.2, 4, 160), np.linspace(1.5, 6, 300)
    )
    groups = stats.norm.pdf(eta, mean, sd) @ stats.poisson.pmf(y, np.exp(eta[0, 0, :, None]))
    mean, sd = mean[..., 0], sd[..., 0]
    logs = (
        np.log(groups + 1e-300).sum(2)
        + stats.norm.logpdf(mean, 3, 2)
        + np.asarray(of_sd.log_prob(sd))
    )
    moments = np.array([[(special.softmax(logs) * x**k).sum() for x in (mean, sd)] for k in (1, 2)])
    spread = np.sqrt(moments[1] - moments[0] ** 2)
    np.testing.assert_allclose((fit.coef - moments[0]) / spread, 0, atol=0.08)
    np.testing.assert_allclose(fit.se, spread, rtol=0.08)
