"""Survival and winter site fidelity of 21,435 Canada geese, over six winters.

The states are wintering regions: 1 the mid-Atlantic, 2 the Chesapeake, and 3 the Carolinas.
"""

import os

import jaxeco as je

quick = bool(os.environ.get("JAXECO_QUICK"))
geese = je.read_mark(je.datasets.path("geese"))
print(geese)

model = je.multistate(geese, survival="~ state", detection="~ state")
fit = model.mle()
regions = {"state": [1, 2, 3]}
print(fit.predict("survival", regions).set_axis(regions["state"]).round(3))

# A row for each region left, and a column for each region reached
moves = fit.predict("transition", regions)["estimate"].unstack()
print(moves.set_axis(regions["state"]).round(3))

# The model does not fit: detection changes by year, and geese return to where they have been.
# Its standard errors are too small by about the square root of c-hat.
print(fit.gof(20 if quick else 200).round(3))

if not quick:
    by_year = je.multistate(geese, survival="~ state", detection="~ state * time").mle()
    print(je.rank([fit, by_year]).round(1))
    print(je.compare(fit, model.sample(seed=1)).round(3))

fit.plot("latent").figure.savefig("geese_alive.png", dpi=150)
