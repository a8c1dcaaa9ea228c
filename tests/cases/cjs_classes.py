import numpy as np

import jaxeco as je

CONSTRUCTOR = "cjs"
TRUTH = {
    "survival[Intercept]": 1.2,
    "survival[sex[T.M]]": -0.5,
    "detection[Intercept]": -0.2,
    "detection[caught_last]": 0.8,
    "class_share[M]": 0.35,
}


def model(priors=None):
    marked = np.eye(6)[np.arange(240) % 4]
    design = je.CaptureHistories(marked, {"sex": ["F", "M", None] * 80})
    options = {"survival": "~ sex", "detection": "~ caught_last", "classes": "sex"}
    return je.cjs(je.cjs(design, **options).simulate(TRUTH, seed=1), **options, priors=priors)
