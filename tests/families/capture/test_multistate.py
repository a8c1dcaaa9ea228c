import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import expit, softmax

import jaxeco as je
from jaxeco.data.base import as_dataset, records_of
from jaxeco.results.latent import states as latent
from jaxeco.results.prediction import estimates, predictand
from jaxeco.results.prediction.newdata import new_rows
from tests.derivatives import assert_derivatives
from tests.families.capture.captures import (
    EXACT,
    assert_frequencies_match,
    logliks,
    packed_loglik,
    paths,
    point,
)

# The unknown code, 2, sorts between the states.
STATES, INTERVALS = "13A", [1, 2, 0.5]
HISTORIES = ["130A", "2.21", "0A20", "031.", "1002", "0002", "000A", "0000"]
FREQ = [3, 1, -2, 1.5, 4, 2, 5, 1]
X = np.random.default_rng(0).normal(size=(8, 4))
MOVES = np.array([[0, -1, -2], [-0.5, 0, 0.3], [-1.5, -0.2, 0]])
BY_STATE = {
    "survival": [0.5, 1, 1.5],
    "detection": [0.8, -0.2, 0.3],
    "assignment": [1, 0, 0.5],
    "initial": [0, 0.4, -0.6],
}
COEF = {
    **{
        f"{part}[state[{state}]]": value
        for part, values in BY_STATE.items()
        for state, value in zip(STATES, values, strict=True)
    },
    **{
        f"transition[state[{STATES[r]}]:to_state[{STATES[s]}]]": MOVES[r, s]
        for r, s in np.ndindex(3, 3)
    },
    **{f"{part}[x]": 0.4 for part in [*BY_STATE, "transition"]},
    "survival[age]": -0.2,
}


def build(data, unknown=None, **options):
    formula = "~ 0 + state + x"
    if unknown:
        options |= {"unknown": unknown, "assignment": formula, "initial": formula}
    return je.multistate(data, formula + " + age", formula, "~ 0 + state:to_state + x", **options)


def awkward(unknown, x=X, **options):
    histories = [each if unknown else each.replace("2", "3") for each in HISTORIES]
    return build(
        je.CaptureHistories(histories, None, {"x": x}, FREQ, INTERVALS), unknown, **options
    )


def simulate(model):
    return model.simulate({label: COEF[label] for label in model.labels})


def moves(r, x):
    return softmax(MOVES[r] + 0.4 * x * (np.arange(3) != r))


def awkward_paths(model, row):
    time, unknown = np.cumsum([0, *INTERVALS]), model._spec.family.unknown

    def eta(part, state, t):
        return BY_STATE[part][STATES.index(state)] + 0.4 * X[row, t]

    def named(t, state, code):
        recorded = expit(eta("assignment", state, t)) if unknown else 1
        return 1 - recorded if code == "2" else recorded * (code == state)

    def start(t, state, code):
        shares = softmax([0, eta("initial", "3", t), eta("initial", "A", t)])
        return named(t, state, code) * (shares[STATES.index(state)] if unknown else 1)

    def step(first, t, was, now):
        alive = expit(eta("survival", was, t) - 0.2 * (time[t] - time[first])) ** INTERVALS[t]
        return alive * moves(STATES.index(was), X[row, t])[STATES.index(now)] if now else 1 - alive

    def record(first, t, now, code):
        p = expit(eta("detection", now, t))
        return 1 - p if code == "0" else p * named(t, now, code)

    history = as_dataset(model._spec.data).histories[row]
    return list(paths(history, FREQ[row] < 0, STATES, start, step, record))


@pytest.mark.parametrize("unknown", [None, 2])
def test_likelihood_and_latent_states_against_every_path(unknown):
    model = awkward(unknown)
    summed, shares = np.ones(8), np.full((8, 4, 3), np.nan)
    for row in range(7):
        every = awkward_paths(model, row)
        summed[row] = sum(chance for _, chance in every)
        for t in every[0][0]:
            shares[row, t] = [sum(c for path, c in every if path[t] == s) for s in STATES]
    shares = (shares / summed[:, None, None]).reshape(-1, 3)
    found = logliks(model, COEF)
    np.testing.assert_allclose(found, np.log(summed), atol=1e-12)
    assert found[7] == 0 and (found[6] < 0 if unknown else found[6] == 0)
    states = latent.summarise(model._spec, point(model, COEF).at(None), 0.95)
    np.testing.assert_allclose(states[[f"state[{s}]" for s in STATES]], shares, atol=1e-12)
    np.testing.assert_allclose(states["estimate"], shares.sum(1), atol=1e-12)


@pytest.mark.slow
def test_filler_in_unused_cells_leaves_value_and_derivatives_right(x64):
    x = X.copy()
    x[2, 0], x[2, 3], x[3, 3], x[5:7, :3], x[7] = np.nan, np.inf, 1e30, np.nan, np.nan
    model = awkward(2, x)
    total, values = packed_loglik(model)[0], point(model, COEF).values
    np.testing.assert_allclose(jax.jit(total)(values), logliks(awkward(2), COEF) @ np.abs(FREQ))
    assert_derivatives(total, values)
    assert np.abs(simulate(model).freq).sum() == np.abs(FREQ).sum()


def test_pieces_keep_the_total_with_fewer_units(x64):
    rng = np.random.default_rng(1)
    codes = rng.choice(list("013A."), (3000, 5), p=[0.39, 0.2, 0.2, 0.2, 0.01])
    data = je.CaptureHistories(codes, None, {"x": [0, 1, 3, 1, 2]}, rng.choice([1, 2.5, -1], 3000))
    model = build(data)
    total, units = packed_loglik(model)
    assert units < data.histories.nunique()
    expected = logliks(model, COEF) @ np.abs(data.freq)
    np.testing.assert_allclose(jax.jit(total)(point(model, COEF).values), expected, rtol=1e-12)


def test_a_long_gap_does_not_underflow():
    model = je.multistate(je.CaptureHistories(["A" + "0" * 1999 + "B"]))
    found = logliks(model, dict.fromkeys(model.labels, 0))
    np.testing.assert_allclose(found, 2000 * np.log(0.25) + np.log(0.5))


def four_cohorts(unknown, freq):
    rows = ["010.0", "10000", "0A3A0", "00" + ("2" if unknown else "3") + "00"]
    data = je.CaptureHistories(rows, None, {"x": [0, 1, -1, 0.5, 0]}, freq, [1, *INTERVALS])
    return build(simulate(build(data, unknown)), unknown)


@pytest.mark.parametrize("unknown", [None, 2])
def test_simulated_frequencies_match_the_likelihood(unknown):
    model = four_cohorts(unknown, [1e6, 1, 1, 1])  # the last three only identify the formulas
    assert_frequencies_match(model, COEF, slice(-3))


@pytest.mark.parametrize("unknown", [None, 2])
def test_the_m_array_of_very_many_animals_meets_its_expectation(unknown):
    model = four_cohorts(unknown, 1e12)
    spec = model._spec
    observed, expected = spec.family.compared(*spec.arguments(point(model, COEF)), spec.data)
    assert (observed > 1e6).sum() > 15
    np.testing.assert_allclose(observed, expected, rtol=2e-4)


def predicted(model, part, newdata=None, span=slice(None)):
    asked = predictand.request(model._spec, part, new_rows(model._spec, newdata), None)
    return estimates.natural(asked.rows(asked.positions[span]), point(model, COEF).at(None))[0]


def test_predicted_shares_include_the_reference():
    model = awkward(2)
    rows = {"state": ["A", 1, 3, None], "to_state": [1, 1, "A", 1], "x": [1, 2, -1, 0]}
    expected = [moves(2, 1)[0], moves(0, 2)[0], moves(1, -1)[2], np.nan]
    np.testing.assert_allclose(predicted(model, "transition", rows), expected)
    np.testing.assert_allclose(predicted(model, "transition", rows, slice(1, 3)), expected[1:3])
    np.testing.assert_allclose(predicted(model, "transition", {"State": 3, "x": 1}), moves(1, 1))
    own = [[[moves(r, x) for r in range(3)] for x in row[:-1]] for row in X]
    np.testing.assert_allclose(predicted(model, "transition"), np.ravel(own))
    np.testing.assert_allclose(predicted(model, "initial", {"x": 1}), softmax([0, 0.8, -0.2]))
    with pytest.raises(je.DataError, match=r"to_state is '2' at row 0\. The choices are: '1'"):
        predicted(model, "transition", {"state": 1, "to_state": 2, "x": 0})


def test_every_state_has_its_own_initial_share_by_default():
    def initial(histories, **options):
        model = je.multistate(je.CaptureHistories(histories), unknown="U", **options)
        return [label for label in model.labels if label.startswith("initial")]

    assert initial(["ABU"]) == initial(["ABU"], initial="~ state") == ["initial[Intercept]"]
    assert initial(["ABCU"]) == ["initial[Intercept]", "initial[state[T.C]]"]


def test_a_covariate_missing_at_marking_drops_the_animal():
    x = X[:3, :3].copy()
    x[0, 1] = np.nan
    gappy = je.CaptureHistories(["0AU", "BUA", "0UB"], occasion_covs={"x": x})
    for part in ("initial", "assignment"):
        with pytest.warns(je.FitWarning, match="Dropped"):
            model = je.multistate(gappy, unknown="U", missing="drop", **{part: "~ x"})
        assert as_dataset(model._spec.data).histories.tolist() == ["...", "BUA", "0UB"]


@pytest.mark.parametrize(
    ("histories", "options", "message"),
    [
        (["110", "101"], {}, "jaxeco.cjs"),
        (["1U0", "101"], {"unknown": "U"}, "two states or more"),
        (["120", "101"], {"unknown": 3}, "not a code in the histories"),
        (["120", "101"], {"unknown": 0}, "not a code in the histories"),
        (["120", "101"], {"assignment": "~ 1"}, "unknown="),
        (["120", "101"], {"initial": "~ 1"}, "unknown="),
        (["120", "101"], {"survival": "~ to_state"}, "varies by to_state"),
        (["120", "101"], {"transition": "~ state + to_state"}, "collinear"),
        ({"ch": ["120", "101"], "state": ["NY", "NJ"]}, {}, "Rename it"),
        (np.arange(1, 41).reshape(10, 4), {}, "the limit is 30"),
    ],
)
def test_bad_input(histories, options, message):
    with pytest.raises(je.DataError, match=message):
        je.multistate(je.CaptureHistories(histories), **options)


def test_an_unknown_code_makes_the_data_different():
    data = je.CaptureHistories(["123", "301"])
    one, other = (
        je.multistate(data, unknown=u)._spec.family.fingerprint(records_of(data)) for u in (None, 3)
    )
    assert not all(map(np.array_equal, one, other))


def test_geese(field_data):
    fit = je.multistate(je.read_mark(field_data / "geese.inp"), "~ state", "~ state").mle()
    exact, states = EXACT["geese_by_state"], {"state": [1, 2, 3]}
    assert fit.loglik == pytest.approx(exact["loglik"], abs=1e-3)
    for part in ("survival", "detection", "transition"):
        found = fit.predict(part, states)["estimate"]
        np.testing.assert_allclose(found, np.ravel(exact[part]), atol=6e-5)

    def staying(b):
        odds = [np.exp(b[f"transition[state[1]:to_state[{s}]]"]) for s in (2, 3)]
        return 1 / (1 + sum(odds))

    se = fit.predict("transition", states)["se"].iloc[0]
    assert se == pytest.approx(fit.derive(staying)["se"].item(), rel=1e-5)


def test_an_effect_on_transition_is_drawn_for_each_state_reached(field_data):
    fit = je.multistate(je.read_mark(field_data / "geese.inp"), transition="~ state").mle()
    ax = fit.plot("effect", "transition", ax=Figure().subplots())
    np.testing.assert_allclose(sum(line.get_ydata() for line in ax.lines), [1, 1, 1])
    assert fit.predict("transition", {"state": [1, 2]}).index.names == ["row", "to_state"]
    assert fit.predict("transition", {"to_state": [1, 2]}).index.names == ["row", "state"]


def test_shearwaters_match_the_published_posterior(field_data):
    data = je.CaptureHistories(field_data / "titis_with_uncertainty.csv")
    model = je.multistate(data, "~ state", "~ state", unknown=3, assignment="~ state")
    fit, states = model.sample(draws=500, seed=1), {"state": [1, 2]}
    published = [
        ("survival", states, [0.81, 0.84]),
        ("detection", states, [0.56, 0.60]),
        ("transition", {**states, "to_state": [2, 1]}, [0.22, 0.23]),
        ("assignment", states, [0.19, 0.74]),
        ("initial", {"state": [1]}, [0.70]),
    ]
    for part, rows, means in published:
        found = fit.predict(part, rows)
        # The figures have two decimals, and come from uniform priors.
        assert (np.abs(found["estimate"] - means) < 0.005 + 0.25 * found["se"]).all(), part
