"""What holds of every model, whatever its family, so that no reference is needed."""

import contextlib
import re
from dataclasses import replace

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.core import evaluation
from jaxeco.core.protocols import EstimatesAbundance, LatentStates, StudyTerm
from jaxeco.core.specification import Point
from jaxeco.data.base import as_dataset, records_of
from jaxeco.effects.spatial.field import Field
from jaxeco.inference.optimise.pipeline import Refitter
from jaxeco.results.typical import Covariates
from tests import cases
from tests.laws import subjects
from tests.laws.subjects import fitted, rebuilt
from tests.records import take_units
from tests.test_every_family import predictable, somewhere

# A variant may not suit its case's data. Warnings on sound analyses are tested elsewhere.
pytestmark = pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")
APART = {"season", "species", "class", "sex", "observer", "observed", "given", "present"}


@pytest.fixture(scope="module", params=subjects.ALL)
def name(request):
    return request.param


def maximum(name):
    """The subject's fit, or None if it has no maximum, to which these laws do not then apply."""
    return fit if isinstance(fit := subjects.fit(name), je.MLFit) else None


def at_risk(fit, part, table):
    """How many each row stands for. Of marked animals, this is worked out from their records."""
    data, constructor = fit._spec.data, fit._spec.recipe.constructor
    if part == "survival" and constructor == "known_fate":
        return (data.freq[:, None] * (data.codes > 0)).ravel()
    if part == "survival" and constructor == "cjs":
        marked = np.logical_or.accumulate(data.codes > 0, axis=1)[:, :-1]
        again = np.logical_or.accumulate(data.codes[:, ::-1] > 0, axis=1)[:, ::-1][:, 1:]
        sought = np.logical_or.accumulate(data.codes[:, ::-1] >= 0, axis=1)[:, ::-1][:, 1:]
        animals = (data.freq[:, None] * (marked & sought & (again | ~data.lost[:, None]))).ravel()
        animals = animals.repeat(len(table) // len(animals))
        if "sex" not in table.index.names:
            return animals
        sex = fit.data.covs["sex"].iloc[np.arange(len(table)) * len(data.freq) // len(table)]
        return animals * (
            sex.isna().to_numpy() | (sex.to_numpy() == table.index.get_level_values("sex"))
        )
    return fit._spec.member.quantity(part, None).at_risk()


def test_totals_and_means_are_sums_by_hand_that_keep_kinds_apart(name):
    fit = subjects.fit(name)
    for part in predictable(fit):
        rows, total = fit.predict(part), fit.total(part)
        kept = [each for each in total.index.names if each]
        # Animals of two sexes can be added, unlike their shares or rates.
        assert APART & {*rows.index.names} <= {*kept} or part == "recruits", part
        if any(isinstance(each.effect, Field) for each in fit._spec.effects):
            continue  # a field's total allows for its variation between the places
        weight = at_risk(fit, part, rows) * rows["estimate"].notna()
        table = pd.DataFrame({"sum": weight * rows["estimate"].fillna(0), "weight": weight})
        table = table[table["weight"] > 0]
        by_hand = table.groupby(kept or np.zeros(len(table))).sum()
        np.testing.assert_allclose(np.sort(total["estimate"]), np.sort(by_hand["sum"]), 1e-6, 1e-9)
        if len(fit._spec.member.quantity(part, None).grid.axes) > 1:
            means = fit.predict(part, by=rows.index.names[:2][-1])
            assert {"class", "observed"} & {*rows.index.names} <= {*means.index.names}, part
            by_hand = table.groupby(means.index.names).sum()
            expected = (by_hand["sum"] / by_hand["weight"]).reindex(means.index)
            np.testing.assert_allclose(means["estimate"], expected, 1e-6, 1e-9, err_msg=part)


def assert_within(table, top, what, bottom=0):
    ends = table[["estimate", "lower", "upper"]]
    assert not (ends.lt(bottom - 1e-9, axis=0) | ends.gt(top + 1e-9, axis=0)).any(axis=None), what
    assert not (table["lower"] > table["upper"]).any(), what


def test_every_estimate_and_limit_lies_in_its_range(name):
    fit = subjects.fit(name)
    spec = fit._spec
    for part in predictable(fit):
        link, rows = spec.member.quantity(part, None).link.name, fit.predict(part)
        if link in ("logit", "probit", "cloglog") or part in ("occupancy", "survival"):
            assert_within(rows, 1, part)
            total = fit.total(part)
            assert_within(total, at_risk(fit, part, rows).sum(), part)
            if part == "occupancy":
                assert_within(total, spec.data.cells.dims[0], part)
        elif link == "log":
            assert_within(rows, np.inf, part)
    parameters = spec.parameters
    ends = (x[parameters.shown] for x in (parameters.domain.upper, parameters.domain.lower))
    assert_within(fit.summary().loc[parameters.shown_labels], next(ends), "summary", next(ends))
    if isinstance(spec.family, EstimatesAbundance):
        seen = spec.family.abundance(spec.data).seen.min()
        assert_within(fit.abundance(), np.inf, "abundance", seen)
    if isinstance(spec.family, LatentStates) and name != "distance_sampling-tweedie":
        size = spec.family.latent_state(spec.data).size
        assert_within(fit.latent(), 1 if size == 2 else np.inf, "latent")


def padded(data, axis):
    """With two more positions at the end of an axis, at which nothing was observed."""
    records = records_of(data)
    count, k = len(records.cells.axes[axis]), list(records.cells.axes).index(axis)
    longer = records_of(take_units(data, np.r_[:count, count - 1, count - 1], axis))
    if axis != "site" and axis != "sample":
        labels = records.cells.axes[axis]
        labels = labels.append(pd.Index(labels[-1] + np.arange(1, 3))).rename(labels.name)
        cells = replace(longer.cells, axes={**longer.cells.axes, axis: labels})
        longer = replace(longer, cells=cells)
    return as_dataset(longer.without(np.indices(longer.cells.dims)[k] >= count))


def test_empty_sites_visits_and_seasons_change_nothing(name):
    if (fit := maximum(name)) is None or isinstance(fit.data, je.SpatialCaptures):
        return
    axes = {"site", "season", "visit", "sample", "animal"} & {*fit._spec.data.cells.axes}
    # There, a visit is one of the histories or intervals that the call lists.
    axes -= {"visit"} if name.startswith("multinomial") or "intervals" in name else set()
    data = fit.data
    for axis in sorted(axes):
        data = padded(data, axis)
    other = fitted(rebuilt(fit.model, data))
    # An empty site's own parameter stays, with a warning that it is not identified.
    idle = sum(np.sum(each.idle) for each in other._spec.parameters.extras)
    assert [x for x in other.model.labels if x in fit.model.labels] == fit.model.labels
    assert len(other.model.labels) == len(fit.model.labels) + idle
    assert other.aic == pytest.approx(fit.aic, abs=2e-3)
    assert other.aicc == pytest.approx(fit.aicc, abs=2e-3)
    assert not (abs(other.coef[fit.coef.index] - fit.coef) > 0.02 * fit.se).any()


def test_every_coefficient_moves_the_likelihood(name, x64):
    spec = subjects.model(name)._spec
    point = somewhere(spec)
    at = [k for part in spec.predictors for k in spec.parameters.groups[part]]
    values = point.values + np.vstack([0 * point.values, 0.1 * np.eye(len(point.values))[at]])
    effects = None if point.effects is None else np.tile(point.effects, (len(values), 1))
    nuisance = None if spec.nuisance is None else np.zeros((len(values), *spec.nuisance))
    logliks = evaluation.logliks(spec, Point(values, effects, nuisance))
    if isinstance(spec.family, StudyTerm):  # which alone holds the level of density
        obs, points = evaluation.observations(spec.observed), Point(values, effects)
        each = (jax.tree.map(np.nan_to_num, spec.arguments(x)) for x in points.spread(len(values)))
        study = jax.jit(lambda eta, extras: spec.family.study_loglik(eta, extras, obs))
        logliks = np.c_[logliks, [study(*arguments) for arguments in each]]
    assert (np.abs(logliks[1:] - logliks[0]).max(1, initial=0) > 1e-9).all()


def test_the_pointwise_likelihoods_add_up_to_1(name):
    """Over the records that 20,000 like units show, and so all but a rare few."""
    case, options = cases.module(name.partition("-")[0]), subjects.options(name)
    formulas = (x for x in options.values() if isinstance(x, str) and re.match("~ [^1]", x))
    if not hasattr(case, "alike") or ("-" in name and not options) or any(formulas):
        return
    if {"by", "pool", "factors", "initial"} & options.keys():  # their units are not all alike
        return
    if options.get("mixture") == "tweedie":  # it has a density
        return
    if name in ("robust_design-full", "recoveries-dead"):  # which the like units do not suit
        return
    options = options | ({"intervals": [1, 3]} if "intervals" in options else {})
    spec = rebuilt(case.alike(), **options)._spec
    point = somewhere(spec)
    spec = spec.with_data(spec.simulate(np.random.default_rng(0), point))
    records = getattr(spec.data, "codes", spec.family.response(spec.data).values)
    records = np.nan_to_num(records.reshape(len(records), -1), nan=-1)
    _, first, kind = np.unique(records, True, True, axis=0)
    # A unit of next to no weight is there only to name a state, and is not like the rest.
    first = np.sort(first[np.bincount(kind, spec.weights) > 0.5])
    total = np.exp(evaluation.logliks(spec.only(first), point.at(None))[0]).sum()
    # Good and Turing's estimate of the chance of the records that did not occur.
    unseen = np.mean(np.bincount(kind, spec.weights)[kind] == 1) * len(kind) / spec.weights.sum()
    assert total == pytest.approx(1 - unseen, abs=0.01)


def test_clustered_copies_multiply_totals_and_their_errors(name):
    if maximum(name) is None or isinstance(maximum(name).data, je.SpatialCaptures):
        return
    model = subjects.model(name)
    if model._spec.effects or model._spec.family.units not in ("sites", "animals", "nests"):
        return  # copies would share their effects, or a region whose size is given
    if model._spec.recipe.options.get("site"):
        return  # copies of a sample would be more periods of its site
    try:
        one, three = (
            fitted(
                rebuilt(model, subjects.copied(model._spec.recipe.data, k)),
                se="robust",
                cluster="original",
            )
            for k in (1, 3)
        )
    except je.DataError as error:
        assert re.search("has a term for them all|independent unit", str(error))
        return
    part, columns = predictable(one)[0], ["estimate", "se"]
    if one.se.isna().any():
        return
    np.testing.assert_allclose(three.total(part)[columns], 3 * one.total(part)[columns], 0.02)
    if isinstance(model._spec.family, EstimatesAbundance):
        np.testing.assert_allclose(three.abundance()[columns], 3 * one.abundance()[columns], 0.03)
    if isinstance(model._spec.family, LatentStates):
        with pytest.warns(je.FitWarning, match="clusters"):
            three.latent_total(draws=20)


def test_a_replicate_is_a_fit_afresh(name):
    if (
        fit := maximum(name)
    ) is None or name == "trend_nmixture-log":  # which explodes, and says so
        return
    spec = fit._spec
    simulated = spec.simulate(np.random.default_rng(1), Point(fit._found.values))
    refit = Refitter(spec, fit._found).refit(spec.with_data(simulated)).estimate
    afresh = fitted(rebuilt(fit.model, as_dataset(simulated.data)))
    # A fresh spatial model chooses its own mask.
    slack = 0.1 if isinstance(fit.data, je.SpatialCaptures) else 0.01
    assert refit.mode.converged == afresh.converged
    assert refit.mode.logdensity == pytest.approx(afresh._found.mode.logdensity, abs=slack)


def respelled(option):
    """A formula with its terms and their factors in reverse order, and its columns in capitals."""
    if isinstance(option, dict):
        return {key: respelled(each) for key, each in option.items()}
    if isinstance(option, je.Part):
        return replace(option, formula=respelled(option.formula))
    if not isinstance(option, str) or not option.startswith("~") or "(" in option:
        return option
    terms = [re.split("([*:])", each.strip())[::-1] for each in option[1:].split("+")]
    return "~ " + " + ".join("".join(each) for each in reversed(terms)).upper()


def test_respelling_a_formula_or_new_rows_changes_nothing(name):
    fit = subjects.fit(name)
    # A share of entry depends on all the others, so it takes no covariates of new rows.
    for part in fit._spec.predictors.keys() & {*predictable(fit)} - {"entry"}:
        rows = pd.DataFrame([Covariates.of(fit._spec, part).typical()] * 2)
        shouted = rows.rename(columns=str.upper).iloc[:, ::-1]
        np.testing.assert_array_equal(fit.predict(part, shouted), fit.predict(part, rows))
    options = fit._spec.recipe.options
    if maximum(name) is None or respelled(options) == options:
        return
    other = fitted(rebuilt(fit.model, **respelled(options)))
    assert other.aic == pytest.approx(fit.aic, abs=1e-4)
    ranking = je.rank({"one": fit, "other": other})
    # The labels are spelled as in the best fit, which rounding decides.
    averaged, fit = ranking.coefficients()["estimate"], ranking.fits[ranking.index[0]]
    assert {*averaged.index} <= {*fit.coef.index}
    known = fit.se[averaged.index].notna()
    np.testing.assert_allclose(averaged[known], fit.coef[averaged.index][known], atol=2e-3)


def test_time_with_a_capital_is_one_slope(name):
    model = subjects.model(name)
    if isinstance(model._spec.recipe.data, je.CaptureHistories | je.SpatialCaptures):
        part = "detection" if "detection" in model._spec.predictors else "survival"
        labels = rebuilt(model, **{part: "~ Time"}).labels
        assert [each for each in labels if "Time" in each] == [f"{part}[Time]"]


def test_a_held_value_is_the_reduced_model(name):
    model = subjects.model(name)
    spec = model._spec
    for part, predictor in spec.predictors.items():
        if spec.effects or predictor.multinomial or part not in spec.recipe.options:
            continue
        plain = rebuilt(model, **{part: "~ 1"}, hold=None)._spec
        value = float(
            predictor.link.inverse(plain.parameters.start[plain.parameters.groups[part]][0])
        )
        held = rebuilt(model, **{part: "~ 1"}, hold={part: {"1 == 1": value}})._spec
        named = dict(zip(plain.parameters.labels, plain.parameters.start, strict=True))
        points = (np.array([[named[x] for x in each.parameters.labels]]) for each in (plain, held))
        assert len(held.parameters.labels) == len(named) - 1
        logliks = (
            evaluation.logliks(x, Point(y)) for x, y in zip((plain, held), points, strict=True)
        )
        np.testing.assert_allclose(*logliks, rtol=1e-9, atol=1e-12, err_msg=part)


def test_siblings_refuse_alike(name):
    model = subjects.model(name)
    options = model._spec.recipe.options
    part = next((each for each in model._spec.predictors if each in options), None)
    slips = [
        ({part: "~ absent"}, "absent"),
        ({part: "y ~ 1"}, "no left"),
        ({"missing": "skip"}, "missing"),
        ({"hold": {"nothing": {"1 == 1": 0}}}, "hold"),
        ({"hold": {part: {"1 == 2": 0}}}, "true of nothing"),
        ({"priors": {"nothing": None}}, "priors"),
    ]
    for slip, words in slips if part else ():
        with pytest.raises(je.DataError, match=words):
            rebuilt(model, **slip)


def test_every_method_answers_or_refuses(name, tmp_path):
    fit = subjects.fit(name)
    label = fit.coef.index[0]
    calls = [
        *(fit.summary, fit.fitted, fit.latent, fit.abundance, fit.random_effects, fit.simulate),
        *(fit.references, fit.to_arviz, lambda: fit.residuals(simulations=20), lambda: fit.gof(2)),
        *(lambda: fit.latent_draws(4), lambda: fit.latent_total(draws=4), lambda: repr(fit)),
        *(lambda: fit.derive(lambda b: b[label] ** 2), lambda: je.rank([fit]).coefficients()),
        lambda: fit.forecast(2, draws=4),
    ]
    if isinstance(fit, je.MLFit):
        calls += [lambda: fit.bootstrap(2), lambda: fit.inflated(2).summary()]
        calls += [lambda: fit.model.power(fit.coef[fit.model.labels], 1)]
    for call in calls:
        with contextlib.suppress(je.DataError):
            assert call() is not None
    fit.report(tmp_path / "fit.html")
    plt.close("all")
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(je.load(tmp_path / "fit.nc").summary(), fit.summary())


def test_draws_of_predictions_agree_with_their_table(name):
    fit = subjects.fit(name)
    for part in predictable(fit):
        table, drawn = fit.predict(part), fit.predict_draws(part, draws=400)
        summary = je.summarise(drawn)
        full = len(summary) == len(table)
        summary = summary.set_axis(table.index) if full else summary.loc[table.index]
        np.testing.assert_array_equal(summary["se"].isna(), table["se"].isna())
        # An interval on the link scale and one from draws agree where the link is nearly straight.
        tight = (table["se"] < 0.15 * table["estimate"]) & (table["se"] > 0)
        errors = (summary - table)[["lower", "upper"]].div(table["se"], axis=0)[tight]
        assert not (errors.abs().median() > 0.6).any(), part
