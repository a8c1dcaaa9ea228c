"""One data set, with its family and the designs of its formulas."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, Self

import numpy as np

from jaxeco.core.family import Family
from jaxeco.core.holds import read_holds
from jaxeco.core.missing import complete_cases
from jaxeco.core.observed import Observed
from jaxeco.core.parts import D
from jaxeco.core.predictor import Places, Predictor
from jaxeco.core.quantities import Quantity
from jaxeco.data.cells import Cells
from jaxeco.errors import DataError, choice
from jaxeco.formula.encoding import Encoding
from jaxeco.runtime.hosts import gather_for


@dataclass(frozen=True, eq=False)
class Member(Generic[D]):
    family: Family[D]
    data: D
    predictors: dict[str, Predictor]
    observed: Observed

    @classmethod
    def of(
        cls, family: Family[D], data: D, formulas: Mapping[str, str], missing: str, hold: Any
    ) -> Self:
        """The formulas read against the data, less the observations that `missing` drops."""
        gather = gather_for(data)
        encodings = {name: Encoding(name, text, gather) for name, text in formulas.items()}
        holds = {} if hold is None else read_holds(hold, parts := family.parts(data), gather)
        for name, each in holds.items():
            free = np.isnan(each.values(parts[name].cells)) & parts[name].used
            if not any(gather(bool(free.any()))):
                encodings[name] = Encoding(name, "~ 0", gather)
        data = complete_cases(family, data, encodings, missing, holds)
        observed, predictors, places = family.observe(data), {}, Places()
        for name, part in family.parts(data).items():
            if not any(gather(bool(part.used.any()))):
                raise DataError(f"No observation is left that says anything about {name}.")
            predictors[name] = Predictor(
                encodings[name], part, observed.weights, places, gather, holds.get(name)
            )
        return cls(family, data, predictors, observed)

    def quantity(self, name: str, rows: Cells | None) -> Quantity:
        """How to predict something for new rows, or for the data's own, and how to add it up."""
        family, data = self.family, self.data
        quantity = family.quantity(data, choice("part", name, family.quantities(data)), rows)
        at_risk = functools.partial(family.at_risk, data, name, quantity.grid)
        return quantity._replace(
            never_added=family.never_added(data), at_risk=at_risk if rows is None else None
        )
