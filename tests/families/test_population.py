"""Integrated population models: against JAGS, linear algebra, and animals simulated elsewhere."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxeco as je
from benchmarks import population_coverage as three_stages
from benchmarks.population import woodchats
from tests import cases
from tests.field import reference
from tests.laws import subjects, test_laws

TABLE = pd.DataFrame({"year": range(1, 7), "count": [90, 101, None, 96, 120, 117]})
ADULT = ("adult", "adult")


def small(**changes):
    options = {
        "table": TABLE,
        "members": {"marks": cases.model("cjs")},
        "rates": {"s": ("marks.survival", {"mass": 0}), "f": je.Part("~ 1", "log")},
        "survive": {ADULT: "s"},
        "recruit": {ADULT: "f"},
        "error": "poisson",
    }
    return je.integrated_population(**options | changes)


def rate(s):
    return {"rates": {"s": s, "f": je.Part("~ 1", "log")}}


def marks(survival):
    return {"members": {"marks": cases.model("cjs", survival=survival)}}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"survive": {ADULT: "ss"}}, "no rate 'ss'. Did you mean 's'"),
        ({"survive": {("adlt", "adult"): "s"}}, "ever enters the stage 'adlt'"),
        ({"survive": {("adult", "adlt"): "s"}}, "ever leaves the stage 'adlt'"),
        ({"counted": ["adults"]}, "Did you mean 'adult'"),
        ({"survive": {ADULT: "__import__('os')"}}, "cannot be used here"),
        ({"survive": {ADULT: "s + f"}}, r"out of 'adult', s \+ f, can add up to over 1"),
        ({"survive": {ADULT: "s", ("adult", "old"): "s", ("old", "old"): 0.5}}, "add up to over 1"),
        ({"recruit": {ADULT: "f - s"}}, "can be negative"),
        ({"recruit": {ADULT: 0.4}}, "does not use 'f'"),
        (rate("marks.survivl"), "Did you mean 'marks.survival'"),
        (rate("marks.survival"), "depends on 'mass', which the time does not settle"),
        (rate(("marks.survival", {"mass": 0, "mas": 1})), "has no 'mas'"),
        ({"table": TABLE.assign(year=range(2001, 2007))}, "'2001', .* but 'marks' does not"),
        ({"table": TABLE.assign(year=range(2, 8)), **marks("~ mass + (1|time)")}, "year '6', but"),
        ({"table": TABLE.assign(year=[1, 2, 3, 3, 4, 5])}, "3 has two rows"),
        ({"table": TABLE.assign(count=[90, -9, 80, 70, 60, 50])}, "year 2: -9 is negative"),
        (rate(je.Part("~ count", "logit")), "'count' is missing in year 3"),
    ],
)
def test_a_slip_is_an_error_that_names_it(changes, words):
    with pytest.raises(je.DataError, match=words):
        small(**changes)


def timed(survival="~ 1", **options):
    seen = 1 * (np.random.default_rng(0).random((60, 6)) < 0.5)
    histories = je.CaptureHistories(seen[seen[:, :5].any(1)], **options)
    return {"members": {"marks": je.cjs(histories, survival)}, **rate("marks.survival")}


def test_a_monthly_chance_does_not_pass_for_a_yearly_one():
    months = timed(intervals=[12, 11, 13, 12, 12])
    with pytest.warns(je.FitWarning, match="'s' is a chance for one unit"):
        small(**months)
    small(**months, survive={ADULT: "s ^ 12"})
    small(**timed("~ time", intervals=[1, 0.9, 1.2, 1, 1]))


def test_occasions_that_skip_a_year_are_not_matched_by_their_numbers():
    with pytest.raises(je.DataError, match="interval of 2 after 2 and of 1 after 1"):
        small(**timed("~ time", intervals=[1, 2, 1, 1, 1]))
    small(**timed(intervals=[1, 2, 1, 1, 1]))


def test_a_covariate_is_not_filled_in_from_another_of_its_name():
    rain = np.array([0, 1, 0.3, -1, 0.5, 0.2])
    marks = timed("~ rain", occasion_covs={"rain": [*rain[:5], np.nan]})
    small(table=TABLE.assign(rain=rain), **marks)
    with pytest.raises(je.DataError, match="member's 'rain' is 0, and the table's is 800"):
        small(table=TABLE.assign(rain=800 + 100 * rain), **marks)


@pytest.mark.slow
def test_a_year_with_no_row_is_one_with_no_count_and_the_order_is_no_matter():
    fits = small().mle(), small(table=TABLE.dropna().iloc[::-1]).mle()
    pd.testing.assert_frame_equal(*(each.summary() for each in fits))
    assert fits[1].latent().index.get_level_values("time").tolist() == [1, 2, 3, 4, 5, 6]


@pytest.mark.slow
def test_counts_alone_are_a_state_space_model_and_warn_of_what_they_cannot_tell():
    one = {"members": None, "rates": {"f": je.Part("~ 1", "log")}, "survive": {ADULT: 0.6}}
    growth = small(**one).mle().predict("long_run_growth")
    assert growth["estimate"].item() == pytest.approx((117 / 90) ** 0.2, abs=0.01)
    with pytest.warns(je.FitWarning, match="too small for the Kalman filter"):
        small(**one, table=TABLE.assign(count=[5, 7, 4, 6, 9, 8])).mle()
    two = small(members=None, **rate(je.Part("~ 1", "logit")))
    with pytest.warns(je.FitWarning) as said:
        two.mle()
    assert any("Nothing identifies the rates 's', 'f'" in str(each.message) for each in said)
    assert not two.mle(fixed={"s[Intercept]": 0.4}).warnings


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")
@pytest.mark.parametrize(
    ("case", "part", "given"),
    [
        ("multistate", "transition", {"state": "A", "to_state": "B"}),
        pytest.param(
            "multistate", "transition", {"state": "B", "to_state": "B"}, marks=pytest.mark.release
        ),
        *(
            pytest.param(name, "survival", None, marks=pytest.mark.release)
            for name in ("recoveries", "known_fate", "nest_survival", "custom_captures")
        ),
    ],
)
def test_a_rate_is_the_members_own_prediction(case, part, given):
    member = cases.model(case)
    given = given or dict.fromkeys(member._spec.predictors[part].encoding.covariates(), 0.5)
    table = TABLE.assign(count=TABLE["count"] + 100)
    fit = small(table=table, members={"marks": member}, **rate((f"marks.{part}", given))).mle()
    np.testing.assert_allclose(fit.predict("s").iloc[:1], fit["marks"].predict(part, given), 1e-6)
    # The free recruitment takes up all that the counts say of the mean.
    alone = member.mle()
    assert not (abs(fit["marks"].coef - alone.coef) > 0.1 * alone.se).any()


@functools.cache
def staged():
    table, histories, stages = three_stages.simulate(np.random.default_rng(0), year_sd=0.25)
    return three_stages.model(table, histories, effects=True).sample(), stages


@pytest.mark.release
def test_three_stages_with_immigration_are_recovered():
    fit, stages = staged()
    assert not fit.warnings
    for name, true in three_stages.TRUTH.items():
        own = fit.predict(name, groups="typical" if name in ("sj", "sa") else None).iloc[0]
        assert abs(own["estimate"] - true) < 3 * own["se"]
    latent = fit.latent()
    assert (abs(latent["estimate"] - stages[:20].ravel()) < 3.5 * latent["se"]).all()
    check = fit.gof(200)
    assert check["p_value"].drop("broods.zeros").between(0.01, 0.99).all()
    assert {"marks.transience", "broods.chi-square", "disagreement"} <= {*check.index}
    assert stats.kstest(fit.residuals().dropna(), "norm").pvalue > 0.01


def matrix(sj, sa, f, imm):
    return np.array([[0, f * sj, f * sj], [sa, 0, 0], [0, sa, sa + imm]])


@pytest.mark.release
def test_growth_structure_and_elasticities_are_those_of_the_matrix():
    fit, names = staged()[0], list(three_stages.TRUTH)

    def dominant(rates):
        values, vectors = np.linalg.eig(matrix(*rates))
        k = values.real.argmax()
        return values[k].real, vectors[:, k].real / vectors[:, k].real.sum()

    yearly = np.array([fit.predict_draws(x, draws=3) for x in names])[:, 0]
    expected = [dominant(each)[0] for each in yearly.T]
    np.testing.assert_allclose(fit.predict_draws("asymptotic_growth", draws=3)[0], expected, 1e-9)
    groups = ["typical", "typical", None, None]
    usual = np.array(
        [fit.predict_draws(x, groups=g, draws=3)[0, 0] for x, g in zip(names, groups, strict=True)]
    )
    growth, structure = dominant(usual)
    nudged = [np.log(dominant(usual * (1 + 1e-6 * x))[0] / growth) / 1e-6 for x in np.eye(4)]
    for name, value in {
        "long_run_growth": growth,
        "stable_structure": structure,
        "elasticity": nudged,
    }.items():
        np.testing.assert_allclose(fit.predict_draws(name, draws=3)[0], value, 1e-5)


@pytest.mark.release
def test_a_forecast_has_whole_animals_new_years_and_scenarios():
    fit = staged()[0]
    usual = fit.forecast(5, 4000)
    assert usual.dims == ("draw", "time", "stage") and usual.dtype.kind == "i"
    assert usual["time"].values.tolist() == [2021, 2022, 2023, 2024, 2025]
    # Of a year's yearlings, the share that survives shows that year's own effect.
    before, after = (
        usual.sel(stage="yearling")[:, :-1].values,
        usual.sel(stage="subadult")[:, 1:].values,
    )
    sd = fit.draws["posterior"]["marks.survival_sd[time]"].values
    within = special.logit((after + 0.5) / (before + 1)).var(1, ddof=1).mean()
    assert within == pytest.approx((sd**2).mean() + (1 / (0.21 * before)).mean(), rel=0.1)
    closed = fit.forecast(5, 4000, rates={"imm": 0, "f": "0 * f"})
    assert (closed.sum("stage").diff("time") <= 0).all() and (
        closed["start"] == usual["start"]
    ).all()
    with pytest.raises(je.DataError, match=r"over 1 .* in this scenario"):
        fit.forecast(5, rates={"sa": "2 * sa"})
    ax = fit.plot("risk", 300, usual)
    assert ax.lines[0].get_ydata()[-1] == (usual.sum("stage").min("time") <= 300).mean()
    median = fit.plot("forecast", usual).lines[1].get_ydata()[1:]
    np.testing.assert_allclose(median, usual.sum("stage").median("draw"))
    plt.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")
def test_a_forecast_needs_the_covariates_to_come():
    table = TABLE.assign(rain=[0, 1, 0.3, -1, 0.5, 0.2])
    fit = small(
        table=table, rates={"s": ("marks.survival", {"mass": 0}), "f": je.Part("~ rain", "log")}
    ).mle(fixed={"f[rain]": 1.0})
    with pytest.raises(je.DataError, match="'rain', which is not known for the times '7'"):
        fit.forecast(2)
    with pytest.raises(je.DataError, match="no year is among '6'"):
        fit.forecast(1, newdata={"year": [7], "rain": [1]})
    wet, dry = (fit.forecast(2, newdata={"year": [7], "rain": [x]}).mean("draw") for x in (1, -30))
    assert wet[0] == pytest.approx(dry[0].item(), rel=0.02)
    assert dry[1] / dry[0] == pytest.approx(fit.predict("s")["estimate"].iloc[0], abs=0.02)
    with pytest.raises(je.DataError, match="Make it a random effect"):
        small(**timed("~ time")).mle().forecast(2)


@pytest.mark.release
@pytest.mark.filterwarnings("ignore:.*boundary:jaxeco.FitWarning")
def test_counts_that_disagree_with_the_members_are_warned_of():
    table, histories, _ = three_stages.simulate(np.random.default_rng(0), immigration=0.2)
    with pytest.warns(je.FitWarning, match="counts disagree with the members"):
        fit = three_stages.model(table, histories, immigrants=False).mle()
    with pytest.warns(je.FitWarning, match="counts disagree with the members"):
        assert fit.gof(60).loc["disagreement", "p_value"] < 0.02


@pytest.mark.release
@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")
def test_it_ranks_selects_saves_and_reports(monkeypatch, tmp_path):
    fit, simpler = small().mle(), small(**marks("~ 1")).mle()
    assert je.rank([fit, simpler])["parameters"].tolist() == [6, 5]
    assert je.lr_test(simpler, fit)["df"] == 1
    chosen = small().select(draws=200)
    assert chosen.inclusion["marks.survival[mass]"] > 0.5
    monkeypatch.setattr(subjects, "fit", lambda name: fit)
    test_laws.test_every_method_answers_or_refuses("", tmp_path)
    assert je.load(tmp_path / "fit.nc").forecast(3).equals(fit.forecast(3))


def test_the_woodchats_match_jags(field_data):
    known = reference("joint_fits")["woodchat_environmental"]["posterior"]
    years, birds = (
        pd.read_csv(field_data / f"woodchat_{x}.csv", dtype={"ch": str})
        for x in ("years", "histories")
    )
    fit = woodchats(years, birds).sample()
    assert not fit.warnings
    future, sds = fit.forecast(10, 20_000).sum("stage"), fit.coef.filter(like="_sd").to_numpy()
    ours = dict(zip(("sigma", "sd_sj", "sd_sa", "sd_f"), sds, strict=True))
    ours |= {
        f"mean_{x}": fit.predict(x, groups="typical")["estimate"].iloc[0] for x in ("sj", "sa", "f")
    }
    ours["p"] = fit["marks"].predict("detection")["estimate"].iloc[0]
    ours["lambda"] = fit.predict("long_run_growth")["estimate"].item()
    sizes = pd.concat([fit.latent(), je.summarise(future)])
    ours |= {f"N[{k}]": value for k, value in enumerate(sizes["estimate"], 1)}
    for name, value in ours.items():
        assert abs(value - known[name][0]) < 0.15 * known[name][1], name
    np.testing.assert_allclose(sizes["se"], [known[f"N[{k}]"][1] for k in range(1, 31)], 0.06)
    risks = {f"below{n}": future.min("time") <= n for n in (50, 100)}
    for name, each in (risks | {"decline": future[:, -1] < future["start"]}).items():
        assert each.mean() == pytest.approx(known[name][0], abs=0.02), name


def test_marking_every_second_year_does_not_pass_for_yearly():
    years = {"table": pd.DataFrame({"year": range(1, 12), "count": 100})}
    with pytest.warns(je.FitWarning, match=r"s \^ 0.5"):
        small(**timed(occasions=range(1, 12, 2)), **years)
    small(**timed(occasions=range(1, 12, 2), intervals=[2] * 5), **years)


def test_the_counts_as_a_covariate_are_warned_of():
    with pytest.warns(je.FitWarning, match="pass for density dependence"):
        small(table=TABLE.fillna(99), **rate(je.Part("~ count", "logit")))


@pytest.mark.release
def test_new_rows_cannot_change_what_defines_a_rate_and_errors_cannot_be_robust():
    with pytest.raises(je.DataError, match="has no other mass"):
        small().mle().predict("s", {"mass": [0, 1]})
    with pytest.raises(je.DataError, match="depend on each other"):
        small().mle(se="robust")


@pytest.mark.release
def test_growth_is_that_of_the_stages_that_there_were_and_of_the_immigrants():
    rng, rain = np.random.default_rng(2), np.resize([1.0, -1.0], 15)
    young, old = [3000], [7000]
    for each in rain[:-1]:
        born = rng.poisson(np.exp(-1.5 + 0.8 * each) * old[-1])
        old.append(rng.binomial(young[-1] + old[-1], 0.7) + rng.poisson(2000))
        young.append(born)
    total = np.add(young, old)
    fit = je.integrated_population(
        {"year": range(15), "count": rng.poisson(total), "rain": rain},
        rates={"f": je.Part("~ rain", "log"), "come": je.Part("~ 1", "log", start=1000)},
        survive={("young", "adult"): 0.7, ADULT: 0.7},
        recruit={("adult", "young"): "f", (None, "adult"): "come"},
        error="poisson",
    ).mle()
    real = total[1:] / total[:-1]
    assert np.ptp(real) > 0.3  # and chance alone moves each by under 0.01
    np.testing.assert_allclose(fit.predict("growth")["estimate"], real, atol=0.025)
    np.testing.assert_allclose(fit.predict_draws("growth").mean("draw"), real, atol=0.025)


@pytest.mark.release
def test_a_loosely_known_rate_neither_explodes_nor_depends_on_how_it_is_spelt():
    rng, total = np.random.default_rng(5), [500]
    for _ in range(14):
        total.append(rng.binomial(total[-1], 0.6) + rng.poisson(0.4 * total[-1]))
    table = {"year": range(15), "count": rng.poisson(total), "rain": rng.normal(size=15)}
    marked = je.CaptureHistories(np.eye(15)[:14], freq=12, occasions=table["year"])
    birds = je.cjs(marked).simulate({"survival[Intercept]": 0.4, "detection[Intercept]": 0})

    def model(formula):
        rates = {"s": "marks.survival", "f": je.Part(formula, "log", start=0.1)}
        members = {"marks": je.cjs(birds)}
        return small(table=table, members=members, rates=rates, recruit={ADULT: "0.35 + f"})

    def ends(fit, **options):
        return np.quantile(fit.forecast(10, 4000, **options)[:, -1], [0.1, 0.5, 0.9])

    with je.FitWarning.silenced("loose_rate"):
        plain, held = model("~ 1").mle(), model("~ rain").mle({"f[rain]": 0})
        assert plain.se["f[Intercept]"] > 0.4
        dry = {"year": range(14, 24), "rain": 0.0}
        np.testing.assert_allclose(ends(held, newdata=dry), ends(plain), 0.05)
        np.testing.assert_allclose(ends(plain), ends(model("~ 1").sample(target_accept=0.99)), 0.08)
        drawn = je.summarise(plain.predict_draws("long_run_growth"))
    np.testing.assert_allclose(drawn, plain.predict("long_run_growth"), atol=0.005)
