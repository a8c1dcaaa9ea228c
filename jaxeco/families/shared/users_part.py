"""`jaxeco.Part`: a user's description of something that has a formula."""

import numbers
from dataclasses import KW_ONLY, dataclass

import numpy as np

from jaxeco.core.links import Link
from jaxeco.errors import DataError, choice
from jaxeco.formula.parsing import read_formula

_LINKS = ("logit", "log", "identity", "probit", "cloglog")


@dataclass(frozen=True)
class Part:
    """A quantity of your own model: link(value) = X beta + offset + random effects.

    Args:
        formula: As in any built-in model.
        link: "logit", "probit" or "cloglog" for a chance, "log" for what is positive, or
            "identity".
        per: What has one value of it. In a survey: "site", the default, "season", "interval"
            between seasons, or "visit". In capture histories: "animal", the default, "interval" or
            "occasion". A rate of `integrated_population` has one for each interval.
        start: A rough value, on the natural scale. The search starts there, and the default prior
            is centred there. By default it is 0 on the link scale.

    Examples:
        >>> import jaxeco as je
        >>> je.Part("~ wind", "logit", per="visit")
        Part(formula='~ wind', link='logit', per='visit', start=None)
    """

    formula: str
    link: str
    per: str | None = None
    _: KW_ONLY
    start: float | None = None

    def __post_init__(self) -> None:
        read_formula(self.formula, "Part")
        choice("link", self.link, _LINKS)
        if self.per is not None:
            choice("per", self.per, ("site", "season", "visit", "animal", "interval", "occasion"))
        if not isinstance(self.start, numbers.Real | None) or not np.isfinite(centre_of(self)):
            raise DataError(
                f"start={self.start!r} is not a value that the link {self.link!r} can give. Give "
                "one on the natural scale, inside its range."
            )


def centre_of(part: Part) -> float:
    with np.errstate(all="ignore"):
        return 0.0 if part.start is None else float(Link(part.link).forward(np.float64(part.start)))
