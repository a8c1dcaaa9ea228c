"""Repeated visits to sites."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxeco._errors import DataError
from jaxeco.data.cells import Cells, Column

MAX_COUNT = 1_000_000


class Survey:
    """Detections or counts from repeated visits to sites."""

    def __init__(
        self,
        y: Any,
        site_covs: Any = None,
        season_covs: Mapping[str, Any] | None = None,
        visit_covs: Mapping[str, Any] | None = None,
    ) -> None:
        self._y = np.array(y, dtype=float)
        names = ("site", "visit") if self._y.ndim == 2 else ("site", "season", "visit")
        axes = {n: pd.RangeIndex(1, size + 1) for n, size in zip(names, self._y.shape, strict=True)}
        axes["site"] = pd.RangeIndex(len(self._y))
        columns = {}
        for covs, span in ((site_covs, names[:1]), (season_covs, names[:2]), (visit_covs, names)):
            for name, values in ({} if covs is None else covs).items():
                columns[name] = Column(pd.Series(np.array(values).ravel()), span)
        factors = {**{name: (name,) for name in names}, "observation": names}
        self._cells = Cells(axes, columns, factors)

    @property
    def y(self) -> Float[np.ndarray, "sites ... visits"]:
        """The observations; NaN means not surveyed."""
        return self._y

    def _with(self, y: Float[np.ndarray, "sites ... visits"]) -> Self:
        """The same design with other observations. They are not checked."""
        other = copy.copy(self)
        other._y = y
        return other

    def _without(self, cells: Bool[np.ndarray, "sites ..."]) -> Self:
        cells = cells.reshape(cells.shape + (1,) * (self._y.ndim - cells.ndim))
        return self._with(np.where(cells, np.nan, self._y))

    def _require(self, model: str, axes: tuple[str, ...], *, binary: bool) -> None:
        """Refuse a survey whose layout or values do not suit a model."""
        if tuple(self._cells.axes) != axes:
            raise DataError(f"{model} needs a survey of {' x '.join(axes)}.")
        if binary and (self._y > 1).any():
            raise DataError(f"{model} needs detections, 0 or 1.")
