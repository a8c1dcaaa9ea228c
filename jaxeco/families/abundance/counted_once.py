"""What the families share in which each animal of a Poisson population is counted at most once."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.core.family import Traits
from jaxeco.core.fitted import Dispersion, Fitted
from jaxeco.core.parts import Arrays
from jaxeco.core.protocols import LatentStates, Statistic
from jaxeco.core.quantities import Latent, Simulated
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.errors import Finding
from jaxeco.families.shared.surveys import SurveyFamily, site_states


def rough_log_abundance(data: SurveyRecords) -> float:
    return np.log(1.2 * np.nansum(data.y) / max(data.any().sum(), 1) + 0.05)


@dataclass(frozen=True)
class CountedOnce(SurveyFamily, LatentStates[SurveyRecords]):
    """The counts, and the number that was missed, are then independent Poisson."""

    traits = Traits(starts=5)

    @abstractmethod
    def log_missed(self, eta: Arrays, obs: Any) -> Float[Array, " sites"]:
        """The log of the chance that an animal is in none of the counts."""

    def latent_state(self, data: SurveyRecords) -> Latent:
        return site_states(data.groups, "abundance", None, data.total(data.y))

    def latent(
        self, eta: Arrays, extras: Arrays, obs: Any, size: int
    ) -> Float[Array, "size sites"]:
        missed = jnp.exp(eta["abundance"] + self.log_missed(eta, obs))
        return jax.scipy.stats.poisson.pmf(jnp.arange(size)[:, None], missed)

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Simulated[SurveyRecords]:
        return Simulated(data.with_y(rng.poisson(np.nan_to_num(self.expected(eta, extras, data)))))

    def checks(self, fit: Fitted[SurveyRecords]) -> list[Finding]:
        return fit.overdispersion(self.dispersions)

    def dispersions(self, eta: Arrays, extras: Arrays, data: SurveyRecords) -> list[Dispersion]:
        total, mean = data.total(data.y), data.total(self.expected(eta, extras, data))
        cure = 'Use mle(se="robust"), or (1|site) in abundance.'
        return [Dispersion.of_totals(total, mean, mean, "the sites' counts", cure)]

    def statistics(self) -> dict[str, Statistic]:
        return super().statistics() | {"chi-square": self.chi_square_of_totals}
