import json
from pathlib import Path

import numpy as np
import pytest

import jaxeco as je
from tests.effects.known import counted
from tests.quiet import quietly

PEER = json.loads((Path(__file__).parents[1] / "reference" / "correlated_slopes.json").read_text())
Y, COLUMNS = PEER["data"]["y"], {name: PEER["data"][name] for name in "xwg"}


@pytest.mark.slow
@pytest.mark.parametrize("terms", PEER["fits"])
def test_laplace_matches_lme4(terms):
    fit, peer = counted(Y, f"~ x + w + ({terms})", **COLUMNS).mle(nodes=1), PEER["fits"][terms]
    count, cor = len(peer["sd"]), np.array(peer["cor"])
    expected = [*peer["coef"], *peer["sd"], *cor[0, 1:]]
    if count == 3:
        expected.append((cor[1, 2] - cor[0, 1] * cor[0, 2]) / np.sqrt((1 - cor[0, 1:] ** 2).prod()))
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-3)
    np.testing.assert_allclose((fit.coef - expected) / fit.se, 0, atol=0.02)
    np.testing.assert_allclose(fit.se[:3], peer["se"], rtol=0.02)
    effects = fit.random_effects()["estimate"].to_numpy().reshape(count, -1)
    np.testing.assert_allclose(effects[:, :3].T, peer["effects"], atol=2e-3)
    if count == 2:
        b = fit.coef.to_numpy()
        variance = b[3] ** 2 + 4 * b[4] ** 2 + 4 * b[3] * b[4] * b[5]
        mean = fit.predict("abundance", {"x": 2, "w": 0}, groups="mean")["estimate"].item()
        assert mean == pytest.approx(np.exp(b[0] + 2 * b[1] + variance / 2))


def test_labels_and_limits():
    assert counted(Y, "~ (1 + x + w|g)", **COLUMNS).labels[1:] == [
        "abundance_sd[g]",
        "abundance_sd[x|g]",
        "abundance_sd[w|g]",
        "abundance_cor[x|g]",
        "abundance_cor[w|g]",
        "abundance_partial_cor[x,w|g]",
    ]
    with pytest.raises(je.DataError, match="two bars"):
        counted(Y, "~ (poly(x, 9)|g)", **COLUMNS)
    with pytest.raises(je.DataError, match="g is there twice"):
        counted(Y, "~ (x|g) + (1|g)", **COLUMNS)


@pytest.mark.release
@pytest.mark.parametrize("groups", [5, 30])
def test_an_interval_covers_or_the_fit_warns_of_few_groups(groups):
    rng, group = np.random.default_rng(0), np.repeat(np.arange(groups), 120 // groups)
    covered, warned = [], []
    for _ in range(200):
        y = rng.poisson(np.exp(2 + rng.normal(0, 0.6, groups)[group]))
        fit = quietly(counted(y, "~ (1|group)", group=group).mle)
        lower, upper = fit.summary().loc["abundance[Intercept]", ["lower", "upper"]]
        covered.append(lower < 2 < upper)
        warned.append(any(each.startswith("Little replication") for each in fit.warnings))
    # t theory gives 85% and 94%. The standard errors are 2.5 and 1.7 points.
    assert np.mean(covered) == pytest.approx(0.85 if groups == 5 else 0.94, abs=0.055)
    assert set(warned) == {groups == 5}


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["(0 + treated|group)", "(1 + treated||group)"])
@pytest.mark.parametrize("groups", [4, 20])
def test_only_the_groups_that_have_a_slope_replicate_it(groups, formula):
    rng, group = np.random.default_rng(0), np.repeat(np.arange(20), 6)
    treated = 1.0 * (group < groups) * (np.arange(120) % 2)
    y = rng.poisson(np.exp(2 + treated * rng.normal(0, 0.6, 20)[group]))
    fit = quietly(counted(y, f"~ treated + {formula}", group=group, treated=treated).mle)
    said = [each for each in fit.warnings if each.startswith("Little replication")]
    assert [each.count("about 4 independent") for each in said] == [1] * (groups == 4)
