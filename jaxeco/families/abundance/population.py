"""What the families share that count a number of animals at each site.

Without availability, each site has a number in each season, and these are independent. With it,
the seasons are periods, in each of which some of a site's one number of animals can be counted.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.core.about import About
from jaxeco.core.fitted import Dispersion, Fitted
from jaxeco.core.links import LOG, LOGIT
from jaxeco.core.parts import Arrays, Extra, Part
from jaxeco.core.protocols import LatentStates, Statistic
from jaxeco.core.quantities import Latent, Quantity
from jaxeco.data.cells import Cells
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.errors import Finding
from jaxeco.families.shared import mixtures, papers, superpopulation
from jaxeco.families.shared.surveys import PER_SITE, SurveyFamily, site_states, with_periods

Groups = Float[np.ndarray, "sites *seasons"]


@dataclass(frozen=True)
class Population(SurveyFamily, LatentStates[SurveyRecords]):
    mixture: str = "poisson"
    available: bool = False

    @abstractmethod
    def distinct(self, data: SurveyRecords) -> Groups:
        """The fewest animals that can have given each group's counts."""

    @abstractmethod
    def yields(self, eta: Arrays, extras: Arrays, data: SurveyRecords) -> tuple[Groups, Groups]:
        """The mean and the variance of what one available animal adds to its group's total."""

    def described(self, about: About, data: SurveyRecords) -> About:
        if not self.available:
            return about._replace(quantities=PER_SITE)
        words = {
            "abundance": "superpopulation (animals per site)",
            "available": "animals available per site",
        }
        return with_periods(about, data.cells.dims[1], papers.AVAILABILITY)._replace(
            quantities=words
        )

    def populations(self, data: SurveyRecords) -> tuple[Cells, Bool[np.ndarray, "..."]]:
        """The grid with one number of animals in each cell, and which cells were surveyed."""
        if self.available:
            return data.cells.units, data.any(depth=1)
        return data.groups, data.any()

    def population_parts(self, data: SurveyRecords, share: float) -> dict[str, Part]:
        """`share` is a guess at how much of a group's animals is distinct in its counts."""
        rough = self.distinct(data).sum() / max(data.any().sum(), 1) / share
        centre = np.log(rough * (2 if self.available else 1) + 0.05)
        periods = {"availability": Part(LOGIT, data.groups, data.any())} if self.available else {}
        return {"abundance": Part(LOG, *self.populations(data), centre), **periods}

    def extras(self, data: SurveyRecords) -> tuple[Extra, ...]:
        return mixtures.EXTRAS[self.mixture]

    def quantities(self, data: SurveyRecords) -> tuple[str, ...]:
        return super().quantities(data) + (("available",) if self.available else ())

    def quantity(self, data: SurveyRecords, name: str, rows: Cells | None) -> Quantity:
        if name == "available":
            return superpopulation.available("abundance", rows or data.groups)
        quantity = super().quantity(data, name, rows)
        inflated = name == "abundance" and self.mixture == "zip"
        return mixtures.mean_abundance(quantity) if inflated else quantity

    def latent_state(self, data: SurveyRecords) -> Latent:
        least = self.distinct(data).max(1) if self.available else self.distinct(data)
        return site_states(self.populations(data)[0], "abundance", None, least)

    def rates(self, eta: Arrays, data: SurveyRecords) -> Float[np.ndarray, "..."]:
        """lambda, and 1 where there was no survey, and so perhaps no covariate."""
        return LOG.inverse(np.where(self.populations(data)[1], eta["abundance"], 0))

    def _availability(self, eta: Arrays, data: SurveyRecords) -> Groups:
        return LOGIT.inverse(np.where(data.any(), eta["availability"], 0))

    def mean_present(self, eta: Arrays, extras: Arrays) -> Groups:
        mean = LOG.inverse(eta["abundance"]) * (1 - extras.get("zero_inflation", 0))
        return mean[:, None] * LOGIT.inverse(eta["availability"]) if self.available else mean

    def draw_present(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Int[np.ndarray, " sites *seasons"]:
        """The animals that are there to be counted."""
        n = mixtures.draw(rng, self.rates(eta, data), extras).astype(int)
        return rng.binomial(n[:, None], self._availability(eta, data)) if self.available else n

    def statistics(self) -> dict[str, Statistic]:
        of_sites = {"Freeman-Tukey of site totals": self.freeman_tukey_of_sites}
        return super().statistics() | (of_sites if self.available else {})

    def checks(self, fit: Fitted[SurveyRecords]) -> list[Finding]:
        ridge = superpopulation.trade_off(fit, "abundance") if self.available else []
        return ridge + fit.overdispersion(self.dispersions) + fit.at_any_draw(self.truncation)

    def truncation(self, eta: Arrays, extras: Arrays, data: SurveyRecords) -> list[Finding]:
        """Of the sum over N, if there is one."""
        if self.traits.summed is None:
            return []
        chance = "availability" if self.available else "detection"
        largest = self.distinct(data).max()
        return superpopulation.runaway(self.rates(eta, data), largest, "abundance", chance)

    @property
    def cure(self) -> str:
        other = 'mixture="negbin" or ' if self.mixture != "negbin" else ""
        return f"Use {other}(1|site) in abundance, or more covariates."

    def moments_of_totals(
        self, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each population's total count, with its mean and its variance."""
        total, (each, spread) = data.total(data.y), self.yields(eta, extras, data)
        if self.available:
            phi = self._availability(eta, data)
            spread = (phi * spread + phi * (1 - phi) * each**2).sum(1)
            total, each = total.sum(1), (phi * each).sum(1)
        mean, variance = mixtures.moments(self.rates(eta, data), extras)
        return total, mean * each, mean * spread + variance * each**2

    def dispersions(self, eta: Arrays, extras: Arrays, data: SurveyRecords) -> list[Dispersion]:
        """Of each population's total, and of a site's totals over its seasons."""
        totals = self.moments_of_totals(eta, extras, data)
        summed = self.traits.summed is not None
        cure = self.cure if summed else f'{self.cure[:-1]}; or mle(se="robust").'
        sums = [Dispersion.of_totals(*totals, "the sites' counts", cure)._replace(biased=summed)]
        if totals[0].ndim == 1:
            return sums
        total, mean, variance = (each.sum(1) for each in totals)
        lasting = 'Use (1|site) in abundance, or mle(se="robust").'
        what = "the sites' totals over the seasons"
        return [*sums, Dispersion.of_totals(total, mean, variance, what, lasting)]


def formulas_of(abundance: str, availability: str | None, detection: str) -> dict[str, Any]:
    periods = {} if availability is None else {"availability": availability}
    return {"abundance": abundance, **periods, "detection": detection}
