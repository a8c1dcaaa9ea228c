"""NumPyro's NUTS on a direct model, in float64 with a dense mass matrix, a chain on each core.

`MCMC.run` compiles again at each call, so its kernel is driven here by one compiled loop.
"""

import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro
from numpyro.infer import NUTS, init_to_value

from benchmarks.workers import direct_models
from benchmarks.workers.job import age, serve
from benchmarks.workloads import WORKLOADS

WARMUP, CHUNK = 500, 100


def perform(task):
    numpyro.enable_x64()
    numpyro.enable_validation(False)
    model = getattr(direct_models, task["family"])(WORKLOADS[task["name"]].load(), task)
    start = init_to_value(values={"b": np.array(task["start"])})
    kernel = NUTS(model, dense_mass=[("b",)], init_strategy=start)
    first = kernel.init(jax.random.PRNGKey(0), WARMUP, model_args=(), model_kwargs={})
    constrain = kernel.postprocess_fn((), {})

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, constrain(state.z)["b"]

    # A weak type in the first state would not match the states that follow it.
    first = jax.tree.map(np.asarray, first)
    advance = jax.jit(lambda state: jax.lax.scan(step, state, length=CHUNK)).lower(first).compile()
    run = {"setting": "NUTS, dense mass", "setup_seconds": age()}
    if task.get("once"):
        return run
    states = [first._replace(rng_key=jax.random.PRNGKey(i)) for i in range(task["cores"])]
    began = time.perf_counter()

    def chain(state):
        chunks, ends = [], []
        # However slow the warm-up, as many draws follow it.
        while len(chunks) * CHUNK < 2 * WARMUP or time.perf_counter() - began < task["seconds"]:
            state, draws = advance(state)
            chunks.append(np.asarray(draws))
            ends.append(time.perf_counter() - began)
        return np.concatenate(chunks)[WARMUP:], ends[WARMUP // CHUNK - 1]

    with ThreadPoolExecutor(task["cores"]) as pool:
        chains, warmups = zip(*pool.map(chain, states), strict=True)
    seconds, shortest = time.perf_counter() - began, min(map(len, chains))
    run["warmup_seconds"] = min(warmups)
    return run | {"seconds": seconds, "draws": np.stack([each[:shortest] for each in chains])}


if __name__ == "__main__":
    serve(perform)
