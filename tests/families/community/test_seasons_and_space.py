import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxeco as je
from jaxeco.core import evaluation
from jaxeco.core.specification import Point
from tests.quiet import quietly


def table(sites=30, seasons=3, species=5):
    rng, axes = np.random.default_rng(0), ["site", "year", "species", "visit"]
    levels = [range(sites), range(2001, 2001 + seasons), list("abcdefgh")[:species], [1, 2, 3]]
    rows = pd.MultiIndex.from_product(levels, names=axes).to_frame(index=False)
    east, north = rng.uniform(0, 10, (2, sites))[:, rows["site"]]
    psi = special.expit(3 * np.sin(east / 2) * np.where(rows["species"] < "d", 1, -1))
    present = rng.uniform(size=len(rows) // 3).repeat(3) < psi
    y = present * (rng.uniform(size=len(rows)) < 0.6)
    return rows.assign(y=1.0 * y, east=east, north=north, x=rng.normal(size=sites)[rows["site"]])


def survey(rows, **options):
    return je.Survey.from_long(rows, "y", "site", "visit", species="species", **options)


@pytest.mark.parametrize("ragged", [False, True])
def test_seasons_count_as_further_sites(ragged):
    rows = table(sites=120)
    if ragged:
        rows = table(sites=120, seasons=12)
        rows = rows[(rows["site"] + rows["year"]) % 12 == 0]
    stacked = rows.assign(site=rows["site"] * 10_000 + rows["year"])
    seasons, sites = (
        je.community(data, "~ x", pool=7)._spec
        for data in (survey(rows, season="year"), survey(stacked))
    )
    assert seasons.data.listed == ragged
    point = Point(seasons.parameters.start + 0.1, np.linspace(-1, 1, seasons.effect_count)).at(None)
    np.testing.assert_allclose(evaluation.logliks(seasons, point), evaluation.logliks(sites, point))
    simulated = seasons.simulate(np.random.default_rng(0), point.at(0)).data
    assert np.array_equal(simulated.made, seasons.data.made)
    for statistic in seasons.family.statistics().values():
        ours, theirs = (statistic(*x.arguments(point.at(0)), x.data) for x in (seasons, sites))
        assert ours == pytest.approx(theirs)


def test_a_survey_of_seasons_and_species():
    rows = table()
    data = survey(rows, season="year")
    assert data.y.shape == (30, 3, 5, 3)
    found = quietly(
        survey,
        rows[rows["y"] > 0],
        season="year",
        surveyed=rows[["site", "year", "visit"]].drop_duplicates(),
    )
    ours, theirs = (each.summary()["species"].index for each in (found, data))
    order = ours.get_indexer(theirs)
    np.testing.assert_array_equal(found.y[:, :, order], data.y)
    by_species = rows.groupby(["species", "site"])["y"].max().groupby("species").mean()
    np.testing.assert_allclose(data.summary()["species"]["naive occupancy"], by_species)
    with pytest.raises(je.DataError, match="Pass factors= too"):
        je.community(data, spatial=("east", "north"))
    with pytest.raises(je.DataError, match="two columns"):
        je.community(data, factors=1, spatial="east")


@pytest.mark.slow
def test_occupancy_by_season_is_occupancy_of_site_seasons():
    rows = table().query("species == 'a'")
    by_season = je.occupancy(
        je.Survey.from_long(rows, "y", "site", "visit", "year"), "~ east"
    ).mle()
    stacked = je.occupancy(
        je.Survey.from_long(rows, "y", ["site", "year"], "visit"), "~ east"
    ).mle()
    np.testing.assert_allclose(by_season.summary(), stacked.summary(), atol=1e-6)
    np.testing.assert_allclose(by_season.latent(), stacked.latent(), atol=1e-6)
    assert by_season.latent_total(draws=50).index.tolist() == [2001, 2002, 2003]


@pytest.mark.release
def test_spatial_factors_predict_new_places_and_their_richness(tmp_path):
    data = survey(table(sites=50, seasons=2, species=6), season="year")
    model = je.community(data, pool=8, factors=1, spatial=("east", "north"))
    wide = {"occupancy_sd[species]": 6}  # or no species could exist and go unseen
    quietly(model.sample, draws=300, warmup=250, chains=1, fixed=wide).save(tmp_path / "fit.nc")
    fit = je.load(tmp_path / "fit.nc")
    assert fit.predict("site_richness").index.names == ["site", "season"]
    assert fit.gof(5).notna()["p_value"].all()
    places = {"east": [3.1, 9.4], "north": 5}
    first, last = (fit.predict("occupancy", places | {"species": x})["estimate"] for x in "af")
    assert first[0] > 0.75 > 0.3 > first[1]
    assert last[1] > 0.7 > 0.25 > last[0]
    own = fit.predict("occupancy").loc["a", 0].iloc[0]
    again = fit.predict("occupancy", data.site_covs.iloc[:1].assign(species="a")).iloc[0]
    np.testing.assert_allclose(own, again)

    # An unseen species counts as far as it exists, which its drawn existence shows too.
    everyone = data.site_covs.iloc[:12]
    seen = sum(fit.predict("occupancy", everyone.assign(species=x))["estimate"] for x in "abcdef")
    further = fit.predict("site_richness", everyone)["estimate"] - seen
    assert 1e-6 < further.min() <= further.max() < fit.coef["richness"] - 6 + 0.02
