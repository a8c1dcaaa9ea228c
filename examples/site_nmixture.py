"""Abundance at twelve ponds, each with its own rate and detection probability. Simulated."""

import os

import matplotlib.pyplot as plt
import numpy as np
from numpyro.distributions import Beta, Gamma

import jaxeco as je

rng = np.random.default_rng(1)
truth = rng.poisson(rng.gamma(4, 10, size=12))
counts = rng.binomial(truth[:, None], rng.beta(6, 4, size=(12, 1)), size=(12, 5))

model = je.site_nmixture(je.Survey(counts), abundance=Gamma(4, 0.1), detection=Beta(6, 4))
fit = model.sample(seed=1, draws=250 if os.environ.get("JAXECO_QUICK") else 2500)
ponds = fit.latent()
print(ponds.assign(truth=truth, detection=fit.predict("detection")["estimate"]).round(2))

total = fit.draws["posterior"]["N"].sum("site")
low, high = np.quantile(total, [0.025, 0.975])
print(f"In all: {float(total.mean()):.0f} ({low:.0f} to {high:.0f}); the truth is {truth.sum()}.")

figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
x = ponds.index.to_numpy()
ax.vlines(x, ponds["lower"], ponds["upper"], color="#0072B2", label="95% interval")
ax.plot(x, ponds["estimate"], "o", color="#0072B2", label="posterior mean")
ax.plot(x + 0.2, truth, "x", color="black", label="truth")
ax.plot(np.repeat(x - 0.2, 5), counts.ravel(), ".", color="#D55E00", label="counts")
ax.set(xlabel="pond", ylabel="animals", xticks=x, ylim=(0, None))
ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
figure.savefig("site_nmixture.png", dpi=150)
