"""jaxeco among other libraries and processes."""

import multiprocessing
import os
import pickle

import arviz_stats
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan

import jaxeco as je
from jaxeco.results.checks import cross_validation
from jaxeco.runtime import cache, compiling
from tests.cases import occupancy
from tests.quiet import quietly


def test_a_ranking_and_its_fits_can_be_pickled():
    ranking = je.rank([occupancy.model().mle()])
    again = pickle.loads(pickle.dumps(ranking))
    assert again.predict("occupancy").equals(ranking.predict("occupancy"))


def _fit_in_a_worker(_):
    return occupancy.model().mle().loglik


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this platform cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_is_refused_before_it_can_hang():
    occupancy.model().mle()
    with (
        multiprocessing.get_context("fork").Pool(1) as pool,
        pytest.raises(je.DataError, match="spawn"),
    ):
        pool.apply_async(_fit_in_a_worker, [0]).get(60)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The inplace keyword")  # in ArviZ
def test_arviz_gives_our_loo_and_can_compare():
    data = je.CaptureHistories(["111", "101", "110", "100", "001"], freq=[16, 16, 24, 44, 3])
    fits = {each: je.cjs(data, each).sample() for each in ("~ 1", "~ Time")}
    trees = {name: fit.to_arviz() for name, fit in fits.items()}
    assert arviz_stats.loo(trees["~ 1"]).elpd == pytest.approx(fits["~ 1"].loo().elpd, abs=0.02)
    assert len(arviz_stats.compare(trees)) == 2
    assert "log_likelihood" not in fits["~ 1"].draws


def test_tied_weights_still_give_an_elpd():
    draws = np.random.default_rng(0).normal(size=600)
    logliks = np.array([np.maximum(draws, 0) / 3, draws / 3, -np.abs(draws.round()) / 3])
    elpd, _, k = cross_validation._smooth(logliks)
    np.testing.assert_allclose(elpd, -np.log(np.exp(-logliks).mean(1)), atol=0.01)
    assert (k[:2] < 0.7).all()


def test_a_renamed_option_of_xla_is_left_out(monkeypatch):
    real = jax.stages.Lowered.compile

    def later(self, options=None):
        return real(self, {f"{name}_gone": value for name, value in (options or {}).items()})

    monkeypatch.setattr(jax.stages.Lowered, "compile", later)
    x = np.ones(3, np.float32)
    assert compiling.compile_for("cpu", jax.numpy.sum, (x,), loop=True)(x)[0] == 3


def test_the_cache_keys_on_what_changes_a_program():
    before = cache.settings()
    with jax.log_compiles():
        assert cache.settings() == before
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        assert cache.settings() != before
    finally:
        jax.config.update("jax_disable_most_optimizations", False)


@pytest.mark.slow
def test_a_checkpoint_that_cannot_be_renamed_does_not_end_the_run(tmp_path, monkeypatch):
    real, path = os.replace, tmp_path / "run.nc"

    def held_open(source, target):
        if str(target) == str(path) and path.exists():
            raise PermissionError(13, "Access is denied")
        real(source, target)

    monkeypatch.setattr(os, "replace", held_open)
    with pytest.warns(je.FitWarning, match="its checkpoint is behind"):
        fit = occupancy.model().sample(checkpoint=path)
    assert fit.coef.equals(occupancy.model().sample().coef)


def test_an_improper_prior_keeps_its_support():
    prior = dist.ImproperUniform(dist.constraints.less_than(2.0), (), ())
    assert "ImproperUniform(-inf, 2)" in repr(occupancy.model({"occupancy[x]": prior}))


@pytest.mark.slow
def test_a_support_may_depend_on_the_step_before():
    """With no data, each step of this walk is uniform, so the k-th place has mean k / 2."""

    def model():
        def step(x, _):
            return numpyro.sample("x", dist.Uniform(x, x + 1)), None

        scan(step, 0.0, None, length=3)

    fit = quietly(je.from_numpyro(model).sample)
    np.testing.assert_allclose(fit.coef, [0.5, 1, 1.5], atol=0.04)
    np.testing.assert_allclose(fit.se, np.sqrt(np.arange(1, 4) / 12), atol=0.03)
