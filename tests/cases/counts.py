import jaxeco as je
from tests.cases._surveys import ones, simulated

TRUTH = {"abundance[Intercept]": 0.7, "abundance[x]": 0.5, "abundance[w]": -0.3}


def model(priors=None):
    return simulated(je.counts, TRUTH, priors, abundance="~ x + w")


def alike():
    return je.counts(ones(2), "~ visit")
