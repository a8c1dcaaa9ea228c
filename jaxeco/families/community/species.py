"""What the multispecies families have in common. Species are their units, and so come first."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jaxeco.core.links import IDENTITY
from jaxeco.core.protocols import DependentStates, LatentStates
from jaxeco.core.quantities import Latent, Quantity, Response, Simulated
from jaxeco.data.cells import Cells
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.errors import DataError, Finding, listing, whole
from jaxeco.families.shared.surveys import SurveyFamily, site_states

AXES = ("site", "species", "visit")
LINK_VARIANCE = {"logit": math.pi**2 / 3, "probit": 1.0}


def by_species(data: SurveyRecords) -> SurveyRecords:
    return data.over("species", "site", *data.seasonal, "visit")


def by_site(data: SurveyRecords) -> SurveyRecords:
    """In the order of the user's survey."""
    return data.over("site", *data.seasonal, "species", "visit")


def was_seen(data: SurveyRecords) -> Bool[np.ndarray, " species"]:
    own = by_species(data)
    return own.any(own.y > 0, 1)


def visits_made(data: SurveyRecords) -> tuple[Int[np.ndarray, " made"], Int[np.ndarray, " made"]]:
    """The sites and visits at which anything was recorded, and so an unseen species was missed.

    With seasons, a site is a site in one season.
    """
    made = np.unique(data.cells.positions("site", *data.seasonal, "visit")[data.made.ravel()])
    return np.divmod(made, data.cells.dims[-1])


def visits_by_site(data: SurveyRecords) -> Int[np.ndarray, " sites"]:
    return np.bincount(visits_made(data)[0], minlength=data.cells.dims[0])


def check_pool(pool: Any, data: SurveyRecords, most: int) -> int:
    size, listed = whole("pool", pool, most=most), data.cells.dims[-2]
    if size < listed:
        raise DataError(
            f"pool={size} is fewer than the {listed} species in the survey. The pool counts those "
            "and all that could have been missed: make it two or three times as many."
        )
    if not was_seen(data).any():
        raise DataError("No species was detected, so nothing can be said of richness. Check y.")
    return size


def pool_warnings(richness: np.ndarray, seen: int, pool: int) -> list[Finding]:
    share = np.mean(richness >= seen + 0.9 * (pool - seen))
    if share <= 0.01:
        return []
    return [
        Finding(
            "prior_bound",
            f"The posterior of richness presses on the pool of {pool:,}: {share:.0%} of the draws "
            "are in the top tenth of the room that it leaves. Fit again with a larger pool=. If "
            "richness grows with the pool, the data set no upper limit, and the priors must.",
        )
    ]


def drawn(name: str, cells: Cells, rows: Cells | None) -> Quantity:
    """A quantity that exists only as draws, for the fitted data's own species or sites."""
    if rows is not None:
        raise DataError(
            f"newdata: {name} is known only for the fitted data, by "
            f"{listing(each or 'row' for each in cells.index.names)}. Leave newdata out."
        )
    return Quantity(IDENTITY, {}, cells.index, variable=name, rows=cells)


@dataclass(frozen=True)
class Multispecies(SurveyFamily, LatentStates[SurveyRecords], DependentStates):
    """Its arrays have the axes of `by_species(data)`."""

    units = "species"

    def response(self, data: SurveyRecords) -> Response:
        return super().response(by_species(data))

    def drop(self, data: SurveyRecords, part: str, cells: Bool[np.ndarray, "..."]) -> SurveyRecords:
        return by_site(super().drop(by_species(data), part, cells))

    def latent_state(self, data: SurveyRecords) -> Latent:
        return site_states(by_species(data).groups, "occupancy")

    def _simulated(
        self, data: SurveyRecords, detected: Bool[np.ndarray, "*cells"]
    ) -> Simulated[SurveyRecords]:
        own = by_species(data)
        if "visit" not in data.cells.factors:
            # A survey made from totals has its detections first.
            detected = own.earlier(own.made) < own.expand(own.total(detected))
        return Simulated(by_site(own.with_y(detected)))
