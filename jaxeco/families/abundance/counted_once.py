"""What the families share in which each animal is counted at most once in a season or period."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.core.about import About, Nestings
from jaxeco.core.family import Traits
from jaxeco.core.parts import Arrays
from jaxeco.core.protocols import Statistic
from jaxeco.core.quantities import Simulated
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.families.abundance.population import Groups, Population
from jaxeco.families.shared import mixtures, superpopulation
from jaxeco.families.shared.surveys import by_unit
from jaxeco.kernels import multinomial as kernel

ROUGH_SHARE = 1 / 1.2
ByGroup = Float[Array, "*seasons sites"]


@dataclass(frozen=True)
class CountedOnce(Population):
    """A subclass says how animals are found. Its arrays include those of `observe_totals`."""

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        return Traits(starts=5, summed="abundance" if self.available else None)

    @abstractmethod
    def sampling(self, eta: Arrays, obs: Any) -> tuple[ByGroup, ByGroup]:
        """The chance that an available animal is in any of the counts, and `log_fates`."""

    @abstractmethod
    def chances(self, eta: Arrays, data: SurveyRecords) -> Float[np.ndarray, "*cells"]:
        """The chance that an available animal is in each count."""

    def described(self, about: About, data: SurveyRecords) -> About:
        mixture = {} if self.mixture == "poisson" else {"mixture": self.mixture}
        nestings = Nestings(options={"mixture": [None]})
        about = about._replace(options={**mixture, **about.options}, nestings=nestings)
        return super().described(about, data)

    def distinct(self, data: SurveyRecords) -> Groups:
        return data.total(data.y)

    def observe_totals(self, data: SurveyRecords) -> Arrays:
        from scipy.special import gammaln

        animals, constant = data.total(data.y), -data.total(gammaln(data.y + 1), 1)
        if not self.available:
            return {"animals": animals, "constant": constant}
        periods, orders = superpopulation.observe_periods(animals)
        return {
            "animals": animals,
            "constant": constant + orders,
            "surveyed": data.any(),
            **periods,
        }

    def _periods(
        self, eta: Arrays, extras: Arrays, obs: Any, found: ByGroup
    ) -> superpopulation.Binomials:
        left = jnp.maximum(1 - found, 0)
        return superpopulation.of_periods(obs, eta["abundance"], eta["availability"], left, extras)

    def loglik(self, eta: Arrays, extras: Arrays, obs: Any) -> Float[Array, " sites"]:
        found, fates = self.sampling(eta, obs)
        if self.available:
            periods = self._periods(eta, extras, obs, found)
            total = superpopulation.loglik(periods, obs.surveyed.any(0), extras)
        else:
            total = kernel.log_total(obs.animals, eta["abundance"], found, *mixtures.of(extras))
        return by_unit(total) + by_unit(fates) + obs.constant

    def latent(
        self, eta: Arrays, extras: Arrays, obs: Any, size: int
    ) -> Float[Array, "size *seasons sites"]:
        found, rate = self.sampling(eta, obs)[0], jnp.exp(eta["abundance"])
        if self.available:
            return superpopulation.posterior(self._periods(eta, extras, obs, found), extras, size)
        means = rate * found, rate * jnp.maximum(1 - found, 0)
        return kernel.missed(size, obs.animals, *means, *mixtures.of(extras))

    def expected(
        self, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Float[np.ndarray, "*cells"]:
        mean = data.expand(self.mean_present(eta, extras)) * self.chances(eta, data)
        return np.where(data.made, mean, np.nan)

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Simulated[SurveyRecords]:
        chances = np.where(data.made, self.chances(eta, data), 0)
        if not self.available:
            rate = mixtures.draw_rates(rng, self.rates(eta, data), extras)
            return Simulated(data.with_y(mixtures.draw(rng, data.expand(rate) * chances, {})))
        present, y = self.draw_present(rng, eta, extras, data).ravel(), np.zeros(data.y.size)
        for groups, cells in data.by_length():
            y[cells] = mixtures.split(rng, present[groups], chances.ravel()[cells])
        return Simulated(data.with_y(y.reshape(data.y.shape)))

    def yields(self, eta: Arrays, extras: Arrays, data: SurveyRecords) -> tuple[Groups, Groups]:
        found = data.total(self.chances(eta, data))
        return found, found * (1 - found)

    def statistics(self) -> dict[str, Statistic]:
        def totals(eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
            """Clumping shows in each group's total, and would be diluted over its cells."""
            total, mean = data.total(data.y), data.total(self.expected(eta, extras, data))
            return float(((total - mean) ** 2 / np.maximum(mean, 1e-12)).sum())

        return super().statistics() | {"chi-square": totals}
