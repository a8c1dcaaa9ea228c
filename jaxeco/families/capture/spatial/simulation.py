"""The simulator of spatial captures.

Every detector is a view of one Poisson process, in which an animal visits each trap at the rate
effort x hazard. A count detector keeps every visit, a proximity detector one for each trap and
occasion, and a multi-catch trap the first of the occasion.
"""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxeco.core.quantities import Simulated
from jaxeco.data.spatial.records import SpatialRecords
from jaxeco.families.capture.spatial.surfaces import Surfaces
from jaxeco.io.values import check_size

_CURE = "Check the density, which is per hectare, and the detection."


def _choose(rng: np.random.Generator, weights: Float[np.ndarray, "n k"]) -> Int[np.ndarray, " n"]:
    sums = weights.cumsum(1)
    return (sums <= rng.uniform(size=(len(sums), 1)) * sums[:, -1:]).sum(1)


def _draw_season(
    rng: np.random.Generator, at: Surfaces, season: int, animals: Int[np.ndarray, "3 animals"]
) -> tuple[Int[np.ndarray, "3 captures"], Bool[np.ndarray, " animals"]]:
    """The captures of animals, given that each is caught; and who is lost.

    They are given by stratum, class and centre.
    """
    trapping, layout, (stratum, kind, point) = at.data.trapping, at.layout, animals
    every, traps = np.arange(len(point)), np.arange(len(trapping.xy))
    reached = at.totals[layout.round[stratum, kind, :, 0].T, point].cumsum(0)
    # The first visit's place along the cumulative hazard is exponential, cut off at its end.
    arrival = -np.log1p(rng.uniform(size=len(point)) * np.expm1(-reached[-1]))
    first, found = (reached <= arrival).sum(0), []
    lost, just = np.zeros((2, len(point)), bool)
    here = np.zeros((len(point), len(traps) if layout.by_trap else 1), bool)

    def rates(who: np.ndarray, t: int, state: np.ndarray) -> Float[np.ndarray, "who traps"]:
        check_size((len(who), len(traps)), "simulate", _CURE)
        own = who[:, None]
        setting = layout.settings(stratum[own], kind[own], t, traps, state[own], here[who])
        return trapping.effort[season, t] * at.rates(setting, point[own])

    for t in range(trapping.effort.shape[1]):
        marked, state = (first < t) & ~lost, 1 * (first < t) + just
        total = at.totals[layout.round[stratum, kind, t, state], point]
        if layout.by_trap:
            total[marked] = rates(every[marked], t, state).sum(1)
        visits = (first == t) + rng.poisson(
            np.where(first == t, reached[t] - arrival, marked * total)
        )
        visits = np.minimum(visits, 1) if trapping.detector == "multi" else visits
        check_size((int(visits.sum()), len(traps)), "simulate", _CURE)
        animal, just = every.repeat(visits), visits > 0
        trap = _choose(rng, rates(animal, t, state))
        found.append([animal, np.full(len(animal), t), trap])
        here[animal, trap * layout.by_trap] = True
        lost |= just & (rng.uniform(size=len(point)) < at.loss_rate)
    captures = np.hstack(found)
    return np.unique(captures, axis=1) if trapping.detector == "proximity" else captures, lost


def draw(
    rng: np.random.Generator,
    at: Surfaces,
    counts: Int[np.ndarray, " strata"] | None = None,
    covariates: tuple[str, ...] = (),
) -> Simulated[SpatialRecords]:
    """So many new animals, or by default as many as chance gives.

    Each is built on a real one of its stratum: it has that one's `covariates`, and its class is
    recorded if that one's was.
    """
    data, layout, classes = at.data, at.layout, at.likelihood.classes
    expected = (at.centres * at.caught).reshape(len(layout.season), -1)
    if counts is None:
        check_size((int(min(expected.sum(), 1e18)), expected.shape[1]), "simulate", _CURE)
        counts = rng.poisson(expected.sum(1))
    captures, lost = [np.zeros((3, 0), int)], [np.zeros(0, bool)]
    drawn, source = [np.zeros((3, 0), int)], [np.zeros(0, int)]
    for season in np.unique(layout.season[counts > 0]).tolist():
        strata = np.flatnonzero((layout.season == season) & (counts > 0))
        cell = [
            rng.choice(expected.shape[1], counts[k], p=expected[k] / expected[k].sum())
            for k in strata
        ]
        drawn.append(
            np.array(
                [strata.repeat(counts[strata]), *np.divmod(np.hstack(cell), len(at.mask.table))]
            )
        )
        own, gone = _draw_season(rng, at, season, drawn[-1])
        captures.append(own + np.array([[sum(map(len, lost))], [0], [0]]))
        lost.append(gone)
        for k in strata:
            source.append(
                np.resize(rng.permutation(np.flatnonzero(at.animals.stratum == k)), counts[k])
            )
    (stratum, kind, _), rows = np.hstack(drawn), np.hstack(source)
    animals = pd.DataFrame({"animal": np.arange(1, len(rows) + 1)})
    animals = animals.join(data.animals[list(covariates)].take(rows).reset_index(drop=True))
    if classes.column is not None:
        known = classes.codes(data.cells)[rows] >= 0
        animals[classes.column] = classes.recorded(np.where(known, kind, -1))
    new = SpatialRecords.of(
        data.trapping, animals, layout.season[stratum], np.hstack(lost), np.hstack(captures)
    )
    return Simulated(new, np.resize(rows, len(new.season)))
