"""What every fit can do, however it was made."""

import os
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd

from jaxeco.core import evaluation
from jaxeco.core.joint import Joint
from jaxeco.core.protocols import Borrows, SurveysRegion
from jaxeco.core.specification import Point, Specification, simulation_stream
from jaxeco.data.base import as_dataset, records_of
from jaxeco.data.captures.histories import CaptureHistories
from jaxeco.data.spatial.captures import SpatialCaptures
from jaxeco.data.survey.survey import Survey
from jaxeco.data.transects.transects import Transects
from jaxeco.errors import DataError, Finding, choice, whole
from jaxeco.results import display, uncertainty
from jaxeco.results.checks import assumptions, diagnostics, goodness
from jaxeco.results.checks.by_axis import statistics_by
from jaxeco.results.checks.goodness import GoodnessOfFit
from jaxeco.results.checks.resampling import Replicates
from jaxeco.results.fits import members
from jaxeco.results.fits.attending import attended
from jaxeco.results.fits.members import of_members
from jaxeco.results.fits.predictive import Predictive
from jaxeco.results.latent import abundance, strata
from jaxeco.results.references import references
from jaxeco.results.view import FitView
from jaxeco.runtime.devices import default_device
from jaxeco.storage import archive, schema

if TYPE_CHECKING:
    from jaxeco.model import Model

Data = Survey | CaptureHistories | SpatialCaptures | Transects
_OF_THE_WHOLE = ("estimates", "compare", "trace", "density", "models", "gof")  # kinds of plot


class Fit(Predictive, display.Printable):
    """A fitted model. `Model.mle`, `Model.sample`, `Model.select` and `jaxeco.load` make one."""

    _method: str
    _result: schema.Maximum | schema.Sample

    def __init__(
        self,
        spec: Specification,
        points: Point,
        findings: Sequence[Finding],
        probe: np.ndarray | None,
    ) -> None:
        self._spec = spec
        self._points = points
        self._findings = list(dict.fromkeys([*spec.findings, *findings]))
        self._probe = probe  # how a saved file knows a model that it cannot hold

    def __getitem__(self, member: str) -> "Fit":
        """One member of a joint fit, under its own labels, as all the data inform it."""
        if not self._spec.is_joint:
            raise DataError("Only a fit of jaxeco.joint has members. For an estimate, use coef.")
        return self._member(choice("member", member, filter(None, self._spec.views)))

    @property
    def data(self) -> Data:
        """The data that were fitted, less anything that `missing="drop"` left out.

        A joint fit gives a dict of them, by member.
        """
        given, records = self._spec.recipe and self._spec.recipe.data, self._spec.data
        whole = given is not None and records_of(given) is records
        return cast(Data, given if whole else as_dataset(records))

    @property
    def coef(self) -> pd.Series:
        """The estimates by label: maximum-likelihood values, or posterior means."""
        return self._parameters(0.95)["estimate"]

    @property
    def se(self) -> pd.Series:
        """Standard errors or posterior SDs by label. 0 if fixed; NaN if not identified."""
        return self._parameters(0.95)["se"]

    @property
    def model(self) -> "Model":
        """The `Model` that was fitted, to fit again in another way.

        A term that maximum likelihood had fixed at 0, as in a sub-model of `dredge`, stays out.
        A member of a joint fit gives its own model alone.
        """
        from jaxeco.model import Model

        if (within := self._spec.within) is not None:
            return Model(cast(Joint, within.joint).alone[within.name])
        labels = (label for each in self._view().left_out.values() for label in each)
        return Model(self._spec, labels)

    @property
    def warnings(self) -> list[str]:
        """The text of each `FitWarning` that building and fitting the model gave."""
        return [each.message for each in self._findings]

    @abstractmethod
    def summary(self, level: float = 0.95, *, tests: bool = False) -> pd.DataFrame:
        """Each parameter's `estimate`, `se`, `lower` and `upper`.

        From maximum likelihood the interval is estimate +- z se, on the log or logit scale for a
        parameter with bounds. From draws it is central, and `ess_bulk`, `ess_tail` and `rhat`
        follow. `tests` adds each coefficient's Wald `z` = estimate / se, and its `p_value`.
        """

    @abstractmethod
    def derive(
        self, function: Callable[[Mapping[str, Any]], Any], *, level: float = 0.95
    ) -> pd.DataFrame:
        """Any function f of the parameters: draw by draw, or with variance f' vcov f'^T.

        Args:
            function: Takes {label: value}, and gives a number, an array or a dict of numbers.
            level: The interval's probability.

        Returns:
            `estimate`, `se`, `lower` and `upper`, with a row for each number.

        Examples:
            >>> import jaxeco as je, jax.numpy as jnp
            >>> survey = je.Survey([[1, 0], [0, 1], [1, 1], [1, 1], [0, 0], [0, 0]])
            >>> fit = je.occupancy(survey).mle()
            >>> odds = fit.derive(lambda b: jnp.exp(b["occupancy[Intercept]"]))
            >>> round(float(odds["estimate"].iloc[0]), 3)
            3.0
        """

    def random_effects(self, *, level: float = 0.95, plus_mean: bool = False) -> pd.DataFrame:
        """Each group's effect on its part's link scale, in the four columns of `predict`.

        From maximum likelihood these are conditional modes, and `se` includes the parameters'
        uncertainty. `plus_mean` adds the coefficient about which each effect varies, if there is
        one, and so gives each group's or species' own intercept and slopes.
        """
        if not (effects := self._spec.effect_terms):
            raise DataError("This model has no random effects. Add one to a formula: + (1|group).")
        rows = [(each.label, name) for each in effects for name in each.levels]
        index = pd.MultiIndex.from_tuples(rows, names=["effect", "level"])
        means = [self._spec.parameters.mean_of(each) if plus_mean else None for each in effects]
        columns = [self._effects(x.span, at, level) for x, at in zip(effects, means, strict=True)]
        return uncertainty.table(np.vstack(columns), index)

    @attended("adding up")
    @of_members
    def abundance(
        self,
        *,
        of: str = "individuals",
        density: bool = False,
        level: float = 0.95,
        bootstrap: int | None = None,
        seed: int | None = None,
        variance: str | None = None,
    ) -> pd.DataFrame:
        """The number of animals, seen or not, from captures or from distance sampling.

        From captures, the interval never reaches below the number seen, and from maximum likelihood
        it is log-normal for the number missed. From distances, a stratum of area A has
        N = A sum_i (size_i / p_i) / area covered, with the variance between samples in its SE.

        Args:
            of: For distances: "individuals" or "groups".
            density: Whether to give the number per `area_unit`, for distances; or the number
                expected per hectare, for spatial captures.
            level: The interval's probability.
            bootstrap: For distances: take the interval from this many refits, each to samples
                drawn with replacement within the strata.
            seed: For the bootstrap; by default 0.
            variance: For distances: the estimator of the variance between samples, by Distance's
                name. Lines have "R2", the default, and "R3"; or if evenly spaced, "S1", "S2", "O1",
                "O2" and "O3". Points have "P3", the default, and "P2".

        Returns:
            `estimate`, `se`, `lower` and `upper`: a row for each group or stratum, if there are
            several, and then "Total". Distances add `cv`; and without the bootstrap `df`, the mean
            `group_size`, and each source's share of the variance. `jolly_seber` has a row for each
            occasion, and its "Total" is the superpopulation; `robust_design`, one for each period.

        Examples:
            >>> import jaxeco as je
            >>> histories = je.CaptureHistories(["11", "10", "01"], freq=20)
            >>> je.closed_capture(histories).mle().abundance()["estimate"].round(2).to_dict()
            {'Total': 80.0}
        """
        uncertainty.tails(level)
        if isinstance(self._spec.family, SurveysRegion):
            fitted = self._spec, self._points, self._estimate, level
            return strata.abundance(
                *fitted, of=of, density=density, bootstrap=bootstrap, seed=seed, variance=variance
            )
        account = abundance.account_of(self._spec)
        if (of, bootstrap, seed, variance) != ("individuals", None, None, None) or (
            density and not account.density
        ):
            raise DataError(
                "abundance: of, density, bootstrap, seed and variance are for distances. Leave "
                "them out."
            )
        account = account.density if density and account.density else account
        if self._estimate is None:
            return abundance.from_draws(self._spec, account, self._points, level)
        return abundance.from_estimate(self._spec, account, self._estimate, level)

    def simulate(self, seed: int = 0) -> Data:
        """New data of the same design, at the estimates or at one draw, with new random effects.

        A smooth, `s(x)`, keeps its fitted curve.
        """
        rng = simulation_stream(seed)
        point = self._points.at(rng.choice(len(self._points.values)))
        return cast(Data, as_dataset(goodness.simulate(self._spec, rng, point).data))

    @attended("replicates")
    def gof(
        self,
        replicates: int = 500,
        *,
        statistic: Any = None,
        by: str | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> GoodnessOfFit:
        """Goodness of fit: p = P(T(simulated data) >= T(observed data)).

        For maximum likelihood this is the parametric bootstrap, which refits each simulated data
        set. For draws it is the posterior predictive check, whose p-values crowd towards 1/2.

        Args:
            replicates: How many data sets to simulate.
            statistic: By default the field's statistics for this model. Or the name of one of
                them, a function of the arrays (observed, expected), in which NaN is missing, or a
                dict of such functions by name.
            by: "species" or "season", for a test of each. The statistic is then Freeman-Tukey's,
                of the sites' totals, unless a function is given.
            seed: For the simulations.
            progress: As for `Model.mle`.
        """
        if by is not None and self._spec.is_joint:
            raise DataError("gof: by= is for one member, as fit[name].gof(by=...).")
        statistics = goodness.choose_statistics(self._spec, statistic)
        statistics = statistics if by is None else statistics_by(self._spec, by, statistic)
        assumptions.warn_of_lagged_response(self._spec)
        measured, rows = self._gof(statistics, Replicates.of(replicates, seed)), dict[str, Any]()
        for name, view in self._spec.views.items() if statistic is None else ():
            fitted = self._member(name)._fitted
            if isinstance(view.family, Borrows) and np.isfinite(z := view.family.conflict(fitted)):
                measured, rows["disagreement"] = measured.with_normal(z, seed), None
        for each in (each for each in self._findings if rows and each.code == "disagreement"):
            each.warn()
        return GoodnessOfFit._of(statistics | rows, *measured)

    @attended("simulating")
    @of_members
    def residuals(
        self, *, by: str | None = None, simulations: int = 1000, seed: int = 0
    ) -> pd.Series:
        """Randomised quantile residuals, Phi^-1(F(y-) + u P(y)): normal if the model holds.

        Args:
            by: "unit" for the total of each site, animal or sample, which are independent; or
                "observation". By default units, unless there are fewer than ten.
            simulations: F is taken from this many simulated data sets.
            seed: For the simulations and for u.
        """
        count, seed = whole("simulations", simulations, least=20), whole("seed", seed, least=0)
        assumptions.warn_of_lagged_response(self._spec)
        return goodness.residuals(self._spec, self._points, by, count, seed)

    @attended("plotting")
    def plot(self, kind: str = "estimates", *args: Any, **options: Any) -> Any:
        """Draw with matplotlib. A plot of one panel takes `ax=`, and returns its axes.

        - `plot("estimates")`: each parameter, with its interval.
        - `plot("compare", other, ...)`: several fits' estimates, such as ML against Bayes.
        - `plot("trace")` and `plot("density")`: a panel for each parameter, or for those in
          `labels=`. They return the figure.
        - `plot("effect", part, covariate)`: a prediction with its band. Other covariates are at
          typical values, or at those in the dict `at=`. `by=` gives a curve for each of a column's
          values.
        - `plot("map", part, newdata)`: a prediction over two coordinates, beside its standard
          error. It returns the figure.
        - `plot("latent")`: the latent states, through time where there is any.
        - `plot("gof", check)`: the result of `gof()`, which is run if it is not given. It returns
          the figure.
        - `plot("residuals")`: a normal Q-Q plot of `residuals()`, with its envelope.
        - `plot("models")`: the model probabilities of a selection.

        Some families add their own, which their pages in the manual list.
        """
        from jaxeco.results import plots

        if self._spec.is_joint and kind not in _OF_THE_WHOLE:
            if kind in ("effect", "map") and (args or "part" in options):
                part = args[0] if args else options.pop("part")
                name, part = members.only_one(self._spec, "plot", part, newdata=True)
                args = (part, *args[1:])
            else:
                name = members.only_one(self._spec, "plot", None, None)[0]
            return self._member(name).plot(kind, *args, **options)
        others = (each._view() if isinstance(each, Fit) else each for each in args)
        return plots.plot(self._view(), kind, *others, **options)

    @attended("reporting")
    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        gof: GoodnessOfFit | None = None,
        newdata: Any = None,
    ) -> None:
        """Write one HTML page that needs no other file: the data, model, estimates and figures.

        Args:
            path: The file, which is written whole or not at all.
            title: The page's heading. By default, the model's name.
            gof: The result of `gof()`, to include it.
            newdata: A raster, a GeoDataFrame or a table with coordinates, to include a map of the
                model's first part over it, as `plot("map")` draws.

        Examples:
            >>> fit.report("fit.html", title="Crossbills", gof=fit.gof())  # doctest: +SKIP
        """
        from jaxeco.results import report

        printed = list(self._blocks()), self._footer(), self.warnings
        own = (report.Member(x._view(), x.abundance) for x in map(self._member, self._spec.views))
        contents = report.Contents(self._view(), *printed, list(own))
        report.write(archive.as_path(path, "path"), contents, title, gof, newdata)

    def references(self) -> list[str]:
        """The papers to cite for the model and for the way in which it was fitted.

        Examples:
            >>> import jaxeco as je
            >>> survey = je.Survey([[1, 0], [0, 1], [1, 1], [1, 1], [0, 0], [0, 0]])
            >>> je.occupancy(survey).mle().references()[0][:16]
            'MacKenzie, D. I.'
        """
        return references(self._spec.about, self._method)

    @attended("saving")
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the data, the model and the result to one netCDF file, for `jaxeco.load`.

        With `local_rows`, every host must make this call, and the file has all their rows.
        """
        if (spec := self._spec).within is not None:
            raise DataError("save: a member rests on all the data. Save the whole joint fit.")
        if not spec.family.traits.portable and self._probe is None:
            self._probe = evaluation.probe(spec, self._points)
        content = schema.write_fit(spec, self._result, self._findings, self._probe)
        content["platform"] = self._platform
        archive.write(archive.as_path(path, "path"), "fit", content)

    @abstractmethod
    def _parameters(self, level: float) -> pd.DataFrame: ...

    @abstractmethod
    def _effects(self, span: slice, plus: int | None, level: float) -> uncertainty.Columns: ...

    @abstractmethod
    def _gof(
        self, statistics: goodness.Statistics, replicates: Replicates
    ) -> goodness.Measured: ...

    @abstractmethod
    def _diagnose(self) -> list[Finding]: ...

    @abstractmethod
    def _footer(self) -> list[str]: ...

    @abstractmethod
    def _seen_by(self, view: Specification, name: str) -> "Fit": ...

    def _member(self, name: str) -> "Fit":
        if not self._spec.is_joint:
            return self
        fit = self._seen_by(self._spec.views[name], name)
        fit._platform, fit._method = self._platform, self._method
        return fit

    def _shown(self) -> pd.DataFrame:
        return self.summary()

    def _view(self) -> FitView:
        calls = self._parameters, self.predict, self.latent, self.gof, self.residuals
        own = self._totals, self.latent_draws, self.forecast, self._estimate
        return FitView(self._spec, self._points, self._method, *calls, *own)

    def _checked(self) -> Self:
        """A new fit, once it has warned of all that is doubtful in it."""
        self._platform = default_device().platform
        self._warn(self._diagnose() + [x for x in self._family_findings if x.scope == "fit"])
        self._warn(diagnostics.effect_checks(self._spec, self._points))
        return self

    def _warn(self, findings: list[Finding]) -> None:
        """Warn, and keep the warnings with the fit, so that they are printed and saved with it."""
        self._findings += findings
        for each in findings:
            each.warn()

    def _blocks(self) -> Iterable[list[str] | pd.DataFrame]:
        where = f" on the {self._platform.upper()}" if self._platform else ""
        where += f", as {self._spec.within.name} in a joint model" if self._spec.within else ""
        heading = display.heading(self._spec, f", by {self._method}{where}")
        return (heading, self._shown(), self._footer(), display.warning_lines(self._findings))


def findings_of(fit: Fit) -> list[Finding]:
    return fit._findings
