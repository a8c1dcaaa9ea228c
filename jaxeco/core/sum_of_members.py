"""Several independent data sets as one family: log L = sum_m log L_m.

A member's parts, extras and variables go by qualified names, as "neon.detection". The principal
member, if there is one, has an empty name, and so its own names stay as they are.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxeco.core.about import About
from jaxeco.core.family import Family, Traits
from jaxeco.core.observed import Observed
from jaxeco.core.parts import Arrays, Part
from jaxeco.core.protocols import Derives, Simulator
from jaxeco.core.quantities import Response, Simulated, Variable
from jaxeco.data.base import Records, as_dataset
from jaxeco.data.cells import Cells
from jaxeco.errors import DataError
from jaxeco.io.names import label

PRINCIPAL = "table"  # what users see in place of its empty name


def qualified(member: str, name: str) -> str:
    return f"{member}.{name}" if member else name


def unqualified(member: str, named: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are one member's, by its own names."""
    prefix = qualified(member, "")
    return {name.removeprefix(prefix): x for name, x in named.items() if name.startswith(prefix)}


@dataclass(frozen=True, eq=False)
class Members:
    """The records of each."""

    records: Mapping[str, Records]
    shared: tuple[str, ...] = ()  # what they have in common, in words
    local: bool = False

    def as_local(self) -> Self:
        raise DataError("local_rows takes a Survey, CaptureHistories or Transects.")

    def state(self) -> dict[str, Any]:
        raise NotImplementedError("each member is saved with its own model")

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        raise NotImplementedError("each member is saved with its own model")


@as_dataset.register
def _by_name(members: Members) -> dict[str, Any]:
    return {name or PRINCIPAL: as_dataset(each) for name, each in members.records.items()}


class Summand(NamedTuple):
    name: str
    family: Family
    extras: tuple[tuple[str, str], ...]  # its own name for each, and the joint model's
    nuisance: tuple[int, ...] | None
    first: int  # where that begins in the joint model's

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + math.prod(self.nuisance or (0,)))

    def arguments(self, eta: Arrays, extras: Arrays) -> tuple[dict[str, Any], dict[str, Any]]:
        """Its own `eta` and `extras`, from the joint model's."""
        own = unqualified(self.name, extras) | {name: extras[whole] for name, whole in self.extras}
        if self.nuisance is not None and "nuisance" in extras:
            own["nuisance"] = extras["nuisance"][self.span].reshape(self.nuisance)
        return unqualified(self.name, eta), own


@dataclass(frozen=True)
class SumOfMembers(Family[Members], Derives[Members]):
    """What needs a member's arrays or parameters, as its likelihood does, goes through its view."""

    summands: tuple[Summand, ...]

    units = "units"

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        every = [each.family.traits for each in self.summands]
        return Traits(
            starts=max(each.starts for each in every),
            warmup=max(each.warmup for each in every),
            accept=max(each.accept for each in every),
            separable=False,
            portable=all(each.portable for each in every),
            heavy=any(each.heavy for each in every),
            differenced=any(each.differenced for each in every),
        )

    def _each(self, data: Members) -> list[tuple[str, Any, Any]]:
        return [(each.name, each.family, data.records[each.name]) for each in self.summands]

    def about(self, data: Members) -> About:
        every = {name: family.about(own) for name, family, own in self._each(data)}
        summary = "The members' data are independent, given the parameters and effects they share."
        own = every.get("") or About("Joint model", summary, ())
        papers = dict.fromkeys([*own.papers, *(x for each in every.values() for x in each.papers)])
        reasons = (f"in {name}, {x.no_maximum}" for name, x in every.items() if x.no_maximum)
        return own._replace(
            papers=tuple(papers),
            options={
                **own.options,
                **({"sharing": " + ".join(data.shared)} if data.shared else {}),
            },
            no_maximum=next(reasons, ""),
        )

    def parts(self, data: Members) -> dict[str, Part]:
        every = self._each(data)
        return {
            qualified(m, k): x for m, family, own in every for k, x in family.parts(own).items()
        }

    def observe(self, data: Members) -> Observed:
        raise NotImplementedError("each member observes its own data")

    def loglik(self, eta: Arrays, extras: Arrays, obs: Any) -> Float[Array, " units"]:
        raise NotImplementedError("`density.terms_given` adds up the members")

    def log_prior(self, extras: Arrays) -> Any:
        return sum(each.family.log_prior(each.arguments({}, extras)[1]) for each in self.summands)

    def response(self, data: Members) -> Response:
        """Each unit's total."""
        totals, names = [], []
        for name, family, own in self._each(data):
            response = family.response(own)
            totals.append(response.by_unit(np.nan_to_num(response.values)))
            names += [f"{name or PRINCIPAL}: {label(x)}" for x in response.cells.units.index]
        return Response(np.concatenate(totals), Cells({"unit": pd.Index(names)}, {}))

    def sample_size(self, data: Members) -> float:
        return sum(family.sample_size(own) for _, family, own in self._each(data))

    def fingerprint(self, data: Members) -> list[np.ndarray]:
        return [x for _, family, own in self._each(data) for x in family.fingerprint(own)]

    def variables(self, data: Members) -> dict[str, Variable]:
        return {
            qualified(member, name): each._replace(
                axes={qualified(member, axis): labels for axis, labels in each.axes.items()}
            )
            for member, family, own in self._each(data)
            if isinstance(family, Derives)
            for name, each in family.variables(own).items()
        }

    def report(self, extras: Arrays) -> Arrays:
        return {
            qualified(each.name, name): value
            for each in self.summands
            if isinstance(each.family, Derives)
            for name, value in each.family.report(each.arguments({}, extras)[1]).items()
        }

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: Members
    ) -> Simulated[Members]:
        records, sources = {}, {}
        for each in self.summands:
            records[each.name], sources[each.name] = cast(Simulator, each.family).simulate(
                rng, *each.arguments(eta, extras), data.records[each.name]
            )
        return Simulated(replace(data, records=records), sources)
