import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxeco.runtime import compiling, kernel
from jaxeco.runtime.compiling import compile_for

STEPS = {
    "update": (lambda i, x: x.at[i].add(jnp.exp(x).sum()), True),
    "scatter": (lambda i, x: x.at[jnp.array([0, 2, 2]) + i].add(1.0), False),
    "sort": (lambda i, x: jnp.sort(-x), False),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_loop_is_one_kernel_where_it_can_be_and_computes_the_same(name):
    (step, merged), x = STEPS[name], np.linspace(-9, -5, 6, dtype=np.float32)

    def function(x, unread, empty):
        return (
            jax.lax.fori_loop(0, 3, step, x)
            + jax.lax.dynamic_slice(x, [unread], [0]).sum()
            + empty.sum()
        )

    arrays = x, np.array(1, np.int32), x[:0]
    compiled = compile_for("cpu", function, arrays, loop=True)
    assert ('inlineable="false"' in compiled.as_text()) == merged
    np.testing.assert_allclose(compiled(*arrays)[0], function(*arrays), rtol=1e-6)


@pytest.mark.skipif(sys.platform != "linux", reason="finds the cache as Linux does")
@pytest.mark.parametrize("script", ["import os; os.abort()", "print('other numbers')"])
def test_an_xla_that_fails_the_trial_gets_no_kernel_and_no_second_trial(
    script, tmp_path, monkeypatch
):
    (trial := tmp_path / "trial.py").write_text(script)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(kernel, "__file__", str(trial))
    monkeypatch.setattr(compiling, "_trial", compiling._trial.__wrapped__)
    for _ in range(2):
        compiled = compile_for("cpu", jnp.sum, (np.ones(3, np.float32),), loop=True)
        assert 'inlineable="false"' not in compiled.as_text()
        trial.write_text(f"print({kernel.PASSED!r})")
