"""Did a flood lower the survival of European dippers?

294 birds were ringed on streams in eastern France, and recaptured each year from 1981 to 1987. The
flood of 1983 came in the breeding season, so it touches the second and the third interval.
"""

import os

import jaxeco as je

quick = bool(os.environ.get("JAXECO_QUICK"))
dippers = je.read_mark(
    je.datasets.path("dipper"),
    groups={"sex": ["M", "F"]},
    occasion_covs={"flood": [0, 1, 1, 0, 0, 0]},
)
print(dippers)

formulas = ["~ 1", "~ sex", "~ time", "~ flood", "~ flood + sex"]
fits = {formula: je.cjs(dippers, survival=formula).mle() for formula in formulas}
print(je.rank(fits, by="aicc").round(3))

flood = fits["~ flood"]
print(flood.predict("survival", {"flood": [0, 1]}).round(3))
print(flood.gof(50 if quick else 500).round(3))

bayes = je.cjs(dippers, survival="~ flood").sample(seed=1)
print(je.compare(flood, bayes).round(3))

ax = fits["~ time"].plot("effect", "survival", "time")
ax.figure.savefig("dipper_survival.png", dpi=150)
