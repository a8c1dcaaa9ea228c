"""Every sub-model of a model, fitted by maximum likelihood and ranked.

A sub-model is the full one with some coefficients held at 0. So all have the same observations,
and share one compiled program.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxeco.core.candidates import Candidates, borrowed_slope, list_candidates
from jaxeco.core.evaluation import cells
from jaxeco.core.specification import Specification
from jaxeco.errors import DataError, FitWarning, listing, warn
from jaxeco.results.comparison.averaging import Ranking
from jaxeco.results.comparison.ranking import check_criterion, rank
from jaxeco.results.fits.maximum import MLFit
from jaxeco.results.labels import distinct
from jaxeco.runtime.lockstep import each_of

MAX_MODELS = 4_096


def _models(
    terms: Candidates, model: np.ndarray, first: int = 0
) -> Iterator[Bool[np.ndarray, " terms"]]:
    """Those in which each term has all that it needs, each once, by adding terms in order."""
    yield model
    order = np.argsort(terms.needs.sum(1), kind="stable")
    for k, term in enumerate(order[first:], first + 1):
        if not model[term] and model[terms.needs[term]].all():
            yield from _models(terms, model | (np.arange(len(model)) == term), k)


def _name(spec: Specification, terms: Candidates, model: np.ndarray) -> str:
    kept = [(terms.parts[k], terms.names[k]) for k in np.flatnonzero(model)]
    parts = [*spec.parameters.parts, *(each.part for each in spec.effects)]
    by_part = {part: [name for own, name in kept if own == part] for part in parts}
    for part, effect, *_ in spec.effects:
        by_part[part].append(f"({effect.name})" if "|" in effect.name else effect.name)
    return " ".join(f"{part}({' + '.join(names) or 1})" for part, names in by_part.items())


def dredge(
    spec: Specification,
    fit: Callable[[dict[str, float]], MLFit],
    by: str,
    force: Any,
    c_hat: float | None,
) -> Ranking:
    """`fit` maximises the model with some values fixed."""
    by = check_criterion(by, c_hat, [False])
    terms = list_candidates(spec.parameters, (), force, 0.5, bayesian=False)
    if fault := borrowed_slope(spec.parameters, terms):
        raise DataError(f"dredge: {fault}")
    models = [
        model
        for model, _ in zip(_models(terms, terms.prior == 1), range(MAX_MODELS + 1), strict=False)
    ]
    if len(models) > MAX_MODELS:
        raise DataError(
            f"dredge: there are more than {MAX_MODELS:,} sub-models. Keep some terms in with "
            "force=, or use select()."
        )
    labels = np.array(spec.parameters.labels)
    held = [dict.fromkeys(labels[~terms.free(model)].tolist(), 0.0) for model in models]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # each fit keeps its own
        fits = each_of(fit, held, "sub-models", cells(spec), 1)
    named = dict(zip(distinct([_name(spec, terms, x) for x in models]), fits, strict=True))
    if failed := [name for name, each in named.items() if not each.converged]:
        if len(failed) == len(named):
            raise DataError("dredge: no sub-model converged. Try mle() on a simpler model.")
        warn(
            "failed_refits",
            f"{len(failed)} sub-model(s) did not converge, and are left out: {listing(failed, 3)}.",
        )
    ranking = rank({k: x for k, x in named.items() if k not in failed}, by, c_hat=c_hat)
    # A poor sub-model is expected to misfit. Only those that carry the weight matter.
    good = ranking.index[ranking["weight"] >= 0.05 * ranking["weight"].max()]
    judged = {name: named[name].inflated(c_hat) if c_hat else named[name] for name in good}
    said = {name: [x for x in judged[name]._findings if x not in spec.findings] for name in good}
    if doubted := [name for name in good if said[name]]:
        warn(
            "sub_models",
            f"{len(doubted)} of the {len(good)} best sub-models have warnings, which their `fits` "
            f"keep. That of {doubted[0]!r} is: {said[doubted[0]][0].message}",
        )
    return ranking
