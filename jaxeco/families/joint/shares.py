"""`share=`, read against the members: which of their parts, terms and effects are one."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

from jaxeco.core.parameters import squeezed
from jaxeco.core.specification import Specification
from jaxeco.effects.effect import Effect
from jaxeco.effects.grouped import ByGroup
from jaxeco.errors import DataError, listing, nearest

Kind = Literal["part", "term", "coefficient", "effect", "hyperparameter", "extra"]


class Thing(NamedTuple):
    """Something of one member's that can be shared. A hyperparameter has its effect's name."""

    member: str
    kind: Kind
    part: str
    name: str

    def __str__(self) -> str:
        inner = f"[{self.name}]" if self.name else ""
        return f"{self.member}.{self.part}{inner}"


Tie = tuple[Thing, ...]


def _spellings(effect: Effect) -> list[str]:
    """As its labels have it, and as a formula may."""
    if not isinstance(effect, ByGroup):
        return [effect.name]
    slopes = [each.about or "" for each in effect.terms]
    rest = [each for each in slopes if each != "Intercept"]
    sums = ["+".join(["1" if "Intercept" in slopes else "0", *rest]), "+".join(rest)]
    bars = [f"{each}|{effect.factor}" for each in sums if each]
    return [effect.name, *bars, *(f"({each})" for each in bars)]


def _things(member: str, spec: Specification) -> Iterator[tuple[str, Thing]]:
    """Each, under every name that it may go by. Of two with one name, the first is meant."""
    labels = spec.parameters.labels
    for part, predictor in spec.predictors.items():
        yield part, Thing(member, "part", part, "")
        for each in predictor.encoding.coefficients:
            yield f"{part}[{each.term}]", Thing(member, "term", part, each.term)
            if each.name != each.term:
                yield f"{part}[{each.name}]", Thing(member, "coefficient", part, each.name)
    for part, effect, _, theta in spec.effects:
        thing = Thing(member, "effect", part, effect.name)
        for name in _spellings(effect):
            yield from ((f"{part}[{name}]", thing), (name, thing))
        yield from ((label, thing._replace(kind="hyperparameter")) for label in labels[theta])
    for extra in spec.parameters.extras:
        yield from (
            (x, Thing(member, "extra", extra.name, "")) for x in (extra.name, *extra.labels)
        )


class _Names:
    def __init__(self, members: Mapping[str, Specification]) -> None:
        self.members, self._things, self._shown = members, dict[str, dict[Thing, None]](), []
        for member, spec in members.items():
            for name, thing in _things(member, spec):
                for each in (name, f"{member}.{name}"):
                    self._things.setdefault(squeezed(each), {})[thing] = None
                self._shown.append(name)

    def find(self, name: Any) -> list[Thing]:
        """At most one in each member."""
        if not isinstance(name, str):
            raise DataError(f"share must list names, or tuples of names, not {name!r}.")
        if not (things := list(self._things.get(squeezed(name), ()))):
            raise DataError(f"share: no member has {name!r}. {nearest(name, self._shown)}")
        things = [each for each in things if each.kind == things[0].kind]
        for one, other in itertools.pairwise(things):
            if one.member == other.member:
                raise DataError(f"share: {name!r} may be {one} or {other}. Name it with its part.")
        return things


def _tie(entry: Any, names: _Names) -> Tie:
    listed = entry if isinstance(entry, tuple | list) else [entry]
    tie = tuple(dict.fromkeys(thing for name in listed for thing in names.find(name)))
    owners = [each.member for each in tie]
    if len(tie) < 2:
        raise DataError(
            f"share: only {listing(owners)} has {entry!r}. To share things whose names differ, "
            'give them as a tuple: ("atlas.occupancy", "counts.abundance").'
        )
    if len(set(owners)) < len(owners):
        raise DataError(f"share: {entry!r} names two things of one member. Give one of each.")
    if len({"term" if x.kind == "coefficient" else x.kind for x in tie}) > 1:
        raise DataError(
            f"share: {entry!r} mixes {listing({x.kind for x in tie})}. Give like things."
        )
    return tie


def _require_one_unit(tie: Tie, members: Mapping[str, Specification]) -> None:
    """On the log scale a unit is part of the intercept, and leaves slopes and effects alone."""
    levels = (x for x in tie if x.kind == "part" or x.name == "Intercept")
    units = {x: members[x.member].family.parts(members[x.member].data)[x.part].unit for x in levels}
    if len(set(filter(None, units.values()))) > 1:
        found = " and ".join(f"{thing} in {unit}" for thing, unit in units.items() if unit)
        raise DataError(
            f"share: the units differ, with {found}. Give the members' data the same area_unit or "
            "distance_unit, or share only the slopes and effects."
        )


def _levels(members: Mapping[str, Specification], thing: Thing) -> tuple[str, ...] | None:
    """The groups of an effect that has any."""
    effects = members[thing.member].predictors[thing.part].effects
    effect = next(each for each in effects if each.name == thing.name)
    return effect.terms[0].levels if isinstance(effect, ByGroup) else None


def _as_effects(tie: Tie, members: Mapping[str, Specification], named: set[str]) -> Tie:
    """An SD is shared with its effect, where that is all that it can mean."""
    effects = tuple(each._replace(kind="effect") for each in tie)
    every = [_levels(members, each) for each in tie]
    groups = [level for each in every for level in each or ()]
    apart = all(every) and len(set(groups)) == len(groups)
    own = members[tie[0].member].parameters
    labels = (own.labels[at] for at in own.groups[tie[0].part])
    if not apart and not all(squeezed(each) in named for each in labels):
        raise DataError(
            f"share: a hyperparameter is shared only with its effect, whose values are then the "
            f"same in each member. For that, name the effect: {tie[0].part}[{tie[0].name}]."
        )
    return effects


def read_shares(share: Any, members: Mapping[str, Specification]) -> list[Tie]:
    entries = [] if share is None else [share] if isinstance(share, str) else list(share)
    prefixes = tuple(f"{name}." for name in members)
    if isinstance(share, tuple) and all(str(each).startswith(prefixes) for each in share):
        entries = [share] if share else []
    names = _Names(members)
    ties = [_tie(each, names) for each in entries]
    whole = {
        (x.member, x.part, x.name) for tie in ties for x in tie if x.kind in ("part", "effect")
    }
    named, kept = {squeezed(each) for each in entries}, []
    for tie in ties:
        _require_one_unit(tie, members)
        if tie[0].kind != "hyperparameter":
            kept.append(tie)
        elif not all({(x.member, x.part, ""), (x.member, x.part, x.name)} & whole for x in tie):
            kept.append(_as_effects(tie, members, named))
    return list(dict.fromkeys(kept))
