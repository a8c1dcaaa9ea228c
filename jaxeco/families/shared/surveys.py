"""What the families of repeated visits have in common, whether those are a rectangle or a list."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxeco.core.about import About
from jaxeco.core.links import LOGIT, Link
from jaxeco.core.observed import Observed, VisitList
from jaxeco.core.parts import Arrays, Part
from jaxeco.core.quantities import Latent, Response
from jaxeco.data.cells import Cells
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.errors import DataError
from jaxeco.families.shared.means import MeanSimulator
from jaxeco.io.names import label
from jaxeco.kernels.visits import ByVisit, Listed, Visits

_TIMES = ("year", "period", "time")
PER_SITE = {"abundance": "abundance (animals per site)"}
site_states = functools.partial(Latent, time="season", by=("species",))


@dataclass(frozen=True)
class SurveyFamily(MeanSimulator[SurveyRecords]):
    """A family whose part `detection` lies on the visits, and whose others lie on leading axes."""

    def response(self, data: SurveyRecords) -> Response:
        return Response(data.y, data.cells)

    def sample_size(self, data: SurveyRecords) -> float:
        surveyed = data.any(depth=1)
        return float(surveyed.sum() if data.freq is None else surveyed @ data.freq)

    def fingerprint(self, data: SurveyRecords) -> list[np.ndarray]:
        return super().fingerprint(data) + ([] if data.freq is None else [data.freq])

    def drop(self, data: SurveyRecords, part: str, cells: Bool[np.ndarray, "..."]) -> SurveyRecords:
        return data.without(cells if part == "detection" else data.expand(cells))

    def at_risk(self, data: SurveyRecords, name: str, rows: Cells) -> Float[np.ndarray, " rows"]:
        """Every site, as often as it counts; but only the visits that were made."""
        weights = np.ones(rows.size) if data.freq is None else data.freq[rows.positions("site")]
        if "visit" not in rows.axes:
            return weights
        made = data.cells.positions(*data.cells.axes)[data.made.ravel()]
        return weights * np.isin(rows.positions(*data.cells.axes), made)

    def never_added(self, data: SurveyRecords) -> tuple[str, ...]:
        return tuple(axis for axis in ("season", "species") if axis in data.cells.axes)

    def freeman_tukey_of_sites(self, eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
        """Sites that differ in ways that last from season to season show up here."""
        expected = data.total(self.expected(eta, extras, data), 1)
        return float(((np.sqrt(data.total(data.y, 1)) - np.sqrt(expected)) ** 2).sum())


def site_and_visit_parts(
    data: SurveyRecords, name: str, link: Link, centre: float = 0.0
) -> dict[str, Part]:
    """A part for each group's latent state, and detection for each visit."""
    return {
        name: Part(link, data.groups, data.any(), centre),
        "detection": Part(LOGIT, data.cells, data.made),
    }


def require_periods(data: SurveyRecords, model: str) -> None:
    """For a model with availability."""
    if len(data.cells.axes.get("season", ())) < 2:
        raise DataError(
            f"{model}: availability needs two periods or more, as the survey's seasons. Pass their "
            "column as season= to from_long, or seasons= to from_wide, or a three-dimensional y."
        )


def with_periods(about: About, periods: int, paper: str) -> About:
    """A family's description of itself, once it has availability."""
    return about._replace(
        summary=f"{about.summary} In each period, what is at a site is available to be found only "
        "with some chance, independently of the other periods.",
        papers=(*about.papers, paper),
        options={**about.options, "periods": periods},
    )


def informed(data: SurveyRecords) -> Bool[np.ndarray, "sites seasons"]:
    """Whether a site is visited in that season or after it."""
    return np.logical_or.accumulate(data.any()[:, ::-1], axis=1)[:, ::-1]


def require_first_season(data: SurveyRecords, rows: Cells, part: str, otherwise: str) -> None:
    """New rows that name a later season, by its label or its own covariates, get no answer."""
    first = data.groups.take("season", np.array([0]))
    names = [name for name in first.columns if first.varies_along(name) == ("season",)]
    # Rows may vary a covariate of the seasons on purpose, but not one that only names them.
    for name in filter(rows.has, ["season", *(x for x in names if x.casefold() in _TIMES)]):
        own, given = first.column(name, "newdata").iloc[0], rows.column(name, "newdata")
        for value in given.dropna().unique():
            if label(value) != label(own):
                raise DataError(
                    f"newdata: {name} is {label(value)}, but the part {part} is that of the "
                    f"first season, {label(own)}. Leave {name} out of newdata, or {otherwise}"
                )


def observe_visits(data: SurveyRecords, arrays: Any) -> Observed:
    """The arrays by visit must be 0 at a visit that was not made."""
    weights = np.ones(data.cells.dims[0]) if data.freq is None else data.freq
    observed, groups = Observed.of(arrays, weights), data.cells.dims[1:-1]
    if not data.listed:
        return observed
    return observed.listed(*np.divmod(data.group_of(), math.prod(groups)), groups)


def crossed_visits(data: SurveyRecords, **axes: pd.Index) -> Cells:
    """The visits, each with a cell for every combination of more axes. A list stays a list."""
    cells = data.cells.crossed(**axes)
    if not data.listed:
        return cells
    width = math.prod(map(len, axes.values()))
    first = data.cells.positions(*data.cells.axes) * width
    return cells.only((first[:, None] + np.arange(width)).ravel())


def observe_crossed(data: SurveyRecords, arrays: Any, width: int) -> Observed:
    """As `observe_visits`, for a family with a part on `crossed_visits`, `width` cells to each."""
    observed = observe_visits(data, arrays)
    if (visits := observed.visits) is None:
        return observed
    repeated, unit, group = jax.tree.map(lambda each: each.repeat(width), visits[:3])
    return observed._replace(visits=VisitList(repeated, unit, group, visits.groups))


def uncrossed(
    eta: Float[Array, "..."], y: Float[Array, "..."], visits: Visits, shape: tuple[int, ...]
) -> tuple[Float[Array, "..."], ByVisit, Visits]:
    """A crossed part with its own axes, of this `shape`, in front; an array by visit; their layout.

    Both arrays are arranged for that layout.
    """
    width = math.prod(shape)
    if not isinstance(visits, Listed):
        own = range(-1 - len(shape), -1)
        order = (*own, -2 - len(shape))
        return jnp.moveaxis(eta, order, range(len(order))), visits.arrange(y), visits
    end = len(y) // width * width  # what lies beyond is padding
    visits = Listed(visits.group[:end:width], visits.shape)
    return eta[:end].reshape(-1, width).T.reshape(*shape, -1), y[:end:width], visits


def by_unit(terms: Float[Array, "*groups units"]) -> Float[Array, " units"]:
    """Each unit's sum over its groups: a site's seasons, or a species' sites."""
    return terms.reshape(-1, terms.shape[-1]).sum(0) if terms.ndim > 1 else terms
