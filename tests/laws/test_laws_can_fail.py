"""Each law is broken by the fault that it is there to catch, put back for the purpose."""

import numpy as np
import pytest

from jaxeco.core import evaluation, missing, predictor
from jaxeco.core.family import Family
from jaxeco.families.capture.survival.recaptures import CaptureRecapture
from jaxeco.families.shared.surveys import SurveyFamily
from jaxeco.formula import trends
from jaxeco.inference.optimise import pipeline, sandwich
from jaxeco.results import uncertainty
from jaxeco.results.comparison import averaging
from jaxeco.results.fits.maximum import MLFit
from tests.laws import subjects
from tests.laws import test_laws as laws

pytestmark = [pytest.mark.release, pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")]
_logliks = evaluation.logliks


def _aicc_by_rows(fit):
    return fit.aic + 2 * fit._k * (fit._k + 1) / (len(fit._spec.weights) - fit._k - 1)


def _without_first_coefficient(spec, point):
    kept = np.arange(point.values.shape[-1]) > 0
    return _logliks(spec, point._replace(values=point.values * kept))


def _crash(*_, **__):
    raise KeyError("season")


FAULTS = {
    "the dead count in a mean": (
        (CaptureRecapture, "at_risk", Family.at_risk),
        laws.test_totals_and_means_are_sums_by_hand_that_keep_kinds_apart,
        "cjs",
    ),
    "species are added up": (
        (SurveyFamily, "never_added", lambda *_: ()),
        laws.test_totals_and_means_are_sums_by_hand_that_keep_kinds_apart,
        "community",
    ),
    "limits pass the number of sites": (
        (uncertainty, "within", lambda columns, *_: columns * [1, 1, 1, 2]),
        laws.test_every_estimate_and_limit_lies_in_its_range,
        "occupancy",
    ),
    "empty sites count in the sample size": (
        (MLFit, "aicc", property(_aicc_by_rows)),
        laws.test_empty_sites_visits_and_seasons_change_nothing,
        "occupancy",
    ),
    "a coefficient is never read": (
        (evaluation, "logliks", _without_first_coefficient),
        lambda name: laws.test_every_coefficient_moves_the_likelihood(name, None),
        "known_fate",
    ),
    "the units share out a term of the whole study": (
        (evaluation, "logliks", lambda spec, point: _logliks(spec, point) + 0.05),
        laws.test_the_pointwise_likelihoods_add_up_to_1,
        "closed_capture-constant",
    ),
    "b:a is not a:b": (
        (averaging, "_meaning", lambda name, _: (name,)),
        laws.test_respelling_a_formula_or_new_rows_changes_nothing,
        "known_fate-interaction",
    ),
    "an unknown option is let through": (
        (missing, "choice", lambda _, value, __: value),
        laws.test_siblings_refuse_alike,
        "occupancy",
    ),
    "the number missed ignores clusters": (
        (sandwich, "design_effect", lambda *_: 1.0),
        laws.test_clustered_copies_multiply_totals_and_their_errors,
        "closed_capture",
    ),
    "a refit stays where it began": (
        (pipeline.Refitter, "search", lambda self, _: self.best),
        laws.test_a_replicate_is_a_fit_afresh,
        "occupancy",
    ),
    "Time is a factor": (
        (trends, "NAMES", {}),
        laws.test_time_with_a_capital_is_one_slope,
        "cjs",
    ),
    "a value is held on the link scale": (
        (predictor, "linked", lambda link, value, *_, **__: np.asarray(value, float)),
        laws.test_a_held_value_is_the_reduced_model,
        "cjs",
    ),
}


@pytest.fixture(autouse=True)
def afresh(monkeypatch):
    """Faulty fits must neither come from the laws' cache nor go into it."""
    for name in ("model", "fit"):
        monkeypatch.setattr(subjects, name, getattr(subjects, name).__wrapped__)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_law_fails_on_its_fault(fault, monkeypatch):
    patch, law, subject = FAULTS[fault]
    monkeypatch.setattr(*patch)
    with pytest.raises((AssertionError, pytest.fail.Exception)):
        law(subject)


def test_a_method_that_crashes_is_caught(monkeypatch, tmp_path):
    monkeypatch.setattr(MLFit, "report", _crash)
    with pytest.raises(KeyError, match="season"):
        laws.test_every_method_answers_or_refuses("occupancy", tmp_path)
