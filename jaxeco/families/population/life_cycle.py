"""A life cycle: stages, and arithmetic on named rates for their survival and recruitment."""

import ast
import math
import numbers
import operator
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxeco.core.parts import Arrays
from jaxeco.effects.effect import array_module
from jaxeco.errors import DataError, nearest
from jaxeco.formula.expressions import parse, tokenize
from jaxeco.io.names import label
from jaxeco.kernels.kalman import Dynamics

# A number, a rate's name, or an operation's name followed by its arguments.
Arithmetic = float | str | tuple[Any, ...]
_OPERATIONS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "pow"}
_FUNCTIONS = ("exp", "log", "sqrt")
_SQUARINGS = 30
_MOST_ANIMALS = 1e15


def read_arithmetic(given: Any, rates: Iterable[str], where: str) -> Arithmetic:
    if isinstance(given, numbers.Real) and not isinstance(given, bool) and math.isfinite(given):
        return float(given)
    if not isinstance(given, str):
        raise DataError(f'{where} must be a number, or text such as "f * sj / 2", not {given!r}.')
    expression, known = parse(tokenize(given, where), given, where), list(rates)

    def read(node: ast.expr) -> Arithmetic:
        match node:
            case ast.Constant(value=float(number)):
                return number
            case ast.Name(id=name):
                if (rate := expression.columns[int(name[1:])]) not in known:
                    raise DataError(f"{where}: there is no rate {rate!r}. {nearest(rate, known)}")
                return rate
            case ast.BinOp(left=left, op=action, right=right):
                return _OPERATIONS[type(action)], read(left), read(right)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return "sub", 0.0, read(operand)
            case ast.Call(func=ast.Name(id=name), args=[only], keywords=[]) if name in _FUNCTIONS:
                return name, read(only)
        raise DataError(
            f"{where}: {given!r} may hold only rates, numbers, + - * / ^, exp, log, sqrt."
        )

    return read(expression.tree)


def evaluate(arithmetic: Arithmetic, rates: Arrays) -> Any:
    """In NumPy or JAX."""
    if not isinstance(arithmetic, tuple):
        return rates[arithmetic] if isinstance(arithmetic, str) else np.float64(arithmetic)
    name, arguments = arithmetic[0], [evaluate(each, rates) for each in arithmetic[1:]]
    return getattr(array_module(*arguments) if name in _FUNCTIONS else operator, name)(*arguments)


def rates_in(arithmetic: Arithmetic, under: str | None = None) -> Iterator[str]:
    """All of them, or those inside the operation `under`."""
    if isinstance(arithmetic, tuple):
        under = None if arithmetic[0] == under else under
        yield from (name for each in arithmetic[1:] for name in rates_in(each, under))
    elif isinstance(arithmetic, str) and under is None:
        yield arithmetic


class Entry(NamedTuple):
    source: int | None  # None for animals that arrive from outside, whatever the population is
    target: int
    value: Arithmetic
    text: str


class LifeCycle(NamedTuple):
    stages: tuple[str, ...]
    survive: tuple[Entry, ...]
    recruit: tuple[Entry, ...]

    @classmethod
    def read(cls, survive: Any, recruit: Any, rates: Iterable[str]) -> "LifeCycle":
        given = {"survive": survive or {}, "recruit": recruit or {}}
        for name, entries in given.items():
            pairs = isinstance(entries, Mapping) and all(
                isinstance(key, tuple) and len(key) == 2 and key[1] is not None for key in entries
            )
            if not pairs or (name == "survive" and any(key[0] is None for key in entries)):
                raise DataError(
                    f'{name} must be a dict by (from, to), as {{("young", "adult"): "sj"}}.'
                )
        keys = [key for entries in given.values() for key in entries]
        stages = tuple(dict.fromkeys(label(x) for key in keys for x in key if x is not None))
        if not stages:
            raise DataError("The life cycle is empty. Give survive= or recruit=, or both.")
        targets = [label(key[1]) for key in keys]
        for stage in (each for each in stages if each not in targets):
            raise DataError(
                f"No animal ever enters the stage {stage!r}. {nearest(stage, targets)} Correct its "
                "name, or add an entry that leads to it."
            )

        def entry(name: str, key: tuple[Any, Any], value: Any) -> Entry:
            source = None if key[0] is None else stages.index(label(key[0]))
            arithmetic = read_arithmetic(value, rates, f"{name}[{key!r}]")
            return Entry(source, stages.index(label(key[1])), arithmetic, str(value))

        own = (tuple(entry(name, *each) for each in x.items()) for name, x in given.items())
        return cls(stages, *own)

    @property
    def ends(self) -> list[str]:
        """The stages that no animal leaves, except by dying."""
        left = {each.source for each in (*self.survive, *self.recruit)}
        return [stage for k, stage in enumerate(self.stages) if k not in left]

    @property
    def arrivals(self) -> list[Entry]:
        return [each for each in self.recruit if each.source is None]

    def dynamics(self, rates: Arrays, like: Float[Any, "*times"]) -> Dynamics:
        """From the rates' values, which broadcast against `like`. In NumPy or JAX."""
        xp, unit = array_module(like), np.eye(len(self.stages), dtype=like.dtype)

        def total(entries: Iterable[Entry], shape: tuple[int, ...]) -> Any:
            summed = xp.zeros(like.shape + shape, like.dtype)
            for source, target, value, _ in entries:
                place = unit[target] if source is None else np.outer(unit[source], unit[target])
                own = xp.asarray(evaluate(value, rates), like.dtype)
                summed = summed + own.reshape(own.shape + (1,) * len(shape)) * place
            return summed

        born = (each for each in self.recruit if each.source is not None)
        return Dynamics(
            total(self.survive, unit.shape),
            total(born, unit.shape),
            total(self.arrivals, unit.shape[:1]),
        )

    def require_valid(self, rates: Arrays, when: str) -> None:
        """Refuse rates that make an entry negative, or a stage's survival more than certain."""
        with np.errstate(all="ignore"):
            for name, entries in (("survive", self.survive), ("recruit", self.recruit)):
                for each in (x for x in entries if not np.all(evaluate(x.value, rates) > -1e-9)):
                    raise DataError(
                        f"{name}: {each.text!r} can be negative or undefined {when}. Write it so "
                        "that it cannot, as with a rate whose link is log or logit."
                    )
            for k, stage in enumerate(self.stages):
                own = [each for each in self.survive if each.source == k]
                if (most := np.max(sum(evaluate(each.value, rates) for each in own))) > 1 + 1e-9:
                    raise DataError(
                        f"survive: the chances out of {stage!r}, "
                        f"{' + '.join(x.text for x in own)}, "
                        f"can add up to over 1 ({most:.3g}) {when}. Split one survival among the "
                        'fates, as "s * g" and "s * (1 - g)", and put new animals in recruit=.'
                    )


def step(
    rng: np.random.Generator, animals: Int[np.ndarray, "... stages"], rates: Dynamics
) -> Int[np.ndarray, "... stages"]:
    """Whole animals, one time later. In NumPy."""
    chances = np.clip(rates.survival, 0, 1) * (1 - 1e-9)
    fates = rng.multinomial(animals, np.concatenate([chances, 0 * chances[..., :1]], -1))
    expected = (animals[..., None] * rates.recruitment).sum(-2) + rates.arrivals
    born = rng.poisson(np.clip(expected, 0, _MOST_ANIMALS))
    return np.minimum(fates[..., :-1].sum(-2) + born, int(_MOST_ANIMALS))


class Dominant(NamedTuple):
    """A projection matrix's dominant eigenvalue, and its vectors."""

    growth: Float[Array, "..."]
    structure: Float[Array, "... stages"]  # which sums to 1
    value: Float[Array, "... stages"]  # reproductive value, whose product with that is 1


def dominant(matrix: Float[Array, "... stages stages"]) -> Dominant:
    """By squaring. With the identity added, even a life cycle that is periodic converges."""

    def squared(power: Array, _: None) -> tuple[Array, None]:
        power = power / power.sum((-2, -1), keepdims=True)
        return power @ power, None

    power = jax.lax.scan(squared, matrix + jnp.eye(matrix.shape[-1]), None, _SQUARINGS)[0]
    structure, value = power.sum(-2) / power.sum((-2, -1))[..., None], power.sum(-1)
    value = value / (value * structure).sum(-1, keepdims=True)
    return Dominant(jnp.einsum("...i,...ij,...j->...", structure, matrix, value), structure, value)
