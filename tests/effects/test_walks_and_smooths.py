import numpy as np
import pytest
from scipy.interpolate import BSpline

import jaxeco as je
from tests.effects.known import conditional, counted, maximum
from tests.quiet import quietly

RNG = np.random.default_rng(0)
YEAR = np.repeat(np.delete(np.arange(2001, 2021), [6, 7]), 4)
WALKED = RNG.poisson(np.exp(2 + RNG.normal(0, 0.25, 20).cumsum()[YEAR - 2001]))
X = RNG.uniform(0, 6, 120)
BENT = RNG.poisson(np.exp(1.5 + 0.1 * X + 0.8 * np.sin(1.5 * X)))


def walk(years, sd):
    """A walk less its mean over the fitted years."""
    every = np.arange(1990, 2031)
    centring = np.eye(len(every)) - ((every > 2000) & (every < 2021)) / 20
    whole = centring @ np.minimum.outer(every - 1989, every - 1989) @ centring.T
    return sd**2 * whole[np.ix_(years - 1990, years - 1990)]


def autoregression(years, sd, rho):
    return sd**2 * rho ** abs(np.subtract.outer(years, years))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "covariance", "start"), [("rw", walk, [0.3]), ("ar1", autoregression, [0.5, 0.7])]
)
def test_fits_gaps_and_forecasts_match_a_dense_computation(kind, covariance, start):
    model, ones = counted(WALKED, f"~ {kind}(year)", year=YEAR), np.ones((len(YEAR), 1))
    fit = quietly(model.mle)
    assert [each.split(":")[0] for each in fit.warnings] == ["Little replication"] * (kind == "ar1")
    best, loglik = maximum(WALKED, ones, lambda *x: covariance(YEAR, *x), [2, *start])
    assert fit.loglik == pytest.approx(loglik, abs=1e-5)
    np.testing.assert_allclose((fit.coef - best) / fit.se, 0, atol=0.01)

    new = np.array([1998, 2005, 2007, 2021, 2025])

    def predicted(values):
        whole = covariance(np.r_[new, YEAR], *values[1:])
        pull, precision, _ = conditional(WALKED, values[0], whole[5:, 5:])
        across = whole[:5, 5:]
        return values[0] + across @ pull, whole[:5, :5] - across @ precision @ across.T

    mean, given = predicted(best)
    steps = 1e-5 * np.eye(len(best))
    slopes = np.array([predicted(best + x)[0] - predicted(best - x)[0] for x in steps]).T / 2e-5
    whole = (given + slopes @ fit.vcov.to_numpy() @ slopes.T) * np.exp(np.add.outer(mean, mean))
    table = fit.predict("abundance", {"year": new})
    np.testing.assert_allclose(table["estimate"], np.exp(mean), rtol=1e-3)
    np.testing.assert_allclose(table["se"], np.sqrt(np.diag(whole)), rtol=0.03)
    total = fit.total("abundance", {"year": new})
    assert total["se"].item() == pytest.approx(np.sqrt(whole.sum()), rel=0.03)
    line = fit.plot("effect").lines[0]
    assert line.get_xdata().tolist() == list(range(2001, 2021))
    assert line.get_ydata()[6] == pytest.approx(table["estimate"][2])

    # With the hyperparameters held, the posterior is close to that normal.
    held = fit.coef.iloc[1:].to_dict()
    drawn, plain = (
        x.predict("abundance", {"year": new}) for x in (model.sample(fixed=held), model.mle(held))
    )
    widths = [np.log(x["upper"] / x["lower"]) for x in (drawn, plain)]
    np.testing.assert_allclose(*widths, rtol=0.08)


@pytest.mark.slow
def test_a_smooth_matches_a_dense_p_spline_in_any_units():
    knots = X.min() + np.ptp(X) / 20 * np.arange(-3, 24)
    splines = BSpline.design_matrix(X, knots, 3, extrapolate=True).toarray()
    line, second = np.column_stack([X**0, X]), np.diff(np.eye(23), 2, axis=0)
    bends = splines @ np.linalg.pinv(second)
    bends -= line @ np.linalg.lstsq(line, bends)[0]
    shape = bends @ bends.T / (bends**2).sum() * len(X)
    best, loglik = maximum(BENT, line, lambda sd: sd**2 * shape, [1.5, 0.1, 1])
    fit = counted(BENT, "~ s(x)", x=X).mle()
    assert list(fit.coef.index) == ["abundance[Intercept]", "abundance[x]", "abundance_sd[s(x)]"]
    assert fit.loglik == pytest.approx(loglik, abs=1e-5)
    np.testing.assert_allclose((fit.coef - best) / fit.se, 0, atol=0.01)
    pull = conditional(BENT, line @ best[:2], best[2] ** 2 * shape)[0]
    expected = np.exp(line @ best[:2] + best[2] ** 2 * shape @ pull)
    np.testing.assert_allclose(fit.predict("abundance", {"x": X})["estimate"], expected, rtol=1e-3)

    other = counted(BENT, "~ s(x)", x=1000 * X + 5e4).mle()
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-6)
    beyond = fit.predict("abundance", {"x": [5, 7, 9, np.nan]})
    relative = (beyond["se"] / beyond["estimate"]).to_numpy()
    assert 3 * relative[0] < relative[1] < relative[2] / 3
    assert np.isnan(relative[3])
    assert np.ptp(np.diff(np.log(fit.plot("effect").lines[0].get_ydata()), 2)) > 1e-3

    # New data have the fitted curve, which therefore leaves no trace in the residuals.
    mean = np.mean([fit.simulate(seed).y[:, 0] for seed in range(50)], axis=0)
    assert (abs(mean - expected) < 4.5 * np.sqrt(expected / 50)).all()
    assert abs(np.corrcoef(fit.residuals(), np.sin(1.5 * X))[0, 1]) < 0.2


@pytest.mark.release
def test_a_smooth_with_no_bend_is_its_line_and_gets_no_warning():
    y, new = np.round(np.exp(1.5 + 0.2 * X)), {"x": [0.5, 3, 5.5]}
    fit, line = (counted(y, formula, x=X).mle() for formula in ("~ s(x)", "~ x"))
    assert not fit.warnings
    assert "s(x) in abundance is a straight line" in str(fit)
    curves = (each.predict("abundance", new)["estimate"] for each in (fit, line))
    np.testing.assert_allclose(*curves, rtol=1e-4)
    fit.latent_total()

    plot = np.arange(len(X)) % 20
    (warning,) = quietly(counted(y, "~ s(x) + (1|plot)", x=X, plot=plot).mle).warnings
    assert "without a standard error: 'abundance_sd[plot]'." in warning


@pytest.mark.slow
@pytest.mark.parametrize("plots", [0, 400])
def test_a_straight_smooth_has_the_errors_of_the_bends_that_the_data_allow(plots, tmp_path):
    x, plot = np.tile(np.linspace(0, 6, 4), 400), np.repeat(np.arange(400), 4)
    y = np.round(np.exp(4 + 0.2 * x + bool(plots) * np.linspace(-0.5, 0.5, 400)[plot]))
    model = counted(y, "~ s(x)" + " + (1|plot)" * bool(plots), x=x, plot=plot)
    fit, new = quietly(model.mle), {"x": [0, 3, 7]}
    assert fit._spec.blocks.wide == bool(plots)
    sd = fit._found.bent[fit._spec.parameters.labels.index("abundance_sd[s(x)]")]
    held = quietly(model.mle, fixed={"abundance_sd[s(x)]": sd})
    assert fit.loglik - held.loglik == pytest.approx(0.5, abs=0.02)
    fit.save(tmp_path / "fit")
    for each in (fit, je.load(tmp_path / "fit")):
        errors = (x.predict("abundance", new)["se"] for x in (each, held))
        np.testing.assert_allclose(*errors, rtol=0.01)


@pytest.mark.slow
def test_a_mean_over_groups_keeps_the_time():
    plot = np.tile(list("abcd"), len(YEAR) // 4)
    fit = counted(WALKED, "~ year + rw(year) + (1|plot)", year=YEAR, plot=plot).mle(
        {"abundance_sd[plot]": 0.8, "abundance_sd[rw(year)]": 0.25}
    )
    years = {"year": np.arange(2001, 2024)}
    typical, mean = (fit.predict("abundance", years, groups=x)["estimate"] for x in (None, "mean"))
    np.testing.assert_allclose(mean, typical * np.exp(0.8**2 / 2))
    np.testing.assert_allclose(fit.plot("effect", groups="mean").lines[0].get_ydata(), mean[:20])
    trend = fit.predict("abundance", years, groups="typical")["estimate"]
    np.testing.assert_allclose(np.diff(np.log(trend)), fit.coef["abundance[year]"])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ s(x, year, x)", "two columns, as in s"),
        ("~ s(x, by=year)", r"write by=factor\(year\)"),
        ("~ s(x, k=1)", "k must be a whole number from 2"),
        ("~ s(x, k=5, k=6)", "k= twice"),
        ("~ s(x + 1)", "inside I"),
        ("~ s(I(x > 3))", "too few for a smooth"),
        ("~ year:s(x)", "added by itself"),
        ("~ rw(x)", "order and the spacing"),
        ("~ s()", "not a complete expression"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(je.DataError, match=message):
        counted(WALKED, formula, year=YEAR, x=X[: len(YEAR)])
