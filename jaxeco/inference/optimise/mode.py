"""A maximum of the likelihood or the posterior, and the curvature there."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeco.inference.marginal.marginal import NO_EFFECTS, Integration, Marginal
from jaxeco.inference.optimise import lbfgs, objective, slices
from jaxeco.inference.optimise.objective import Objective
from jaxeco.inference.optimise.runaway import Limits
from jaxeco.inference.problem import Problem
from jaxeco.runtime.devices import accelerated, in_threads
from jaxeco.runtime.lockstep import TEAM
from jaxeco.runtime.programs import Pace

Steps = Float[np.ndarray, "n free"]
_EVALUATIONS = 1_500
_ROUNDS = 4
_STEP = 1e-4  # for differences of the gradient
# Below this curvature the standard error is over 20 on the link scale, where nothing is normal.
_FLAT = 2.5e-3


def _batch(*, single: bool = False) -> int:
    """Searches in one call, which on small data costs more than a search does."""
    if single and TEAM.get():  # whose other refits fill the lanes
        return 1
    return 64 if accelerated() else 16


@functools.lru_cache(maxsize=256)
def _pace(*program: Any) -> Pace:
    return Pace()


class Mode(NamedTuple):
    """A maximum, and the curvature there. Its covariance is root root' + flat flat'.

    `flat` holds the directions in which the data say nothing: a ridge, or a boundary.
    """

    unconstrained: Float[np.ndarray, " n"]
    logdensity: float
    converged: bool
    root: Float[np.ndarray, "n determined"]
    flat: Float[np.ndarray, "n undetermined"]


class Optimiser:
    """An objective on its data, maximised along given directions, or steps.

    Its Hessian is `exact`, or from differences of the exact gradient, which need no second program.
    """

    def __init__(
        self, problem: Problem, integration: Integration = NO_EFFECTS, *, exact: bool = False
    ) -> None:
        self.exact = exact
        # Slices give only a gradient, and no second derivatives.
        size = 0 if exact else slices.size_for(problem)
        self.problem, self.objective = problem, Objective(problem.structure, size)
        self.single = problem.hardware.dtype == "float32"
        self.marginal = Marginal(problem, integration) if integration.nodes else None
        self._quadrature = integration.nodes > 1
        self._limits: Limits | None = None

    def _on_host(
        self, centre: np.ndarray, steps: Steps, limits: np.ndarray, known: lbfgs.Known | None
    ) -> lbfgs.Minimum:
        """For a likelihood with random effects."""
        problem, inputs, marginal = self.problem, self.problem.inputs, self.marginal
        assert marginal is not None
        near = limits[0] / 100  # a rough search needs only a rough mode of the effects
        limits = np.maximum(limits, [0, 1e-11, max(near, 1e-7), 0])

        if (own := self._limits) is None:
            own = Limits.of(problem)
            meant = own.are_far_below(problem.values(centre))  # by the user's start
            own = self._limits = own._replace(ends=own.ends + np.inf) if meant else own

        def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
            at = problem.pad(centre + steps @ z)
            values = np.where(inputs.free, inputs.support.constrain(at), inputs.held)
            if own.are_far_below(values):
                return np.nan, np.full(len(z), np.nan)
            (value, gradient), (penalty, pull) = marginal(values, near), own.penalty(values)
            value, gradient = value - penalty, (gradient - pull) * inputs.support.slope(at)
            if inputs.prior_weight:
                small = inputs._replace(
                    designs={},
                    shared={},
                    blocks=None,
                    transforms=(),
                    obs={"weights": inputs.weights},
                )
                prior, slope = objective.log_prior.fetch(problem.structure, small, at)
                value, gradient = value + prior, gradient + slope
            return -value, -np.where(inputs.free, gradient, 0)[: len(steps)] @ steps

        with np.errstate(all="ignore"):  # a trial step can overflow, and is then refused
            z, value, *rest = lbfgs.minimise_on_host(
                scaled, np.zeros(steps.shape[1]), limits, known
            )
        return lbfgs.Minimum(centre + steps @ z, float(value), *rest)

    def _square(self, steps: Steps) -> Float[np.ndarray, "size size"]:
        square = np.zeros((self.problem.size,) * 2)
        square[: len(steps), : steps.shape[1]] = steps
        return square

    def maximise_each(
        self,
        centres: Float[np.ndarray, "searches n"],
        steps: Steps,
        evaluations: int = _EVALUATIONS,
        tolerance: float = 1e-7,
        known: lbfgs.Known | None = None,
    ) -> list[lbfgs.Minimum]:
        """From each centre: the best point found, the objective there, and its slope by step."""
        inputs, size, free = self.problem.inputs, self.problem.size, steps.shape[1]
        units = float(inputs.weights.shape[0])
        # Quadrature's value and gradient disagree by its own small error.
        noise = max(
            1e-5 * units**0.5 if self.single else 1e-12 * (100 + units),
            1e-4 * self._quadrature,
        )
        limits = max(tolerance, 1e-5 * self.single), 1e-7 if self.single else 1e-13, noise
        if self.marginal is not None:
            ends = np.array([*limits, evaluations])
            return [
                self._on_host(
                    centre, steps, ends, known and known._replace(position=known.position[k])
                )
                for k, centre in enumerate(centres)
            ]
        searches = np.zeros((len(centres), 2 * size + lbfgs.state_size(size)))
        searches[:, : len(steps)] = centres
        searches[:, size : size + free] = np.nan if known is None else known.position
        roots = (
            np.zeros((2, size, size))
            if known is None
            else np.array([*map(self._square, known[1:])])
        )
        rows = self._searched(searches, self._square(steps), [*limits, evaluations], roots)
        return [
            lbfgs.Minimum(
                centre + steps @ row[:free], float(row[-2]), row[size:][:free], int(row[-1])
            )
            for centre, row in zip(centres, rows, strict=True)
        ]

    def _searched(
        self, searches: np.ndarray, steps: Steps, limits: list[float], roots: np.ndarray
    ) -> Float[np.ndarray, "searches 2n+2"]:
        """The results of `objective.minimise`, from calls short enough for Ctrl-C to be heard."""
        size, given, pace = 2 * len(steps), (self.objective, self.problem.inputs), self._pace(1)
        results, going = np.zeros((len(searches), size + 2)), np.arange(len(searches))
        while len(going):
            batch = np.zeros((_batch(single=len(searches) == 1), searches.shape[1]))
            some = going[: len(batch) if accelerated() else min(len(batch), pace.steps)]
            batch[: len(some)] = searches[some]
            settings = np.array([len(some), max(pace.steps // len(some), 1), *limits])
            with pace.timing() as taken:
                rows = objective.minimise.fetch(*given, batch, steps, settings, roots)[: len(some)]
                taken.append((rows[:, size + 1] - results[some, -1]).sum())
            results[some], searches[some, size:] = rows[:, : size + 2], rows[:, size + 3 :]
            going = np.append(some[rows[:, size + 2] > 0], going[len(some) :])
        return results

    def _pace(self, order: int) -> Pace:
        """Hosts must make the same calls, so theirs cannot depend on the clock."""
        if self.problem.hardware.mesh is not None:
            return Pace(steady=True)
        return _pace(self.objective, self.problem.inputs.weights.shape, order)

    def maximise_elsewhere(
        self,
        mode: Mode | None,
        centres: Float[np.ndarray, "searches n"],
        steps: Steps,
        evaluations: int,
        tolerance: float = 1e-7,
    ) -> list[lbfgs.Minimum]:
        """As `maximise_each`, less the searches that turn out to lead back to a known mode.

        Its Hessian only tells when to stop. Searches along its axes would be quicker still, but
        they often run off to a step function.
        """
        if mode is None or mode.flat.size or not mode.converged or not len(centres):
            return self.maximise_each(centres, steps, evaluations, tolerance)
        to_steps = np.linalg.pinv(steps)
        root = to_steps @ mode.root
        known = lbfgs.Known((mode.unconstrained - centres) @ to_steps.T, root, np.linalg.inv(root))
        here = known._replace(position=to_steps @ mode.unconstrained)
        return [
            each
            for each in self.maximise_each(centres, steps, evaluations, tolerance, known)
            if each.value < -mode.logdensity
            or not here.attracts(each._replace(position=to_steps @ each.position))
        ]

    def maximise(
        self,
        centre: np.ndarray,
        steps: Steps,
        evaluations: int = _EVALUATIONS,
        tolerance: float = 1e-7,
    ) -> lbfgs.Minimum:
        return self.maximise_each(centre[None], steps, evaluations, tolerance)[0]

    def hessian(self, centre: np.ndarray, steps: Steps) -> Float[np.ndarray, "free free"]:
        free = steps.shape[1]
        if self.exact:
            given, pace = (
                (self.objective, self.problem.inputs, self.problem.pad(centre)),
                self._pace(2),
            )
            rows = np.zeros((0, free))
            while len(rows) < free:
                some = steps[:, len(rows) :][:, : pace.steps]
                with pace.timing() as taken:
                    taken.append(count := some.shape[1])
                    products = objective.hessian.fetch(
                        *given, self._square(some).T.copy(), np.array(count)
                    )
                rows = np.vstack([rows, products[:count, : len(steps)] @ steps])
        else:
            size = 3e-3 if self.single else _STEP
            around = self.maximise_each(centre + size * np.vstack([steps.T, -steps.T]), steps, 1)
            slopes = np.array([each.gradient for each in around]).reshape(2, free, free)
            rows = (slopes[0] - slopes[1]) / (2 * size)
        return (rows + rows.T) / 2

    def preconditioned(self, minimum: lbfgs.Minimum, steps: Steps) -> lbfgs.Minimum:
        """Go on with an unfinished search along the axes of a rough Hessian, at half the cost."""
        around = self.maximise_each(minimum.position + _STEP * steps.T, steps, 1)
        rows = (np.array([each.gradient for each in around]) - minimum.gradient) / _STEP
        if not np.isfinite(rows).all():
            return minimum
        curvatures, axes = np.linalg.eigh((rows + rows.T) / 2)
        again = self.maximise(minimum.position, steps @ axes / np.sqrt(np.abs(curvatures).clip(1)))
        return self.maximise(again.position, steps, 1) if again.value < minimum.value else minimum

    def compile(self) -> None:
        """Build the optimiser and the exact Hessian side by side."""
        size, given = self.problem.size, (self.objective, self.problem.inputs)
        searches = np.zeros((_batch(), 2 * size + lbfgs.state_size(size)))
        jobs: list[tuple[Any, ...]] = [
            (objective.minimise, searches, np.eye(size), np.zeros(6), np.zeros((2, size, size))),
            (objective.hessian, np.zeros(size), np.eye(size), np.array(0)),
        ]
        ready = (job[0].is_ready(*given, *job[1:]) for job in jobs)
        if self.problem.hardware.workers > 1 and not any(ready):
            in_threads(lambda job: job[0].prepare(*given, *job[1:]), jobs, len(jobs))

    def _is_quadratic(self, minimum: lbfgs.Minimum, steps: Steps, error: np.ndarray) -> bool:
        """Whether one standard error either way costs about the 1/2 that it should."""
        ends = self.maximise_each(minimum.position + np.outer([1, -1], error), steps, 1)
        return all(0.3 < each.value - minimum.value < 0.8 for each in ends)

    def mode(self, minimum: lbfgs.Minimum, steps: Steps, evaluations: int = _EVALUATIONS) -> Mode:
        """Go on from a search's end until Newton's method would gain nothing."""
        for round_ in range(_ROUNDS):
            hessian = np.nan_to_num(self.hessian(minimum.position, steps), posinf=0, neginf=0)
            curvatures, axes = np.linalg.eigh(hessian)
            noise = (1e-5 if self.single else 1e-12 if self.exact else 1e-9) * curvatures.max(
                initial=0
            )
            floor = max(_FLAT, 100 * noise)
            gain = (
                (minimum.gradient @ axes) ** 2 / np.maximum(curvatures, min(floor, 1))
            ).sum() / 2
            saddle = curvatures.min(initial=0) < -floor
            converged = bool(gain < (1e-4 if self.single else 1e-8) and not saddle)
            if converged or round_ == _ROUNDS - 1:
                break
            whitened = steps @ axes / np.sqrt(np.maximum(np.abs(curvatures), floor))
            again = self.maximise(
                minimum.position + saddle * whitened[:, 0] / 2, whitened, evaluations
            )
            if not again.value <= minimum.value + 1e-3:
                break
            minimum = self.maximise(again.position, steps, 1)
        if self._limits is not None:
            converged &= not self._limits.excess(self.problem.values(minimum.position)).any()
        errors = steps @ axes / np.sqrt(np.maximum(np.abs(curvatures), 1e-10))
        flat = curvatures < floor
        for k in np.flatnonzero(flat & (curvatures > 0)):
            flat[k] = not self._is_quadratic(minimum, steps, errors[:, k])
        return Mode(minimum.position, -minimum.value, converged, errors[:, ~flat], errors[:, flat])


def undetermined(root: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """Which rows owe more of their variance to the flat directions than to all the rest."""
    return (flat**2).sum(-1) > (root**2).sum(-1)
