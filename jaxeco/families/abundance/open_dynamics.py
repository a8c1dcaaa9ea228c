"""The dynamics of an open N-mixture on the host: their parts, their simulation and their means."""

from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float

from jaxeco.core.links import LOG, LOGIT
from jaxeco.core.parts import Arrays
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.errors import DataError, choice, listing
from jaxeco.families.shared import mixtures
from jaxeco.families.shared.surveys import informed
from jaxeco.kernels.open_nmixture import log_gains

PARTS = {
    "constant": ("survival", "recruitment"),
    "autoregressive": ("survival", "recruitment"),
    "trend": ("growth",),
    "ricker": ("growth", "capacity"),
    "gompertz": ("growth", "capacity"),
}
RATES = ("survival", "recruitment", "growth", "capacity", "immigration")
_EXPLODED = 1e9


def formulas_of(dynamics: str, given: Mapping[str, str | None]) -> dict[str, str]:
    """The formulas of the rates that these dynamics have. One for any other rate is refused."""
    own = PARTS[choice("dynamics", dynamics, PARTS)]
    if dynamics != "constant" and given["immigration"] is not None:
        own = (*own, "immigration")
    for name in RATES:
        if given[name] is not None and name not in own:
            others = [x for x in PARTS if name in PARTS[x]] or list(PARTS)[1:]
            raise DataError(
                f"dynamics={dynamics!r} has no {name}: its parts are {listing(own)}. Leave {name} "
                f"out, or use one of the dynamics {listing(others)}."
            )
    return {name: "~ 1" if (text := given[name]) is None else text for name in own}


def centres(dynamics: str, data: SurveyRecords) -> dict[str, float]:
    """Rough values on the link scales, at which a population of the size seen stays as it is."""
    level = float(np.log(1.5 * data.largest().sum() / max(data.any().sum(), 1) + 0.05))
    return {
        "abundance": level,
        "survival": 0.0,
        "recruitment": np.log(0.5) + level * (dynamics == "constant"),
        "growth": 0.0 if dynamics == "trend" else -1.0,
        "capacity": level,
        "immigration": level - 2,
    }


def unfold(
    dynamics: str,
    first: Float[np.ndarray, " sites"],
    eta: Arrays,
    data: SurveyRecords,
    kept: Callable[[np.ndarray, np.ndarray], np.ndarray],
    gained: Callable[[np.ndarray], np.ndarray],
) -> Float[np.ndarray, "sites seasons"]:
    """N up to each site's last visit, from the survivors of (n, chance) and the gains of a mean."""
    sizes = [first]
    for t, later in enumerate(informed(data).T[1:]):
        rates = {name: np.where(later, eta[name][:, t], 0) for name in RATES if name in eta}
        n = np.where(later, sizes[-1], 0)
        mean = LOG.inverse(log_gains(dynamics, rates, n, np))
        mean += LOG.inverse(rates.get("immigration", -np.inf))
        survivors = kept(n, LOGIT.inverse(rates["survival"])) if "survival" in rates else 0
        sizes.append(survivors + gained(np.minimum(mean, 2 * _EXPLODED)))
    return np.stack(sizes, axis=1)


def simulate_sizes(
    rng: np.random.Generator, dynamics: str, eta: Arrays, extras: Arrays, data: SurveyRecords
) -> Float[np.ndarray, "sites seasons"]:
    rate = LOG.inverse(np.where(data.any(depth=1), eta["abundance"], 0))
    rate = mixtures.draw_rates(rng, rate, extras)
    first = rng.poisson(np.minimum(rate, 2 * _EXPLODED))
    sizes = unfold(dynamics, first, eta, data, rng.binomial, rng.poisson)
    for at in np.flatnonzero(sizes > _EXPLODED)[:1]:
        raise DataError(
            f"At these values the simulated population explodes, at {data.groups.place(at)}. "
            "Coefficients are on the log scale, and on the logit scale for survival."
        )
    return sizes
