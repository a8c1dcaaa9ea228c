"""Communities of the other families, against each species fitted as a model of its own."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.core import evaluation
from jaxeco.core.protocols import LatentStates
from jaxeco.core.specification import Point
from jaxeco.data.base import as_dataset, records_of
from tests import monitoring
from tests.families.community import intercepts

NAMES, SITES = ["wren", "tit", "jay"], 9


def survey(*, seasons=False, binary=False, listed=False, falling=False):
    rng = np.random.default_rng(0)
    axes = {"plot": range(10, 10 + SITES), "year": [2001, 2002, 2003][: 1 + 2 * seasons]}
    axes |= {"bird": NAMES, "visit": [1, 2, 3]}
    table = pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)
    mean = 4 / 2.0 ** table["visit"] if falling else 0.9  # as removals must
    y = np.where(rng.random(len(table)) < 0.15, np.nan, rng.poisson(mean, len(table)))
    table["y"] = np.minimum(y, 1) if binary else y
    table["x"], table["w"] = np.sin(table["plot"]), rng.normal(size=len(table))
    table["mass"] = table["bird"].map({"wren": -1, "tit": 0, "jay": 2.0})
    data = je.Survey.from_long(table, "y", "plot", "visit", "year" if seasons else None, "bird")
    return as_dataset(records_of(data).as_list()) if listed else data


def detections():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"point": rng.integers(SITES, size=70), "round": rng.integers(1, 3, 70)})
    table = table.assign(bird=np.resize(NAMES, 70), distance=rng.uniform(0, 100, 70))
    table = pd.concat([table, pd.DataFrame({"point": [SITES], "round": 1})], ignore_index=True)
    table["mass"] = table["bird"].map({"wren": -1, "tit": 0, "jay": 2.0})
    return table.assign(x=np.sin(table["point"]), w=np.cos(table["point"] + table["round"]))


def points(**options):
    ids = ["point", "round"]
    return je.Transects(detections(), "point", ids, 90, area_unit="ha", species="bird", **options)


COUNTS = {"abundance": "~ x", "detection": "~ w"}
DISTANCES = {"density": "~ x", "detection": "~ w"}
PERIODS = {"availability": "~ 1"}
SUBJECTS = {
    "nmixture": (survey, COUNTS | {"mixture": "negbin"}),
    "nmixture-listed": (lambda: survey(seasons=True, listed=True), COUNTS),
    "nmixture-available": (lambda: survey(seasons=True), COUNTS | PERIODS),
    "removal": (lambda: survey(seasons=True), COUNTS | {"intervals": [2, 3, 5]}),
    "removal-listed": (lambda: survey(seasons=True, listed=True, falling=True), COUNTS | PERIODS),
    "multinomial_nmixture": (survey, {"abundance": "~ x", "histories": ["01", "10", "11"]}),
    "royle_nichols": (lambda: survey(binary=True), COUNTS),
    "counts": (lambda: survey(seasons=True), {"abundance": "~ x", "mixture": "tweedie"}),
    "counts-listed": (lambda: survey(listed=True), {"abundance": "~ x + w"}),
    "dynamic_occupancy": (lambda: survey(seasons=True, binary=True), {"colonization": "~ x"}),
    "occupancy-available": (lambda: survey(seasons=True, binary=True), PERIODS),
    "distance_sampling": (points, DISTANCES | {"key": "hazard"}),
    "distance_sampling-available": (
        lambda: points(cutpoints=[0, 30, 90]),
        DISTANCES | PERIODS | {"site": "point"},
    ),
}
USUAL = "removal", "counts-listed", "dynamic_occupancy"
ALL = [
    pytest.param(x, marks=pytest.mark.slow if x in USUAL else pytest.mark.release) for x in SUBJECTS
]


def community(name, **more):
    data, options = SUBJECTS[name]
    return je.community(data(), model=name.partition("-")[0], **options | more)


@pytest.mark.parametrize("name", ALL)
def test_each_species_has_its_own_models_likelihood_and_means(name):
    model = community(name)
    spec, effects = model._spec, np.random.default_rng(1).normal(0, 0.3, model._spec.effect_count)
    point = Point(spec.parameters.start + 0.1, effects)
    logliks = evaluation.logliks(spec, point.at(None))[0]
    means = spec.family.expected(*spec.arguments(point), spec.data)
    means = spec.family.response(spec.data).shown(means)
    states = isinstance(spec.family, LatentStates)
    size = states and (spec.family.latent_state(spec.data).size or 8)
    pmf = states and evaluation.latent_mean(spec, point.at(None), size, 0)
    for k, bird in enumerate(NAMES):
        data, options = SUBJECTS[name]
        own = getattr(je, name.partition("-")[0])(data().sel(species=bird), **options)._spec
        values = pd.Series(point.values, model.labels)
        for term in spec.effect_terms:
            values[f"{term.part}[{term.about}]"] += effects[term.span][term.levels.index(bird)]
        at = Point(values[own.parameters.labels].to_numpy())
        assert evaluation.logliks(own, at.at(None)).sum() == pytest.approx(logliks[k], 1e-10)
        made = ~np.isnan(own.family.response(own.data).values)
        expected = own.family.expected(*own.arguments(at), own.data)
        np.testing.assert_allclose(means[k][made], expected[made])
        if states:
            np.testing.assert_allclose(pmf[:, k], evaluation.latent_mean(own, at.at(None), size, 0))


@pytest.mark.parametrize("name", ["removal", "counts-listed", "distance_sampling"])
def test_a_trait_shifts_the_mean_and_does_not_vary(name):
    part = "density" if name[0] == "d" else "abundance"
    labels = community(name, **{part: "~ x * mass"}).labels
    assert {f"{part}[mass]", f"{part}[x:mass]"} <= {*labels}
    own = [x for x in labels if x.startswith(f"{part}_sd")]
    assert own == [f"{part}_sd[species]", f"{part}_sd[x|species]"]


@pytest.mark.parametrize("name", ["removal", "counts-listed"])
@pytest.mark.slow
def test_factors_are_an_offset_for_each_species_and_site(name):
    spec, plain = community(name, factors=2)._spec, community(name)._spec
    z = np.random.default_rng(0).normal(size=spec.nuisance)
    point = Point(spec.parameters.start, np.zeros(spec.effect_count), z.ravel())
    eta, extras = spec.arguments(point)
    added = extras["loading_sd"] * z[:, SITES:].T @ z[:, :SITES]
    cells = spec.family.parts(spec.data)["abundance"].cells
    moved = added.ravel()[cells.positions("species", "site")].reshape(cells.shape)
    eta_with = eta | {"abundance": eta["abundance"] + moved}
    by_hand = evaluation.loglik_on_host(plain.family, eta_with, {}, plain.observed)
    np.testing.assert_allclose(evaluation.logliks(spec, point.at(None))[0], by_hand)
    means = spec.family.expected(eta, extras, spec.data)
    np.testing.assert_allclose(means, plain.family.expected(eta_with, {}, plain.data))


def test_transects_of_many_species():
    table, data = detections(), points()
    for bird in NAMES:
        own = table.assign(distance=table["distance"].where(table["bird"] == bird))
        alone = je.Transects(own.drop(columns=["bird", "mass"]), "point", ["point", "round"], 90)
        pd.testing.assert_series_equal(data.sel(species=bird).distances, alone.distances)
        np.testing.assert_array_equal(data.sel(species=bird).counts, alone.counts)
    together = je.Transects(table, "point", ["point", "round"], 90, area_unit="ha")
    assert data.summary()["totals"].equals(together.summary()["totals"])
    assert "species: 'wren', 'tit', 'jay'" in repr(data)
    flat = table.rename(columns={"point": "Sample.Label"}).assign(Effort=1)
    assert je.Transects.from_flatfile(flat, "point", 90, species="bird").counts.shape == (30,)


def test_counts_by_species_come_in_any_order():
    table = pd.DataFrame({"sp": [*"baab"], "point": [2, 1, 2, 1], "near": [1, 2, 3, None]})
    table["far"] = table["near"] * 10

    def read(rows):
        options = {"sample": "point", "species": "sp"}
        return je.Transects.from_counts(rows, ["near", "far"], [0, 5, 9], "point", **options)

    assert read(table).sel(species="a").counts.tolist() == [[3, 30], [2, 20]]
    np.testing.assert_array_equal(read(table).sel(species="b").counts, [[1, 10], [np.nan] * 2])
    with pytest.raises(je.DataError, match="b has no row for the sample 1"):
        read(table[:3])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: community("nmixture", density="~ x"), "has no density. It takes abundance"),
        (lambda: community("counts", detection="~ x"), "has no detection"),
        (lambda: community("nmixture", link="probit"), "has no link"),
        (lambda: community("nmixture", pool=9), "pool is for occupancy"),
        (lambda: community("dynamic_occupancy", factors=1), "no one rate"),
        (lambda: community("nmixture", abundance="~ species"), "varies by species already"),
        (lambda: community("occupancy-available", false_positives="~ 1"), "no false_positives"),
        (lambda: je.community(survey(), model="multinomial_nmixture"), "needs histories="),
        (lambda: je.community(survey(), model="cjs"), "model"),
        (lambda: je.community(survey()), 'community\\(survey, model="nmixture"\\)'),
        (lambda: je.community(points()), 'model="distance_sampling"'),
        (lambda: je.distance_sampling(points()), r"transects\.sel\(species="),
        (lambda: je.detection_function(points()), "is of one species"),
        (lambda: points().sel(species="wran"), "wren"),
        (lambda: je.community(points().sel(species="tit"), model="distance_sampling"), "species="),
    ],
)
def test_refusals(call, words):
    with pytest.raises(je.DataError, match=words):
        call()


def test_missing_covariates_are_dropped_and_values_held_by_species():
    table = pd.DataFrame({"site": np.repeat(range(20), 2), "bird": ["a", "b"] * 20})
    table = table.assign(y=np.arange(40) % 3, x=np.where(table["site"] == 4, np.nan, table["site"]))
    data = je.Survey.from_long(table, "y", "site", species="bird")
    hold = {"abundance": {"species == 'b' & site == 7": 0.25}}
    with pytest.warns(je.FitWarning, match="Dropped 2 ") as caught:
        spec = je.community(data, model="counts", abundance="~ x", missing="drop", hold=hold)._spec
    assert len(caught) == 1
    assert np.isnan(spec.data.y[:, :, 0]).nonzero()[0].tolist() == [4, 4]
    assert np.argwhere(spec.predictors["abundance"].held == 0.25).tolist() == [[1, 7]]


@pytest.mark.release
@pytest.mark.parametrize("factors", [0, 1])
@pytest.mark.parametrize(
    "name", ["removal-listed", "dynamic_occupancy", "distance_sampling-available"]
)
def test_every_method_answers(name, factors, tmp_path):
    if factors and name == "dynamic_occupancy":
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", je.FitWarning)  # the runs are short
        model = community(name, factors=factors)
        fit = model.sample(draws=20, warmup=30, chains=1) if factors else model.mle()
        spec = fit._spec
        for part in [x for x in spec.family.quantities(spec.data) if x != "correlation"]:
            rows, total = fit.predict(part), fit.total(part)
            assert rows.index.names[0] == "species"
            assert total.index.unique("species").tolist() == NAMES
        state = next(iter(spec.predictors))
        own = fit.predict(state).loc["tit"].iloc[0]["estimate"]
        x = np.sin(10 if isinstance(fit.data, je.Survey) else 0)
        new = fit.predict(state, {"bird": ["tit"], "x": [x]})["estimate"].iloc[0]
        assert (new == pytest.approx(own)) != bool(factors)  # a new site has no scores
        assert fit.latent().index.names[0] == "species"
        assert fit.latent_total(draws=8).index.names[0] == "species"
        assert fit.gof(2, by="species").index.tolist() == NAMES
        assert "co-occurrence" in fit.gof(2).index
        assert len(fit.residuals(by="observation", simulations=20)) == len(fit.fitted())
        assert type(fit.simulate()) is type(fit.data)
        fit.report(tmp_path / "fit.html")
        plt.close("all")
        fit.save(tmp_path / "fit.nc")
        pd.testing.assert_frame_equal(
            je.load(tmp_path / "fit.nc").predict(state), fit.predict(state)
        )


def beside_spabundance(name, variances, folder):
    """A fit under its priors, and how many of its SDs each mean is from its own."""
    build = getattr(monitoring, name)
    fit = build(folder, priors=monitoring.peers_priors(build(folder), variances)).sample()
    peer = pd.DataFrame(monitoring.PEERS[name]["community"]).T
    peer = peer.iloc[np.argsort(peer.index.str.contains("_sd"), kind="stable")]
    return fit, (fit.coef - peer["mean"].to_numpy()) / peer["sd"].to_numpy()


@pytest.mark.release
def test_the_community_of_distances(field_data):
    """spAbundance's chains had not converged, so its means hold only to half an SD."""
    variances = {"density": 100, "detection": 100}
    assert beside_spabundance("community_distances", variances, field_data)[1].abs().max() < 0.5


@pytest.mark.release
def test_the_community_of_counts(field_data):
    """spAbundance's chains had not crossed the rare species' ridges, so quadrature judges those."""
    variances = {"abundance": 100, "detection": 2.72}
    fit, apart = beside_spabundance("community_counts", variances, field_data)
    means = ["abundance[Intercept]", "detection[Intercept]"]
    ridge = [*means, "abundance_sd[species]", "detection_sd[species]"]
    assert apart.drop(ridge).abs().max() < 0.5
    table = pd.read_csv(field_data / "hubbard_brook_counts.csv")
    elev = (table["elevation"] - 600) / 150
    covariates = {
        "abundance": {"elev": elev, "I(elev^2)": elev**2},
        "detection": {"day": (table["day"] - 170) / 10, "tod": (table["tod"] - 450) / 80},
    }
    effects = pd.Series(fit._points.effects.mean(0))
    own = {x.label: effects[x.span].set_axis(x.levels) for x in fit._spec.effect_terms}
    for column, (part, values) in zip(("state", "visit"), covariates.items(), strict=True):
        slopes = {x: fit.coef[f"{part}[{x}]"] + own[f"{part}[{x}|species]"] for x in values}
        table[column] = sum(table["species"].map(slopes[x]) * values[x] for x in values)
    errors = (intercepts.posterior_means(table) - fit.coef[ridge]) / fit.se[ridge]
    assert errors.abs().max() < 0.3  # holding the slopes is itself an approximation
