"""A model's random effects in two sets: those that belong to one unit each, and the shared rest.

Given the shared effects the units are independent, so each unit's own can be integrated out alone.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxeco.core.design import Design
from jaxeco.core.random_effects import PlacedEffect
from jaxeco.core.specification import Specification
from jaxeco.effects.effect import Loading

MOST_NESTED = 2  # of a unit's own effects, under maximum likelihood


class Subset(NamedTuple):
    """The model with only some of its effects, and where those lie in the whole model's vector."""

    spec: Specification
    positions: Int[np.ndarray, " effects"]


class Nesting(NamedTuple):
    own: Subset
    shared: Subset


def _belongs(loading: Loading, effect: PlacedEffect) -> bool:
    return bool(effect.span.start <= loading.index.flat[0] < effect.span.stop)


def _per_unit(spec: Specification, effect: PlacedEffect) -> float:
    """The most levels that one unit has of an effect; infinite if units share any."""
    parts, total = spec.parts_with(effect.effect), spec.effect_count
    if any(predictor.grid == "own" for predictor in parts.values()):
        return np.inf
    keys = [
        (spec.unit_of(name) * total + each.index)[predictor.used]
        for name, predictor in parts.items()
        for each in predictor.raw.loadings
        if _belongs(each, effect)
    ]
    unit, level = np.divmod(np.unique(np.concatenate(keys)), total)
    # Levels that the transform mixes stand or fall together.
    tied = effect.effect.transform.ties()[level - effect.span.start]
    users = np.concatenate(spec.gather(np.unique(unit * total + tied) % total))
    return (
        np.inf if np.bincount(users).max() > 1 else max(spec.gather(int(np.bincount(unit).max())))
    )


def _subset(spec: Specification, kept: list[PlacedEffect]) -> Subset:
    firsts = np.cumsum([0, *(len(each.effect.levels) for each in kept)])
    moves = [(each, first - each.span.start) for each, first in zip(kept, firsts, strict=False)]

    def cut(design: Design) -> Design:
        loadings = (
            each._replace(index=each.index + shift)
            for effect, shift in moves
            for each in design.loadings
            if _belongs(each, effect)
        )
        return replace(design, loadings=tuple(loadings))

    predictors = {name: each.with_designs(cut) for name, each in spec.predictors.items()}
    effects = [
        each._replace(span=slice(each.span.start + shift, each.span.stop + shift))
        for each, shift in moves
    ]
    other = spec.with_member(predictors=predictors).with_effects(effects)
    return Subset(other, np.r_[(slice(0), *(each.span for each in kept))].astype(int))


def nesting(spec: Specification, most: float = MOST_NESTED) -> Nesting | None:
    """The split, with at most so many own effects for each unit; None if no unit has any."""
    if spec.blocks is None or spec.blocks.whole:
        return None

    def split() -> Nesting | None:
        counts = np.array([_per_unit(spec, each) for each in spec.effects])
        order, own = np.argsort(counts, kind="stable"), np.zeros(len(counts), bool)
        own[order] = np.isfinite(counts[order]) & (counts[order].cumsum() <= most)
        sets = ([spec.effects[k] for k in np.flatnonzero(each)] for each in (own, ~own))
        return Nesting(*(_subset(spec, each) for each in sets)) if own.any() else None

    return spec.remember(("nesting", most), split)
