"""A GPU's code paths, forced on a CPU, give the CPU's answers."""

import functools
import importlib.metadata
import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.core.packing import MANY_GRADIENTS
from jaxeco.inference.mcmc.hamiltonian import tune_chees
from jaxeco.inference.mcmc.preconditioner import preconditioner_of
from jaxeco.inference.optimise.objective import Objective
from jaxeco.inference.problem import build_problem
from jaxeco.runtime import devices, lanes, lockstep
from jaxeco.runtime.devices import Hardware
from jaxeco.runtime.programs import Program
from tests import cases
from tests.quiet import quietly


@pytest.mark.parametrize("room", [1, 3, 100])
@pytest.mark.parametrize("summed", [False, True])
def test_lanes_of_any_width_give_each_rows_value(room, summed, monkeypatch):
    x = np.arange(14.0, dtype=np.float32).reshape(7, 2)
    monkeypatch.setattr(lanes, "_footprint", lambda jaxpr: devices.spare_bytes() // room)
    with devices.as_on_a_gpu():
        for count in (5, 7):
            rows = lanes.in_lanes(jnp.square, x, count, summed=summed)
            expected = x[:count] ** 2
            np.testing.assert_array_equal(
                rows if summed else rows[:count], expected.sum(0) if summed else expected
            )


def test_calls_in_step_are_made_as_one_and_an_error_leaves_none_waiting(monkeypatch):
    program, sizes, real = Program(lambda static, x: 2 * x), [], Program._fetch_together
    monkeypatch.setattr(
        Program, "_fetch_together", lambda *given: sizes.append(len(given[-1])) or real(*given)
    )

    def doubled(times):
        if times < 0:
            raise je.DataError("no such number")
        return functools.reduce(lambda x, _: program.fetch(None, x), range(times), np.array(1.0))

    with devices.as_on_a_gpu():
        assert lockstep.each_of(doubled, [3, 0, 1, 2], "", 1, 1) == [8, 1, 2, 4]
        assert sizes == [3, 2, 1]
        with pytest.raises(je.DataError, match="no such"):
            lockstep.each_of(doubled, [2, -1, 2], "", 1, 1)


def both_ways(call):
    plain = quietly(call)
    with devices.as_on_a_gpu():
        return plain, quietly(call)


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.mle().summary(),
        lambda model: model.mle().bootstrap(12),
        lambda model: model.mle().gof(12),
        lambda model: model.power(cases.module("occupancy").TRUTH, 12),
        lambda model: model.dredge()[["loglik", "weight"]],
        lambda model: model.mle().latent_total(draws=50),
    ],
    ids=["mle", "bootstrap", "gof", "power", "dredge", "latent_total"],
)
def test_maximum_likelihood_and_its_replicates(call):
    plain, batched = both_ways(lambda: pd.DataFrame(call(cases.model("occupancy"))))
    pd.testing.assert_frame_equal(batched, plain, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_draws_and_what_is_made_of_them():
    model = cases.model("occupancy")
    plain, batched = both_ways(lambda: model.sample(draws=500))
    assert (abs(plain.coef - batched.coef) < 0.15 * plain.se).all()
    for call in (plain.latent, lambda: plain.loo().pointwise):
        pd.testing.assert_frame_equal(*both_ways(call), rtol=1e-8)


@pytest.mark.release
@pytest.mark.parametrize("name", cases.NAMES)
def test_every_family(name):
    model = cases.model(name)
    if model._spec.about.no_maximum:
        plain, batched = both_ways(model.sample)
        assert (abs(plain.coef - batched.coef) <= 0.2 * plain.se).all()
    else:
        plain, batched = both_ways(model.mle)
        assert batched.loglik == pytest.approx(plain.loglik, abs=1e-6)
        np.testing.assert_allclose(batched.se, plain.se, rtol=1e-3)


def for_cuda(function, *arguments):
    with jax.enable_x64(True):
        return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


@pytest.mark.slow
def test_chees_holds_no_matrix_of_unknowns_by_unknowns():
    size = 1_001
    whitening = preconditioner_of(np.zeros(size), np.eye(4), np.ones(size, bool))
    warm_up = functools.partial(tune_chees.function, (lambda data, x: -x @ x / 2, 50))
    text = for_cuda(warm_up, np.zeros((8, size)), np.zeros(2, np.uint32), whitening, None)
    assert f"8x{size}x" in text
    assert f"{size}x{size}x" not in text


@pytest.mark.slow
def test_spatial_capture_in_float32_multiplies_in_full_precision():
    """A GPU's default for float32 has ten bits, with which the search does not converge."""
    problem = build_problem(
        cases.model("spatial_capture")._spec, MANY_GRADIENTS, Hardware("float32")
    )
    text = for_cuda(Objective(problem.structure), problem.inputs, np.zeros(problem.size))
    products = re.findall("dot_general.*f32>", text)
    assert products
    assert all("HIGHEST" in each for each in products)


def test_only_large_work_goes_to_a_gpu(monkeypatch):
    cpu, gpu = jax.devices("cpu")[0], SimpleNamespace(platform="gpu")
    monkeypatch.setattr(devices, "default_device", lambda: gpu)
    assert [devices.device_for(None, each) for each in (1_000, 10**7)] == [cpu, gpu]
    assert [devices.device_for("gpu", 1_000), devices.device_for("cpu", 10**7)] == [gpu, cpu]


def test_a_fit_says_where_it_ran_and_a_missing_gpu_is_named(tmp_path):
    model = cases.model("occupancy")
    model.mle(devices="cpu").save(tmp_path / "fit.nc")
    assert "by maximum likelihood on the CPU" in repr(je.load(tmp_path / "fit.nc").inflated(2))
    if jax.default_backend() == "cpu":
        with pytest.raises(je.DataError, match="cuda13"):
            model.mle(devices="gpu")
    extras = importlib.metadata.metadata("jaxeco").get_all("Provides-Extra")
    assert {"cuda", "cuda12", "cuda13"} <= set(extras)
