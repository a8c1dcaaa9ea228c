"""A fit's parameters and random effects given the data, as points to average over or draw from."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxeco.core.specification import Point, Specification
from jaxeco.errors import DataError, whole
from jaxeco.inference.marginal.given_data import EffectsGivenData
from jaxeco.inference.marginal.importance import balanced_normals
from jaxeco.inference.optimise.estimation import Estimate, marginal_of
from jaxeco.results import uncertainty
from jaxeco.results.loose_rates import linear_in_rates
from jaxeco.runtime.meters import counted

_MAX_NUMBERS = 250_000_000
_SETS = {False: 8, True: 32}  # of weighted points, by whether the effects are nested
_SHARING = 4  # draws of the effects for one of the parameters, since each needs the effects' mode


def checked_count(draws: Any, numbers: int, cure: str) -> int:
    if whole("draws", draws) * numbers > _MAX_NUMBERS:
        raise DataError(f"draws={draws:,} would hold more than {_MAX_NUMBERS:,} numbers. {cure}")
    return int(draws)


class ParameterDraws(NamedTuple):
    """The posterior's draws; or an estimate, whose one point is `points`."""

    spec: Specification
    points: Point
    estimate: Estimate | None = None

    def _effects(self, mle: Estimate) -> EffectsGivenData:
        return EffectsGivenData(marginal_of(self.spec, mle))

    def mixture(self) -> tuple[Point, Float[np.ndarray, "points units"] | None]:
        """Points, and the weights that each unit gives them if those are not equal.

        An estimate's parameters are held, and its random effects are integrated out.
        """
        mle = self.estimate
        if mle is None or self.spec.blocks is None:
            return self.points, None
        given, rng = self._effects(mle), np.random.default_rng(0)
        effects, weights = given.weighted(mle.values, rng, _SETS[mle.integration.nested])
        effects, weights = np.concatenate(effects), np.concatenate(weights) / len(weights)
        values = np.broadcast_to(mle.values, (len(effects), len(mle.values)))
        by_unit = np.broadcast_to(given.block_of_unit, self.spec.whole.weights.shape)
        by_unit = by_unit if self.spec.within is None else by_unit[self.spec.within.units]
        return Point(values, effects), weights[:, by_unit]

    def draw(self, count: int, rng: np.random.Generator) -> Point:
        """From the posterior; or from the estimates' normal, and then the effects given them."""
        mle = self.estimate
        if mle is None:
            return self.points.at(np.linspace(0, len(self.points.values) - 1, count).astype(int))
        if self.spec.blocks is None:
            return Point(self._parameters(mle, count, rng))
        sharing = _SHARING * (4 if self.spec.blocks.wide else 1)
        given, values = self._effects(mle), self._parameters(mle, -(-count // sharing), rng)
        jobs = list(zip(values, rng.spawn(len(values)), strict=True))
        effects = [given.draw(*each, sharing) for each in counted(jobs, "effects")]
        return Point(values.repeat(sharing, 0), np.concatenate(effects)).at(slice(count))

    def some_draws(self, count: int, rng: np.random.Generator) -> Int[np.ndarray, " count"]:
        """Positions among the posterior's. None repeats until all have been taken."""
        return np.resize(rng.permutation(len(self.points.values)), count)

    def draw_normal(self, count: int, rng: np.random.Generator) -> Point:
        """From the posterior; or from the joint normal behind an estimate's standard errors."""
        if (mle := self.estimate) is None:
            return self.points.at(self.some_draws(count, rng))
        for view in (x for x in self.spec.whole.views.values() if x.family.traits.serial):
            return linear_in_rates(view, mle, count, lambda count: self._normal(mle, count, rng))
        return self._normal(mle, count, rng)

    def _normal(self, mle: Estimate, count: int, rng: np.random.Generator) -> Point:
        values = self._parameters(mle, count, rng)
        if mle.effects is None:
            return Point(values)
        z = rng.normal(size=(self.spec.effect_count, count)) * np.sqrt(mle.widening.c_hat)
        follow = (values - mle.values) @ mle.effects.slopes.T
        return Point(
            values, mle.effects.mode + follow + uncertainty.effect_moves(self.spec, mle, z)
        )

    def _parameters(
        self, mle: Estimate, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "count n"]:
        domain, centre = self.spec.parameters.domain, mle.mode.unconstrained
        widen = uncertainty.critical(0.95, mle.widening.df) / uncertainty.critical(0.95)
        axes = mle.root.shape[1:]
        z = (
            balanced_normals(rng, count + count % 2, axes)
            if count > 20
            else rng.normal(size=(count, *axes))
        )
        moves = widen * rng.permutation(z)[:count] @ mle.root.T
        # A bounded parameter that is hardly known is far from normal on its log or logit scale. So
        # it is drawn on its own scale, and folded at its bounds.
        bounded, width = np.isfinite(domain.lower), domain.upper - domain.lower
        loose = bounded & (np.linalg.norm(mle.root, axis=1) > np.where(np.isinf(width), 0.5, 1))
        with np.errstate(invalid="ignore"):
            above = np.abs(mle.values - domain.lower + domain.slope(centre) * moves)
            above = np.where(above > width, np.abs((above + width) % (2 * width) - width), above)
            drawn = np.where(loose, domain.lower + above + 1e-300, domain.constrain(centre + moves))
        return np.where(mle.free, drawn, mle.values)

    def along_ridges(self) -> Iterator[Point]:
        """The estimate, moved a little along each direction that the data leave undetermined."""
        if (mle := self.estimate) is None or not mle.mode.flat.size:
            return
        parameters = self.spec.parameters
        sizes = np.linalg.lstsq(parameters.steps(mle.free), mle.mode.flat)[0]
        for move in (0.5 * mle.mode.flat / np.linalg.norm(sizes, axis=0)).T:
            values = parameters.domain.constrain(mle.mode.unconstrained + move)
            yield mle.point._replace(values=np.where(mle.free, values, mle.values)).at(None)
