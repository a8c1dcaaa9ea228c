"""A model of several members, whose units lie end to end."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, cast

import numpy as np
from jaxtyping import Int

from jaxeco.core.member import Member
from jaxeco.core.observed import Observed
from jaxeco.core.parts import Arrays
from jaxeco.core.protocols import Simulator
from jaxeco.core.quantities import Simulated
from jaxeco.core.specification import Specification, Within
from jaxeco.core.sum_of_members import Members, Summand, SumOfMembers, qualified, unqualified


def summed(
    summands: tuple[Summand, ...], members: Mapping[str, Member], shared: tuple[str, ...]
) -> Member[Members]:
    """The members as one, with their units end to end."""
    family = SumOfMembers(tuple(x._replace(family=members[x.name].family) for x in summands))
    data = Members({name: each.data for name, each in members.items()}, shared)
    predictors = {
        qualified(m, k): x for m, own in members.items() for k, x in own.predictors.items()
    }
    weights = np.concatenate([each.observed.weights for each in members.values()])
    return Member(family, data, predictors, Observed(Members, {}, {}, weights))


@dataclass(frozen=True, eq=False, repr=False)
class Joint(Specification[Members]):
    members: Mapping[str, Member] = field(default_factory=dict)
    # Each member's model as the user built it. The principal one has none.
    alone: Mapping[str, Specification] = field(default_factory=dict)

    is_joint: ClassVar[bool] = True

    @property
    def summands(self) -> tuple[Summand, ...]:
        assert isinstance(self.family, SumOfMembers)
        return self.family.summands

    @property
    def views(self) -> Mapping[str, Specification]:
        return self.remember("views", self._views)

    def _views(self) -> dict[str, Specification]:
        views, first = {}, 0
        for each in self.summands:
            member, alone = self.members[each.name], self.alone.get(each.name)
            parts = {name: qualified(each.name, name) for name in member.predictors}
            parameters = self.parameters.seen_by(parts, dict(each.extras))
            units = slice(first, first := first + len(member.observed.weights))
            views[each.name] = Specification(
                member,
                parameters,
                parameters.effects,
                each.nuisance,
                self.blocks and self.blocks.take(np.r_[units]),
                None if alone is None else alone.recipe,
                self.findings,
                Within(self, each.name, units, each.span),
            )
        return views

    def _of(self, views: Mapping[str, Specification]) -> Self:
        members, blocks = {name: each.member for name, each in views.items()}, self.blocks
        if blocks is not None and not blocks.whole:
            own = (each.blocks.touched for each in views.values() if each.blocks)
            blocks = blocks._replace(touched=np.concatenate(list(own)))
        member = summed(self.summands, members, self.data.shared)
        return replace(self, member=member, members=members, blocks=blocks)

    def with_views(self, change: Callable[[Specification], Specification]) -> Specification:
        views = {name: change(each) for name, each in self.views.items()}
        return self if views == self.views else self._of(views)

    def with_data(self, simulated: Simulated[Members]) -> Self:
        (data, sources), views = simulated, self.views.items()
        return self._of({k: x.with_data(Simulated(data.records[k], sources[k])) for k, x in views})

    def carried(self, eta: Arrays, source: Any) -> Arrays:
        return {
            qualified(member, name): values
            for member, view in self.views.items()
            for name, values in view.carried(unqualified(member, eta), source[member]).items()
            if name in view.predictors
        }

    def unit_of(self, part: str) -> Int[np.ndarray, "*#cells"]:
        for member, view in self.views.items():
            for name in (each for each in view.predictors if qualified(member, each) == part):
                assert view.within is not None
                return view.within.units.start + view.unit_of(name)
        raise KeyError(part)

    @property
    def simulator(self) -> Simulator[Members]:
        """It refuses if any member's does."""
        assert all(each.simulator for each in self.views.values())
        return cast(Simulator, self.family)

    @property
    def lag(self) -> Any:
        return next(filter(None, (each.lag for each in self.views.values())), None)

    def require_whole_units(self, what: str) -> None:
        for each in self.views.values():
            each.require_whole_units(what)
