"""Occupancy of many species, whose coefficients are drawn from normals of the whole community."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxeco.core.about import About
from jaxeco.core.evaluation import loglik_on_host
from jaxeco.core.family import Traits
from jaxeco.core.fitted import Fitted
from jaxeco.core.links import LOG, LOGIT, Link
from jaxeco.core.observed import Observed, PerVisit, Shared
from jaxeco.core.parts import Arrays, Extra, Part
from jaxeco.core.protocols import Derives, Statistic
from jaxeco.core.quantities import Quantity, Simulated, Variable
from jaxeco.data.cells import Cells
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.effects.effect import DEFAULT_SD
from jaxeco.errors import DataError, Finding
from jaxeco.families.community import checks, plots, scores, species
from jaxeco.families.community.species import Multispecies, by_species, was_seen
from jaxeco.families.shared import papers
from jaxeco.families.shared.detections import detections_of, records_if_occupied
from jaxeco.families.shared.surveys import observe_visits, site_and_visit_parts
from jaxeco.io.names import label
from jaxeco.kernels import community as kernel
from jaxeco.kernels import occupancy as occupancy_kernel
from jaxeco.kernels.visits import RECTANGLE, Visits
from jaxeco.results.checks.diagnostics import split_rhat

LINK_VARIANCE = {"logit": math.pi**2 / 3, "probit": 1.0}
_MAX_RHAT = 1.05  # there are many pairs, and some would pass 1.01 by chance
_NODES = 32  # for a mean over a new site's scores


def _by_species(terms: Float[Array, "sites *seasons species"]) -> Float[Array, " species"]:
    return terms.reshape(-1, terms.shape[-1]).sum(0)


class SpeciesDetections(NamedTuple):
    sign: PerVisit[Float[Any, "*visits"]]
    undetected: Float[Any, "*groups"]
    unseen: Float[Any, " species"]  # 1 for a species with no detection
    species: Int[Any, " species"]
    scores: Shared[Any] = None  # `SpatialScores.arrays`
    visits: Visits = RECTANGLE


@dataclass(frozen=True)
class Community(Multispecies, Derives[SurveyRecords]):
    """With factors, the nuisance is the sites' scores, then the species' standardised loadings."""

    link: str
    pool: int | None
    factors: int
    listed: int  # species in the user's survey; the rest of the pool follows them
    unknown_sites: tuple[int, ...] = ()  # never surveyed, and without their covariates
    # Programs read its arrays from `obs`.
    spatial: scores.SpatialScores | None = field(default=None, compare=False, repr=False)

    traits = Traits(warmup=500)

    def about(self, data: SurveyRecords) -> About:
        given: dict[str, Any] = {"pool": self.pool, "factors": self.factors}
        given |= {"in space over": ", ".join(self.spatial.field.columns)} if self.spatial else {}
        own = {"species": plots.EFFECTS} | ({"richness": plots.RICHNESS} if self.pool else {})
        tied = "the site factors tie all the species together, and cannot be integrated out."
        unseen = "Laplace's approximation does not hold for species that may not exist."
        return About(
            "Community occupancy",
            "Each species occupies each site or not, and visits may miss it. The species' "
            "coefficients come from a distribution that the community shares.",
            (papers.COMMUNITY,),
            options={name: value for name, value in given.items() if value},
            plots=own | ({"correlation": plots.CORRELATION} if self.factors else {}),
            no_maximum=tied if self.factors else unseen if self.pool else "",
        )

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        return site_and_visit_parts(by_species(data), "occupancy", Link(self.link))

    def extras(self, data: SurveyRecords) -> tuple[Extra, ...]:
        if not self.pool and not self.factors:
            return ()
        from numpyro.distributions import HalfNormal, Uniform

        inclusion = Extra("inclusion", 0.5, upper=1.0, prior=Uniform(0.0, 1.0))
        spread = Extra("loading_sd", 0.7, prior=HalfNormal(DEFAULT_SD))
        smooth = (self.spatial.range,) if self.spatial else ()
        return ((inclusion,) if self.pool else ()) + ((spread,) if self.factors else ()) + smooth

    def nuisance(self, data: SurveyRecords) -> tuple[int, int] | None:
        sites = len(self.spatial.field.levels) if self.spatial else data.cells.dims[0]
        return (self.factors, sites + data.cells.dims[-2]) if self.factors else None

    def observe(self, data: SurveyRecords) -> Observed:
        unseen = 1.0 - was_seen(data)
        own, spatial = by_species(data), self.spatial and self.spatial.arrays
        arrays = *detections_of(own)[:2], unseen, np.arange(len(unseen)), spatial
        return observe_visits(own, SpeciesDetections(*arrays))

    def _normals(self, extras: Arrays) -> tuple[Any, Any]:
        """The scores' standard normals, and the loadings (factors, species), after any draws."""
        species, nuisance = self.pool or self.listed, extras["nuisance"]
        loadings = extras["loading_sd"][..., None, None] * nuisance[..., -species:]
        return nuisance[..., :-species], loadings

    def _factors(self, extras: Arrays, obs: SpeciesDetections | None = None) -> tuple[Any, Any]:
        """The scores (factors, sites), and the loadings. A site has the same in every season."""
        z, loadings = self._normals(extras)
        arrays = (self.spatial and self.spatial.arrays) if obs is None else obs.scores
        return scores.at_sites(arrays, extras, z) if arrays else z, loadings

    def _arguments(self, eta: Arrays, extras: Arrays, obs: SpeciesDetections) -> tuple[Any, ...]:
        link, linear = Link(self.link), eta["occupancy"]
        if self.factors:
            by_site, loadings = self._factors(extras, obs)
            own = loadings[:, obs.species]
            added = jnp.matmul(by_site.T, own, precision=jax.lax.Precision.HIGHEST)
            linear = linear + (added[:, None] if linear.ndim > 2 else added).astype(linear.dtype)
        return *link.chances(linear), *records_if_occupied(eta, obs)

    def loglik(
        self, eta: Arrays, extras: Arrays, obs: SpeciesDetections
    ) -> Float[Array, " species"]:
        loglik = _by_species(occupancy_kernel.loglik(*self._arguments(eta, extras, obs)))
        if self.pool:
            return kernel.with_existence(loglik, obs.unseen, extras["inclusion"])
        return loglik

    def _states(self, eta: Arrays, extras: Arrays, obs: SpeciesDetections) -> tuple[Array, Array]:
        """Given the data: the chance that each species exists and, if so, is at each site."""
        arguments = self._arguments(eta, extras, obs)
        present = jnp.where(obs.undetected > 0, occupancy_kernel.posterior(*arguments)[1], 1)
        if not self.pool:
            return jnp.ones_like(obs.unseen), present
        loglik = _by_species(occupancy_kernel.loglik(*arguments))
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
            pairs = {"species": names, "other_species": names}
            found["correlation"] = Variable(pairs, summarised=False)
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
            loadings = self._normals(extras)[1][:, : self.listed].T
            found["correlation"] = kernel.correlation(loadings, LINK_VARIANCE[self.link])
        return found

    def checks(self, fit: Fitted[SurveyRecords]) -> list[Finding]:
        if (variables := fit.variables) is None:
            return []
        data, warnings = fit.data, self.spatial.checks(fit.extras) if self.spatial else []
        if self.pool:
            warnings += species.pool_warnings(
                variables["richness"], was_seen(data).sum(), self.pool
            )
        if self.factors:
            # The chains lie end to end, so quarters that differ mean drift or disagreement.
            pairs = variables["correlation"][:, *np.triu_indices(self.listed, 1)]
            quarters = pairs[len(pairs) % 4 :].reshape(4, -1, pairs.shape[1])
            if (worst := split_rhat(quarters).max()) > _MAX_RHAT:
                warnings.append(
                    Finding(
                        "mixing",
                        "The draws disagree on the species' correlation: R-hat is up to "
                        f"{worst:.2f}. Run longer, with more draws= and warmup=, or use fewer "
                        "factors.",
                    )
                )
        return warnings

    def quantities(self, data: SurveyRecords) -> tuple[str, ...]:
        return ("occupancy", "detection", "site_richness") + (
            ("correlation",) if self.factors else ()
        )

    def _shift(self, rows: Cells | None, locate: Callable[..., Any]) -> Callable[..., Any] | None:
        """What the factors add. `locate` gives some rows' species (k, rows), and their sites.

        A new site's scores are 0, unless they are spatial and it has its coordinates.
        """
        at_new = self.spatial.at_new(rows) if self.spatial and rows else None

        def shift(extras: Arrays, positions: np.ndarray) -> Any:
            (kind, site), (z, loadings) = locate(positions), self._normals(extras)
            if rows is None:
                own = self._factors(extras)[0][..., site]
                own = np.where(self.spatial.unknown[site], np.nan, own) if self.spatial else own
            else:
                own = at_new(extras, z, site) if at_new else np.zeros((*z.shape[:-1], len(site)))
            return (own[..., None, :] * (loadings[..., kind] * (kind >= 0))).sum(-3)

        return shift if self.factors else None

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
            sd = {"sd": np.linalg.norm(self._normals(extras)[1], axis=0)} if unplaced else {}
            return {**sd, **(existence(eta, extras) if self.pool else {})}

        observed, (line, weights) = self.observe(data), np.polynomial.hermite_e.hermegauss(_NODES)
        unplaced = self.factors and not (self.spatial and self.spatial.at_new(rows))
        shift = self._shift(rows, lambda at: (np.arange(count)[:, None], at))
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
        if rows is None:
            kind, site = (plain.grid.positions(axis) for axis in ("species", "site"))
        else:
            named = rows.column("species", "newdata") if rows.has("species") else [None] * rows.size
            kind = pd.Index(map(label, data.cells.axes["species"])).get_indexer(
                [*map(label, named)]
            )
            site = np.arange(rows.size)
        return plain._replace(shift=self._shift(rows, lambda at: (kind[None, at], site[at])))

    def _chances(self, eta: Arrays, extras: Arrays) -> tuple[np.ndarray, np.ndarray]:
        linear = eta["occupancy"]
        if self.factors:
            by_site, loadings = self._factors(extras)
            linear = (linear.T + by_site.T @ loadings).T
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
