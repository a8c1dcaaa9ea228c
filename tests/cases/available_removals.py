import jaxeco as je
from tests.cases._surveys import ones, simulated

CONSTRUCTOR = "removal"
TRUTH = {
    "abundance[Intercept]": 1.3,
    "abundance[x]": 0.5,
    "availability[Intercept]": 0.4,
    "detection[Intercept]": 0.0,
    "detection[w]": -0.7,
    "dispersion": 0.4,
}


def model(priors=None):
    options = {"abundance": "~ x", "detection": "~ w", "availability": "~ 1", "mixture": "negbin"}
    return simulated(je.removal, TRUTH, priors, (4, 3), **options)


def alike():
    return je.removal(ones(2, 2), availability="~ season", mixture="zip", intervals=[1, 3])
