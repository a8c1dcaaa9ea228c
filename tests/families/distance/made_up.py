"""Small made-up surveys for the tests of the joint distance model."""

import numpy as np
import pandas as pd

import jaxeco as je
from jaxeco.core import evaluation
from jaxeco.core.specification import Point

CERTAIN = {"detection[Intercept]": 30.0}


def survey(kind="line", seed=0, samples=40, change=lambda table: table, **options):
    """Made-up distances, in shuffled rows, with empty samples, unequal effort and group sizes."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "id": range(samples),
            "x": rng.normal(size=samples),
            "z": rng.integers(3, size=samples),
            "work": rng.choice([1.0, 2.0], samples),
        }
    )
    counts = rng.poisson(2, samples)
    table = table.loc[table.index.repeat(np.maximum(counts, 1))]
    seen = counts[table["id"]] > 0
    table["distance"] = np.where(seen, abs(rng.normal(0, 25, len(table))), np.nan)
    table["size"] = np.where(seen, rng.integers(1, 4, len(table)), np.nan)
    options = {"truncation": 60, "effort": "work", "area_unit": "ha", **options}
    return je.Transects(change(table.sample(frac=1, random_state=1)), kind, "id", **options)


def lines(distances, ids=0, **options):
    table = pd.DataFrame({"id": ids, "distance": np.array(distances, float)})
    return je.Transects(table, "line", "id", **{"truncation": 50, "effort": 1, **options})


def logliks(spec, values):
    return evaluation.logliks(spec, Point(np.array([values], float)))[0]
