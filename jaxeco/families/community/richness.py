"""Species richness, from species whose occupancy and detection are beta-distributed.

The likelihood splits in two. Each detected species is a unit, whose term is the chance of its
history given that it was detected. The chance of detecting just so many is the study's term.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxeco.core.about import About
from jaxeco.core.fitted import Fitted
from jaxeco.core.observed import Observed, Shared
from jaxeco.core.parameters import find_label
from jaxeco.core.parts import Arrays, Extra
from jaxeco.core.priors import Prior
from jaxeco.core.protocols import Derives, Refinable, Statistic, StudyTerm
from jaxeco.core.quantities import Quantity, Simulated, Variable
from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.cells import Cells
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.survey import Survey
from jaxeco.errors import DataError, Finding, listing
from jaxeco.families.community import plots, species, tables
from jaxeco.families.community.species import Multispecies, by_species, visits_by_site, was_seen
from jaxeco.families.shared import papers
from jaxeco.families.shared.registry import constructor
from jaxeco.kernels import richness as kernel
from jaxeco.model import Model
from jaxeco.runtime.programs import Program

SHAPES = ("occupancy_alpha", "occupancy_beta", "detection_alpha", "detection_beta")
MAX_POOL = 1_000_000
_COPIES = 32  # unseen species drawn for at once
_MAX_TRIES = 10_000_000


class SpeciesTables(NamedTuple):
    """The kernel's fields are in three sets: a listed species', a missed one's, and the rest."""

    listed: Arrays
    seen: Bool[Any, " species"]
    missed: Shared[Arrays]
    common: Shared[Arrays]
    pool: Shared[kernel.Pool]
    found: Shared[Float[Any, ""]]  # how many species were seen


def _shapes(extras: Arrays) -> Float[Array, "4"]:
    return jnp.stack([extras[name] for name in SHAPES])


def _log_seen(log_missed: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.log(jnp.maximum(-jnp.expm1(log_missed), jnp.finfo(log_missed.dtype).eps))


def _chances(rng: np.random.Generator, extras: Arrays, count: int) -> tuple[np.ndarray, np.ndarray]:
    a, b, c, d = (extras[name] for name in SHAPES)
    return rng.beta(a, b, count), rng.beta(c, d, count)


@dataclass(frozen=True)
class Richness(Multispecies, StudyTerm, Refinable[SurveyRecords], Derives[SurveyRecords]):
    pool: int
    inclusion: tuple[float, float]  # the shapes of the inclusion rate's beta prior
    concentration: float | None  # how narrow a beta the quadrature resolves; None for exact sums

    resolution = ("concentration",)

    def about(self, data: SurveyRecords) -> About:
        prior = "" if self.inclusion == (1, 1) else "Beta({:g}, {:g})".format(*self.inclusion)
        return About(
            "Species richness",
            "Each species occupies each site or not, and visits may miss it. The rarely seen "
            "species show how many were never seen.",
            (papers.COMMUNITY, papers.RICHNESS),
            options={"pool": self.pool} | ({"inclusion": prior} if prior else {}),
            plots={"richness": plots.RICHNESS, "species": plots.CHANCES},
            no_maximum="richness is summed out against its prior on the pool, and has no maximum "
            "to report.",
        )

    def extras(self, data: SurveyRecords) -> tuple[Extra, ...]:
        from numpyro.distributions import Gamma

        return tuple(Extra(name, 1.5, prior=Gamma(1.0, 0.1)) for name in SHAPES)

    def _tables(self, visits: np.ndarray, detections: np.ndarray, seen: Any) -> SpeciesTables:
        """The last species stands for every one that was missed."""
        if self.concentration is None:
            own, common = tables.sums(visits, detections)
        else:
            own, common = tables.grid(visits, detections, self.concentration)
        own |= {"visits": visits, "detections": detections}
        listed = {name: each[:-1] for name, each in own.items()}
        missed = {name: each[-1][..., None] for name, each in own.items()}
        pool = tables.pool(self.pool, seen.sum(), self.inclusion)
        return SpeciesTables(listed, seen, missed, common, pool, np.array(float(seen.sum())))

    def observe(self, data: SurveyRecords) -> Observed:
        records, seen = by_species(data), was_seen(data)
        visits = np.vstack([records.total(records.made), visits_by_site(data)])
        detections = np.pad(records.total(records.y), ((0, 1), (0, 0)))
        return Observed.of(self._tables(visits, detections, seen), np.ones(len(seen)))

    def _kernel(self, own: Arrays, obs: SpeciesTables) -> kernel.Sums | kernel.Tabled:
        route = kernel.Sums if self.concentration is None else kernel.Tabled
        return route(**own, **obs.common)

    def _log_missed(self, extras: Arrays, obs: SpeciesTables) -> Float[Array, ""]:
        return self._kernel(obs.missed, obs).loglik(_shapes(extras))[0]

    def loglik(self, eta: Arrays, extras: Arrays, obs: SpeciesTables) -> Float[Array, " species"]:
        loglik = self._kernel(obs.listed, obs).loglik(_shapes(extras))
        return jnp.where(obs.seen, loglik - _log_seen(self._log_missed(extras, obs)), 0)

    def study_loglik(self, eta: Arrays, extras: Arrays, obs: SpeciesTables) -> Float[Array, ""]:
        log_missed = self._log_missed(extras, obs)
        return obs.found * _log_seen(log_missed) + kernel.pool_loglik(obs.pool, log_missed)

    def refined(self, eta: Arrays, extras: Arrays, data: SurveyRecords) -> Self | None:
        a, b, c, d = (float(extras[name]) for name in SHAPES)
        if self.concentration is None or max(a + b, c + d) <= self.concentration:
            return None
        return replace(self, concentration=float(2 ** np.ceil(np.log2(2 * max(a + b, c + d)))))

    def variables(self, data: SurveyRecords) -> dict[str, Variable]:
        by_species = Variable({"species": data.cells.axes["species"]}, summarised=False)
        return {
            "richness": Variable(),
            "occupancy": by_species,
            "detection": by_species,
            "site_richness": Variable({"site": data.cells.axes["site"]}, summarised=False),
        }

    def conditional(
        self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: SpeciesTables
    ) -> Arrays:
        keys, seen = jax.random.split(key), obs.seen
        unseen = kernel.draw_unseen(keys[0], obs.pool, self._log_missed(extras, obs))
        listed, missed = self._kernel(obs.listed, obs), self._kernel(obs.missed, obs)

        def add(batch: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            """The missed species are drawn a batch at a time, and the listed ones with the last."""
            key = jax.random.fold_in(keys[1], batch)
            chances, present = kernel.draw(key, listed, missed, _shapes(extras), _COPIES)
            left = unseen - batch * _COPIES
            counted = jnp.append(seen & (left < _COPIES), jnp.arange(_COPIES) < left)
            return chances[:, : len(seen)], state[1] + (present & counted).sum(1)

        start = jnp.zeros((2, len(seen))), jnp.zeros(len(listed.visits), int)
        chances, by_site = jax.lax.fori_loop(0, unseen // _COPIES + 1, add, start)
        return {
            "richness": obs.seen.sum() + unseen,
            "occupancy": chances[0],
            "detection": chances[1],
            "site_richness": by_site,
        }

    def checks(self, fit: Fitted[SurveyRecords]) -> list[Finding]:
        assert fit.variables is not None
        return species.pool_warnings(fit.variables["richness"], was_seen(fit.data).sum(), self.pool)

    def quantities(self, data: SurveyRecords) -> tuple[str, ...]:
        return "occupancy", "detection", "site_richness"

    def quantity(self, data: SurveyRecords, name: str, rows: Cells | None) -> Quantity:
        axis = "site" if name == "site_richness" else "species"
        return species.drawn(name, data.cells.over(axis), rows)

    def latent(
        self, eta: Arrays, extras: Arrays, obs: SpeciesTables, size: int
    ) -> Float[Array, "2 sites species"]:
        unseen = kernel.pool_moments(obs.pool, self._log_missed(extras, obs))[1]
        exists = jnp.where(obs.seen, 1, unseen / jnp.maximum(self.pool - obs.found, 1))
        present = exists * self._kernel(obs.listed, obs).presence(_shapes(extras))
        return jnp.stack([1 - present, present])

    def draw_latent(
        self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: SpeciesTables
    ) -> Bool[Array, "sites species"]:
        """A listed species that was not seen is any one of the pool's spare places."""
        keys, seen = jax.random.split(key, 3), obs.seen
        unseen = kernel.draw_unseen(keys[0], obs.pool, self._log_missed(extras, obs))

        def deal(left: Array, species: tuple[Array, Array]) -> tuple[Array, Array]:
            was_seen, u = species
            exists = u * left[1] < left[0]
            return left - ~was_seen * jnp.stack([exists, True]), was_seen | exists

        left = jnp.stack([unseen, self.pool - obs.found])
        exists = jax.lax.scan(deal, left, (seen, jax.random.uniform(keys[1], seen.shape)))[1]
        listed, missed = self._kernel(obs.listed, obs), self._kernel(obs.missed, obs)
        present = kernel.draw(keys[2], listed, missed, _shapes(extras), 1)[1]
        return present[:, : len(seen)] & exists

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Simulated[SurveyRecords]:
        """New species in the places of those that were detected, each given that it is detected."""
        own = by_species(data)
        visits, waiting = own.total(own.made).astype(int), np.flatnonzero(was_seen(data))
        totals, tries, copies = np.zeros_like(visits), 0, 1
        while len(waiting):
            places = np.repeat(waiting, copies)
            occupancy, detection = _chances(rng, extras, len(places))
            present = rng.uniform(size=visits[places].shape) < occupancy[:, None]
            trial = rng.binomial(visits[places], present * detection[:, None])
            seen = trial.any(1)
            totals[places[seen]] = trial[seen]
            waiting, tries = np.setdiff1d(waiting, places[seen]), tries + trial.size
            copies *= 2 if trial.size < _MAX_TRIES / 10 else 1
            if len(waiting) and tries > _MAX_TRIES + 1_000 * visits.size:
                raise DataError(
                    "With these shapes hardly any species is ever detected, so no survey can be "
                    "simulated. Raise occupancy_alpha or detection_alpha."
                )
        detected = np.zeros(own.y.shape, bool)
        for groups, cells in own.by_length():
            first = np.arange(cells.shape[1]) < totals.ravel()[groups, None]
            detected.flat[cells] = rng.permuted(first, axis=1)
        return self._simulated(data, detected)

    def expected(
        self, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Float[np.ndarray, "*cells"]:
        a, b, c, d = (float(extras[name]) for name in SHAPES)
        blank = _blank(self, tuple(visits_by_site(data).tolist()))
        seen = -np.expm1(_log_missed.fetch(self, dict(extras), blank))
        mean = was_seen(data) * a / (a + b) * c / (c + d) / seen
        own = by_species(data)
        return np.broadcast_to(own.expand(mean), own.y.shape)

    def statistics(self) -> dict[str, Statistic]:
        return {"chi-square": self._by_site, "Freeman-Tukey": self._by_species}

    def _by_site(self, eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
        """Whether sites differ in their detections more than chance would make them."""
        own = by_species(data)
        hits, visits = own.total(own.y), own.total(own.made)
        expected = hits.sum(1) / np.maximum(visits.sum(1), 1) @ visits
        return float(((hits.sum(0) - expected) ** 2 / np.maximum(expected, 1e-12)).sum())

    def _by_species(self, eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
        """Whether the species' numbers of detections are spread as the beta distributions say."""
        own = by_species(data)
        expected = own.total(self.expected(eta, extras, data), 1)
        return float(((np.sqrt(own.total(own.y, 1)) - np.sqrt(expected)) ** 2).sum())


_log_missed = Program(Richness._log_missed)


@functools.lru_cache(maxsize=4)
def _blank(family: Richness, visits: tuple[int, ...]) -> SpeciesTables:
    """The arrays of a species that these visits missed. A check asks for them at every draw."""
    return family._tables(np.array([visits], float), np.zeros((1, len(visits))), np.zeros(0))


def _split_priors(priors: Any) -> tuple[Any, tuple[float, float]]:
    """The priors of the shapes, and the shapes of the inclusion rate's."""
    if not isinstance(priors, Mapping):
        return priors, (1.0, 1.0)
    rest = {find_label(key, [*SHAPES, "inclusion"], "priors"): each for key, each in priors.items()}
    if "inclusion" not in rest:
        return rest, (1.0, 1.0)
    prior = Prior.of(rest.pop("inclusion"), "priors['inclusion']")
    if prior.kind == "Uniform" and (prior.lower, prior.upper) == (0, 1):
        return rest, (1.0, 1.0)
    if prior.kind != "Beta":
        raise DataError(
            f"priors['inclusion'] must be a numpyro.distributions.Beta, not {prior}: the inclusion "
            "rate is integrated out exactly."
        )
    return rest, (prior.arguments["concentration1"], prior.arguments["concentration0"])


@constructor(Survey)
def richness(survey: Survey, pool: int = 250, priors: Mapping[str, Any] | None = None) -> Model:
    """The number of species, counting those that were never detected.

    Each species of the pool exists with chance lambda, the inclusion rate. One that exists has
    psi_k ~ Beta(occupancy_alpha, occupancy_beta) and p_k ~ Beta(detection_alpha, detection_beta);
    z_ik ~ Bernoulli(psi_k), and y_ijk ~ Bernoulli(z_ik p_k). Only the four shapes are sampled.
    `richness` is then drawn given them, and so are the fit's `predict("occupancy")`,
    `predict("detection")` and `predict("site_richness")`.

    Args:
        survey: Detections, 0 or 1, of sites x species x visits. A species with no detection is
            one of the pool's unseen species, and may or may not exist.
        pool: The most species there could be, those in the survey included.
        priors: NumPyro distributions by label. Each shape's is Gamma(1, rate 0.1) by default. That
            of "inclusion" must be a Beta, and is uniform by default.

    Examples:
        >>> import jaxeco as je, numpy as np
        >>> rng = np.random.default_rng(1)
        >>> present = rng.uniform(size=(40, 30)) < rng.beta(2, 3, (40, 1))
        >>> totals = rng.binomial(6, present * rng.beta(3, 5, (40, 1)))
        >>> fit = je.richness(je.Survey.from_totals(totals, visits=6), pool=100).sample()
        >>> bool(39 < fit.coef["richness"] < 43)
        True
    """
    data = records_of(survey)
    data.require("richness", species.AXES, binary=True)
    size, (rest, inclusion) = species.check_pool(pool, data, MAX_POOL), _split_priors(priors)
    visits, made = data.total(data.made).T, visits_by_site(data)
    usual = (visits == made).all(1)
    if (odd := ~usual & ~was_seen(data)).any():
        raise DataError(
            f"y: {listing(data.cells.axes['species'][odd])} had no detection, and no record for "
            "some visits that were made. An unseen species counts as missed at every visit: write "
            "0 there, or leave the species out."
        )
    even = usual.all() and len(np.unique(made[made > 0])) == 1
    family = Richness(size, inclusion, None if even else 128.0)
    return Model(specify(family, data, {}, rest))
