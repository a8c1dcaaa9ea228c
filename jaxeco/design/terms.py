"""The terms that model selection may take in or out, what each needs, and their prior."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxeco._errors import DataError, fraction, nearest
from jaxeco.design.family import Switch
from jaxeco.design.layout import Layout, find_label


class Terms(NamedTuple):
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


def _as_list(value: Any) -> list[Any]:
    return [] if value is None else [value] if isinstance(value, str) else list(value)


def choose_switches(offered: tuple[Switch, ...], wanted: Any, cure: str) -> tuple[Switch, ...]:
    by_name = {switch.name: switch for switch in offered}
    for name in _as_list(wanted):
        if name not in by_name:
            advice = nearest(name, by_name) if offered else cure
            raise DataError(f"switch: this model cannot switch {name!r}. {advice}")
    return tuple(by_name[name] for name in dict.fromkeys(_as_list(wanted)))


def list_terms(layout: Layout, switches: tuple[Switch, ...], force: Any, inclusion: Any) -> Terms:
    """The model's terms. A factor is one term, and an interaction needs all that it contains."""
    found: dict[tuple[str | None, str], tuple[frozenset[str], list[int]]] = {}
    for part, predictor in layout.predictors.items():
        for at, each in zip(layout.groups[part], predictor.encoding.coefficients, strict=True):
            if each.picks:
                found.setdefault((part, each.term), (each.atoms, []))[1].append(at)
    for switch in switches:
        found[None, switch.name] = frozenset(), list(layout.groups[switch.extra])
    shape = len(found), layout.size
    terms = Terms(
        [f"{part}[{name}]" if part else name for part, name in found],
        [part for part, _ in found],
        [name for _, name in found],
        np.array([np.isin(np.arange(layout.size), at) for _, at in found.values()], bool).reshape(
            shape
        ),
        np.array(
            [
                [p == q and b[0] < a[0] for (q, _), b in found.items()]
                for (p, _), a in found.items()
            ],
            bool,
        ).reshape(shape[0], shape[0]),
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
    for label in _as_list(force):
        at = terms.find(label, "force")
        terms.prior[at] = terms.prior[terms.needs[at].any(0)] = 1
    for part, predictor in layout.predictors.items():
        if all(each.picks for each in predictor.encoding.coefficients) and part in terms.parts:
            # With no intercept, the first term stands in for one.
            terms.prior[terms.parts.index(part)] = 1
    if (terms.prior == 1).all():
        raise DataError("There is no term to select. Put the candidate terms in the formulas.")
    return terms
