"""A maximum of the likelihood or the posterior, and the curvature there."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeco.inference.marginal.marginal import NO_EFFECTS, Integration, Marginal
from jaxeco.inference.optimise import lbfgs, objective, slices
from jaxeco.inference.optimise.objective import BATCH, Objective
from jaxeco.inference.problem import Problem
from jaxeco.runtime.devices import in_threads

Steps = Float[np.ndarray, "n free"]
_EVALUATIONS = 1_500
_ROUNDS = 4
_STEP = 1e-4  # for differences of the gradient
# Below this curvature the standard error is over 20 on the link scale, where nothing is normal.
_FLAT = 2.5e-3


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

    def _on_host(
        self, centre: np.ndarray, steps: Steps, limits: np.ndarray, known: lbfgs.Known | None
    ) -> lbfgs.Minimum:
        """For a likelihood with random effects."""
        problem, inputs, marginal = self.problem, self.problem.inputs, self.marginal
        assert marginal is not None

        def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
            at = problem.pad(centre + steps @ z)
            value, gradient = marginal(
                np.where(inputs.free, inputs.support.constrain(at), inputs.held)
            )
            gradient = gradient * inputs.support.slope(at)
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
            # The effects' mode is found to a tolerance, and each evaluation is costly.
            rough = np.maximum([*limits, evaluations], [0, 1e-11, 1e-7, 0])
            return [
                self._on_host(
                    centre, steps, rough, known and known._replace(position=known.position[k])
                )
                for k, centre in enumerate(centres)
            ]
        found, square = [], self._square(steps)
        homes = np.full((len(centres), free), np.nan) if known is None else known.position
        roots = [np.zeros((size, size))] * 2 if known is None else [*map(self._square, known[1:])]
        for first in range(0, len(centres), BATCH):
            some, (batch, home) = centres[first : first + BATCH], np.zeros((2, BATCH, size))
            batch[: len(some), : len(steps)] = some
            home[: len(some), :free] = homes[first : first + BATCH]
            settings = np.array([len(some), *limits, evaluations])
            own = lbfgs.Known(home, *roots)
            rows = objective.minimise.fetch(self.objective, inputs, batch, square, settings, own)
            found += [
                lbfgs.Minimum(
                    centre + steps @ row[:free], float(row[-2]), row[size:][:free], int(row[-1])
                )
                for centre, row in zip(some, rows, strict=False)
            ]
        return found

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
            arrays = self.problem.inputs, self.problem.pad(centre), self._square(steps)
            rows = objective.hessian.fetch(self.objective, *arrays, np.array(free))[:free, :free]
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
        known = lbfgs.Known(np.zeros((BATCH, size)), np.eye(size), np.eye(size))
        jobs: list[tuple[Any, ...]] = [
            (objective.minimise, known.position, np.eye(size), np.zeros(5), known),
            (objective.hessian, np.zeros(size), np.eye(size), np.array(0)),
        ]
        missing = [job for job in jobs if not job[0].is_ready(*given, *job[1:])]
        workers = min(len(missing), self.problem.hardware.workers)
        in_threads(lambda job: job[0].prepare(*given, *job[1:]), missing, workers)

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
        errors = steps @ axes / np.sqrt(np.maximum(np.abs(curvatures), 1e-10))
        flat = curvatures < floor
        for k in np.flatnonzero(flat & (curvatures > 0)):
            flat[k] = not self._is_quadratic(minimum, steps, errors[:, k])
        return Mode(minimum.position, -minimum.value, converged, errors[:, ~flat], errors[:, flat])


def undetermined(root: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """Which rows owe more of their variance to the flat directions than to all the rest."""
    return (flat**2).sum(-1) > (root**2).sum(-1)
