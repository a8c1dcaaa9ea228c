"""The data-only arrays of the richness kernel, with the species first."""

import math

import numpy as np
from jaxtyping import Float

from jaxeco.errors import DataError
from jaxeco.kernels.richness import Pool

BySite = Float[np.ndarray, "species sites"]
Tables = tuple[dict[str, np.ndarray], dict[str, np.ndarray]]  # by species, and shared

_BLOCK = 128
_FLAT = 26.0  # beyond this logit the likelihood no longer changes
_FAR = 1e12  # a beta shape of 1e-10 still has its tail inside this logit
_MAX_ENTRIES = 100_000_000


def _log_choose(n: np.ndarray | float, k: np.ndarray | float) -> np.ndarray:
    from scipy.special import betaln

    return -np.log1p(n) - betaln(n - k + 1, k + 1)


def sums(visits: BySite, detections: BySite) -> Tables:
    """For `Sums`. Each site was visited equally often for every species, or never."""
    sites, each = int((visits[0] > 0).sum()), int(visits.max())
    found, hits = (detections > 0).sum(1, keepdims=True), detections.sum(1, keepdims=True)
    counts = np.arange(sites + 1)
    occupied = np.maximum(counts, found)
    log_ways = (
        _log_choose(sites - found, occupied - found)
        - _log_choose(sites, occupied)
        - _log_choose(occupied * each, hits)
    )
    own = {"log_ways": np.where(counts < found, -np.inf, log_ways), "hits": hits[:, 0].astype(int)}
    return own, {"trials": counts * each, "steps": np.arange(float(sites * each))}


def _nodes(trials: float) -> Float[np.ndarray, "2 nodes"]:
    """Logits, and the log of their spacing, to integrate any beta density of this concentration.

    They are one standard deviation apart where such a density can be narrow, which leaves the
    trapezoid rule an error near exp(-2 pi^2), and they spread geometrically into the tails.
    """
    root = math.sqrt(trials)

    def position(logit: np.ndarray) -> np.ndarray:
        return 2 * root * np.arctan(np.tanh(logit / 4)) + 8 * np.arcsinh(logit / 4)

    last = int(position(np.array(_FAR)))
    wanted, width = np.arange(-last, last + 1), math.asinh(_FAR)
    guess = np.zeros(len(wanted))
    for _ in range(60):
        width /= 2
        guess += width * np.sign(wanted - position(np.sinh(guess)))
    logit = np.sinh(guess)
    density = root / (2 * np.cosh(np.clip(logit, -1e3, 1e3) / 2)) + 8 / np.hypot(logit, 4)
    return np.stack([logit, -np.log(density)])


def grid(visits: BySite, detections: BySite, concentration: float) -> Tables:
    """For `Grid`, fine enough for beta distributions whose shapes add up to `concentration`."""
    rows = _nodes((visits > 0).sum(1).max() + concentration)
    columns = _nodes(visits.sum(1).max() + concentration)
    psi, p = (logit[np.abs(logit) < _FLAT] for logit in (rows[0], columns[0]))
    if len(visits) * len(psi) * len(p) > _MAX_ENTRIES:
        raise DataError(
            f"With unequal visits, these {len(visits) - 1:,} species need a table of more than "
            f"{_MAX_ENTRIES:,} numbers. Keep the same number of visits to each site, or use "
            "community."
        )
    log_psi, log_vacancy = -np.logaddexp(0, -psi)[:, None], -np.logaddexp(0, psi)[:, None]
    log_hit, log_miss = -np.logaddexp(0, -p), -np.logaddexp(0, p)
    found = detections > 0
    kinds, kind = np.unique(visits, return_inverse=True)

    def times(counts: BySite, logs: np.ndarray) -> np.ndarray:
        return counts.sum(1)[:, None, None] * logs

    logs = times(found, log_psi) + times(detections, log_hit)
    logs += times(found * (visits - detections), log_miss)
    for each in kinds[kinds > 0]:
        blank = np.logaddexp(log_vacancy, log_psi + each * log_miss)
        logs += times(~found & (visits == each), blank)
    log_scale = logs.max((1, 2))
    table = np.exp(logs - log_scale[:, None, None])
    own = {"table": table, "log_scale": log_scale, "kind": kind.reshape(visits.shape)}
    return own, {"kinds": kinds, "rows": rows, "columns": columns}


def pool(size: int, seen: int, inclusion: tuple[float, float]) -> Pool:
    """With the inclusion rate integrated out, richness is beta-binomial."""
    from scipy.special import betaln, logsumexp

    richness, (up, down) = np.arange(seen, size + 1), inclusion
    logs = _log_choose(size, richness) + betaln(richness + up, size - richness + down)
    logs += _log_choose(richness, seen) - betaln(up, down)
    blocks = np.pad(logs, (0, -len(logs) % _BLOCK), constant_values=-np.inf).reshape(-1, _BLOCK)
    return Pool(blocks, logsumexp(blocks, axis=1))  # type: ignore[arg-type]
