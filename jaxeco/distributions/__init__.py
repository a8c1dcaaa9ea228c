"""NumPyro distributions of survey records, with the latent states summed out.

An event is the whole record of one site or animal, and NaN in it is a missing record. A parameter
that can change through that record has the record's axes last, and they are matched by position
alone: give such an axis length 1 where the parameter is constant along it.
"""

from jaxeco.distributions._cjs import CJS
from jaxeco.distributions._dynamic_occupancy import DynamicOccupancy
from jaxeco.distributions._hmm import HMM
from jaxeco.distributions._nmixture import NMixture
from jaxeco.distributions._occupancy import Occupancy

__all__ = ["CJS", "HMM", "DynamicOccupancy", "NMixture", "Occupancy"]
