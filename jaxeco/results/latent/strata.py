"""Abundance by stratum from distance sampling, with the variance between samples in it.

A stratum's density is the Horvitz-Thompson estimate D = sum_i (s_i / p_i) / (a m), over detections
of size s and chance p, where a is the area covered and m the product of the multipliers. Its
variance has three sources: the detection function, the encounter rate and the multipliers.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxeco.core.protocols import SurveysRegion
from jaxeco.core.specification import Point, Specification
from jaxeco.data.transects.records import DistanceRecords
from jaxeco.errors import DataError, choice, listing, warn, whole
from jaxeco.inference.optimise import sandwich
from jaxeco.inference.optimise.estimation import Estimate
from jaxeco.inference.optimise.pipeline import Refitter
from jaxeco.io.names import label
from jaxeco.results import uncertainty
from jaxeco.results.checks import resampling
from jaxeco.results.latent import encounter as encounters

_STEP, _DRAWS = 1e-4, 2000
Rows = Float[np.ndarray, " rows"]


class Estimator:
    """The rows of the table, as a function of the parameters and of the samples' weights."""

    def __init__(self, spec: Specification[DistanceRecords], of: str, density: bool) -> None:
        assert isinstance(spec.family, SurveysRegion)
        self.spec, self.family, self.data = spec, spec.family, spec.data.listed
        data = self.data
        self.stratum, areas = data.strata
        self.names, self.count = [label(each) for each in areas.index], len(areas)
        self.area = np.where(data.surveyed, data.area, 0)
        self.samples = self.by_stratum(data.surveyed)
        self.size = data.size if of == "individuals" else np.ones(len(data.size))
        if not self.samples.all():
            raise DataError(
                f"abundance: no sample is left in {self.listing(self.samples == 0)}. Fill in its "
                "covariates, or remove that stratum from the table."
            )
        if not len(data.distance):
            raise DataError("abundance: there are no detections, so detection is not known.")
        if areas.isna().any() and not density:
            raise DataError(
                "abundance: a total needs the region's area. Pass area= to Transects, or ask for "
                "abundance(density=True)."
            )
        # Each stratum's area; or else the area covered in it.
        known = self.by_stratum(self.area) if areas.isna().any() else areas.to_numpy()
        self.sums = np.vstack(
            [np.eye(self.count)[: self.count * (self.count > 1)], np.ones(self.count)]
        )
        rates, errors, df = np.reshape(list((data.multipliers or {}).values()), (-1, 3)).T
        self.squared_cvs, self.multiplier_df = (errors / rates) ** 2, np.where(df, df, np.inf)
        every, some = np.arange(self.count), data.multiplier_strata or {}
        holds = [np.isin(every, some.get(name, every)) for name in data.multipliers or ()]
        self.holds = np.reshape(holds, (-1, self.count))  # where each multiplier does
        # From the strata's densities to their animals, and to the rows.
        self.known = known / np.exp(np.log(rates) @ self.holds)
        self.rows = self.sums * self.known / ((self.sums @ known)[:, None] if density else 1)
        name = data.stratum_column or "stratum"
        self.index = pd.Index([*areas.index[: len(self.sums) - 1], "Total"], name=name)

    def listing(self, chosen: np.ndarray) -> str:
        names = [name for name, each in zip(self.names, chosen, strict=True) if each]
        return f"stratum {listing(names)}" if self.count > 1 else "the region"

    def by_stratum(self, values: np.ndarray) -> Float[np.ndarray, " strata"]:
        return np.bincount(self.stratum, values, self.count)

    def by_sample(self, values: np.ndarray) -> Float[np.ndarray, " samples"]:
        return np.bincount(self.data.sample, values, len(self.area))

    def inverse(self, point: Point) -> Float[np.ndarray, " detections"]:
        return self.family.inverse_chances(*self.spec.arguments(point), self.data)

    def densities(self, animals: np.ndarray, weights: Any = 1.0) -> Float[np.ndarray, " strata"]:
        found = self.by_stratum(weights * self.by_sample(animals))
        return found / self.by_stratum(weights * self.area)

    def at(self, point: Point, weights: Any = 1.0, factors: Any = 1.0) -> Rows:
        return self.rows @ (factors * self.densities(self.size * self.inverse(point), weights))

    def encounter_variance(self, animals: np.ndarray, name: str) -> Float[np.ndarray, " strata"]:
        """Of the strata's densities. One sample's count is taken as Poisson."""
        variance = self.by_stratum(self.by_sample(animals**2)) / self.by_stratum(self.area) ** 2
        counts = self.by_sample(animals)
        for h in np.flatnonzero(self.samples > 1):
            own = (self.stratum == h) & self.data.surveyed
            variance[h] = encounters.variance(name, counts[own], self.area[own])
        return variance


def _detection_variance(estimator: Estimator, mle: Estimate) -> Rows:
    """The delta method, by central differences along the axes of the estimates' covariance."""
    spec, effects, rows = estimator.spec, mle.effects, len(estimator.rows)

    def slope(values: np.ndarray, shift: Any) -> Rows:
        ahead, behind = (
            estimator.at(Point(mle.values + h * values, effects and effects.mode + h * shift))
            for h in (_STEP, -_STEP)
        )
        return (ahead - behind) / (2 * _STEP)

    axes = uncertainty.directions(spec, mle).T
    changes = [slope(axis, effects and effects.slopes @ axis) for axis in axes]
    variance = np.zeros(rows)
    if effects is not None and spec.blocks is not None:
        by_effect, every = np.zeros((rows, spec.effect_count)), np.arange(spec.effect_count)
        for each in spec.own_effects:
            for at in every[each.span] if each.part not in estimator.family.of_counts else ():
                by_effect[:, at] = slope(0 * mle.values, every == at)
        variance = uncertainty.variance_of_sums(spec, mle, by_effect)
    return uncertainty.standard_errors(mle, np.reshape(changes, (-1, rows)).T, variance) ** 2


def _analytic(
    estimator: Estimator, points: Point, mle: Estimate | None, level: float, variance_of: str
) -> pd.DataFrame:
    """Log-normal intervals, with Satterthwaite's df = (sum v)^2 / sum (v^2 / df) over sources."""
    from scipy.special import stdtrit

    data, rows, size = estimator.data, estimator.rows, estimator.size
    some = list(points.spread(_DRAWS))
    inverse, draws = np.zeros(len(size)), []
    for each in map(estimator.inverse, some):
        inverse += each / len(some)
        draws.append(rows @ estimator.densities(size * each))
    estimate, c_hat = np.mean(draws, axis=0), 1.0 if mle is None else mle.widening.c_hat
    detection = np.var(draws, axis=0) if mle is None else _detection_variance(estimator, mle)
    encounter = c_hat * rows**2 * estimator.encounter_variance(size * inverse, variance_of)
    multiplied = rows * estimator.densities(size * inverse) @ estimator.holds.T
    multipliers = c_hat * multiplied**2 * estimator.squared_cvs
    variances = np.column_stack([detection, encounter, multipliers])

    parameters = estimator.spec.parameters
    free = np.ptp(points.values, axis=0) > 0 if mle is None else mle.free.copy()
    free &= parameters.shown
    for name in parameters.groups.keys() & {*estimator.family.of_counts}:
        free[parameters.groups[name]] = False
    spare = min(len(size) - free.sum(), math.inf if mle is None else mle.widening.df)
    between = encounters.degrees_of_freedom(variance_of, estimator.samples)
    dfs = np.maximum(np.r_[spare, between, estimator.multiplier_df], 1)
    seen = estimator.by_stratum(estimator.by_sample(np.ones(len(size))))
    empty = estimator.sums @ seen == 0
    variance = np.where(empty, np.nan, variances.sum(1))
    animals, groups = (
        estimator.sums @ (estimator.known * estimator.densities(each * inverse))
        for each in (data.size, 1)
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        df = np.where(variance == 0, np.inf, variance**2 / (variances**2 / dfs).sum(1))
        cv, (low, high) = np.sqrt(variance) / estimate, uncertainty.tails(level)
        factor = np.exp(stdtrit(df, high) * np.sqrt(np.log1p(cv**2)))
        # With no detection, the Poisson limit for a count of 0, each worth an average detection.
        limit = rows @ (
            -math.log(low) * np.mean(size * inverse) / estimator.by_stratum(estimator.area)
        )
        columns = {
            "estimate": estimate,
            "se": np.sqrt(variance),
            "lower": np.where(empty, 0, estimate / factor),
            "upper": np.where(empty, limit, estimate * factor),
            "cv": cv,
            "df": df,
            **({"group_size": animals / groups} if data.has_size else {}),
            "share_detection": detection / variance,
            "share_encounter": encounter.sum(1) / variance,
            **({"share_multipliers": multipliers.sum(1) / variance} if data.multipliers else {}),
        }
    if (alone := (estimator.samples == 1) & (seen > 0)).any():
        warn(
            "sparse_stratum",
            f"abundance: {estimator.listing(alone)} has one sample, so the variance between "
            "samples is unknown. Its count is taken as Poisson, with 1 degree of freedom, and the "
            "standard error is too small if animals clump. Merge it with a like stratum.",
        )
    return pd.DataFrame(columns, estimator.index)


def _bootstrap(
    estimator: Estimator, mle: Estimate | None, replicates: int, seed: int, level: float
) -> pd.DataFrame:
    """Each stratum of k samples gives k - 1 with replacement, so the variance is unbiased."""
    spec, data = estimator.spec, estimator.data
    if mle is None or spec.effects or spec.within or mle.widening.c_hat > 1:
        raise DataError(
            "abundance: bootstrap= needs a fit from mle() that has no random effects, and is "
            "neither inflated nor joint. Leave it out: the table has the variance between samples "
            "already."
        )
    if (alone := estimator.samples == 1).any():
        raise DataError(
            f"abundance: {estimator.listing(alone)} has one sample, which cannot be resampled. "
            "Merge it with a like stratum, or leave bootstrap= out."
        )
    members = [
        np.flatnonzero((estimator.stratum == h) & data.surveyed) for h in range(estimator.count)
    ]
    refitter, units = Refitter(spec, mle), estimator.family.unit_samples(data)
    spreads = np.sqrt(np.log1p(estimator.squared_cvs))

    def one(stream: np.random.SeedSequence) -> Rows | None:
        rng = np.random.default_rng(stream)
        drawn = np.concatenate([rng.choice(each, len(each) - 1) for each in members])
        weights = np.bincount(drawn, minlength=len(data.surveyed))
        if not weights[data.sample].any():
            return np.zeros(len(estimator.rows))
        point, converged = mle.point, True
        if mle.free.any():
            observed = spec.observed._replace(weights=spec.weights * weights[units])
            refit = refitter.refit(spec.with_member(observed=observed)).estimate
            point, converged = refit.point, refit.mode.converged
        converged = converged or estimator.family.is_step(spec.extras_at(point))
        with np.errstate(all="ignore"):
            rows = estimator.at(point, weights, np.exp(rng.normal(0, spreads) @ estimator.holds))
        # With distances of exactly 0 it can also become a spike, where there is no maximum.
        return rows if converged and np.isfinite(rows).all() else None

    kept, failed = resampling.replicate(one, resampling.Replicates(replicates, seed), spec)
    table = pd.DataFrame(kept, columns=estimator.index)
    result = resampling.Bootstrap._of(estimator.at(mle.point), table, failed, level)
    result["cv"] = result["se"] / result["estimate"]
    return result


def abundance(
    spec: Specification[DistanceRecords],
    points: Point,
    mle: Estimate | None,
    level: float,
    *,
    of: str,
    density: bool,
    bootstrap: int | None,
    seed: int | None,
    variance: str | None,
) -> pd.DataFrame:
    spec.require_all_rows("abundance()")
    if not isinstance(density, bool | np.bool_):
        raise DataError(f"density must be True or False, not {density!r}.")
    if bootstrap is None and seed is not None:
        raise DataError("abundance: seed goes with bootstrap=. Pass both, or neither.")
    if bootstrap is not None and variance is not None:
        raise DataError("abundance: the bootstrap finds its own variance. Leave variance= out.")
    estimator = Estimator(spec, choice("of", of, ["individuals", "groups"]), density)
    if bootstrap is None:
        known = encounters.ESTIMATORS[spec.data.kind]
        variance = choice("variance", known[0] if variance is None else variance, known)
        table = _analytic(estimator, points, mle, level, variance)
    else:
        count = whole("bootstrap", bootstrap, 2, resampling.MAX_REPLICATES)
        seed = whole("seed", seed or 0, least=0)
        table = _bootstrap(estimator, mle, count, seed, level)
    cure = (
        "The variance between samples takes them as independent, and so is too small. Give the "
        "clusters to Transects as its samples."
    )
    for each in [] if mle is None else sandwich.cluster_warnings(spec, mle, cure):
        each.warn()
    if (empty := estimator.densities(estimator.size) == 0).any():
        rule = "" if bootstrap else " Its upper limit is that of a Poisson count of 0."
        warn(
            "sparse_stratum",
            f"abundance: {estimator.listing(empty)} has no detections. Its estimate is 0, and it "
            f"adds no variance to the total.{rule} Merge it with a like stratum to avoid this.",
        )
    if table["se"][table["estimate"] > 0].isna().any():
        warn(
            "not_identified",
            "abundance: the detection function is on a boundary or not identified, so there is no "
            "standard error. Simplify it.",
        )
    return table
