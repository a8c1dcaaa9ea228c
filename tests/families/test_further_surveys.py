"""What is particular to each of the further survey families, and the input that they refuse."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, softmax

import jaxeco as je
from jaxeco.core import density, evaluation
from jaxeco.core.packing import FEW_GRADIENTS, pack
from jaxeco.core.specification import Point
from jaxeco.results.checks import goodness
from jaxeco.results.latent import states as latent
from jaxeco.results.prediction import estimates, predictand, sums
from jaxeco.results.prediction.newdata import new_rows
from jaxeco.runtime.devices import Hardware
from tests.cases import cooccurrence, multistate_occupancy
from tests.cases._surveys import design
from tests.derivatives import differences
from tests.families import test_ragged
from tests.quiet import findings_at, quietly

nan = np.nan
FLAT, SEASONAL = je.Survey([[0, 1, 2], [1, 0, 0]]), je.Survey([[[0, 1], [2, 0]], [[1, 0], [3, 0]]])
PAIR = cooccurrence.design(4, 2)


def predicted(model, values, name, rows=None):
    asked = predictand.request(model._spec, name, new_rows(model._spec, rows), None)
    point = Point(np.array([[values[label] for label in model.labels]]))
    return pd.Series(estimates.natural(asked, point)[0], asked.index)


@pytest.mark.parametrize(
    ("build", "data", "options", "message"),
    [
        (je.nmixture, je.Survey([[0.5, 1]]), {}, "site 0, visit 1: 0.5 is not a whole number"),
        (je.occupancy, je.Survey([[0, 0.5]]), {}, "visit 2: 0.5 is not a whole number"),
        (je.occupancy, FLAT, {}, "2 is not 0 or 1"),
        (je.occupancy, je.Survey([[0, 1]]), {"certainty": "~ 1"}, "goes with false_positives"),
        (je.occupancy, SEASONAL, {"false_positives": "~ 1"}, "3 is not 0, 1 or 2"),
        (je.time_to_detection, FLAT, {"duration": 1}, "visit 3: 2 is longer than its search"),
        (je.time_to_detection, FLAT, {"duration": 0}, "0 is not a length of time"),
        (je.time_to_detection, FLAT, {"duration": [2, 2]}, "one number"),
        (je.time_to_detection, FLAT, {"duration": "Tmax"}, "Tmax"),
        (je.time_to_detection, FLAT, {"duration": 2, "distribution": "weibull"}, "no Weibull"),
        (je.multinomial_nmixture, FLAT, {"histories": ["01", "10"]}, "y has 3 columns"),
        (je.multinomial_nmixture, FLAT, {"histories": ["01", "10", "00"]}, "each with a 1"),
        (je.multinomial_nmixture, FLAT, {"histories": ["01", "1.", "11"]}, "both '1.' and '11'"),
        (je.multinomial_nmixture, FLAT, {"histories": ["01", "10", "110"]}, "one length"),
        (je.multistate_occupancy, je.Survey([[0, 1]]), {}, "no value above 1"),
        (je.multistate_occupancy, FLAT, {"transition": "~ 1"}, "needs a survey with seasons"),
        (je.multistate_occupancy, SEASONAL, {"states": 2}, "3 is above the highest state"),
        (je.multistate_occupancy, je.Survey([[2]], {"State": ["NY"]}), {}, "'State' would hide"),
        (je.cooccurrence, FLAT, {}, "sites x species x visits"),
        (je.cooccurrence, PAIR, {"occupancy": {"fax": "~ 1"}}, "Did you mean 'fox'"),
        (je.cooccurrence, PAIR, {"interaction": {"fox": "~ 1"}}, "two species or more"),
        (je.cooccurrence, PAIR, {"interaction": {"fox:lynx": "~ 1", "lynx:fox": "~ x"}}, "twice"),
        (je.open_nmixture, FLAT, {}, "sites x seasons x visits"),
        (je.open_nmixture, SEASONAL, {"growth": "~ 1"}, "'constant' has no growth"),
        (je.open_nmixture, SEASONAL, {"immigration": "~ 1"}, "has no immigration"),
        (je.open_nmixture, SEASONAL, {"dynamics": "trend", "survival": "~ 1"}, "has no survival"),
        (je.open_nmixture, SEASONAL, {"max_n": 2}, "site 1, season 2, visit 1: 3 is above max_n"),
        (je.open_nmixture, je.Survey([[[5000], [1]]]), {}, "too many"),
    ],
)
def test_bad_input_is_refused(build, data, options, message):
    with pytest.raises(je.DataError, match=message):
        build(data, **options)


RAGGED = {
    "false_positives": (je.occupancy, None, {"false_positives": "~ w", "detection": "~ w"}),
    "times": (je.time_to_detection, "season", {"duration": 2, "detection": "~ w"}),
    "states": (je.multistate_occupancy, "season", {"detection": "~ 0 + state:observed + w"}),
    "species": (je.cooccurrence, "species", {"detection": {"b": "~ w"}}),
    "open": (je.open_nmixture, "season", {"detection": "~ w"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RAGGED)
def test_a_list_of_visits_gives_the_numbers_of_a_rectangle(name, monkeypatch, x64):
    (build, axis, options), found = RAGGED[name], []
    rows = test_ragged.table(axis, counts=name != "species", busiest=130)
    rows["y"] = rows["y"].clip(upper=2)
    rows.loc[(rows["site"] == 5) & (rows["w"] > 0.7), "w"] = nan
    for listed in (True, False):
        monkeypatch.setattr("jaxeco.data.survey.records._SMALL", 0 if listed else np.inf)
        with pytest.warns(je.FitWarning, match="Dropped"):
            spec = build(test_ragged.survey(rows, axis), **options, missing="drop")._spec
        assert spec.data.listed == listed
        point = Point(spec.parameters.start + np.linspace(0.3, -0.3, spec.parameters.size))
        structure, inputs = pack(spec, FEW_GRADIENTS, Hardware())
        values = np.pad(point.values, (0, len(inputs.held) - len(point.values)))
        loglik = jax.jit(density.loglik, static_argnums=0)(structure, inputs, values)
        states = latent.summarise(spec, point.at(None), 0.95)["estimate"]
        fitness = goodness.measure(spec.family.statistics(), spec.arguments(point), spec.data)
        assert predictand.request(spec, "detection", None, None).index.size
        assert np.isfinite([loglik, *fitness]).all()
        found.append(np.r_[loglik, states, fitness])
        new = spec.simulate(np.random.default_rng(0), point).data
        np.testing.assert_array_equal(new.made, spec.data.made)
    np.testing.assert_allclose(*found, rtol=1e-9)


@pytest.mark.release
def test_no_search_and_no_chain_reaches_the_mirror_image():
    truth = {"occupancy[Intercept]": -1.0, "detection[Intercept]": 0.5}
    options = {"false_positives": "~ 1"}
    data = je.occupancy(design(100, (8,)), **options).simulate(
        truth | {"false_positives[Intercept]": -1.5}
    )
    model = je.occupancy(data, **options)
    best = quietly(model.mle, starts=50)
    psi, p, false = best.coef
    assert p > false
    assert not any("another maximum" in each for each in best.warnings)
    mirror = np.array([-psi, false, p])
    assert evaluation.logliks(model._spec, Point(mirror[None])).sum() == pytest.approx(best.loglik)
    again = quietly(model.mle, start=dict(zip(model.labels, mirror, strict=True)))
    assert again.coef["detection[Intercept]"] == pytest.approx(p, abs=1e-3)
    wrong = quietly(model.mle, dict(zip(model.labels[1:], mirror[1:], strict=True)))
    assert any("hardly likelier" in each for each in wrong.warnings)
    drawn = quietly(model.sample, chains=8, draws=300).draws["posterior"]
    assert (drawn["detection"].to_numpy() > drawn["false_positives"].to_numpy()).all()


@pytest.mark.parametrize("distribution", ["exponential", "weibull"])
def test_simulated_times_follow_the_density(distribution):
    def model(y):
        return je.time_to_detection(je.Survey(y), 4, distribution=distribution)

    fruitless = model(np.full((20_000, 1), 4))
    values = np.array([0.5, -1.0, 1.7])[: len(fruitless.labels)]
    times = fruitless.simulate(dict(zip(fruitless.labels, values, strict=True))).y
    grid = np.r_[(np.arange(4000) + 0.5) / 1000, 4]
    heights = np.exp(evaluation.logliks(model(grid[:, None])._spec, Point(values[None]))[0])
    chances = np.r_[heights[:-1].reshape(10, -1).sum(1) / 1000, heights[-1]]
    assert chances.sum() == pytest.approx(1, abs=1e-5)
    observed = np.histogram(times, [*np.linspace(0, 4, 11), 5])[0]
    assert stats.chisquare(observed, chances / chances.sum() * len(times)).pvalue > 1e-4
    mean = fruitless._spec.family.expected(
        *fruitless._spec.arguments(Point(values)), fruitless._spec.data
    )
    assert mean[0, 0] == pytest.approx(times.mean(), abs=4 * stats.sem(times[:, 0]))


def test_searches_that_found_nothing_must_not_be_blank():
    with pytest.warns(je.FitWarning, match="Every search found the species"):
        je.time_to_detection(je.Survey([[1.5, nan], [nan, 2]]), 10)


def test_columns_that_are_named_by_their_histories_go_by_name():
    table = pd.DataFrame({"site": 1, "history": ["01", "10", "11"], "y": [1, 2, 3]})
    for histories in (table["history"], table["history"].astype(int)):
        survey = je.Survey.from_long(table.assign(history=histories), "y", "site", "history")
        family = je.multinomial_nmixture(survey, ["11", "01", "10"])._spec.family
        assert family.histories == ("01", "10", "11")


def histories_of(names, histories):
    table = pd.DataFrame(np.ones((2, len(names))), columns=names)
    surveys = je.Survey.from_wide(table, names), je.Survey(table)
    (found,) = {je.multinomial_nmixture(x, histories)._spec.family.histories for x in surveys}
    return " ".join(found)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("01 11 10", "01 11 10"),
        ("1 11 10", "01 11 10"),
        ("y.01 y.11 y.10", "01 11 10"),
        ("visit1_001 visit1_100 visit1_010", "001 100 010"),
        ("visit201 visit210 visit211", "01 10 11"),
        ("v10_01 v10_11 v10_10", "01 11 10"),
        ("second_01_2020 both_11_2020 first_10_2020", "01 11 10"),
        ("A0B1 A1B1 A1B0", "01 11 10"),
        ("y.01 y.1.", "01 1."),
        ("x001 x1 x01", "001 1.. 01."),
    ],
)
def test_wide_columns_that_spell_their_histories_go_by_name(names, expected):
    for histories in itertools.permutations(expected.split()):
        assert histories_of(names.split(), histories) == expected


@pytest.mark.parametrize(
    "names",
    [
        *map(str.split, ["y01 y02 y03", "y09 y10 y11", "y11 y10 y09", "d01 d10 d20", "y0 y1"]),
        *map(str.split, ["y01 y02", "first second both", "obs1 obs2 both", "x10 x01 both"]),
        *map(str.split, ["2020-06-01 2020-06-10", "2020-01-15 2020-10-15", "06:00 06:10"]),
        *map(str.split, ["2020-10-01 2020-10-10 2020-10-11", "01/06/2020 10/06/2020"]),
        [0, 1],
        [f"y.{k}" for k in range(1, 12)],
        [f"y{k:04}" for k in range(1, 12)],
    ],
    ids=str,
)
def test_other_columns_go_by_position(names):
    eleven = [f"{k:04b}" for k in range(11, 0, -1)]
    histories = {2: ["1.", "01"], 3: ["10", "01", "11"], 11: eleven}[len(names)]
    assert histories_of(names, histories) == " ".join(histories)


def test_names_that_may_be_days_or_minutes_are_not_reordered_in_silence():
    assert histories_of(["d1", "d10", "d100"], ["1..", "01.", "001"]) == "1.. 01. 001"
    assert histories_of(["x10", "x01"], ["1.", "01"]) == "1. 01"
    with pytest.warns(je.FitWarning, match="such as days"):
        assert histories_of(["x01", "x10"], ["1.", "01"]) == "01 1."
    with pytest.warns(je.FitWarning, match="'day10' is taken to hold '01'"):
        assert histories_of(["day1", "day10", "day11"], ["10", "01", "11"]) == "10 01 11"


def test_names_that_disagree_with_the_histories_are_not_passed_over():
    for names in (["y00", "y01", "y10"], ["y001", "y010", "y100"]):
        with pytest.raises(je.DataError, match="named like histories"):
            histories_of(names, ["10", "01", "11"])
    with pytest.warns(je.FitWarning, match="'y01' is taken to hold '10'"):
        histories_of(["y01", "y10", "both"], ["10", "01", "11"])


@pytest.mark.slow
def test_a_saved_fit_keeps_its_columns_matched_by_name(tmp_path):
    table = pd.DataFrame({"x01": [2] * 4, "x11": [6] * 4, "x10": [6] * 4})
    survey = je.Survey.from_wide(table, list(table))
    fit = je.multinomial_nmixture(survey, ["10", "01", "11"], detection="~ observer").mle()
    fit.save(tmp_path / "fit.nc")
    for each in (fit, je.load(tmp_path / "fit.nc")):
        detection = each.predict("detection", by="observer")["estimate"]
        np.testing.assert_allclose(detection, [6 / 8, 6 / 12], rtol=1e-5)


def test_covariates_of_occasions_come_from_those_of_sites():
    survey = je.Survey([[1, 2], [3, 0]], {"a": [1.0, 2.0], "b": [5.0, 7.0]})
    model = je.multinomial_nmixture(
        survey, ["1.", "01"], "~ 1", "~ w", occasion_covs={"w": ["a", "b"]}
    )
    np.testing.assert_allclose(
        model._spec.arguments(Point(np.r_[0, 0, 1.0]))[0]["detection"], [[1, 5], [2, 7]]
    )


@pytest.mark.slow
def test_multistate_predictions_are_chances_of_outcomes():
    model, truth = multistate_occupancy.model(), multistate_occupancy.TRUTH
    occupancy = predicted(model, truth, "occupancy", {"x": [1.0]})
    np.testing.assert_allclose(occupancy, softmax([0, 0.8, 0.8])[1:])
    detection = predicted(model, truth, "detection").loc[0, 1, 1]
    assert detection.index.tolist() == [(1, 1), (2, 1), (2, 2)]
    np.testing.assert_allclose(detection, [expit(0.5), *softmax([0, 0, 0.8])[1:]])
    moves = predicted(model, truth, "transition", {"state": ["1", 2], "to_state": [1, 0]})
    np.testing.assert_allclose(moves, softmax([0, -1, -1])[:2])
    with pytest.raises(je.DataError, match="cannot go together"):
        predicted(model, truth, "detection", {"state": 1, "observed": 2})


@pytest.mark.slow
def test_totals_count_sites_and_not_their_states():
    fit = multistate_occupancy.model().mle()
    for by in (None, "state"):
        total = fit.latent_total(by, draws=100)
        assert (total["lower"] <= total["estimate"]).all()
        assert (total["estimate"] <= total["upper"]).all()
    assert total["estimate"].sum() == pytest.approx(fit.latent()["estimate"].sum())


@pytest.mark.slow
def test_marginal_and_conditional_occupancy():
    model, truth, rows = cooccurrence.model(), cooccurrence.TRUTH, {"x": [1.0]}
    none, fox, lynx, both = chances = softmax([0, 0.3, -0.5, 0.8])
    joint = predicted(model, truth, "joint_occupancy", rows)[0]
    np.testing.assert_allclose(joint[["none", "fox", "lynx", "fox + lynx"]], chances)
    np.testing.assert_allclose(
        predicted(model, truth, "occupancy", rows), [fox + both, lynx + both]
    )
    given = predicted(model, truth, "conditional_occupancy", rows)[0]
    assert len(given) == 4
    assert given["fox", "lynx present"] == pytest.approx(both / (both + lynx))
    assert given["lynx", "fox absent"] == pytest.approx(lynx / (lynx + none))
    detection = predicted(model, truth, "detection", {"species": ["lynx", "fox"]})
    np.testing.assert_allclose(detection, expit([0.5, 0.2]))


@pytest.mark.parametrize(
    ("build", "data", "name", "by", "kept"),
    [
        (je.multistate_occupancy, FLAT, "occupancy", "site", ["state"]),
        (je.multistate_occupancy, FLAT, "detection", "state", ["observed"]),
        (je.multistate_occupancy, SEASONAL, "transition", "season", ["state", "to_state"]),
        (je.cooccurrence, PAIR, "joint_occupancy", "site", ["present"]),
        (je.cooccurrence, PAIR, "conditional_occupancy", "species", ["given"]),
        (je.cooccurrence, PAIR, "occupancy", "site", []),
    ],
)
def test_a_mean_is_never_across_outcomes(build, data, name, by, kept):
    assert sums.predictand_of(build(data)._spec, name, None, None, by).index.names == [by, *kept]


@pytest.mark.parametrize("listed", [True, False])
def test_each_species_detection_is_of_its_own_visits(listed, monkeypatch):
    monkeypatch.setattr("jaxeco.data.survey.records._SMALL", 0 if listed else np.inf)
    rows = test_ragged.table("species", counts=False, busiest=130)
    spec = je.cooccurrence(test_ragged.survey(rows, "species"), detection="~ w")._spec
    assert spec.data.listed == listed
    mean = sums.predictand_of(spec, "detection", None, None, "species")
    assert len(mean.summing.rows) == spec.data.made.sum()
    assert set(predictand.request(spec, "detection_b", None, None).index.unique("species")) == {"b"}


def test_a_key_of_two_species_is_kept_in_a_form_that_a_file_can_hold():
    model = je.cooccurrence(PAIR, interaction={("lynx", "fox"): "~ x"})
    assert model._spec.recipe.options["interaction"] == {"lynx:fox": "~ x"}
    assert je.cooccurrence(PAIR, **model._spec.recipe.options).labels == model.labels


def open_survey(shape, *values, **options):
    model = je.open_nmixture(je.Survey(np.zeros(shape)), **options)
    return model.simulate(dict(zip(model.labels, values, strict=True)))


@pytest.mark.release
def test_the_range_of_n_widens_until_it_makes_no_difference():
    data = open_survey((30, 3, 3), 3.2, 1.0, 1.8, -2.0)
    fixed = {"detection[Intercept]": -2.0}
    model = je.open_nmixture(data)
    fit = quietly(model.mle, fixed)
    assert fit._spec.family.size > model._spec.family.size
    point = Point(fit._found.values[None])
    wide, short = (je.open_nmixture(data, max_n=n)._spec for n in (200, 25))
    assert fit.loglik == pytest.approx(evaluation.logliks(wide, point).sum(), abs=1e-3)
    assert "cuts off" in findings_at(short, point.at(0), "truncated_sum")[0]


@pytest.mark.slow
def test_a_ridge_of_survival_and_recruitment_is_reported():
    """Where the sites are alike and the counts are noisy, only the equilibrium is known well."""
    with pytest.warns(je.FitWarning, match="Survival and recruitment trade off"):
        je.open_nmixture(open_survey((15, 2, 2), 1.1, 0.0, 0.4, -0.5)).mle(
            {"detection[Intercept]": -0.5}
        )


@pytest.mark.release
def test_large_counts_with_a_trend_use_the_trend_models_windows():
    data, values = open_survey((5, 3, 2), 5.0, 0.05, 0.5, dynamics="trend"), np.r_[5.0, 0.05, 0.5]
    specs = [je.open_nmixture(data, dynamics="trend", max_n=n)._spec for n in (None, 350)]
    assert [each.family.windows for each in specs] == [True, False]
    np.testing.assert_allclose(
        *(evaluation.logliks(x, Point(values[None])) for x in specs), atol=1e-5
    )
    np.testing.assert_allclose(
        *(latent.summarise(x, Point(values[None]), 0.9) for x in specs), atol=1e-3
    )


def test_a_mean_over_effects_that_differ_by_outcome_is_warned_of():
    survey = je.Survey([[0, 1], [2, 1], [0, 0], [2, 2]], site_covs={"g": list("aabb")})
    shared, own = (
        je.multistate_occupancy(survey, f"~ 0 + state + ({slopes}|g)")._spec
        for slopes in ("1", "0 + state")
    )
    predictand.request(shared, "occupancy", None, "mean")
    with pytest.warns(je.FitWarning, match="rose and fell together"):
        predictand.request(own, "occupancy", None, "mean")


@pytest.mark.release
def test_standard_errors_where_an_open_populations_rates_vary_by_season():
    rng, rain, n = np.random.default_rng(0), np.array([-1, 1, 0, 0.5, 0]), np.arange(40)
    sizes = [rng.poisson(3, 100)]
    for each in rain[:-1]:
        sizes.append(rng.binomial(sizes[-1], expit(0.8 + 0.3 * each)) + rng.poisson(1, 100))
    y = rng.binomial(np.transpose(sizes)[..., None], 0.6, (100, 5, 3))

    def loglik(b):
        emission = stats.binom.pmf(y[..., None], n, expit(b[4])).prod(2)
        forward = stats.poisson.pmf(n, np.exp(b[0])) * emission[:, 0]
        for t in range(4):
            kept = stats.binom.pmf(n, n[:, None], expit(b[1] + b[2] * rain[t]))
            gained = stats.poisson.pmf(n - n[:, None], np.exp(b[3]))
            forward = forward @ kept @ gained * emission[:, t + 1]
        return np.log(forward.sum(1)).sum()

    fit = je.open_nmixture(je.Survey(y, season_covs={"rain": rain}), survival="~ rain").mle()
    hessian = differences(lambda b: differences(loglik, b, 1e-3), fit.coef.to_numpy(), 1e-3)
    np.testing.assert_allclose(fit.se, np.diag(np.linalg.inv(-hessian)) ** 0.5, rtol=1e-3)


def test_a_tally_with_no_zeros_is_pointed_out():
    rng, histories = np.random.default_rng(0), ["10", "01", "11"]
    sparse, dense = (rng.poisson(mean, (200, 3)).astype(float) for mean in (0.5, 9))
    with pytest.warns(je.FitWarning, match="not one 0"):
        je.multinomial_nmixture(je.Survey(np.where(sparse > 0, sparse, nan)), histories)
    gaps = rng.uniform(size=dense.shape) < 0.2
    je.multinomial_nmixture(je.Survey(np.where(gaps, nan, dense.clip(1))), histories)


@pytest.mark.slow
def test_a_hold_knows_both_names_of_an_occasion():
    hold = {"detection": {"occasion == 2": 0.3}}
    fit = je.multinomial_nmixture(je.Survey([[5, 5, 5]] * 3), ["01", "10", "11"], hold=hold).mle()
    assert fit.predict("detection", {"observer": 2})["estimate"].item() == pytest.approx(0.3)


def test_dropping_mostly_the_searches_that_failed_is_refused():
    rng = np.random.default_rng(0)
    y = np.where(rng.uniform(size=(200, 1)) < 0.5, rng.exponential(12, (200, 2)), 20).clip(max=20)
    x = np.where((y < 20).any(1) | (rng.uniform(size=200) < 0.25), rng.normal(size=200), nan)
    with pytest.raises(je.DataError, match="nothing was detected"):
        je.time_to_detection(je.Survey(y, {"x": x}), 20, "~ x", missing="drop")


def foxes_and_lynxes(rng, **covariates):
    """A table and a model of two visits to six sites, with covariates by site and species."""
    names = ["site", "species", "visit"]
    table = pd.MultiIndex.from_product([range(6), ["fox", "lynx"], [1, 2]]).to_frame(False, names)
    columns = {name: values.repeat(2) for name, values in covariates.items()}
    table = table.assign(**columns, y=rng.integers(2, size=24))
    survey = je.Survey.from_long(table, "y", "site", "visit", species="species")
    return table, je.cooccurrence(survey, "~ " + " + ".join(covariates))


def test_new_rows_give_each_species_its_own_covariate():
    rng = np.random.default_rng(0)
    prey = rng.normal(size=(6, 2))
    table, model = foxes_and_lynxes(rng, prey=prey)
    values = {
        label: 1.0 * ("prey" in label) - 2 * ("interaction" in label) for label in model.labels
    }
    states = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
    expected = softmax(prey @ states.T - 2 * states.prod(1), 1) @ states
    rows = table[table["visit"] == 1][::-1]
    np.testing.assert_allclose(predicted(model, values, "occupancy", rows), expected.ravel()[::-1])
    with pytest.raises(je.DataError, match="one row for each site and species"):
        predicted(model, values, "occupancy", rows[1:])


def test_incomplete_new_rows_are_refused_by_a_column_that_they_have():
    rng = np.random.default_rng(0)
    cover, prey = rng.normal(size=(2, 6, 2))
    table, model = foxes_and_lynxes(rng, cover=cover, prey=prey)
    rows = table[table["visit"] == 1][1:].drop(columns="cover")
    with pytest.raises(je.DataError, match="prey differs between species"):
        predicted(model, dict.fromkeys(model.labels, 0.0), "occupancy", rows)


@pytest.mark.slow
def test_one_long_history_is_not_left_to_decide_the_fit():
    rng = np.random.default_rng(0)
    y = rng.binomial(rng.integers(2, size=(300, 1)), 0.4, (300, 18)).astype(float)
    y[1:, 4:] = nan
    je.occupancy(je.Survey(y[:, :4])).mle().gof(200)
    with pytest.warns(je.FitWarning, match="very unlikely records"):
        je.occupancy(je.Survey(y)).mle().gof(200)
