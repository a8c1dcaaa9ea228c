"""Scores of the sites that all the species answer to, each by its own loadings."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxeco.core.fitted import Fitted
from jaxeco.core.parts import Arrays, Extra
from jaxeco.core.quantities import Quantity, Variable
from jaxeco.data.cells import Cells
from jaxeco.effects.effect import DEFAULT_SD
from jaxeco.errors import Finding
from jaxeco.families.community import scores
from jaxeco.io.names import label
from jaxeco.kernels import community as kernel
from jaxeco.results.checks.diagnostics import split_rhat

NO_MAXIMUM = "the site factors tie all the species together, and cannot be integrated out."
_MAX_RHAT = 1.05  # there are many pairs, and some would pass 1.01 by chance


@dataclass(frozen=True)
class Factors:
    """The nuisance is the sites' scores, and then the species' standardised loadings."""

    count: int
    species: int
    # Programs read its arrays from `obs`.
    spatial: scores.SpatialScores | None = field(default=None, compare=False, repr=False)

    @property
    def arrays(self) -> Any:
        return self.spatial and self.spatial.arrays

    @property
    def options(self) -> dict[str, Any]:
        smooth = {"in space over": ", ".join(self.spatial.field.columns)} if self.spatial else {}
        return {"factors": self.count, **smooth}

    @property
    def extras(self) -> tuple[Extra, ...]:
        from numpyro.distributions import HalfNormal

        spread = Extra("loading_sd", 0.7, prior=HalfNormal(DEFAULT_SD))
        return (spread, self.spatial.range) if self.spatial else (spread,)

    def nuisance(self, sites: int) -> tuple[int, int]:
        return self.count, (
            len(self.spatial.field.levels) if self.spatial else sites
        ) + self.species

    def normals(self, extras: Arrays) -> tuple[Any, Any]:
        """The scores' standard normals, and the loadings (factors, species), after any draws."""
        nuisance = extras["nuisance"]
        loadings = extras["loading_sd"][..., None, None] * nuisance[..., -self.species :]
        return nuisance[..., : -self.species], loadings

    def _scores(self, extras: Arrays, arrays: Any) -> Float[Any, "... factors sites"]:
        """A site has the same in every season."""
        z = self.normals(extras)[0]
        return scores.at_sites(arrays, extras, z) if arrays else z

    def with_loadings(self, extras: Arrays, arrays: Any) -> tuple[Any, Any]:
        return self._scores(extras, arrays), self.normals(extras)[1]

    def in_program(
        self, extras: Arrays, arrays: Any, species: Int[Array, " units"]
    ) -> Float[Array, "sites units"]:
        """What they add to the predictor."""
        by_site, loadings = self.with_loadings(extras, arrays)
        return jnp.matmul(by_site.T, loadings[:, species], precision=jax.lax.Precision.HIGHEST)

    def on_host(self, extras: Arrays) -> Float[np.ndarray, "species sites"]:
        by_site, loadings = self.with_loadings(extras, self.arrays)
        return loadings.T @ by_site

    def shift(self, rows: Cells | None, locate: Callable[..., Any]) -> Callable[..., Any]:
        """A `Quantity.shift`. `locate` gives some rows' species (k, rows), and their sites.

        A new site's scores are 0, unless they are spatial and it has its coordinates.
        """
        at_new = self.spatial.at_new(rows) if self.spatial and rows else None

        def shift(extras: Arrays, positions: np.ndarray) -> Any:
            (kind, site), (z, loadings) = locate(positions), self.normals(extras)
            if rows is None:
                own = self._scores(extras, self.arrays)[..., site]
                own = np.where(self.spatial.unknown[site], np.nan, own) if self.spatial else own
            else:
                own = at_new(extras, z, site) if at_new else np.zeros((*z.shape[:-1], len(site)))
            return (own[..., None, :] * (loadings[..., kind] * (kind >= 0))).sum(-3)

        return shift

    def shifted(self, quantity: Quantity, names: pd.Index, rows: Cells | None) -> Quantity:
        """A quantity whose own rows have the species and then the sites as their first axes."""
        if rows is None:
            kind, site = map(quantity.grid.positions, list(quantity.grid.axes)[:2])
        else:
            named = rows.column("species", "newdata") if rows.has("species") else [None] * rows.size
            kind = pd.Index(map(label, names)).get_indexer([*map(label, named)])
            site = np.arange(rows.size)
        return quantity._replace(shift=self.shift(rows, lambda at: (kind[None, at], site[at])))

    def correlation(self, extras: Arrays, listed: int, variance: float) -> Array:
        """Between the first species, beside an independent noise of this variance."""
        return kernel.correlation(self.normals(extras)[1][:, :listed].T, variance)

    def checks(self, fit: Fitted) -> list[Finding]:
        assert fit.variables is not None
        findings = self.spatial.checks(fit.extras) if self.spatial else []
        draws = fit.variables["correlation"]
        pairs = draws[:, *np.triu_indices(draws.shape[1], 1)]
        # The chains lie end to end, so quarters that differ mean drift or disagreement.
        quarters = pairs[len(pairs) % 4 :].reshape(4, -1, pairs.shape[1])
        if not (worst := split_rhat(quarters).max()) > _MAX_RHAT:
            return findings
        message = (
            f"The draws disagree on the species' correlation: R-hat is up to {worst:.2f}. Run "
            "longer, with more draws= and warmup=, or use fewer factors."
        )
        return [*findings, Finding("mixing", message)]


def pairs_of(names: pd.Index) -> Variable:
    """The variable `correlation`."""
    return Variable({"species": names, "other_species": names}, summarised=False)
