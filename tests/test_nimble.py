import functools
import inspect
import itertools
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

from jaxeco import DataError, nimble
from tests.distributions.cases import assert_frequencies

pytestmark = pytest.mark.usefixtures("x64")

CALLS = json.loads((Path(__file__).parent / "reference" / "nimble_densities.json").read_text())
NAMES = sorted({call["density"] for call in CALLS})
KEY = jax.random.key(0)
DEATH, SEEN = [[0.8, 0.2], [0, 1]], [[0.5, 0.5], [1, 0]]


def calls(name):
    for call in CALLS:
        if call["density"] == name:
            arguments = {key.replace("lambda", "lambda_"): v for key, v in call["args"].items()}
            yield arguments, call["log_density"]


def small_model(name):
    """The first reference call's parameters, and all that they can give."""
    arguments = next(calls(name))[0]
    shape, cells = np.shape(arguments.pop("x")), [[0, 1]] * arguments.get("len", 0)
    if "CJS" in name:
        cells[0] = [1]
    elif "HMM" in name:
        cells = [range(1, np.shape(arguments["probObs"])[1] + 1)] * shape[0]
    elif "DynOcc" in name:
        arguments |= {"start": [1, 2, 2], "end": [2, 1, 2]}
        shape, cells = (3, 2), [[0, 1], [0, 1], [-1], [-1], [-1], [0, 1]]
        if name.endswith("m"):
            arguments["p"] = np.array(arguments["p"])[:, :2]
    elif "Nmixture" in name:
        visits = 1 if "_B" in name else 2  # as in the oneObs forms, whose programs are then reused
        shape = (visits,) * len(shape)
        arguments |= {"lambda_": 0.9, "Nmin": -1, "Nmax": -1} | ({"len": visits} if shape else {})
        if name.endswith("v"):
            arguments["prob"] = arguments["prob"][:visits]
        cells = [range(30)] * visits
    return arguments, np.array(list(itertools.product(*cells))).reshape(-1, *shape)


def test_all_66_functions_are_public():
    assert (len(CALLS), len(NAMES)) == (198, 33)
    assert sorted(nimble.__all__) == NAMES + ["r" + name[1:] for name in NAMES]


@pytest.mark.parametrize("name", NAMES)
def test_matches_nimble_ecology(name):
    density = getattr(nimble, name)
    for arguments, expected in calls(name):
        assert density(**arguments, log=True) == pytest.approx(expected, abs=1e-9, rel=0)
        assert density(*arguments.values()) == pytest.approx(np.exp(expected), rel=1e-9, abs=0)
    simulator = inspect.signature(getattr(nimble, "r" + name[1:])).parameters
    assert list(simulator) == ["key", *list(inspect.signature(density).parameters)[1:-1]]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_sums_to_one_and_matches_its_simulator(name):
    arguments, space = small_model(name)
    chances = jax.vmap(functools.partial(getattr(nimble, name), **arguments))(space)
    assert chances.sum() == pytest.approx(1, abs=1e-9)
    simulator = functools.partial(getattr(nimble, "r" + name[1:]), **arguments)
    assert_frequencies(jax.vmap(simulator)(jax.random.split(KEY, 10_000)), space, chances)


@pytest.mark.parametrize("name", ["dOcc_v", "dCJS_vv", "dDynOcc_vsv", "dDHMMo", "dNmixture_BNB_v"])
def test_every_argument_can_be_traced(name):
    arguments, expected = next(calls(name))
    arguments |= {"log": True} | ({"checkRowSums": True} if "HMM" in name else {})
    density = jax.jit(getattr(nimble, name))
    assert density(**arguments) == pytest.approx(expected, abs=1e-9)
    for key in arguments.keys() - {"log", "checkRowSums", "end"}:
        wrong = jax.tree.map(lambda value: -value - 2, arguments[key])
        assert not np.isfinite(density(**arguments | {key: wrong})), key


def test_bounds():
    x, n = [10, 12, 9], np.arange(400)
    terms = stats.poisson.pmf(n, 200) * stats.binom.pmf(np.c_[x], n, 0.05).prod(0)
    for least, most in [(-1, -1), (0, 112), (190, 210), (190, -1), (-1, 12)]:
        expected = terms[max(least, 0) : most + 1 or None].sum()
        assert nimble.dNmixture_s(x, 200, 0.05, least, most) == pytest.approx(expected, 1e-9, 0)
    assert nimble.dNmixture_s([None] * 3, 200, 0.05, 0, 20) == 1


def test_conventions():
    assert nimble.dCJS_vv([1, 1, None, 1], [0.8] * 4, [None, 0.5, None, 0.5]) == pytest.approx(
        0.128
    )
    x, p = [[-1], [1]], [[1e30], [0.5]]
    assert nimble.dDynOcc_ssm(x, 0.2, 0.9, 0.3, p, [1, 1], [0, 1]) == pytest.approx(0.21)
    weights = [[2, 0.5], [1, 0]]
    assert nimble.dHMM([1, None, 2], [1, 0], weights, DEATH, 3, 0) == pytest.approx(0.64)
    assert np.isnan(jax.jit(nimble.dHMM)([1, 1, 2], [1, 0], weights, DEATH))
    assert jax.grad(nimble.dOcc_s, 1)([0, 1, 0], 0.3, 0.5) == pytest.approx(0.125)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("dOcc_s", ([0, 1], 0.5, 0.5, 3), "len is 3"),
        ("dOcc_s", ([0, 1], 0.5, [0.5, 0.5]), "probDetect must be a scalar"),
        ("dOcc_s", ([[0, 1]], 0.5, 0.5), "x must be a vector"),
        ("dOcc_s", ([0, 2], 0.5, 0.5), r"x\[1\] is 2"),
        ("dOcc_s", ([0, 1], 1.5, 0.5), "probOcc is 1.5"),
        ("dOcc_s", ([0, 1], 0.5, 0.5, 2, "yes"), "log must be"),
        ("dOcc_v", ([0, 1], 0.5, [0.5]), r"probDetect has shape \(1,\)"),
        ("dOcc_v", ([0, 1], 0.5, [0.5, None]), r"probDetect\[1\] is nan"),
        ("rOcc_s", (KEY, 0.5, 0.5), "len must give"),
        ("rOcc_s", (1, 0.5, 0.5, 3), "key must be"),
        ("rOcc_s", (None, 0.5, 0.5, 3), "key must be"),
        ("rOcc_v", (KEY, 0.5, [0.5, 0.5], 3), "probDetect has shape"),
        ("dCJS_ss", ([0, 1], 0.5, 0.5), "first capture"),
        ("dCJS_vs", ([1, 1, 0], [0.5], 0.5), "probSurvive has shape"),
        ("dDynOcc_sss", ([[0, 1]], 0.5, 0.5, 0.5, 0.5, [0], [2]), r"start\[0\] is 0"),
        ("dDynOcc_sss", ([[0, 1]], 0.5, 0.5, 0.5, 0.5, [1], [3]), r"end\[0\] is 3"),
        ("dDynOcc_ssv", ([[0, 1]], 0.5, 0.5, 0.5, [0.5, 0.5], [1], [2]), "p has shape"),
        ("dHMM", ([0, 1], [1, 0], SEEN, DEATH), "from 1 to 2"),
        ("dHMM", ([1, 1], [1, 1], SEEN, DEATH, 2, False), r"init\[:\] sums to 2"),
        ("dHMM", ([1, 1], [1, 0], np.transpose(SEEN), DEATH), r"probObs\[0, :\] sums to 1.5"),
        ("dDHMM", ([1, 1], [1, 0], SEEN, np.full((2, 2, 2), 0.5)), "probTrans has shape"),
        ("rHMM", (KEY, [1, 0], SEEN, [[0, 1], [0, 0]], 3, False), "probTrans.sum"),
        ("dNmixture_s", ([3, 9], 5, 0.5, 0, 8), r"x\[1\] is 9.*Nmax=8"),
        ("dNmixture_s", ([3, 1], 5, 0.5, 9, 8), "Nmin is 9"),
        ("dNmixture_s", ([3, 1, 0], 1e7, 1e-7), "262,144 terms"),
        ("dNmixture_BNB_oneObs", (3, 5, 0, 0.5), "theta is 0"),
    ],
)
def test_bad_input_names_its_argument(name, arguments, message):
    with pytest.raises(DataError, match=message):
        getattr(nimble, name)(*arguments)
