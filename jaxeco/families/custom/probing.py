"""What runs of a NumPyro model at scattered values show: its ranges, and its random effects."""

import contextlib
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxeco.core.parts import Extra
from jaxeco.families.custom.sites import (
    UNBOUNDED,
    Function,
    Sites,
    is_unknown,
    log_prob,
    reported_by,
    support_of,
    terms_of,
)

_SCATTER = (0.3, 1, 3, 10, 100, 1e4) * 4  # SDs, on the unconstrained scale


def _moved(each: Extra, size: float, rng: np.random.Generator) -> Array:
    support = support_of(each)
    free = support.unconstrain(each.start) + rng.normal(0, size, each.shape)
    return jnp.asarray(support.constrain(free))  # which a model may index by a traced number


def _same(ours: Any, theirs: Any) -> bool:
    return jax.tree.all(jax.tree.map(lambda a, b: np.allclose(a, b, 1e-10, 1e-12), ours, theirs))


def _bounds(function: Function, sites: Sites) -> dict[str, tuple[float, float]]:
    reports, rng, bounds = [], np.random.default_rng(0), {}
    for size in _SCATTER if sites.reported else ():
        with contextlib.suppress(ValueError):  # a distribution may refuse such values
            extras = {each.name: _moved(each, size, rng) for each in sites.unknowns}
            reports.append(reported_by(function.run(extras)[0], extras))
    for name in sites.reported if len(reports) > len(_SCATTER) / 2 else ():
        values = np.array([each[name] for each in reports])
        if not (values < 0).any():
            bounds[name] = 0.0, np.inf if (values > 1).any() else 1.0
    return bounds


def _hierarchy(function: Function, sites: Sites) -> tuple[dict[str, float], tuple[str, ...]]:
    """An effect is an array whose prior reads another unknown, or whose scale is another unknown.

    A single number is one only if its prior reads an effect, or an unknown that the data do not.
    """
    rng, unknowns = np.random.default_rng(0), {each.name: each for each in sites.unknowns}
    start = {name: _moved(each, 0.1, rng) for name, each in unknowns.items()}

    def run(**changes: Array) -> tuple[dict[str, Any], dict[str, Array]]:
        trace = function.run(start | changes)[0]
        own = {name: trace[name.removesuffix(UNBOUNDED)] for name in unknowns}
        return trace, {name: log_prob(site) for name, site in own.items() if is_unknown(site)}

    (usual, priors), parents, unread, moves = run(), dict[str, set[str]](), set(), {}
    for name, each in unknowns.items():
        moves[name], others = run(**{name: _moved(each, 1, rng)})
        for child in (x for x in priors if x != name and not _same(priors[x], others[x])):
            parents.setdefault(child, set()).add(name)
        unread |= {name} if _same(terms_of(usual), terms_of(moves[name])) else set()
    arrays = [name for name, each in unknowns.items() if np.size(each.start) > 1]
    effects = {name for name, own in parents.items() if name in arrays or own & unread}
    scales = [k for k, x in unknowns.items() if np.all(x.lower == 0) and k not in unread]
    for name in (x for x in arrays if x not in effects | unread and np.all(unknowns[x].lower < 0)):
        for scale in scales:
            traded = run(**{name: 2 * start[name], scale: start[scale] / 2})[0]
            effects |= {name} if _same(terms_of(usual), terms_of(traded)) else set()
    for _ in unknowns:
        effects |= {name for name, own in parents.items() if own & effects}
    sizes = {}
    for name in (each for each in unknowns if each in effects):
        free = np.abs(support_of(unknowns[name]).unconstrain(unknowns[name].start)).max()
        bounded, spread = (
            np.isfinite(unknowns[name].lower).any(),
            np.exp(-np.mean(priors[name]) - 1),
        )
        sizes[name] = 1.0 if bounded else float(np.clip(max(free, spread), 1, 1e6))
    values = ((x, usual[x]["value"], moves[e][x]["value"]) for x in sites.reported for e in effects)
    return sizes, tuple(dict.fromkeys(name for name, *pair in values if not _same(*pair)))


def probed(function: Function, sites: Sites) -> Sites:
    effects, random = _hierarchy(function, sites)
    return replace(sites, bounds=_bounds(function, sites), effects=effects, random=random)
