"""Species whose occupancy and detection are beta-distributed, with both integrated out.

One species' history at n sites has the chance

    L = E[prod_i (psi p^y_i (1 - p)^(J_i - y_i) + (1 - psi) [y_i = 0])],

over psi ~ Beta(a, b) and p ~ Beta(c, d). `shapes` is (a, b, c, d). `Sums` gives L exactly where all
sites had the same number of visits, and `Tabled` by quadrature for any visits. Species are last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxeco.kernels.numerics import safe_log, softplus

Shapes = Float[Array, "4"]
BySite = Float[Array, "sites species"]
BySpecies = Float[Array, " species"]
Noise = Float[Array, "sites+2 species"]  # uniform

_EXACT = jax.lax.Precision.HIGHEST


def _pick(uniform: BySpecies, weights: Float[Array, "choices species"]) -> Int[Array, " species"]:
    cumulative = weights.cumsum(0)
    return (cumulative[:-1] <= uniform * cumulative[-1]).sum(0)


def _overlooked(
    occupancy: Float[Array, "..."], detection: Float[Array, "..."], visits: Float[Array, "..."]
) -> Float[Array, "..."]:
    """P(occupied | no detection in so many visits), from the logits of psi and p."""
    return jax.nn.sigmoid(occupancy - visits * softplus(detection))


class Sums(NamedTuple):
    """L as a sum over o, the number of occupied sites, for a species seen s times at m sites:

        L = sum_o C(n - m, o - m) B(a + o, b + n - o) / B(a, b) B(c + s, d + oJ - s) / B(c, d).

    Each ratio of beta functions is a ratio of rising factorials. Those are taken relative to plain
    factorials, which keeps them small, and `log_ways` holds what that leaves out.
    """

    visits: BySite  # J, or 0
    detections: BySite
    log_ways: Float[Array, "n+1 species"]  # log C(n - m, o - m) - log C(n, o) - log C(oJ, s)
    hits: Int[Array, " species"]  # s
    trials: Int[Array, " n+1"]  # oJ
    steps: Float[Array, " nJ"]  # 0, 1, 2, ...

    def _terms(self, shapes: Shapes) -> Float[Array, "n+1 species"]:
        def rising(x: Float[Array, "3"], count: int) -> Float[Array, "3 count+1"]:
            steps = self.steps[:count]
            logs = safe_log((x[:, None] + steps) / (1 + steps))
            return jnp.pad(logs, ((0, 0), (1, 0))).cumsum(1)

        a, b, c, d = shapes
        present, absent, sites = rising(jnp.stack([a, b, a + b]), len(self.trials) - 1)
        hit, missed, tried = rising(jnp.stack([c, d, c + d]), len(self.steps))
        common = present + absent[::-1] - sites[-1] - tried[self.trials]
        misses = jnp.maximum(self.trials[:, None] - self.hits, 0)
        return self.log_ways + common[:, None] + hit[self.hits] + missed[misses]

    def loglik(self, shapes: Shapes) -> BySpecies:
        return jax.nn.logsumexp(self._terms(shapes), axis=0)

    def presence(self, shapes: Shapes) -> BySite:
        """P(occupied | history). Sites with no detection are exchangeable."""
        sites, found = len(self.trials) - 1, (self.detections > 0).sum(0)
        occupied = (jnp.arange(sites + 1)[:, None] * jax.nn.softmax(self._terms(shapes), 0)).sum(0)
        overlooked = (occupied - found) / jnp.maximum(sites - found, 1)
        unsurveyed = (shapes[0] + occupied) / (shapes[0] + shapes[1] + sites)
        return jnp.where(self.detections > 0, 1, jnp.where(self.visits > 0, overlooked, unsurveyed))

    def draw_totals(self, noise: Noise, shapes: Shapes) -> tuple[Array, Array]:
        """The number of surveyed sites that are occupied, and the visits made to them."""
        occupied = _pick(noise[0], jax.nn.softmax(self._terms(shapes), 0))
        return occupied, self.trials[occupied]


class Tabled(NamedTuple):
    """L = u' F v, where F is the likelihood on a grid of (psi, p), and holds no parameter.

    The rule is the trapezoid's, on a smooth map of the logit. Each axis of nodes runs on past both
    ends of F, where psi or p is all but 0 or 1 and F is constant, and those weights go to the ends.
    """

    visits: BySite
    detections: BySite
    table: Float[Array, "rows columns species"]  # F / exp(log_scale)
    log_scale: BySpecies
    kind: Int[Array, "sites species"]  # where each number of visits is in `kinds`
    kinds: Float[Array, " kinds"]
    rows: Float[Array, "2 nodes"]  # the logit of psi at each node, and the log of its spacing
    columns: Float[Array, "2 nodes"]  # those of p

    def _axis(self, axis: int, shapes: Shapes) -> tuple[Array, Array]:
        """The logits and the weights along one axis of F."""
        (logit, log_spacing), (up, down) = self[-2:][axis], shapes.reshape(2, 2)[axis]
        weights = jax.nn.softmax(log_spacing - up * softplus(-logit) - down * softplus(logit))
        spare = (len(logit) - self.table.shape[axis]) // 2
        low, middle, high = jnp.split(weights, [spare + 1, len(logit) - spare - 1])
        folded = jnp.concatenate([low.sum(keepdims=True), middle, high.sum(keepdims=True)])
        return logit[spare:-spare], folded

    def _by_column(self, shapes: Shapes) -> Float[Array, "columns species"]:
        (_, u), (_, v) = self._axis(0, shapes), self._axis(1, shapes)
        return v[:, None] * jnp.tensordot(u, self.table, 1, precision=_EXACT)

    def loglik(self, shapes: Shapes) -> BySpecies:
        return safe_log(self._by_column(shapes).sum(0)) + self.log_scale

    def presence(self, shapes: Shapes) -> BySite:
        """P(occupied | history)."""
        (psi, u), (p, v) = self._axis(0, shapes), self._axis(1, shapes)
        weighted = _overlooked(psi[:, None], p, self.kinds[:, None, None]) * u[:, None] * v
        by_kind = jnp.tensordot(weighted, self.table, 2, precision=_EXACT)
        overlooked = jnp.take_along_axis(by_kind / self._by_column(shapes).sum(0), self.kind, 0)
        return jnp.where(self.detections > 0, 1, overlooked)

    def draw_totals(self, noise: Noise, shapes: Shapes) -> tuple[Array, Array]:
        """The number of surveyed sites that are occupied, and the visits made to them."""
        (psi, u), (p, _) = self._axis(0, shapes), self._axis(1, shapes)
        column = _pick(noise[0], self._by_column(shapes))
        row = _pick(noise[1], u[:, None] * self.table[:, column, jnp.arange(self.table.shape[2])])
        present = (self.detections > 0) | (
            noise[2:] < _overlooked(psi[row], p[column], self.visits)
        )
        return (present & (self.visits > 0)).sum(0), (present * self.visits).sum(0)


def draw(
    key: PRNGKeyArray, listed: Sums | Tabled, missed: Sums | Tabled, shapes: Shapes, copies: int
) -> tuple[Float[Array, "2 species+copies"], Bool[Array, "sites species+copies"]]:
    """psi and p, and the sites occupied, from their joint distribution given each history.

    The listed species come first, then independent `copies` of the one that was `missed`. They are
    drawn together because each call for random numbers is slow to compile.
    """
    (sites, count), (flat, skewed) = listed.visits.shape, jax.random.split(key)
    noise = jax.random.uniform(flat, (2 * sites + 2, count + copies), shapes.dtype)
    occupied, trials = map(
        jnp.append,
        listed.draw_totals(noise[sites:, :count], shapes),
        missed.draw_totals(noise[sites:, count:], shapes),
    )
    visits = jnp.hstack([listed.visits, jnp.tile(missed.visits, copies)])
    detections = jnp.pad(listed.detections, ((0, 0), (0, copies)))
    hits = detections.sum(0)
    counts = jnp.stack([occupied, (visits > 0).sum(0) - occupied, hits, trials - hits])
    # Logits from gamma variates stay finite where a small shape would round a beta to 0 or 1.
    logs = jax.random.loggamma(skewed, shapes[:, None] + counts, dtype=shapes.dtype)
    logits = logs[::2] - logs[1::2]
    present = (detections > 0) | (noise[:sites] < _overlooked(logits[0], logits[1], visits))
    return jax.nn.sigmoid(logits), present


class Pool(NamedTuple):
    """The number u of species that exist and were missed, whose chance goes as w_u Q^u.

    Q is the chance that a species is missed. With K seen, w_u = P(K + u exist) C(K + u, K). Only
    the blocks of u that hold any mass are visited, so spare room in the pool costs next to nothing.
    """

    log_weights: Float[Array, "blocks width"]
    log_totals: Float[Array, " blocks"]

    def terms(self, block: Int[Array, ""], log_missed: Float[Array, ""]) -> tuple[Array, Array]:
        width = self.log_weights.shape[1]
        unseen = block * width + jnp.arange(width)
        return unseen, self.log_weights[block] + unseen * log_missed

    def blocks(self, log_missed: Float[Array, ""]) -> Int[Array, ""]:
        """How many leading blocks hold all but exp(-40) of the mass."""
        count, width = self.log_weights.shape
        most = self.log_totals + jnp.arange(count) * width * log_missed
        matters = most > (most + width * log_missed).max() - 40
        return jnp.where(matters, jnp.arange(count), 0).max() + 1


def pool_moments(pool: Pool, log_missed: Float[Array, ""]) -> tuple[Array, Array]:
    """log sum_u w_u Q^u, and the mean of u."""

    def add(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        unseen, terms = pool.terms(block, log_missed)
        top = jax.lax.stop_gradient(jnp.maximum(state[0], terms.max()))
        before, now = jnp.exp(state[0] - top), jnp.exp(terms - top)
        mass = before + now.sum()
        return top + jnp.log(mass), (before * state[1] + (now * unseen).sum()) / mass

    start = jnp.full_like(log_missed, -jnp.inf), jnp.zeros_like(log_missed)
    return jax.lax.fori_loop(0, pool.blocks(log_missed), add, start)


@jax.custom_jvp
def pool_loglik(pool: Pool, log_missed: Float[Array, ""]) -> Float[Array, ""]:
    """log sum_u w_u Q^u. The weights are data, and have no derivative."""
    return pool_moments(pool, log_missed)[0]


@pool_loglik.defjvp
def _pool_jvp(primals: tuple[Pool, Array], tangents: tuple[Pool, Array]) -> tuple[Array, Array]:
    value, mean = pool_moments(*primals)
    return value, mean * tangents[1]


def draw_unseen(key: PRNGKeyArray, pool: Pool, log_missed: Float[Array, ""]) -> Int[Array, ""]:
    """A draw of u, by inverting its distribution function."""
    log_total, level = pool_moments(pool, log_missed)[0], jax.random.uniform(key)

    def add(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        terms = pool.terms(block, log_missed)[1]
        cumulative = state[0] + jnp.exp(terms - log_total).cumsum()
        return cumulative[-1], state[1] + (cumulative < level).sum()

    start = jnp.zeros_like(log_missed), jnp.zeros((), int)
    passed = jax.lax.fori_loop(0, pool.blocks(log_missed), add, start)[1]
    last = pool.log_weights.size - jnp.isneginf(pool.log_weights[-1]).sum() - 1
    return jnp.minimum(passed, last)
