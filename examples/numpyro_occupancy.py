"""An occupancy model as it would be written for NIMBLE, in NumPyro, and fitted both ways."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxeco as je
from jaxeco.distributions import Occupancy


def occupancy_model(y):
    psi = numpyro.sample("psi", dist.Uniform(0, 1))
    p = numpyro.sample("p", dist.Uniform(0, 1))
    with numpyro.plate("sites", len(y)):
        # Each site's state is summed out, so no z is sampled.
        numpyro.sample("y", Occupancy(psi, p), obs=y)


y = np.asarray(Occupancy(0.7, 0.25, visits=5).sample(jax.random.key(1), (150,)))

model = je.from_numpyro(occupancy_model, y)
print(je.compare(model.mle(), model.sample(seed=1)).round(3))
