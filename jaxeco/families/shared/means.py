"""Tests of fit that set each observation beside its mean."""

import numpy as np

from jaxeco.core.family import Family
from jaxeco.core.parts import Arrays, D
from jaxeco.core.protocols import Simulator, Statistic


class MeanSimulator(Family[D], Simulator[D]):
    """A simulator that is checked by setting each observation beside its mean."""

    def compared(self, eta: Arrays, extras: Arrays, data: D) -> tuple[np.ndarray, np.ndarray]:
        response = self.response(data)
        observed, expected = np.array(response.values), self.expected(eta, extras, data)
        return response.shown(observed), response.shown(expected)

    def statistics(self) -> dict[str, Statistic[D]]:
        return {"chi-square": self.chi_square, "Freeman-Tukey": self.freeman_tukey}

    def chi_square(self, eta: Arrays, extras: Arrays, data: D) -> float:
        expected = np.maximum(self.expected(eta, extras, data), 1e-12)
        return float(np.nansum((self.response(data).values - expected) ** 2 / expected))

    def chi_square_of_totals(self, eta: Arrays, extras: Arrays, data: D) -> float:
        """Clumping shows in each unit's total, and would be diluted over its bins or passes."""
        response, expected = self.response(data), self.expected(eta, extras, data)
        made = ~np.isnan(response.values)
        total, mean = (response.by_unit(np.where(made, x, 0)) for x in (response.values, expected))
        return float(((total - mean) ** 2 / np.maximum(mean, 1e-12)).sum())

    def freeman_tukey(self, eta: Arrays, extras: Arrays, data: D) -> float:
        expected = self.expected(eta, extras, data)
        return float(np.nansum((np.sqrt(self.response(data).values) - np.sqrt(expected)) ** 2))
