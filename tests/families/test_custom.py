"""A user's own distribution for one unit, against the built-in models and against sums by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import jaxeco as je
from benchmarks.own_models import rebuilt
from jaxeco.core import evaluation
from jaxeco.distributions import HMM, DynamicOccupancy, Occupancy
from tests import cases
from tests.cases import custom as counts_case
from tests.field import reference
from tests.test_every_family import somewhere

SURVEY = cases.model("occupancy")._spec.recipe.data
PARTS = {"psi": je.Part("~ x", "logit"), "p": je.Part("~ w", "logit", "visit")}


def logliks(model):
    return evaluation.logliks(model._spec, somewhere(model._spec).at(None))[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["occupancy", "nmixture", "dynamic_occupancy", "cjs"])
def test_it_rebuilds_a_built_in_model(name):
    built_in = cases.model(name)
    _, data, options = built_in._spec.recipe[:3]
    ours, theirs = rebuilt(name, data, options).mle(), built_in.mle()
    assert ours.aicc == pytest.approx(theirs.aicc, abs=1e-7)
    pd.testing.assert_frame_equal(ours.summary(), theirs.summary(), atol=1e-6)
    pd.testing.assert_frame_equal(ours.latent(), theirs.latent(), atol=1e-5)
    pd.testing.assert_series_equal(ours.fitted(), theirs.fitted(), atol=1e-6)
    assert je.rank([ours, theirs])["delta"].max() < 1e-6


def test_a_part_has_no_coefficient_for_a_time_that_the_function_does_not_read():
    def site(psi, gamma, phi, p):
        return DynamicOccupancy(psi, gamma[:-1], phi, p)

    built_in = cases.model(
        "dynamic_occupancy",
        occupancy="~ 1",
        colonization="~ season",
        persistence="~ 1",
        detection="~ 1",
    )
    one = je.Part("~ 1", "logit")
    model = je.custom(
        built_in._spec.recipe.data,
        site,
        psi=one,
        gamma=je.Part("~ season", "logit", "season"),
        phi=one,
        p=one,
    )
    np.testing.assert_allclose(logliks(model), logliks(built_in), 1e-10)


def test_missing_visits_are_left_out_of_numpyros_products_and_mixtures():
    spec = counts_case.model()._spec
    eta, y = spec.arguments(somewhere(spec))[0], spec.data.y
    psi = special.expit(eta["occupancy"])
    there = np.nansum(stats.poisson.logpmf(y, np.exp(eta["detection"])), 1)
    by_hand = np.log(psi * np.exp(there) + (1 - psi) * (np.nansum(y, 1) == 0))
    assert np.isnan(y).any()
    np.testing.assert_allclose(logliks(je.Model(spec)), by_hand, 1e-10)


class Plain:
    """Occupancy, written with no thought of missing visits: NaN counts as a miss."""

    def __init__(self, psi, p):
        self.psi, self.p = psi, p

    def _there(self, y):
        return self.psi * jnp.where(y == 1, self.p, 1 - self.p).prod()

    def log_prob(self, y):
        return jnp.log(self._there(y) + (1 - self.psi) * (y != 1).all())

    def posterior(self, y):
        return self._there(y) / jnp.exp(self.log_prob(y))

    def sample(self, key):
        state, seen = jax.random.split(key)
        return jax.random.bernoulli(state, self.psi) * jax.random.bernoulli(seen, self.p)


@pytest.mark.slow
def test_a_distribution_that_knows_nothing_of_nan_sees_only_the_visits_made():
    ours, theirs = je.custom(SURVEY, Plain, **PARTS).mle(), cases.model("occupancy").mle()
    np.testing.assert_allclose(ours.summary(), theirs.summary(), atol=1e-6)
    np.testing.assert_allclose(ours.latent(), theirs.latent(), atol=1e-6)
    np.testing.assert_allclose(ours.fitted(), theirs.fitted(), atol=0.06)  # from 1,000 draws
    assert ours.model.check(ours.coef, 50)


@pytest.mark.slow
def test_check_finds_a_simulator_that_is_not_the_densitys():
    class Lazy(Plain):
        def sample(self, key):
            return jax.random.bernoulli(key, self.psi * self.p)

    with pytest.warns(je.FitWarning, match="simulator and the density disagree"):
        result = je.custom(SURVEY, Lazy, **PARTS).check(
            {"psi[Intercept]": 0, "psi[x]": 1, "p[Intercept]": 0, "p[w]": 0}, 50
        )
    assert not result and result.p_value < 1e-6


@pytest.mark.slow
def test_real_records_with_a_covariate_of_the_function_give_least_squares():
    rng = np.random.default_rng(0)
    x, precision = rng.normal(size=60), rng.uniform(1, 3, (60, 3))
    y = -1 + 2 * x[:, None] + rng.normal(size=(60, 3)) / precision
    y[3, 1] = precision[3, 1] = np.nan
    model = je.custom(
        je.Survey(y, {"x": x}, visit_covs={"precision": precision}),
        lambda mean, sd, precision: dist.Normal(mean, sd / precision),
        mean=je.Part("~ x", "identity"),
        sd=je.Part("~ 1", "log"),
    )
    fit, made = model.mle(), ~np.isnan(y)
    line = np.polyfit(np.broadcast_to(x[:, None], y.shape)[made], y[made], 1, w=precision[made])
    np.testing.assert_allclose(fit.coef[:2], line[::-1], 1e-6)
    assert fit.gof(40)["p_value"].between(0.02, 0.98).all()
    with pytest.raises(je.DataError, match="no latent state"):
        fit.latent()
    with pytest.raises(je.DataError, match="is negative"):
        je.time_to_detection(fit.data, 10)


def test_a_code_for_missing_is_still_refused_among_real_numbers():
    with pytest.raises(je.DataError, match="-9 is negative"):
        je.Survey([[0.5, -9], [1.2, 0.1]])


@pytest.mark.slow
def test_a_saved_fit_opens_with_its_function_handed_back(tmp_path):
    fit = counts_case.model().mle()
    fit.save(path := tmp_path / "own.nc")
    alone = je.load(path)
    pd.testing.assert_frame_equal(alone.predict("occupancy"), fit.predict("occupancy"))
    with pytest.raises(je.DataError, match="Hand it back"):
        alone.latent()
    for given in (counts_case.site, counts_case.model()):
        pd.testing.assert_frame_equal(je.load(path, model=given).latent(), fit.latent())
    with pytest.raises(je.DataError, match="not the model"):
        je.load(path, model=lambda occupancy, detection: counts_case.site(occupancy, 2 * detection))


def leaky(psi, p):
    seen = jnp.array([[1 + 0 * p, 0 * p], [1 - p, 0.9 * p]])
    return HMM(jnp.stack([1 - psi, psi]), jnp.eye(2), jnp.moveaxis(seen, -1, 0))


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda psi, p: Occupancy(p, psi), r"p \(per visit\) is 4 numbers.*a record is 4 numbers"),
        (lambda psi, p: Occupancy(psi, p[1:]), "for one site, psi .* is one number.* 3"),
        (lambda psi, p: psi * p, "must return the distribution of one site's record"),
        (lambda psi, p: Occupancy(np.sqrt(psi), p), "Use jax.numpy"),
        (lambda psi, p, depth: Occupancy(psi, p), "'depth', which is neither a part nor"),
        (lambda psi: Occupancy(psi, 0.5), "takes 'psi', and no 'p'"),
        (lambda psi, p: Occupancy(psi, 0.5), "does not depend on p"),
        (
            lambda psi, p: Occupancy(3 * psi, p),
            "occupancy of the function's Occupancy must be a prob",
        ),
        (lambda psi, p: Occupancy(psi, 0 * p), r"-inf for site \d+, whose record is [01n]"),
        (leaky, "observation of the function's HMM must be a set of chances that sum to 1"),
        (lambda psi, p: dist.Categorical(jnp.stack([psi * p, p], -1)), "Categorical .* sum to 1"),
    ],
)
def test_a_faulty_function_is_explained_in_the_users_terms(function, words):
    with pytest.raises(je.DataError, match=words):
        je.custom(SURVEY, function, **PARTS)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: je.Part("~ 1", "logistic"), "Did you mean 'logit'"),
        (lambda: je.Part("~ 1", "logit", start=1.5), "inside its range"),
        (lambda: je.custom(SURVEY, Plain, psi="~ 1", p="~ 1"), "must be a jaxeco.Part"),
        (
            lambda: je.custom(SURVEY, Plain, **PARTS | {"p": je.Part("~ 1", "log", "occasion")}),
            "'site', 'visit'",
        ),
    ],
)
def test_faulty_parts_are_refused(call, words):
    with pytest.raises(je.DataError, match=words):
        call()


@pytest.mark.parametrize("entry", ["detection_counts", "detection_counts_visit_rate"])
def test_counts_of_detections_match_the_reference(entry, field_data):
    table = pd.read_csv(field_data / "detection_counts_simulated.csv")
    known = reference("joint_fits")[entry]["per_visit"]
    rate = "~ habitat" if entry == "detection_counts" else "~ wind"
    fit = je.custom(
        je.Survey.from_long(table, "count", "site", "visit"),
        lambda psi, rate, days: counts_case.site(psi, rate * days),
        psi=je.Part("~ habitat", "logit"),
        rate=je.Part(rate, "log", "visit"),
    ).mle()
    assert fit.loglik == pytest.approx(known["loglik"], abs=1e-6)
    np.testing.assert_allclose(fit.coef, list(known["coef"].values()), atol=1e-5)
    np.testing.assert_allclose(fit.se, list(known["se"].values()), 1e-4)


def drifting(psi, p, w):
    stay = jnp.exp(-jnp.abs(w[1:]))
    moves = jnp.moveaxis(jnp.array([[stay, 1 - stay], [1 - stay, stay]]), -1, 0)
    return HMM(jnp.stack([1 - psi, psi]), moves, jnp.array([[1, 0], [1 - p, p]]))


def test_a_value_at_a_visit_that_was_not_made_is_never_guessed():
    parts = {"psi": je.Part("~ 1", "logit"), "p": je.Part("~ 1", "logit")}
    with pytest.raises(je.DataError, match=r"reads 'w' at site \d+, visit \d, which was not made"):
        je.custom(SURVEY, drifting, **parts)
    gap = je.Part("~ w", "log", "visit")
    with pytest.raises(je.DataError, match="reads 'gap' at site"):
        je.custom(SURVEY, lambda psi, p, gap: drifting(psi, p, gap), **parts, gap=gap)


class Occupied:
    """By hand, with no thought of NaN. `seen` and `empty` are ways to read a record."""

    def __init__(self, psi, p, seen=lambda y: y != 0, empty=lambda y: y == 0):
        self.psi, self.p, self.seen, self.empty = psi, p, seen, empty

    def joint(self, y):
        there = self.psi * jnp.where(self.seen(y), self.p, 1 - self.p).prod()
        return jnp.stack([(1 - self.psi) * self.empty(y).all(), there])

    def log_prob(self, y):
        return jnp.log(self.joint(y).sum())

    def sample(self, key):
        return jax.random.bernoulli(key, self.p, SURVEY.y.shape[1:])


CONSTANT = dict.fromkeys(["psi", "p"], je.Part("~ 1", "logit"))


@pytest.mark.slow
@pytest.mark.parametrize("seen", [lambda y: y != 0, lambda y: y == 1], ids=["as 1", "as both"])
def test_a_missing_visit_cannot_pass_for_a_record(seen):
    y = np.where(np.random.default_rng(0).random(SURVEY.y.shape) < 0.15, np.nan, SURVEY.y)
    model = je.custom(je.Survey(y), lambda psi, p: Occupied(psi, p, seen), **CONSTANT)
    np.testing.assert_allclose(logliks(model), logliks(je.occupancy(je.Survey(y))), atol=1e-10)
    np.testing.assert_array_equal(
        np.isnan(model.simulate(dict.fromkeys(model.labels, 0)).y), y != y
    )


@pytest.mark.slow
@pytest.mark.parametrize("seasons", [False, True])
def test_a_posterior_that_is_no_chance_or_is_ambiguous_is_refused(seasons):
    class Own(Occupied):
        def posterior(self, y):
            return self.joint(y) / self.joint(y).sum() if seasons else 3 * self.psi

    y = np.random.default_rng(0).binomial(1, 0.3, (20, 2, 2) if seasons else (20, 4))
    with pytest.raises(je.DataError, match="must give the chance of presence"):
        je.custom(je.Survey(y), lambda psi, p: Own(psi, p), **CONSTANT)


@pytest.mark.release
def test_a_state_that_rests_on_a_blank_covariate_is_not_known():
    y, cover = SURVEY.y.copy(), np.linspace(0.5, 1, len(SURVEY.y))
    y[:2], cover[0] = np.nan, np.nan
    parts = CONSTANT | {"p": je.Part("~ 1", "logit", "visit")}
    survey = je.Survey(y, {"cover": cover})
    fit = je.custom(survey, lambda psi, p, cover: Occupancy(psi * cover, p), **parts).mle()
    expected = [np.nan, special.expit(fit.coef.iloc[0]) * cover[1]]
    np.testing.assert_allclose(fit.latent()["estimate"][:2], expected)


@pytest.mark.release
def test_a_default_prior_that_swamps_large_units_is_warned_of():
    rng = np.random.default_rng(2)
    x, noise = rng.normal(size=(60, 1)), rng.normal(size=(60, 2))

    def fit(unit, **priors):
        survey = je.Survey(unit * (10 + x + noise), {"x": x[:, 0]})
        parts = {"mu": je.Part("~ x", "identity", start=10 * unit), "sd": je.Part("~ 1", "log")}
        return je.custom(survey, lambda mu, sd: dist.Normal(mu, sd), **parts, **priors).sample()

    assert not fit(1).warnings
    with pytest.warns(je.FitWarning, match=r"default priors of .*mu\[x\]"):
        assert fit(30).coef["mu[x]"] < 20
    assert fit(30, priors={"mu": dist.Normal(0, 1000)}).coef["mu[x]"] == pytest.approx(30, abs=8)
