"""The further survey families against unmarked, with no starting values given."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import logit
from scipy.special import expit

import jaxeco as je
from benchmarks import survey_data
from jaxeco.core import evaluation
from jaxeco.core.specification import Point
from tests.quiet import quietly

FOLDER = Path(__file__).parents[1] / "reference"
PEERS = json.loads((FOLDER / "survey_fits.json").read_text())
PEERS |= json.loads((FOLDER / "simulated_survey_fits.json").read_text())

pytestmark = pytest.mark.slow


def check(name, fit, order=None, last=None):
    """`order` gives our position of each of the peer's estimates. `last` puts ours on its scale."""
    peer, table = PEERS[name], fit.summary().to_numpy()[:, :2].copy()
    if last is not None:
        table[-1] = fit.derive(lambda b: last(b[fit.coef.index[-1]])).to_numpy()[0, :2]
    coef, se = table[slice(None) if order is None else order].T
    their_coef, their_se = (np.array(list(peer[key].values())) for key in ("coef", "se"))
    assert fit.converged
    np.testing.assert_allclose(fit.loglik, peer["loglik"], rtol=0, atol=1e-3)
    np.testing.assert_allclose((coef - their_coef) / their_se, 0, atol=0.02)
    np.testing.assert_allclose(se, their_se, rtol=0.02)


def simulated(name, *seasons):
    y = np.array(PEERS[name]["y"], float)
    return je.Survey(y.reshape(len(y), *seasons, -1), site_covs={"x": PEERS[name]["x"]})


def test_woodpeckers(field_data):
    with pytest.warns(je.FitWarning, match="Overdispersion"):
        fit = survey_data.woodpeckers(field_data).mle()
    check("woodpecker_open", fit, [0, 1, 2, 4, 3, 5, 6])


def test_voles(field_data):
    table = pd.read_csv(field_data / "water_voles.csv").query("Year == 2009")
    survey = je.Survey.from_wide(table, ["y1", "y2", "y3"])
    check("voles_2009", je.occupancy(survey, false_positives="~ 1").mle())


def test_owls(field_data):
    table = pd.read_csv(field_data / "eagle_owls.csv").query("year == 2009")
    table = table.assign(y=table["y"].clip(upper=2), elev=table["elev"] / 1000)
    survey = je.Survey.from_long(table, "y", "site_name")
    fit = je.multistate_occupancy(survey, "~ 0 + state + state:elev").mle()
    check("owls_2009", fit, [0, 2, 1, 3, 4, 5, 6])


def test_carnivores(field_data):
    check("carnivores_pair", survey_data.carnivores(field_data).mle())


def test_peregrines(field_data):
    table = pd.read_csv(field_data / "peregrines.csv")
    table = table.assign(ttd=table["ttd"].fillna(table["Tmax"]), hour=table["MinOfDay"] / 100)
    survey = je.Survey.from_long(table, "ttd", "SiteNumber")
    check("peregrines", je.time_to_detection(survey, "Tmax", detection="~ hour").mle())


def test_flycatchers(field_data):
    histories = ["001", "010", "011", "100", "101", "110", "111"]
    y = [f"visit1_{each}" for each in histories]
    survey = je.Survey.from_wide(field_data / "alder_flycatcher.csv", y)
    fit = je.multinomial_nmixture(survey, histories, "~ woody + struct", "~ time.1").mle()
    check("flycatchers", fit)


def test_certain_detections():
    check("certain", je.occupancy(simulated("certain"), "~ x", false_positives="~ 1").mle())


def test_weibull_times():
    model = je.time_to_detection(simulated("weibull"), 8, "~ x", distribution="weibull")
    check("weibull", model.mle(), last=jnp.log)


def test_double_observers():
    model = je.multinomial_nmixture(
        simulated("double"), ["10", "01", "11"], "~ x", "~ 0 + observer"
    )
    check("double", model.mle())


def test_dependent_observers_who_take_turns():
    peer, first = PEERS["dependent"], np.resize(["A", "B"], 100)
    survey = je.Survey(peer["y"], {"x": peer["x"], "first": first, "second": np.roll(first, 1)})
    model = je.multinomial_nmixture(
        survey, ["1.", "01"], "~ x", "~ 0 + who", occasion_covs={"who": ["first", "second"]}
    )
    check("dependent", model.mle())


def test_dynamic_multistate():
    fit = je.multistate_occupancy(simulated("dynamic_states", 3), "~ 0 + state + state:x").mle()
    moves = [f"transition[state[{a}]:to_state[{b}]]" for a in "012" for b in "012" if a != b]
    check("dynamic_states", fit, [0, 2, 1, 3, *map(fit.coef.index.get_loc, moves), 4, 5, 6])


def test_three_species():
    peer = PEERS["three_species"]
    tables = [
        pd.DataFrame(y).assign(site=range(len(y)), species=name, x=peer["x"])
        for name, y in peer["y"].items()
    ]
    table = pd.concat(tables).melt(["site", "species", "x"], var_name="visit", value_name="y")
    survey = je.Survey.from_long(table, "y", "site", "visit", species="species")
    terms = dict.fromkeys(["a:b:c", "b:a", ("a", "c"), "b:c"], "~ 1")
    check("three_species", je.cooccurrence(survey, {"a": "~ x"}, terms).mle())


@pytest.mark.parametrize(
    ("name", "options", "order"),
    [
        ("ricker", {"dynamics": "ricker"}, None),
        ("by_site", {"survival": "~ x", "recruitment": "~ x"}, [0, 3, 4, 1, 2, 5]),
        ("negbin", {"mixture": "negbin"}, [0, 2, 1, 3, 4]),
        ("zip", {"mixture": "zip"}, [0, 2, 1, 3, 4]),
        ("trend", {"dynamics": "trend", "growth": "~ x"}, None),
        ("trend_immigration", {"dynamics": "trend", "immigration": "~ 1"}, [0, 1, 3, 2]),
        ("gompertz", {"dynamics": "gompertz"}, None),
        ("autoregressive", {"dynamics": "autoregressive", "immigration": "~ 1"}, [0, 2, 1, 4, 3]),
    ],
)
def test_open_populations(name, options, order):
    model = je.open_nmixture(simulated(name, 4), max_n=PEERS[name]["max_n"], **options)
    last = {"negbin": lambda x: -jnp.log(x), "zip": logit}.get(name)
    check(name, quietly(model.mle), order, last)


@pytest.mark.parametrize(
    ("name", "options", "order"),
    [
        ("negbin", {"mixture": "negbin"}, [0, 2, 1, 3, 4]),
        ("zip", {"mixture": "zip"}, [0, 2, 1, 3, 4]),
        ("trend", {"dynamics": "trend", "growth": "~ x"}, [0, 1, 2, 3]),
        ("trend_immigration", {"dynamics": "trend", "immigration": "~ 1"}, [0, 1, 3, 2]),
        ("gompertz", {"dynamics": "gompertz"}, [0, 1, 2, 3]),
        ("autoregressive", {"dynamics": "autoregressive", "immigration": "~ 1"}, [0, 2, 1, 4, 3]),
    ],
)
def test_open_likelihoods_at_the_peers_estimates(name, options, order):
    """Closer than the maxima of two optimisers can be held."""
    peer = PEERS[name]
    values = np.array(list(peer["coef"].values()))[order]
    values[-1] = {"negbin": np.exp(-values[-1]), "zip": expit(values[-1])}.get(name, values[-1])
    spec = je.open_nmixture(simulated(name, 4), max_n=peer["max_n"], **options)._spec
    loglik = evaluation.logliks(spec, Point(values[None])).sum()
    assert loglik == pytest.approx(peer["loglik"], abs=1e-5)
