"""A shared term learns its levels, scaling, knots and places once, on all its members' cells."""

import itertools
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.core.holds import Holds
from jaxeco.core.parts import Part
from jaxeco.core.predictor import narrow
from jaxeco.data.cells import Cells
from jaxeco.effects.effect import Effect
from jaxeco.effects.kinds import learn_term
from jaxeco.errors import DataError, listing
from jaxeco.families.joint.overlap import UNITS, are_counted
from jaxeco.families.joint.shares import Thing, Tie
from jaxeco.formula.columns import Coefficient
from jaxeco.formula.encoding import Encoding
from jaxeco.formula.expressions import Evaluator, Expression
from jaxeco.formula.parsing import RandomTerm
from jaxeco.formula.transforms import Memory
from jaxeco.io.names import find_column
from jaxeco.runtime.hosts import alone

H = TypeVar("H", bound=Hashable)
Key = tuple[str, str]  # a member and its part
_LEARNS = re.compile(r"\b(scale|poly|bs)\(")
_NEXT_TO_NONE = 1e-9


class Source(NamedTuple):
    """One member's part, with what its formula gave when it was read against that member alone."""

    encoding: Encoding  # afresh
    part: Part
    weights: Float[np.ndarray, " units"]
    holds: Holds | None
    coefficients: list[Coefficient]
    effects: list[list[str]]  # the names of each random term's
    borrows: bool = False  # whether it only reads another's formula, in cells of its own

    def evaluator(self) -> Evaluator:
        held = None if self.holds is None else self.holds.values(self.part.cells)
        return narrow(self.encoding, self.part, self.weights, held).evaluate


def classes(groups: Iterable[Iterable[H]]) -> list[list[H]]:
    """The groups, with any that overlap merged."""
    merged: list[dict[H, None]] = []
    for group in map(dict.fromkeys, groups):
        met = [each for each in merged if not each.keys().isdisjoint(group)]
        merged = [each for each in merged if each.keys().isdisjoint(group)]
        merged.append(dict.fromkeys(itertools.chain(*met, group)))
    return [list(each) for each in merged]


def _stacked(columns: list[pd.Series]) -> pd.Series:
    """Categories keep their order: that of a member that has them all, or else that of numbers."""
    if not any(isinstance(each.dtype, pd.CategoricalDtype) for each in columns):
        return pd.concat(columns, ignore_index=True)
    levels = [list(each.astype("category").cat.categories) for each in columns]
    every, longest = list(dict.fromkeys(itertools.chain(*levels))), max(levels, key=len)
    if len(longest) == len(every):
        every = longest
    elif pd.Index(every).dtype.kind in "iuf":
        every.sort()
    values = pd.concat([each.astype(object) for each in columns], ignore_index=True)
    return values.astype(pd.CategoricalDtype(pd.Index(every, tupleize_cols=False)))


def _spelling(term: RandomTerm) -> tuple[object, ...]:
    options = sorted((name, each.label) for name, each in term.options)
    return term.kind, str(term.slopes), [each.label for each in term.group], options


class Pool:
    """It teaches the sources' encodings.

    Attributes:
        effects: For each source, by the place of a random term: those of its effects that are
            shared, and None for the rest.
        terms: Sets of parts, terms or coefficients that are one.
    """

    def __init__(self, sources: Mapping[Key, Source], ties: list[Tie]) -> None:
        self.sources = sources
        self.effects: dict[Key, dict[int, list[Effect | None]]] = defaultdict(dict)
        parts = classes(tie for tie in ties if tie[0].kind == "part")
        effects = [tie for tie in ties if tie[0].kind == "effect"]
        effects += [tie for each in parts for tie in self._effects_of(each)]
        terms = [tie for tie in ties if tie[0].kind in ("term", "coefficient")]
        terms += [tie for each in effects for tie in self._lines_of(each)]
        # A term that goes further than its part does is learnt on the wider set first.
        spans = [[self._key(x) for x in each] for each in parts]
        for each in classes(terms):
            self._learn_term(each, spans)
        for each in classes(effects):
            self._learn_effect(each)
        for each in parts:
            self._learn_part(each)
        self.terms = [*parts, *classes(terms)]

    @staticmethod
    def _key(thing: Thing) -> Key:
        return thing.member, thing.part

    def _source(self, thing: Thing) -> Source:
        return self.sources[self._key(thing)]

    def _evaluator(self, keys: Iterable[Key], expressions: Iterable[Expression]) -> Evaluator:
        sources = [self.sources[key] for key in dict.fromkeys(keys)]
        own, where = [each.evaluator() for each in sources], sources[0].encoding.where
        names = dict.fromkeys(name for each in expressions for name in each.columns)
        if "Time" in names and len({_origin(x) for x in sources if not x.borrows}) > 1:
            raise DataError(
                "share: Time counts from each member's own first occasion, and those differ. Use "
                "a covariate that holds the year."
            )
        for name in names:
            _refuse_counted(name, [x.part.cells for x in sources if not x.borrows])
        weights = [
            each.weights * (_NEXT_TO_NONE if source.borrows else 1)
            for each, source in zip(own, sources, strict=True)
        ]
        columns = {name: _stacked([x.cells.column(name, where) for x in own]) for name in names}
        frame = pd.DataFrame(columns, pd.RangeIndex(sum(map(len, weights))))
        memory = Memory(alone, checks_labels=False, others=[x.encoding.memory for x in sources])
        return Evaluator(Cells.from_frame(frame), np.concatenate(weights), memory, where)

    def _effects_of(self, parts: Sequence[Thing]) -> list[Tie]:
        names = {x: [name for own in self._source(x).effects for name in own] for x in parts}
        first, *others = (each for each in parts if not self._source(each).borrows)
        terms = {x: {each.atoms for each in self._source(x).coefficients} for x in parts}
        for other in others:
            if terms[other] != terms[first] or {*names[other]} != {*names[first]}:
                texts = (self._source(x).encoding.text for x in (first, other))
                raise DataError(
                    f"share: {first} and {other} have different formulas, {listing(texts)}. Give "
                    "them the same terms, or share just the labels and effects that they have in "
                    "common."
                )
        return [
            tuple(x._replace(kind="effect", name=name) for x in parts if name in names[x])
            for name in names[first]
        ]

    def _term_of(self, effect: Thing) -> tuple[int, RandomTerm]:
        source = self._source(effect)
        k = next(k for k, own in enumerate(source.effects) if effect.name in own)
        return k, source.encoding.formula.random[k]

    def _lines_of(self, effects: Tie) -> list[Tie]:
        """A smooth's straight part is among the fixed terms, and goes with it."""
        term = self._term_of(effects[0])[1]
        x, by = ({each.label for each in own} for own in (term.group, term.covariates))
        every = (self._source(each).coefficients for each in effects)
        lines = ({c.term for c in own if c.atoms & x and c.atoms <= x | by} for own in every)
        names = sorted(set.intersection(*lines)) if term.kind == "s" else []
        return [tuple(each._replace(kind="term", name=name) for each in effects) for name in names]

    def _learn_term(self, things: Sequence[Thing], spans: list[list[Key]]) -> None:
        atoms = []
        for thing in things:
            source = self._source(thing)
            source.encoding.shared.add(thing.name)
            labels = next(x.atoms for x in source.coefficients if thing.name in x[:2])
            atoms.append(
                {x.label: x for x in source.encoding.formula.fixed.atoms if x.label in labels}
            )
        if any(each.keys() != atoms[0].keys() for each in atoms):
            if any(_LEARNS.search(label) for each in atoms for label in each):
                raise DataError(
                    f"share: {listing(things)} would each be scaled on its own data. Give their "
                    "columns one name."
                )
            return
        keys = classes([[self._key(each) for each in things], *spans])
        own = next(each for each in keys if self._key(things[0]) in each)
        evaluate = self._evaluator(own, atoms[0].values())
        for atom in atoms[0].values():
            evaluate.known(atom)

    def _learn_effect(self, things: Sequence[Thing]) -> None:
        places, terms = zip(*map(self._term_of, things), strict=True)
        if any(_spelling(each) != _spelling(terms[0]) for each in terms):
            raise DataError(
                f"share: {listing(things)} are written differently. Give their terms the same "
                "options, and their columns the same names."
            )
        evaluate = self._evaluator(map(self._key, things), terms[0].covariates + terms[0].places)
        effect = next(x for x in learn_term(terms[0], evaluate) if x.name == things[0].name)
        for thing, k in zip(things, places, strict=True):
            names = self._source(thing).effects[k]
            own = self.effects[self._key(thing)].setdefault(k, [None] * len(names))
            own[names.index(thing.name)] = effect

    def _learn_part(self, things: Sequence[Thing]) -> None:
        sources = [self._source(each) for each in things]
        pooled = sources[0].encoding.afresh()
        pooled.formula = pooled.formula._replace(offsets=())
        evaluate = self._evaluator(map(self._key, things), pooled.formula.fixed.atoms)
        pooled.learn(evaluate, idle=any(each.holds is not None for each in sources))
        for each in sources:
            each.encoding.follow(pooled)


def _refuse_counted(name: str, grids: Sequence[Cells]) -> None:
    """Levels are matched by label, and units that were only counted have the same labels."""

    def counted(cells: Cells) -> bool:
        (unit, ids), own = next(iter(cells.axes.items())), find_column(name, cells.columns, "share")
        axes = () if own or not cells.has(name) else cells.varies_along(name)
        return unit in axes and unit in UNITS and (len(axes) > 1 or are_counted(ids))

    if sum(map(counted, grids)) > 1:
        raise DataError(
            f"share: each member numbers its own levels of {name!r}, so unrelated ones would share "
            "a value. Use a column of ids, which are alike only where the units are; or share "
            "just the other terms, by their labels."
        )


def _origin(source: Source) -> object:
    cells = source.part.cells
    return cells.axes["occasion"][0] if "occasion" in cells.axes else None
