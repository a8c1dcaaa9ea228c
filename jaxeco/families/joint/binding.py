"""Members and their ties, bound into one model with one vector of parameters."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxeco.core.family import Family
from jaxeco.core.joint import Joint, summed
from jaxeco.core.member import Member
from jaxeco.core.observed import Observed
from jaxeco.core.parameters import Coefficients, Parameters, Sharing, find_label
from jaxeco.core.parts import Extra
from jaxeco.core.predictor import Places, Pooled, Predictor
from jaxeco.core.specification import Specification
from jaxeco.core.sum_of_members import PRINCIPAL, Summand, qualified
from jaxeco.data.base import Records
from jaxeco.errors import DataError, FitWarning, listing, recording
from jaxeco.families.joint.pooling import Key, Pool, Source, classes
from jaxeco.families.joint.shares import Thing, Tie
from jaxeco.formula.columns import Coefficient
from jaxeco.formula.scaling import standardise
from jaxeco.model import Model, specification_of
from jaxeco.runtime.hosts import alone

Column = tuple[Key, int]  # one member's coefficient, by its place in its part


class Unbound(NamedTuple):
    """A member, before its formulas are read."""

    family: Family
    data: Records
    observed: Observed
    sources: dict[str, Source]
    extras: tuple[Extra, ...]

    @classmethod
    def of(cls, spec: Specification) -> "Unbound":
        parts, sources = spec.family.parts(spec.data), {}
        for name, own in spec.predictors.items():
            effects = [[each.name for each in term] for term in own.effects_by_term]
            read = own.holds, own.encoding.coefficients, effects
            sources[name] = Source(own.encoding.afresh(), parts[name], spec.weights, *read)
        return cls(spec.family, spec.data, spec.observed, sources, spec.parameters.extras)


def checked_members(members: Any) -> dict[str, Specification]:
    if not isinstance(members, Mapping):
        raise DataError('The members must be a dict of models by name, as {"atlas": model}.')
    for name, model in members.items():
        if not isinstance(name, str) or not name or name == PRINCIPAL or {*name} & {*".[]"}:
            raise DataError(
                f"A member cannot be named {name!r}. Use a word other than {PRINCIPAL!r}, with no "
                "full stop or bracket."
            )
        if not isinstance(model, Model):
            raise DataError(
                f"The member {name!r} must be a model, as jaxeco.occupancy makes, not a "
                f"{type(model).__name__}. Of a fit, pass fit.model."
            )
        if specification_of(model, "A member").is_joint:
            raise DataError(f"The member {name!r} is itself joint. List its own members instead.")
        specification_of(model).require_all_rows("A joint model")
    return {name: specification_of(model) for name, model in members.items()}


def _prefixes(owners: Sequence[Sequence[Key]], names: Sequence[str]) -> list[str]:
    """The part in each label. What is shared keeps its own, and the rest gain their member's."""
    shared = Counter((own[0][1], x) for own, x in zip(owners, names, strict=True) if own[1:])
    return [
        own[0][1]
        if own[1:] and shared[own[0][1], name] == 1
        else qualified("+".join(member for member, _ in own), own[0][1])
        for own, name in zip(owners, names, strict=True)
    ]


def _columns(things: Sequence[Thing], predictors: Mapping[Key, Predictor]) -> list[list[Column]]:
    """The sets of coefficients that are one, of parts, terms or coefficients that are."""
    every = []
    for member, kind, part, name in things:
        own = enumerate(predictors[member, part].encoding.coefficients)
        every.append(
            {x.name: ((member, part), k) for k, x in own if kind == "part" or name in x[:2]}
        )
    if all(each.keys() == every[0].keys() for each in every):
        return [[each[name] for each in every] for name in every[0]]
    # Two factors' contrasts are alike only if they are of one level, or the user named them.
    unnamed = (own for x, own in zip(things, every, strict=True) if x.kind != "coefficient")
    levels = {tuple(re.findall(r"\[.*?\]", name)) for own in unnamed for name in own} - {()}
    if any(len(each) != 1 for each in every) or len(levels) > 1:
        raise DataError(
            f"share: {listing(things)} have different coefficients. Name each pair by its labels."
        )
    return [[column for each in every for column in each.values()]]


class _Binding:
    def __init__(self, members: Mapping[str, Unbound], ties: list[Tie]) -> None:
        self.sources = {(m, k): x for m, own in members.items() for k, x in own.sources.items()}
        pool, places = Pool(self.sources, ties), Places()
        tied = {(each.member, each.part) for things in pool.terms for each in things}
        self.predictors = {
            key: Predictor(
                *own[:3], places, alone, own.holds, Pooled(pool.effects[key], key in tied)
            )
            for key, own in self.sources.items()
        }
        single = ([(key, k)] for key, x in self.predictors.items() for k in range(len(x.start)))
        shared = [each for things in pool.terms for each in _columns(things, self.predictors)]
        order = list(self.predictors)
        columns = [
            sorted(each, key=lambda x: (self.sources[x[0]].borrows, order.index(x[0])))
            for each in classes([*single, *shared])
        ]
        names = [self._coefficient(each[0]).name for each in columns]
        prefixes = _prefixes([self._owners([key for key, _ in x]) for x in columns], names)
        self._named = list(zip(prefixes, columns, strict=True))
        self.labels = {key: [""] * len(each.start) for key, each in self.predictors.items()}
        for (prefix, own), name in zip(self._named, names, strict=True):
            for key, k in own:
                self.labels[key][k] = f"{prefix}[{name}]"
        linked = classes([*([key] for key in order), *([key for key, _ in x] for x in shared)])
        linked = sorted(
            (sorted(x, key=order.index) for x in linked), key=lambda x: order.index(x[0])
        )
        self.coefficients = [
            self._together(each)
            if each[0] in tied
            else Coefficients.of(qualified(*each[0]), self.predictors[each[0]])
            for each in linked
        ]
        holders = [[key for key in order if x in self.predictors[key].effects] for x in places]
        prefixes = _prefixes([*map(self._owners, holders)], [each.name for each in places])
        self.parts = dict(zip(places, prefixes, strict=True))

    def _owners(self, keys: list[Key]) -> list[Key]:
        return [key for key in keys if not self.sources[key].borrows]

    def _coefficient(self, column: Column) -> Coefficient:
        return self.predictors[column[0]].encoding.coefficients[column[1]]

    def _together(self, keys: list[Key]) -> Coefficients:
        """Standardise the parts' stacked designs, in which a column is 0 where a part lacks it."""
        own = [(prefix, x[0]) for prefix, x in self._named if x[0][0] in keys]
        own.sort(key=lambda each: (each[1][1], keys.index(each[1][0])))
        named = [(prefix, self._coefficient(column)) for prefix, column in own]
        labels = [f"{prefix}[{each.name}]" for prefix, each in named]
        at = {key: [labels.index(each) for each in self.labels[key]] for key in keys}
        blocks, weights, levels = [], [], []
        reach, apart = np.zeros((2, len(labels)))
        for key in self._owners(keys):
            predictor = self.predictors[key]
            weights.append(predictor.row_weights)
            levels.append(np.full(len(weights[-1]), predictor.level))
            blocks.append(np.zeros((len(labels), len(weights[-1]))))
            blocks[-1][at[key]] = predictor.standard.matrix[:, : len(weights[-1])]
            reach[at[key]] += weights[-1].sum()
            apart[at[key]] = predictor.start
        stacked = np.concatenate(weights)
        _, to_standard, root, typical, constant = standardise(
            np.hstack(blocks),
            [each for _, each in named],
            stacked,
            np.concatenate(levels),
            alone,
            self.predictors[keys[0]].encoding.where,
            reach / stacked.sum(),
        )
        for key in keys:
            self.predictors[key] = self.predictors[key].standardised(
                to_standard[np.ix_(at[key], at[key])]
            )
        start = typical + to_standard @ apart
        return Coefficients(named, to_standard, root, typical, start, constant)


def _extras(
    members: Mapping[str, Unbound], ties: list[Tie]
) -> tuple[tuple[Extra, ...], dict[Key, str]]:
    """The joint model's, and the name there of each member's."""
    every = {(name, each.name): each for name, own in members.items() for each in own.extras}
    tied = ([(x.member, x.part) for x in tie] for tie in ties if tie[0].kind == "extra")
    sets = sorted(classes([*([key] for key in every), *tied]), key=lambda x: [*every].index(x[0]))
    extras = []
    names: dict[tuple[str, str], str] = {}
    for keys, name in zip(sets, _prefixes(sets, [""] * len(sets)), strict=True):
        own = [every[key] for key in keys]
        if len({(each.shape, each.terms) for each in own}) > 1 or (
            own[1:] and own[0].prior is None
        ):
            raise DataError(f"share: {name} is not the same kind of parameter in each member.")
        lower, upper = np.max([x.lower for x in own], 0), np.min([x.upper for x in own], 0)
        start = np.mean([each.start for each in own], 0)
        ends = {"lower": lower, "upper": upper, "idle": np.all([each.idle for each in own], 0)}
        extras.append(own[0]._replace(name=name, start=start, **ends))
        names |= dict.fromkeys(keys, name)
    return tuple(extras), names


def _priors(spec: Joint, given: Any) -> dict[str, Any]:
    """The members' own, by the joint model's labels; and over those, the ones that it is given."""
    own, labels = spec.parameters.with_priors(given), spec.parameters.labels
    taken = {at for name in own.given for at in own.groups.get(name, ())}
    kept: dict[str, Any] = {}
    for member, alone_spec in spec.alone.items():
        view, priors = spec.views[member].parameters, alone_spec.parameters.given
        by_part = {at: x for name, x in priors.items() for at in view.groups.get(name, ())}
        named = {
            find_label(k, view.labels, "priors"): x
            for k, x in priors.items()
            if k not in view.groups
        }
        for at, prior in (by_part | {view.labels.index(k): x for k, x in named.items()}).items():
            if at in taken or labels[at] in own.given:
                continue
            if kept.setdefault(labels[at], prior) != prior:
                raise DataError(
                    f"priors: the members give {labels[at]} different priors. Give it one, in the "
                    "joint model's priors=."
                )
    return kept | own.given


def bind(
    members: Mapping[str, Unbound],
    ties: list[Tie],
    alone_specs: Mapping[str, Specification],
    priors: Any,
) -> Joint:
    """`alone_specs` are the members' own models, whose priors stay."""
    with warnings.catch_warnings(), recording():
        warnings.simplefilter("ignore", FitWarning)  # each member has given its own
        bound = _Binding(members, ties)
    (extras, names), summands, every, size = _extras(members, ties), [], {}, 0
    for name, own in members.items():
        predictors = {part: bound.predictors[name, part] for part in own.sources}
        every[name] = Member(own.family, own.data, predictors, own.observed)
        aliases = tuple((each.name, names[name, each.name]) for each in own.extras)
        summands.append(Summand(name, own.family, aliases, own.family.nuisance(own.data), size))
        size += math.prod(summands[-1].nuisance or (0,))
    shared = (str(tie[0]).partition(".")[2] for tie in ties if all(each.member for each in tie))
    member = summed(tuple(summands), every, tuple(dict.fromkeys(shared)))
    labels = {qualified(*key): each for key, each in bound.labels.items()}
    sharing = Sharing(bound.coefficients, labels, bound.parts)
    parameters = Parameters(member.predictors, extras, sharing)
    nuisance = (size,) if size else None
    spec = Joint(member, parameters, parameters.effects, nuisance, members=every, alone=alone_specs)
    if spec.effects:
        spec.require_whole_units("A random effect")
    spec = replace(spec, parameters=parameters.with_priors(_priors(spec, priors)))
    return spec.with_effects(spec.effects)
