"""The laws, for a member of a joint model that shares an effect with another family."""

import functools

import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.core import evaluation
from jaxeco.core.specification import Point
from jaxeco.data.base import as_dataset
from jaxeco.inference.optimise.pipeline import Refitter
from tests import cases
from tests.laws import subjects, test_laws
from tests.test_every_family import somewhere

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")]
SHARE = [("seen.occupancy[x]", "counts.abundance[x]")]


def joint(change=lambda data: data, effect="", seen="~ x", **options):
    members = {
        "seen": cases.model("occupancy", occupancy=seen + effect, **options),
        "counts": cases.model("counts", abundance="~ x" + effect),
    }
    members = {k: subjects.rebuilt(x, change(x._spec.recipe.data)) for k, x in members.items()}
    return je.joint(members, SHARE + ["(1|group)"] * bool(effect))


@functools.cache
def fit():
    return joint(effect=" + (1|group)").mle()


@pytest.mark.parametrize("member", ["seen", "counts"])
@pytest.mark.parametrize(
    "law",
    [
        test_laws.test_totals_and_means_are_sums_by_hand_that_keep_kinds_apart,
        test_laws.test_every_estimate_and_limit_lies_in_its_range,
        test_laws.test_draws_of_predictions_agree_with_their_table,
    ],
    ids=lambda law: law.__name__[5:11],
)
def test_a_members_predictions_obey_the_laws(law, member, monkeypatch):
    monkeypatch.setattr(subjects, "fit", lambda name: fit()[name])
    law(member)


def test_every_method_of_the_whole_answers_or_refuses(monkeypatch, tmp_path):
    monkeypatch.setattr(subjects, "fit", lambda name: fit())
    test_laws.test_every_method_answers_or_refuses("", tmp_path)


def test_empty_sites_change_nothing():
    other = joint(lambda data: test_laws.padded(data, "site"), " + (1|group)").mle()
    assert other.aicc == pytest.approx(fit().aicc, abs=1e-4)
    pd.testing.assert_frame_equal(other.summary(), fit().summary(), atol=1e-4)


def test_a_replicate_is_a_fit_afresh():
    spec, found = fit()._spec, fit()._found
    simulated = spec.simulate(np.random.default_rng(1), Point(found.values))
    refit = Refitter(spec, found).refit(spec.with_data(simulated)).estimate
    data = as_dataset(simulated.data)
    members = {name: subjects.rebuilt(fit()[name].model, data[name]) for name in data}
    afresh = je.joint(members, [*SHARE, "(1|group)"]).mle()
    assert refit.mode.logdensity == pytest.approx(afresh.loglik, abs=1e-4)


def test_clustered_copies_multiply_totals_and_their_errors():
    one, three = (
        joint(functools.partial(subjects.copied, times=k)).mle(se="robust", cluster="original")
        for k in (1, 3)
    )
    totals = (each.total("seen.occupancy")[["estimate", "se"]] for each in (three, one))
    np.testing.assert_allclose(next(totals), 3 * next(totals), 1e-4)


def test_a_held_value_is_the_reduced_model():
    held = joint(detection="~ 1", hold={"detection": {"1 == 1": 0.5}})._spec
    plain, point = joint(detection="~ 1")._spec, somewhere(held)
    named = dict(zip(held.parameters.labels, point.values, strict=True))
    values = np.array([[named.get(label, 0.0) for label in plain.parameters.labels]])
    logliks = evaluation.logliks(held, point.at(None)), evaluation.logliks(plain, Point(values))
    np.testing.assert_allclose(*logliks, 1e-12)


def test_respelling_a_shared_formula_changes_nothing():
    formulas = ("~ x * sex", "~ sex:x + sex + x")
    own = [subjects.rebuilt(subjects.model("occupancy"), occupancy=each) for each in formulas]
    pairs = (own, own[:1] * 2)
    fits = [je.joint(dict(zip("ab", each, strict=True)), ["occupancy"]).mle() for each in pairs]
    pd.testing.assert_frame_equal(*(each.summary() for each in fits))
