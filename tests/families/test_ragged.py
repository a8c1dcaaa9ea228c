"""A survey held as a list of visits gives what the same survey gives as a rectangle."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.core import density, evaluation
from jaxeco.core.packing import FEW_GRADIENTS, pack
from jaxeco.core.specification import Point
from jaxeco.data.base import as_dataset, records_of
from jaxeco.formula import encoding
from jaxeco.results.checks import goodness
from jaxeco.results.latent import states
from jaxeco.runtime.devices import Hardware

DETECTION = "~ scale(w) + scale(x) + offset(w / 3)"
MODELS = {
    "occupancy": (je.occupancy, None, {"detection": f"{DETECTION} + (0 + w|who) + (1|site)"}),
    "dynamic": (je.dynamic_occupancy, "season", {"detection": "~ season + scale(x)"}),
    "royle_nichols": (je.royle_nichols, None, {"detection": DETECTION}),
    "nmixture": (je.nmixture, None, {"detection": DETECTION, "abundance": "~ x"}),
    "betabinomial": (je.nmixture, None, {"mixture": "negbin", "counts": "betabinomial"}),
    "removal": (je.removal, None, {"detection": DETECTION}),
    "site_nmixture": (je.site_nmixture, None, {}),
    "trend": (je.trend_nmixture, "season", {"detection": DETECTION}),
    "community": (je.community, "species", {"detection": "~ scale(w)", "pool": 5}),
    "richness": (je.richness, "species", {}),
}
COUNTS = ("nmixture", "betabinomial", "removal", "site_nmixture", "trend")
SLOW = ("nmixture", "removal", "betabinomial", "trend", "community", "richness", "royle_nichols")


def table(axis=None, *, counts=False, sites=70, busiest=90):
    """Most sites have up to three visits, some have none, and one has very many."""
    rng = np.random.default_rng(3)
    made = rng.integers(4, size=(sites, 3 if axis == "season" else 1))
    made[5, 0] = busiest
    site, season = np.divmod(np.repeat(np.arange(made.size), made.ravel()), made.shape[1])
    rows = pd.DataFrame({"site": site, "x": rng.normal(size=sites)[site]})
    rows = rows.assign(w=rng.normal(size=len(rows)), who=rng.integers(4, size=len(rows)))
    if axis == "season":
        rows["season"] = season
    if axis == "species":
        rows = rows.merge(pd.DataFrame({"species": [*"abc"]}), how="cross")
    there = rng.poisson(2, sites)[rows["site"]]
    y = rng.binomial(there if counts else np.minimum(there, 1), 0.4).astype(float)
    y[rows["site"] == rows["site"].iloc[-1]] = np.nan
    return rows.assign(y=y)


def survey(rows, axis=None):
    return je.Survey.from_long(rows, "y", "site", **({axis: axis} if axis else {}))


def both_layouts(name, monkeypatch):
    build, axis, options = MODELS[name]
    rows = table(axis, counts=name in COUNTS, busiest=130)
    listed = build(survey(rows, axis), **options)._spec
    monkeypatch.setattr("jaxeco.data.survey.records._SMALL", np.inf)
    rectangle = build(survey(rows, axis), **options)._spec
    assert (listed.data.listed, rectangle.data.listed) == (True, False)
    return listed, rectangle


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=pytest.mark.release if x in SLOW else ()) for x in MODELS]
)
def test_both_layouts_give_the_same_numbers(name, monkeypatch, x64):
    specs, rng = both_layouts(name, monkeypatch), np.random.default_rng(0)
    parameters = specs[0].parameters
    np.testing.assert_allclose(parameters.start, specs[1].parameters.start, atol=1e-12)
    values = parameters.start + np.linspace(0.1, 0.3, parameters.size)
    point = Point(values, rng.normal(size=specs[0].effect_count) if specs[0].effects else None)

    def numbers(spec):
        structure, inputs = pack(spec, FEW_GRADIENTS, Hardware())
        padded = np.pad(values, (0, len(inputs.held) - len(values)))
        total, gradient = jax.jit(jax.value_and_grad(density.loglik, 2), static_argnums=0)(
            structure, inputs, padded, point.effects
        )
        statistics = goodness.choose_statistics(spec, None)
        return [
            total,
            gradient[: len(values)],
            states.summarise(spec, point.at(None), 0.9).to_numpy(),
            goodness.measure(statistics, spec.arguments(point), spec.data),
            *spec.family.compared(*spec.arguments(point), spec.data)[:1],
            *spec.family.fingerprint(spec.data),
        ]

    for found, expected in zip(*map(numbers, specs), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_both_layouts_simulate_alike(name, monkeypatch):
    """Each group's total has the same mean, and the same mean square."""
    specs, rng = both_layouts(name, monkeypatch), np.random.default_rng(0)
    point = Point(specs[0].parameters.start + 0.2)

    def moments(spec):
        simulated = [spec.simulate(rng, point).data for _ in range(150)]
        assert all(np.array_equal(each.made, spec.data.made) for each in simulated)
        shares = np.array([x.total(x.y) / np.maximum(x.total(x.made), 1) for x in simulated])
        return np.stack([shares, shares**2]).reshape(2, len(shares), -1).mean(2)

    listed, rectangle = map(moments, specs)
    error = np.sqrt((listed.var(1) + rectangle.var(1)) / 150)
    assert (abs(listed.mean(1) - rectangle.mean(1)) < 4 * error).all()


@pytest.mark.slow
def test_some_units_of_a_list_can_be_evaluated_alone(monkeypatch):
    spec = both_layouts("dynamic", monkeypatch)[0]
    points, some = Point(spec.parameters.start + 0.3).at(None), np.array([2, 5, 6, 30])
    whole = evaluation.logliks(spec, points)
    np.testing.assert_allclose(evaluation.logliks(spec.only(some), points), whole[:, some])


@pytest.mark.release
def test_a_fit_with_random_effects_is_the_same_in_both():
    listed, formula = survey(table(sites=150)), "~ w + (1|who)"
    rectangle = as_dataset(records_of(listed).as_rectangle())
    held = {"detection_sd[who]": 0.5}
    fits = [je.occupancy(each, "~ x", formula).mle(held) for each in (listed, rectangle)]
    for call in ("summary", "random_effects", "latent"):
        pd.testing.assert_frame_equal(*(getattr(fit, call)() for fit in fits), atol=1e-5)
    assert je.rank(fits)["delta"].max() < 1e-6


def test_dropping_and_the_rows_that_users_see():
    rows = table(counts=True)
    second = rows.index[rows["site"] == 5][1]
    rows.loc[second, "w"] = np.nan
    with pytest.raises(je.DataError, match="'w' is missing at site 5, visit 2"):
        je.removal(survey(rows.assign(y=rows["y"].fillna(0))), detection="~ w")
    rows = pd.concat([rows, rows[rows["site"] == 5]], ignore_index=True)
    with pytest.warns(je.FitWarning, match=r"Dropped 179 observation\(s\), at 1 of"):
        model = je.removal(survey(rows), detection="~ w", missing="drop")
    assert model._spec.data.listed
    assert np.isnan(as_dataset(model._spec.data).y[survey(rows).labels["site"] == 5]).sum() == 179


@pytest.mark.slow
def test_a_busy_site_costs_only_its_visits(tmp_path):
    rng = np.random.default_rng(0)
    site = np.r_[np.repeat(np.arange(1, 5_001), 2), np.zeros(21_000, int)]
    w, occupied = rng.normal(size=len(site)), np.r_[True, rng.uniform(size=5_000) < 0.6]
    rows = pd.DataFrame({"site": site, "w": w})
    rows["y"] = occupied[site] & (rng.logistic(size=len(site)) < w)
    data = survey(rows)
    assert "5,001 sites x 21,000 visits\n  31,000 observations" in repr(data)
    fit = je.occupancy(data, detection="~ w").mle()
    assert (abs(fit.coef - [np.log(1.5), 0, 1]) < 3 * fit.se).all()

    p = 1 / (1 + np.exp(-fit.coef.iloc[1] - fit.coef.iloc[2] * w))
    psi, by_site = fit.predict("occupancy")["estimate"].iloc[0], rows.groupby("site")["y"].any()
    if_occupied = np.log(psi) + np.bincount(site, np.log(np.where(rows["y"], p, 1 - p)))
    by_hand = np.where(by_site, if_occupied, np.logaddexp(if_occupied, np.log1p(-psi)))
    assert fit.loglik == pytest.approx(by_hand.sum(), abs=1e-7)

    # The rectangle would have over 100 million rows, so there is one for each visit made.
    predicted = fit.predict("detection")
    np.testing.assert_allclose(predicted["estimate"], p[np.argsort(site, kind="stable")])
    assert predicted.index[-1] == (5_000, 2)
    assert fit.residuals(by="observation", simulations=20).index.equals(predicted.index)
    assert fit.gof(3, statistic=lambda seen, expected: seen.size)["observed"].item() == 31_000
    fit.save(tmp_path / "fit.nc")
    assert (tmp_path / "fit.nc").stat().st_size < 2_000_000
    assert je.load(tmp_path / "fit.nc").predict("detection").equals(predicted)


def test_y_is_the_rectangle():
    rows = table("season")
    data = survey(rows.sample(frac=1, random_state=0).sort_index(), "season")
    assert records_of(data).listed
    site = data.labels["site"].get_indexer(rows["site"])
    visit = rows.groupby(["site", "season"]).cumcount()
    np.testing.assert_array_equal(data.y[site, rows["season"], visit], rows["y"])
    assert np.isfinite(data.y).sum() == rows["y"].count()
    assert records_of(je.Survey(data.y)).listed


@pytest.mark.slow
def test_a_design_held_as_its_distinct_rows_is_the_same(monkeypatch, x64):
    data, formulas = survey(table("season", sites=900), "season"), "~ factor(who) * season"
    dense = je.dynamic_occupancy(data, detection=formulas)._spec
    monkeypatch.setattr(encoding, "_LARGE", 0)
    distinct = je.dynamic_occupancy(data, detection=formulas)._spec
    assert distinct.predictors["detection"].raw.matrix.shape == (12, 12)
    values = dense.parameters.start + np.linspace(-0.5, 0.5, dense.parameters.size)
    np.testing.assert_allclose(
        *(x.parameters.prior_arrays()[0].rows for x in (dense, distinct)), atol=1e-12
    )
    structure, inputs = pack(distinct, FEW_GRADIENTS._replace(entries=0), Hardware())
    assert inputs.designs["detection"].rows is not None
    total = jax.jit(density.loglik, static_argnums=0)(structure, inputs, values)
    np.testing.assert_allclose(total, evaluation.logliks(dense, Point(values).at(None)).sum())


def test_the_woodpecker_atlas(field_data):
    rows = je.read_table(field_data / "spotted_woodpecker.csv")
    data = je.Survey.from_long(rows.assign(y=rows["y"].clip(upper=1)), "y", "site", season="year")
    detection = "~ scale(jdate) + I(scale(jdate)^2) + log(nsurvey)"
    with pytest.warns(je.FitWarning, match="boundary"):  # five of the 50 yearly rates
        fit = je.dynamic_occupancy(data, "~ 1", "~ season", "~ season", detection).mle()
    assert (len(fit.coef), fit.loglik) == (55, pytest.approx(-18136.298, abs=1e-3))
