"""The manual's recipes for `custom`, against sums over the latent states, on data made here."""

import itertools
import re

import numpy as np
import pytest
from scipy import special, stats

import jaxeco as je
from tests.pages import STEP
from tests.processes import ROOT

PAGE = (ROOT / "docs" / "own-models.md").read_text("utf-8")
OPENING = [each["code"] for each in STEP.finditer(PAGE)][-1]
RECIPES = {
    name: code
    for code, name in re.findall(r'^```python title=".*?"\n(def (\w+).*?)^```', PAGE, re.M | re.S)
}
# Not in the manual: its states are settled and new at site 1, the same at site 2, and dead.
RECIPES["memory"] = """\
def memory(at_first, settled, survival, leave, leave_again, detection, first):
    a, b = leave, leave_again
    moves = jnp.array([[1 - a, 0, 0, a], [1 - b, 0, 0, b], [0, a, 1 - a, 0], [0, b, 1 - b, 0]])
    moves = jnp.block([[survival * moves, jnp.full((4, 1), 1 - survival)], [jnp.eye(5)[4:]]])
    p = jnp.where(jnp.arange(len(detection)) == first, 1, detection)[:, None, None]
    events = p * jnp.eye(3)[jnp.array([1, 1, 2, 2, 0])] + (1 - p) * jnp.array([1, 0, 0])
    start = jnp.outer(jnp.array([at_first, 1 - at_first]), jnp.array([settled, 1 - settled]))
    return HMM(jnp.append(start, 0), moves, events, first=first)

parts = dict.fromkeys(["at_first", "settled", "survival", "leave", "leave_again"], chance)
model = je.custom(histories, memory, **parts, detection=je.Part("~ 1", "logit", per="occasion"))
"""
pytestmark = pytest.mark.release


def check(name, data, truth, by_hand):
    """`by_hand` gives the log-likelihood from the natural values, in the order of `truth`."""
    assert len(RECIPES[name].splitlines()) <= 11
    exec(OPENING + RECIPES[name], names := {"je": je, "survey": data, "histories": data})
    fit = names["model"].mle()
    rows = [fit.predict(part).dropna().iloc[0] for part in truth]
    assert fit.loglik == pytest.approx(by_hand(*(row["estimate"] for row in rows)), abs=1e-7)
    for row, (part, value) in zip(rows, truth.items(), strict=True):
        assert abs(row["estimate"] - value) < 3.3 * row["se"], part
    assert fit.model.check(fit.coef, 40)
    assert fit.latent()["estimate"].dropna().between(0, 1 + 1e-9).all()
    return fit


def with_gaps(rng, y):
    return np.where(rng.uniform(size=y.shape) < 0.1, np.nan, y)


def test_scores():
    rng = np.random.default_rng(0)
    calls = (rng.uniform(size=(200, 1)) < 0.6) & (rng.uniform(size=(200, 12)) < 0.3)
    y = with_gaps(rng, rng.normal(-2 + 3 * calls, 1.2))

    def by_hand(psi, calling, noise, gap, sd):
        quiet, call = stats.norm.pdf(y, noise, sd), stats.norm.pdf(y, noise + gap, sd)
        there = np.nanprod((1 - calling) * quiet + calling * call, 1)
        return np.log(psi * there + (1 - psi) * np.nanprod(quiet, 1)).sum()

    truth = {"occupancy": 0.6, "calling": 0.3, "noise": -2, "gap": 3, "sd": 1.2}
    check("scores", je.Survey(y), truth, by_hand)


def test_detections():
    rng = np.random.default_rng(0)
    days = rng.integers(1, 8, (200, 4))
    y = with_gaps(rng, rng.poisson(0.2 * days) * (rng.uniform(size=(200, 1)) < 0.6))

    def by_hand(psi, rate):
        there = np.nanprod(stats.poisson.pmf(y, rate * days), 1)
        return np.log(psi * there + (1 - psi) * (np.nansum(y, 1) == 0)).sum()

    survey = je.Survey(y, visit_covs={"days": days})
    check("detections", survey, {"occupancy": 0.6, "rate": 0.2}, by_hand)


def test_false_positives():
    rng = np.random.default_rng(0)
    z = [rng.uniform(size=400) < 0.5]
    for _ in range(3):
        z.append(rng.uniform(size=400) < np.where(z[-1], 0.8, 0.2))
    y = with_gaps(rng, rng.binomial(1, np.where(np.transpose(z), 0.6, 0.06).repeat(4, 1)))

    def by_hand(psi, gamma, phi, p, false):
        total = 0
        for path in map(np.array, itertools.product([0, 1], repeat=4)):
            chance = stats.bernoulli.pmf(path, np.r_[psi, np.where(path[:-1], phi, gamma)]).prod()
            records = stats.bernoulli.pmf(y, np.where(path, p, false * p).repeat(4))
            total += chance * np.nanprod(records, 1)
        return np.log(total).sum()

    truth = {"occupancy": 0.5, "colonization": 0.2, "persistence": 0.8, "detection": 0.6}
    fit = check("false_positives", je.Survey(y), truth | {"false": 0.1}, by_hand)
    occupied = fit.latent_total()
    assert (abs(occupied["estimate"] - np.sum(z, 1).repeat(4)) < 3.3 * occupied["se"]).all()
    assert np.mean((fit.latent()["estimate"] > 0.5) == np.transpose(z).repeat(4, 1).ravel()) > 0.85


def lives(start, move, record, occasions=5):
    """Every history's chance, by its occasion of marking. A state is a tuple, or None for dead."""
    for first in range(occasions - 1):
        paths = [((0,) * first, state, chance) for state, chance in start.items()]
        for t in range(first, occasions):
            paths = [
                ((*history, code), new, chance * a * b)
                for history, state, chance in paths
                for new, a in ({state: 1} if t == first else move(state)).items()
                for code, b in record(new, t == first).items()
            ]
        chances = {}
        for history, _, chance in paths:
            chances[history] = chances.get(history, 0) + chance
        yield chances


def check_histories(name, truth, rules):
    rng, counts = np.random.default_rng(0), {}
    for cohort in lives(*rules(*truth.values())):
        counts |= dict(zip(cohort, rng.multinomial(1500, list(cohort.values())), strict=True))
    counts = {history: count for history, count in counts.items() if count}

    def by_hand(*values):
        chances = {k: x for cohort in lives(*rules(*values)) for k, x in cohort.items()}
        return sum(special.xlogy(count, chances[history]) for history, count in counts.items())

    check(name, je.CaptureHistories(np.array([*counts]), freq=[*counts.values()]), truth, by_hand)


def test_misread():
    def rules(infected, survival, infection, recovery, missed, detection):
        def move(ill):
            if ill is None:
                return {None: 1}
            change = recovery if ill else infection
            return {ill: survival * (1 - change), 1 - ill: survival * change, None: 1 - survival}

        def record(ill, marking):
            p = 1 if marking else detection
            if ill is None:
                return {0: 1}
            return {0: 1 - p} | ({1: p * missed, 2: p * (1 - missed)} if ill else {1: p})

        return {0: 1 - infected, 1: infected}, move, record

    truth = {"infected": 0.4, "survival": 0.8, "infection": 0.2, "recovery": 0.1, "missed": 0.25}
    check_histories("misread", truth | {"detection": 0.7}, rules)


def test_memory():
    def rules(at_first, settled, survival, leave, leave_again, detection):
        def move(state):
            if state is None:
                return {None: 1}
            last, now = state
            go = leave if last == now else leave_again
            return {
                (now, now): survival * (1 - go),
                (now, 3 - now): survival * go,
                None: 1 - survival,
            }

        def record(state, marking):
            p = 1 if marking else detection
            return {0: 1} if state is None else {0: 1 - p, state[1]: p}

        start = {
            (last, now): (at_first if now == 1 else 1 - at_first)
            * (settled if last == now else 1 - settled)
            for last, now in itertools.product([1, 2], repeat=2)
        }
        return start, move, record

    truth = {"at_first": 0.6, "settled": 0.7, "survival": 0.8, "leave": 0.1, "leave_again": 0.5}
    check_histories("memory", truth | {"detection": 0.7}, rules)
