"""Several fits side by side, and ranked."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.core.protocols import PartlyMaximised
from jaxeco.errors import DataError, choice, listing, warn
from jaxeco.results import display
from jaxeco.results.checks import cross_validation
from jaxeco.results.comparison.averaging import Ranking
from jaxeco.results.comparison.special_cases import obstacle
from jaxeco.results.fits.fit import Fit
from jaxeco.results.fits.maximum import MLFit
from jaxeco.results.fits.posterior import BayesFit
from jaxeco.results.labels import distinct, short_method

_UNEVEN = 1.0  # of log-likelihood, between the errors of two fits' approximations


def _model_names(fits: list[Fit]) -> list[str]:
    """Each fit's formulas, after its family and options where those are not the same in all."""
    kinds = [display.words_of(fit._spec.about) for fit in fits]
    names = []
    for fit, kind in zip(fits, kinds, strict=True):
        words = [word for word in kind if not all(word in other for other in kinds)]
        for part, predictor in fit._spec.predictors.items():
            words.append(f"{part}({predictor.encoding.text.strip().removeprefix('~').strip()})")
        names.append(" ".join(words) or kind[0])
    return names


def _method_names(fits: list[Fit]) -> list[str]:
    return [short_method(fit._method) for fit in fits]


def named_fits(fits: Any, function: str, default: Any) -> dict[str, Fit]:
    """Fits by name: the user's, or those that `default` gives, made distinct."""
    if not isinstance(fits, Iterable):
        fits = [fits]
    items = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not items or not all(isinstance(each, Fit) for each in items):
        raise DataError(f"{function} takes fits, as made by model.mle() or model.sample().")
    names = [str(name) for name in fits] if isinstance(fits, Mapping) else default(items)
    return dict(zip(distinct(names), items, strict=True))


def compare(*fits: Fit, level: float = 0.95, **named: Fit) -> pd.DataFrame:
    """The estimates of several fits, side by side.

    Args:
        *fits: Fits, which are named for their method.
        level: The intervals' probability.
        **named: More fits, under names of your own.

    Returns:
        A row for each label, and columns (fit, "estimate" | "se" | "lower" | "upper").

    Examples:
        >>> import jaxeco as je
        >>> model = je.occupancy(je.Survey([[1, 0], [0, 1], [1, 1], [1, 1], [0, 0], [0, 0]]))
        >>> held = model.mle(fixed={"detection[Intercept]": 1.0})
        >>> je.compare(free=model.mle(), held=held).shape
        (2, 8)
    """
    only: Any = fits[0] if len(fits) == 1 and isinstance(fits[0], Iterable) else fits
    by_method = named_fits(only, "compare", _method_names) if fits or not named else {}
    if clash := by_method.keys() & named.keys():
        raise DataError(f"compare: two fits are named {clash.pop()!r}. Give each its own name.")
    every = by_method | (named_fits(named, "compare", None) if named else {})
    return pd.concat(
        {name: fit._parameters(level) for name, fit in every.items()}, axis=1, sort=False
    )


def _require_same_data(fits: dict[str, Fit], function: str = "rank") -> None:
    for name in (name for name, fit in fits.items() if fit._spec.within is not None):
        raise DataError(f"{function}: {name!r} is one member of a joint fit. Pass the whole fit.")
    prints = {name: fit._spec.family.fingerprint(fit._spec.data) for name, fit in fits.items()}
    (first, ours), *others = prints.items()
    for name, theirs in others:
        same = len(ours) == len(theirs) and all(
            np.array_equal(a, b, equal_nan=True) for a, b in zip(ours, theirs, strict=True)
        )
        if not same:
            raise DataError(
                f"{function}: {first!r} and {name!r} were fitted to different data, so their "
                "likelihoods cannot be compared. Fit all to the same observations, in the same "
                "order and form; "
                'with missing="drop", first remove every observation that any model would drop.'
            )


def _by_loo(fits: dict[str, BayesFit]) -> pd.DataFrame:
    views = (fit._spec.views.values() for fit in fits.values())
    if len({tuple(isinstance(x.family, PartlyMaximised) for x in own) for own in views}) > 1:
        raise DataError(
            "rank: some of these models are sampled from only a part of the likelihood, so LOO "
            "cannot compare them with the rest. Rank fits from mle()."
        )
    results = {name: fit.loo() for name, fit in fits.items()}
    best = max(results.values(), key=lambda each: each.elpd).pointwise
    rows = {}
    for name, loo in results.items():
        if not loo.pointwise.index.equals(best.index):
            raise DataError(
                "rank: these models leave out different units, so LOO cannot compare them."
            )
        gap = (best["elpd"] - loo.pointwise["elpd"]).to_numpy()
        error = cross_validation.total_and_se(gap, best["weight"].to_numpy())[1]
        rows[name] = {
            "p_loo": loo.p_loo,
            "elpd": loo.elpd,
            "loo": -2 * loo.elpd,
            "delta_se": 2 * error,
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def _warn_of_approximations(fits: dict[str, MLFit], what: str) -> None:
    errors = {name: fit._approximation.error for name, fit in fits.items()}
    poor = [name for name, fit in fits.items() if fit._approximation.biased]
    if len(fits) > 1 and (poor or not np.ptp(list(errors.values())) <= _UNEVEN):
        worst = max(errors, key=lambda name: abs(errors[name]))
        warn(
            "laplace",
            f"The {what} cannot be trusted: Laplace's approximation is off for "
            f"{listing(poor or [worst])}, by about {2 * abs(errors[worst]):.1f} AIC units or more. "
            "Fit the models with sample(), and rank those.",
        )


def _by_aic(fits: dict[str, MLFit], by: str, c_hat: float) -> pd.DataFrame:
    rows = {}
    for name, fit in fits.items():
        if not fit.converged:
            raise DataError(f"rank: {name!r} did not converge. Refit it, or leave it out.")
        k = fit._k + by.startswith("q")
        score = -2 * fit.loglik / c_hat + 2 * (k + fit._found.widening.penalty)
        score += fit._small_sample(k) if by.endswith("cc") else 0
        if not np.isfinite(score):
            raise DataError(
                f'rank: {name!r} has too many parameters for so few units. Use by="aic".'
            )
        rows[name] = {"parameters": k, "loglik": fit.loglik, by: score}
    _warn_of_approximations(fits, "ranking")
    return pd.DataFrame.from_dict(rows, orient="index")


def check_criterion(by: str | None, c_hat: float | None, sampled: list[bool]) -> str:
    default = "loo" if all(sampled) else "aic" if c_hat is None else "qaic"
    by = choice(
        "by",
        by.lower() if isinstance(by, str) else by or default,
        ["aic", "aicc", "qaic", "qaicc", "loo"],
    )
    if any(each != (by == "loo") for each in sampled):
        raise DataError(
            'rank: AIC and its kin need fits that are all from mle(), and "loo" all from sample().'
        )
    if by.startswith("q") != (c_hat is not None) or not (c_hat is None or 1 <= c_hat < np.inf):
        raise DataError(
            'rank: c_hat goes with by="qaic" or "qaicc", and is a number of at least 1.'
        )
    return by


def rank(
    fits: Iterable[Fit] | Mapping[str, Fit], by: str | None = None, *, c_hat: float | None = None
) -> Ranking:
    """Rank fits of the same data, with weights w_m proportional to exp(-delta_m / 2).

    Args:
        fits: A list of fits, or a dict of them by name.
        by: For ML fits "aic" (the default), "aicc", "qaic" or "qaicc", where QAIC is
            -2 loglik / c_hat + 2 (k + 1). For sampled fits "loo", which is -2 elpd.
        c_hat: The overdispersion for QAIC, at least 1, from `gof` on the largest model.

    Returns:
        A table, best first, whose `predict` averages over the models.

    Examples:
        >>> import jaxeco as je
        >>> survey = je.Survey([[1, 0], [0, 1], [1, 1], [1, 1], [0, 0], [0, 0]])
        >>> fits = [je.occupancy(survey, detection=f).mle() for f in ("~ visit", "~ 1")]
        >>> je.rank(fits)["weight"].round(2).to_dict()
        {'occupancy(1) detection(1)': 0.73, 'occupancy(1) detection(visit)': 0.27}
    """
    named: dict[str, Any] = named_fits(fits, "rank", _model_names)
    sampled = [isinstance(fit, BayesFit) for fit in named.values()]
    by = check_criterion(by, c_hat, sampled)
    _require_same_data(named)
    table = (_by_loo(named) if by == "loo" else _by_aic(named, by, c_hat or 1)).sort_values(
        by, kind="stable"
    )
    table["delta"] = table[by] - table[by].min()
    table["weight"] = np.exp(-table["delta"] / 2) / np.exp(-table["delta"] / 2).sum()
    result = Ranking(table.rename_axis("model"))
    result.fits, result._c_hat = named, c_hat or 1
    return result


def lr_test(smaller: MLFit, larger: MLFit) -> pd.Series:
    """The likelihood ratio test: 2 (loglik_larger - loglik_smaller) against chi-square.

    Its degrees of freedom are the difference in the numbers of parameters. If the larger fit is
    `inflated`, the statistic is divided by its c-hat. For a parameter that the smaller model puts
    at the end of its range, such as an SD of 0, the p-value is about twice too large.

    Returns:
        `statistic`, `df` and `p_value`.

    Examples:
        >>> import jaxeco as je
        >>> survey = je.Survey([[1, 0]] * 15 + [[0, 1]] * 5 + [[1, 1], [0, 0]] * 20)
        >>> fits = [je.occupancy(survey, detection=f).mle() for f in ("~ 1", "~ visit")]
        >>> je.lr_test(*fits).round(3).to_dict()
        {'statistic': 5.232, 'df': 1.0, 'p_value': 0.022}
    """
    from scipy.special import chdtrc

    if not all(isinstance(each, MLFit) and each.converged for each in (smaller, larger)):
        raise DataError("lr_test takes two fits from mle(), both converged.")
    _require_same_data({"smaller": smaller, "larger": larger}, "lr_test")
    df, widening = larger._k - smaller._k, larger._found.widening
    pair = [(each._spec, each._found) for each in (smaller, larger)]
    if why := "it has no fewer parameters" if df < 1 else obstacle(*pair):
        raise DataError(
            f"lr_test: the first model must be a special case of the second, but {why}. Swap "
            "them, or compare them with rank()."
        )
    if widening.kind != "model":
        raise DataError(
            "lr_test takes the likelihood at its word, which this fit's standard errors do not. "
            "Use summary(tests=True), or inflated(c_hat) on a plain fit."
        )
    statistic = (
        2 * (larger._found.mode.logdensity - smaller._found.mode.logdensity) / widening.c_hat
    )
    if statistic < -1e-2:
        raise DataError(
            "lr_test: the larger model has the lower likelihood, so it is not at its maximum. Fit "
            "it again with start=, from the smaller one's estimates."
        )
    _warn_of_approximations({"smaller": smaller, "larger": larger}, "test")
    if larger._found.mode.flat.size:
        warn(
            "not_identified",
            "Some parameters are on a boundary or not identified, so df may be too large.",
        )
    statistic = max(statistic, 0.0)
    return pd.Series({"statistic": statistic, "df": df, "p_value": chdtrc(df, statistic)})
