"""A ranking of fits, and averages over it (Burnham and Anderson 2002)."""

import re
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.core.links import IDENTITY, Link
from jaxeco.core.specification import Point
from jaxeco.data.cells import Cells
from jaxeco.errors import DataError
from jaxeco.formula import trends
from jaxeco.io.names import find_column
from jaxeco.results import uncertainty
from jaxeco.results.display import Table
from jaxeco.results.fits import members
from jaxeco.results.fits.fit import Fit
from jaxeco.results.fits.maximum import MLFit
from jaxeco.results.prediction import estimates as prediction
from jaxeco.results.prediction import places
from jaxeco.results.prediction.newdata import as_table
from jaxeco.results.prediction.sums import predictand_of

_NEGLIGIBLE = 0.01  # of the weight


class Ranking(Table):
    """A table of fits, best first, with each one's `delta` and `weight`, from `jaxeco.rank`.

    Some of its rows are a ranking too. Its averages then rescale their weights to add up to 1.

    Attributes:
        fits: The fits, by the names in the table's index.
    """

    _metadata: ClassVar[list[str]] = ["fits", "_c_hat"]

    @property
    def _constructor(self) -> type["Ranking"]:
        return Ranking

    def _weighted(self) -> tuple[list[Fit], Float[np.ndarray, " fits"]]:
        known = getattr(self, "fits", {})
        if self.empty or "weight" not in self or not all(name in known for name in self.index):
            raise DataError(
                "This ranking has lost its rows, names or weights. Rank the fits again."
            )
        weights = self["weight"].to_numpy(float)
        if not weights.sum() > 1e-200 and "delta" in self:
            weights = np.exp((self["delta"].min() - self["delta"].to_numpy()) / 2)
        return [known[name] for name in self.index], weights / weights.sum()

    def _average(
        self, tables: Float[np.ndarray, "fits rows 2"], level: float, link: Link, counts: Any = 1
    ) -> uncertainty.Columns:
        """From each fit's estimates and standard errors, over the fits that `counts` for a row."""
        fits, weights = self._weighted()
        shares, unknown = weights[:, None] * counts, ~np.isfinite(tables[..., 1])
        # Models of no weight to speak of are left out of a row that they cannot determine.
        slight = (shares * unknown).sum(0) <= _NEGLIGIBLE * shares.sum(0)
        shares = np.where(unknown & slight, 0, shares)
        estimates, errors = np.moveaxis(np.where(shares[..., None] > 0, tables, 0), -1, 0)
        widenings = [fit._found.widening for fit in fits if isinstance(fit, MLFit)]
        c_hat = np.array([[max(self._c_hat / each.c_hat, 1)] for each in widenings] or 1)
        with np.errstate(invalid="ignore"):
            shares = shares / shares.sum(0)
        estimate = (shares * estimates).sum(0)
        se = np.sqrt((shares * (c_hat * errors**2 + (estimates - estimate) ** 2)).sum(0))
        df = min((each.df for each in widenings), default=np.inf)
        return uncertainty.around(estimate, se, level, link, df)

    def predict(
        self,
        part: str,
        newdata: Any = None,
        *,
        by: str | Sequence[str] | None = None,
        level: float = 0.95,
        groups: str | None = None,
    ) -> pd.DataFrame:
        """Model-averaged predictions, with the arguments and the columns of `Fit.predict`.

        The estimate is sum_m w_m x_m, and its variance sum_m w_m (c_hat se_m^2 + (x_m - x)^2). The
        interval is normal on the link scale for ML fits, and central in the mixture of draws.
        """
        uncertainty.tails(level)
        fits, weights = self._weighted()
        given = None if newdata is None else as_table(newdata)
        names = [members.only_one(fit._spec, "predict", part, newdata) for fit in fits]
        fits, part = [x._member(own) for x, (own, _) in zip(fits, names, strict=True)], names[0][1]
        grouped = [any(x.effect.grouped for x in fit._spec.own_effects) for fit in fits]
        asked = [
            predictand_of(fit._spec, part, given, groups if has or not any(grouped) else None, by)
            for fit, has in zip(fits, grouped, strict=True)
        ]
        if not all(each.index.equals(asked[0].index) for each in asked):
            raise DataError(
                "predict: these models give different rows. Pass the rows as newdata, with the "
                "class of each if there are classes."
            )
        _require_alike_classes(fits, weights, [*asked[0].designs])
        if not isinstance(fits[0], MLFit):
            table = prediction.from_mixture(asked, [fit._points for fit in fits], weights, level)
        else:
            tables = np.array([fit._predict(x, level) for fit, x in zip(fits, asked, strict=True)])
            columns = self._average(tables[..., :2], level, asked[0].quantity.link)
            table = uncertainty.table(columns, asked[0].index)
        return places.like(newdata, table) if by is None else table

    def coefficients(self, *, level: float = 0.95, conditional: bool = False) -> pd.DataFrame:
        """The formulas' coefficients, averaged as in `predict`, with normal intervals.

        A model that lacks a coefficient counts it as 0; or, if `conditional`, does not count. An
        average has a meaning only if the coefficient has the same one in every model, as a main
        effect does not beside its interaction.
        """
        uncertainty.tails(level)
        fits, weights = self._weighted()
        _require_alike_classes(fits, weights, [*fits[0]._spec.predictors])
        tables = _coefficients(fits)
        index = pd.Index(dict.fromkeys(x for each in tables for x in each.index), name="parameter")
        has = np.array([index.isin(each.index) for each in tables])
        values = np.array(
            [each[["estimate", "se"]].reindex(index, fill_value=0) for each in tables]
        )
        columns = self._average(values, level, IDENTITY, has | (not conditional))
        order = sorted(range(len(index)), key=_by_part(index).__getitem__)
        return uncertainty.table(columns, index).iloc[order]

    def importance(self) -> pd.Series:
        """The summed weight of the models that have each term, by `part[term]`, highest first."""
        total: dict[str, float] = {}
        fits, weights = self._weighted()
        for table, weight in zip(_coefficients(fits), weights, strict=True):
            for term in table["term"].dropna().unique():
                total[term] = total.get(term, 0) + weight
        found = pd.Series(total, dtype=float, name="importance").rename_axis("term")
        return found.sort_values(ascending=False, kind="stable")


def _class_orders(fit: Fit) -> dict[str, tuple[int, ...]]:
    """For each part that differs among hidden classes, those in the order of its mean."""
    parts, orders = fit._spec.family.parts(fit._spec.data), {}
    axis = next((each.apart for each in parts.values() if each.apart), None)
    if axis is None:
        return {}
    for name, eta in fit._spec.arguments(Point(fit._points.values.mean(0)))[0].items():
        if axis in parts[name].cells.axes:
            means = np.nanmean(eta.reshape(-1, eta.shape[-1]), axis=0)
            if np.ptp(means) > 1e-6:
                orders[name] = tuple(np.argsort(means).tolist())
    return orders


def _require_alike_classes(fits: list[Fit], weights: np.ndarray, parts: list[str]) -> None:
    """Each fit numbers its hidden classes by its own rule."""
    every = [_class_orders(x) for x, weight in zip(fits, weights, strict=True) if weight > 1e-3]
    for name in parts:
        orders = {each[name] for each in every if name in each}
        if len(orders) > len({*map(len, orders)}):  # some with as many classes disagree
            raise DataError(
                f"These models' hidden classes lie in different orders of {name}, so an average "
                "would mix unlike ones. Average only models whose classes differ in the same parts."
            )


def _by_part(labels: pd.Index) -> np.ndarray:
    return pd.factorize(labels.str.partition("[", expand=False).str[0])[0]


def _meaning(name: str, cells: Cells) -> tuple[str, ...]:
    """What all the spellings of a term or a coefficient share: a:b is b:a, and B:A."""

    def resolved(word: re.Match[str]) -> str:
        if word[0] in trends.NAMES or word[0].startswith("["):
            return word[0]
        return find_column(word[0], [*cells.columns, *cells.factors], "rank") or word[0].strip()

    return tuple(sorted(re.sub(r"\[[^]]*]|[\w.]+|\s+", resolved, name).split(":")))


def _coefficients(fits: list[Fit]) -> list[pd.DataFrame]:
    """Each fit's, with their terms, as the first fit to have them spells them.

    One that is fixed at 0 is out of the model.
    """
    spellings: dict[tuple[str, ...], str] = {}

    def spelled(part: str, name: str, cells: Cells) -> str:
        return spellings.setdefault((part, *_meaning(name, cells)), f"{part}[{name}]")

    tables = []
    for fit in fits:
        rows, parameters = dict[str, Any](), fit._spec.parameters
        for name, grid in fit._spec.family.parts(fit._spec.data).items():
            for at in parameters.groups[name]:
                part, each = parameters.coefficients[at]
                term = spelled(part, each.term, grid.cells) if each.picks else None
                rows.setdefault(parameters.labels[at], (spelled(part, each.name, grid.cells), term))
        table = pd.DataFrame({"estimate": fit.coef, "se": fit.se}).loc[list(rows)]
        kept = (table != 0).any(axis=1).to_numpy()
        table = table.assign(term=[term for _, term in rows.values()])
        tables.append(table.set_axis([name for name, _ in rows.values()])[kept])
    return tables
