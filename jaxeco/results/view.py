"""A fit as plots see it: its numbers, and the calls that summarise them."""

from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.core.candidates import left_out
from jaxeco.core.parts import NO_ARRAYS, D
from jaxeco.core.specification import Point, Specification
from jaxeco.inference.optimise.estimation import Estimate
from jaxeco.results.checks.goodness import GoodnessOfFit
from jaxeco.results.latent.totals import Totals


class FitView(NamedTuple, Generic[D]):
    spec: Specification[D]
    points: Point
    method: str
    parameters: Callable[[float], pd.DataFrame]  # the summary's four columns, at a level
    predict: Callable[..., pd.DataFrame]
    latent: Callable[..., pd.DataFrame]
    gof: Callable[..., GoodnessOfFit]
    residuals: Callable[..., pd.Series]
    totals: Callable[[list[str], float], Totals]  # of the latent states: by, and at a level
    latent_draws: Callable[..., Any]
    forecast: Callable[..., Any]
    estimate: Estimate | None
    chains: Float[np.ndarray, "chains draws labels"] | None = None
    variables: Mapping[str, np.ndarray] = NO_ARRAYS  # at each draw
    models: pd.DataFrame | None = None

    @property
    def data(self) -> D:
        return self.spec.data

    @property
    def left_out(self) -> dict[str, list[str]]:
        """The terms that were fixed at 0, as "part[term]", with their coefficients' labels."""
        return left_out(self.spec.parameters, self.estimate.held) if self.estimate else {}
