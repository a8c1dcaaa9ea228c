"""Every method, on both kinds of fit, for every family in tests/cases."""

import functools
import json
import pickle
import warnings

import arviz_stats
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxeco as je
from jaxeco.core import density, evaluation
from jaxeco.core.packing import MANY_GRADIENTS, pack
from jaxeco.core.protocols import EstimatesAbundance, LatentStates
from jaxeco.core.specification import Point
from jaxeco.data.base import records_of
from jaxeco.families.distance.conditional import DetectionFunction
from jaxeco.families.shared.registry import CONSTRUCTORS
from jaxeco.inference.mcmc import chains, transition
from jaxeco.inference.problem import build_problem
from jaxeco.inference.selection.run import rough_log_odds
from jaxeco.results.prediction.newdata import as_cells
from jaxeco.results.typical import Covariates
from jaxeco.runtime.devices import Hardware
from tests import cases, processes
from tests.cases import NAMES
from tests.records import take_units

COLUMNS = ["estimate", "se", "lower", "upper"]
LONG_TO_COMPILE = "available_counts", "custom", "custom_captures", "trend_nmixture"
EACH = [pytest.param(x, marks=[pytest.mark.slow] * (x in LONG_TO_COMPILE)) for x in NAMES]


@pytest.fixture(scope="module", params=cases.IN_TIERS)
def case(request):
    model = cases.module(request.param).model()
    fits = [model.sample()]
    if model._spec.about.no_maximum:
        with pytest.raises(je.DataError, match="Use sample"):
            model.mle()
    else:
        fits.append(model.mle())
    return model, fits, cases.module(request.param).TRUTH


def assert_sane(table, known=True):
    """The cases lack no covariate, so just the `known` rows have numbers."""
    assert list(table.columns[:4]) == COLUMNS
    np.testing.assert_array_equal(
        np.isfinite(table[COLUMNS]).T, np.broadcast_to(known, (4, len(table)))
    )
    table = table.dropna(subset=COLUMNS)
    assert (table["se"] >= 0).all()
    assert (table["lower"] <= table["upper"]).all()


def with_a_state(data):
    """An animal has none before it is marked."""
    if isinstance(data, je.CaptureHistories):
        return np.logical_or.accumulate(records_of(data).codes > 0, axis=1).ravel()
    return True


def predictable(fit):
    """Some quantities exist only as draws."""
    spec = fit._spec
    asked = {name: spec.member.quantity(name, None) for name in spec.family.quantities(spec.data)}
    return [name for name, each in asked.items() if isinstance(fit, je.BayesFit) or each.cells]


def somewhere(spec):
    """A point near the start, with no two values alike, and no random effects."""
    domain, size = spec.parameters.domain, spec.parameters.size
    values = domain.constrain(
        domain.unconstrain(spec.parameters.start) + np.linspace(-0.4, 0.5, size)
    )
    return Point(values, np.zeros(spec.effect_count) if spec.effects else None)


def test_there_is_a_case_for_every_family():
    covered = {getattr(cases.module(name), "CONSTRUCTOR", name) for name in NAMES}
    assert covered == CONSTRUCTORS.keys() - {"from_numpyro", "joint", "integrated_population"}


# Continuous records are never alike, and their families' own files test their simulators.
@pytest.mark.parametrize("name", [x for x in EACH if hasattr(cases.module(x.values[0]), "alike")])
def test_the_simulator_matches_the_density(name):
    """Pearson's test of like units' simulated records against their likelihoods."""
    spec = cases.module(name).alike()._spec
    point = somewhere(spec)
    spec = spec.with_data(spec.simulate(np.random.default_rng(0), point))
    records = getattr(spec.data, "codes", spec.family.response(spec.data).values)
    records = np.nan_to_num(records.reshape(len(records), -1), nan=-1)
    _, first, kind = np.unique(records, True, True, axis=0)
    observed, units = np.bincount(kind, spec.weights), spec.weights.sum()
    order = np.argsort(first)
    expected = np.empty(len(first))
    expected[order] = units * np.exp(evaluation.logliks(spec.only(first[order]), point.at(None))[0])
    common = (expected > 10) & (observed >= 1)
    assert common.sum() >= 8
    assert 0.9 < expected[common].sum() / units < 1 + 1e-9
    observed, expected = (np.r_[v[common], units - v[common].sum()] for v in (observed, expected))
    statistic = ((observed - expected) ** 2 / np.maximum(expected, 1)).sum()
    assert stats.chi2.sf(statistic, common.sum()) > 1e-4


@pytest.mark.parametrize("name", ["jolly_seber", "pradel", "recoveries", "robust_design"])
def test_fitted_captures_are_the_simulators_means(name):
    spec = cases.module(name).alike()._spec
    point = somewhere(spec)
    spec = spec.with_data(spec.simulate(np.random.default_rng(0), point))
    seen = spec.family.response(spec.data).values
    mean = np.where(np.isnan(seen), np.nan, spec.family.expected(*spec.arguments(point), spec.data))
    observed, expected = (spec.weights @ np.nan_to_num(each) for each in (seen, mean))
    assert expected.max() > 500
    assert (abs(observed - expected) <= 4 * np.sqrt(expected)).all()


@pytest.mark.parametrize("name", EACH)
def test_collapsing_padding_and_row_order_change_no_likelihood(name, x64):
    spec = cases.module(name).model()._spec
    point, (constructor, data, options) = somewhere(spec), spec.recipe[:3]
    plain = evaluation.logliks(spec, point.at(None))[0]
    assert np.ptp(plain) > 1
    count = len(data.counts) if constructor == "detection_function" else len(plain)
    rows = np.random.default_rng(0).permutation(np.tile(np.arange(count), 3))
    options = options | ({"pool": 500} if name == "richness" else {})
    axis, take = (getattr(cases.module(name), each, None) for each in ("UNITS", "take"))
    taken = take(data, rows) if take else take_units(data, rows, axis)
    other = getattr(je, constructor)(taken, **options)._spec
    structure, inputs = pack(other, MANY_GRADIENTS, Hardware(), least=2 * len(rows) + 1)
    counted = np.asarray(inputs.weights) > 0
    assert len(counted) > 2 * len(rows), "there is padding"
    # Each species has effects of its own, and each sample a place in the one list of distances.
    assert counted.sum() < len(rows) or name.startswith(("community", "distance_sampling"))
    values = np.pad(point.values, (0, len(inputs.held) - len(point.values)))
    terms = jax.jit(density.loglik_terms, static_argnums=0)(
        structure, inputs, values, somewhere(other).effects
    )[0]
    np.testing.assert_allclose(terms.sum(), 3 * plain @ spec.weights, rtol=1e-11)


def test_both_fits_recover_the_truth(case):
    model, fits, truth = case
    for fit in fits:
        assert_sane(table := fit.summary())
        assert table["estimate"].equals(fit.coef)
        for label in model.labels:
            assert abs(fit.coef[label] - truth[label]) < 4 * fit.se[label], label
        assert str(table.index[0]) in repr(fit)
    assert len(je.compare(*fits).columns) == 4 * len(fits)


def test_predict_latent_and_derive(case):
    _, fits, _ = case
    for fit in fits:
        for part in predictable(fit):
            table = fit.predict(part)
            if isinstance(fit.data, je.Transects) and table["estimate"].hasnans:
                table = table.dropna()  # the visits that were not made have no covariates
                assert len(table) == len(fit.data.covs)
            assert_sane(table)
            if {"visit", "occasion"} & set(table.index.names):
                means = fit.predict(part, by=table.index.names[-1])["estimate"].dropna()
                assert table["estimate"].min() - 1e-9 <= means.min()
                assert means.max() <= table["estimate"].max() + 1e-9
        if isinstance(fit._spec.family, LatentStates):
            assert_sane(fit.latent(), with_a_state(fit.data))
        elif isinstance(fit._spec.family, EstimatesAbundance):
            assert_sane(fit.abundance())
        label = fit.coef.index[0]
        doubled = fit.derive(lambda b, label=label: 2 * b[label]).iloc[0]
        np.testing.assert_allclose(doubled[:2], 2 * fit.summary().iloc[0, :2])
    if len(fits) == 2 and isinstance(fits[0]._spec.family, LatentStates):
        assert fits[0].latent()["estimate"].corr(fits[1].latent()["estimate"]) > 0.99


def test_joint_draws_have_the_latent_states_margins(case):
    _, fits, _ = case
    if not isinstance(fits[0]._spec.family, LatentStates):
        with pytest.raises(je.DataError, match="no latent state"):
            fits[0].latent_total()
        return
    fit, margins = fits[0], fits[0].latent()
    drawn = fit.latent_draws(400).to_numpy().reshape(400, -1)
    drawn = np.where(np.isnan(drawn), np.nan, drawn > 0) if len(margins.columns) > 4 else drawn
    np.testing.assert_array_equal(np.isnan(drawn[0]), margins["estimate"].isna())
    errors = (drawn.mean(0) - margins["estimate"]) / (margins["se"] / 20 + 2e-3)
    assert np.nanmax(abs(errors)) < 6
    totals = [each.latent_total(draws=400) for each in fits]
    for total in totals:
        assert_sane(total)
        assert total["se"].sum() == pytest.approx(totals[0]["se"].sum(), rel=0.35)


def test_fitted_values_are_near_the_observations(case):
    for fit in case[1]:
        if isinstance(fit._spec.family, DetectionFunction):
            with pytest.raises(je.DataError, match="no mean of its observations"):
                fit.fitted()
            continue
        spec, fitted = fit._spec, fit.fitted().to_numpy()
        response = spec.family.response(spec.data)
        np.testing.assert_array_equal(np.isnan(fitted), np.isnan(response.values).ravel())
        means = np.nan_to_num(fitted).reshape(response.values.shape), np.nan_to_num(response.values)
        expected, observed = (spec.weights @ response.by_unit(each) for each in means)
        assert expected == pytest.approx(observed, rel=0.15)


def test_models_and_fits_can_be_pickled(case):
    model, fits, _ = case
    point = somewhere(model._spec).at(None)
    specs = model._spec, pickle.loads(pickle.dumps(model))._spec
    np.testing.assert_array_equal(*(evaluation.logliks(each, point) for each in specs))
    for fit in fits:
        copy, part = pickle.loads(pickle.dumps(fit)), predictable(fit)[0]
        pd.testing.assert_frame_equal(copy.summary(), fit.summary(), check_exact=True)
        pd.testing.assert_frame_equal(copy.predict(part), fit.predict(part), check_exact=True)
        assert copy.model.labels == model.labels


def test_simulation_and_checks(case):
    _, fits, _ = case
    for fit in fits:
        response = fit._spec.family.response
        first, again, other = (response(records_of(fit.simulate(k))).values for k in (1, 1, 2))
        assert type(fit.simulate()) is type(fit.data)
        assert np.array_equal(first, again, equal_nan=True)
        assert not np.array_equal(first, other, equal_nan=True)
        check = fit.gof(60)
        assert check.failed == 0
        # The model is right, so c-hat is 1 to within the spread of the statistic itself.
        simulated = check.replicates[check.index[0], "simulated"]
        assert abs(check["c_hat"].iloc[0] - 1) < 3.5 * simulated.std() / simulated.mean()
        residuals = fit.residuals(simulations=200).dropna()
        # The counts of one population through time are far from independent.
        independent = min(len(residuals), len(fit._spec.weights))
        assert abs(residuals.mean()) < 3.5 / independent**0.5
        assert abs(residuals.std() - 1) < 3.5 / (2 * independent) ** 0.5


def test_what_only_one_kind_of_fit_has(case):
    model, (drawn, *rest), _ = case
    name = next(iter(drawn.draws["posterior"]))
    assert (arviz_stats.ess(drawn.draws, var_names=[name])[name] > 100).all()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Pareto k", je.FitWarning)
        loo = je.rank([drawn]).iloc[0]  # which calls drawn.loo()
    spec, many = model._spec, len(model._spec.weights) > 10
    if not spec.effects:
        # With the unit left in, its predictive density is its mean likelihood over the draws.
        logliks = evaluation.logliks(spec, drawn._points)
        within = (special.logsumexp(logliks, 0) - np.log(len(logliks))) @ spec.weights
        assert loo["elpd"] + loo["p_loo"] == pytest.approx(within, abs=1e-6)
    assert -0.1 < loo["p_loo"] < 2 * len(model.labels) + 0.1 or not many
    for ml in rest if many else ():
        # Leaving a unit out costs what AIC charges for the parameters (Stone 1977).
        top = ml.loglik if spec.effects else evaluation.logliks(spec, ml._points)[0] @ spec.weights
        assert loo["elpd"] == pytest.approx(top - len(model.labels), abs=len(model.labels) / 2 + 1)
    for ml in rest:
        label = model.labels[0]
        interval = ml.profile(label)
        assert interval["lower"] < ml.coef[label] < interval["upper"]
        # The SD of 200 refits is itself uncertain by 5%.
        assert ml.bootstrap(200).loc[label, "se"] / ml.se[label] == pytest.approx(1, abs=0.2)
        assert je.rank([ml], "aicc")["aicc"].iloc[0] == ml.aicc


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")  # the runs are short
@pytest.mark.parametrize("name", cases.IN_TIERS)
def test_jumps_agree_with_laplaces_odds_and_the_fit_can_be_saved(name, tmp_path):
    model = cases.module(name).model()
    if not model._spec.predictors:
        with pytest.raises(je.DataError, match="no term"):
            model.select()
        return
    chosen = model.select(draws=150, warmup=100, chains=2)
    full, moving = np.ones(len(chosen.inclusion), bool), np.flatnonzero(chosen._terms.prior < 1)
    log_odds = rough_log_odds(model._spec, chosen._terms, Hardware(), full, list(moving))
    # 300 draws leave a Monte Carlo error of up to 0.05, and Laplace's odds are approximate.
    np.testing.assert_allclose(chosen.inclusion.iloc[moving], special.expit(-log_odds), atol=0.2)
    assert_sane(chosen.predict(predictable(chosen)[0]))
    assert chosen.plot("models").has_data()
    plt.close("all")
    chosen.save(tmp_path / "chosen.nc")
    assert je.load(tmp_path / "chosen.nc").model_probabilities.equals(chosen.model_probabilities)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "occupancy",
        *(
            pytest.param(each, marks=pytest.mark.release)
            for each in ("dynamic_occupancy", "nmixture", "royle_nichols")
        ),
    ],
)
def test_random_effects_with_latent_states_by_both_integrators(name):
    """With 40 visits in a group, Laplace's approximation must be close to quadrature."""
    case = cases.module(name)
    _, data, options = case.model()._spec.recipe[:3]
    options = {**options, "detection": "~ w + (1|group)"}
    data = getattr(je, name)(data, **options).simulate({**case.TRUTH, "detection_sd[group]": 0.9})
    exact, laplace = (getattr(je, name)(data, **options).mle(nodes=nodes) for nodes in (None, 1))
    assert abs(exact.coef["detection_sd[group]"] - 0.9) < 4 * exact.se["detection_sd[group]"]
    assert (abs(laplace.coef - exact.coef) < 0.2 * exact.se).all()
    np.testing.assert_allclose(laplace.se, exact.se, rtol=0.1)


def points_of(ax):
    """All the x and y that its lines and markers pass through."""
    return np.concatenate([line.get_xydata() for line in ax.lines]).T


def assert_drawn(values, among):
    distances = np.abs(np.ravel(values)[:, None] - among[np.isfinite(among)]).min(1)
    np.testing.assert_allclose(distances, 0, atol=1e-9)


def test_plots_show_the_fits_numbers(case):
    model, (drawn, *rest), _ = case
    spec, label, table = model._spec, drawn.coef.index[0], drawn.summary().head(40)
    ax = drawn.plot("estimates")
    assert_drawn(table["estimate"], points_of(ax)[0])
    ends = np.array(ax.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(ends, table[["lower", "upper"]])
    for ml in rest:
        assert_drawn([*ml.coef, *drawn.coef], points_of(ml.plot("compare", drawn))[0])
    trace = points_of(drawn.plot("trace", label).axes[0])[1]
    np.testing.assert_allclose([trace.mean(), trace.std(ddof=1)], table.iloc[0, :2])
    assert_drawn(table.iloc[0, [0, 2, 3]], points_of(drawn.plot("density", label).axes[0])[0])
    check = drawn.gof(5)
    assert_drawn(check.replicates.iloc[:, 0], points_of(drawn.plot("gof", check).axes[0])[0])
    for part in (name for name, each in spec.predictors.items() if each.encoding.covariates()):
        known, ax = Covariates.of(spec, part), drawn.plot("effect", part)
        name = next(iter(known.values))
        ends = known.values[name].dropna().sort_values().iloc[[0, -1]]
        rows = as_cells(known.typical() | {name: ends.to_numpy()})
        assert_drawn(drawn.predict(part, rows)["estimate"], points_of(ax)[1])
    for kind in dict.fromkeys(
        [*["latent"] * isinstance(spec.family, LatentStates), *spec.about.plots]
    ):
        ax = drawn.plot(kind)
        assert ax.has_data() and ax.get_xlabel()
    if isinstance(spec.family, LatentStates) and "latent" not in spec.about.plots:
        ax, states = drawn.plot("latent"), drawn.latent()["estimate"]
        if ax.images:
            np.testing.assert_allclose(ax.images[0].get_array().ravel(), states)
        elif states.index.nlevels == 1 or len(spec.weights) <= 6:
            assert_drawn(states, points_of(ax)[1])
        elif "occasion" in states.index.names:
            table = states.to_numpy().reshape(len(spec.weights), -1)
            means = spec.weights @ np.nan_to_num(table) / (spec.weights @ np.isfinite(table))
            assert_drawn(means, points_of(ax)[1])
        else:
            assert_drawn(states.groupby("season").mean(), points_of(ax)[1])
    plt.close("all")


def test_a_saved_fit_predicts_the_same_in_a_new_process(case, tmp_path):
    _, fits, _ = case
    part, paths = predictable(fits[-1])[-1], []
    for k, fit in enumerate(fits):
        paths.append(tmp_path / f"{k}.nc")
        fit.save(paths[-1])
        loaded = je.load(paths[-1], model=None if fit._spec.family.traits.portable else fit.model)
        assert repr(loaded) == repr(fit)
        pd.testing.assert_frame_equal(loaded.summary(), fit.summary(), check_exact=True)
        for protocol, states in ((LatentStates, "latent"), (EstimatesAbundance, "abundance")):
            if isinstance(fit._spec.family, protocol):
                pd.testing.assert_frame_equal(getattr(loaded, states)(), getattr(fit, states)())
        pd.testing.assert_frame_equal(loaded.gof(2), fit.gof(2))
    output = processes.run(
        """
        import json, sys, jaxeco
        print(json.dumps([jaxeco.load(path).predict(sys.argv[1]).to_numpy().tolist() for path in
        sys.argv[2:]]))
        """,
        part,
        *paths,
    )
    np.testing.assert_allclose(json.loads(output), [fit.predict(part) for fit in fits], rtol=1e-12)


def lowered_for_cuda(function, *arguments):
    with jax.enable_x64(True):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in text
    return text


def test_the_gradient_lowers_for_cuda(case):
    problem = build_problem(case[0]._spec, MANY_GRADIENTS, Hardware("float32"))
    gradient = jax.value_and_grad(functools.partial(density.loglik, problem.structure), 1)
    assert "f32" in lowered_for_cuda(gradient, problem.inputs, np.zeros(problem.size))


@pytest.mark.parametrize("sampler", ["nuts", "chees", "rw", "jump"])
def test_vectorised_samplers_lower_for_cuda(sampler, monkeypatch):
    class Lowered(Exception):
        pass

    def lower(static, *arrays):
        lowered_for_cuda(lambda *arrays: transition.advance_all.function(static, *arrays), *arrays)
        raise Lowered

    monkeypatch.setattr(chains, "advance_all", lower)
    model = cases.module("occupancy").model()
    with pytest.raises(Lowered):
        model.select(vectorize=True) if sampler == "jump" else model.sample(sampler, vectorize=True)
