"""Each rate of a life cycle: a member's part at given covariates, or a formula of its own."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.core import parts
from jaxeco.core.links import Link
from jaxeco.core.specification import Specification
from jaxeco.core.sum_of_members import qualified
from jaxeco.data.cells import Cells
from jaxeco.effects.effect import array_module
from jaxeco.errors import DataError, Finding, choice, listing, nearest
from jaxeco.families.joint.pooling import Source
from jaxeco.families.joint.shares import Thing, Tie
from jaxeco.families.population.life_cycle import LifeCycle, rates_in
from jaxeco.families.population.member_times import UNEVEN, Borrowing
from jaxeco.families.population.records import PopulationRecords, RateGrid
from jaxeco.families.shared.users_part import Part, centre_of
from jaxeco.formula.encoding import Encoding
from jaxeco.io.names import find_column, label
from jaxeco.runtime.hosts import alone


class Rate(NamedTuple):
    name: str
    link: str
    centre: float = 0.0
    own: bool = False  # whether no member informs it
    # For one share of several: 1 for its own logit, -1 for each rival's, 0 for one not read.
    signs: tuple[int, ...] = ()

    def value(self, eta: Float[Any, "..."]) -> Float[Any, "..."]:
        """In NumPy or JAX. The outcome that has no logit is the reference."""
        if not self.signs:
            return Link(self.link).inverse(eta)
        xp, signs = array_module(eta), np.array(self.signs)
        own = xp.where(signs > 0, eta, 0).sum(-1, keepdims=True)
        return 1 / (xp.exp(-own[..., 0]) + xp.where(signs != 0, xp.exp(eta - own), 0).sum(-1))

    def part(self, grid: RateGrid) -> parts.Part:
        cells = grid.fitted
        used, weights = np.ones(cells.shape, bool), np.ones(cells.shape[0])
        return parts.Part(Link(self.link), cells, used, self.centre, weights, bool(self.signs))


class ReadRate(NamedTuple):
    rate: Rate
    grid: RateGrid
    source: Source
    tie: Tie | None
    step: float = 1.0  # how many of the rate's own units of time lie between two of the table's


def _require_known(name: str, grid: RateGrid, records: PopulationRecords, cure: str) -> None:
    for column, values in grid.by_time.iloc[:-1].items():
        for time in values.index[values.isna()][:1]:
            raise DataError(
                f"rates[{name!r}]: {column!r} is missing in {records.time} {time}. {cure}"
            )


def _own(name: str, part: Part, records: PopulationRecords) -> ReadRate:
    if part.per not in (None, "interval", "season", "occasion"):
        raise DataError(
            f"rates[{name!r}] has a value for each interval. Leave per={part.per!r} out."
        )
    encoding, table = Encoding(name, part.formula, alone), records.table
    cells = Cells.from_frame(
        table if "time" in table else table.assign(time=pd.Categorical(table.index))
    )
    columns = {
        x: cells.column(x, encoding.where).set_axis(table.index) for x in encoding.formula.columns
    }
    rate, grid = (
        Rate(name, part.link, centre_of(part), own=True),
        RateGrid(pd.DataFrame(columns, table.index)),
    )
    _require_known(name, grid, records, "Fill it in, in a row for that time.")
    return ReadRate(rate, grid, Source(encoding, rate.part(grid), np.ones(0), None, [], []), None)


def _signs(
    spec: Specification, part: str, row: pd.DataFrame, where: str
) -> tuple[tuple[int, ...], Cells]:
    """Which of a multinomial logit's runs is the share's own, and those runs' cells."""
    quantity = spec.member.quantity(part, Cells.from_frame(row))
    if len(quantity.index) != 1 or quantity.combine is None or not quantity.outcomes:
        raise DataError(
            f"{where}: say which {part} is meant, by giving {listing(quantity.outcomes)}."
        )
    combine, runs = quantity.combine, quantity.cells[part]
    slopes = jax.grad(lambda eta: combine({part: eta, **quantity.given}, {})[0])(
        np.zeros(runs.size)
    )
    return tuple(np.sign(slopes).astype(int).tolist()), runs


def _borrowed(
    name: str, member: str, part: str, given: Any, spec: Specification, records: PopulationRecords
) -> ReadRate:
    of = Borrowing(name, spec, part, records)
    where, predictor, index = of.where, of.predictor, records.times
    encoding = predictor.encoding.afresh()
    if not isinstance(given, Mapping) or any(np.ndim(x) or pd.isna(x) for x in given.values()):
        raise DataError(f'{where}: give one value for each covariate, as {{"juvenile": 1}}.')
    for column in (each for each in given if not of.cells.has(each)):
        raise DataError(
            f"{where}: {member!r} has no {column!r}. {nearest(column, of.cells.columns)}"
        )
    offsets = {column for each in encoding.formula.offsets for column in each.columns}
    held = predictor.holds.columns if predictor.holds else []
    columns, timed = {}, False
    for column in dict.fromkeys([*encoding.formula.columns, *held]):
        if (key := find_column(column, given, where)) is not None:
            columns[column] = pd.Series(given[key], index)
        elif column not in offsets and (values := of.through_time(column)) is not None:
            columns[column], timed = values, True
    constants = tuple(each for each in columns if find_column(each, given, where) is not None)
    of.require_times(member, read=timed)

    # An effect of groups that are not given, such as animals, is at a typical one.
    terms = list(zip(encoding.formula.random, predictor.effects_by_term, strict=True))
    known = [all(x in columns for each in term.places for x in each.columns) for term, _ in terms]
    typical = [x for (_, own), has in zip(terms, known, strict=True) if not has for x in own]
    for effect in (x for x in typical if of.time is None and len(index) - len(x.levels) in (0, 1)):
        raise DataError(
            f"{where}: {member!r} has an effect of {effect.factor} that may be of the times, but "
            f"no column {records.time!r} to match them by. Give its data that column."
        )
    kept = [each for each, has in zip(terms, known, strict=True) if has]
    encoding.formula = encoding.formula._replace(random=tuple(term for term, _ in kept))

    table, signs, outcomes = pd.DataFrame(columns, index), tuple[int, ...](), None
    if predictor.multinomial:
        signs, runs = _signs(spec, part, pd.DataFrame(dict(given), index=[0]), where)
        apart = [
            x for x in [*encoding.formula.columns, *held] if find_column(x, runs.factors, where)
        ]
        outcomes = pd.DataFrame({x: runs.column(x, where) for x in apart}, range(runs.size))
        table = table.drop(columns=apart, errors="ignore")
    for column in encoding.formula.columns:
        if column not in table and (outcomes is None or column not in outcomes):
            raise DataError(
                f"{where}: {member}.{part} depends on {column!r}, which the time does not settle. "
                f"Give its value, as ({qualified(member, part)!r}, {{{column!r}: ...}})."
            )
    at = [f"{key} = {label(value)}" for key, value in given.items()]
    at += dict.fromkeys(f"a typical {each.factor}" for each in typical)
    words = qualified(member, part) + (f" at {', '.join(at)}" if at else "")
    rate, grid = (
        Rate(name, predictor.link.name, signs=signs),
        RateGrid(table, constants, outcomes, words),
    )
    _require_known(name, grid, records, f"Fill it in, in {member!r} or in the table.")
    fixed = predictor.encoding.narrow(grid.fitted, np.array(True)).evaluate
    for atom in encoding.formula.fixed.atoms if predictor.holds is None else ():
        fixed(atom)  # which refuses a level that the member lacks
    effects = [[each.name for each in own] for _, own in kept]
    read = predictor.holds, predictor.encoding.coefficients, effects
    source = Source(encoding, rate.part(grid), np.ones(0), *read, borrows=True)
    tie = Thing(member, "part", part, ""), Thing("", "part", name, "")
    return ReadRate(rate, grid, source, tie, of.step(member, read=timed))


def unconverted(read: Mapping[str, ReadRate], cycle: LifeCycle) -> Iterator[Finding]:
    """Of rates in another unit of time than the table's, which the life cycle takes as they are."""
    powered = {x for each in (*cycle.survive, *cycle.recruit) for x in rates_in(each.value, "pow")}
    for name, each in read.items():
        if name not in powered and max(each.step, 1 / each.step) > UNEVEN:
            yield Finding(
                "formula_reading",
                f"The rate {name!r} is a chance for one unit of its member's time, and that member "
                f"has {each.step:g} of them between two times. Write {name} ^ {each.step:g} in the "
                "life cycle, or give the member intervals in the table's unit.",
            )


def reading_counts(read: Mapping[str, ReadRate], records: PopulationRecords) -> Iterator[Finding]:
    for name, each in read.items():
        if each.rate.own and find_column(records.count, list(each.grid.by_time), name):
            yield Finding(
                "lagged_response",
                f"The rate {name!r} takes the counts as a covariate that is known exactly. Their "
                "errors then pass for density dependence, and simulated data keep the real counts "
                "in its place, so gof() and bootstrap() do not hold. Use an independent index.",
            )


def read_rate(
    name: str, given: Any, members: Mapping[str, Specification], records: PopulationRecords
) -> ReadRate:
    if isinstance(given, Part):
        return _own(name, given, records)
    target, *at = given if isinstance(given, tuple | list) and given else [given]
    if not isinstance(target, str) or len(at) > 1:
        raise DataError(
            f'rates[{name!r}] must be a member\'s part with its covariates, as ("marks.survival", '
            f'{{"juvenile": 1}}), or a jaxeco.Part, not {given!r}.'
        )
    known = {
        qualified(member, x): (member, x) for member, own in members.items() for x in own.predictors
    }
    member, part = known[choice(f"rates[{name!r}]", target, known)]
    return _borrowed(name, member, part, at[0] if at else {}, members[member], records)
