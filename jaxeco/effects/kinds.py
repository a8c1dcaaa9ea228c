"""Which kind of effect each random term of a formula is."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import cast

from jaxeco.effects import grouped, smooth, temporal
from jaxeco.effects.each_level import ExtendsForEachLevel, ForEachLevel
from jaxeco.effects.effect import Effect, arguments
from jaxeco.effects.spatial.field import Field
from jaxeco.effects.spatial.in_time import FieldInTime
from jaxeco.effects.spatial.surface import Surface
from jaxeco.errors import DataError
from jaxeco.formula.expressions import Evaluator
from jaxeco.formula.parsing import Formula, RandomTerm
from jaxeco.formula.transforms import Factor


class Smooths(ForEachLevel, smooth.Smooth):
    """Curves or surfaces."""


class Temporals(ExtendsForEachLevel, temporal.Temporal):
    """Walks or autoregressions."""


class Fields(ExtendsForEachLevel, Field):
    """In space, or in space and time."""


def _smooth(term: RandomTerm, evaluate: Evaluator) -> Sequence[Effect]:
    example = "s(x)" if len(term.group) < 2 else "s(east, north)"
    by = arguments(term, evaluate.where, example, ("k", "by")).get("by")
    one = smooth.learn(term, evaluate) if len(term.group) == 1 else Surface(term, evaluate)
    return [one if by is None else Smooths(one, by, evaluate)]


def _temporal(term: RandomTerm, evaluate: Evaluator) -> Sequence[Effect]:
    by = arguments(term, evaluate.where, f"{term.kind}(season)", ("by",)).get("by")
    one = temporal.learn(term, evaluate)
    return [one if by is None else Temporals(one, by, evaluate)]


def _field(term: RandomTerm, evaluate: Evaluator) -> Sequence[Effect]:
    """A number in by= has the field for its slope."""
    options = arguments(term, evaluate.where, "gp(east, north)", ("kernel", "by", "cells", "time"))
    by = options.get("by")
    factor = by if by is not None and isinstance(evaluate(by), Factor) else None
    one = Field(term, evaluate, None if factor else by)
    if "time" in options:
        one = FieldInTime(one, options["time"], term, evaluate)
    return [one if factor is None else Fields(one, factor, evaluate)]


_KINDS: dict[str, Callable[[RandomTerm, Evaluator], Sequence[Effect]]] = {
    "|": grouped.learn,
    "||": grouped.learn,
    "ar1": _temporal,
    "rw": _temporal,
    "s": _smooth,
    "gp": _field,
}


def learn_term(term: RandomTerm, evaluate: Evaluator) -> Sequence[Effect]:
    return _KINDS[term.kind](term, evaluate)


def learn_effects(
    formula: Formula, evaluate: Evaluator, given: Mapping[int, Sequence[Effect | None]]
) -> list[Sequence[Effect]]:
    """Those of each random term. By a term's place, any that are `given` are not learnt here."""
    by_term: list[Sequence[Effect]] = []
    for k, term in enumerate(formula.random):
        known = given.get(k, [None])
        own = known if all(known) else learn_term(term, evaluate)
        pairs = itertools.zip_longest(known, own)
        by_term.append([cast(Effect, shared or each) for shared, each in pairs])
    effects = [each for own in by_term for each in own]
    names = [term.name for each in effects for term in each.terms]
    for name in (name for name in names if names.count(name) > 1):
        raise DataError(f"{evaluate.where}: the random effect {name} is there twice.")
    return by_term
