import jaxeco as je
from tests.cases._surveys import simulated, zeros

CONSTRUCTOR = "occupancy"
TRUTH = {
    "occupancy[Intercept]": 0.4,
    "occupancy[x]": 0.8,
    "availability[Intercept]": 0.4,
    "detection[Intercept]": 0.3,
    "detection[w]": -0.7,
}


def model(priors=None):
    formulas = {"occupancy": "~ x", "detection": "~ w", "availability": "~ 1"}
    return simulated(je.occupancy, TRUTH, priors, (4, 3), **formulas)


def alike():
    return je.occupancy(zeros(2, 2), detection="~ visit", availability="~ season")
