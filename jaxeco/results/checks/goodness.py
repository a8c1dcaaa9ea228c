"""Checks of a fit against data simulated from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.core.joint import Joint
from jaxeco.core.parts import Arrays
from jaxeco.core.protocols import Simulator, SparseChiSquare, Statistic
from jaxeco.core.quantities import Simulated, shown_cells
from jaxeco.core.specification import Point, Specification
from jaxeco.core.sum_of_members import Summand, qualified
from jaxeco.data.base import Records
from jaxeco.errors import DataError, choice, warn
from jaxeco.results.checks.resampling import Replicates
from jaxeco.results.display import Table
from jaxeco.runtime.meters import counted

Statistics = dict[str, Statistic]
_FITTED_DRAWS = 1_000
# A chi-square of so many degrees of freedom has a mean close to its median.
_LOPSIDED, _FEW_DEGREES = 2.0, 10


class Measured(NamedTuple):
    observed: Float[np.ndarray, "*replicates statistics"]
    simulated: Float[np.ndarray, "replicates statistics"]
    failed: int = 0

    def with_normal(self, z: float, seed: int) -> "Measured":
        """With one more statistic, z^2, whose replicates are from its known distribution."""
        null = np.random.default_rng(seed).chisquare(1, len(self.simulated))
        observed = np.c_[np.broadcast_to(self.observed, self.simulated.shape), z**2 + 0 * null]
        return Measured(observed, np.c_[self.simulated, null], self.failed)


class GoodnessOfFit(Table):
    """A table with a row for each statistic, from `Fit.gof`.

    `observed` and `simulated` are the statistic's means, `p_value` is the share of replicates in
    which the simulated one was at least as large, and `c_hat` is observed / simulated for the
    chi-square-like statistic: NaN if the model leaves that less than one degree of freedom.

    Attributes:
        replicates: Each replicate's values, in columns (statistic, "observed" or "simulated").
        failed: How many refits did not converge, and are left out.
    """

    _metadata: ClassVar[list[str]] = ["replicates", "failed"]

    @classmethod
    def _of(
        cls,
        statistics: Mapping[str, Any],
        observed: Float[np.ndarray, "*replicates statistics"],
        simulated: Float[np.ndarray, "replicates statistics"],
        failed: int,
    ) -> Self:
        observed = np.broadcast_to(observed, simulated.shape)
        for name, values in zip(statistics, (observed + simulated).T, strict=True):
            if np.isnan(values).any():
                raise DataError(
                    f"gof: the statistic {name!r} gave NaN. Missing values are NaN: use np.nansum."
                )
        means = observed.mean(0), simulated.mean(0)
        marked = [x if isinstance(x, _Chosen) else _Chosen(x) for x in statistics.values()]
        chi_square = [each.chi_square for each in marked]
        with np.errstate(all="ignore"):
            # A statistic that the fit can bring to nearly 0 has no freedom left to show any.
            c_hat = np.where(chi_square & (means[1] > 1), means[0] / means[1], np.nan)
        for name, each, values in zip(statistics, marked, simulated.T, strict=True):
            sparse = each.chi_square and isinstance(each.statistic, SparseChiSquare)
            lopsided = values.mean() > max(_LOPSIDED * np.median(values), _FEW_DEGREES)
            if lopsided and sparse:
                warn(
                    "weak_test",
                    f"gof: a few very unlikely records decide {name}, as where some sites have "
                    "many visits. So the test is weak, and c_hat means little. Pool the visits "
                    "into fewer, pass another statistic=, or look at residuals().",
                )
        p_value = (1 + (simulated >= observed).sum(0)) / (1 + len(simulated))
        columns = {"observed": means[0], "simulated": means[1], "p_value": p_value, "c_hat": c_hat}
        result = cls(columns, index=pd.Index(statistics, name="statistic"))
        names = pd.MultiIndex.from_product([statistics, ["observed", "simulated"]])
        result.replicates = pd.DataFrame(
            np.dstack([observed, simulated]).reshape(len(simulated), -1), columns=names
        )
        result.failed = failed
        return result


@dataclass(frozen=True)
class _Chosen:
    statistic: Statistic
    chi_square: bool = False  # a family's first statistic, which gives c-hat
    member: Summand | None = None  # whose it is, in a joint model

    def __call__(self, eta: Arrays, extras: Arrays, data: Any) -> float:
        if (own := self.member) is None:
            return self.statistic(eta, extras, data)
        return self.statistic(*own.arguments(eta, extras), data.records[own.name])


def choose_statistics(spec: Specification, asked: Any) -> Statistics:
    """In a joint model, those of every member."""
    summands = {each.name: each for each in spec.summands} if isinstance(spec, Joint) else {}
    every = {
        qualified(member, name): replace(each, member=summands.get(member))
        for member, view in spec.views.items()
        for name, each in _of_family(view.simulator, asked).items()
    }
    return (
        {asked: every[choice("statistic", asked, every)]} if isinstance(asked, str) else {**every}
    )


def _of_family(family: Simulator, asked: Any) -> dict[str, _Chosen]:
    def users(function: Callable[..., Any]) -> _Chosen:
        return _Chosen(lambda *at: float(function(*family.compared(*at))))

    if asked is None or isinstance(asked, str):
        own = enumerate(family.statistics().items())
        return {name: _Chosen(each, chi_square=not k) for k, (name, each) in own}
    named = (
        asked if isinstance(asked, Mapping) else {getattr(asked, "__name__", "statistic"): asked}
    )
    if not named or not all(map(callable, named.values())):
        raise DataError(
            "statistic must be a name, a function of (observed, expected), or a dict of functions."
        )
    return {name: users(function) for name, function in named.items()}


def measure(
    statistics: Statistics, arguments: tuple[Arrays, Arrays], data: Records
) -> Float[np.ndarray, " statistics"]:
    return np.array([statistic(*arguments, data) for statistic in statistics.values()])


def _at_draw(
    spec: Specification, points: Point, drawn: Arrays, at: int
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """`eta` and `extras`. The family may condition on what it drew beside the parameters."""
    eta, extras = spec.arguments(points.at(at))
    return eta, {name: each[at] for name, each in drawn.items()} | extras


def posterior_predictive(
    spec: Specification,
    points: Point,
    drawn: Arrays,
    statistics: Statistics,
    replicates: Replicates,
) -> Measured:
    """Each replicate takes one draw, random effects and all, for both the real and its own data."""
    spec.require_all_rows("A check of fit")
    rng, observed, simulated = np.random.default_rng(replicates.seed), [], []
    for at in counted(np.linspace(0, len(points.values) - 1, replicates.number).astype(int)):
        eta, extras = _at_draw(spec, points, drawn, at)
        data, source = spec.simulator.simulate(rng, eta, extras, spec.data)
        observed.append(measure(statistics, (eta, extras), spec.data))
        simulated.append(measure(statistics, (spec.carried(eta, source), extras), data))
    return Measured(np.array(observed), np.array(simulated))


def fitted(spec: Specification, points: Point, drawn: Arrays) -> pd.Series:
    family, count = spec.family, len(points.values)
    if not isinstance(family, Simulator):
        raise DataError(
            f"fitted: a {spec.about.title} has no mean of its observations. Use predict()."
        )
    response = spec.family.response(spec.data)
    some = np.linspace(0, count - 1, min(count, _FITTED_DRAWS)).astype(int)
    means = (family.expected(*_at_draw(spec, points, drawn, at), spec.data) for at in some)
    mean = sum(means) / len(some)
    shown = response.shown(np.where(np.isnan(response.values), np.nan, mean))
    return pd.Series(shown.ravel(), shown_cells(response.cells).index, name="fitted")


def simulate(spec: Specification, rng: np.random.Generator, point: Point) -> Simulated:
    """With new random effects. A smooth is a covariate's curve, and so stays as it was fitted."""
    curves = [each.span for each in spec.effects if not each.effect.grouped]
    if not curves or point.effects is None:
        return spec.simulate(rng, Point(point.values))
    effects = spec.effects_from(point.values, rng.normal(size=spec.effect_count))
    for span in curves:
        effects[span] = point.effects[span]
    return spec.simulate(rng, Point(point.values, effects))


def _aligned(spec: Specification, simulated: Simulated, rng: np.random.Generator) -> np.ndarray:
    """The simulated response with one row for each real unit: one of those built on it, or NaN."""
    response, source = spec.family.response(simulated.data).values, simulated.source
    if source is None:
        return response
    weights = spec.family.observe(simulated.data).weights
    # The last to be written stays, and each row is last with a chance in proportion to its weight.
    order = np.argsort(rng.gumbel(size=len(source)) + np.log(weights))
    aligned = np.full((len(spec.weights), *response.shape[1:]), np.nan)
    aligned[source[order]] = response[order]
    return aligned


def residuals(
    spec: Specification, points: Point, by: str | None, simulations: int, seed: int
) -> pd.Series:
    from scipy.special import ndtri

    response, rng = spec.family.response(spec.data), np.random.default_rng(seed)
    by = choice(
        "by", by or ("unit" if len(spec.weights) >= 10 else "observation"), ["unit", "observation"]
    )

    centre = spec.arguments(jax.tree.map(lambda each: each.mean(0), points))
    if (errors := spec.family.innovations(*centre, spec.data)) is not None:
        return pd.Series(errors, response.cells.index, name="residual")

    def reduce(values: np.ndarray) -> np.ndarray:
        if by == "observation":
            return values.ravel()
        made = response.by_unit(~np.isnan(values))
        return np.where(made > 0, response.by_unit(np.nan_to_num(values)), np.nan)

    observed = reduce(response.values)
    below, equal, total = np.zeros((3, len(observed)))
    for at in np.linspace(0, len(points.values) - 1, simulations).astype(int):
        new = reduce(_aligned(spec, simulate(spec, rng, points.at(at)), rng))
        below, equal, total = (
            below + (new < observed),
            equal + (new == observed),
            total + ~np.isnan(new),
        )
    # The observation's place among itself and the simulations, with ties broken at random.
    share = (below + rng.uniform(size=len(observed)) * (equal + 1)) / (total + 1)
    values = np.where(np.isnan(observed), np.nan, ndtri(share))
    if by == "unit":
        return pd.Series(values, response.cells.units.index, name="residual")
    shown = response.shown(values.reshape(response.values.shape)).ravel()
    return pd.Series(shown, shown_cells(response.cells).index, name="residual")
