import jaxeco as je
from tests.cases._surveys import like_species
from tests.cases.community import design

CONSTRUCTOR = "community"
TRUTH = {
    "abundance[Intercept]": 0.3,
    "abundance[elev]": 0.4,
    "detection[Intercept]": 0.2,
    "abundance_sd[species]": 0.8,
    "abundance_sd[elev|species]": 0.4,
    "detection_sd[species]": 0.5,
}


def model(priors=None):
    options = {"model": "removal", "abundance": "~ elev"}
    survey = je.community(design(50, 14, 3), **options).simulate(TRUTH, seed=0)
    return je.community(survey, priors=priors, **options)


def alike():
    return je.community(like_species(10_000), model="removal")
