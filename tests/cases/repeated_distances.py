from dataclasses import replace

import numpy as np
import pandas as pd

import jaxeco as je
from jaxeco.data.base import as_dataset, records_of
from jaxeco.data.cells import Column
from tests.records import take_units

CONSTRUCTOR = "distance_sampling"
TRUTH = {
    "density[Intercept]": 0.3,
    "density[x]": 0.5,
    "availability[Intercept]": 0.4,
    "detection[Intercept]": 4.2,
    "detection[w]": 0.2,
}
_REPEATS = {"availability": "~ 1", "site": "point"}


def model(priors=None):
    rng, point = np.random.default_rng(0), np.arange(120).repeat(4)
    table = pd.DataFrame({"point": point, "round": np.tile([1, 2, 3, 4], 120), "distance": np.nan})
    table = table.assign(x=rng.normal(size=120)[point], w=rng.normal(size=480))
    table = table[rng.uniform(size=480) > 0.05]
    design = je.Transects(table, "point", ["point", "round"], truncation=120, area_unit="ha")
    options = {"density": "~ x", "detection": "~ w", **_REPEATS}
    data = je.distance_sampling(design, **options).simulate(TRUTH, seed=1)
    return je.distance_sampling(data, priors=priors, **options)


def take(data, points):
    """These points with all their samples, each under a new id."""
    samples = [np.flatnonzero(data.covs["point"] == each) for each in points]
    records = records_of(take_units(data, np.concatenate(samples)))
    ids = pd.Series(np.repeat(range(len(points)), [*map(len, samples)]))
    columns = {**records.cells.columns, "point": Column(ids, ("sample",))}
    return as_dataset(replace(records, cells=replace(records.cells, columns=columns)))


def alike():
    table = pd.DataFrame({"point": np.arange(20_000).repeat(2), "near": 1, "far": 0})
    points = je.Transects.from_counts(table, ["near", "far"], [10, 40, 100], "point")
    return je.distance_sampling(points, mixture="negbin", **_REPEATS)
