"""Site scores that are smooth in space: each factor is a Gaussian field with an SD of 1."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.core.parts import Arrays, Extra
from jaxeco.data.cells import Cells
from jaxeco.effects.effect import Loading, array_module
from jaxeco.effects.spatial.field import Field
from jaxeco.errors import DataError, Finding
from jaxeco.formula.expressions import Evaluator
from jaxeco.formula.parsing import read_formula
from jaxeco.formula.transforms import Memory
from jaxeco.runtime.hosts import alone

Normals = Float[Any, "... factors levels"]


def _theta(extras: Arrays) -> Float[Any, "... 2"]:
    length = extras["factor_range"]
    return array_module(length).stack([0 * length + 1, length], axis=-1)


def _at_rows(b: Normals, loadings: tuple[Loading, ...]) -> Float[Any, "... factors rows"]:
    return sum(weight * (index >= 0) * b[..., index] for weight, index in loadings)


def at_sites(
    arrays: tuple[Any, Any], extras: Arrays, z: Normals
) -> Float[Any, "... factors sites"]:
    """From `SpatialScores.arrays`, in NumPy or JAX."""
    theta, (transform, places) = _theta(extras), arrays
    b = transform(theta if z.ndim == 2 else theta[..., None, :], z)
    return _at_rows(b, places)


class SpatialScores:
    """All the factors have one range, so that rotating them still changes nothing."""

    def __init__(self, sites: Cells, surveyed: Bool[np.ndarray, " sites"], spatial: Any) -> None:
        pair = isinstance(spatial, list | tuple) and len(spatial) == 2
        if not pair or not all(isinstance(x, str) and x and "`" not in x for x in spatial):
            raise DataError(
                f'spatial must name two columns, as ("east", "north"), not {spatial!r}.'
            )
        (term,) = read_formula("gp(`{}`, `{}`)".format(*spatial), "spatial").random
        self._memory = Memory(alone)
        evaluate = self._evaluator(sites, 1.0 * surveyed)
        self.field = Field(term, evaluate)
        loadings = self.field.loadings(evaluate, known=True)
        self.unknown = np.isnan(loadings[0].weight) | (loadings[0].index < 0)
        places = tuple(Loading(np.nan_to_num(weight), index) for weight, index in loadings)
        self.arrays = self.field.transform, places

    def _evaluator(self, cells: Cells, weights: np.ndarray) -> Evaluator:
        return Evaluator(cells, weights, self._memory, "spatial")

    @property
    def range(self) -> Extra:
        _, start, prior, *_ = self.field.hyperparameters[1]
        return Extra("factor_range", start, prior=prior)

    def checks(self, extras: Arrays) -> list[Finding]:
        return self.field.checks("factor", _theta(extras))

    def at_new(self, rows: Cells) -> Callable[..., Float[np.ndarray, "points factors rows"]] | None:
        """Draws at some of these rows, given the fitted sites' z. None if they name no places."""
        if not all(map(rows.has, self.field.columns)):
            return None
        evaluate = self._evaluator(rows, np.zeros(rows.size))
        loadings, (new, where) = (
            self.field.loadings(evaluate, known=True),
            self.field.unseen(evaluate),
        )

        def scores(extras: Arrays, z: Normals, at: Int[np.ndarray, " rows"]) -> np.ndarray:
            theta, unseen = _theta(extras), new[at] != 0
            b = self.field.transform(theta[:, None], z)
            found = _at_rows(b, tuple(Loading(w[at], index[at]) for w, index in loadings))
            for k in range(b.shape[1]) if unseen.any() else ():
                places = np.column_stack(where)[at[unseen]]
                found[:, k, unseen] = self.field.extend(theta, b[:, k], places, 1_000 + k)
            return found

        return scores
