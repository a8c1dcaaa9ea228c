"""The values at which a prediction holds the covariates that it is not about."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from jaxeco.core.predictor import needed
from jaxeco.core.quantities import Quantity
from jaxeco.core.specification import Specification
from jaxeco.data.cells import Cells
from jaxeco.data.summaries import number
from jaxeco.effects.effect import Effect
from jaxeco.effects.temporal import Temporal
from jaxeco.errors import DataError
from jaxeco.io.names import label
from jaxeco.results import wording


def _at_blank_rows(spec: Specification, quantity: str, count: int) -> Quantity | None:
    """A derived quantity for new rows with no columns: all that its cells have is the family's."""
    if quantity in spec.predictors and len(spec.member.quantity(quantity, None).cells) == 1:
        return None
    try:
        return spec.member.quantity(quantity, Cells.from_frame(pd.DataFrame(index=range(count))))
    except DataError:  # it takes no new rows, or only those that name some of its own
        return None


def accumulates(spec: Specification, quantity: str) -> bool:
    """Whether each new row rests on the other rows too, as the days of one life do."""
    one, two = (_at_blank_rows(spec, quantity, count) for count in (1, 2))
    if one is None or two is None:
        return False
    return any(two.cells[name].size > 2 * cells.size for name, cells in one.cells.items())


def _supplied(blank: Quantity | None, part: str, column: str) -> bool:
    """Whether the family fills a column in, other than to label outcomes that a row may pick."""
    return blank is not None and blank.cells[part].has(column) and column not in blank.index.names


class Covariates(NamedTuple):
    """What a prediction needs."""

    values: dict[str, pd.Series]  # each column, in the cells that were fitted
    factors: set[str]  # those that hold labels
    groups: dict[str, Effect]  # a random effect of each factor that has any
    summed: set[str]  # factors whose groups the quantity itself runs over, as richness does species

    @classmethod
    def of(cls, spec: Specification, quantity: str) -> "Covariates":
        found, blank = cls({}, set(), {}, set()), _at_blank_rows(spec, quantity, 1)
        for name in (blank or spec.member.quantity(quantity, None)).cells:
            grid, predictor = spec.family.parts(spec.data)[name], spec.predictors[name]
            for column, (values, is_factor) in predictor.encoding.fitted_values(grid.cells).items():
                if not _supplied(blank, name, column):
                    found.values[column] = values[needed(grid, predictor.held).ravel()]
                    found.factors.update([column] * is_factor)
            effects = sorted(predictor.effects, key=lambda each: isinstance(each, Temporal))
            for effect in (each for each in effects if each.grouped):
                if all(_supplied(blank, name, column) for column in effect.columns):
                    found.summed.add(effect.factor)
                else:
                    found.groups[effect.factor] = effect
        return found

    def times(self) -> dict[str, pd.Series]:
        """The levels of each column that a temporal effect runs along: numbers, if they are."""
        temporal = (x for x in self.groups.values() if isinstance(x, Temporal))
        return {x.factor: x.times() for x in temporal if x.columns == (x.factor,)}

    def typical(self) -> dict[str, Any]:
        """The mean of a number, and the commonest of labels."""
        return {
            name: each.mode().iloc[0] if name in self.factors else each.astype(float).mean()
            for name, each in self.values.items()
        }

    def discrete(self) -> dict[str, pd.Series]:
        """The factors, and the numbers that have just two values."""
        values = self.values.items()
        return {name: x for name, x in values if name in self.factors or x.nunique() == 2}

    def combinations(self) -> pd.DataFrame:
        """The discrete values that occur together, in order."""
        columns = self.discrete()
        found = pd.DataFrame(columns).dropna().drop_duplicates()
        return found.sort_values(list(columns)).reset_index(drop=True)

    def levels(self) -> dict[str, tuple[str, ...]]:
        """Those of each column that names a random effect's groups by itself."""
        return {
            x.columns[0]: x.terms[0].levels for x in self.groups.values() if len(x.columns) == 1
        }


def shown(value: Any) -> str:
    if not isinstance(value, float):
        return label(value)
    # The mean of a centred covariate is rounding error, and that of years needs its decimals.
    return f"{value:.6g}" if abs(value) >= 1000 else number(round(value, 12) + 0.0)


def held_in_words(spec: Specification, held: Mapping[str, Any]) -> str:
    pairs = (f"{wording.covariate(spec, name)} = {shown(value)}" for name, value in held.items())
    return ", ".join(pairs)
