"""One model of several data sets, against the fits of the whole and of each part."""

import contextlib

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.core import evaluation
from jaxeco.core.specification import Point
from jaxeco.data.base import records_of
from tests import cases
from tests.field import reference
from tests.laws import subjects
from tests.laws.subjects import rebuilt
from tests.records import take_units

# These have a parameter for the whole population, or one set of traps, and so cannot be cut.
UNCUT = ("spatial_capture", "spatial_classes", "jolly_seber", "richness", "site_nmixture")
EVERY = [
    pytest.param(
        name, marks=pytest.mark.slow if name in ("cjs", "nmixture") else pytest.mark.release
    )
    for name in cases.NAMES
]


def halves(model):
    """Of unequal sizes, so that neither has the whole's levels or scaling."""
    data = model._spec.recipe.data
    axis, labels = next(iter(records_of(data).cells.axes.items()))
    rows = np.arange(len(labels))
    if isinstance(data, je.Transects) and model._spec.recipe.options.get("site"):
        site = records_of(data).cells.units.column(model._spec.recipe.options["site"], "")
        rows = np.argsort(site.to_numpy(), kind="stable")
        cuts = np.split(rows, [np.sum(site.factorize(sort=True)[0] < site.nunique() // 3)])
    else:
        cuts = np.split(rows, [2 * len(rows) // 5])
    return {
        name: rebuilt(model, take_units(data, cut, axis))
        for name, cut in zip("ab", cuts, strict=True)
    }


def together(members, share):
    with je.FitWarning.silenced("same_states"):  # the halves' units are numbered afresh
        return je.joint(members, share)


def assert_alike(ours, theirs, ratio=1.0):
    labels = theirs.model.labels
    assert ours.model.labels == labels
    assert not (abs(ours.coef[labels] - theirs.coef[labels]) > 2e-3 * theirs.se[labels]).any()
    np.testing.assert_allclose(ours.se[labels], ratio * theirs.se[labels], 5e-3)


@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")
@pytest.mark.parametrize("name", EVERY)
def test_a_data_set_cut_in_two_with_everything_shared_is_the_whole(name):
    whole = cases.model(name)
    members = dict.fromkeys("ab", whole) if name in UNCUT else halves(whole)
    model = together(members, whole.labels)
    if whole._spec.about.no_maximum:  # the likelihood is then the same, given all the unknowns
        rng, spec = np.random.default_rng(0), model._spec
        point = spec.completed(rng, Point(spec.parameters.start)).at(None)
        ours, theirs = (evaluation.logliks(x, point).sum() for x in (spec, whole._spec))
        assert model.labels == whole.labels
        assert ours == pytest.approx(theirs * (1 + (name in UNCUT)), rel=1e-9)
        return
    ours, theirs = model.mle(), whole.mle()
    assert_alike(ours, theirs, 0.5**0.5 if name in UNCUT else 1)


@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")
@pytest.mark.parametrize("name", EVERY)
def test_with_nothing_shared_each_member_is_its_own_fit(name):
    members = {"one": cases.model(name), "other": cases.model("occupancy")}
    model = je.joint(members)
    assert {*model.labels} == {f"{k}.{x}" for k, own in members.items() for x in own.labels}
    if members["one"]._spec.about.no_maximum:
        with pytest.raises(je.DataError, match=r"in one, .* Use sample"):
            model.mle()
        return
    fit, apart = model.mle(), {name: each.mle() for name, each in members.items()}
    assert fit.aic == pytest.approx(sum(each.aic for each in apart.values()), abs=2e-3)
    for member, own in apart.items():
        assert_alike(fit[member], own)
        part = own._spec.family.quantities(own._spec.data)[0]
        for ask in (lambda x: x.predict(part), lambda x: x.latent(), lambda x: x.abundance()):  # noqa: B023
            with contextlib.suppress(je.DataError):
                expected = ask(own).iloc[:, :2]
                np.testing.assert_allclose(ask(fit[member]).iloc[:, :2], expected, 0.02, 2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")
@pytest.mark.parametrize(
    ("formula", "share"),
    [
        ("~ scale(x) * sex + poly(east, 2)", None),
        ("~ s(x) + (1|group)", None),
        pytest.param("~ x + gp(east, north)", None, marks=pytest.mark.release),
        pytest.param("~ s(x, by=sex) + rw(north)", None, marks=pytest.mark.release),
        ("~ s(x)", ["s(x)", "occupancy[Intercept]", "detection"]),
    ],
)
def test_shared_terms_learn_on_all_the_members_cells(formula, share):
    whole = rebuilt(subjects.model("occupancy"), occupancy=formula)
    ours = together(halves(whole), share or ["occupancy", "detection"]).mle()
    theirs = whole.mle()
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-5)
    np.testing.assert_allclose(ours.predict("occupancy"), theirs.predict("occupancy"), atol=2e-3)
    rows = {"x": [-1, 2], "sex": "F", "east": 3.3, "north": 4}
    np.testing.assert_allclose(*(x.predict("occupancy", rows) for x in (ours, theirs)), atol=2e-3)
    np.testing.assert_allclose(*(x.latent()["estimate"] for x in (ours, theirs)), atol=0.02)


def test_the_default_priors_are_those_of_the_whole():
    whole = rebuilt(subjects.model("occupancy"), occupancy="~ x * sex + s(x)")
    model = together(halves(whole), ["occupancy", "detection"])
    for ours, theirs in zip(
        *(x._spec.parameters.prior_arrays()[0] for x in (model, whole)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


def test_a_level_that_one_member_lacks_is_coded_as_in_the_other():
    rng = np.random.default_rng(0)
    kinds = {"a": rng.choice(["fen", "heath", "wood"], 90), "b": rng.choice(["heath", "wood"], 60)}
    y = {k: rng.poisson(1 + 2 * (x == "wood"))[:, None] for k, x in kinds.items()}
    members = {k: je.counts(je.Survey(y[k], {"habitat": x}), "~ habitat") for k, x in kinds.items()}
    fit = je.joint(members, ["abundance[habitat]"]).mle()
    every = {"habitat": np.r_[*kinds.values()], "source": np.repeat([*"ab"], [90, 60])}
    one = je.counts(je.Survey(np.vstack([*y.values()]), every), "~ 0 + source + habitat").mle()
    assert fit.coef.index[[0, 1, 2]].tolist() == [
        "a.abundance[Intercept]",
        "b.abundance[Intercept]",
        "abundance[habitat[T.heath]]",
    ]
    np.testing.assert_allclose(fit.summary(), one.summary(), atol=1e-6)
    assert fit["a"].loglik + fit["b"].loglik == pytest.approx(fit.loglik)


def two_surveys(**options):
    return halves(cases.model("occupancy", **options))


@pytest.mark.parametrize(
    ("share", "words"),
    [
        (["ocupancy"], "Did you mean 'occupancy'"),
        (["a.occupancy"], "only 'a' has"),
        ([("a.occupancy", "a.detection")], "two things of one member"),
        ([("a.occupancy", "b.detection[w]")], "Give like things"),
        ([("a.occupancy", "b.detection")], "different formulas"),
        (["detection_sd[group]"], "only with its effect"),
    ],
)
def test_what_cannot_be_shared_is_refused(share, words):
    with pytest.raises(je.DataError, match=words):
        je.joint(two_surveys(detection="~ w + (1|group)"), share)


@pytest.mark.parametrize(
    ("unit", "part"), [({"area_unit": "ha"}, "density"), ({"distance_unit": "cm"}, "detection")]
)
def test_a_level_in_two_units_is_not_shared_but_its_slopes_are(unit, part):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"line": rng.integers(12, size=60), "distance": abs(rng.normal(0, 30, 60))}
    )
    table["x"] = rng.normal(size=12)[table["line"]]

    def member(rows, **options):
        lines = je.Transects(rows, "line", "line", truncation=120, effort=1, **options)
        return je.distance_sampling(lines, "~ x", "~ x")

    members = {"a": member(table[table.line < 6]), "b": member(table[table.line >= 6], **unit)}
    for share in (part, f"{part}[Intercept]"):
        with pytest.raises(je.DataError, match="the units differ"):
            je.joint(members, [share])
    assert f"{part}[x]" in je.joint(members, [f"{part}[x]"]).labels


def test_members_keep_their_priors_unless_they_clash():
    members = two_surveys(
        priors={"detection": dist.Normal(0, 1), "occupancy[x]": dist.Normal(1, 1)}
    )
    priors = together(members, ["occupancy"])._spec.parameters
    assert [priors.labels[at] for at in sorted(priors.priors)] == [
        "occupancy[x]",
        *(f"{member}.detection[{term}]" for member in "ab" for term in ("Intercept", "w")),
    ]
    members["b"] = rebuilt(members["b"], priors={"occupancy": dist.Normal(0, 3)})
    with pytest.raises(je.DataError, match=r"give occupancy\[x\] different priors"):
        je.joint(members, ["occupancy"])
    settled = je.joint(members, ["occupancy"], priors={"occupancy": dist.Normal(0, 2)})
    assert settled._spec.parameters.describe_prior(1) == "Normal(0, 2)"


def survey(seed, ids=None, x=None):
    rng = np.random.default_rng(seed)
    y = pd.DataFrame(rng.integers(2, size=(30, 3)), ids)
    return je.occupancy(je.Survey(y if ids else y.to_numpy(), None if x is None else {"x": x}))


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ({"ids": range(1, 31)}, {"ids": range(21, 51)}, 10),
        ({"x": np.arange(30) / 7}, {"x": np.arange(30)[::-1] / 7}, 30),
        ({"ids": range(1, 31)}, {"ids": range(31, 61)}, 0),
        (
            {"ids": range(1, 31), "x": np.arange(30) / 7},
            {"ids": range(1, 31), "x": np.arange(30) + 9},
            0,
        ),
        ({}, {}, 0),
    ],
)
def test_members_that_seem_to_have_the_same_sites_are_warned_of(one, other, same):
    members = {"a": survey(0, **one), "b": survey(1, **other)}
    said = pytest.warns(je.FitWarning, match=f"{same} of the same sites.*too narrow")
    with said if same else contextlib.nullcontext():
        assert len(je.joint(members, ["occupancy"])._spec.findings) == bool(same)


def test_two_sources_of_ovenbirds_match_the_reference(field_data):
    table = pd.read_csv(field_data / "two_sources.csv").dropna(subset="OVEN")
    table = table.eval(
        "elev = (elevation - 550) / 150\nday = (day - 170) / 10\nhour = (hour - 7.5) / 1.5"
    )
    members = {
        name: je.occupancy(
            je.Survey.from_long(own, "OVEN", "site", "visit"), "~ elev + I(elev^2)", "~ day + hour"
        )
        for name, own in table.groupby("source")
    }
    fit, known = (
        je.joint(members, ["occupancy"]).mle(),
        reference("joint_fits")["two_sources_ovenbird"],
    )
    order = [0, 1, 2, 3, 6, 4, 7, 5, 8]
    assert fit.loglik == pytest.approx(known["loglik"], abs=1e-6)
    np.testing.assert_allclose(fit.coef.iloc[order], list(known["coef"].values()), atol=2e-4)
    np.testing.assert_allclose(fit.se.iloc[order], list(known["se"].values()), 1e-3)
    total = fit.total("occupancy")["estimate"].sum()
    assert total == pytest.approx(known["expected_occupied_sites"], abs=1e-2)
    looser = je.joint(members, ["occupancy[elev]"]).mle()
    assert je.lr_test(fit, looser)["df"] == 2
    crossed = je.joint(members, ["occupancy[elev]", "occupancy[I(elev^2)]", "detection"]).mle()
    with pytest.raises(je.DataError, match="only the second shares"):
        je.lr_test(crossed, fit)


@pytest.mark.release
def test_the_whole_toolkit_works_on_unlike_members_with_a_shared_effect(tmp_path):
    counts = cases.model("nmixture", abundance="~ x + (1|group)", mixture="negbin")
    seen = cases.model("occupancy", occupancy="~ x + (1|group)", link="cloglog")
    marks = cases.model("cjs")
    design = together(
        {"counts": counts, "seen": seen, "marks": marks}, [("counts.abundance", "seen.occupancy")]
    )
    truth = dict.fromkeys(design.labels, 0.4)
    data = design.simulate(truth)
    members = {name: rebuilt(je.Model(design._spec.alone[name]), data[name]) for name in data}
    model = together(members, [("counts.abundance", "seen.occupancy")])
    fit, drawn = model.mle(), model.sample(draws=400)
    for each in (fit, drawn):
        assert (abs(each.coef - 0.4) < 3.5 * each.se).all()
        effects = (each[name].random_effects().to_numpy() for name in ("counts", "seen"))
        np.testing.assert_array_equal(*effects)
        rates = (
            each.predict("abundance", {"x": [1.0]}),
            each.predict("seen.occupancy", {"x": [1.0]}),
        )
        np.testing.assert_allclose(-np.expm1(-rates[0]["lower"]), rates[1]["lower"], 1e-4)
        check = each.gof(20)
        assert {name.partition(".")[0] for name in check.index} == {*members}
        np.testing.assert_allclose(
            each["marks"].gof(20)["observed"], check.filter(like="marks", axis=0)["observed"]
        )
        assert each["seen"].plot("effect", "occupancy").has_data()
        each.save(tmp_path / "joint.nc")
        assert repr(je.load(tmp_path / "joint.nc")["seen"]) == repr(each["seen"])
    assert fit["seen"].latent()["estimate"].corr(drawn["seen"].latent()["estimate"]) > 0.99
    assert drawn.loo().elpd == pytest.approx(sum(drawn[name].loo().elpd for name in members))
    fit.report(tmp_path / "joint.html")
    plt.close("all")
    assert all(
        f"Model of {name}" in (tmp_path / "joint.html").read_text("utf-8") for name in members
    )
    for refused in (
        lambda: fit["seen"].aic,
        lambda: je.rank([fit["seen"]]),
        lambda: fit["seen"].save(tmp_path / "a.nc"),
    ):
        with pytest.raises(je.DataError, match="whole"):
            refused()


@pytest.mark.parametrize("factor", ["site", "observation"])
def test_units_that_were_only_counted_share_no_effect(factor):
    y = np.random.default_rng(0).poisson(2, (2, 20, 3))
    members = {k: je.counts(je.Survey(x), f"~ (1|{factor})") for k, x in zip("ab", y, strict=True)}
    with pytest.raises(je.DataError, match="numbers its own levels"):
        je.joint(members, "abundance")


def test_contrasts_of_other_levels_are_not_one():
    y, kinds = np.random.default_rng(0).poisson(2, (2, 20, 1)), np.resize(["field", "wood"], 20)
    habitat = je.counts(je.Survey(y[0], {"habitat": kinds}), "~ habitat")

    def shared(order):
        cover = je.counts(je.Survey(y[1], {"cover": pd.Categorical(kinds, order)}), "~ cover")
        return together(
            {"a": habitat, "b": cover}, [("a.abundance[habitat]", "b.abundance[cover]")]
        )

    assert len(shared(["field", "wood"]).labels) == 3
    with pytest.raises(je.DataError, match="different coefficients"):
        shared(["wood", "field"])
