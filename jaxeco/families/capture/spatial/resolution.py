"""How far a mask must reach and how fine it must be, and what a poor one does to the answer."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.core.evaluation import observations
from jaxeco.core.parts import Arrays
from jaxeco.data.spatial.masks import Mask, area_around, distances, nearest
from jaxeco.data.spatial.records import SpatialRecords, Trapping
from jaxeco.errors import Finding
from jaxeco.families.capture.spatial.exposure import Exposure, observe
from jaxeco.families.capture.spatial.likelihood import Likelihood
from jaxeco.families.capture.spatial.surfaces import Surfaces
from jaxeco.kernels import spatial_capture as kernel
from jaxeco.runtime.programs import Program

_MOST_POINTS = 12_000  # in a mask that is chosen for the user
_LOST = 0.003  # the share of the captures that may come from beyond the buffer
_CHANGE = 0.01  # in density or scale, which is worth a warning
_MARGIN = 0.7  # of the widest spacing that would do, so that a posterior's draws need no other
_FILLED = 0.85  # of a buffer's area, above which a user's mask is taken to be cut off by one
_STEP = 0.02
_REACH = 2 ** np.arange(0, 14, 1 / 8)  # in scales


@functools.lru_cache(maxsize=8)
def mask_of(trapping: Trapping, buffer: float | None, spacing: float | None) -> Mask:
    if (mask := trapping.habitat) is None:
        assert buffer is not None
        assert spacing is not None
        return Mask.around(trapping.places, buffer, spacing)
    mask = mask if buffer is None else mask.within(trapping.places, buffer)
    return mask if spacing is None else mask.no_coarser_than(spacing)


def rough_scale(data: SpatialRecords) -> float:
    """The pooled SD of each animal's places. The edge of the traps makes it an underestimate."""
    places, (animal, _, trap) = np.unique(data.trapping.places, axis=0), data.captures
    apart = float(np.median(nearest(places, places, 2)[0])) if len(places) > 1 else 1.0
    if not data.moved:
        return apart / 2
    xy, times = data.trapping.xy[trap], data.times_caught
    middle = np.column_stack([np.bincount(animal, each) for each in xy.T])[animal]
    squares = ((xy - middle / times[animal, None]) ** 2).sum()
    return max(math.sqrt(squares / (2 * (len(animal) - data.seen.sum()))), apart / 4)


@functools.lru_cache(maxsize=8)
def rough_values(data: SpatialRecords) -> dict[str, float]:
    """A start for each part, on its link scale."""
    trapping, scale, seen = data.trapping, rough_scale(data), max(data.seen.sum(), 1)
    effort = trapping.effort.sum(1)
    near = effort @ np.exp(-((distances(trapping.xy, trapping.xy) / scale) ** 2) / 2)
    visits = max(2 * (data.captures.shape[1] / seen - 1), 0.2)
    g0 = min(-math.expm1(-visits / near[effort > 0].mean()), 0.7)
    layouts, times = np.unique(effort[effort.any(1)] > 0, axis=0, return_counts=True)
    area = times @ [area_around(trapping.xy[each], 2 * scale) for each in layouts] / 1e4
    return {
        "density": math.log(seen / area / -math.expm1(-visits)),
        "detection": math.log(g0 / (1 - g0)),
        "scale": math.log(scale),
    }


def _tidy(length: float, up: bool) -> float:
    """One of four lengths to each doubling, so that like models get one mask and one program."""
    return float(f"{2 ** ((math.ceil if up else math.floor)(4 * math.log2(length)) / 4):.2g}")


def _widest_spacing(key: str, scale: float, data: SpatialRecords) -> float:
    """A sum over a grid is exact for a bell as wide as its cells, and n captures narrow one by
    root n. The other keys have a cusp or a shoulder."""
    times = data.times_caught
    typical = max(times @ times / max(times.sum(), 1), 2)
    return scale * min(1 / math.sqrt(typical), 1 if key == "half-normal" else 0.4)


def choose_spacing(key: str, scale: float, buffer: float, data: SpatialRecords) -> float:
    finest = math.sqrt(area_around(data.trapping.places, buffer) / _MOST_POINTS)
    wanted = min(_MARGIN * _widest_spacing(key, scale, data), buffer / 3)
    return max(_tidy(wanted, False), _tidy(finest, True))


def first_buffer(key: str, scale: float) -> float:
    return _tidy(6 * scale if key == "half-normal" else 8 * scale, True)


@Program
def _log_keys(key: str, reach: Array, shape: Array) -> Array:
    return kernel.log_key(key, reach, jnp.zeros(()), shape)


class Resolution:
    """A model at one set of values, asked whether its mask will do."""

    def __init__(self, at: Surfaces) -> None:
        self.key, self.at, self.data = at.likelihood.key, at, at.data
        layout, (logit, log_scale) = at.layout, at.predictors
        self.scales = np.exp(log_scale.clip(-30, 30))
        # Groups and classes count by how many animals they have.
        weights = layout.size[:, None] * at.shares
        met = np.tensordot(weights, layout.unmarked).reshape(layout.effort.shape[:2])
        effort = np.einsum("br,brw->bw", met, layout.effort)
        self.peaks = np.bincount(layout.block.ravel(), effort.ravel(), len(logit)) * np.exp(
            -np.logaddexp(0, -logit)
        )
        self.area = max(np.tensordot(weights, at.caught).sum() * at.mask.spacing**2, 1e-300)

    @property
    def coarse(self) -> bool:
        return self.at.mask.spacing > _widest_spacing(self.key, self.scales.min(), self.data)

    def beyond(self, buffer: Any) -> Any:
        """At most what share of the animals caught live beyond a buffer: all that visit a trap
        from so far away."""
        density = 2 * np.pi * _REACH**2 * np.exp(_log_keys.fetch(self.key, _REACH, self.at.shape))
        tail = np.maximum(density[::-1].cumsum()[::-1] * math.log(2) / 8, 1e-300)
        far = np.exp(np.interp(np.divide.outer(buffer, self.scales), _REACH, np.log(tail)))
        return far @ (self.peaks * self.scales**2) / self.area

    def wider_buffer(self, buffer: float) -> float:
        """One with room to spare, but at most three times as wide."""
        tries = buffer * 2 ** np.arange(0.25, 1.6, 0.25)
        enough = self.beyond(tries) < _LOST / {"hazard": 3, "exponential": 10}.get(self.key, 100)
        return _tidy(tries[np.append(enough[:-1], True).argmax()], True)

    def too_narrow(self, buffer: float) -> bool:
        return bool(self.beyond(buffer) > _LOST)

    def _with_mask(self, mask: Mask) -> Float[np.ndarray, "2 3 3"]:
        """The log-likelihood given n, and the log of the expected n, as g0 and the scale move."""
        at, eta = self.at, dict(self.at.eta)
        if np.ndim(eta.get("density", 0)) == 2:
            eta["density"] = eta["density"][:, nearest(mask.xy, at.mask.xy)[1]]
        obs = observations(observe(self.data, at.animals, at.layout, mask))
        extras = {name: np.asarray(each) for name, each in at.extras.items()}
        found = _nearby.fetch(at.likelihood, eta, extras, obs)
        return found.T.reshape(2, 3, 3)

    def change(self, mask: Mask) -> float:
        """The larger relative change in density or scale on another mask, by one Newton step."""
        old, new = self._with_mask(self.at.mask), self._with_mask(mask)

        def slope(f: np.ndarray) -> np.ndarray:
            return np.array([f[2, 1] - f[0, 1], f[1, 2] - f[1, 0]]) / (2 * _STEP)

        f, second = new[0], np.array([1, -2, 1])
        cross = (f[2, 2] + f[0, 0] - f[2, 0] - f[0, 2]) / 4
        curvature = -np.array([[second @ f[:, 1], cross], [cross, second @ f[1]]]) / _STEP**2
        if not np.isfinite([old, new]).all() or np.linalg.eigvalsh(curvature)[0] <= 0:
            return math.inf
        step = np.linalg.solve(curvature, slope(new[0] - old[0]))
        density = old[1, 1, 1] - new[1, 1, 1] - slope(new[1]) @ step
        return float(np.abs(np.expm1(np.clip([density, step[1]], -5, 5))).max())

    def _buffer_warnings(self, buffer: float | None) -> list[Finding]:
        trapping, mask, cure = self.data.trapping, self.at.mask, ""
        habitat = trapping.habitat
        if buffer is None:
            # A mask's edge is the habitat's, unless it has the shape of a buffer.
            buffer = float(nearest(mask.xy, trapping.places)[0].max())
            if 1e4 * mask.area < _FILLED * area_around(trapping.places, buffer):
                return []
            habitat, cure = None, "Extend the mask; or if the habitat does end there, pass "
        if not self.too_narrow(buffer):
            return []
        wider = self.wider_buffer(buffer)
        if habitat is None:
            other = mask.extended(trapping.places, buffer, wider)
        else:
            other = habitat.within(trapping.places, wider).no_coarser_than(mask.spacing)
        if len(other.table) <= len(mask.table) or (change := self.change(other)) < _CHANGE:
            return []
        tail = " The hazard key's long tail may need a mask of the real habitat, or another key."
        return [
            Finding(
                "small_mask",
                f"The buffer of {buffer:.4g} m is changing the answer: one of {wider:g} m would "
                f"move density or scale by {_percent(change)}. "
                f"{cure or 'Fit again with '}buffer={wider:g}." + tail * (self.key == "hazard"),
            )
        ]

    def warnings(self, buffer: float | None) -> list[Finding]:
        said, mask = self._buffer_warnings(buffer), self.at.mask
        if self.coarse and (change := self.change(mask.divided(2))) >= _CHANGE:
            widest = _MARGIN * _widest_spacing(self.key, self.scales.min(), self.data)
            said.append(
                Finding(
                    "coarse_grid",
                    f"The mask's spacing of {mask.spacing:.4g} m is changing the answer: half of "
                    f"it would move density or scale by {_percent(change)}. Fit again with "
                    f"spacing={_tidy(min(widest, mask.spacing / 2), False):g}.",
                )
            )
        return said


def _percent(change: float) -> str:
    return f"about {100 * change:.2g}%" if change < 0.5 else "a great deal"


def is_affordable(buffer: float, spacing: float, now: Resolution) -> bool:
    """A tail that no buffer holds must not be chased until the mask is huge, or too coarse."""
    points = area_around(now.data.trapping.places, buffer) / spacing**2
    widest = _widest_spacing(now.key, now.scales.min(), now.data)
    return points < 2 * _MOST_POINTS and spacing <= max(widest, now.at.mask.spacing)


@Program
def _nearby(
    likelihood: Likelihood, eta: Arrays, extras: Arrays, obs: Exposure
) -> Float[Array, "9 2"]:
    def at(shift: Array) -> Array:
        moved = {"detection": eta["detection"] + shift[0], "scale": eta["scale"] + shift[1]}
        given, expected = likelihood.logliks({**eta, **moved}, extras, obs)
        return jnp.stack([given.sum(), obs.seen @ expected / obs.seen.sum()])

    return jax.lax.map(at, _STEP * (np.indices((3, 3)).reshape(2, -1).T - 1))
