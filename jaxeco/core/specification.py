"""A model: its member, and the parameters, priors and random effects that are fitted to it.

A model of several members is in `core.joint`. Each of its `views` is a specification of one member,
over the whole model's vectors of parameters and effects.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxeco.core.about import About
from jaxeco.core.blocks import Blocks, sort_into_blocks
from jaxeco.core.family import Family
from jaxeco.core.lagged import Lag, lagged_covariate
from jaxeco.core.member import Member
from jaxeco.core.observed import Observed
from jaxeco.core.parameters import Parameters
from jaxeco.core.parts import Arrays, D
from jaxeco.core.predictor import Predictor
from jaxeco.core.protocols import Derives, Refinable, Simulator
from jaxeco.core.quantities import Simulated, Variable
from jaxeco.core.random_effects import (
    PlacedEffect,
    PlacedTerm,
    counts_of,
    from_standard,
    transforms_of,
)
from jaxeco.data.base import Dataset
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.effects.effect import Effect
from jaxeco.errors import DataError, Finding, whole
from jaxeco.runtime.hosts import Gather, alone, gather_for

T = TypeVar("T")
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

    def spread(self, most: int) -> Iterator["Point"]:
        """Each of the `thinned` points in turn."""
        some = self.thinned(most)
        return map(some.at, range(len(some.values)))


class Recipe(NamedTuple):
    """The call that made a model, which is how a saved file describes it."""

    constructor: str
    data: Dataset | None  # a joint model's are among its options
    options: dict[str, Any]
    build: Callable[..., "Specification"] | None = None  # from the data and the options
    learnt: Any = None  # what a user's function showed of itself, since a file cannot hold it


class Within(NamedTuple):
    """Where a member lies in a joint model."""

    joint: "Specification"
    name: str
    units: slice
    nuisance: slice


def simulation_stream(seed: Any) -> np.random.Generator:
    """A generator unlike `default_rng(seed)`, from which the user may have drawn the covariates.

    The same numbers would otherwise decide both a site's covariate and its state.
    """
    return np.random.default_rng([_SALT, whole("seed", seed, least=0)])


@dataclass(frozen=True, eq=False, repr=False)
class Specification(Generic[D]):
    """Everything about a model but how it is fitted. `specify` makes one."""

    member: Member[D]
    parameters: Parameters
    effects: list[PlacedEffect]
    nuisance: tuple[int, ...] | None
    blocks: Blocks | None = None
    recipe: Recipe | None = None
    findings: tuple[Finding, ...] = ()  # the constructor's warnings, which every fit keeps
    within: Within | None = None
    # For maximum likelihood, if it sees as random effects what the samplers see as parameters.
    integrated: "Specification | None" = None
    _memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    is_joint: ClassVar[bool] = False

    def remember(self, key: Any, compute: Callable[[], T]) -> T:
        """What `compute` gives, worked out once. A changed copy of the model starts afresh."""
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves behind what is on the devices."""
        return vars(self) | {"_memo": {}}

    @property
    def views(self) -> Mapping[str, "Specification"]:
        """Each member's, by its name. The only member, or the principal one, has none."""
        return {"": self}

    @property
    def whole(self) -> "Specification":
        """The model whose likelihood is fitted."""
        return self if self.within is None else self.within.joint

    def with_views(self, change: Callable[["Specification"], "Specification"]) -> "Specification":
        """With each member changed. If none is, it is this very model."""
        return change(self)

    @property
    def family(self) -> Family[D]:
        return self.member.family

    @property
    def data(self) -> D:
        return self.member.data

    @property
    def predictors(self) -> dict[str, Predictor]:
        return self.member.predictors

    @property
    def observed(self) -> Observed:
        return self.member.observed

    @property
    def weights(self) -> Float[np.ndarray, " units"]:
        return self.observed.weights

    @property
    def about(self) -> About:
        return self.family.about(self.data)

    @property
    def gather(self) -> Gather:
        return gather_for(self.data)

    @property
    def effect_count(self) -> int:
        return sum(len(each.effect.levels) for each in self.effects)

    def unit_of(self, part: str) -> Int[np.ndarray, "*#cells"]:
        predictor, visits = self.predictors[part], self.observed.visits
        if predictor.grid == "visits" and visits is not None:
            return visits.unit
        return np.arange(predictor.shape[0]).reshape(-1, *[1] * (len(predictor.shape) - 1))

    def parts_with(self, effect: Effect) -> dict[str, Predictor]:
        return {name: each for name, each in self.predictors.items() if effect in each.effects}

    def effects_in(self, part: str) -> dict[int, PlacedEffect]:
        """In the order of its formula, by their places in the model."""
        places = {each.effect: k for k, each in enumerate(self.effects)}
        return {places[x]: self.effects[places[x]] for x in self.predictors[part].effects}

    @property
    def own_effects(self) -> list[PlacedEffect]:
        """In a member's view, `effects` has the other members' too."""
        return [each for each in self.effects if self.parts_with(each.effect)]

    @property
    def effect_terms(self) -> list[PlacedTerm]:
        return [term for each in self.own_effects for term in each.terms]

    @property
    def variables(self) -> dict[str, Variable]:
        """What the family derives from the parameters."""
        return self.family.variables(self.data) if isinstance(self.family, Derives) else {}

    @property
    def simulator(self) -> Simulator[D]:
        if not isinstance(self.family, Simulator):
            raise DataError(
                f"jaxeco cannot simulate from a {self.about.title}. Use numpyro.infer.Predictive."
            )
        self.require_whole_units("Simulation")
        if (lag := self.lag) and lag.built_in:
            raise DataError(
                f"The covariate {lag.column!r} repeats the earlier captures. Simulated histories "
                f"would keep it as it is, and so would not follow the model. {lag.cure}"
            )
        return self.family

    @property
    def lag(self) -> Lag | None:
        return self.remember("lag", lambda: lagged_covariate(self.member))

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

    def with_member(self, **changes: Any) -> Self:
        return replace(self, member=replace(self.member, **changes))

    def with_effects(self, effects: list[PlacedEffect]) -> Self:
        """The model with these effects, sorted into independent blocks."""
        units = len(self.weights), self.unit_of, self.gather
        blocks = sort_into_blocks(self.predictors, effects, *units) if effects else None
        return replace(self, effects=effects, blocks=blocks)

    def with_family(self, family: Family[D]) -> Self:
        """The same model, under a variant of its family that has the same parameters."""
        return self.with_member(family=family, observed=family.observe(self.data))

    def with_data(self, simulated: Simulated[D]) -> Self:
        """The same model, with its columns and scaling as they are, on simulated data."""
        (data, source), family = simulated, self.family
        family = family.sized_for(data) if isinstance(family, Refinable) else family
        other = self if source is None else self.on_units(source)
        return other.with_member(family=family, data=data, observed=family.observe(data))

    def carried(self, eta: Arrays, source: Any) -> Arrays:
        """The predictors of simulated data, whose units have this `Simulated.source`."""
        on_units = {name for name, each in self.predictors.items() if each.grid == "units"}
        return eta if source is None else {**eta, **{name: eta[name][source] for name in on_units}}

    def only(self, units: Int[np.ndarray, " units"]) -> Self:
        """A view of some units, in increasing order, to evaluate them a few at a time."""
        observed, visits = self.observed.only(units)
        return self.on_units(units, visits).with_member(observed=observed)

    def on_units(self, units: Int[np.ndarray, " units"], visits: np.ndarray | None = None) -> Self:
        """The designs of these units, which may repeat. The caller gives them observations."""
        kept = {"units": units, "visits": visits, "own": None}
        predictors = {
            name: each if (first := kept[each.grid]) is None else each.take(first)
            for name, each in self.predictors.items()
        }
        blocks = self.blocks and self.blocks.take(units)
        return replace(self.with_member(predictors=predictors), blocks=blocks)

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
            own = slice(None) if self.within is None else self.within.nuisance
            given = np.zeros(shape) if point.nuisance is None else point.nuisance[..., own]
            extras["nuisance"] = given.reshape(shape)
        return extras

    def completed(self, rng: np.random.Generator, point: Point) -> Point:
        """With any random effects or nuisance that it lacks drawn afresh."""
        if self.blocks is not None and point.effects is None:
            z = rng.normal(size=self.blocks.members.size)[self.blocks.places]
            point = point._replace(effects=self.effects_from(point.values, z))
        if self.nuisance is not None and point.nuisance is None:
            point = point._replace(nuisance=rng.normal(size=self.whole.nuisance).ravel())
        return point

    def simulate(self, rng: np.random.Generator, point: Point) -> Simulated[D]:
        return self.simulator.simulate(rng, *self.arguments(self.completed(rng, point)), self.data)


def specify(
    family: Family[D],
    data: D,
    formulas: Mapping[str, str],
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Any = None,
) -> Specification[D]:
    """A family, its data, and a constructor's usual arguments, bound together and checked."""
    member, gather = Member.of(family, data, formulas, missing, hold), gather_for(data)
    extras = tuple(
        extra._replace(start=np.mean(gather(np.asarray(extra.start, float).tolist()), 0))
        for extra in family.extras(member.data)
    )
    parameters = Parameters(member.predictors, extras).with_priors(priors)
    spec = Specification(member, parameters, parameters.effects, family.nuisance(member.data))
    if spec.effects:
        spec.require_whole_units("A random effect")
        _require_distinct_units(spec)
    return spec.with_effects(spec.effects)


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
