import itertools

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxeco as je
from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.families.abundance.removal import Removal
from jaxeco.results.checks.diagnostics import split_rhat

RNG = np.random.default_rng(11)
A = RNG.normal(size=40)
B = 0.8 * A + 0.6 * RNG.normal(size=40)
Y = RNG.poisson(np.exp(0.6 + 0.22 * A)[:, None] * [0.5, 0.25])
COVS = {"a": A, "b": B, "f": np.resize(["u", "v", "w"], 40)}
PRIORS = {
    "abundance": dist.Normal(0, 0.5),
    "abundance[b]": dist.Uniform(-1.5, 2.5),
    "detection": dist.Normal(0, 0.7),
}


def evidence(with_a, with_b):
    """The marginal likelihood and the posterior mean of a's coefficient, on a grid."""
    line, step = np.linspace(-1.5, 2.5, 61, retstep=True)
    axes = [line, 2 * line - 1, line if with_a else [0.0], line if with_b else [0.0]]
    mean, logit, a, b = np.meshgrid(*map(np.array, axes), indexing="ij", sparse=True)
    p, total = special.expit(logit), Y.sum(1)
    exposure = np.exp(a[..., None] * A + b[..., None] * B).sum(-1)
    log = (
        mean * total.sum()
        + a * (total @ A)
        + b * (total @ B)
        - np.exp(mean) * exposure * (1 - (1 - p) ** 2)
    )
    log = log + Y.sum() * np.log(p) + Y[:, 1].sum() * np.log(1 - p)
    weight = np.exp(log) * stats.norm.pdf(mean, 0, 0.5) * stats.norm.pdf(logit, 0, 0.7)
    weight = (
        weight * (stats.norm.pdf(a, 0, 0.5) * step if with_a else 1) * (step / 4 if with_b else 1)
    )
    return weight.sum(), (weight * a).sum() / weight.sum()


@pytest.fixture(scope="module")
def model():
    return je.removal(je.Survey(Y, site_covs=COVS), "~ a + b", priors=PRIORS)


@pytest.fixture(scope="module")
def chosen(model):
    return model.select(draws=5000, start="null")


@pytest.mark.slow
def test_model_probabilities_match_the_evidence(chosen):
    names = {(0, 0): "1", (0, 1): "b", (1, 0): "a", (1, 1): "a + b"}
    weights, means = np.transpose([evidence(*each) for each in names])
    weights /= weights.sum()
    assert np.sort(weights)[-3] > 0.05, "several models must share the probability"
    found = chosen.model_probabilities.set_index("abundance")["probability"]
    # 20,000 draws with an ESS of 5,000 or more give a standard error of at most 0.007.
    np.testing.assert_allclose(found[list(names.values())], weights, atol=0.025)
    assert found.is_monotonic_decreasing
    assert chosen.inclusion["abundance[a]"] == pytest.approx(found["a"] + found["a + b"])
    assert chosen.coef["abundance[a]"] == pytest.approx(weights @ means, abs=0.01)
    assert chosen.given(abundance="a").coef["abundance[a]"] == pytest.approx(means[2], abs=0.01)


@pytest.mark.slow
def test_ways_to_condition(chosen):
    best = chosen.model_probabilities.iloc[0]
    assert chosen.given(best).model_probabilities["abundance"].tolist() == [best["abundance"]]
    for same in (chosen.given("abundance[a]", without="b"), chosen.given({"a": True, "b": False})):
        assert same.coef.equals(chosen.given(abundance="~ a").coef)
    assert chosen.given(without=["a"]).coef["abundance[a]"] == 0
    with pytest.raises(je.DataError, match="Did you mean"):
        chosen.given("abundance[c]")
    with pytest.raises(je.DataError, match="no draw"):
        chosen.given("a", without="a")


@pytest.mark.slow
def test_predictions_are_averaged_over_models(chosen):
    row, table = {"a": 2.0, "b": 1.0}, chosen.model_probabilities
    each = [
        chosen.given(model).predict("abundance", row)["estimate"].iloc[0]
        for _, model in table.iterrows()
    ]
    assert chosen.predict("abundance", row)["estimate"].iloc[0] == pytest.approx(
        table["probability"] @ each
    )


class Flat(Removal):
    def loglik(self, eta, extras, obs):
        return 0 * eta["abundance"]


@pytest.mark.slow
def test_with_a_flat_likelihood_inclusion_is_its_prior():
    formulas = {"abundance": "~ a * f + b", "detection": "~ a"}
    flat = je.Model(specify(Flat(), records_of(je.Survey(Y, site_covs=COVS)), formulas))
    chosen = flat.select(
        draws=5000, inclusion={"abundance": 0.7, "abundance[b]": 0.2}, force="detection"
    )
    expected = {
        "abundance[a]": 0.7,
        "abundance[f]": 0.7,
        "abundance[b]": 0.2,
        "abundance[a:f]": 0.7**3,
        "detection[a]": 1,
    }
    assert chosen.inclusion.to_dict() == pytest.approx(expected, abs=0.025)
    for terms in chosen.model_probabilities["abundance"].str.split(" + ", regex=False):
        assert "a:f" not in terms or {"a", "f"} <= set(terms)
    levels = (
        chosen.draws["posterior"]["abundance"].sel(abundance_term=["f[T.v]", "f[T.w]"]).to_numpy()
    )
    assert ((levels[..., 0] == 0) == (levels[..., 1] == 0)).all(), "a factor moves as one block"
    assert split_rhat(levels).max() < 1.01


@pytest.mark.slow
def test_chains_that_never_jump_are_reported(chosen):
    def stuck(models):
        fit = chosen
        record = {
            **fit._drawn.record,
            "model": np.broadcast_to(np.array(models)[:, None], (4, 5000, 2)),
        }
        result = fit._result._replace(draws=fit._drawn._replace(record=record))
        return " ".join(each.message for each in je.Selection(fit._spec, result)._diagnose())

    assert "'abundance[a]', 'abundance[b]' never moved" in stuck([[False, True]] * 4)
    assert "disagree on the inclusion" in stuck(list(itertools.product([False, True], repeat=2)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"force": "abundance"}, "no term to select"),
        ({"force": "c"}, "has no 'c'"),
        ({"inclusion": 1}, "between 0 and 1"),
        ({"switch": "key"}, "cannot switch"),
    ],
)
def test_bad_options(model, options, message):
    with pytest.raises(je.DataError, match=message):
        model.select(**options)
