"""Repeated counts of a closed population."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxeco.distributions.base import Marginal
from jaxeco.distributions.checks import (
    NONNEGATIVE,
    POSITIVE,
    PROBABILITY,
    Numbers,
    Rule,
    require,
    traced,
    whole_numbers,
)
from jaxeco.distributions.layout import Given, Parameter, declared
from jaxeco.errors import DataError, warn, whole
from jaxeco.kernels import nmixture as kernel
from jaxeco.kernels.counts import zero_inflated
from jaxeco.kernels.numerics import safe_log
from jaxeco.kernels.series import MAX_TERMS

# The posterior mass that a table of N leaves out by default, and the mass that earns a warning.
_NEGLIGIBLE, _NOTICEABLE = 1e-10, 1e-4
_BLOCK = 16


def _logs(given: Given) -> kernel.Parameters:
    return kernel.Parameters(
        safe_log(given["abundance"]),
        safe_log(given["detection"]),
        safe_log(1 - given["detection"]),
        given.get("dispersion"),
        given.get("concentration"),
    )


def _counts(y: Array, given: Given) -> kernel.Counts:
    return kernel.prepare(y, given.get("least", 0))


def _inflate(loglik: Array, given: Given, counts: kernel.Counts) -> Array:
    if "zero_inflation" not in given:
        return loglik
    return zero_inflated(loglik, given["zero_inflation"], counts.least)


def _tail(y: Array, given: Given) -> Array:
    """log P(N >= least, y)."""
    counts = _counts(y, given)
    return _inflate(kernel.loglik(counts, _logs(given)), given, counts)


def _quantile(y: Array, given: Given, mass: Array | float) -> Array:
    """The largest n with P(N >= n | y) above `mass`, by bisection, so it needs no table."""
    threshold = _tail(y, given) + jnp.log(mass)

    def halve(step: Array, n: Array) -> Array:
        further = n + (MAX_TERMS >> step).astype(n.dtype)
        return jnp.where(_tail(y, given | {"least": further}) > threshold, further, n)

    least = _counts(y, given).least
    return jax.lax.fori_loop(1, MAX_TERMS.bit_length(), halve, least).astype(int)


def _terms(y: Array, given: Given, size: int) -> Array:
    """log P(N = n, y) for `size` values of n, from the least."""
    counts = _counts(y, given)
    n = counts.least + jnp.arange(size).reshape(-1, *[1] * counts.least.ndim)
    return _inflate(kernel.log_terms(counts, _logs(given), size), given, counts._replace(least=n))


def _table(y: Array, given: Given, size: int) -> Array:
    least = _counts(y, given).least.astype(int)
    above = jnp.arange(size).reshape(-1, *[1] * least.ndim) - least
    terms = jnp.take_along_axis(_terms(y, given, size), jnp.maximum(above, 0), axis=0)
    return jnp.exp(jnp.where(above < 0, -jnp.inf, terms) - _tail(y, given))


class NMixture(Marginal):
    """The counts (whole numbers or NaN) at one site, over its visits.

        P(y) = sum_{N >= max y} P(N) prod_j Binomial(y_j | N, p_j)

    The sum runs until the rest is below rounding error, so there is no bound to choose. If that
    would take more than 262,144 terms, concrete arguments raise and traced ones give -inf.

    Args:
        abundance: lambda, the mean of a Poisson N, with shape `(...)`.
        detection: p, with shape `(..., visits)`. One value for each site is `(sites, 1)`.
        dispersion: theta, which makes N negative binomial with variance lambda + theta lambda^2.
        concentration: s, which makes each count beta-binomial with shapes p s and (1 - p) s.
        zero_inflation: The chance that N is 0 whatever lambda is.
        visits: How many to simulate, if `detection` does not vary between visits.
        validate_args: Whether invalid concrete arguments raise `DataError`.

    Examples:
        >>> site = NMixture(200, 0.05)
        >>> print(f"{site.log_prob([10, 12, 9]):.2f}", site.posterior([10, 12, 9]).argmax())
        -6.52 200
    """

    _axes = ("visits",)
    _parameters: ClassVar = {
        "abundance": Parameter(NONNEGATIVE),
        "detection": Parameter(PROBABILITY, _axes),
        "dispersion": Parameter(POSITIVE, optional=True),
        "concentration": Parameter(POSITIVE, optional=True),
        "zero_inflation": Parameter(PROBABILITY, optional=True),
    }
    arg_constraints = declared(_parameters)

    def __init__(
        self,
        abundance: Numbers,
        detection: Numbers,
        *,
        dispersion: Numbers | None = None,
        concentration: Numbers | None = None,
        zero_inflation: Numbers | None = None,
        visits: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        values = (abundance, detection, dispersion, concentration, zero_inflation)
        super().__init__(values, (visits,), validate_args)

    def posterior(self, value: Numbers, *, max_n: int | None = None) -> Float[Array, "*batch n"]:
        """P(N = 0), P(N = 1), ... P(N = max_n), given the counts. NaN if they are impossible.

        Args:
            value: The counts.
            max_n: Where the table ends. It changes no probability. By default the table leaves
                out less than 1e-10 at any site; under `jit`, `vmap` or `grad` it must be given.
        """
        y = self._observed(value)
        if max_n is not None:
            max_n = whole("max_n", max_n, least=0)
            require("value", y, Rule(f"at most max_n={max_n}", lambda x: x <= max_n), self._read(y))
        mass = _NEGLIGIBLE if max_n is None else _NOTICEABLE
        reach = None if traced(y, self._arrays) else self._evaluate(_quantile, y, mass)
        if reach is not None and not traced(reach):
            needed = int(np.max(np.asarray(reach), initial=0))
            if max_n is None:
                max_n = needed
            elif max_n < needed:
                warn(
                    "truncated_sum",
                    f"max_n={max_n} cuts off the posterior of N. Raise it to {needed} or more.",
                )
        if max_n is None:
            raise DataError("Under jit, vmap or grad, posterior needs max_n= to size its result.")
        return self._evaluate(_table, y, options=(max_n + 1,))

    @staticmethod
    def _most(arrays: Given) -> float:
        return np.inf

    @staticmethod
    def _loglik(y: Array, given: Given) -> Array:
        counts, logs = _counts(y, given), _logs(given)
        loglik = kernel.loglik(counts, logs, given.get("most"))
        if "zero_inflation" not in given:
            return loglik
        # A sum that was given up must not leave the extra zeros as a plausible answer.
        given_up = jnp.isneginf(loglik) & (kernel.log_terms(counts, logs, 1)[0] > -jnp.inf)
        return jnp.where(given_up, -jnp.inf, _inflate(loglik, given, counts))

    @staticmethod
    def _out_of_reach(y: Array, given: Given, loglik: Array) -> Array:
        in_range = _counts(y, given).least <= given.get("most", jnp.inf)
        return jnp.isneginf(loglik) & (_terms(y, given, 1)[0] > -jnp.inf) & in_range

    @staticmethod
    def _states(y: Array, given: Given, key: PRNGKeyArray) -> Array:
        # Gumbel-max, a block at a time. Inverting the distribution function would turn its
        # rounding error in float32 into draws far below the bulk.
        least = _counts(y, given).least.astype(int)
        blocks = jnp.max(_quantile(y, given, _NEGLIGIBLE) - least, initial=0) // _BLOCK + 1

        def compete(block: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            start = least + block * _BLOCK
            scores = _terms(y, given | {"least": start.astype(y.dtype)}, _BLOCK)
            scores += jax.random.gumbel(jax.random.fold_in(key, block), scores.shape, y.dtype)
            winner = jnp.where(scores.max(0) > best[0], start + scores.argmax(0), best[1])
            return jnp.maximum(scores.max(0), best[0]), winner

        nothing = jnp.full(least.shape, -jnp.inf, y.dtype)
        return jax.lax.fori_loop(0, blocks, compete, (nothing, least))[1]

    @staticmethod
    def _draw(y: Array, given: Given, state_key: PRNGKeyArray, key: PRNGKeyArray) -> Array:
        gamma_key, zero_key, beta_key, poisson_key = jax.random.split(state_key, 4)
        rate, p = given["abundance"], given["detection"]
        if (theta := given.get("dispersion")) is not None:
            rate = rate * theta * jax.random.gamma(gamma_key, 1 / theta, dtype=y.dtype)
        if (zero := given.get("zero_inflation")) is not None:
            rate = jnp.where(jax.random.bernoulli(zero_key, zero), 0, rate)
        if (s := given.get("concentration")) is not None:
            varied = jax.random.beta(beta_key, p * s, (1 - p) * s, dtype=y.dtype)
            p = jnp.where((p == 0) | (p == 1), p, varied)
        n = jax.random.poisson(poisson_key, rate)
        counts = jax.random.binomial(key, n.astype(y.dtype), p, dtype=y.dtype)
        return jnp.where(rate < 0.99 * jnp.iinfo(n.dtype).max, counts.astype(int), -1)


class BoundedNMixture(NMixture):
    """An `NMixture` whose `log_prob` sums N from `least` to `most`. The caller checks values."""

    _parameters: ClassVar = NMixture._parameters | {
        "least": Parameter(whole_numbers(0)),
        "most": Parameter(Rule("a whole number or inf", lambda x: (x >= 0) & (x == x.round()))),
    }
    pytree_data_fields = ("least", "most")

    def __init__(
        self,
        abundance: Numbers,
        detection: Numbers,
        dispersion: Numbers | None,
        concentration: Numbers | None,
        bounds: tuple[Numbers, Numbers],
        visits: int,
    ) -> None:
        values = (abundance, detection, dispersion, concentration, None, *bounds)
        Marginal.__init__(self, values, (visits,), False)
