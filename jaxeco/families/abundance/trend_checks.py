"""Whether the trend model's sums are accurate, and whether its assumptions suit the counts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.core.evaluation import observations, units_last
from jaxeco.core.fitted import Dispersion
from jaxeco.core.links import LOGIT
from jaxeco.core.parts import Arrays
from jaxeco.data.cells import Cells
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.errors import Finding
from jaxeco.kernels import trend as kernel
from jaxeco.kernels.trend_grid import Trajectory
from jaxeco.runtime.programs import Program

TOLERANCE = 1e-5  # of a site's log-likelihood
UNSTABLE = (
    'With growth="log" a population above about 3 either collapses or explodes: use '
    'growth="identity".'
)


class Accuracy(NamedTuple):
    loglik: Float[np.ndarray, " sites"]  # how far it moves on twice the nodes
    forecast: Float[np.ndarray, "sites seasons"]  # the probability that the nodes miss


@Program
def _accuracy(family: Any, eta: Arrays, extras: Arrays, obs: Any) -> tuple[Any, Any]:
    def site(chains: tuple[Trajectory, Trajectory]) -> tuple[Any, Any]:
        chain, ahead = jax.tree.map(lambda each: each[..., None], chains)
        coarse, fine = (kernel.loglik(chain, family.literal, k * family.nodes)[0] for k in (1, 2))
        # The terms are about N log N, and carry rounding error that no nodes would mend.
        rounding = 1e-13 * (chain.y * (1 if chain.times is None else chain.times)).sum()
        lost = kernel.forecast_error(ahead, family.literal, family.forecast_nodes)
        return jnp.abs(coarse - fine) - rounding, lost[:, 0]

    chains = tuple(family.chain(eta, extras, obs, ahead=ahead) for ahead in (False, True))
    return jax.lax.map(site, jax.tree.map(lambda each: jnp.moveaxis(each, -1, 0), chains))


def accuracy(family: Any, eta: Arrays, extras: Arrays, data: SurveyRecords) -> Accuracy:
    arrays = units_last(eta), jax.tree.map(np.asarray, dict(extras))
    loglik, forecast = _accuracy.fetch(family, *arrays, observations(family.observe(data)))
    return Accuracy(np.nan_to_num(loglik, nan=np.inf), forecast)


def _totals(eta: Arrays, data: SurveyRecords) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each visit's p, 0 if it was not made; and each season's sums of counts and of p."""
    p = np.where(data.made, LOGIT.inverse(eta["detection"]), 0)
    return p, data.total(data.y), data.total(p)


def _sites_differ(family: Any, eta: Arrays, extras: Arrays, data: SurveyRecords) -> bool:
    """Whether each site's first counts vary far more than one initial abundance allows."""
    _, counted, effort = _totals(eta, data)
    sites = np.flatnonzero(effort.any(1))
    if family.initial == "site" or family.literal or len(sites) < 2:
        return False
    first = (effort[sites] > 0).argmax(1)
    counted, effort = counted[sites, first], effort[sites, first]
    powers = extras["growth"] ** np.arange(data.cells.dims[1])
    mean = extras["initial_abundance"] * powers[first]
    variance = effort * mean * (1 + effort * powers.cumsum()[first])
    score = ((counted - effort * mean) ** 2 / np.maximum(variance, 1)).sum()
    return bool(score > 2 * len(sites) + 30)


def findings(family: Any, eta: Arrays, extras: Arrays, data: SurveyRecords) -> list[Finding]:
    found, said = accuracy(family, eta, extras, data), []
    if not found.loglik.max() < 100 * TOLERANCE:
        said.append(
            Finding(
                "truncated_sum",
                f"The sum over N at {data.cells.units.place(int(found.loglik.argmax()))} cuts "
                f"off real mass: its log is off by about {found.loglik.max():.2g}, so growth and "
                "initial_abundance are not to be trusted. "
                + (UNSTABLE if family.literal else "Put a prior on detection, and use sample()."),
            )
        )
    if (lost := found.forecast >= kernel.LOST).any():
        said.append(
            Finding(
                "unstable_growth",
                f"The forecast of N from {Cells(family.axes(data), {}).place(int(lost.argmax()))} "
                "on is too spread out to tabulate, and latent() gives NaN there. "
                + (UNSTABLE if family.literal else "Ask for a shorter forecast."),
            )
        )
    if _sites_differ(family, eta, extras, data):
        said.append(
            Finding(
                "unequal_sites",
                "The sites differ in size far more than one initial_abundance allows, which "
                'distorts detection and growth. Pass initial="site".',
            )
        )
    return said


def jumps(eta: Arrays, extras: Arrays, data: SurveyRecords) -> Dispersion:
    """Steps in each site's level T / P from one season to the next, against their variance."""
    p, counted, effort = _totals(eta, data)
    both, growth = (effort[:, :-1] > 0) & (effort[:, 1:] > 0), float(extras["growth"])
    effort = np.maximum(effort, 1e-12)
    level, noise = counted / effort, data.total(p * (1 - p)) / effort**2
    before, after = level[:, :-1][both], level[:, 1:][both]
    # The steps' variance is in proportion to N, for which the two levels' mean stands.
    size = (growth * before + after) / 2
    factor = 1 + noise[:, 1:][both] + growth * noise[:, :-1][both]
    # Successive steps share a level, which makes their squares vary half as much again.
    variance = 3 * size**2 + size * factor
    return Dispersion(
        ((after - growth * before) ** 2 / factor).sum(),
        size.sum(),
        variance.sum(),
        "the changes from season to season",
        "Add (1|season) to detection.",
        biased=True,
    )


def explosions(
    paths: Float[np.ndarray, "draws sites seasons"], axes: dict[str, pd.Index]
) -> list[Finding]:
    share = (~np.isfinite(paths)).mean(0)
    if not share.any():
        return []
    return [
        Finding(
            "unstable_growth",
            f"N explodes in {share.max():.1%} of the draws, first at "
            f"{Cells(axes, {}).place(int((share > 0).argmax()))}. Those draws of N are not finite.",
        )
    ]


def within_seasons(eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
    """Freeman-Tukey about each season's own level: large if the counts are not binomial."""
    p, counted, effort = _totals(eta, data)
    level = counted / np.maximum(effort, 1e-300)
    return float(np.nansum((np.sqrt(data.y) - np.sqrt(data.expand(level) * p)) ** 2))


def between_seasons(eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
    """Squared steps in the root of that level: large if N jumps more than a Poisson would."""
    _, counted, effort = _totals(eta, data)
    site, season = np.nonzero(effort)
    steps = np.diff(np.sqrt(counted[site, season] / effort[site, season]))
    noise = np.diff(season) + 1 / effort[site, season][1:] + 1 / effort[site, season][:-1]
    same = np.diff(site) == 0
    return float((steps[same] ** 2 / noise[same]).sum())
