"""A family, its data, its formulas and its priors, bound together and checked."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxeco.core.blocks import Blocks, sort_into_blocks
from jaxeco.core.family import D, Family, Observed
from jaxeco.core.holds import read_holds
from jaxeco.core.missing import complete_cases
from jaxeco.core.parameters import Parameters
from jaxeco.core.predictor import Predictor
from jaxeco.core.protocols import Comparable, Derives, Nuisance, Simulator
from jaxeco.core.quantities import Simulated, Variable
from jaxeco.core.random_effects import PlacedTerm, counts_of, from_standard, transforms_of
from jaxeco.data.base import Dataset
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.errors import DataError, whole
from jaxeco.formula.encoding import Encoding
from jaxeco.runtime.hosts import alone, gather_for

_SALT = int.from_bytes(b"jaxeco")


class Point(NamedTuple):
    """Values for all the unknowns. With leading axes, many such."""

    values: Float[np.ndarray, "... n"]
    effects: Float[np.ndarray, "... effects"] | None = None  # on their predictors' scales
    nuisance: Float[np.ndarray, "... size"] | None = None

    def at(self, index: Any) -> "Point":
        return Point(*(None if each is None else each[index] for each in self))  # type: ignore[arg-type]

    def thinned(self, most: int) -> "Point":
        """At most this many of the points, evenly spaced."""
        count = len(self.values)
        return self if count <= most else self.at(np.linspace(0, count - 1, most).astype(int))


class Recipe(NamedTuple):
    """The call that made a model, which is how a saved file describes it."""

    constructor: str
    data: Dataset
    options: dict[str, Any]


def simulation_stream(seed: Any) -> np.random.Generator:
    """A generator unlike `default_rng(seed)`, from which the user may have drawn the covariates.

    The same numbers would otherwise decide both a site's covariate and its state.
    """
    return np.random.default_rng([_SALT, whole("seed", seed, least=0)])


class Specification(Generic[D]):
    """Everything about a model but how it is fitted."""

    def __init__(
        self,
        family: Family[D],
        data: D,
        formulas: Mapping[str, str],
        priors: Mapping[str, Any] | None = None,
        missing: str = "error",
        hold: Any = None,
    ) -> None:
        self.family, self.gather = family, gather_for(data)
        self.recipe: Recipe | None = None
        self.as_model: Callable[..., Any] | None = None  # set by `Model`, for its fits
        self.notes: list[str] = []  # the constructor's warnings, which every fit keeps
        encodings = {name: Encoding(name, text, self.gather) for name, text in formulas.items()}
        holds = {} if hold is None else read_holds(hold, parts := family.parts(data), self.gather)
        for name, each in holds.items():
            free = np.isnan(each.values(parts[name].cells)) & parts[name].used
            if not any(self.gather(bool(free.any()))):
                encodings[name] = Encoding(name, "~ 0", self.gather)
        self.data: D = complete_cases(family, data, encodings, missing, holds)
        self._observe()
        self.predictors: dict[str, Predictor] = {}
        effects = 0
        for name, part in family.parts(self.data).items():
            if not any(self.gather(bool(part.used.any()))):
                raise DataError(f"No observation is left that says anything about {name}.")
            predictor = Predictor(
                encodings[name], part, self.weights, effects, self.gather, holds.get(name)
            )
            self.predictors[name] = predictor
            effects += sum(len(each.levels) for each in predictor.effects)
        extras = tuple(
            extra._replace(start=np.mean(self.gather(np.asarray(extra.start, float).tolist()), 0))
            for extra in family.extras(self.data)
        )
        self.parameters = Parameters(self.predictors, extras, priors)
        self.effects, self.effect_count = self.parameters.effects, effects
        self.nuisance = family.nuisance(self.data) if isinstance(family, Nuisance) else None
        self.blocks: Blocks | None = None
        if self.effects:
            self.require_whole_units("A random effect")
            _require_distinct_units(self)
            self.sort_effects()

    def sort_effects(self) -> None:
        units = len(self.weights), self.visit_units
        self.blocks = sort_into_blocks(self.predictors, self.effects, *units, self.gather)

    def __getstate__(self) -> dict[str, Any]:
        """A copy, or a pickle, leaves behind what is on the devices."""
        return vars(self) | {"cache": {}}

    def _observe(self) -> None:
        self.observed: Observed = self.family.observe(self.data)
        weights = self.observed.weights
        if weights is None:
            weights = np.ones(len(next(iter(self.observed.units.values()))))
        self.weights = np.asarray(weights, float)
        self.cache: dict[Any, Any] = {}

    @property
    def visit_units(self) -> Int[np.ndarray, " visits"] | None:
        """The unit of each visit, if the visits are a list."""
        return None if self.observed.visits is None else self.observed.visits.unit

    @property
    def effect_terms(self) -> list[PlacedTerm]:
        return [term for each in self.effects for term in each.terms]

    @property
    def variables(self) -> dict[str, Variable]:
        """What the family derives from the parameters."""
        return self.family.variables(self.data) if isinstance(self.family, Derives) else {}

    @property
    def simulator(self) -> Simulator[D]:
        if not isinstance(self.family, Simulator):
            raise DataError(
                f"jaxeco cannot simulate from a {self.family.title}. Use numpyro.infer.Predictive."
            )
        self.require_whole_units("Simulation")
        return self.family

    @property
    def fractional(self) -> bool:
        """Whether sites count by fractions, which only their likelihood can make sense of."""
        return isinstance(self.data, SurveyRecords) and self.data.freq is not None

    def require_whole_units(self, what: str) -> None:
        if isinstance(self.data, SurveyRecords):
            self.data.require_whole_sites(what)

    def require_all_rows(self, what: str) -> None:
        if self.gather is not alone:
            raise DataError(
                f"{what} needs each host to hold all the rows. Leave out local_rows; "
                'with devices="all" the hosts still share the work of a fit.'
            )

    def with_family(self, family: Family[D]) -> Self:
        """The same model, under a variant of its family that has the same parameters."""
        other = copy.copy(self)
        other.family = family
        other._observe()
        return other

    def with_data(self, simulated: Simulated[D]) -> Self:
        """The same model, with its columns and scaling as they are, on simulated data."""
        other = copy.copy(self) if simulated.source is None else self._take(simulated.source, None)
        other.data = simulated.data
        other._observe()
        return other

    def only(self, units: Int[np.ndarray, " units"]) -> Self:
        """A view of some units, in increasing order, to evaluate them a few at a time."""
        visits, kept = self.observed.visits, None
        if visits is not None:
            kept = np.flatnonzero(np.isin(visits.unit, units))
            visits = visits._replace(
                arrays={name: each[kept] for name, each in visits.arrays.items()},
                unit=np.searchsorted(units, visits.unit[kept]),
                group=visits.group[kept],
            )
        other, own = self._take(units, kept), self.observed.units
        other.weights, other.cache = self.weights[units], {}
        other.observed = self.observed._replace(
            units={name: each[units] for name, each in own.items()}, visits=visits
        )
        return other

    def tabulated(self, observed: Observed, units: Int[np.ndarray, " tables"]) -> Self:
        """A view, for programs, in which tables take the place of the units."""
        other = self._take(units, None)
        other.observed, other.weights, other.cache = observed, np.ones(len(units)), {}
        return other

    def _take(self, units: np.ndarray, visits: np.ndarray | None) -> Self:
        other, kept = copy.copy(self), {"units": units, "visits": visits, "own": None}
        other.predictors = {
            name: each if (first := kept[each.grid]) is None else each.take(first)
            for name, each in self.predictors.items()
        }
        other.blocks = self.blocks and self.blocks.take(units)
        return other

    def effects_from(
        self, values: Float[np.ndarray, "... n"], z: Float[np.ndarray, "... effects"]
    ) -> Float[np.ndarray, "... effects"]:
        """The random effects that these standard normals give."""
        theta = values[..., self.parameters.hyperparameters]
        return from_standard(transforms_of(self.effects), counts_of(self.effects), theta, z)

    def arguments(self, point: Point) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The family's `eta` and `extras` on the host. What the point lacks is taken as 0."""
        eta = {
            name: predictor.values(point.values[..., self.parameters.groups[name]], point.effects)
            for name, predictor in self.predictors.items()
        }
        return eta, self.extras_at(point)

    def extras_at(self, point: Point) -> dict[str, np.ndarray]:
        extras = self.parameters.split_extras(point.values)
        if self.nuisance is not None:
            shape = point.values.shape[:-1] + self.nuisance
            given = np.zeros(shape) if point.nuisance is None else point.nuisance
            extras["nuisance"] = given.reshape(shape)
        return extras

    def simulate(self, rng: np.random.Generator, point: Point) -> Simulated[D]:
        """New data. Random effects that the point lacks are drawn afresh."""
        simulator = self.simulator
        if self.blocks is not None and point.effects is None:
            z = rng.normal(size=self.blocks.members.size)[self.blocks.places]
            point = point._replace(effects=self.effects_from(point.values, z))
        if self.nuisance is not None and point.nuisance is None:
            point = point._replace(nuisance=rng.normal(size=self.nuisance).ravel())
        return simulator.simulate(rng, *self.arguments(point), self.data)


def _require_distinct_units(spec: Specification) -> None:
    """Hosts may each number their rows from 0, and a random effect would then merge them."""
    for part, effect, *_ in spec.effects if spec.gather is not alone else ():
        cells = spec.family.parts(spec.data)[part].cells
        unit, labels = next(iter(cells.axes.items()))
        for name in effect.columns:
            if name in cells.columns or unit not in cells.factors.get(name, ()):
                continue
            every = [each for own in spec.gather([*map(str, labels)]) for each in own]
            if len(cells.factors[name]) > 1 or len(set(every)) < len(every):
                raise DataError(
                    f"local_rows: each host has its own numbering of {name}. Put the random effect "
                    "on a column of ids that no two hosts share."
                )


def comparable(spec: Specification) -> Comparable:
    if not isinstance(spec.family, Comparable):
        raise DataError(f"{spec.family.title} has no observations by which to compare fits.")
    return spec.family
