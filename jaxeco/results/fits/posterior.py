"""A fit made of draws from the posterior."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxeco.core import evaluation
from jaxeco.core.specification import Specification
from jaxeco.core.sum_of_members import qualified
from jaxeco.errors import DataError, Finding
from jaxeco.inference.mcmc.sampling import Draws, SamplerConfig
from jaxeco.results import uncertainty
from jaxeco.results.checks import assumptions, diagnostics, goodness
from jaxeco.results.checks.cross_validation import Loo, leave_one_out
from jaxeco.results.checks.resampling import Replicates
from jaxeco.results.fits.attending import attended
from jaxeco.results.fits.fit import Fit
from jaxeco.results.labels import variable_labels
from jaxeco.results.prediction import estimates
from jaxeco.results.prediction.predictand import Predictand
from jaxeco.results.view import FitView
from jaxeco.storage.schema import Sample

if TYPE_CHECKING:
    import xarray

_METHODS = {
    "nuts": "NUTS",
    "blocks": "blockwise HMC",
    "chees": "ChEES-HMC",
    "rw": "random-walk Metropolis",
}


class BayesFit(Fit):
    """Draws from the posterior, from `Model.sample`."""

    def __init__(
        self,
        spec: Specification,
        result: Sample,
        findings: Sequence[Finding] = (),
        probe: np.ndarray | None = None,
    ) -> None:
        self._result, self._drawn, self._config = result, result.draws, result.config
        self._variables, self._shape = result.variables, result.draws.points.values.shape[:2]
        super().__init__(spec, result.draws.flat, findings, probe)
        self._method = _METHODS[self._config.method] if self._drawn.record else "exact draws"
        described = {name: each for name, each in spec.variables.items() if each.summarised}
        labels = [label for name in described for label in variable_labels(name, described[name])]
        self._labels = pd.Index(spec.parameters.shown_labels + labels, name="parameter")
        values = self._points.values[:, spec.parameters.shown]
        derived = (self._variables[name].reshape(len(values), -1) for name in described)
        self._values = np.hstack([values, *derived])

    def summary(self, level: float = 0.95, *, tests: bool = False) -> pd.DataFrame:
        if tests:
            raise DataError("tests=True is for maximum likelihood. Draws have their intervals.")
        return self._parameters(level).join(self._mixing)

    def derive(
        self, function: Callable[[Mapping[str, Any]], Any], *, level: float = 0.95
    ) -> pd.DataFrame:
        derived = uncertainty.Derived(function, list(self._labels), self._values[0])
        return uncertainty.table(
            uncertainty.from_draws(derived.at(self._values), level), derived.index
        )

    @functools.cached_property
    def draws(self) -> "xarray.DataTree":
        """The draws in ArviZ's layout, with the groups `posterior` and `sample_stats`.

        A part is one variable, over chain, draw and `<part>_term`. Random effects are
        `<part>_effects[<factor>]`.
        """
        from jaxeco.results.fits.datatree import as_datatree

        return as_datatree(self._spec, self._drawn, self._variables)

    def to_arviz(self) -> "xarray.DataTree":
        """`draws`, with the groups `log_likelihood` and `observed_data` that ArviZ's `loo` needs.

        The log-likelihood `y` has a value for each independent unit, with that unit's own random
        effects integrated out, and the observed `y` is that unit's total. A unit with no data is
        left out, and a row of capture histories is repeated for each of its animals.

        Examples:
            >>> import jaxeco as je
            >>> model = je.occupancy(je.Survey([[1, 0], [0, 1], [1, 1], [0, 0], [0, 0]] * 20))
            >>> model.sample(seed=1).to_arviz()["log_likelihood"]["y"].shape
            (4, 1000, 100)
        """
        from jaxeco.results.fits.datatree import with_likelihood

        return with_likelihood(self.draws, self._spec, self._points)

    @attended("leaving out")
    def loo(self) -> Loo:
        """Leave-one-out cross-validation over the independent units, by Pareto smoothing (PSIS).

        elpd = sum_i log p(y_i | all other units). A unit whose Pareto k is too high for the
        estimate to be trusted gives a `FitWarning`.
        """
        return leave_one_out(self._spec, self._points)

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if name != "draws"}

    @functools.cached_property
    def _mixing(self) -> pd.DataFrame:
        return diagnostics.mixing(self._values.reshape(*self._shape, -1), self._labels)

    def _parameters(self, level: float) -> pd.DataFrame:
        return uncertainty.table(uncertainty.from_draws(self._values, level), self._labels)

    def _predict(self, asked: Predictand, level: float) -> pd.DataFrame:
        if (name := asked.quantity.variable) is not None:
            drawn = self._variables[name].reshape(len(self._values), -1)
            return estimates.from_variable(asked, drawn, level)
        return estimates.from_draws(asked, self._points, level)

    def _effects(self, span: slice, plus: int | None, level: float) -> uncertainty.Columns:
        assert self._points.effects is not None
        mean = 0 if plus is None else self._points.values[:, plus, None]
        return uncertainty.from_draws(self._points.effects[:, span] + mean, level)

    def _seen_by(self, view: Specification, name: str) -> "BayesFit":
        own = {each: self._variables[qualified(name, each)] for each in view.variables}
        return BayesFit(view, Sample(self._drawn, self._config, own), self._findings)

    def _view(self) -> FitView:
        chains = self._values.reshape(*self._shape, -1)
        return super()._view()._replace(chains=chains, variables=self._variables)

    def _gof(self, statistics: goodness.Statistics, replicates: Replicates) -> goodness.Measured:
        return goodness.posterior_predictive(
            self._spec, self._points, self._variables, statistics, replicates
        )

    def _judged(self) -> pd.DataFrame:
        """The rows of `_mixing` that a warning may rest on."""
        return self._mixing

    def _diagnose(self) -> list[Finding]:
        spec, (points, record, _, interrupted), warnings = self._spec, self._drawn, []
        if interrupted:
            warnings.append(
                Finding(
                    "interrupted",
                    f"Interrupted: these are the first {self._shape[1]:,} of "
                    f"{self._config.draws:,} draws a chain.",
                )
            )
        if record:
            warnings += diagnostics.sampler_warnings(record, self._config)
            warnings += diagnostics.mixing_warnings(self._judged(), self._config, self._shape[1])
        warnings += diagnostics.effect_warnings(spec, points)
        warnings += diagnostics.bound_warnings(spec, self._points.values)
        mean = jax.tree.map(lambda each: each.mean(0), self._points)
        held = np.ptp(self._points.values, axis=0) == 0
        warnings += assumptions.ruled_out_warnings(spec, mean, held & (self._shape[1] > 1))
        return warnings

    def _footer(self) -> list[str]:
        chains, draws = self._shape
        warmup = f", after {self._drawn.warmup:,} of warm-up" if self._drawn.warmup else ""
        return [f"{chains} chain{'' if chains == 1 else 's'} of {draws:,} draws{warmup}"]


def with_variables(spec: Specification, drawn: Draws, config: SamplerConfig) -> Sample:
    """The draws, with what the family derives or draws at each."""
    stream = np.random.PCG64([config.seed, 1])
    if not drawn.record:
        stream.advance(drawn.warmup * config.chains)  # exact draws that warm-up discards
    return Sample(
        drawn, config, evaluation.variables(spec, drawn.flat, np.random.Generator(stream))
    )


def new_bayes_fit(spec: Specification, drawn: Draws, config: SamplerConfig) -> BayesFit:
    return BayesFit(spec, with_variables(spec, drawn, config))._checked()
