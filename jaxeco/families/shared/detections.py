"""What the families of detection and non-detection data have in common."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxeco.core.observed import PerVisit
from jaxeco.core.parts import Arrays
from jaxeco.core.quantities import Simulated
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.kernels.visits import RECTANGLE, Visits

_ENTRIES = 4_000_000


class Detections(NamedTuple):
    sign: PerVisit[Float[Any, "*visits"]]  # 1 for a detection, -1 for none and 0 for no visit
    undetected: Float[Any, "*groups"]
    visits: Visits = RECTANGLE


def detections_of(data: SurveyRecords) -> Detections:
    return Detections(np.nan_to_num(2 * data.y - 1), 1.0 - data.any(data.y > 0))


def outcome(logit: Float[Array, "..."], sign: Float[Array, "..."]) -> Float[Array, "..."]:
    """The chance of what each visit recorded, at an occupied site."""
    return jnp.where(sign == 0, 1, jax.nn.sigmoid(sign * logit))


def records_if_occupied(eta: Arrays, obs: Any) -> tuple[Array, Array, Visits]:
    """The last three arguments of the occupancy kernels, from the fields of `Detections`."""
    visits = obs.visits
    return visits.arrange(outcome(eta["detection"], obs.sign)), obs.undetected, visits


def detect(
    rng: np.random.Generator, chance: Float[np.ndarray, "*cells"], data: SurveyRecords
) -> Simulated[SurveyRecords]:
    return Simulated(data.with_y(rng.uniform(size=data.y.shape) < chance))


def _cohorts(data: SurveyRecords) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The groups that had the same visits in the same season, and those visits' cells."""
    occasion = data.cells.positions(*list(data.cells.axes)[1:])
    for groups, cells in data.by_length():
        patterns, cohort = np.unique(occasion[cells], axis=0, return_inverse=True)
        for k in range(len(patterns)):
            yield groups[cohort == k], cells[cohort == k]


def mackenzie_bailey(
    data: SurveyRecords,
    weights: Float[np.ndarray, " states *groups"],
    detection: Float[np.ndarray, " states *cells"],
) -> float:
    """Pearson's chi-square over detection histories, among sites that had the same visits.

    A site is in each state with chance `weights`, and is otherwise empty. The histories that nobody
    had add up to their expected number, so they are never listed.
    """
    weights, detection = (each.reshape(len(each), -1) for each in (weights, detection))
    y, total = data.y.ravel(), 0.0
    for groups, cells in _cohorts(data):
        histories, observed = np.unique(y[cells], axis=0, return_counts=True)
        p = np.clip(detection[:, cells], 1e-300, 1 - 1e-16).reshape(-1, cells.shape[1])
        weight, log_odds = weights[:, groups].ravel(), np.log(p / (1 - p))
        log_none = np.log1p(-p).sum(1)
        chunks = np.array_split(histories, 1 + len(histories) * len(p) // _ENTRIES)
        expected = np.concatenate(
            [np.exp(each @ log_odds.T + log_none) @ weight for each in chunks]
        )
        expected += ~histories.any(1) * (len(groups) - weight.sum())
        total += ((observed - expected) ** 2 / np.maximum(expected, 1e-300)).sum()
        total += max(len(groups) - expected.sum(), 0)
    return float(total)


def chi_square_of_histories(
    data: SurveyRecords,
    weights: Float[np.ndarray, " states *groups"],
    chances: Float[np.ndarray, "states outcomes *cells"],
) -> float:
    """As `mackenzie_bailey`, for visits with any number of outcomes. Every state is listed."""
    weights, chances = weights.reshape(len(weights), -1), chances.reshape(*chances.shape[:2], -1)
    y, outcomes, total = data.y.ravel(), np.arange(chances.shape[1])[:, None], 0.0
    for groups, cells in _cohorts(data):
        histories, observed = np.unique(y[cells], axis=0, return_counts=True)
        recorded = 1.0 * (histories[:, None] == outcomes).reshape(len(histories), -1)
        logs = np.log(np.maximum(chances[:, :, cells], 1e-300)).swapaxes(1, 2)
        logs, weight = logs.reshape(-1, recorded.shape[1]), weights[:, groups].ravel()
        chunks = np.array_split(recorded, 1 + len(recorded) * len(logs) // _ENTRIES)
        expected = np.concatenate([np.exp(each @ logs.T) @ weight for each in chunks])
        total += ((observed - expected) ** 2 / np.maximum(expected, 1e-300)).sum()
        total += max(len(groups) - expected.sum(), 0)
    return float(total)


def draw_category(
    rng: np.random.Generator, chances: Float[np.ndarray, " outcomes *cells"]
) -> Int[np.ndarray, "*cells"]:
    return (chances.cumsum(0)[:-1] < rng.uniform(size=chances.shape[1:])).sum(0)
