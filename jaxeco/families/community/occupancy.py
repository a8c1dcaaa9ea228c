"""Occupancy of many species, whose coefficients are drawn from normals of the whole community."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxeco.core.about import About
from jaxeco.core.evaluation import loglik_on_host
from jaxeco.core.family import Traits
from jaxeco.core.fitted import Fitted
from jaxeco.core.links import LOG, LOGIT, Link
from jaxeco.core.observed import Observed, PerVisit, Shared
from jaxeco.core.parts import Arrays, Extra, Part
from jaxeco.core.protocols import Derives, Factored, Statistic
from jaxeco.core.quantities import Quantity, Simulated, Variable
from jaxeco.data.cells import Cells
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.errors import DataError, Finding
from jaxeco.families.community import checks, plots, species
from jaxeco.families.community.factors import NO_MAXIMUM, Factors, pairs_of
from jaxeco.families.community.species import LINK_VARIANCE, Multispecies, by_species, was_seen
from jaxeco.families.shared import papers
from jaxeco.families.shared.detections import detections_of, records_if_occupied
from jaxeco.families.shared.surveys import by_unit, observe_visits, site_and_visit_parts
from jaxeco.kernels import community as kernel
from jaxeco.kernels import occupancy as occupancy_kernel
from jaxeco.kernels.visits import RECTANGLE, Visits

_NODES = 32  # for a mean over a new site's scores


class SpeciesDetections(NamedTuple):
    sign: PerVisit[Float[Any, "*visits"]]
    undetected: Float[Any, "*groups"]
    unseen: Float[Any, " species"]  # 1 for a species with no detection
    species: Int[Any, " species"]
    scores: Shared[Any] = None  # `Factors.arrays`
    visits: Visits = RECTANGLE


@dataclass(frozen=True)
class Community(Multispecies, Derives[SurveyRecords], Factored):
    link: str
    pool: int | None
    factors: Factors | None
    listed: int  # species in the user's survey; the rest of the pool follows them
    unknown_sites: tuple[int, ...] = ()  # never surveyed, and without their covariates

    state = "occupancy"
    traits = Traits(warmup=500)

    def about(self, data: SurveyRecords) -> About:
        given = {"pool": self.pool, **(self.factors.options if self.factors else {})}
        own = {"species": plots.EFFECTS} | ({"richness": plots.RICHNESS} if self.pool else {})
        unseen = "Laplace's approximation does not hold for species that may not exist."
        return About(
            "Community occupancy",
            "Each species occupies each site or not, and visits may miss it. The species' "
            "coefficients come from a distribution that the community shares.",
            (papers.COMMUNITY,),
            options={name: value for name, value in given.items() if value},
            plots=own | ({"correlation": plots.CORRELATION} if self.factors else {}),
            no_maximum=NO_MAXIMUM if self.factors else unseen if self.pool else "",
        )

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        return site_and_visit_parts(by_species(data), "occupancy", Link(self.link))

    def extras(self, data: SurveyRecords) -> tuple[Extra, ...]:
        factors = self.factors.extras if self.factors else ()
        if not self.pool:
            return factors
        from numpyro.distributions import Uniform

        return Extra("inclusion", 0.5, upper=1.0, prior=Uniform(0.0, 1.0)), *factors

    def nuisance(self, data: SurveyRecords) -> tuple[int, int] | None:
        return self.factors.nuisance(data.cells.dims[0]) if self.factors else None

    def scores_and_loadings(self, extras: Arrays, shared: Any) -> tuple[Any, Any]:
        assert self.factors is not None
        return self.factors.with_loadings(extras, shared.get("scores"))

    def observe(self, data: SurveyRecords) -> Observed:
        unseen = 1.0 - was_seen(data)
        own, spatial = by_species(data), self.factors and self.factors.arrays
        arrays = *detections_of(own)[:2], unseen, np.arange(len(unseen)), spatial
        return observe_visits(own, SpeciesDetections(*arrays))

    def _arguments(self, eta: Arrays, extras: Arrays, obs: SpeciesDetections) -> tuple[Any, ...]:
        link, linear = Link(self.link), eta["occupancy"]
        if self.factors:
            added = self.factors.in_program(extras, obs.scores, obs.species)
            linear = linear + (added[:, None] if linear.ndim > 2 else added).astype(linear.dtype)
        return *link.chances(linear), *records_if_occupied(eta, obs)

    def loglik(
        self, eta: Arrays, extras: Arrays, obs: SpeciesDetections
    ) -> Float[Array, " species"]:
        loglik = by_unit(occupancy_kernel.loglik(*self._arguments(eta, extras, obs)))
        if self.pool:
            return kernel.with_existence(loglik, obs.unseen, extras["inclusion"])
        return loglik

    def _states(self, eta: Arrays, extras: Arrays, obs: SpeciesDetections) -> tuple[Array, Array]:
        """Given the data: the chance that each species exists and, if so, is at each site."""
        arguments = self._arguments(eta, extras, obs)
        present = jnp.where(obs.undetected > 0, occupancy_kernel.posterior(*arguments)[1], 1)
        if not self.pool:
            return jnp.ones_like(obs.unseen), present
        loglik = by_unit(occupancy_kernel.loglik(*arguments))
        return kernel.existence(loglik, obs.unseen, extras["inclusion"]), present

    def latent(
        self, eta: Arrays, extras: Arrays, obs: SpeciesDetections, size: int
    ) -> Float[Array, "2 sites species"]:
        present = jnp.multiply(*self._states(eta, extras, obs))
        return jnp.stack([1 - present, present])

    def _draw(self, key: PRNGKeyArray, *arguments: Any) -> tuple[Array, Array]:
        keys, (exists, present) = jax.random.split(key), self._states(*arguments)
        exists = jax.random.bernoulli(keys[0], exists)
        return exists, exists & jax.random.bernoulli(keys[1], present)

    def draw_latent(
        self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: SpeciesDetections
    ) -> Bool[Array, "sites species"]:
        return self._draw(key, eta, extras, obs)[1]

    def variables(self, data: SurveyRecords) -> dict[str, Variable]:
        names = data.cells.axes["species"][: self.listed]
        sites = {axis: data.cells.axes[axis] for axis in ("site", *data.seasonal)}
        found = {"site_richness": Variable(sites, summarised=False)}
        if self.pool:
            found["richness"] = Variable()
        if self.factors:
            found["correlation"] = pairs_of(names)
        return found

    def conditional(
        self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: SpeciesDetections
    ) -> Arrays:
        exists, present = self._draw(key, eta, extras, obs)
        by_site, unknown = present.sum(-1).astype(float), np.array(self.unknown_sites, int)
        found = {
            "site_richness": by_site.ravel().at[unknown].set(jnp.nan).reshape(by_site.shape),
            "richness": exists.sum(),
        }
        if self.factors:
            noise = LINK_VARIANCE[self.link]
            found["correlation"] = self.factors.correlation(extras, self.listed, noise)
        return found

    def checks(self, fit: Fitted[SurveyRecords]) -> list[Finding]:
        findings = self.factors.checks(fit) if self.factors else []
        if not self.pool or fit.variables is None:
            return findings
        seen = was_seen(fit.data).sum()
        return findings + species.pool_warnings(fit.variables["richness"], seen, self.pool)

    def quantities(self, data: SurveyRecords) -> tuple[str, ...]:
        return ("occupancy", "detection", "site_richness") + (
            ("correlation",) if self.factors else ()
        )

    def _expected_richness(self, data: SurveyRecords, rows: Cells) -> Quantity:
        """sum_k P(k exists | data) psi_k, at new sites, and over their scores if unknown."""
        if rows.has("species"):
            raise DataError("newdata: richness is a sum over the species. Leave that column out.")
        own, link, count = data.cells.over("species"), Link(self.link), self.pool or self.listed
        cells = Cells({**own.axes, **rows.axes}, {**own.columns, **rows.columns}, own.factors)

        def log_sum(eta: Arrays, extras: Arrays) -> Float[Array, " rows"]:
            linear = eta["occupancy"].reshape(count, -1)
            if "sd" in eta:
                nodes = zip(line, weights / weights.sum(), strict=True)
                psi = sum(w * link.inverse(linear + z * eta["sd"][:, None]) for z, w in nodes)
            else:
                psi = link.inverse(linear)
            return jnp.log(eta.get("exists", jnp.ones(count)) @ psi)

        def existence(eta: Arrays, extras: Arrays) -> Arrays:
            """An unseen species' likelihood is inclusion L + 1 - inclusion."""
            loglik = loglik_on_host(self, eta, extras, observed)
            unseen, absent = observed.units["unseen"] > 0, 1 - extras["inclusion"]
            return {"exists": 1 - unseen * absent * np.exp(-loglik * unseen)}

        def by_point(eta: Arrays, extras: Arrays) -> Arrays:
            sd = {"sd": np.linalg.norm(unplaced.normals(extras)[1], axis=0)} if unplaced else {}
            return {**sd, **(existence(eta, extras) if self.pool else {})}

        observed, (line, weights) = self.observe(data), np.polynomial.hermite_e.hermegauss(_NODES)
        factors, kinds = self.factors, np.arange(count)[:, None]
        unplaced = None if factors and factors.spatial and factors.spatial.at_new(rows) else factors
        shift = factors.shift(rows, lambda at: (kinds, at)) if factors else None
        found = Quantity(LOG, {"occupancy": cells}, rows.index, log_sum, shift=shift, rows=rows)
        found = found._replace(bounds=(0, count))
        return found._replace(by_point=by_point) if self.pool or unplaced else found

    def quantity(self, data: SurveyRecords, name: str, rows: Cells | None) -> Quantity:
        if name == "site_richness" and rows is not None:
            return self._expected_richness(data, rows)
        if name == "site_richness":
            return species.drawn(name, data.cells.over("site", *data.seasonal), rows)
        if name == "correlation":
            return species.drawn(name, Cells(self.variables(data)[name].axes, {}), rows)
        plain = Quantity.of_part(name, self.parts(data)[name], rows)
        if name == "detection" or not self.factors:
            return plain
        return self.factors.shifted(plain, data.cells.axes["species"], rows)

    def _chances(self, eta: Arrays, extras: Arrays) -> tuple[np.ndarray, np.ndarray]:
        linear = eta["occupancy"]
        if self.factors:
            linear = (linear.T + self.factors.on_host(extras).T).T
        return Link(self.link).inverse(linear), LOGIT.inverse(eta["detection"])

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Simulated[SurveyRecords]:
        occupancy, detection = self._chances(eta, extras)
        exists = rng.uniform(size=len(occupancy)) < extras.get("inclusion", 1)
        present = (exists & (rng.uniform(size=occupancy.shape) < occupancy).T).T
        return self._simulated(
            data, by_species(data).expand(present) & (rng.uniform(size=detection.shape) < detection)
        )

    def expected(
        self, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Float[np.ndarray, "*cells"]:
        occupancy, detection = self._chances(eta, extras)
        return extras.get("inclusion", 1) * by_species(data).expand(occupancy) * detection

    def statistics(self) -> dict[str, Statistic]:
        def measure(
            check: Callable[..., float], eta: Arrays, extras: Arrays, data: SurveyRecords
        ) -> float:
            # A species of the pool that was not seen need not exist, so its zeros are no misfit.
            kept = was_seen(data) | (not self.pool)
            return check(by_species(data), *self._chances(eta, extras), kept)

        named = {
            "chi-square": checks.chi_square,
            "Freeman-Tukey": checks.freeman_tukey,
            "co-occurrence": checks.co_occurrence,
        }
        return {name: functools.partial(measure, check) for name, check in named.items()}
