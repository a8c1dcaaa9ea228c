"""A maximum-likelihood fit."""

import functools
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.core import evaluation
from jaxeco.core.protocols import Derives, PartlyMaximised, StudyTerm
from jaxeco.core.specification import Point, Specification
from jaxeco.core.sum_of_members import unqualified
from jaxeco.errors import DataError, Finding, listing, warn
from jaxeco.inference.optimise import sandwich
from jaxeco.inference.optimise.estimation import Estimate
from jaxeco.inference.optimise.mode import Mode
from jaxeco.results import uncertainty
from jaxeco.results.checks import assumptions, goodness, resampling
from jaxeco.results.checks.resampling import Bootstrap, Replicates
from jaxeco.results.fits.attending import attended
from jaxeco.results.fits.fit import Fit
from jaxeco.results.labels import variable_labels
from jaxeco.results.prediction import estimates
from jaxeco.results.prediction.predictand import Predictand
from jaxeco.storage.schema import Maximum, Reported


class Reporter:
    """The family's own functions of the parameters, as one labelled vector."""

    def __init__(self, spec: Specification) -> None:
        self.spec, self.variables = spec, spec.variables
        self.names: list[str] = []

    def _vector(self, values: Any) -> Any:
        assert isinstance(self.spec.family, Derives)
        report = self.spec.family.report(self.spec.parameters.split_extras(values))
        self.names = [
            name for name, each in self.variables.items() if each.summarised and name in report
        ]
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(report[name]) for name in self.names)])

    def at(self, points: Float[np.ndarray, "points n"]) -> Float[np.ndarray, "points labels"]:
        with jax.enable_x64(True):
            return np.asarray(jax.jit(jax.vmap(self._vector))(points))

    def linearised(self, values: Float[np.ndarray, " n"]) -> Reported:
        if not self.variables:
            return Reported([], np.zeros(0), np.zeros((0, len(values))))
        with jax.enable_x64(True):
            value, jacobian = jax.jit(lambda x: (self._vector(x), jax.jacfwd(self._vector)(x)))(
                values
            )
        labels = [
            label for name in self.names for label in variable_labels(name, self.variables[name])
        ]
        return Reported(labels, np.asarray(value), np.asarray(jacobian))


class MLFit(Fit):
    """A fit by maximum likelihood, from `Model.mle`."""

    _method = "maximum likelihood"

    def __init__(
        self,
        spec: Specification,
        result: Maximum,
        findings: Sequence[Finding] = (),
        probe: np.ndarray | None = None,
    ) -> None:
        self._result = result
        self._found, self._reported = found, reported = result
        self._estimate = found
        super().__init__(spec, found.point.at(None), findings, probe)
        shown, directions = spec.parameters.shown, uncertainty.directions(spec, found)
        self._labels = pd.Index(spec.parameters.shown_labels + reported.labels, name="parameter")
        self._values = np.concatenate([found.values[shown], reported.values])
        self._changes = np.concatenate([directions[shown], reported.jacobian @ directions])
        self._se = uncertainty.standard_errors(found, self._changes)

    @property
    def coef(self) -> pd.Series:
        return pd.Series(self._values, self._labels, name="estimate", copy=True)

    @property
    def se(self) -> pd.Series:
        return pd.Series(self._se, self._labels, name="se", copy=True)

    @property
    def loglik(self) -> float:
        """The maximum of the log-likelihood, with all its constants; or a member's part of it."""
        spec, point, top = self._spec, self._found.point, self._found.mode.logdensity
        if spec.within is not None:
            if spec.own_effects or isinstance(spec.family, StudyTerm):
                raise DataError("loglik: this member's does not stand apart. Use the whole fit's.")
            top = float(evaluation.logliks(spec, point.at(None))[0] @ spec.weights)
        for each in spec.views.values():
            if isinstance(each.family, PartlyMaximised):
                top += each.family.remainder(*each.arguments(point), each.data)
        return top

    @property
    def converged(self) -> bool:
        """Whether this is a maximum from which Newton's method would gain less than 1e-8."""
        return self._found.mode.converged

    @property
    def aic(self) -> float:
        """-2 loglik + 2 k, where k counts the parameters that are not fixed.

        For individuals that came in groups, k is Takeuchi's tr(J H^-1), which is larger.
        """
        return -2 * self.loglik + 2 * (self._k + self._found.widening.penalty)

    @property
    def aicc(self) -> float:
        """AIC + 2 k (k + 1) / (n - k - 1), where n is the sites surveyed, or the like."""
        return self.aic + self._small_sample(self._k)

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance of `coef`: by default the inverse Hessian. NaN if not identified."""
        root = self._changes[:, : self._found.mode.root.shape[1]].copy()
        root[np.isnan(self._se)] = np.nan
        return pd.DataFrame(root @ root.T, index=self._labels, columns=self._labels)

    def summary(self, level: float = 0.95, *, tests: bool = False) -> pd.DataFrame:
        table, parameters = self._parameters(level), self._spec.parameters
        if not tests:
            return table
        # 0 is no hypothesis for an SD or a rate, whose range ends there.
        unbounded = parameters.unbounded[parameters.shown]
        tested = np.pad(unbounded, (0, len(table) - len(unbounded))) & (self._se > 0)
        z = self._values / np.where(tested, self._se, np.nan)
        return table.assign(z=z, p_value=uncertainty.p_value(z, self._found.widening.df))

    def derive(
        self, function: Callable[[Mapping[str, Any]], Any], *, level: float = 0.95
    ) -> pd.DataFrame:
        derived = uncertainty.Derived(function, list(self._labels), self._values)
        changes = derived.jacobian(self._values, self._se) @ self._changes
        se = uncertainty.standard_errors(self._found, changes)
        return uncertainty.table(self._wald(derived.value, se, level), derived.index)

    def inflated(self, c_hat: float) -> "MLFit":
        """The same fit with every variance times `c_hat`, to allow for overdispersion.

        The estimates and the log-likelihood stay. To rank such fits, give `rank` the same `c_hat`.

        Args:
            c_hat: At least 1; usually from `gof()` on the largest model.

        Examples:
            >>> import jaxeco as je
            >>> survey = je.Survey([[1, 0], [0, 1], [1, 1], [1, 1], [0, 0], [0, 0]])
            >>> fit = je.occupancy(survey).mle()
            >>> (fit.inflated(4).se / fit.se).round(3).tolist()
            [2.0, 2.0]
        """
        if (
            isinstance(c_hat, bool)
            or not isinstance(c_hat, numbers.Real)
            or not 1 <= float(c_hat) < np.inf
        ):
            raise DataError(f"c_hat must be a number of at least 1, not {c_hat!r}. Below 1, use 1.")
        widening = self._found.widening
        found = self._found._replace(
            widening=widening._replace(c_hat=widening.c_hat * float(c_hat))
        )
        kept = [each for each in self._findings if each.code != "overdispersion"]
        other = MLFit(self._spec, Maximum(found, self._reported), kept, self._probe)
        other._platform = self._platform
        other._findings += [x for x in other._family_findings if x.code == "overdispersion"]
        return other

    def to_arviz(self) -> NoReturn:
        """ArviZ works on draws, which a fit by maximum likelihood does not have."""
        raise DataError("to_arviz needs draws. Use a fit from sample() or select().")

    @attended("profiling")
    def profile(self, label: str, *, level: float = 0.95) -> pd.Series:
        """The profile interval: all values at which 2 (loglik - profile loglik) <= chi2_1(level).

        Returns:
            `estimate`, `lower` and `upper`. Where the data set no limit, the end of the
            parameter's range stands there.

        Examples:
            >>> import jaxeco as je
            >>> survey = je.Survey([[1, 0], [0, 1], [1, 1], [1, 1], [0, 0], [0, 0]])
            >>> fit = je.occupancy(survey).mle()
            >>> fit.profile("occupancy[Intercept]")["upper"].item()
            inf
        """
        return resampling.profile(self._spec, self._found, label, level)

    @attended("replicates")
    def bootstrap(
        self,
        replicates: int = 1000,
        *,
        function: Callable[[Mapping[str, Any]], Any] | None = None,
        level: float = 0.95,
        seed: int = 0,
        progress: bool | None = None,
    ) -> Bootstrap:
        """The parametric bootstrap: simulate at the estimates, refit, and take percentiles.

        Args:
            replicates: How many data sets to simulate.
            function: As for `derive`. By default, the parameters themselves.
            level: The interval's probability.
            seed: For the simulations.
            progress: As for `Model.mle`.
        """
        uncertainty.tails(level)
        run = Replicates.of(replicates, seed, least=2)
        derived = (
            None
            if function is None
            else uncertainty.Derived(function, list(self._labels), self._values)
        )
        assumptions.warn_of_lagged_response(self._spec)
        refits, failed = resampling.refitted_values(self._spec, self._found, run)
        values, index, estimate = refits, self._labels, self._values
        reported = Reporter(self._spec).at(values) if self._reported.labels else values[:, :0]
        values = np.hstack([values[:, self._spec.parameters.shown], reported])
        if derived is not None:
            values, index, estimate = derived.at(values), derived.index, derived.value
        if self._found.mode.flat.size:
            warn(
                "not_identified",
                f"The refits say little about {listing(self._labels[np.isnan(self._se)])}, which "
                "the fit left on a boundary or not identified: their spread is no standard "
                "error. Use profile().",
            )
        if self._found.widening.kind == "robust" or self._found.widening.c_hat > 1:
            warn(
                "narrow_bootstrap",
                "The bootstrap simulates from the model, so it lacks the extra variance that this "
                "fit's standard errors allow for. Use summary(), derive() or profile().",
            )
        return Bootstrap._of(estimate, pd.DataFrame(values, columns=index), failed, level)

    @property
    def _k(self) -> int:
        if self._spec.within is not None:
            raise DataError("aic: a member shares its parameters. Use the whole fit's.")
        parameters, counted = self._spec.parameters, self._found.free.copy()
        for each in parameters.extras:
            counted[parameters.groups[each.name]] &= ~np.ravel(each.idle)
        return int(counted.sum())

    def _seen_by(self, view: Specification, name: str) -> "MLFit":
        labels, values, jacobian = self._reported
        own = unqualified(name, {x: k for k, x in enumerate(labels)}) if view.variables else {}
        reported = Reported(list(own), values[[*own.values()]], jacobian[[*own.values()]])
        return MLFit(view, Maximum(self._found, reported), self._findings)

    @functools.cached_property
    def _approximation(self) -> assumptions.Approximation:
        return assumptions.approximation(self._spec, self._found)

    def _wald(self, value: np.ndarray, se: np.ndarray, level: float) -> uncertainty.Columns:
        return uncertainty.wald(value, se, level, df=self._found.widening.df)

    def _small_sample(self, k: int) -> float:
        spec = self._spec
        spare = sum(spec.gather(spec.family.sample_size(spec.data))) - k - 1
        return 2 * k * (k + 1) / spare if spare > 0 else np.inf

    def _parameters(self, level: float) -> pd.DataFrame:
        parameters, found = self._spec.parameters, self._found
        columns, count = self._wald(self._values, self._se, level), parameters.shown.sum()
        reach = uncertainty.critical(level, found.widening.df) * np.linalg.norm(found.root, axis=1)
        ends = np.sort(
            parameters.domain.constrain(found.mode.unconstrained + np.outer([-1, 1], reach)), axis=0
        ).T
        varies = self._se[:count] > 0
        columns[:count][varies, 2:] = ends[parameters.shown][varies]
        for name, variable in self._spec.variables.items():
            rows = self._labels.isin(variable_labels(name, variable))
            columns[rows] = uncertainty.within(columns[rows], *variable.bounds)
        return uncertainty.table(columns, self._labels)

    def _predict(self, asked: Predictand, level: float) -> pd.DataFrame:
        return estimates.from_estimate(asked, self._found, level)

    def _effects(self, span: slice, plus: int | None, level: float) -> uncertainty.Columns:
        return uncertainty.of_effects(self._spec, self._found, span, level, plus)

    def _latent_findings(self) -> list[Finding]:
        message = (
            "Parameters that are on a boundary or not identified are held at their estimates, so "
            "the latent states vary less than they should. Use sample(), with priors."
        )
        flat = [Finding("not_identified", message, "latent")] * self._found.is_flat(self._spec)
        cure = (
            "Given the parameters their latent states are drawn independently, so a total of them "
            "varies too little. Use total(), or a random effect of the clusters."
        )
        clustered = sandwich.cluster_warnings(self._spec, self._found, cure)
        return super()._latent_findings() + flat + clustered

    def _gof(self, statistics: goodness.Statistics, replicates: Replicates) -> goodness.Measured:
        def measure(spec: Specification, point: Point) -> np.ndarray:
            return goodness.measure(statistics, spec.arguments(point), spec.data)

        simulated, failed = resampling.refit_many(
            self._spec, self._found, measure, replicates, effects=True
        )
        return goodness.Measured(
            measure(self._spec, self._points.at(0)), np.array(simulated), failed
        )

    def _diagnose(self) -> list[Finding]:
        warnings = []
        if not self.converged:
            warnings.append(
                Finding(
                    "not_converged",
                    "The optimiser did not converge, so these are not maximum-likelihood "
                    "estimates. Try other values with start={label: value}, or a simpler model.",
                )
            )
        if self._found.is_flat(self._spec):
            straight = [self._spec.parameters.labels[at] for at in self._found.straight(self._spec)]
            names = [each for each in self._labels[np.isnan(self._se)] if each not in straight]
            warnings.append(
                Finding(
                    "not_identified",
                    "On a boundary or not identified, and so without a standard error: "
                    f"{listing(names, 40)}. The likelihood is flat there. Simplify the model, hold "
                    "a parameter with fixed={label: value}, get a one-sided limit from profile(), "
                    "or sample() with priors.",
                )
            )
        found = self._found
        return [
            *warnings,
            *assumptions.ruled_out_warnings(self._spec, found.point, ~found.free),
            *assumptions.approximation_warnings(self._approximation),
            *assumptions.replication_warnings(self._spec, found),
            *sandwich.warnings(found),
        ]

    def _shown(self) -> pd.DataFrame:
        return self.summary(tests=True)

    def _footer(self) -> list[str]:
        if self._spec.within is None:
            count = f"{self._k} parameter{'' if self._k == 1 else 's'}"
            lines = [f"log-likelihood {self.loglik:.3f}, AIC {self.aic:.3f}, {count}"]
        else:
            lines = ["The log-likelihood and AIC are those of the whole joint fit"]
        parameters = self._spec.parameters
        held = [parameters.labels[at] for at in self._found.held if parameters.shown[at]]
        if held:
            lines.append(f"Fixed: {', '.join(held)}")
        for smooth in self._found.straight(self._spec).values():
            lines.append(f"{smooth} is a straight line: its SD is 0, and has no standard error")
        (nodes, nested), widening = self._found.integration, self._found.widening
        if nodes:
            how = (
                "Laplace's approximation"
                if nodes == 1
                else f"adaptive Gauss-Hermite, {nodes} nodes"
            )
            shared = ", inside Laplace's approximation for the shared ones" if nested else ""
            lines.append(f"Random effects integrated out by {how}{shared}")
        if widening.kind == "robust":
            lines.append(
                f"Robust standard errors, from {widening.clusters:,} independent units; intervals "
                f"use t with {widening.df:.1f} degrees of freedom"
            )
        if widening.penalty:
            what = "AIC allows" if widening.kind == "robust" else "Standard errors and AIC allow"
            lines.append(f"{what} for the individuals' coming in groups")
        if widening.c_hat > 1:
            lines.append(f"Variances multiplied by c-hat = {widening.c_hat:.3g}")
        return lines


def new_ml_fit(spec: Specification, mle: Estimate, rival: Mode | None) -> MLFit:
    fit = MLFit(spec, Maximum(mle, Reporter(spec).linearised(mle.values)))._checked()
    fit._warn(assumptions.rival_warnings(spec, mle, rival))
    return fit
