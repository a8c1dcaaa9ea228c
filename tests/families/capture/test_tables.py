"""Histories added up into m-arrays have the likelihood that they had one by one."""

import jax
import numpy as np
import pytest

import jaxeco as je
from jaxeco.core import density
from jaxeco.core.packing import MANY_GRADIENTS, pack
from jaxeco.runtime.devices import Hardware


def histories(states):
    rng = np.random.default_rng(0)
    codes = rng.integers(1, states + 1, (900, 6)) * (rng.uniform(size=(900, 6)) < 0.45)
    codes[:, 3] = 0
    rows = ["".join(map(str, row)) for row in codes[codes.any(1)]]
    rows = [row[:3] + "." + row[4:] for row in rows]
    freq = rng.choice([1, 2, 3, -1], len(rows))
    covs = {"sex": rng.choice(["F", "M"], len(rows)), "mass": rng.normal(size=len(rows))}
    return je.CaptureHistories(rows, freq=freq, covs=covs, intervals=[1, 2, 1, 0.5, 1])


@pytest.mark.parametrize(
    ("family", "survival", "tables"),
    [
        (je.cjs, "~ sex + (1|time)", 2),
        (je.cjs, "~ I(age > 0)", 5),
        (je.cjs, "~ mass", None),
        (je.cjs, "~ I(sex == 'F' & age == 0) + (1|time)", "by release"),
        pytest.param(je.multistate, "~ state + sex", 2, marks=pytest.mark.slow),
    ],
)
def test_value_and_gradient(family, survival, tables, x64):
    spec = family(histories(1 if family is je.cjs else 3), survival, "~ time")._spec
    found = []
    for as_is in (False, True):
        structure, inputs = pack(spec, MANY_GRADIENTS, Hardware(), as_is=as_is)
        values, size = np.zeros(len(inputs.held)), spec.parameters.size
        values[:size] = np.linspace(-0.5, 0.8, size)
        effects = np.linspace(-1, 1, spec.effect_count) if spec.effects else None
        both = jax.jit(jax.value_and_grad(density.loglik, 2), static_argnums=0)
        value, gradient = both(structure, inputs, values, effects)
        found.append(np.append(gradient[:size], value))
        if not as_is and tables == "by release":
            assert len(inputs.weights) <= 16 and "sought" in inputs.obs and "sign" not in inputs.obs
        elif not as_is:
            assert (len(inputs.weights) if "recaptured" in inputs.obs else None) == tables
    np.testing.assert_allclose(*found, rtol=1e-10, atol=1e-9)
