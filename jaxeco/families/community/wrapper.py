"""Any family of one species, for many. The species are the units, and that family's are theirs."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Num, PRNGKeyArray

from jaxeco.core.about import About
from jaxeco.core.family import Traits
from jaxeco.core.fitted import Dispersion, Fitted
from jaxeco.core.observed import Observed, Shared, VisitList, assemble
from jaxeco.core.parts import Arrays, Extra, Part
from jaxeco.core.protocols import (
    DependentStates,
    Derives,
    Factored,
    LatentStates,
    SparseChiSquare,
    Statistic,
)
from jaxeco.core.quantities import Latent, Quantity, Response, Simulated, Variable
from jaxeco.data.cells import Cells, Column
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.errors import Finding
from jaxeco.families.community import checks, plots, species
from jaxeco.families.community.factors import NO_MAXIMUM, Factors, pairs_of
from jaxeco.families.community.stacking import Data, restored, species_of, stacked, unstacked
from jaxeco.families.distance.checks import BySample
from jaxeco.families.shared import papers
from jaxeco.families.shared.means import MeanSimulator
from jaxeco.families.shared.regrouping import flat, merged, nested, unmerged
from jaxeco.kernels.visits import RECTANGLE, Listed, Visits


class SpeciesArrays(NamedTuple):
    """The family's own arrays, sorted as `Observed` sorts them."""

    by_site: Arrays  # each as (sites, ..., species)
    common: Shared[Arrays]
    species: Int[Any, " species"]
    by_visit: Arrays | None = None  # if the visits are a list
    scores: Shared[Any] = None  # `Factors.arrays`
    visits: Visits = RECTANGLE


@dataclass(frozen=True)
class OfSpecies(MeanSimulator[Data], Derives[Data], BySample, Factored):
    family: Any  # a `Family`, and a `Simulator`
    arrays: type  # its named tuple
    count: int
    state: str  # the part of abundance or occupancy, to which any factors add
    factors: Factors | None = None

    units = "species"

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        # A rare species' abundance and detection lie along a curved ridge.
        return self.family.traits._replace(warmup=500, accept=0.9)

    def about(self, data: Data) -> About:
        own: About = self.family.about(stacked(data))
        more = {"correlation": plots.CORRELATION} if self.factors else {}
        return own._replace(
            title="Community model",
            summary=f"{own.summary} Each species has coefficients of its own, from a distribution "
            "that the community shares.",
            papers=(*own.papers, papers.COMMUNITY),
            options={
                "of": own.title,
                **own.options,
                **(self.factors.options if self.factors else {}),
            },
            plots={"species": plots.EFFECTS, **more, **own.plots},
            no_maximum=NO_MAXIMUM if self.factors else "",
        )

    def _unstacked(self, cells: Cells) -> Cells:
        return unstacked(cells, self.count)

    def parts(self, data: Data) -> dict[str, Part]:
        def split(part: Part) -> Part:
            cells = self._unstacked(part.cells)
            return part._replace(cells=cells, used=part.used.reshape(cells.shape))

        return {name: split(part) for name, part in self.family.parts(stacked(data)).items()}

    def extras(self, data: Data) -> tuple[Extra, ...]:
        return self.family.extras(stacked(data)) + (self.factors.extras if self.factors else ())

    def nuisance(self, data: Data) -> tuple[int, int] | None:
        return self.factors.nuisance(self.response(data).cells.dims[1]) if self.factors else None

    def scores_and_loadings(self, extras: Arrays, shared: Any) -> tuple[Any, Any]:
        assert self.factors is not None
        return self.factors.with_loadings(extras, shared.get("scores"))

    def observe(self, data: Data) -> Observed:
        own: Observed = self.family.observe(stacked(data))
        by_site = jax.tree.map(lambda each: nested(each, self.count), dict(own.units))
        units, visits = {"by_site": by_site, "species": np.arange(self.count)}, None
        shared = {"common": own.shared, "scores": self.factors and self.factors.arrays}
        if own.visits is not None:
            arrays, unit, group, groups = own.visits
            kind, site = np.divmod(unit, sites := len(own.weights) // self.count)
            group = site * math.prod(groups) + group
            visits = VisitList({"by_visit": arrays}, kind, group, (sites, *groups))
        return Observed(SpeciesArrays, units, shared, np.ones(self.count), visits)

    def _arguments(self, eta: Arrays, extras: Arrays, obs: SpeciesArrays) -> tuple[Any, Any, Any]:
        """Those of the family's own `loglik`."""
        own, visits = jax.tree.map(merged, {**obs.by_site}) | {**obs.common}, obs.visits
        if isinstance(visits, Listed):
            kinds, sites, *groups = visits.shape
            visits = Listed(visits.group, (kinds * sites, *groups))
            own |= {**(obs.by_visit or {}), "visits": visits}
        linear = {name: merged(each) for name, each in eta.items()}
        if self.factors:
            added = merged(self.factors.in_program(extras, obs.scores, obs.species))
            added = visits.expand(added) if eta[self.state].ndim == 1 else added
            linear[self.state] += added.astype(linear[self.state].dtype)
        return linear, extras, assemble(self.arrays, own)

    def loglik(self, eta: Arrays, extras: Arrays, obs: SpeciesArrays) -> Float[Array, " species"]:
        by_site = self.family.loglik(*self._arguments(eta, extras, obs))
        return by_site.reshape(len(obs.species), -1).sum(1)

    def on_host(self, eta: Arrays, extras: Arrays, data: Data) -> tuple[Arrays, Arrays, Any]:
        """The arguments of the family's own simulator and checks."""
        one, linear = stacked(data), {name: flat(each) for name, each in eta.items()}
        if self.factors:
            added, state = self.factors.on_host(extras).ravel(), linear[self.state]
            listed = eta[self.state].ndim == 1
            linear[self.state] = (state.T + (one.expand(added) if listed else added)).T
        return linear, extras, one

    def by_sample(self, eta: Arrays, data: Any) -> Arrays:
        linear = {name: flat(each) for name, each in eta.items()}
        return self.family.by_sample(linear, data) if isinstance(self.family, BySample) else linear

    def response(self, data: Data) -> Response:
        values, cells = self.family.response(stacked(data))
        cells = self._unstacked(cells)
        return Response(values.reshape(cells.shape), cells)

    def surveyed(self, data: Data) -> Bool[np.ndarray, " sites"]:
        own: Response = self.family.response(stacked(data))
        return nested(own.by_unit(~np.isnan(own.values)), self.count).max(0) > 0

    def sample_size(self, data: Data) -> float:
        return float(self.surveyed(data).sum())

    def fingerprint(self, data: Data) -> list[np.ndarray]:
        """A survey's is that of a community's occupancy too."""
        first, *rest = self.family.fingerprint(stacked(data))
        dims = np.array(self.response(data).cells.dims)
        return [dims if isinstance(data, SurveyRecords) else first, *rest]

    def drop(self, data: Data, part: str, cells: Bool[np.ndarray, "*cells"]) -> Data:
        return restored(self.family.drop(stacked(data), part, flat(cells)), data)

    def quantities(self, data: Data) -> tuple[str, ...]:
        return self.family.quantities(stacked(data)) + (("correlation",) if self.factors else ())

    def quantity(self, data: Data, name: str, rows: Cells | None) -> Quantity:
        names = species_of(data)
        if name == "correlation":
            return species.drawn(name, Cells(pairs_of(names).axes, {}), rows)
        if rows and names.name and rows.has(str(names.name)) and not rows.has("species"):
            column = Column(rows.column(str(names.name), "newdata"), tuple(rows.axes))
            rows = replace(rows, columns={**rows.columns, "species": column})
        quantity: Quantity = self.family.quantity(stacked(data), name, rows)
        if rows is None:
            grid = self._unstacked(quantity.grid)
            cells = {part: self._unstacked(each) for part, each in quantity.cells.items()}
            quantity = quantity._replace(cells=cells, index=grid.index, rows=grid)
        if self.factors and self.state in quantity.cells:
            return self.factors.shifted(quantity, names, rows)._replace(shifted=self.state)
        return quantity

    def at_risk(self, data: Data, name: str, rows: Cells) -> Float[np.ndarray, " rows"]:
        if name == "correlation":
            return np.ones(rows.size)
        one = stacked(data)
        return self.family.at_risk(one, name, self.family.quantity(one, name, None).grid)

    def never_added(self, data: Data) -> tuple[str, ...]:
        return *self.family.never_added(stacked(data)), "species"

    def variables(self, data: Data) -> dict[str, Variable]:
        return {"correlation": pairs_of(species_of(data))} if self.factors else {}

    def conditional(self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: Any) -> Arrays:
        if not self.factors:
            return {}
        noise = species.LINK_VARIANCE.get(getattr(self.family, "link", "log"), 0.0)
        return {"correlation": self.factors.correlation(extras, self.count, noise)}

    def checks(self, fit: Fitted[Data]) -> list[Finding]:
        shared = self.factors.checks(fit) if self.factors else []
        return [*self.family.checks(_Stacked(self, fit)), *shared]

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: Data
    ) -> Simulated[Data]:
        one = self.family.simulate(rng, *self.on_host(eta, extras, data)).data
        return Simulated(restored(one, data))

    def expected(self, eta: Arrays, extras: Arrays, data: Data) -> Float[np.ndarray, "*cells"]:
        mean = self.family.expected(*self.on_host(eta, extras, data))
        listed = isinstance(data, SurveyRecords) and data.listed
        return mean if listed else nested(mean, self.count)

    def statistics(self) -> dict[str, Statistic]:
        def of_stacked(statistic: Statistic, *arguments: Any) -> float:
            return statistic(*self.on_host(*arguments))

        def wrapped(statistic: Statistic) -> Statistic:
            own = functools.partial(of_stacked, statistic)
            return SparseChiSquare(own) if isinstance(statistic, SparseChiSquare) else own

        own = {name: wrapped(each) for name, each in self.family.statistics().items()}
        return own | {"co-occurrence": self._co_occurrence}

    def _co_occurrence(self, eta: Arrays, extras: Arrays, data: Data) -> float:
        eta, extras, one = self.on_host(eta, extras, data)
        response, mean = self.family.response(one), self.family.expected(eta, extras, one)
        made = ~np.isnan(response.values)
        total, mean = (response.by_unit(np.where(made, x, 0)) for x in (response.values, mean))
        return checks.squared_correlations(nested((total - mean) / np.sqrt(mean + 0.5), self.count))


@dataclass(frozen=True)
class OfSpeciesWithStates(OfSpecies, LatentStates[Data]):
    def latent_state(self, data: Data) -> Latent:
        state: Latent = self.family.latent_state(stacked(data))
        floor = nested(state.floor, self.count) if np.ndim(state.floor) else state.floor
        return state._replace(cells=self._unstacked(state.cells), floor=floor, by=("species",))

    def latent(
        self, eta: Arrays, extras: Arrays, obs: SpeciesArrays, size: int
    ) -> Float[Array, "size sites *seasons species"]:
        pmf = self.family.latent(*self._arguments(eta, extras, obs), size)
        return jnp.swapaxes(unmerged(pmf, len(obs.species)), 0, 1)


@dataclass(frozen=True)
class OfSpeciesWithPaths(OfSpeciesWithStates, DependentStates):
    def draw_latent(
        self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: SpeciesArrays
    ) -> Num[Array, "sites seasons species"]:
        states = self.family.draw_latent(key, *self._arguments(eta, extras, obs))
        return unmerged(states, len(obs.species))


def wrapper_of(family: Any) -> type[OfSpecies]:
    """The one that offers what the family does."""
    if isinstance(family, DependentStates):
        return OfSpeciesWithPaths
    return OfSpeciesWithStates if isinstance(family, LatentStates) else OfSpecies


class _Stacked(Fitted):
    """A community's fit, as the family of one species sees it."""

    def __init__(self, community: OfSpecies, fit: Fitted) -> None:
        self._on_host, self._fit = community.on_host, fit
        self.data, self.variables = stacked(fit.data), fit.variables

    @property
    def eta(self) -> Arrays:
        return self._on_host(self._fit.eta, self._fit.extras, self._fit.data)[0]

    @property
    def extras(self) -> Arrays:
        return self._fit.extras

    def is_given(self, part: str) -> bool:
        return self._fit.is_given(part)

    def holds_any(self, part: str) -> bool:
        return self._fit.holds_any(part)

    def swayed_by_priors(self, parts: list[str]) -> list[Finding]:
        return self._fit.swayed_by_priors(parts)

    def hausman(self, quantity: str, blank: Any) -> float:
        raise NotImplementedError("no family of one species borrows from a member")

    def at_any_draw(self, check: Callable[..., list[Finding]]) -> list[Finding]:
        return self._fit.at_any_draw(lambda *arguments: check(*self._on_host(*arguments)))

    def overdispersion(self, sums: Callable[..., list[Dispersion]]) -> list[Finding]:
        def of_species(*arguments: Any) -> list[Dispersion]:
            every = sums(*self._on_host(*arguments))
            return [each._replace(cure=_of_each_species(each.cure)) for each in every]

        return self._fit.overdispersion(of_species)

    def ridge(self, chance: str, rival: str, cure: str, fold: float = np.inf) -> list[Finding]:
        return self._fit.ridge(chance, rival, cure, fold)


def _of_each_species(cure: str) -> str:
    """In a community `(1|site)` would be one effect for all the species."""
    return cure.replace("(1|site)", "(1|site:species)").replace("(1|sample)", "(1|sample:species)")
