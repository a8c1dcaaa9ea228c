"""A field in space and time, simulated from its dense covariance and sampled with the defaults.

python -m benchmarks.space_time
"""

import argparse
import time

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit

import jaxeco as je

FIELD = "gp(east, north, time=season)"
SD, RANGE, RHO = 1.0, 150.0, 0.7


def simulate(model, sites, seasons):
    """The model of the data, and its true values in the order of its labels."""
    rng = np.random.default_rng(0)
    places, x = rng.uniform(0, 1000, (sites, 2)), rng.normal(size=sites)
    times = np.arange(seasons)[:, None]
    space, memory = np.exp(-cdist(places, places) / RANGE), RHO ** cdist(times, times)
    field = np.linalg.cholesky(space) @ rng.normal(size=(sites, seasons))
    eta = 0.5 * x[:, None] + SD * field @ np.linalg.cholesky(memory).T
    columns, formula = {"east": places[:, 0], "north": places[:, 1], "x": x}, f"~ x + {FIELD}"
    if model == "counts":
        survey = je.Survey(rng.poisson(np.exp(eta))[..., None], columns)
        return je.counts(survey, formula), [0, 0.5, SD, RANGE, RHO]
    present = rng.uniform(size=eta.shape) < expit(eta)
    survey = je.Survey(rng.binomial(1, 0.5 * present[..., None], (*eta.shape, 3)), columns)
    return je.occupancy(survey, formula), [0, 0.5, 0, SD, RANGE, RHO]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", choices=["occupancy", "counts"], default="occupancy")
    parser.add_argument("--sites", type=int, default=2000)
    parser.add_argument("--seasons", type=int, default=10)
    arguments = parser.parse_args()
    model, truth = simulate(arguments.model, arguments.sites, arguments.seasons)
    wall, cpu = time.perf_counter(), time.process_time()
    fit = model.sample()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(fit.summary().assign(truth=truth).round(3).to_string())
    print(f"{wall:.0f} s, and {cpu:.0f} s of CPU")


if __name__ == "__main__":
    main()
