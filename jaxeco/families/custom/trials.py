"""Trials of a user's function: what it reads and gives, and its faults, in their terms."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.core import evaluation
from jaxeco.core.links import Link
from jaxeco.core.parts import Arrays
from jaxeco.distributions import one_record
from jaxeco.distributions.base import Marginal
from jaxeco.errors import DataError, listing
from jaxeco.families.custom.calling import Call, UnitArrays
from jaxeco.families.custom.family import Custom, OwnState
from jaxeco.families.custom.layouts import Layout
from jaxeco.io.names import label
from jaxeco.runtime.programs import Program

_JITTER = 0.3  # on the link scales
# fmt: off
_PLAIN = {
    "add", "sub", "mul", "div", "neg", "pow", "integer_pow", "square", "sqrt", "exp", "expm1",
    "log", "log1p", "logistic", "erf", "erfc", "abs", "min", "max", "eq", "ne", "lt", "le", "gt",
    "ge", "and", "or", "not", "select_n", "iota", "broadcast_in_dim", "reshape", "squeeze",
    "transpose", "slice", "concatenate", "stack", "pad", "reduce_sum", "convert_element_type",
    "jit", "pjit",
}
# fmt: on
_A_COUNT = 5  # any size of table will do to try a count's posterior
_CODES = 6  # of the records, for which a NaN might be taken


class Learnt(NamedTuple):
    """All that a saved file needs to know of the function."""

    reads: dict[str, tuple[tuple[int, ...], tuple[int, ...]]]  # see `OwnPart`
    state: tuple[bool, int | None, int] | None  # see `OwnState`
    takes_nan: bool


class _Outcome(NamedTuple):
    loglik: Any
    gradient: dict[str, Any]
    faults: dict[tuple[str, str, str], Any]
    absent: Any
    chances: Any  # from a `posterior` that the user wrote


@functools.partial(Program, brief=lambda _: True)
def _try(static: tuple[Call, int], eta: Arrays, obs: UnitArrays) -> _Outcome:
    call, times = static
    loglik, pull = jax.vjp(lambda eta: call.loglik(eta, obs), eta)

    def look(given: Any, y: Array) -> tuple[Any, ...]:
        own = hasattr(given, "posterior") and not isinstance(given, Marginal)
        chances = one_record.posterior(given, y, _A_COUNT, times) if own else None
        return one_record.faults(given), one_record.is_absent(given), chances

    return _Outcome(loglik, pull(jnp.ones_like(loglik))[0], *call.each(look, eta, obs))


def _primitives(jaxpr: Any) -> Iterator[str]:
    for each in jaxpr.eqns:
        yield each.primitive.name
        for inner in (x for x in each.params.values() if hasattr(x, "eqns")):
            yield from _primitives(inner)


def _sized(shape: tuple[int, ...]) -> str:
    return f"{' x '.join(map(str, shape))} numbers" if shape else "one number"


class Trials:
    def __init__(self, family: Custom, data: Any) -> None:
        self.family, self.data, self.call = family, data, family.call
        self.layout: Layout = family.layout(data)
        self.obs: UnitArrays = evaluation.observations(family.observe(data))
        self.unit, rng = next(iter(self.layout.cells.axes)), np.random.default_rng(0)
        shapes = {each.name: np.roll(self.layout.grid(each.per).shape, -1) for each in family.own}
        self.start = {each.name: np.full(shapes[each.name], each.centre) for each in family.own}
        self.near = {name: x + rng.normal(0, _JITTER, x.shape) for name, x in self.start.items()}

    def _at(self, eta: Arrays, obs: UnitArrays) -> _Outcome:
        return _try.fetch((self.call, self.layout.times), eta, obs)

    def learn(self) -> Learnt:
        opaque, state = self._shapes()
        self.call.function.plain = not opaque and self._is_plain()
        takes_nan = not opaque or self._takes_nan()
        if not takes_nan and not self.layout.times:
            self.call = replace(self.call, lengths=visits_made(self.layout))
            self._shapes()
        elif not takes_nan:
            refuse_gaps(self.layout)
        start, near = (self._at(each, self.obs) for each in (self.start, self.near))
        self._require_valid(start, near)
        self._refuse_reading_the_unknown(near)
        if state is not None and near.chances is not None:
            self._require_chances(state, near.chances)
        if state is not None and near.absent is not None and near.absent.all(-1).sum() == 1:
            state = state._replace(absent=int(near.absent.all(-1).argmax()))
        return Learnt(self._reads(start, near), state and tuple(state), takes_nan)  # type: ignore[arg-type]

    def _shapes(self) -> tuple[bool, OwnState | None]:
        """Whether its distribution is opaque, and its latent state. Nothing is computed."""
        seen, times = dict[str, Any](), self.layout.times

        def look(given: Any, y: Array) -> Array:
            if not hasattr(given, "log_prob"):
                raise DataError(
                    f"custom: the function returned a {type(given).__name__}. It must return the "
                    f"distribution of one {self.unit}'s record, as in jaxeco.distributions."
                )
            if not one_record.fits(given, y.shape):
                raise ValueError(
                    f"its {type(given).__name__} is of {_sized(given.shape())}, but a record is "
                    f"{_sized(y.shape)}."
                )
            chances = one_record.posterior(given, y, _A_COUNT, times)
            steps = len(y) if one_record.is_chain(given) else times
            if chances is not None and chances.shape[:-1] in ((), (steps,)):
                size = None if one_record.is_unbounded(given) else chances.shape[-1]
                seen["state"] = OwnState(chances.ndim > 1, size, 0)
            seen["opaque"] = one_record.opaque(given, y)
            return jnp.sum(one_record.log_prob(given, y))

        try:
            with jax.enable_x64(True):
                jax.eval_shape(lambda *given: self.call.each(look, *given), self.start, self.obs)
        except jax.errors.JAXTypeError as error:
            raise DataError(
                f"custom: the function must work on JAX's arrays ({type(error).__name__}). Use "
                "jax.numpy in place of numpy and math, and jax.numpy.where in place of if."
            ) from error
        except (TypeError, ValueError, IndexError) as error:
            if str(error).startswith("custom:"):
                raise
            raise DataError(f"custom: {self._given()}. With those, {error}") from error
        return seen["opaque"], seen.get("state")

    def _is_plain(self) -> bool:
        with jax.enable_x64(True):
            own = jax.make_jaxpr(lambda *x: self.call.each(lambda *_: 0, *x))(self.start, self.obs)
        return {*_primitives(own.jaxpr)} <= _PLAIN

    def _given(self) -> str:
        pers = [(each.name, each.per) for each in self.family.own] + [*self.family.covariates]
        sizes = (f"{x} (per {per}) is {_sized(self.layout.grid(per).shape[1:])}" for x, per in pers)
        return f"for one {self.unit}, {', '.join(sizes)}"

    def _takes_nan(self) -> bool:
        """Whether the last observation, made missing, gives a term that is no value's own.

        Where the records are 0 or 1, it must hold the chances of both.
        """
        last, seen = (-1,) * (self.obs.y.ndim - 1), np.unique(np.nan_to_num(self.obs.y))

        def with_last(value: float) -> _Outcome:
            y = np.array(self.obs.y)
            y[last] = value
            return self._at(self.near, self.obs._replace(y=y))

        ours = with_last(np.nan)
        others = [with_last(x).loglik for x in np.unique([0, *seen[:_CODES], seen[-1]])]
        finite = all(np.isfinite(each).all() for each in jax.tree.leaves(ours[:2]))
        by_visit = (x.name for x in self.family.own if x.per == self.layout.pers[-1])
        ignored = not any(ours.gradient[name][last].any() for name in by_visit)
        own = not any(np.allclose(ours.loglik, each, 0, 1e-12) for each in others)
        # A record with nothing else in it may have no meaning.
        told = (self.obs.y > 0).reshape(-1, len(ours.loglik))[:-1].any(0)
        short = ours.loglik < np.logaddexp.reduce(others) - 1e-6
        return finite and ignored and own and not ({*seen} <= {0, 1} and short[told].any())

    def _require_chances(self, state: OwnState, chances: Float[np.ndarray, "... units"]) -> None:
        """Of a user's own `posterior`, after `one_record` has given it an axis of states."""
        known = np.moveaxis(chances, -2, 0)[:, np.isfinite(chances).all(-2)]
        valid = (known > -1e-6).all() and np.allclose(known.sum(0), 1, 0, 1e-4)
        # One chance for each time is read as that of presence then.
        by_time = state.in_time and state.size == 2
        if not valid or (by_time and np.allclose(chances[:, 1].sum(0), 1, 0, 1e-9)):
            raise DataError(
                "custom: posterior(y) must give the chance of presence, or the chances of each "
                "state, of which the first is absence. An axis of times, if any, comes first. "
                "With as many states as times, give a row of the states' chances for each time."
            )

    def _require_valid(self, start: _Outcome, near: _Outcome) -> None:
        units = self.layout.cells.units
        values = ", ".join(
            f"{x.name} = {Link(x.link).inverse(x.centre):.3g}" for x in self.family.own
        )
        at, cure = f"at the starting values, {values}", "or give a Part another start="
        for (kind, name, rule), broken in start.faults.items():
            broken = broken | (near.faults[kind, name, rule] & (rule == one_record.SUMS))
            if broken.any():
                when = "" if rule == one_record.SUMS else f" {at}"
                raise DataError(
                    f"custom: {name} of the function's {kind} must be {rule}, but is not for "
                    f"{units.place(int(broken.argmax()))}{when}. "
                    + (
                        "Add any outcome that is left out."
                        if not when
                        else f"Check the links, {cure}."
                    )
                )
        for unit in np.flatnonzero(~np.isfinite(start.loglik))[:1]:
            record = " ".join(map(label, self.layout.y[unit].ravel()[:30]))
            raise DataError(
                f"custom: the log-likelihood is {start.loglik[unit]} for {units.place(unit)}, "
                f"whose record is {record}, {at}. Check that the distribution can give it, {cure}."
            )
        for name, gradient in start.gradient.items():
            for cell in np.argwhere(~np.isfinite(gradient))[:1]:
                raise DataError(
                    f"custom: the log-likelihood's slope in {name} is not finite for "
                    f"{units.place(cell[-1])}, {at}. A rate or a chance that is a part times 0 "
                    "does that: write a plain 0, or use numpyro.distributions.Delta(0)."
                )

    def _refuse_reading_the_unknown(self, near: _Outcome) -> None:
        """A visit that was not made has no parts or covariates, nor has a blank a value."""
        unknown = {name: np.isnan(x) for name, x in self.family.known(self.data).items()}
        for name, per, *_ in [*self.family.covariates, *((x.name, x.per) for x in self.family.own)]:
            if name in unknown and unknown[name].any():
                values, blank = self.obs.covariates[name], np.moveaxis(unknown[name], 0, -1)
                others = (np.where(blank, x, values) for x in (values.min(), values.max()))
                tried = (
                    self.obs._replace(covariates=self.obs.covariates | {name: x}) for x in others
                )
                logliks = [self._at(self.near, each).loglik for each in tried]
                moved = ~np.isclose(logliks, near.loglik, 0, 1e-9).all(0)
                read = np.moveaxis(blank & moved, -1, 0)
            elif name not in unknown and per == "visit":
                slopes = np.moveaxis(near.gradient[name], -1, 0)
                read = (np.abs(slopes) > 1e-9) & ~self.layout.observed(per)
            else:
                continue
            if read.any():
                place = self.layout.grid(per).place(int(read.argmax()))
                raise DataError(
                    f"custom: the likelihood reads {name!r} at {place}, which was not made. Only "
                    "its own record may depend on a visit's value. For what goes on unobserved, "
                    'give the survey seasons, and use per="season" or "interval".'
                    if per == "visit"
                    else f"custom: the likelihood reads {name!r} at {place}, where it is missing. "
                    "Fill it in."
                )

    def _reads(self, *outcomes: _Outcome) -> dict[str, Any]:
        reads = {}
        for name, _, per, *_ in self.family.own:
            slopes = np.moveaxis(np.nan_to_num([each.gradient[name] for each in outcomes]), -1, 1)
            # Rounding leaves a trace of a slope in chances that only sum to 1.
            moves = (np.abs(slopes) > 1e-13).any(0)
            if not moves.any():
                raise DataError(
                    f"custom: the likelihood does not depend on {name}. Use it in the function's "
                    f"distribution, or take it out. The parts are {listing(self.start)}."
                )
            if per in ("season", "interval", "occasion"):
                situations = np.unique(self.layout.situations(per)[moves])
                reads[name] = (
                    tuple(situations.tolist()),
                    tuple(np.flatnonzero(moves.any(0)).tolist()),
                )
        return reads


def visits_made(layout: Layout) -> tuple[int, ...]:
    """The numbers of visits that the sites had."""
    counts = np.unique((~np.isnan(layout.y)).sum(1))
    return tuple(counts[counts > 0].tolist())


def refuse_gaps(layout: Layout) -> None:
    """For a distribution that cannot take NaN, in a record that runs through time."""
    missing = np.isnan(layout.y)
    for cell in np.flatnonzero(missing)[:1]:
        raise DataError(
            f"custom: there is no observation at {layout.cells.place(cell)}, and the function's "
            "distribution does not leave out a NaN. Make its log_prob do so, or build it from "
            "jaxeco.distributions, or from NumPyro's with to_event and mixtures, which can."
        )
