"""The parameter vector: its labels, ranges, starting values and priors."""

import copy
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxeco.core.parts import Extra
from jaxeco.core.predictor import Predictor
from jaxeco.core.priors import Prior
from jaxeco.core.random_effects import PlacedEffect, PlacedTerm
from jaxeco.core.support import Support
from jaxeco.effects.effect import Effect
from jaxeco.errors import DataError, nearest
from jaxeco.formula.columns import Coefficient

COEFFICIENT_SD = 2.5


class PriorArrays(NamedTuple):
    """The priors, as arrays. Each parameter has one row or entry, of one of the three kinds."""

    rows: Float[np.ndarray, "n n"]  # rows @ value - centre is standard normal
    centre: Float[np.ndarray, " n"]
    unconstrained_precision: Float[np.ndarray, " n"]  # so is this times (u - its centre)
    unconstrained_centre: Float[np.ndarray, " n"]
    constant: Float[np.ndarray, " n"]
    other: Bool[np.ndarray, "priors n"]  # which parameters each other prior covers


def squeezed(label: Any) -> str:
    """A label, however it is spaced."""
    return "".join(str(label).split()).replace("**", "^").replace("`", "")


def find_label(label: Any, known: Iterable[str], where: str) -> str:
    """The label that the user means, however its expression is spaced."""
    known = list(known)
    found = [each for each in known if each == label]
    found = found or [each for each in known if squeezed(each) == squeezed(label)]
    if len(found) != 1:
        raise DataError(f"{where}: this model has no {label!r}. {nearest(label, known)}")
    return found[0]


def _labels_of(part: str, effect: Effect) -> list[str]:
    return [f"{part}_{each.name}[{each.of or effect.name}]" for each in effect.hyperparameters]


class Coefficients(NamedTuple):
    """Those that were standardised together: one part's, or those of parts that share any."""

    named: list[tuple[str, Coefficient]]  # each with the part that its label names
    to_standard: Float[np.ndarray, "columns columns"]  # these three are as in `Scaling`
    root: Float[np.ndarray, "columns columns"]
    typical: Float[np.ndarray, " columns"]
    start: Float[np.ndarray, " columns"]  # standardised, like `typical`
    constant: list[int]

    @classmethod
    def of(cls, part: str, own: Predictor) -> "Coefficients":
        named = [(part, each) for each in own.encoding.coefficients]
        return cls(named, own.to_standard, own.root, own.typical, own.start, own.constant)


class Sharing(NamedTuple):
    """In a joint model, what has one label is one parameter."""

    coefficients: list[Coefficients]
    labels: Mapping[str, list[str]]  # of each predictor's coefficients
    parts: Mapping[Effect, str]  # the part that each effect's labels name


class Parameters:
    """Coefficients part by part, then the extras, then the random effects' hyperparameters."""

    def __init__(
        self,
        predictors: Mapping[str, Predictor],
        extras: tuple[Extra, ...],
        sharing: Sharing | None = None,
    ) -> None:
        self.predictors, self.extras = dict(predictors), extras
        self.labels: list[str] = []
        self.groups: dict[str, Int[np.ndarray, " size"]] = {}  # by part, extra or hyperparameter
        starts: list[Any] = []
        self._place_coefficients(sharing)
        starts += [np.linalg.solve(each.to_standard, each.start) for _, each in self._scalings]
        for extra in extras:
            self._add(extra.name, extra.labels)
            starts.append(np.broadcast_to(extra.start, extra.shape).ravel())
        self.effects: list[PlacedEffect] = []
        self.hyperparameters = np.arange(0)  # their positions
        # Each SD's position, with the scale of its half-normal prior. The others are like extras.
        self.sds: dict[int, float] = {}
        self._unformulated = [(self.groups[extra.name], extra) for extra in extras]
        owners = {effect: name for name, each in predictors.items() for effect in each.effects}
        for effect, name in owners.items():
            self._place(name if sharing is None else sharing.parts[effect], effect)
            starts.append([each.start for each in effect.hyperparameters])
        self.size = len(self.labels)
        self.start = np.concatenate([np.zeros(0), *starts])
        self.shown = np.ones(self.size, bool)
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        lower[list(self.sds)] = 0
        for at, extra in self._unformulated:
            lower[at], upper[at] = (np.broadcast_to(x, extra.shape).ravel() for x in extra[2:4])
            self.shown[at] = not extra.hidden
        self.domain = Support(lower, upper)
        self._set_priors(None)

    def _add(self, group: str, labels: list[str]) -> None:
        self.groups[group] = np.arange(len(labels)) + len(self.labels)
        self.labels += labels

    def _place_coefficients(self, sharing: Sharing | None) -> None:
        own = [Coefficients.of(*each) for each in self.predictors.items()]
        self._scalings: list[tuple[Int[np.ndarray, " columns"], Coefficients]] = []
        self.coefficients: dict[int, tuple[str, Coefficient]] = {}  # by position
        for each in own if sharing is None else sharing.coefficients:
            at = np.arange(len(each.named)) + len(self.labels)
            self._scalings.append((at, each))
            self.coefficients |= dict(zip(at.tolist(), each.named, strict=True))
            self.labels += [f"{part}[{coefficient.name}]" for part, coefficient in each.named]
        named = [part for part, _ in self.coefficients.values()]
        # The parts that the labels name.
        self.parts = list(self.predictors if sharing is None else dict.fromkeys(named))
        self.groups |= {part: np.flatnonzero(np.array(named) == part) for part in self.parts}
        for name, labels in () if sharing is None else sharing.labels.items():
            self.groups[name] = pd.Index(self.labels).get_indexer(labels)

    def _place(self, part: str, effect: Effect) -> None:
        first, theta = self.effects[-1].span.stop if self.effects else 0, len(self.labels)
        for each, label in zip(effect.hyperparameters, _labels_of(part, effect), strict=True):
            self._add(label, [label])
            if each.name == "sd":
                self.sds[len(self.labels) - 1] = each.prior
            else:
                extra = Extra(label, each.start, each.lower, each.upper, each.prior)
                self._unformulated.append((self.groups[label], extra))
        span, own = slice(first, first + len(effect.levels)), slice(theta, len(self.labels))
        self.effects.append(PlacedEffect(part, effect, span, own))
        self.hyperparameters = np.r_[self.hyperparameters, own]

    def _set_priors(self, priors: Any) -> None:
        self.given = self._read_priors(priors)
        self.priors = self._assign_priors()
        self.support = self._narrow_to_priors()

    def with_priors(self, priors: Any) -> Self:
        other = copy.copy(self)
        other._set_priors(priors)
        return other

    def seen_by(self, parts: Mapping[str, str], extras: Mapping[str, str]) -> Self:
        """The same vector, under one member's names for its parts and extras.

        The other members' parameters stay in it, but are not shown.
        """
        own = copy.copy(self)
        own.predictors = {name: self.predictors[whole] for name, whole in parts.items()}
        own.groups = {name: self.groups[whole] for name, whole in {**parts, **extras}.items()}
        by_name = {extra.name: extra for extra in self.extras}
        own.extras = tuple(by_name[whole]._replace(name=name) for name, whole in extras.items())
        own.parts, own.coefficients, labels = list(parts), {}, {}
        for name, predictor in own.predictors.items():
            for at, each in zip(own.groups[name], predictor.encoding.coefficients, strict=True):
                own.coefficients[int(at)], labels[int(at)] = (name, each), f"{name}[{each.name}]"
        for extra in own.extras:
            labels |= dict(zip(own.groups[extra.name].tolist(), extra.labels, strict=True))
        owners = {effect: name for name, x in own.predictors.items() for effect in x.effects}
        own.effects = [x._replace(part=owners.get(x.effect, f" {x.part}")) for x in self.effects]
        for part, effect, _, theta in (each for each in own.effects if each.effect in owners):
            for at, label in enumerate(_labels_of(part, effect), theta.start):
                labels[at], own.groups[label] = label, np.array([at])
        own.labels = [labels.get(at, f" {label}") for at, label in enumerate(self.labels)]
        own.shown = self.shown & np.isin(np.arange(self.size), list(labels))
        return own

    @property
    def constant(self) -> list[int]:
        """The positions of the intercepts, or of factors that stand in for them."""
        return [int(at[k]) for at, each in self._scalings for k in each.constant]

    @property
    def shown_labels(self) -> list[str]:
        return [label for label, shown in zip(self.labels, self.shown, strict=True) if shown]

    @property
    def unbounded(self) -> Bool[np.ndarray, " n"]:
        """Which can take any value, as coefficients can."""
        return np.isinf(self.domain.lower) & np.isinf(self.domain.upper)

    def mean_of(self, term: PlacedTerm) -> int | None:
        """The position of the coefficient about which an effect varies, if there is one."""
        label = f"{term.part}[{term.about}]"
        return self.labels.index(label) if label in self.labels else None

    def position(self, label: Any, where: str) -> int:
        return self.labels.index(find_label(label, self.shown_labels, where))

    def read_values(self, values: Any, where: str) -> dict[int, float]:
        """A user's {label: value}, by position, checked against each parameter's range."""
        if values is None:
            return {}
        if not hasattr(values, "items"):
            raise DataError(f"{where} must be a dict from labels to values.")
        found = {}
        for label, value in values.items():
            at = self.position(label, where)
            low, high = self.domain.lower[at], self.domain.upper[at]
            number = np.asarray(value)
            usable = number.shape == () and number.dtype.kind in "iuf" and np.isfinite(number)
            if number.shape == () and number.dtype.kind == "f" and np.isinf(number):
                raise DataError(
                    f"{where}: {label} must be a finite number, not {value!r}. On a logit scale, "
                    "-30 and 30 are chances of 0 and 1 for every purpose."
                )
            if not usable or not low <= number <= high:
                raise DataError(
                    f"{where}: {label} must be a finite number from {low:g} to {high:g}, "
                    f"not {value!r}."
                )
            found[at] = float(number)
        return found

    def read_fixed(self, values: Any, *, sampling: bool) -> dict[int, float]:
        """As `read_values`, less the limits at which a parameter vanishes from the model."""
        held = self.read_values(values, "fixed")
        sds = {} if sampling else self.sds
        for at, value in held.items():
            if value == self.domain.lower[at] and self.domain.upper[at] == np.inf and at not in sds:
                raise DataError(
                    f"fixed: {self.labels[at]} must be above {value:g}. For that limit, fit the "
                    "simpler model that lacks it."
                )
        for at, value in held.items():
            ends = self.domain.lower[at], self.domain.upper[at]
            if at in self.hyperparameters and at not in self.sds and value in ends:
                raise DataError(
                    f"fixed: {self.labels[at]} must lie inside its range, not at {value:g}."
                )
        return held

    def split_extras(self, values: Any) -> dict[str, Any]:
        points = values.shape[:-1]
        return {
            e.name: values[..., self.groups[e.name]].reshape(points + e.shape) for e in self.extras
        }

    def _read_priors(self, priors: Any) -> dict[str, Prior]:
        if priors is not None and not isinstance(priors, Mapping):
            raise DataError("priors must be a dict from parts or labels to NumPyro distributions.")
        known = list(dict.fromkeys([*self.groups, *self.labels]))
        return {
            find_label(key, known, "priors"): Prior.of(prior, f"priors[{key!r}]")
            for key, prior in (priors or {}).items()
        }

    def _assign_priors(self) -> dict[int, Prior]:
        """The priors that are not the built-in normals. A label overrides its part."""
        by_group = {
            extra.name: Prior.of(extra.prior, extra.name)
            for extra in self.extras
            if extra.prior is not None and not isinstance(extra.prior, float | int)
        }
        by_group |= {name: prior for name, prior in self.given.items() if name in self.groups}
        assigned = {int(at): prior for name, prior in by_group.items() for at in self.groups[name]}
        labelled = {name: prior for name, prior in self.given.items() if name not in self.groups}
        return assigned | {self.labels.index(name): prior for name, prior in labelled.items()}

    def _narrow_to_priors(self) -> Support:
        lower, upper = self.domain.lower.copy(), self.domain.upper.copy()
        for at, prior in self.priors.items():
            lower[at], upper[at] = max(lower[at], prior.lower), min(upper[at], prior.upper)
            if not lower[at] < upper[at]:
                raise DataError(
                    f"priors: {prior} gives no weight to the values that {self.labels[at]} can "
                    f"take, {self.domain.lower[at]:g} to {self.domain.upper[at]:g}."
                )
        return Support(lower, upper)

    def describe_prior(self, at: int) -> str:
        if at in self.priors:
            return str(self.priors[at])
        for own, extra in self._unformulated:
            if at in own:
                ends = np.isfinite(self.domain)[:, at].sum()
                centre, scale = (
                    self.domain.unconstrain(self.start)[at],
                    ("", "log ", "logit ")[ends],
                )
                return (
                    "the model's own"
                    if extra.prior is None
                    else f"{scale}Normal({centre:.3g}, {extra.prior:g})"
                )
        if at in self.sds:
            return f"HalfNormal({self.sds[at]:.3g})"
        typical = np.concatenate([each.typical for _, each in self._scalings])[at]
        return f"Normal({round(typical, 2) + 0:g}, {COEFFICIENT_SD}), standardised"

    def prior_arrays(self) -> tuple[PriorArrays, tuple[Prior, ...]]:
        """The priors as arrays, and those that are not normal."""
        n, half_log_tau = self.size, math.log(math.tau) / 2
        # A model with no formulas can have thousands of parameters, and needs no square matrix.
        rows = np.zeros((n, n) if self.predictors else (0, n))
        centre, precision, constant = np.zeros(n), np.zeros(n), np.zeros(n)
        for group, scaling in self._scalings:
            rows[np.ix_(group, group)] = scaling.to_standard / COEFFICIENT_SD
            centre[group] = scaling.typical / COEFFICIENT_SD
        for at, scale in self.sds.items():
            rows[at, at] = 1 / scale
        for group, extra in self._unformulated:
            if isinstance(extra.prior, float | int):
                precision[group] = 1 / extra.prior
        other: dict[Prior, np.ndarray] = {}
        for at, prior in self.priors.items():
            rows[at : at + 1], centre[at], precision[at] = 0, 0, 0
            if prior.kind == "Normal" and len(rows) and self.domain.lower[at] == -np.inf:
                rows[at, at] = 1 / prior.arguments["scale"]
                centre[at] = prior.arguments["loc"] / prior.arguments["scale"]
            else:
                other.setdefault(prior, np.zeros(n, bool))[at] = True
                constant[at] = -prior.log_mass(self.support.lower[at], self.support.upper[at])
        scales = precision + (np.diag(rows) if len(rows) else 0)
        constant[scales > 0] = np.log(scales[scales > 0]) - half_log_tau
        masks = np.array(list(other.values()), bool).reshape(len(other), n)
        centres = np.where(precision > 0, self.domain.unconstrain(self.start), 0)
        arrays = PriorArrays(rows, centre[: len(rows)], precision, centres, constant, masks)
        return arrays, tuple(other)

    def steps(self, free: Bool[np.ndarray, " n"]) -> Float[np.ndarray, "n free"]:
        """Directions of one size in the free parameters, on their unconstrained scales.

        Among coefficients, they are uncorrelated and each moves the predictor by about 1.
        """
        steps = np.eye(self.size)
        for at, extra in self._unformulated:
            steps[at, at] = extra.step
        for at, scaling in self._scalings:
            if free[at].any():
                triangle = np.linalg.qr(scaling.root[:, free[at]], mode="r")
                steps[np.ix_(at[free[at]], at[free[at]])] = np.linalg.inv(triangle)
        return steps[:, free]

    def starting(self, held: Mapping[int, float]) -> Float[np.ndarray, " n"]:
        """The start, with some values given and the other coefficients making up for them."""
        values, free = self.start.copy(), np.ones(self.size, bool)
        values[list(held)], free[list(held)] = list(held.values()), False
        for at, scaling in self._scalings:
            if free[at].any() and not free[at].all():
                q, r = np.linalg.qr(scaling.root[:, free[at]])
                shift = scaling.root @ (self.start - values)[at]
                values[at[free[at]]] += np.linalg.solve(r, q.T @ shift)
        return values
