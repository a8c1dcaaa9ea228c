"""Whether two contenders gave the same answer. No time is compared until they have."""

import numpy as np

USABLE_ESS = 50  # below it, neither the ESS nor the Monte Carlo error can be trusted
MAX_RHAT = 1.1
MAX_ERRORS = 4.5  # Monte Carlo standard errors; a run makes some hundreds of comparisons


def summarise(draws):
    """Of chains x draws x parameters. Every contender's ESS comes from here: ArviZ's bulk ESS."""
    from arviz_stats.base import array_stats

    by_parameter = np.moveaxis(draws, -1, 0)
    # R-hat needs two chains, and a peer on one core runs one.
    half = by_parameter.shape[-1] // 2
    halves = np.concatenate([by_parameter[..., :half], by_parameter[..., half : 2 * half]], axis=1)
    # NUTS's draws alternate about the mean, which steadies the mean and not the SD. So the SD's
    # error comes from the squares, where ArviZ 0.8 would take the mean's ESS and halve it.
    squares = (by_parameter - by_parameter.mean((1, 2), keepdims=True)) ** 2
    sd = by_parameter.std((1, 2), ddof=1)
    with np.errstate(all="ignore"):
        ess = np.where(sd > 0, array_stats.ess(by_parameter), 0)
        return {
            "draw_count": by_parameter[0].size,
            "ess": float(np.nan_to_num(ess).min()),
            "rhat": float(array_stats.rhat(halves, method="split").max()),
            "mean": by_parameter.mean((1, 2)).tolist(),
            "sd": sd.tolist(),
            "mean_error": array_stats.mcse(by_parameter, method="mean").tolist(),
            "sd_error": (array_stats.mcse(squares, method="mean") / (2 * sd)).tolist(),
        }


def usable(summary):
    return summary["ess"] >= USABLE_ESS and summary["rhat"] <= MAX_RHAT


def _beyond(what, gaps, limit, labels):
    gaps = np.nan_to_num(np.abs(gaps), nan=np.inf)
    worst = int(gaps.argmax())
    return [what.format(labels[worst], gaps[worst])] if gaps[worst] > limit else []


def of_draws(ours, theirs, labels, moments=("mean", "sd")):
    """How two summaries differ by more than Monte Carlo error. Empty if they agree."""
    if len(theirs["mean"]) != len(labels):
        return [f"{len(theirs['mean'])} parameters, not {len(labels)}"]
    found = []
    for moment in moments:
        error = np.hypot(ours[f"{moment}_error"], theirs[f"{moment}_error"])
        what = f"the {moment} of {{}} is {{:.1f}} Monte Carlo errors away"
        found += _beyond(
            what, np.subtract(ours[moment], theirs[moment]) / error, MAX_ERRORS, labels
        )
    return found


def of_maxima(ours, theirs, labels):
    """How two ML fits differ by more than an optimiser's tolerance. Empty if they agree."""
    if len(theirs["coef"]) != len(labels):
        return [f"{len(theirs['coef'])} parameters, not {len(labels)}"]
    (loglik, coef, se), (their_loglik, their_coef, their_se) = (
        [np.array(fit[key], float, ndmin=1) for key in ("loglik", "coef", "se")]
        for fit in (ours, theirs)
    )
    # R's optim stops at a relative change of 1e-8, which is a wide margin on 100,000 sites.
    limit = 2e-3 + 1e-7 * abs(loglik[0])
    return [
        *_beyond("the {} is {:.3g} away", their_loglik - loglik, limit, ["log-likelihood"]),
        *_beyond("{} is {:.2f} SE away", (their_coef - coef) / se, 0.1, labels),
        *_beyond("the SE of {} is {:.1%} away", their_se / se - 1, 0.02, labels),
    ]
