"""The manual's recipes, and like analyses, run on field data and set beside direct computations."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxeco as je
from tests.monitoring import dolphins
from tests.processes import ROOT
from tests.quiet import quietly

PAGE = (ROOT / "docs" / "recipes.md").read_text("utf-8")
RECIPES = dict(re.findall(r'^```python title="needs (.*?)"\n(.*?)^```', PAGE, re.M | re.S))


def cook(files):
    assert len(RECIPES[files].splitlines()) <= 10
    exec(RECIPES[files], names := {})
    plt.close("all")
    return names


@pytest.fixture
def run(field_data, monkeypatch):
    monkeypatch.chdir(field_data)
    return cook


@pytest.fixture
def rng(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return np.random.default_rng(0)


def test_the_crossbills_occupancy_by_year(field_data):
    years = range(1999, 2008)
    visits = [f"det{year % 100:02d}{k}" for year in years for k in (1, 2, 3)]
    survey = je.Survey.from_wide(field_data / "crossbill.csv", y=visits, seasons=years, site="id")
    fit = je.dynamic_occupancy(survey, "~ 1", "~ season", "~ season", "~ season").mle()
    answer = fit.predict("projected_occupancy", by="season")

    def recursion(b):
        psi = [expit(b["occupancy[Intercept]"])]
        for year in range(1999, 2007):
            gamma, phi = (
                expit(b[f"{part}[Intercept]"] + b.get(f"{part}[season[T.{year}]]", 0))
                for part in ("colonization", "persistence")
            )
            psi.append(psi[-1] * phi + (1 - psi[-1]) * gamma)
        return np.array(psi)

    assert answer.index.tolist() == list(range(1999, 2008))
    expected = fit.derive(recursion)
    np.testing.assert_allclose(answer.iloc[:, :2], expected.iloc[:, :2], rtol=1e-6)


def test_the_crossbills_squares_in_switzerland(field_data):
    survey = je.Survey.from_wide(
        field_data / "crossbill.csv", y=["det991", "det992", "det993"], site="id"
    )
    fit = je.occupancy(survey, "~ scale(ele) + I(scale(ele)^2) + scale(forest)").mle()
    squares = je.read_table(field_data / "switzerland.csv").rename(columns={"elevation": "ele"})
    answer = fit.total("occupancy", squares.query("water < 50"))
    land = squares.query("water < 50")
    fitted = fit.data.site_covs[~np.isnan(fit.data.y).all(1)]
    ele, forest = ((land[x] - fitted[x].mean()) / fitted[x].std() for x in ("ele", "forest"))
    design = np.column_stack([1 + 0 * ele, ele, ele**2, forest])
    psi = expit(design @ fit.coef.iloc[:4])
    slope = (psi * (1 - psi)) @ design
    expected = psi.sum(), np.sqrt(slope @ fit.vcov.iloc[:4, :4] @ slope)
    np.testing.assert_allclose(answer.iloc[0, :2], expected)


def test_the_dippers_survival(field_data):
    """The figures are those of Lebreton et al. (1992), as MARK gives them."""
    floods = {"flood": [0, 1, 1, 0, 0, 0]}
    birds = je.read_mark(
        field_data / "dipper.inp",
        {"sex": ["M", "F"]},
        occasion_covs=floods,
        occasions=range(1981, 1988),
    )
    yearly, flood = je.cjs(birds, "~ sex * time").mle(), je.cjs(birds, "~ flood").mle()
    answer = yearly.predict("survival", by=["sex", "time"])
    je.lr_test(flood, yearly)
    by_flood = flood.predict("survival", by="flood")["estimate"]
    np.testing.assert_allclose(by_flood, [0.607, 0.469], atol=1e-3)
    assert flood.aic == pytest.approx(666.10, abs=0.01)
    rows = answer.index.to_frame(index=False)
    assert rows["time"].tolist() == [*range(1981, 1987)] * 2
    np.testing.assert_allclose(answer, yearly.predict("survival", rows))
    yearly = je.cjs(birds, "~ time").mle().predict("survival", by="time")["estimate"]
    np.testing.assert_allclose(yearly, [0.626, 0.454, 0.478, 0.624, 0.608, 0.583], atol=1e-3)
    assert je.cjs(birds, "~ cohort").labels[1] == "survival[cohort[T.1982]]"
    row = quietly(quietly(je.cjs(birds, "~ sex * time", "~ sex * time").mle).gof, 60).iloc[0]
    assert np.isnan(row["c_hat"]) or row["simulated"] > 1


def test_the_mallards_sixty_four_models(run):
    found = run("mallard.csv")
    assert len(found["answer"]) == 64
    direct = je.nmixture(found["survey"], "~ elev", "~ date", "negbin").mle()
    assert found["answer"].loc["abundance(elev) detection(date)", "aicc"] == pytest.approx(
        direct.aicc
    )


@pytest.mark.release
def test_the_dippers_years_vary_less_than_their_estimates(run):
    found = run("dipper.inp")
    free = je.cjs(found["birds"], "~ time").mle().predict("survival", by="time")["estimate"]
    shrunken = found["fit"].predict("survival", by="time")["estimate"]
    assert 0 < shrunken.std() < 0.7 * free.std()
    assert np.corrcoef(shrunken, free)[0, 1] > 0.9
    assert found["answer"]["lower"] < 0.05 < found["answer"]["estimate"] < 0.5


@pytest.mark.release
def test_the_dolphins_surface_is_the_one_that_is_set_beside_dsm(run, field_data):
    model, grid = dolphins(field_data, "tweedie")
    expected = model.mle().total("density", grid, weights="area")
    found = run("gulf_dolphin_segments.csv, observations and grid")
    np.testing.assert_allclose(found["answer"], expected, 2e-3)


def assert_recovered(fit, truth):
    assert (np.abs(fit.coef - truth) < 3 * fit.se).all(), fit


def test_survival_falls_with_each_birds_own_age(rng):
    first = rng.integers(6, size=1500)
    born, alive, seen = 2015 + first - rng.integers(6, size=1500), first < 0, []
    for t in range(8):
        seen.append((first == t) | (alive & (rng.uniform(size=1500) < 0.5)))
        lives = rng.uniform(size=1500) < expit(2 - 0.3 * (2015 + t - born))
        alive = (alive | (first == t)) & lives
    histories = ["".join(map(str, 1 * row)) for row in np.transpose(seen)]
    pd.DataFrame({"ch": histories, "born": born}).to_csv("birds.csv", index=False)
    assert_recovered(cook("birds.csv")["answer"], [2, -0.3, 0])


@pytest.mark.release
def test_cues_and_snapshots_give_the_density_of_animals(rng):
    def write(file, rate, effort, reach, scale):
        counts = rng.poisson(rate * effort * np.pi * (reach / 1000) ** 2, 60)
        table = pd.DataFrame({"Sample.Label": np.repeat(range(60), counts)})
        table["distance"] = reach * np.sqrt(rng.uniform(size=len(table)))
        heard = table[
            rng.uniform(size=len(table)) < np.exp(-((table["distance"] / scale) ** 2) / 2)
        ]
        points = pd.DataFrame({"Sample.Label": range(60), "Effort": effort})
        points.merge(heard, how="left").to_csv(file, index=False)

    write("cues.csv", 200 * 1.5, 10, 100, 45)
    write("cameras.csv", 15 * 0.4 * 42 / 360, 200_000, 15, 7)
    found = cook("cues.csv and cameras.csv")
    for table, truth in [(found["birds"], 200), (found["answer"], 15)]:
        assert table["estimate"].iloc[-1] == pytest.approx(truth, rel=0.1)
        assert table["lower"].iloc[-1] < truth < table["upper"].iloc[-1]


def test_checklists_with_an_x_and_incomplete_ones(rng):
    forest, place = rng.uniform(size=500), np.repeat(range(500), rng.geometric(0.15, 500))
    occupied, minutes = (
        rng.uniform(size=500) < expit(2 * forest - 1),
        rng.integers(5, 400, len(place)),
    )
    complete = rng.uniform(size=len(place)) < 0.8
    seen = complete & occupied[place] & (rng.uniform(size=len(place)) < minutes / (minutes + 100))
    table = {
        "locality_id": [f"L{k}" for k in place],
        "observer_id": "obs1",
        "observation_count": np.where(seen, rng.choice(["X", "1", "10"], len(place)), "0"),
        "all_species_reported": np.where(complete, "TRUE", "FALSE"),
        "duration_minutes": minutes,
        "forest": forest[place],
    }
    pd.DataFrame(table).to_csv("checklists.csv", index=False)
    assert_recovered(cook("checklists.csv")["answer"], [-1, 2, -np.log(100), 1])
