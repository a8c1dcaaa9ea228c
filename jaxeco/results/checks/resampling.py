"""Intervals that refit the model: the parametric bootstrap, and the profile likelihood."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.core.evaluation import cells
from jaxeco.core.specification import Point, Specification
from jaxeco.errors import DataError, listing, warn, whole
from jaxeco.inference.optimise.estimation import Estimate
from jaxeco.inference.optimise.pipeline import Refitter
from jaxeco.results import uncertainty
from jaxeco.results.display import Table
from jaxeco.runtime.devices import Hardware
from jaxeco.runtime.lockstep import each_of

T = TypeVar("T")
MAX_REPLICATES = 100_000
_DOUBLINGS = 9
_FENCE, _RULING = 10, 2


class Replicates(NamedTuple):
    """A user's choices for a run of simulations, checked."""

    number: int
    seed: int

    @classmethod
    def of(cls, number: Any, seed: Any, least: int = 1) -> "Replicates":
        number = whole("replicates", number, least, MAX_REPLICATES)
        return cls(number, whole("seed", seed, least=0))

    def each(self, one: Callable[[np.random.SeedSequence], T], spec: Specification) -> list[T]:
        """Each replicate of the model has a random stream of its own."""
        streams = np.random.SeedSequence(self.seed).spawn(self.number)
        return each_of(one, streams, "replicates", cells(spec), Hardware().workers)


def refit_many(
    spec: Specification,
    mle: Estimate,
    measure: Callable[[Specification, Point], T],
    replicates: Replicates,
    *,
    effects: bool,
) -> tuple[list[T], int]:
    """`measure` of each simulated data set at its own estimates, and how many refits failed."""
    spec.require_all_rows("The bootstrap")
    within, spec = spec.within, spec.whole  # a member is refitted with all the others
    refitter = Refitter(spec, mle, effects=effects)

    def one(stream: np.random.SeedSequence) -> T | None:
        simulated = spec.simulate(np.random.default_rng(stream), Point(mle.values))
        other, refit, _ = refitter.refit(spec.with_data(simulated))
        other = other if within is None else other.views[within.name]
        return measure(other, refit.point) if refit.mode.converged else None

    return replicate(one, replicates, spec)


def replicate(
    one: Callable[[np.random.SeedSequence], T | None], replicates: Replicates, spec: Specification
) -> tuple[list[T], int]:
    """The results of some refits, and how many gave None."""
    kept = [each for each in replicates.each(one, spec) if each is not None]
    if not kept:
        raise DataError("No refit converged. The model is too weakly identified to bootstrap.")
    if failed := replicates.number - len(kept):
        warn(
            "failed_refits",
            f"{failed} of {replicates.number} refits did not converge, and are left out.",
        )
    return kept, failed


def origins(spec: Specification) -> Float[np.ndarray, " n"]:
    """What each parameter counts on from; see `Extra.origin`."""
    found = np.zeros(spec.parameters.size)
    for view in spec.views.values():
        for extra in view.family.extras(view.data):
            found[view.parameters.groups[extra.name]] = np.ravel(extra.origin)
    return found


def refitted_values(
    spec: Specification, mle: Estimate, replicates: Replicates
) -> tuple[Float[np.ndarray, "refits n"], int]:
    """The refits' parameters, each counted from the origin that it has in the real data."""

    def values(other: Specification, point: Point) -> np.ndarray:
        return point.values + origins(other) - real if real.any() else point.values

    real = origins(spec)
    refits, failed = refit_many(spec, mle, values, replicates, effects=False)
    return np.array(refits), failed


def _degenerate(replicates: pd.DataFrame) -> pd.DataFrame:
    """The values past a far fence, where they would more than double the standard deviation.

    On each side the fence is ten times as far from the median as the 16% or 84% quantile, which
    for a normal is one SD away.
    """
    low, median, high = replicates.quantile([0.16, 0.5, 0.84]).to_numpy()
    away = replicates - median
    far = (away > _FENCE * (high - median)) | (away < _FENCE * (low - median))
    return far & (high > low) & (replicates.std() > _RULING * replicates.mask(far).std()).to_numpy()


class Bootstrap(Table):
    """A table of `estimate`, and the refits' `se`, `lower` and `upper`, from `MLFit.bootstrap`.

    A few refits that run far from the rest are left out of `se`, with a warning.

    Attributes:
        replicates: The refits' values, a row for each.
        failed: How many refits did not converge, and are left out.
    """

    _metadata: ClassVar[list[str]] = ["replicates", "failed"]

    @classmethod
    def _of(cls, estimate: np.ndarray, replicates: pd.DataFrame, failed: int, level: float) -> Self:
        columns = uncertainty.from_draws(replicates.to_numpy(), level)
        columns[:, 0], degenerate = estimate, _degenerate(replicates)
        if degenerate.any(axis=None):
            columns[:, 1] = replicates.mask(degenerate).std()
            warn(
                "degenerate_refits",
                f"{degenerate.any(axis=1).sum()} of {len(replicates)} refits ran far from the rest "
                f"in {listing(replicates.columns[degenerate.any()])}, as to a boundary or a spike. "
                "The standard error leaves them out, and the percentiles count them. Quote the "
                "interval; a simpler model may be steadier.",
            )
        result = cls(uncertainty.table(columns, replicates.columns))
        result.replicates, result.failed = replicates, failed
        return result


def profile(spec: Specification, mle: Estimate, label: Any, level: float) -> pd.Series:
    from scipy.optimize import brentq

    parameters, drop = spec.parameters, uncertainty.critical(level, mle.widening.df) ** 2 / 2
    at = parameters.position(label, "profile")
    if not mle.free[at]:
        raise DataError(f"profile: {label} was fixed. Fit again without fixing it.")
    # The cut widens as the parameter's variance has.
    wide, plain = ((each[at] ** 2).sum() for each in (mle.root, mle.mode.root))
    drop *= wide / plain if plain > 1e-12 else mle.widening.c_hat
    refitter, troubles = Refitter(spec, mle), set[str]()
    fresh = refitter.fresh_start

    def excess(value: float, trail: list[np.ndarray]) -> float:
        """How far the profile is above the cut. It starts from the nearest point so far."""
        starts = [min(trail, key=lambda each: abs(each[at] - value))]
        # A neighbour on a boundary would stay there, so start from the middle too.
        starts += [fresh] if mle.mode.flat.size else []
        tries = [refitter.profile(at, value, start) for start in starts]
        best, loglik, converged = max(tries, key=lambda each: np.nan_to_num(each[1], nan=-np.inf))
        if not np.isfinite(loglik):
            return -1e3
        trail.append(best)
        if loglik > mle.mode.logdensity + 1e-2:
            troubles.add("found a higher likelihood than the fit's; refit with start=")
        if not converged and loglik > mle.mode.logdensity - 2 * drop:
            troubles.add("did not converge at some values, so the interval may be too narrow")
        return loglik - mle.mode.logdensity + drop

    se, unit = (
        np.linalg.norm(mle.mode.root[at]),
        np.linalg.norm(parameters.steps(np.arange(parameters.size) == at)),
    )
    step = 2 * se if se > np.linalg.norm(mle.mode.flat[at]) else unit
    ends = np.tile(mle.mode.unconstrained, (2, 1))
    for end, sign in zip(ends, (-1, 1), strict=True):
        trail, inner, end[at] = (
            [mle.mode.unconstrained],
            mle.mode.unconstrained[at],
            sign * np.inf,
        )
        for doubling in range(_DOUBLINGS):
            outer = mle.mode.unconstrained[at] + sign * step * 2**doubling
            if excess(outer, trail) < 0:
                crossing = brentq(excess, inner, outer, args=(trail,), xtol=1e-6 * step, disp=False)
                # A likelihood that can be computed no further has not fallen to the cut.
                if abs(excess(crossing, trail)) < 0.05:
                    end[at] = crossing
                else:
                    troubles.add("had not fallen enough where it could no longer be computed")
                break
            inner = outer
            if (
                abs(outer - fresh[at]) > 30 * max(unit, 0.2 * se)
                and doubling >= 4
                and sign * (outer - fresh[at]) > 0
            ):
                break
    for trouble in sorted(troubles):
        warn("profile", f"The profile of {label} {trouble}.")
    lower, upper = np.sort(parameters.domain.constrain(ends)[:, at])
    return pd.Series(
        {"estimate": mle.values[at], "lower": lower, "upper": upper}, name=parameters.labels[at]
    )
