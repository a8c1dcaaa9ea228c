"""What any fit says of sites, rows and latent states: the half of `Fit` that predicts."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxeco.core.parts import NO_ARRAYS, Arrays
from jaxeco.core.specification import Point, Specification
from jaxeco.errors import Finding
from jaxeco.inference.optimise.estimation import Estimate
from jaxeco.results import forecasts, uncertainty
from jaxeco.results.checks import goodness
from jaxeco.results.checks.of_families import FittedModel
from jaxeco.results.fits.attending import attended
from jaxeco.results.fits.members import of_members
from jaxeco.results.latent import states, totals
from jaxeco.results.parameter_draws import ParameterDraws
from jaxeco.results.prediction import places
from jaxeco.results.prediction.draws import joint, labelled
from jaxeco.results.prediction.predictand import Predictand
from jaxeco.results.prediction.sums import predictand_of

if TYPE_CHECKING:
    import xarray


class Predictive(ABC):
    _spec: Specification
    _points: Point  # along the first axis: the estimate alone, or all the draws
    _variables: Arrays = NO_ARRAYS  # what the family drew beside each point
    _estimate: Estimate | None = None
    _platform: str | None = None  # "cpu" or "gpu", where it was fitted; older files do not say

    @attended("predicting")
    @of_members
    def predict(
        self,
        part: str,
        newdata: Any = None,
        *,
        by: str | Sequence[str] | None = None,
        level: float = 0.95,
        groups: str | None = None,
    ) -> Any:
        """A part on its natural scale, link^-1(X beta + offset + random effects).

        Args:
            part: What to predict, such as "occupancy" or "detection".
            newdata: A table, dict or raster (an xarray Dataset, or one named DataArray). By
                default, the fitted data's own rows. A row with a missing covariate stays, as NaN.
            by: A column, or several. Each combination that occurs then gets the mean of its rows.
            level: The interval's probability.
            groups: With random effects: "known" for the group that each row names, "typical" for
                an effect of 0, or "mean" for the mean over all groups, which on a log link is the
                typical value times exp(sd^2 / 2). By default, known where a row names its group.
                A new time or place is known from its neighbours, with the uncertainty of that.
                "mean" is at each row's own time and place, if there are other effects to average.

        Returns:
            `estimate`, `se`, `lower` and `upper`, with a row for each input row. Without `by`, a
            raster gives a Dataset of these four, and a GeoDataFrame keeps its geometry.

        Examples:
            >>> import jaxeco as je
            >>> survey = je.Survey([[1, 0], [0, 1], [1, 1], [1, 1], [0, 0], [0, 0]])
            >>> fit = je.occupancy(survey).mle()
            >>> fit.predict("occupancy")["estimate"].round(2).tolist()[:2]
            [0.75, 0.75]
        """
        uncertainty.tails(level)
        table = self._predict(predictand_of(self._spec, part, newdata, groups, by), level)
        return places.like(newdata, table) if by is None else table

    @attended("predicting")
    @of_members
    def predict_draws(
        self,
        part: str,
        newdata: Any = None,
        by: str | Sequence[str] | None = None,
        groups: str | None = None,
        draws: int = 1000,
        seed: int = 0,
    ) -> "xarray.DataArray":
        """Joint draws of what `predict` summarises, for an interval of any function of it.

        From maximum likelihood, the parameters and random effects are drawn from the normal
        distribution that gives the standard errors, be they robust or inflated. Calls with the same
        `draws` and `seed` use the same parameters, so their results can be combined.

        Returns:
            An array over `draw`, and then the columns of `by`, or else the rows: `row` for a table,
            and their own axes for a raster or the fitted data. See `jaxeco.summarise`.

        Examples:
            >>> import jaxeco as je
            >>> survey = je.Survey([[1, 0], [0, 1], [1, 1], [1, 1], [0, 0], [0, 0]] * 100)
            >>> fit = je.occupancy(survey, detection="~ visit").mle()
            >>> p = fit.predict_draws("detection", by="visit")
            >>> je.summarise(p.sel(visit=2) / p.sel(visit=1))[["lower", "upper"]].round(1)
               lower  upper
            0    0.9    1.1
        """
        asked = predictand_of(self._spec, part, newdata, groups, by, drawn=True)
        values = joint(asked, self._parameter_draws(), self._variables, draws, seed)
        return labelled(values, asked.index, part, newdata if by is None else None)

    @attended("adding up")
    @of_members
    def total(
        self,
        part: str,
        newdata: Any = None,
        by: str | Sequence[str] | None = None,
        weights: Any = None,
        *,
        level: float = 0.95,
        groups: str | None = None,
    ) -> pd.DataFrame:
        """The expected sum, sum_i w_i prediction_i, as of occupied cells or animals in a region.

        The other arguments and the columns are those of `predict`. For the fitted sites, given
        what was seen at them, use `latent_total`. With a field, `gp()`, the sum allows for the
        field's unseen variation, and so differs from that of maximum likelihood's predictions.

        Args:
            by: A column, or several, with a total for each group. Seasons are never added up,
                and species only if `newdata` lists them.
            weights: A column's name, or a number for each row, such as its area.

        Examples:
            >>> import jaxeco as je
            >>> survey = je.Survey([[1, 0], [0, 1], [1, 1], [1, 1], [0, 0], [0, 0]])
            >>> je.occupancy(survey).mle().total("occupancy")["estimate"].round(2).to_dict()
            {'Total': 4.5}
        """
        uncertainty.tails(level)
        asked = predictand_of(self._spec, part, newdata, groups, by, weights, total=True)
        return self._predict(asked, level)

    @attended("predicting")
    @of_members
    def fitted(self) -> pd.Series:
        """Each observation's mean, E(y), with the latent states summed out; NaN if it was not made.

        It is given the random effects, and averaged over any draws. For capture histories it is the
        chance of a capture, given that the animal was marked, as if none were lost on capture. In
        `site_nmixture`, whose sites share no parameter, it is each site's own N p.
        """
        return goodness.fitted(self._spec, self._points, self._variables)

    @attended("latent states")
    @of_members
    def latent(self, *, level: float = 0.95) -> pd.DataFrame:
        """The latent state given the data: the mean, SD and central interval of P(state | y).

        Draws average that distribution over the posterior. Maximum likelihood takes it at the
        estimates (empirical Bayes), with any random effects integrated out. For a state of 0 or 1,
        `estimate` is the chance of 1. To add states up, use `latent_total`.
        """
        uncertainty.tails(level)
        if (state := states.latent_state(self._spec)).real:
            return self.latent_total(list(state.cells.axes), level=level, draws=4000)
        points, weights = self._parameter_draws().mixture()
        return states.summarise(self._spec, points, level, weights)

    @attended("latent states")
    @of_members
    def latent_draws(self, draws: int = 1000, seed: int = 0) -> "xarray.DataArray":
        """Joint draws of all the latent states: theta ~ p(theta | y), then z ~ p(z | theta, y).

        From maximum likelihood, theta is drawn from the normal distribution of the estimates, and
        the random effects from theirs given theta and the data.

        Returns:
            An array over `draw` and the axes of `latent()`, with NaN where that has. A row of
            capture histories gives one animal's path, whatever its `freq`. In a multistate model 0
            is dead, and k is the k-th of `attrs["states"]`.

        Examples:
            >>> import jaxeco as je
            >>> survey = je.Survey([[1, 0], [0, 1], [1, 1], [1, 1], [0, 0], [0, 0]])
            >>> fit = je.occupancy(survey).mle()
            >>> dict(fit.latent_draws(200).sizes)
            {'draw': 200, 'site': 6}
        """
        drawn = totals.draws(self._parameter_draws(), draws, seed)
        for each in self._latent_findings():
            each.warn()
        return drawn

    @attended("latent states")
    @of_members
    def latent_total(
        self,
        by: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        draws: int = 2000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The number of occupied sites, or of animals, given the data: sum_i z_i.

        The estimate adds up those of `latent`. The rest is from joint draws, as in `latent_draws`,
        and so holds the parameters' uncertainty.

        Args:
            by: A column, or several, with a total for each of their groups. Seasons and occasions
                always have rows of their own, and species do by default. "site" gives a community's
                richness, and "state" the animals in each state.
            level: The interval's probability.
            draws: How many joint draws to make.
            seed: For the draws.

        Returns:
            `estimate`, `se`, `lower` and `upper`. What is not identified has only the first.

        Examples:
            >>> import jaxeco as je
            >>> survey = je.Survey([[1, 0], [0, 1], [1, 1], [1, 1], [0, 0], [0, 0]])
            >>> fit = je.occupancy(survey).mle()
            >>> fit.latent_total().loc["Total", ["estimate", "lower", "upper"]].round(1).tolist()
            [4.5, 4.0, 6.0]
        """
        uncertainty.tails(level)
        table, _, findings = self._totals(by, level, draws, seed)
        for each in findings:
            each.warn()
        return table

    @attended("forecasting")
    @of_members
    def forecast(
        self,
        steps: int,
        draws: int = 1000,
        seed: int = 0,
        *,
        rates: Mapping[str, str | float] | None = None,
        newdata: Any = None,
    ) -> "xarray.DataArray":
        """Futures of an integrated population model, in whole animals.

        Each draw has its own parameters, its own last stages given the data, and new effects of
        year. Then survivors are multinomial, and recruits Poisson.

        Args:
            steps: How many times past the table's last.
            draws: How many futures.
            seed: Calls with one seed have the same parameters and years, so scenarios pair up.
            rates: A scenario: for some rates, a number or arithmetic on the fitted rates, as
                `{"sa": "1.05 * sa"}`.
            newdata: Covariates of the times to come, with their column of times. The step from one
                time to the next reads the earlier one's.

        Returns:
            An array over `draw`, `time` and `stage`. See `jaxeco.summarise`.

        Examples:
            >>> future = fit.forecast(10).sum("stage")  # doctest: +SKIP
            >>> (future.min("time") <= 50).mean().item()  # doctest: +SKIP
        """
        scenario = forecasts.Scenario(steps, rates, newdata)
        return forecasts.forecast(self._parameter_draws(), scenario, draws, seed)

    def _totals(self, by: Any, level: float, draws: int = 2000, seed: int = 0) -> totals.Totals:
        sums = totals.totals(self._parameter_draws(), by, level, draws, seed)
        return sums._replace(findings=self._latent_findings() + sums.findings)

    @functools.cached_property
    def _family_findings(self) -> list[Finding]:
        if self._spec.is_joint:
            return [
                each._replace(message=f"In {name}: {each.message}") if name else each
                for name in self._spec.views
                for each in self._member(name)._family_findings
            ]
        return list(self._spec.family.checks(self._fitted))

    @property
    def _fitted(self) -> FittedModel:
        return FittedModel(self._spec, self._points, self._variables, self._estimate)

    def _latent_findings(self) -> list[Finding]:
        return [each for each in self._family_findings if each.scope == "latent"]

    @abstractmethod
    def _predict(self, asked: Predictand, level: float) -> pd.DataFrame: ...

    @abstractmethod
    def _member(self, name: str) -> "Predictive": ...

    def _parameter_draws(self) -> ParameterDraws:
        return ParameterDraws(self._spec, self._points, self._estimate)
