"""Sandwich covariances, H^-1 J H^-1, where J is the variance of the score.

Along the mode's axes H is the identity, so a root of J is the `Widening`'s factor.
"""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxeco.core import evaluation
from jaxeco.core.protocols import CompoundCounts, StudyTerm
from jaxeco.core.specification import Point, Specification
from jaxeco.errors import DataError, Finding
from jaxeco.inference.optimise.estimation import Estimate, Widening, marginal_of, problem_of
from jaxeco.io.names import label

_STEP = 1e-3  # of a standard error
_FEW = 10
_CLUSTERED = 1.5
_UNREPLICATED = 0.02  # of the model's own variance


def clusters_of(spec: Specification, cluster: Any) -> Int[np.ndarray, " units"] | bool:
    """Each unit's cluster; or True, if each unit is one."""
    spec.require_all_rows('se="robust"')
    if any(each.family.traits.serial for each in spec.views.values()):
        raise DataError(
            'se="robust" needs independent units, and the times of a population depend on each '
            "other. Use bootstrap(), or inflated(c_hat)."
        )
    if cluster is None:
        return True
    names = [cluster] if isinstance(cluster, str) else cluster
    if (
        not isinstance(names, list | tuple)
        or not names
        or not all(isinstance(x, str) for x in names)
    ):
        raise DataError(f"cluster must name a column of the data, or several, not {cluster!r}.")
    found = np.zeros(len(spec.weights), int)
    for name in names:
        # Members of a joint model are in one cluster where their labels are the same.
        columns = [_cluster_labels(each, name) for each in spec.views.values()]
        codes = pd.factorize(
            pd.concat([x.map(label) for x in columns]) if columns[1:] else columns[0]
        )
        found = pd.factorize(found * (len(found) + 1) + codes[0])[0]
    return found


def _cluster_labels(spec: Specification, name: str) -> pd.Series:
    response = spec.family.response(spec.data)
    cells, surveyed = response.cells.units, response.by_unit(~np.isnan(response.values)) > 0
    if name in cells.out_of_reach:
        raise DataError(
            f"cluster: {name!r} varies by {cells.out_of_reach[name]}, but a cluster is made of "
            f"whole {spec.family.units}. Name a column with one value for each."
        )
    column = cells.column(name, "cluster")
    for unit in np.flatnonzero(surveyed & column.isna())[:1]:
        raise DataError(f"cluster: {name!r} is missing at {cells.place(unit)}. Fill it in.")
    return column


def _either_side(spec: Specification, mle: Estimate) -> Float[np.ndarray, "points n"]:
    steps = _STEP * np.vstack([mle.mode.root.T, -mle.mode.root.T])
    moved = spec.parameters.domain.constrain(mle.mode.unconstrained + steps)
    return np.where(mle.free, moved, mle.values)


def _slopes(values: Float[np.ndarray, "points rows"]) -> Float[np.ndarray, "rows axes"]:
    ahead, behind = np.split(values, 2)
    return (ahead - behind).T / (2 * _STEP)


def _block_scores(
    spec: Specification, mle: Estimate, clusters: np.ndarray | bool
) -> tuple[np.ndarray, np.ndarray | bool]:
    """Units that share a random effect are not independent, so blocks stand in for units."""
    assert spec.blocks is not None
    if len(spec.blocks.members) == 1:
        raise DataError(
            f'se="robust": the random effects tie all the {spec.family.units} together, so none '
            "are independent. Leave se out, or drop a crossed effect."
        )
    marginal, pad = marginal_of(spec, mle, wide=False), problem_of(spec, mle).pad
    scores = _slopes(np.array([marginal.by_block(pad(each)) for each in _either_side(spec, mle)]))
    if isinstance(clusters, bool):
        return scores, clusters
    blocks = spec.blocks if marginal.split is None else marginal.split.shared.spec.blocks
    assert blocks is not None
    used, of_block = blocks.touched[:, 0] < len(blocks.places), np.zeros(len(scores), int)
    of_block[blocks.block[used]] = clusters[used]
    if (of_block[blocks.block] != clusters)[used].any():
        raise DataError(
            f"cluster: {spec.family.units} that share a random effect must be in one cluster. Name "
            "a coarser column, or leave cluster out."
        )
    return scores, of_block


def _robust(spec: Specification, mle: Estimate, clusters: np.ndarray | bool) -> Widening:
    spec = spec.whole
    units, axes = spec.family.units, mle.mode.root.shape[1]
    if not axes:
        return Widening("robust")
    if spec.blocks is None:
        scores = _slopes(evaluation.logliks(spec, Point(_either_side(spec, mle))))
        weights = spec.weights
    else:
        scores, clusters = _block_scores(spec, mle, clusters)
        weights = np.ones(len(scores))
    studies = any(isinstance(each.family, StudyTerm) for each in spec.views.values())
    if studies and np.abs(weights @ scores).max() > 0.01:
        raise DataError(
            f'se="robust" needs a likelihood that is a sum over independent {units}, and this one '
            "has a term for them all. Leave se out."
        )
    if not isinstance(clusters, bool):
        scores = pd.DataFrame(weights[:, None] * scores).groupby(clusters).sum().to_numpy()
        weights = np.ones(len(scores))
    weights = weights * (np.abs(scores).max(1) > 1e-8)
    count = weights.sum()
    if count <= axes:
        raise DataError(
            f'se="robust": {count:g} independent unit(s) cannot give the covariance of {axes} '
            "parameters. Use more clusters or a simpler model, or inflated(c_hat)."
        )
    sizes, directions = np.linalg.eigh((weights * scores.T) @ scores * count / (count - 1))
    # A parameter that one cluster decides has no score. The model's variance is all there is.
    factor = directions * np.sqrt(np.where(sizes < _UNREPLICATED, 1, sizes))
    # Satterthwaite's degrees of freedom: fewer where a few clusters make most of a variance.
    squares = (scores @ mle.mode.root[mle.free].T) ** 2
    mean = weights @ squares / count
    relative = (weights @ (squares - mean) ** 2)[mean > 0] / (count * mean[mean > 0]) ** 2
    df = float(np.clip(2 / max(relative.mean(), 1e-300), 1, count - 1))
    return Widening(
        "robust",
        factor,
        clusters=round(count),
        df=df,
        unreplicated=int((sizes < _UNREPLICATED).sum()),
    )


def _compound_factor(spec: Specification, mle: Estimate) -> np.ndarray | None:
    """J = H + (phi - 1) sum_i m_i' m_i'^T / m_i, for counts of mean m_i and variance phi m_i."""
    excesses = []
    for each in spec.views.values() if spec.blocks is None and mle.mode.root.size else ():
        family, data = each.family, each.data
        if isinstance(family, CompoundCounts) and (phi := family.compound_ratio(data)) != 1:
            points = mle.point, *map(Point, _either_side(spec, mle))
            mean, *others = (family.compound_means(*each.arguments(x), data) for x in points)
            slopes = _slopes(np.array(others))
            excesses.append((phi - 1) * (slopes.T / np.maximum(mean, 1e-300)) @ slopes)
    return np.linalg.cholesky(np.eye(len(excesses[0])) + sum(excesses)) if excesses else None


def widened(spec: Specification, mle: Estimate, clusters: np.ndarray | bool | None) -> Estimate:
    """The estimate with the covariance that was asked for, or that its counts call for."""
    factor = _compound_factor(spec, mle)
    penalty = 0.0 if factor is None else float((factor**2).sum() - len(factor))
    if clusters is not None:
        return mle._replace(widening=_robust(spec, mle, clusters)._replace(penalty=penalty))
    if factor is None:
        return mle
    return mle._replace(widening=Widening("compound", factor, penalty=penalty))


def warnings(mle: Estimate) -> list[Finding]:
    widening, said = mle.widening, []
    if widening.factor is not None and 0 < widening.clusters < _FEW:
        said.append(
            Finding(
                "few_clusters",
                f"The robust standard errors rest on {widening.clusters} independent units, which "
                "are too few to trust. Use finer clusters, or inflated(c_hat).",
            )
        )
    if widening.unreplicated:
        said.append(
            Finding(
                "few_clusters",
                f"The clusters do not replicate {widening.unreplicated} of the parameters, as when "
                "a factor's level is one cluster, so those keep the model's own variance. Use "
                "finer clusters.",
            )
        )
    return said


def design_effect(
    spec: Specification, mle: Estimate, changes: Float[np.ndarray, "rows n"]
) -> Float[np.ndarray, " rows"] | float:
    """Kish's ratio: some quantities' robust variance with the fit's clusters, to that without.

    `changes` are the quantities' slopes in the unconstrained parameters. It is at least 1.
    """
    if mle.widening.kind != "robust" or mle.widening.factor is None:
        return 1.0
    alone = _robust(spec, mle, True)
    if alone.clusters <= mle.widening.clusters or alone.factor is None:
        return 1.0
    along = changes @ mle.mode.root
    clustered, plain = (((along @ x) ** 2).sum(1) for x in (mle.widening.factor, alone.factor))
    return np.fmax(clustered / np.where(plain > 0, plain, np.nan), 1)


def cluster_warnings(spec: Specification, mle: Estimate, what: str) -> list[Finding]:
    """For a result that takes the units as independent, if the clusters clearly show otherwise."""
    from scipy.special import chdtri

    if mle.widening.kind != "robust" or not mle.mode.root.size:
        return []
    ratio = float(np.mean(design_effect(spec, mle, np.linalg.pinv(mle.mode.root))))
    if ratio <= max(_CLUSTERED, chdtri(mle.widening.df, 0.01) / mle.widening.df):
        return []
    message = (
        f"The {spec.family.units} of a cluster are alike: the clusters multiply variances by about "
        f"{ratio:.1f}. {what}"
    )
    return [Finding("clusters_ignored", message, "latent")]
