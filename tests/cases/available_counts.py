import jaxeco as je
from tests.cases._surveys import ones, simulated

CONSTRUCTOR = "nmixture"
TRUTH = {
    "abundance[Intercept]": 1.0,
    "abundance[x]": 0.5,
    "availability[Intercept]": 0.4,
    "detection[Intercept]": 0.2,
    "detection[w]": -0.7,
}


def model(priors=None):
    formulas = {"abundance": "~ x", "detection": "~ w", "availability": "~ 1"}
    return simulated(je.nmixture, TRUTH, priors, (4, 3), **formulas)


def alike():
    return je.nmixture(ones(2, 2), detection="~ visit", availability="~ season")
