"""A user's own NumPyro model, as a family with no formulas."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxeco.core.about import About
from jaxeco.core.family import Family, Traits
from jaxeco.core.links import IDENTITY
from jaxeco.core.observed import Observed
from jaxeco.core.parts import Arrays, Extra
from jaxeco.core.protocols import Derives
from jaxeco.core.quantities import Quantity, Response, Variable
from jaxeco.data.cells import Cells
from jaxeco.errors import DataError, listing
from jaxeco.families.custom.sites import (
    UNBOUNDED,
    Function,
    Sites,
    is_unknown,
    log_prob,
    reported_by,
    terms_of,
)

ANY = (-np.inf, np.inf)
MAX_EFFECTS = 1_000


class NoArrays(NamedTuple):
    """The user's function holds its own data."""


@dataclass(frozen=True)
class NumPyroModel(Family[Sites], Derives[Sites]):
    function: Function | None  # None in a loaded fit

    units = "observations"
    traits = Traits(warmup=700, separable=False, portable=False)

    def about(self, data: Sites) -> About:
        about = About("NumPyro model", "The model is the user's own function.", ())
        if not data.effects:
            return about
        return about._replace(
            no_maximum=f"the random effects {listing(data.effects)} are integrated out only in a "
            f"model on its own, and up to {MAX_EFFECTS:,} of them."
        )

    def _run(self, extras: Arrays) -> tuple[dict[str, Any], Any]:
        if self.function is None:
            raise DataError(
                "A saved file holds a NumPyro model's numbers, not its function. Hand it back: "
                "jaxeco.load(path, model=jaxeco.from_numpyro(function, ...))."
            )
        return self.function.run(extras)

    def extras(self, data: Sites) -> tuple[Extra, ...]:
        return tuple(data.unknowns)

    def observe(self, data: Sites) -> Observed:
        return Observed.of(NoArrays(), np.ones(max(sum(data.terms.values()), 1)))

    def loglik(self, eta: Arrays, extras: Arrays, obs: NoArrays) -> Float[Array, " terms"]:
        return jnp.concatenate(list(terms_of(self._run(extras)[0]).values()) or [jnp.zeros(1)])

    def log_prior(self, extras: Arrays) -> Float[Array, ""]:
        trace, jacobian = self._run(extras)
        return jacobian + sum(log_prob(site).sum() for site in trace.values() if is_unknown(site))

    def variables(self, data: Sites) -> dict[str, Variable]:
        hidden = {each.name.removesuffix(UNBOUNDED) for each in data.unknowns}
        return {
            name: Variable(
                {f"{name}_dim_{i}": pd.RangeIndex(n) for i, n in enumerate(shape)},
                name in hidden or not shape,
                data.bounds.get(name, ANY),
            )
            for name, shape in data.reported.items()
        }

    def report(self, extras: Arrays) -> Arrays:
        return reported_by(self._run(extras)[0], extras)

    def quantities(self, data: Sites) -> tuple[str, ...]:
        return tuple(data.reported)

    def quantity(self, data: Sites, name: str, rows: Cells | None) -> Quantity:
        if rows is not None:
            raise DataError(
                "newdata: a NumPyro model has no formulas. Use derive(), or "
                "numpyro.infer.Predictive."
            )
        index = pd.RangeIndex(math.prod(data.reported[name]))

        def value(eta: Arrays, extras: Arrays) -> Array:
            return self.report(extras)[name].ravel()

        return Quantity(IDENTITY, {}, index, value, name, bounds=data.bounds.get(name, ANY))

    def response(self, data: Sites) -> Response:
        labels = [f"{name}[{i}]" for name, count in data.terms.items() for i in range(count)]
        # A term that covers several numbers, such as a history, shows their total.
        totals = (
            np.nansum(data.observed[name].reshape(count, -1), 1)
            if count and not data.observed[name].size % count and data.observed[name].size
            else np.zeros(count)
            for name, count in data.terms.items()
        )
        return Response(
            np.concatenate([np.zeros(0), *totals]), Cells({"observation": pd.Index(labels)}, {})
        )

    def fingerprint(self, data: Sites) -> list[np.ndarray]:
        return list(data.observed.values())
