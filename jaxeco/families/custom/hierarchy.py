"""A NumPyro model whose random effects u maximum likelihood integrates out.

The engine integrates over standard normals z. So each effect is given to it as u = size z, on its
unconstrained scale, and the study's term trades the normal density for the model's own:

    log p(u | theta) + log |du/dz| - log phi(z).
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxeco.core.about import About
from jaxeco.core.fitted import Fitted
from jaxeco.core.links import IDENTITY
from jaxeco.core.member import Member
from jaxeco.core.parameters import Parameters
from jaxeco.core.parts import Arrays, Extra, Part
from jaxeco.core.predictor import Places, Pooled, Predictor
from jaxeco.core.protocols import StudyTerm
from jaxeco.core.quantities import Quantity, Variable
from jaxeco.core.specification import Specification
from jaxeco.data.cells import Cells, Column
from jaxeco.effects.effect import ByLevel, Effect, Loading, Term, Theta, Transform
from jaxeco.effects.grouped import ByGroup
from jaxeco.errors import Finding
from jaxeco.families.custom.numpyro_family import ANY, NoArrays, NumPyroModel
from jaxeco.families.custom.sites import (
    UNBOUNDED,
    Function,
    Sites,
    is_unknown,
    log_jacobian,
    log_prob,
    support_of,
)
from jaxeco.formula.encoding import Encoding
from jaxeco.formula.expressions import Evaluator
from jaxeco.runtime.hosts import alone

_ELEMENT = "element"


@jax.tree_util.register_static
@dataclass(frozen=True)
class Stretch(Transform):
    count: int
    factor: float

    diagonal = True

    @property
    def size(self) -> int:
        return self.count

    def __call__(self, theta: Theta, z: ByLevel) -> ByLevel:
        return self.scales(theta) * z

    def scales(self, theta: Theta) -> Float[Any, "... 1"]:
        return theta.sum(-1, keepdims=True) + self.factor  # it has no hyperparameters


class Elements(Effect):
    """The elements of one site."""

    grouped = False

    def __init__(self, unknown: Extra, size: float) -> None:
        self.name, self.factor, self.columns, self._size = _ELEMENT, _ELEMENT, (_ELEMENT,), size
        self.levels = tuple(",".join(map(str, at)) for at in np.ndindex(unknown.shape))
        self.hyperparameters, self.transform = (), Stretch(len(self.levels), size)

    @property
    def terms(self) -> tuple[Term, ...]:
        return (Term(self.name, self.levels, None),)

    def loadings(self, evaluate: Evaluator, *, known: bool) -> tuple[Loading, ...]:
        index = evaluate.cells.column(_ELEMENT, evaluate.where).to_numpy()
        return (Loading(np.full(len(index), 1 / self._size), index),)


def _cells(unknown: Extra) -> Cells:
    count = math.prod(unknown.shape)
    return Cells(
        {_ELEMENT: pd.RangeIndex(count)}, {_ELEMENT: Column(pd.Series(range(count)), (_ELEMENT,))}
    )


@dataclass(frozen=True, eq=False)
class Hierarchy(NumPyroModel, StudyTerm):
    """It is compared by identity, as its function is."""

    sites: Sites

    __eq__, __hash__ = object.__eq__, object.__hash__

    @property
    def _effects(self) -> list[Extra]:
        return [each for each in self.sites.unknowns if each.name in self.sites.effects]

    def about(self, data: Sites) -> About:
        words = dict.fromkeys(data.effects, "a random effect, on its unconstrained scale")
        return super().about(data)._replace(no_maximum="", formulas=words)

    def parts(self, data: Sites) -> dict[str, Part]:
        every = ((each.name, _cells(each)) for each in self._effects)
        return {k: Part(IDENTITY, x, np.ones(x.size, bool), 0, np.ones(x.size)) for k, x in every}

    def extras(self, data: Sites) -> tuple[Extra, ...]:
        return tuple(each for each in data.unknowns if each.name not in data.effects)

    def _free(self, eta: Arrays, unknown: Extra) -> Array:
        return self.sites.effects[unknown.name] * eta[unknown.name].reshape(unknown.shape)

    def _unknowns(self, eta: Arrays | None, extras: Arrays) -> Arrays:
        """With no `eta`, the effects are at their starts, for what does not depend on them."""
        return {
            x.name: jnp.asarray(x.start)
            if eta is None
            else support_of(x).constrain(self._free(eta, x))
            for x in self._effects
        } | dict(extras)

    def _log_priors(self, unknowns: Arrays, *, random: bool) -> Array:
        trace, own = (
            self._run(unknowns)[0],
            [x for x in unknowns if (x in self.sites.effects) == random],
        )
        sites = (trace[name.removesuffix(UNBOUNDED)] for name in own)
        priors = sum(log_prob(site).sum() for site in sites if is_unknown(site))
        return priors + log_jacobian(trace, {name: unknowns[name] for name in own})

    def loglik(self, eta: Arrays, extras: Arrays, obs: NoArrays) -> Float[Array, " terms"]:
        return super().loglik({}, self._unknowns(eta, extras), obs)

    def study_loglik(self, eta: Arrays, extras: Arrays, obs: Any) -> Float[Array, ""]:
        total = self._log_priors(self._unknowns(eta, extras), random=True)
        for each in self._effects:
            stretch = np.log(self.sites.effects[each.name] * math.tau**0.5)
            total += support_of(each).log_jacobian(self._free(eta, each)).sum()
            total += (stretch + eta[each.name] ** 2 / 2).sum()
        return total

    def log_prior(self, extras: Arrays) -> Float[Array, ""]:
        return self._log_priors(self._unknowns(None, extras), random=False)

    def variables(self, data: Sites) -> dict[str, Variable]:
        return {name: x for name, x in super().variables(data).items() if name not in data.random}

    def report(self, extras: Arrays) -> Arrays:
        return super().report(self._unknowns(None, extras))

    def quantities(self, data: Sites) -> tuple[str, ...]:
        return (*data.reported, *(each.name for each in self._effects if not each.hidden))

    def quantity(self, data: Sites, name: str, rows: Cells | None) -> Quantity:
        """A site that reads the effects has them all as the runs of each of its rows."""
        own = {each.name: each for each in self._effects}
        if rows is not None or name not in (*data.random, *own):
            return super().quantity(data, name, rows)
        index = pd.RangeIndex(math.prod(own[name].shape if name in own else data.reported[name]))
        cells = {each.name: _cells(each).crossed(row=index) for each in self._effects}

        def value(eta: Arrays, extras: Arrays) -> Array:
            def one(effects: Arrays, row: Array) -> Array:
                return jnp.ravel(self._run(self._unknowns(effects, extras))[0][name]["value"])[row]

            return jax.vmap(one, -1)(
                {x: eta[x].reshape(-1, len(eta[" row"])) for x in own}, eta[" row"]
            )

        low, high = (
            [*map(np.ravel, support_of(own[name]))] if name in own else data.bounds.get(name, ANY)
        )
        given, grid = {" row": np.asarray(index)}, Cells({"row": index}, {})
        return Quantity(IDENTITY, cells, index, value, given=given, rows=grid, bounds=(low, high))

    def checks(self, fit: Fitted[Sites]) -> list[Finding]:
        return [
            Finding(
                "little_replication",
                f"Little replication: {each.name} has {math.prod(each.shape)} value(s). Maximum "
                "likelihood then gives intervals that are too narrow for their mean and their "
                "spread. Use sample().",
            )
            for each in self._effects
            if fit.variables is None and math.prod(each.shape) < ByGroup.enough
        ]


def integrated(function: Function | None, sites: Sites) -> Specification:
    family, places, predictors = Hierarchy(function, sites), Places(), {}
    observed, unknowns = family.observe(sites), {each.name: each for each in sites.unknowns}
    for name, part in family.parts(sites).items():
        encoding = Encoding(name, f"~ 0 + (1|{_ELEMENT})", alone)
        given = Pooled({0: [Elements(unknowns[name], sites.effects[name])]}, coefficients=False)
        predictors[name] = Predictor(encoding, part, observed.weights, places, alone, None, given)
    parameters = Parameters(predictors, family.extras(sites))
    spec = Specification(Member(family, sites, predictors, observed), parameters, [], None)
    return spec.with_effects(parameters.effects)
