"""The two ways a fit carries uncertainty, and the four columns that both turn into."""

import itertools
import math
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.core.links import IDENTITY, Link
from jaxeco.core.parameters import find_label
from jaxeco.core.random_effects import counts_of, transforms_of
from jaxeco.core.specification import Specification
from jaxeco.effects.effect import Loading
from jaxeco.errors import DataError, fraction, warn
from jaxeco.inference.marginal.elimination import Eliminating, Elimination
from jaxeco.inference.optimise.estimation import Estimate
from jaxeco.inference.optimise.mode import undetermined
from jaxeco.runtime.devices import refuse_forked

COLUMNS = ["estimate", "se", "lower", "upper"]
Columns = Float[np.ndarray, "rows 4"]
Function = Callable[[Mapping[str, Any]], Any]
_DERIVING: ContextVar["Derived | None"] = ContextVar("deriving", default=None)


def table(columns: Columns, index: Any) -> pd.DataFrame:
    if (deriving := _DERIVING.get()) is not None:
        deriving.used_table = True
    return pd.DataFrame(columns, index=index, columns=COLUMNS)


def tails(level: float) -> list[float]:
    return [(1 - fraction("level", level)) / 2, (1 + level) / 2]


def critical(level: float, df: float = math.inf) -> float:
    if df == math.inf:
        return NormalDist().inv_cdf(tails(level)[1])
    from scipy.special import stdtrit

    return float(stdtrit(df, tails(level)[1]))


def p_value(z: np.ndarray, df: float) -> np.ndarray:
    """Two-sided."""
    from scipy.special import ndtr, stdtr

    return 2 * (ndtr(-np.abs(z)) if df == math.inf else stdtr(df, -np.abs(z)))


def from_draws(draws: Float[np.ndarray, "draws rows"], level: float) -> Columns:
    """Mean, SD and central interval."""
    with np.errstate(all="ignore"):
        sd = draws.std(0, ddof=1) if len(draws) > 1 else np.full(draws.shape[1], np.nan)
        return np.column_stack([draws.mean(0), sd, *np.quantile(draws, tails(level), axis=0)])


def wald(
    value: np.ndarray, se: np.ndarray, level: float, link: Link = IDENTITY, df: float = math.inf
) -> Columns:
    """A normal or t interval on the link scale, carried to the natural scale."""
    ends = (link.inverse(value + sign * critical(level, df) * se) for sign in (-1, 1))
    with np.errstate(invalid="ignore"):
        return np.column_stack([link.inverse(value), link.slope(value) * se, *ends])


def around(mean: np.ndarray, se: np.ndarray, level: float, link: Link, df: float) -> Columns:
    """`wald`, from an estimate and its standard error on the natural scale."""
    with np.errstate(all="ignore"):
        value = link.forward(mean if link.name in ("log", "identity") else mean.clip(0, 1))
        columns = wald(value, se / link.slope(value), level, link, df)
    # At an end of the range the link is infinite, and there is nothing to carry an interval.
    ends = np.where(np.isfinite(value)[:, None], columns[:, 2:], (mean + 0 * se)[:, None])
    return np.column_stack([mean, se, ends])


def within(columns: Columns, lower: Any, upper: Any) -> Columns:
    """With the limits cut at a range. An estimate that lies past it takes the cut with it."""
    ends = np.fmin(lower, columns[:, 0])[:, None], np.fmax(upper, columns[:, 0])[:, None]
    return np.hstack([columns[:, :2], columns[:, 2:].clip(*ends)])


def directions(spec: Specification, mle: Estimate) -> Float[np.ndarray, "n axes"]:
    """A root of the estimates' covariance: the mode's determined axes, and then its flat ones."""
    slope = spec.parameters.domain.slope(mle.mode.unconstrained)
    return slope[:, None] * np.hstack([mle.root, mle.mode.flat])


def standard_errors(
    mle: Estimate, changes: Float[np.ndarray, "rows axes"], variance: Any = 0.0
) -> Float[np.ndarray, " rows"]:
    """By the delta method, from how some quantities change along each of the `directions`.

    `variance` is their own, given the parameters. What is not identified gets NaN.
    """
    root, flat = np.split(changes, [mle.mode.root.shape[1]], axis=1)
    se = np.sqrt((root**2).sum(1) + mle.widening.c_hat * variance)
    return np.where(undetermined(root, flat), np.nan, se)


def _sparse_precision(spec: Specification, mle: Estimate) -> Elimination | None:
    """That of a fit with wide blocks, factored once."""
    if mle.effects is None or isinstance(information := mle.effects.covariance, np.ndarray):
        return None

    def factored() -> Elimination:
        values = mle.values if mle.bent is None else mle.bent
        theta = values[spec.parameters.hyperparameters]
        entries = information.sorted_indices().tocoo()
        pairs = entries.row.astype(int), entries.col.astype(int)
        algebra = Eliminating(transforms_of(spec.effects), counts_of(spec.effects), pairs)
        return algebra.precision(entries.data, algebra.transforms(theta[None])[0])

    return spec.remember(("precision", mle.values.tobytes()), factored)


def conditional_variance(spec: Specification, mle: Estimate, loadings: list[Loading]) -> Any:
    """The variance of each row's weighted sum of random effects, given the parameters."""
    if mle.effects is None or spec.blocks is None or not loadings:
        return 0.0
    if precision := _sparse_precision(spec, mle):
        from scipy.sparse import csr_array

        weight, index = map(np.array, zip(*loadings, strict=True))
        at = np.broadcast_to(np.arange(index.shape[1]), index.shape).ravel(), index.ravel()
        shape = index.shape[1], spec.effect_count
        return precision.variances(csr_array((weight.ravel(), at), shape))
    covariance, (places, width) = mle.effects.covariance, (spec.blocks.places, spec.blocks.width)
    located = [(weight, *np.divmod(places[index], width)) for weight, index in loadings]
    pairs = itertools.product(located, repeat=2)
    return sum(v * w * (g == h) * covariance[g, i, j] for (v, g, i), (w, h, j) in pairs)


def variance_of_sums(
    spec: Specification, mle: Estimate, weights: Float[np.ndarray, "rows effects"]
) -> Any:
    """The same, where a row may weigh every effect."""
    if mle.effects is None or spec.blocks is None:
        return 0.0
    if precision := _sparse_precision(spec, mle):
        from scipy.sparse import csr_array

        return precision.variances(csr_array(weights))
    blocked = np.pad(weights, ((0, 0), (0, 1)))[:, spec.blocks.members]
    return np.einsum("kgi,gij,kgj->k", blocked, mle.effects.covariance, blocked, optimize=True)


def effect_moves(
    spec: Specification, mle: Estimate, x: Float[np.ndarray, "effects moves"]
) -> Float[np.ndarray, "moves effects"]:
    """A root of the effects' covariance given the parameters, times x."""
    assert mle.effects is not None
    assert spec.blocks is not None
    if precision := _sparse_precision(spec, mle):
        return precision.transform(precision.root(x)).T
    sizes, axes = np.linalg.eigh(mle.effects.covariance)
    root = (axes * np.sqrt(sizes.clip(0))[:, None]) @ axes.mT
    moved = root @ np.pad(x, ((0, 1), (0, 0)))[spec.blocks.members]
    return moved.reshape(-1, x.shape[1])[spec.blocks.places].T


def effect_directions(
    spec: Specification, mle: Estimate, most: int
) -> Float[np.ndarray, "directions effects"]:
    """That root itself; for many effects, a random one."""

    def directions() -> np.ndarray:
        count, rng = spec.effect_count, np.random.default_rng(0)
        x = np.eye(count) if count <= most else rng.choice([-1, 1], (count, most)) / most**0.5
        return effect_moves(spec, mle, x)

    return spec.remember(("directions", mle.values.tobytes()), directions)


def of_effects(
    spec: Specification, mle: Estimate, span: slice, level: float, plus: int | None = None
) -> Columns:
    """Some random effects' conditional modes; with `plus`, added to the parameter there."""
    assert mle.effects is not None
    index = np.arange(spec.effect_count)[span]
    value, slopes = mle.effects.mode[index], mle.effects.slopes[index]
    if plus is not None:
        value, slopes = value + mle.values[plus], slopes + np.eye(len(mle.values))[plus]
    variance = conditional_variance(spec, mle, [Loading(np.ones(len(index)), index)])
    se = standard_errors(mle, slopes @ directions(spec, mle), variance)
    return wald(value, se, level, df=mle.widening.df)


class _Values(dict[str, Any]):
    """{label: value}, where a slip in a label gets a suggestion."""

    def __missing__(self, label: str) -> Any:
        return self[find_label(label, self, "derive")]


def _flatten(result: Any) -> tuple[Any, list[Any] | None]:
    """A function's result as a vector, and its names if it has any."""
    names = list(result.keys()) if hasattr(result, "keys") else None
    items = [result] if names is None else [result[name] for name in names]
    xp = jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(items)) else np
    try:
        vector = xp.concatenate([xp.ravel(xp.asarray(item)) * 1.0 for item in items])
    except (TypeError, ValueError):
        vector = None
    if result is None or vector is None or (names is not None and len(names) != len(vector)):
        raise DataError(
            "derive: the function must return a number, an array, or a dict of numbers."
        )
    return vector, names


class Derived:
    """A user's function of {label: value}, written with jax.numpy, NumPy or math."""

    def __init__(
        self, function: Function, labels: list[str], values: Float[np.ndarray, " labels"]
    ) -> None:
        if not callable(function):
            raise DataError('derive takes a function, such as lambda b: b["shape"] ** 2.')
        refuse_forked()
        self._function, self._labels = function, labels
        self.used_table, token = False, _DERIVING.set(self)
        try:
            with jax.enable_x64(True):
                self.value, names = self._call(values)
        finally:
            _DERIVING.reset(token)
        if self.used_table:
            warn(
                "constant_in_derive",
                "derive: the function calls predict(), or another method that gives estimates. "
                "Those count as known constants, so the standard error leaves out their "
                "uncertainty. Work on predict_draws(), and pass the result to jaxeco.summarise().",
            )
        self.index = pd.RangeIndex(len(self.value)) if names is None else pd.Index(names)

    def _call(self, values: Any) -> tuple[Any, list[Any] | None]:
        return _flatten(self._function(_Values(zip(self._labels, values, strict=True))))

    def _traced(self, transform: Any, values: np.ndarray) -> np.ndarray | None:
        """The function under a JAX transform, or None if JAX cannot trace it."""
        try:
            return np.asarray(jax.jit(transform(lambda x: self._call(x)[0]))(values))
        except Exception:  # it has run on plain numbers, so tracing is what failed
            return None

    def at(self, points: Float[np.ndarray, "points labels"]) -> Float[np.ndarray, "points rows"]:
        with jax.enable_x64(True):
            traced = self._traced(jax.vmap, points)
            return np.array([self._call(each)[0] for each in points]) if traced is None else traced

    def jacobian(self, values: np.ndarray, se: np.ndarray) -> Float[np.ndarray, "rows labels"]:
        """By autodiff, or by central differences for a function that JAX cannot trace."""
        with jax.enable_x64(True):
            traced = self._traced(jax.jacrev, values)
        if traced is not None:
            return traced
        steps = np.where(se > 0, 1e-4 * se, 1e-6 * np.abs(values) + 1e-12)
        ahead, behind = np.split(self.at(values + np.vstack([np.diag(steps), -np.diag(steps)])), 2)
        return (ahead - behind).T / (2 * steps)
