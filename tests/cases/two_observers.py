import numpy as np
import pandas as pd

import jaxeco as je

CONSTRUCTOR = "detection_function"
TRUTH = {
    "detection[Intercept]": 3.9,
    "detection[x]": 0.3,
    "mark_recapture[Intercept]": 1.2,
    "mark_recapture[distance]": -0.02,
    "mark_recapture[observer[T.2]]": -0.5,
}


def model(priors=None):
    rng, lines = np.random.default_rng(0), 150
    line = rng.integers(lines, size=300)
    table = pd.DataFrame({"line": line, "x": rng.normal(size=lines)[line], "object": range(300)})
    table = table.assign(distance=30.0, detected=1).merge(
        pd.Series([1, 2], name="observer"), "cross"
    )
    design = je.Transects(table, "line", "line", truncation=120, effort=1, area=500)
    options = {"detection": "~ x", "mark_recapture": "~ distance + observer"}
    data = je.detection_function(design, **options).simulate(TRUTH, seed=1)
    return je.detection_function(data, priors=priors, **options)
