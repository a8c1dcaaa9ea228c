"""The terms that model selection may take in or out, what each needs, and their prior."""

import itertools
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.core.parameters import Parameters, find_label
from jaxeco.core.quantities import Switch
from jaxeco.errors import DataError, fraction, nearest

_NO_SWITCH = (
    'Leave switch out. Only distance sampling built with key="hazard" has one: switch="key" then '
    "jumps between the two keys."
)


class Candidates(NamedTuple):
    """Every term but the intercepts, then the switches. One with a prior of 1 is forced in."""

    labels: list[str]  # as "density[Type]", or a switch's name
    parts: list[str | None]  # None for a switch
    names: list[str]
    owns: Bool[np.ndarray, "terms n"]
    needs: Bool[np.ndarray, "terms terms"]
    prior: Float[np.ndarray, " terms"]  # of being in, given that all it needs are
    switches: tuple[Switch, ...]

    def find(self, label: Any, where: str) -> list[int]:
        """The terms meant by "part[term]", by a part, or by a term's name in any part."""
        keys = [*self.labels, *(part for part in self.parts if part), *self.names]
        key = find_label(label, dict.fromkeys(keys), where)
        for column in (self.labels, self.parts, self.names):
            if key in column:
                break
        return [i for i, each in enumerate(column) if each == key]

    def free(self, models: Bool[np.ndarray, "... terms"]) -> Bool[np.ndarray, "... n"]:
        """Which parameters each model has."""
        return ~(~models @ self.owns)


def as_list(value: Any) -> list[Any]:
    return (
        []
        if value is None
        else list(value)
        if np.ndim(value) or isinstance(value, set)
        else [value]
    )


def choose_switches(offered: tuple[Switch, ...], wanted: Any) -> tuple[Switch, ...]:
    by_name = {switch.name: switch for switch in offered}
    for name in as_list(wanted):
        if name not in by_name:
            advice = nearest(name, by_name) if offered else _NO_SWITCH
            raise DataError(f"switch: this model cannot switch {name!r}. {advice}")
    return tuple(by_name[name] for name in dict.fromkeys(as_list(wanted)))


def _needs(
    parameters: Parameters, owners: list[list[int]], bayesian: bool
) -> Bool[np.ndarray, "terms terms"]:
    """An interaction needs all that it contains. So does a power, under its default prior, which is
    set given the lower powers."""
    formulas = [{*parameters.groups[name]} for name in parameters.predictors]
    needs = np.zeros((len(owners), len(owners)), bool)
    for (i, ours), (j, theirs) in itertools.permutations(enumerate(owners), 2):
        if any({ours[0], theirs[0]} <= each for each in formulas):
            (_, term), (_, other) = (parameters.coefficients[x[0]] for x in (ours, theirs))
            by_default = bayesian and any(at not in parameters.priors for at in ours)
            needs[i, j] = other.atoms < term.atoms or (by_default and other.powers < term.powers)
    return needs


def borrowed_slope(parameters: Parameters, terms: Candidates) -> str | None:
    """Two terms of which one, that may be left out, holds a part of the other.

    In f:x + g:x, the first has the slope of x, and the second only g's contrasts with it.
    """
    for part, predictor in parameters.predictors.items():
        for owner, other in predictor.encoding.overlaps():
            own = [each.term == owner for each in predictor.encoding.coefficients]
            if terms.owns[terms.prior < 1][:, parameters.groups[part][own]].any():
                return (
                    f"{predictor.encoding.where}: {other} is coded as its differences from "
                    f"{owner}, and so means another model when that is left out. Add the terms "
                    "that they share, as in f*x + g*x."
                )
    return None


def _terms(parameters: Parameters) -> dict[tuple[str | None, str], list[int]]:
    """The positions of each term's coefficients, by its part and name. An intercept is none."""
    terms: dict[tuple[str | None, str], list[int]] = {}
    for at, (part, each) in parameters.coefficients.items():
        if each.picks:
            terms.setdefault((part, each.term), []).append(at)
    return terms


def left_out(parameters: Parameters, held: Mapping[int, float]) -> dict[str, list[str]]:
    """The terms whose coefficients are all fixed at 0, as "part[term]", with their labels."""
    return {
        f"{part}[{term}]": [parameters.labels[at] for at in own]
        for (part, term), own in _terms(parameters).items()
        if all(held.get(at) == 0 for at in own)
    }


def list_candidates(
    parameters: Parameters,
    switches: tuple[Switch, ...],
    force: Any,
    inclusion: Any,
    *,
    bayesian: bool = True,
) -> Candidates:
    """The model's terms. A factor is one term."""
    found = _terms(parameters)
    for switch in switches:
        found[None, switch.name] = list(parameters.groups[switch.extra])
    parts, owns = [part for part, _ in found], np.zeros((len(found), parameters.size), bool)
    for row, at in zip(owns, found.values(), strict=True):
        row[at] = True
    terms = Candidates(
        [f"{part}[{name}]" if part else name for part, name in found],
        parts,
        [name for _, name in found],
        owns,
        _needs(parameters, list(found.values()), bayesian),
        np.full(len(found), 0.5),
        switches,
    )
    if isinstance(inclusion, Mapping):
        # A term's own entry overrides that of its part.
        for label in sorted(inclusion, key=lambda label: label not in terms.parts):
            terms.prior[terms.find(label, "inclusion")] = fraction(
                f"inclusion[{label!r}]", inclusion[label]
            )
    elif isinstance(inclusion, numbers.Real):
        terms.prior[:] = fraction("inclusion", inclusion)
    else:
        raise DataError("inclusion must be a probability, or a dict of them by term or part.")
    forced = [at for label in as_list(force) for at in terms.find(label, "force")]
    # A factor that stands in for the intercept stays in, as an intercept does.
    forced += list(np.flatnonzero(owns[:, parameters.constant].any(1)))
    terms.prior[forced] = terms.prior[terms.needs[forced].any(0)] = 1
    for k, prior in parameters.priors.items():
        if bayesian and prior.improper and owns[terms.prior < 1, k].any():
            raise DataError(
                f"select: {parameters.labels[k]} has an improper prior, under which model "
                "probabilities have no meaning. Give it a proper one, or force its term in."
            )
    if (terms.prior == 1).all():
        raise DataError("There is no term to select. Put the candidate terms in the formulas.")
    return terms
