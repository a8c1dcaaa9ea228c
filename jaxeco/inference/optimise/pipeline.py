"""The steps of a fit by maximum likelihood, which `mle` and all that refit a model go through."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxeco.core.density import members_of
from jaxeco.core.specification import Specification
from jaxeco.inference.marginal.marginal import Integration
from jaxeco.inference.optimise import sandwich
from jaxeco.inference.optimise.constraints import constrained_maximum
from jaxeco.inference.optimise.estimation import (
    Estimate,
    effects_at,
    estimate,
    likelihood,
)
from jaxeco.inference.optimise.mode import Mode, Optimiser
from jaxeco.inference.optimise.ridges import with_ridges
from jaxeco.inference.possible import require_possible
from jaxeco.inference.problem import Problem
from jaxeco.inference.refinement import fit_with_refinement
from jaxeco.runtime.devices import Hardware


class Settings(NamedTuple):
    """A fit's options, checked. Parameters go by their positions."""

    hardware: Hardware
    integration: Integration
    held: Mapping[int, float] = {}
    start: Mapping[int, float] = {}
    starts: int | None = None
    clusters: np.ndarray | bool | None = None  # for robust errors; see `sandwich.clusters_of`
    # Each member's units to pad to, so that simulated data share the real data's program.
    least: tuple[int, ...] = ()

    def likelihood(self, spec: Specification) -> Problem:
        padding = {"least": self.least} if self.least else {}
        return likelihood(spec, self.hardware, self.held, self.integration, **padding)

    def for_replicates(self, spec: Specification) -> "Settings":
        members = members_of(*self.likelihood(spec)[1:3])
        return self._replace(least=tuple(len(inputs.weights) for _, inputs in members))


class Maximised(NamedTuple):
    spec: Specification  # at the resolution that the fit needed
    estimate: Estimate
    rival: Mode | None  # another maximum that is nearly as high


def maximise(spec: Specification, settings: Settings, near: "Refitter | None" = None) -> Maximised:
    """Search, refine the resolution, and then find the covariance that the estimates deserve.

    A refit `near` an estimate searches from there alone, and has no covariance of its own.
    """

    def search(spec: Specification) -> tuple[Estimate, Mode | None]:
        problem = settings.likelihood(spec)
        if near is not None:
            return near.search(problem), None
        return estimate(problem, dict(settings.start), settings.starts, settings.integration)

    if near is None:
        require_possible(spec)
    spec, (best, rival) = fit_with_refinement(spec, search, lambda each: each[0].point.at(None))
    if near is None:
        best = sandwich.widened(spec, with_ridges(spec, best), settings.clusters)
    return Maximised(spec, best, rival)


class Refitter:
    """Maximises again from an estimate, on its compiled program and along its axes.

    With `effects`, each refit finds the random effects' modes too.
    """

    def __init__(self, spec: Specification, best: Estimate, *, effects: bool = False) -> None:
        self.spec, self.best, self.effects = spec, best, effects
        settings = Settings(Hardware(best.dtype), best.integration, best.held)
        self.problem, self.settings = settings.likelihood(spec), settings.for_replicates(spec)
        self.fresh_start = spec.parameters.domain.unconstrain(spec.parameters.starting(best.held))

    def refit(self, spec: Specification) -> Maximised:
        """To the same model, with other data or weights."""
        return maximise(spec, self.settings, self)

    def search(self, problem: Problem) -> Estimate:
        mode = self.best.mode
        start, steps = mode.unconstrained, mode.root
        if mode.flat.size:
            # On a boundary the slope is all but 0, and a refit that began there would never leave.
            start, steps = self.fresh_start, problem.spec.parameters.steps(self.best.free)
        position, loglik, converged = self._climb(problem, start, steps)
        values = problem.values(position)
        return self.best._replace(
            values=values,
            mode=mode._replace(unconstrained=position, logdensity=loglik, converged=converged),
            effects=effects_at(problem, values) if self.effects else None,
        )

    def profile(self, at: int, value: float, start: np.ndarray) -> tuple[np.ndarray, float, bool]:
        """With one parameter held at an unconstrained value."""
        parameters, start = self.spec.parameters, start.copy()
        start[at] = value
        held = {**self.best.held, at: float(parameters.domain.constrain(start)[at])}
        problem = self.problem.holding(held)
        return self._climb(problem, start, parameters.steps(problem.free))

    def _climb(
        self, problem: Problem, start: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, float, bool]:
        """The highest point, its log-likelihood, and whether the search converged."""
        inputs = problem.inputs._replace(near=np.array(not self.best.mode.flat.size))
        optimiser = Optimiser(problem._replace(inputs=inputs), self.best.integration)
        top = optimiser.maximise(start, steps, tolerance=1e-5)
        if bound := constrained_maximum(optimiser, top.position, steps):
            return bound
        slack = 1e-3 if self.best.dtype == "float64" else 3e-2
        converged = bool(np.isfinite(top.value) and np.abs(top.gradient).max(initial=0) < slack)
        if converged or not np.isfinite(top.value):
            return top.position, -top.value, converged
        return optimiser.mode(top, steps)[:3]  # along a ridge, as a first fit would go on
