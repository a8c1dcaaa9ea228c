"""How many species of bird breed along a survey route, counting those that nobody detected?

The data are detections at 50 stops on 11 visits (Dorazio, Royle, Soderstrom and Glimskar 2006).
"""

import os

import jaxeco as je

quick = bool(os.environ.get("JAXECO_QUICK"))

survey = je.Survey.from_totals(je.datasets.path("breeding_birds"), visits=11)
fit = je.richness(survey, pool=250).sample(draws=500 if quick else 1000, seed=1)
print(fit)

detected = survey.y.shape[1]
missed = fit.derive(lambda b: {"species missed": b["richness"] - detected})
print(missed.round(1))

print("\nThe species that are hardest to detect:")
print(fit.predict("detection").nsmallest(5, "estimate").round(3))

print("\nSpecies present at the first stops:")
by_site = fit.predict("site_richness").assign(detected=(survey.y > 0).any(2).sum(1))
print(by_site.head().round(1))

# The model takes all stops to be alike. The chi-square check asks whether they are.
print(fit.gof(100 if quick else 500))

fit.plot("richness").figure.savefig("richness_posterior.png")
fit.plot("species", "occupancy").figure.savefig("richness_species.png")
