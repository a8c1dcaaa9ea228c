import numpy as np

import jaxeco as je

CONSTRUCTOR = "cjs"
# The classes are far enough apart for the priors of calibration to keep them in order.
TRUTH = {
    "survival[Intercept]": 2.0,
    "survival[class[T.2]]": -0.5,
    "detection[Intercept]": -1.3,
    "detection[class[T.2]]": 3.0,
    "class_share": 0.35,
}


def model(priors=None):
    design = je.CaptureHistories(np.eye(8)[np.arange(600) % 2])
    options = {"survival": "~ class", "detection": "~ class", "classes": 2}
    return je.cjs(je.cjs(design, **options).simulate(TRUTH, seed=1), **options, priors=priors)


def alike():
    return je.cjs(
        je.CaptureHistories(["10000"], freq=20_000), "~ class", "~ caught_last", classes=2
    )
