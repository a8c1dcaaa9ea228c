"""The latent states given the data, summarised from their exact distribution."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.core import evaluation
from jaxeco.core.protocols import LatentStates
from jaxeco.core.quantities import Latent
from jaxeco.core.specification import Point, Specification
from jaxeco.errors import DataError
from jaxeco.results import uncertainty
from jaxeco.runtime.meters import counted

_LAST_SIZE = 2**19
_ENTRIES = 400_000_000  # the work allowed, before the draws are thinned
_HELD = 20_000_000


def latent_state(spec: Specification) -> Latent:
    if not isinstance(spec.family, LatentStates):
        raise DataError(f"{spec.about.title} has no latent state to report.")
    return spec.family.latent_state(spec.data)


def doubled(spec: Specification, state: Latent, size: int) -> int:
    if 2 * size > _LAST_SIZE or size * evaluation.cells(spec) > 10 * _ENTRIES:
        raise DataError(
            f"latent: {state.name} has no bound under this fit, so abundance and detection are not "
            "separately identified. Use a simpler model, or sample() with priors."
        )
    return 2 * size


def _distribution(
    spec: Specification, state: Latent, points: Point, weights: np.ndarray | None
) -> Float[np.ndarray, "size units ..."]:
    """Over a range that doubles until it holds all the probability."""
    size, cost = state.size or state.first_size, evaluation.cells(spec)
    if not spec.parameters.size and spec.nuisance is None:
        points = points.at(slice(1))  # they are all alike
    # A few points find the range cheaply; all of them then confirm it.
    for most in (
        [10] if state.size is None and len(points.values) > 10 and weights is None else []
    ) + [None]:
        while True:
            some = points.thinned(most or max(_ENTRIES // (size * cost), state.fewest))
            pmf = evaluation.latent_mean(
                spec, some if weights is None else points, size, 0, weights
            )
            # With huge counts rounding blurs the total, so look at the tail too.
            lost = (pmf.sum(0) < 1 - 1e-6) | ((pmf.sum(0) < 1 - 1e-10) & (pmf[-1] > 1e-12))
            if state.size is not None or not lost.any():
                break
            size = doubled(spec, state, size)
    first = points.at(slice(1))
    if not all(
        (np.abs(each) < evaluation.FILLER).all() for each in spec.arguments(first)[0].values()
    ):
        # A state that changes with what stands in for a missing covariate is not known.
        low, high = (evaluation.latent_mean(spec, first, size, fill) for fill in (-1.0, 1.0))
        pmf = np.where(np.abs(low - high).max(0) > 1e-9, np.nan, pmf)
    return pmf


def _columns(
    pmf: Float[np.ndarray, "size units ..."], floor: np.ndarray, state: Latent, level: float
) -> np.ndarray:
    floor = np.broadcast_to(floor, pmf.shape[1:]).ravel()
    pmf = (pmf / pmf.sum(0)).reshape(len(pmf), -1)
    states = list(pmf[1:]) if state.states else []
    if states:
        pmf = np.stack([pmf[0], pmf[1:].sum(0)])
    values = np.arange(len(pmf))[:, None]
    mean = (values * pmf).sum(0)
    sd = np.sqrt(((values - mean) ** 2 * pmf).sum(0))
    ends = [(pmf.cumsum(0) < tail).sum(0) + 0 * mean + floor for tail in uncertainty.tails(level)]
    return np.column_stack([mean + floor, sd, *ends, *states])


def summarise(
    spec: Specification,
    points: Point,
    level: float,
    weights: Float[np.ndarray, "points units"] | None = None,
) -> pd.DataFrame:
    """The mean, SD and central interval of the mixture over points."""
    state, units = latent_state(spec), len(spec.weights)
    floor = np.asarray(state.floor, float)
    step = (
        units
        if not spec.family.traits.separable
        else max(_HELD * units // (evaluation.cells(spec) * (state.size or 128)), 1)
    )
    parts = []
    for first in counted(range(0, units, step)):
        some = np.arange(first, min(first + step, units))
        own = None if weights is None else weights[:, some]
        pmf = _distribution(spec if step >= units else spec.only(some), state, points, own)
        parts.append(_columns(pmf, floor[some] if floor.ndim else floor, state, level))
    names = [*uncertainty.COLUMNS, *(f"state[{name}]" for name in state.states)]
    return pd.DataFrame(np.concatenate(parts), index=state.cells.index, columns=names)
