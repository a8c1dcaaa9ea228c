"""What the families share whose sites are empty or occupied, with records other than 0 and 1."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.core.links import Link
from jaxeco.core.parts import Arrays
from jaxeco.core.protocols import LatentStates
from jaxeco.core.quantities import Latent
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.families.shared.surveys import SurveyFamily, by_unit, site_states
from jaxeco.kernels import states as kernel
from jaxeco.kernels.numerics import safe_log


@dataclass(frozen=True)
class TwoStates(SurveyFamily, LatentStates[SurveyRecords]):
    link: str = "logit"

    @abstractmethod
    def log_emission(self, eta: Arrays, extras: Arrays, obs: Any) -> tuple[Array, Array]:
        """The log chance of each group's records if it is empty, and if it is occupied."""

    def occupancy(self, eta: Arrays) -> Float[np.ndarray, "*groups"]:
        return Link(self.link).inverse(eta["occupancy"])

    def _joint(self, eta: Arrays, extras: Arrays, obs: Any) -> Float[Array, "2 *seasons sites"]:
        chances = jnp.stack([Link(self.link).complement(eta["occupancy"]), self.occupancy(eta)])
        return safe_log(chances) + jnp.stack(self.log_emission(eta, extras, obs))

    def loglik(self, eta: Arrays, extras: Arrays, obs: Any) -> Float[Array, " sites"]:
        return by_unit(kernel.log_total(self._joint(eta, extras, obs)))

    def latent_state(self, data: SurveyRecords) -> Latent:
        return site_states(data.groups, "occupancy")

    def latent(
        self, eta: Arrays, extras: Arrays, obs: Any, size: int
    ) -> Float[Array, "2 *seasons sites"]:
        return kernel.shares(self._joint(eta, extras, obs))
