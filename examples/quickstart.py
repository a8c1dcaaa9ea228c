"""One occupancy model, fitted to simulated data by maximum likelihood and by NUTS."""

import matplotlib.pyplot as plt
import numpy as np

import jaxeco as je

# The design of a survey: 300 sites, 4 visits, forest cover at each site, wind on each visit.
rng = np.random.default_rng(1)
design = je.Survey(
    np.zeros((300, 4)),
    site_covs={"forest": rng.uniform(0, 1, 300)},
    visit_covs={"wind": rng.gamma(2, 0.5, (300, 4))},
)
formulas = {"occupancy": "~ forest", "detection": "~ wind"}
truth = {
    "occupancy[Intercept]": -1.5,
    "occupancy[forest]": 3.0,
    "detection[Intercept]": 0.8,
    "detection[wind]": -0.9,
}
survey = je.occupancy(design, **formulas).simulate(truth, seed=1)

model = je.occupancy(survey, **formulas)
ml = model.mle()
bayes = model.sample(seed=1)

print(ml, bayes, sep="\n\n")
print("\nSide by side:", je.compare(ml, bayes).round(2).to_string(), sep="\n")
print("\nThe truth:", *(f"  {label} = {value}" for label, value in truth.items()), sep="\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
ml.plot("compare", bayes, ax=left)
bayes.plot("effect", "occupancy", "forest", ax=right)
figure.savefig("quickstart.png", dpi=110)
print("\nThe plot is in quickstart.png")
