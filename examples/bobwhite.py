"""Do field buffers raise the density of northern bobwhite coveys?

Point transects on buffered (TREAT) and plain (CONTROL) fields, paired in sites, in four states
(Oedekoven et al. 2013). The script fits one hazard-rate model by Metropolis and by NUTS, chooses
its terms by reversible jump, and fits the best model by maximum likelihood. It uses covey.csv if
that is in the folder JAXECO_DATA or in the cache, and else a simulated survey of the same design.
"""

import os

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxeco as je

QUICK = bool(os.environ.get("JAXECO_QUICK"))
DENSITY = "~ Type + JDctr + State + (1|gr.id)"
SURVEY = {"kind": "point", "sample": ["smp.id", "vis.id"], "truncation": 500, "area_unit": "m2"}

# The priors are uniform on the scale itself, in metres, and the coefficient is its log.
PRIORS = {
    "detection": dist.Uniform(-5, 5),
    "detection[Intercept]": dist.TransformedDistribution(
        dist.Uniform(50, 1000), dist.transforms.ExpTransform().inv
    ),
    "shape": dist.Uniform(1, 10),
    "density": dist.Uniform(-5, 5),
    "density[Intercept]": dist.Uniform(-25, 3),
    "density_sd[gr.id]": dist.Uniform(0.0001, 3),
}


def simulated_survey(sites: int = 183, visits: int = 3) -> je.Transects:
    """A buffered and a plain field at each site, with values near those of the real survey."""
    rng = np.random.default_rng(1)
    levels = {"gr.id": range(sites), "Type": ["CONTROL", "TREAT"], "vis.id": range(visits)}
    table = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    table["smp.id"] = table.index // visits
    table["State"] = rng.choice(["MO", "MS", "NC", "TN"], sites)[table["gr.id"]]
    table["JDctr"] = rng.integers(-20, 21, len(table))
    design = je.Transects(table.assign(distance=np.nan), **SURVEY)
    truth = {
        "density[Intercept]": -13.15,
        "density[Type[T.TREAT]]": 0.68,
        "density[JDctr]": -0.023,
        "density[State[T.MS]]": -0.43,
        "density[State[T.NC]]": -1.46,
        "density[State[T.TN]]": -1.3,
        "detection[Intercept]": 5.84,
        "detection[Type[T.TREAT]]": -0.25,
        "shape": 3.6,
        "density_sd[gr.id]": 0.7,
    }
    return je.distance_sampling(design, DENSITY, "~ Type", key="hazard").simulate(truth, seed=1)


def headlines(b: dict[str, jnp.ndarray]) -> dict[str, jnp.ndarray]:
    """The baseline is a plain field in Missouri on the middle day, averaged over sites."""
    baseline = jnp.exp(b["density[Intercept]"] + b["density_sd[gr.id]"] ** 2 / 2)
    return {
        "baseline coveys per km2": 1e6 * baseline,
        "gain from buffers, %": 100 * jnp.expm1(b["density[Type[T.TREAT]]"]),
    }


def save(drawn: plt.Axes | plt.Figure, name: str) -> None:
    drawn.figure.savefig(f"bobwhite_{name}.png", dpi=120)
    plt.close(drawn.figure)


try:
    coveys = je.Transects(je.datasets.path("bobwhite", download=False), **SURVEY)
    print("The field data, covey.csv")
except je.DataError as absent:
    coveys = simulated_survey()
    print(f"A SIMULATED survey of the same design. {absent}")
print(coveys)

full = je.distance_sampling(coveys, DENSITY, "~ Type + State", key="hazard", priors=PRIORS)
nuts = full.sample(draws=300 if QUICK else 1000, seed=1)
print(f"\n{nuts}\nSmallest ESS: {nuts.summary()[['ess_bulk', 'ess_tail']].min(axis=None):.0f}")
metropolis = full.sample("rw", seed=1)
print(f"\n{metropolis}")

chosen = full.select(draws=400 if QUICK else 1000, seed=1, start="null")
print(f"\nReversible jump, started with no covariates\n{chosen.model_probabilities}")
best = chosen.model_probabilities.iloc[0]
bayes = chosen.given(best)

ml = je.distance_sampling(
    coveys, f"~ {best['density']} + (1|gr.id)", f"~ {best['detection']}", key="hazard"
).mle()
print(f"\n{ml}\n\nThe best model, by maximum likelihood and from the jumps")
table = je.compare(ML=ml, Bayes=bayes).dropna()
print(table.loc[:, (slice(None), ["estimate", "se"])].round(4))

fits = {"ML": ml, "Bayes, best model": bayes, "NUTS, all terms": nuts, "Metropolis": metropolis}
print(f"\n{pd.concat({name: fit.derive(headlines) for name, fit in fits.items()}).round(2)}")
fields = pd.DataFrame({"Type": ["CONTROL", "TREAT"]}, index=["plain", "buffered"])
print(f"\nDetection within 500 m\n{ml.predict('detection', fields).round(3)}")

save(metropolis.plot("trace"), "trace")
save(nuts.plot("density"), "density")
save(bayes.plot("detection", by="Type"), "detection")
save(bayes.plot("detection", show="distances"), "distances")
save(ml.plot("qq"), "qq")
