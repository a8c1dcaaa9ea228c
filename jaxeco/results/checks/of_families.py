"""A family's own checks of a fit, and the tests of dispersion and of ridges that they share."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxeco.core.fitted import Dispersion, Fitted
from jaxeco.core.parts import Arrays, D
from jaxeco.core.specification import Point, Specification
from jaxeco.errors import Finding, listing
from jaxeco.inference.optimise.estimation import Estimate, Widening
from jaxeco.inference.refinement import PROBES
from jaxeco.results.checks.conflict import conflict

# Less than this leaves a 95% interval above 92.5%. One sound fit in 500 passes the test by chance.
_RATIO, _CHANCE = 1.2, 0.002
# Random effects already carry the variance between their groups, which most estimates rest on.
_RATIO_WITHIN_GROUPS = 1.5
# On a ridge a probability's 95% interval is this wide, and a rival this closely tied to it.
_RIDGE_WIDTH, _RIDGE_CORRELATION = 0.4, 0.7


class FittedModel(Fitted[D]):
    """`estimate` is None if the points are draws."""

    def __init__(
        self,
        spec: Specification[D],
        points: Point,
        variables: Arrays,
        estimate: Estimate | None = None,
    ) -> None:
        self.spec, self.data, self.points, self.estimate = spec, spec.data, points, estimate
        self.variables = variables if estimate is None else None

    @functools.cached_property
    def _centre(self) -> tuple[Arrays, Arrays]:
        return self.spec.arguments(jax.tree.map(lambda x: np.median(x, axis=0), self.points))

    @property
    def eta(self) -> Arrays:
        return self._centre[0]

    @property
    def extras(self) -> Arrays:
        return self._centre[1]

    @functools.cached_property
    def _held(self) -> np.ndarray:
        return ~self.estimate.free if self.estimate else np.ptp(self.points.values, axis=0) == 0

    def is_given(self, part: str) -> bool:
        parameters = self.spec.parameters
        level = np.intersect1d(parameters.groups[part], parameters.constant)
        priors = () if self.estimate else parameters.priors
        return all(self._held[at] or at in priors for at in level)

    def holds_any(self, part: str) -> bool:
        return bool(self._held[self.spec.parameters.groups[part]].any())

    def swayed_by_priors(self, parts: list[str]) -> list[Finding]:
        """A standard normal prior that gives a posterior N(m, s^2) has moved its mean from
        m / (1 - s^2), which is by m s / (1 - s^2) of its SDs.
        """
        if self.estimate is not None or not parts:
            return []
        parameters, own = self.spec.parameters, np.zeros(self.spec.parameters.size, bool)
        for part in parts:
            own[parameters.groups[part]] = True
            for effect in self.spec.effects_in(part).values():
                own[effect.theta] = True
        own[list(parameters.priors)] = False
        priors = parameters.prior_arrays()[0]
        z = self.points.values @ priors.rows.T - priors.centre
        m, s = np.abs(z.mean(0)), z.std(0)
        swayed = np.array(parameters.labels)[own & ((s > 0.5) | (m * s > 0.5 * (1 - s**2)))]
        message = (
            f"The default priors of {listing(swayed.tolist())} shape the result. They suit values "
            "of about 1, and the link is the identity. Give priors= in the part's own units."
        )
        return [Finding("prior_scale", message)] if swayed.size else []

    def hausman(self, quantity: str, blank: D) -> float:
        key = "hausman", quantity, self.points.values[-1].tobytes()
        given = self.spec, self.points, self.estimate, quantity, blank
        return self.spec.remember(key, lambda: conflict(*given))

    def at_any_draw(self, check: Callable[[Arrays, Arrays, D], list[Finding]]) -> list[Finding]:
        results = (check(*self.spec.arguments(x), self.data) for x in self.points.spread(PROBES))
        return next(filter(None, results), [])

    def overdispersion(
        self, sums: Callable[[Arrays, Arrays, D], list[Dispersion]]
    ) -> list[Finding]:
        """The worst at the posterior mean, if a few draws agree: a mean can lie off a ridge."""

        def at(point: Point) -> list[Finding]:
            every = sums(*self.spec.arguments(point), self.data)
            failed = [(x, said) for x in every if (said := self._too_dispersed(x))]
            failed.sort(key=lambda x: (x[0].biased, x[0].observed / max(x[0].expected, 1e-300)))
            return failed[-1][1] if failed else []

        if self.spec.fractional:
            return []
        findings = at(jax.tree.map(lambda each: each.mean(0), self.points))
        return (
            findings if findings and (self.estimate or all(map(at, self.points.spread(5)))) else []
        )

    def _too_dispersed(self, squares: Dispersion) -> list[Finding]:
        """A sum of squares against the gamma distribution that has its mean and variance."""
        from scipy.special import gammaincc

        spec, widening = self.spec, self.estimate.widening if self.estimate else Widening()
        observed, expected, variance = np.sum(spec.gather([*map(float, squares[:3])]), axis=0)
        if not (expected > 0 and variance > 0) or (
            widening.kind == "robust" and not squares.biased
        ):
            return []
        # The fit has used up one residual for each coefficient.
        shape = expected**2 / variance
        used = spec.parameters.shown.sum() / max(sum(spec.gather(len(spec.weights))), 2 * shape)
        ratio = observed / expected / max(1 - used, 0.5)
        excess = observed / expected / (1 if squares.biased else widening.c_hat)
        least = _RATIO_WITHIN_GROUPS if spec.own_effects else _RATIO
        if not (excess > least and gammaincc(shape, shape * excess) < _CHANCE):
            return []
        harm = f"the standard errors are about {ratio**0.5:.1f} times too small"
        harm = "abundance is biased and its intervals are too narrow" if squares.biased else harm
        message = (
            f"Overdispersion: {squares.what} vary {ratio:.1f} times as much as the model allows, "
            f"so {harm}. {squares.cure}"
        )
        return [Finding("overdispersion", message)]

    def ridge(self, chance: str, rival: str, cure: str, fold: float = np.inf) -> list[Finding]:
        """From the parts' mean predictors. The covariance is root root' + flat flat'."""
        spec, means = self.spec, []
        if self.estimate:
            values, root, flat = self.estimate.values, self.estimate.root, self.estimate.mode.flat
        else:
            some = self.points.thinned(200).values
            values, root = some.mean(0), (some - some.mean(0)).T / len(some) ** 0.5
            flat = root[:, :0]
        points = np.vstack([values, values + np.hstack([root, flat]).T])
        for name in (chance, rival):
            predictor, own = spec.predictors[name], points[:, spec.parameters.groups[name]]
            if not own.size or not predictor.used.any():
                return []
            means.append([predictor.values(each, None).mean(where=predictor.used) for each in own])
        ours, theirs = (np.array(each[1:]) - each[0] for each in means)
        sd, other = np.linalg.norm(ours), np.linalg.norm(theirs)
        low, high = spec.predictors[chance].link.inverse(means[0][0] + np.array([-1.96, 1.96]) * sd)
        if (high - low < _RIDGE_WIDTH and high / fold <= low) or other < 1e-9:
            return []
        if np.linalg.norm(ours[root.shape[1] :]) > sd / 2:
            how = f"the fit has run along it to a {chance} that the data do not determine"
        elif (correlation := ours @ theirs / sd / other) < -_RIDGE_CORRELATION:
            how = (
                f"their correlation is {correlation:.2f}, and {chance} could be anything from "
                f"{low:.2f} to {high:.2f}"
            )
        else:
            return []
        message = (
            f"{chance.capitalize()} and {rival} trade off along a ridge: {how}. Do not interpret "
            f"either alone. Give {chance} a value or a prior from other data, or {cure}"
        )
        return [Finding("ridge", message)]
