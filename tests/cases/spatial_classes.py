from dataclasses import replace

import numpy as np

import jaxeco as je
from jaxeco.data.base import as_dataset, records_of

CONSTRUCTOR = "spatial_capture"
TRUTH = {
    "density[Intercept]": 3.3,
    "detection[Intercept]": -1.0,
    "detection[caught_last]": 0.4,
    "scale[Intercept]": 2.9,
    "scale[sex[T.M]]": 0.3,
    "class_share[M]": 0.35,
}
OPTIONS = {"detection": "~ caught_last", "scale": "~ sex", "classes": "sex", "by": "sex"}


def model(priors=None):
    x, y = 35.0 * np.indices((4, 4)).reshape(2, -1)
    east, north = 18.0 * np.indices((16, 16)).reshape(2, -1) - 82.5
    rows = {"season": [1, 1, 1, 2, 2, 2], "animal": range(6), "sex": ["F", "M", None] * 2}
    traps, rows = {"trap": np.arange(16), "x": x, "y": y}, rows | {"occasion": 5, "trap": range(6)}
    design = je.SpatialCaptures(rows, traps, mask={"x": east, "y": north})
    records = records_of(je.spatial_capture(design, **OPTIONS).simulate(TRUTH, seed=1))
    animals = records.animals.assign(mass=records.animals.index % 3, age=records.animals.index % 2)
    return je.spatial_capture(
        as_dataset(replace(records, animals=animals)), **OPTIONS, priors=priors
    )
