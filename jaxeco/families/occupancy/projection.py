"""What the rates of dynamic occupancy imply for later seasons, whatever was seen at a site.

psi_t+1 = psi_t phi_t + (1 - psi_t) gamma_t             projected occupancy
tau_t+1 = (1 - psi_t) gamma_t / psi_t+1                 turnover: the share that is new
gamma_t / (gamma_t + 1 - phi_t)                         the equilibrium of one interval's rates
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxeco.core.links import LOGIT
from jaxeco.core.parts import Arrays
from jaxeco.core.quantities import Quantity
from jaxeco.data.cells import Cells, Column
from jaxeco.data.keys import pick
from jaxeco.errors import DataError, listing, warn
from jaxeco.io.names import find_column, label
from jaxeco.io.values import check_size

_STEP = "<step>"  # an axis over the intervals that lead up to a row's season


def equilibrium(cells: Cells) -> Quantity:
    def logit(eta: Arrays, extras: Arrays) -> Float[Array, " rows"]:
        return jax.nn.log_sigmoid(eta["colonization"]) - jax.nn.log_sigmoid(-eta["persistence"])

    return Quantity(
        LOGIT, dict.fromkeys(("colonization", "persistence"), cells), cells.index, logit
    )


def _as_steps(seasons: Cells) -> Cells:
    """The grid, with the seasons that begin an interval under another name."""
    cells = seasons.take("season", np.arange(len(seasons.axes["season"]) - 1))

    def renamed(axes: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(_STEP if axis == "season" else axis for axis in axes)

    return Cells(
        dict(zip(renamed(tuple(cells.axes)), cells.axes.values(), strict=True)),
        {name: each._replace(axes=renamed(each.axes)) for name, each in cells.columns.items()},
        {name: renamed(axes) for name, axes in cells.factors.items()},
        cells.out_of_reach,
    )


def _through_time(rows: Cells, name: str, seasons: pd.Index) -> Column:
    """A covariate of sites and seasons: each new row's site's value in every season.

    A site with one value keeps it throughout. Otherwise it is unknown in a season with no row.
    """
    values, season = rows.column(name, "newdata"), _positions(rows, seasons, 0)
    if not rows.has("site"):
        if values.nunique() > 1 and values.groupby(season).nunique().max() == 1:
            warn(
                "projection",
                f"newdata: each row keeps its own {name} in every earlier season too. If the rows "
                "are the seasons of one site, add a column site.",
            )
        return rows.columns[name]
    site = pd.factorize(rows.column("site", "newdata"), use_na_sentinel=False)[0]
    for row in np.flatnonzero(values.groupby([site, season]).transform("nunique") > 1)[:1]:
        raise DataError(
            f"newdata: the site of {rows.place(row)} has several values of {name} in one season. "
            "Give each scenario a site of its own."
        )
    source = np.full((site.max(initial=0) + 1, len(seasons)), -1)
    source[site, season] = np.arange(rows.size)
    constant = values.groupby(site).transform("nunique").to_numpy() == 1
    source = np.where(constant[:, None], np.arange(rows.size)[:, None], source[site])
    return Column(pick(values, source.ravel()), (*rows.axes, "season"))


def _new_sites(seasons: Cells, rows: Cells) -> Cells:
    """New rows by the fitted seasons, whose own covariates they take."""
    shared = seasons.over("season")
    naming = {"season", str(seasons.axes["season"].name).strip().casefold()}
    changing = [name for name in shared.columns if name.strip().casefold() not in naming]
    if clash := [name for name in changing if rows.has(name)]:
        raise DataError(
            f"newdata: {listing(clash)} changes from season to season, and a projection takes it "
            "from the fitted data. Leave it out, and name any season in a column 'season'."
        )
    own = {
        name: each for name, each in rows.columns.items() if name.strip().casefold() not in naming
    }
    for name in own if rows.has("season") else ():
        if find_column(name, seasons.columns, "newdata") and len(seasons.varies_along(name)) > 1:
            own[name] = _through_time(rows, name, seasons.axes["season"])
    return Cells({**rows.axes, **shared.axes}, {**own, **shared.columns}, shared.factors)


def _positions(rows: Cells, seasons: pd.Index, first: int) -> Int[np.ndarray, " rows"]:
    codes, distinct = pd.factorize(rows.column("season", "newdata"), use_na_sentinel=False)
    at = pd.Index(map(label, seasons)).get_indexer([label(each) for each in distinct])[codes]
    for row in np.flatnonzero(at < first)[:1]:
        raise DataError(
            f"newdata: season is {label(distinct[codes[row]])} at {rows.place(row)}. Give one of "
            f"{listing(seasons[first:])}."
        )
    return at


def projected(seasons: Cells, rows: Cells | None, *, turnover: bool) -> Quantity:
    """For each site and season; or for new rows, in the season that each names or else in all."""
    sites, labels = seasons if rows is None else _new_sites(seasons, rows), seasons.axes["season"]
    first = int(turnover)
    if rows is not None and rows.has("season"):
        grid, target, later = rows, _positions(rows, labels, first), {}
    else:
        grid = sites.take("season", np.arange(first, len(labels)))
        target, later = first + grid.positions("season"), {"<season>": labels[first:]}
    check_size((len(labels) - 1, grid.size), "predict", "Give some of the sites as newdata.")
    start, steps = sites.at_first("season"), _as_steps(sites)
    start = replace(start, axes={**start.axes, **later})
    steps = replace(steps, axes={_STEP: labels[:-1], **start.axes})

    def logit(eta: Arrays, extras: Arrays) -> Float[Array, " rows"]:
        counts = jnp.arange(len(labels) - 1)[:, None] < eta["target"]
        arrive, stay = (
            jnp.where(counts, eta[name].reshape(counts.shape), 0)
            for name in ("colonization", "persistence")
        )

        def step(before: Array, now: tuple[Array, ...]) -> tuple[Array, None]:
            """The chances of empty, still occupied and newly occupied."""
            gamma, phi, counted = now
            empty, occupied = before[0], before[1] + before[2]
            gone = empty * LOGIT.inverse(-gamma) + occupied * LOGIT.inverse(-phi)
            after = jnp.stack([gone, occupied * LOGIT.inverse(phi), empty * LOGIT.inverse(gamma)])
            return jnp.where(counted, after, before), None

        psi = eta["occupancy"]
        initial = jnp.stack([LOGIT.inverse(-psi), LOGIT.inverse(psi), 0 * psi])
        empty, old, new = jax.lax.scan(step, initial, (arrive, stay, counts))[0]
        return jnp.log(new / old) if turnover else jnp.log((old + new) / empty)

    cells = {"occupancy": start, "colonization": steps, "persistence": steps}
    return Quantity(LOGIT, cells, grid.index, logit, given={"target": target}, rows=grid)
