"""Observations that need a covariate which is missing: refused, or dropped and counted."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from contextvars import ContextVar

import numpy as np
from jaxtyping import Bool

from jaxeco.core.family import Family
from jaxeco.core.holds import Holds
from jaxeco.core.parts import D
from jaxeco.core.predictor import needed
from jaxeco.core.quantities import Response
from jaxeco.errors import DataError, choice, warn
from jaxeco.formula.encoding import Encoding

_REOPENING = ContextVar("reopening", default=False)
_NOTED_Z, _REFUSED_Z, _REFUSED_ODDS = 3.3, 4.0, 10.0


@contextlib.contextmanager
def reopening() -> Iterator[None]:
    """A saved fit opens as it was fitted, whatever a new model would be refused for."""
    token = _REOPENING.set(True)
    try:
        yield
    finally:
        _REOPENING.reset(token)


def refuse_to_unmark(part: str) -> None:
    """For a model with a response to capture, from which a capture would be dropped."""
    if not _REOPENING.get():
        raise DataError(
            f"{part}: a covariate is missing on an occasion when animals were marked, which the "
            "response to capture needs. Fill it in."
        )


def complete_cases(
    family: Family[D],
    data: D,
    encodings: Mapping[str, Encoding],
    missing: str,
    holds: Mapping[str, Holds],
) -> D:
    """The data, with nothing observed that depends on a missing covariate."""
    missing, original, reasons = choice("missing", missing, ["error", "drop"]), data, []
    while lack := _first_lack(family, data, encodings, holds):
        name, why, cells = lack
        if missing == "error":
            cure = 'Fill it in, or pass missing="drop" to leave such observations out.'
            try:
                family.drop(data, name, cells)
            except DataError as refusal:
                cure = str(refusal).replace(f"{name}: a ", "A ")
            raise DataError(
                f"{encodings[name].where}: {why}, where there is an observation that needs it. "
                f"{cure}"
            )
        if (name, why) in reasons:
            raise DataError(f"{encodings[name].where}: {why}, and cannot be dropped. Fill it in.")
        data = family.drop(data, name, cells)
        reasons.append((name, why))
    if reasons:
        before, after = family.response(original), family.response(data)
        dropped = np.isnan(after.values) & ~np.isnan(before.values)
        first, weights = reasons[0][1], family.observe(original).weights
        strength, kind = _dependence(family.response(family.detections(original)), dropped, weights)
        if strength == "strong" and not _REOPENING.get():
            raise DataError(
                f"{encodings[reasons[0][0]].where}: {first}, and the covariates are missing mostly "
                f'where {kind}, so missing="drop" would bias the estimates. Fill them in for all '
                f"the {family.units} that were surveyed, or leave them out of the formula."
            )
        by_unit = after.by_unit(dropped)
        bias = f" They are missing more often where {kind}, which can bias the estimates."
        warn(
            "dropped",
            f"Dropped {by_unit.sum():,.0f} observation(s), at {np.count_nonzero(by_unit):,} of the "
            f"{family.units}, for missing covariates. The first: {first}."
            f"{bias if strength else ''}",
        )
    return data


def _divides(dropped: Bool[np.ndarray, " n"], found: Bool[np.ndarray, " n"]) -> bool:
    """Whether just the zeros are dropped, or just the rest, and chance would seldom do that."""
    n, k = len(dropped), int(dropped.sum())
    exact = (dropped == found).all() or (dropped != found).all()
    return bool(exact) and math.comb(n, min(k, n - k, 3)) >= 20


def _dependence(
    response: Response, dropped: Bool[np.ndarray, "*cells"], weights: np.ndarray
) -> tuple[str, str]:
    """How far dropping follows the response ("strong", "some" or ""), and which way.

    Like occasions are compared, so that losing a whole poor season is no evidence. The odds ratio
    is Mantel and Haenszel's, and the score test's variance is taken over the units.
    """
    cells, made = response.cells, ~np.isnan(response.values)
    first, *rest = cells.axes
    unit, gone = cells.positions(first)[made.ravel()], dropped[made]
    occasion = np.unique(cells.positions(*rest)[made.ravel()], return_inverse=True)[1]
    found, weight = response.values[made] > 0, weights[unit]
    tables = np.bincount(4 * occasion + 2 * gone + found, weight, 4 * occasion.max() + 4)
    kept_0, kept_1, gone_0, gone_1 = tables = tables.reshape(-1, 4).T
    total = np.maximum(tables.sum(0), 1e-300)
    gone_share, found_share = (gone_0 + gone_1) / total, (kept_1 + gone_1) / total
    left, residual = gone - gone_share[occasion], found - found_share[occasion]
    scores, visits = np.bincount(unit, left * residual), np.bincount(unit)
    counts = weights[: len(scores)]
    means = np.bincount(unit, residual) / np.maximum(visits, 1)
    # A few zeros in a row are no surprise, so the variance is at least what chance would give, if
    # it chose among observations or among units.
    variance = max(
        counts @ scores**2,
        weight @ (left**2 * (found_share * (1 - found_share))[occasion]),
        counts @ np.bincount(unit, left) ** 2 * np.average(means**2, weights=counts * (visits > 0)),
    )
    z = counts @ scores / np.sqrt(max(variance, 1e-300))
    low, high = sorted([gone_1 @ (kept_0 / total), gone_0 @ (kept_1 / total)])
    surveyed = visits > 0
    lost, seen = np.bincount(unit, ~gone)[surveyed] == 0, np.bincount(unit, found)[surveyed] > 0
    strong = abs(z) > _REFUSED_Z and high >= _REFUSED_ODDS * low
    strong = strong or (z != 0 and (_divides(gone, found) or _divides(lost, seen)))
    kind = "something was detected" if z > 0 else "nothing was detected"
    return "strong" if strong else "some" if abs(z) > _NOTED_Z else "", kind


def _first_lack(
    family: Family[D], data: D, encodings: Mapping[str, Encoding], holds: Mapping[str, Holds]
) -> tuple[str, str, np.ndarray] | None:
    for name, part in family.parts(data).items():
        held = holds[name].values(part.cells) if name in holds else None
        if lack := encodings[name].first_unknown(part.cells, needed(part, held)):
            return name, *lack
    return None
