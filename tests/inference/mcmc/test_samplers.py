import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxeco as je
from jaxeco.inference.mcmc import chains, hamiltonian
from jaxeco.runtime import programs
from tests import field

# Few and sparse data, so that the posterior is a skewed ridge and not the normal at its mode.
Y = np.array([[1, 0, 0]] * 5 + [[1, 1, 0]] * 2 + [[0, 0, 0]] * 13)
PRIORS = {"occupancy": dist.Normal(0.5, 1.2), "detection": dist.Uniform(-5, 2)}
SETTINGS = {
    "nuts": {"target_accept": 0.9},
    "block": {"method": "rw"},
    "single": {"method": "rw", "update": "single"},
    "chees": {"method": "chees", "chains": 16, "draws": 800, "vectorize": True},
}


@functools.cache
def model():
    return je.occupancy(je.Survey(Y), priors=PRIORS)


def on_a_grid():
    a, b = np.meshgrid(np.linspace(-6, 8, 701), np.linspace(-5, 2, 701), indexing="ij")
    psi, p = special.expit(a), special.expit(b)
    weight = stats.norm.pdf(a, 0.5, 1.2)
    for k in Y.sum(1):
        weight *= psi * p**k * (1 - p) ** (3 - k) + (1 - psi) * (k == 0)
    return a, b, weight / weight.sum()


def monte_carlo_error(draws):
    from arviz_stats.base import array_stats

    return float(array_stats.mcse(draws))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*divergent:jaxeco.FitWarning")
@pytest.mark.parametrize("name", SETTINGS)
def test_the_draws_match_a_posterior_on_a_grid(name):
    posterior = model().sample(**{"draws": 4000, **SETTINGS[name]}).draws["posterior"]
    drawn = [posterior[part].to_numpy()[..., 0] for part in PRIORS]
    *grid, weight = on_a_grid()
    moments = [
        lambda a, b: a,
        lambda a, b: b,
        lambda a, b: a * a,
        lambda a, b: b * b,
        lambda a, b: a * b,
    ]
    for moment in moments:
        values = moment(*drawn)
        assert abs(values.mean() - (moment(*grid) * weight).sum()) < 4 * monte_carlo_error(values)


@pytest.mark.parametrize(
    "build",
    [
        lambda folder: field.mallard_model(folder / "mallard.csv", mixture="negbin"),
        field.crossbill_1999,
        field.crossbill_dynamic,
    ],
    ids=["mallard", "crossbill_1999", "crossbill_dynamic"],
)
@pytest.mark.release
def test_nuts_and_the_random_walk_agree_on_field_data(field_data, build):
    nuts, walk = (build(field_data).sample(method).summary() for method in ("nuts", "rw"))
    error = np.hypot(
        *(each["se"] / np.sqrt(each[["ess_bulk", "ess_tail"]].min(axis=1)) for each in (nuts, walk))
    )
    assert (abs(nuts["estimate"] - walk["estimate"]) < 4 * error).all()
    assert (abs(nuts["se"] - walk["se"]) < 4 * error).all()


def values(**options):
    return model().sample(target_accept=0.95, **options).draws["posterior"]["occupancy"].to_numpy()


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_however_the_run_is_cut_up(monkeypatch):
    first = values(seed=3)
    assert not np.array_equal(first, values(seed=4))
    assert not np.array_equal(first[0], first[1])
    monkeypatch.setattr(chains, "_SECONDS_A_CHUNK", 0.002)
    monkeypatch.setattr("jaxeco.runtime.devices.cores", lambda: 1)
    np.testing.assert_array_equal(first, values(seed=3))


def test_a_short_run_says_what_to_try():
    with pytest.warns(je.FitWarning) as caught:
        fit = model().sample("rw", draws=30, warmup=0, thin=1)
    said = " ".join(str(each.message) for each in caught)
    assert "R-hat is above 1.01" in said
    assert "ESS" in said
    assert "more draws=" in said
    assert caught[0].filename == __file__
    assert "Warning: The chains disagree" in repr(fit)


def test_divergences_are_reported():
    with pytest.warns(je.FitWarning) as caught:
        model().sample(target_accept=0.1)
    assert any(
        "divergent" in str(each.message) and "target_accept=0.95" in str(each.message)
        for each in caught
    )


def test_one_chain_and_a_constant_lose_only_their_own_diagnostics():
    table = model().sample(chains=1, draws=3000, fixed={"detection[Intercept]": -0.5}).summary()
    assert table["rhat"].isna().all()
    assert table["ess_bulk"].isna().tolist() == [False, True]
    assert table.iloc[1][["estimate", "se"]].tolist() == [-0.5, 0]


@pytest.mark.slow
def test_a_posterior_on_a_uniform_bound_is_reported():
    tight = je.occupancy(je.Survey(Y), priors={**PRIORS, "detection": dist.Uniform(-5, -1)})
    with pytest.warns(
        je.FitWarning, match=r"detection\[Intercept\] presses on the upper bound, -1"
    ):
        tight.sample(target_accept=0.98)


def test_the_bar_shows_on_request_and_not_in_a_pipe(capsys):
    values(progress=True)
    assert "1300/1300" in capsys.readouterr().err
    values()
    assert capsys.readouterr().err == ""


def test_ctrl_c_keeps_the_draws_so_far(monkeypatch):
    whole, advance = values(), chains.Run.advance

    def impatient(self, state, preconditioner, span, **options):
        if span[0] > 700:
            raise KeyboardInterrupt
        return advance(self, state, preconditioner, span, **options)

    monkeypatch.setattr(chains.Run, "advance", impatient)
    monkeypatch.setattr(chains, "CHUNK", 250)
    with pytest.warns(je.FitWarning) as caught:
        part = values()
    assert str(caught[0].message).startswith("Interrupted")
    assert 400 < part.shape[1] < 1000
    np.testing.assert_array_equal(part, whole[:, : part.shape[1]])


@pytest.mark.slow
def test_chees_warms_up_in_pieces_that_change_no_draw(monkeypatch):
    """Ctrl-C is heard between them."""
    whole, lasts = model().sample(**SETTINGS["chees"]), []

    def fetch(*given):
        lasts.append(int(given[-1]))
        return programs.Program.fetch(hamiltonian.tune_chees, *given)

    monkeypatch.setattr(programs, "_SECONDS_A_CALL", 0)
    monkeypatch.setattr(hamiltonian.tune_chees, "fetch", fetch)
    assert model().sample(**SETTINGS["chees"]).draws["posterior"].equals(whole.draws["posterior"])
    assert lasts == list(range(4, lasts[-1] + 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gibbs"}, "choices are"),
        ({"thin": 5}, "belongs to method='rw'"),
        ({"method": "rw", "target_accept": 0.9}, "belongs to method='nuts'"),
        ({"method": "chees", "chains": 1}, "chains must be"),
        ({"draws": 0}, "draws must be"),
        ({"draws": 10**9}, "fewer draws"),
        ({"seed": 1.5}, "seed must be"),
        ({"dtype": "float16"}, "dtype"),
        ({"fixed": {"detection[intercept]": 0}}, "Did you mean"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(je.DataError, match=message):
        model().sample(**options)


def test_a_fit_changes_no_jax_setting():
    before = dict(jax.config.values)
    values()
    assert dict(jax.config.values) == before
    assert jax.numpy.ones(1).dtype == np.float32
