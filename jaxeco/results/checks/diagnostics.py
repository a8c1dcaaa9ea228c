"""Whether draws can be trusted, and what to try if not."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.core.specification import Point, Specification
from jaxeco.errors import Finding, listing
from jaxeco.inference.mcmc.hamiltonian import MAX_DEPTH
from jaxeco.inference.mcmc.progress import Record
from jaxeco.inference.mcmc.sampling import SamplerConfig

MAX_RHAT, MIN_ESS = 1.01, 400
_MAX_EFFECT_RHAT = 1.05  # there are many effects, and some would pass 1.01 by chance
_FEWEST_DRAWS = 8


def _normal_scores(draws: Float[np.ndarray, "labels chains draws"]) -> np.ndarray:
    """Phi^-1((rank - 3/8) / (S + 1/4)) among each label's S draws, with ties at their mean rank."""
    from scipy.special import ndtri

    scores = np.empty(draws.shape)
    for row, out in zip(draws, scores, strict=True):
        _, which, ties = np.unique(row.ravel(), return_inverse=True, return_counts=True)
        ranks = ties.cumsum() - (ties - 1) / 2
        out[:] = ndtri((ranks - 3 / 8) / (row.size + 1 / 4))[which].reshape(row.shape)
    return scores


def mixing(draws: Float[np.ndarray, "chains draws labels"], labels: pd.Index) -> pd.DataFrame:
    """Rank-normalised ESS and R-hat, as ArviZ has them. Each is NaN just where it is not defined.

    Ranking would take most of ArviZ's time, so it is done here, and once for both.
    """
    from arviz_stats.base import array_stats

    table = pd.DataFrame(np.nan, index=labels, columns=["ess_bulk", "ess_tail", "rhat"])
    varies = np.isfinite(draws).all((0, 1)) & (draws != draws[:1, :1]).any((0, 1))
    if draws.shape[1] >= _FEWEST_DRAWS and varies.any():
        some = np.ascontiguousarray(np.moveaxis(draws[..., varies], -1, 0))
        half = draws.shape[1] // 2
        split = np.concatenate([some[..., :half], some[..., -half:]], axis=-1)
        bulk = _normal_scores(split)
        with np.errstate(all="ignore"):
            table.loc[varies, "ess_bulk"] = array_stats.ess(bulk, method="mean")
            table.loc[varies, "ess_tail"] = array_stats.ess(some, method="tail", prob=(0.05, 0.95))
            if len(draws) > 1:
                tails = _normal_scores(np.abs(split - np.median(split, (1, 2), keepdims=True)))
                both = (array_stats.rhat(each, method="split") for each in (bulk, tails))
                table.loc[varies, "rhat"] = np.fmax(*both)
    return table


def split_rhat(draws: Float[np.ndarray, "chains draws many"]) -> Float[np.ndarray, " many"]:
    """The plain split R-hat, which is quick for thousands of quantities at once."""
    half = draws.shape[1] // 2
    if half < _FEWEST_DRAWS:
        return np.full(draws.shape[2], np.nan)
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    with np.errstate(all="ignore"):
        return np.sqrt(1 - 1 / half + halves.mean(1).var(0, ddof=1) / halves.var(1, ddof=1).mean(0))


def mixing_warnings(table: pd.DataFrame, config: SamplerConfig, kept: int) -> list[Finding]:
    longer = "Run longer, with more draws= and warmup=" + (
        ', or use method="nuts"' if config.method == "rw" else ""
    )
    warnings, rhat = [], table["rhat"][table["rhat"] > MAX_RHAT].sort_values(ascending=False)
    if len(rhat):
        warnings.append(
            Finding(
                "mixing",
                f"The chains disagree: R-hat is above {MAX_RHAT}, up to {rhat.iloc[0]:.3f}, for "
                f"{listing(rhat.index, 6)}. {longer}. If that does not help, the posterior has "
                "several modes or a ridge: look at plot('trace'), and simplify the model or "
                "tighten its priors.",
            )
        )
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if len(ess := ess[ess < MIN_ESS].sort_values()):
        warnings.append(
            Finding(
                "mixing",
                f"The effective sample size (ESS) is below {MIN_ESS}, down to {ess.iloc[0]:.0f}, "
                f"for {listing(ess.index, 6)}, so their summaries are noisy. {longer}.",
            )
        )
    if kept < _FEWEST_DRAWS:
        warnings.append(
            Finding(
                "mixing", f"{kept} draws a chain are too few to judge R-hat or the ESS. {longer}."
            )
        )
    return warnings


def sampler_warnings(record: Record, config: SamplerConfig) -> list[Finding]:
    warnings = []
    if diverged := int(np.sum(record.get("diverging", 0))):
        cure = (
            f"target_accept={max(0.95, (config.target_accept + 3) / 4):g}"
            if config.method != "chees"
            else 'method="nuts"'
        )
        warnings.append(
            Finding(
                "divergences",
                f"{diverged} of {record['diverging'].size} transitions were divergent, so the "
                f"draws may miss part of the posterior. Try {cure}, or tighter priors.",
            )
        )
    if np.mean(record.get("tree_depth", np.zeros(1)) >= MAX_DEPTH) > 0.1:
        warnings.append(
            Finding(
                "mixing",
                f"Many trajectories were cut off at {2**MAX_DEPTH - 1} steps, so the chains move "
                "slowly. Try a longer warmup=, or tighter priors.",
            )
        )
    if (
        "lp" in record
        and (record["lp"] == record["lp"][:, :1]).all(1).any()
        and record["lp"].shape[1] >= _FEWEST_DRAWS
    ):
        warnings.append(
            Finding("mixing", "A chain never moved. Try a longer warmup=, or tighter priors.")
        )
    return warnings


def effect_warnings(spec: Specification, points: Point) -> list[Finding]:
    if points.effects is None:
        return []
    apart = split_rhat(points.effects) > _MAX_EFFECT_RHAT
    names = [each.label for each in spec.effects if apart[each.span].any()]
    if not names:
        return []
    return [
        Finding(
            "mixing",
            f"The chains disagree on some random effects of {listing(names)}: R-hat is above "
            f"{_MAX_EFFECT_RHAT}. Run longer, with more draws= and warmup=.",
        )
    ]


def bound_warnings(spec: Specification, values: Float[np.ndarray, "draws n"]) -> list[Finding]:
    """Posteriors that still have real density at an end of a prior with two ends."""
    parameters, warnings = spec.parameters, []
    for at, prior in parameters.priors.items():
        draws, width = values[values[:, at] != 0, at], prior.upper - prior.lower
        if not np.isfinite(width) or len(draws) < 50 or np.ptp(draws) == 0:
            continue
        sides = zip(("lower", "upper"), (prior.lower, prior.upper), parameters.domain, strict=True)
        for side, bound, natural in sides:
            # A normal cut off 2 SD from its mean puts 1.7% of itself this close to the cut.
            pressed = np.mean(np.abs(draws - bound) < draws.std() / 4) > 0.015
            if pressed and abs(bound - natural[at]) > 1e-3 * width:
                warnings.append(
                    Finding(
                        "prior_bound",
                        f"The posterior of {parameters.labels[at]} presses on the {side} bound, "
                        f"{bound:g}, of its prior {prior}, which therefore shapes the result. "
                        "Widen the prior.",
                    )
                )
    return warnings


def effect_checks(spec: Specification, points: Point) -> list[Finding]:
    middle = np.median(points.values, axis=0)
    return [each for x in spec.effects for each in x.effect.checks(x.part, middle[x.theta])]
