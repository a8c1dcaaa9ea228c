"""Chains run in chunks from the host: warm-up windows, progress, checkpoints and interruption."""

import contextlib
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, UInt32

from jaxeco.errors import DataError
from jaxeco.inference.mcmc.preconditioner import Preconditioner, adaptation_windows, learn
from jaxeco.inference.mcmc.progress import Checkpoint, Progress, Record, restore, take_snapshot
from jaxeco.inference.mcmc.target import TargetData
from jaxeco.inference.mcmc.transition import (
    UNKNOWN,
    Sampler,
    State,
    advance,
    advance_all,
    fresh_tuning,
)
from jaxeco.runtime.devices import Hardware, in_threads
from jaxeco.runtime.meters import counting

CHUNK = 1_000  # iterations at most
_REACH = 20  # of log density, for each unknown; a start on a normal posterior loses 2
_SECONDS_A_CHUNK = 0.5
_NUMBERS_A_CHUNK = 2**22


class Run(NamedTuple):
    """A sampler on its data."""

    sampler: Sampler
    data: TargetData
    coordinates: Int[np.ndarray, " unknowns"]
    settings: Any
    seeds: UInt32[np.ndarray, "chains 2"]
    hardware: Hardware
    vectorize: bool

    def room(self, chains: State) -> int:
        """How many iterations a program's record holds."""
        numbers = chains.position.size if self.vectorize else chains.position.shape[1]
        return int(np.clip(_NUMBERS_A_CHUNK // numbers, 1, CHUNK))

    def advance(
        self, chains: State, preconditioner: Preconditioner, span: tuple[int, ...], *, kept: bool
    ) -> tuple[State, Record]:
        """`span` has the first iteration, the last, and the end of warm-up."""
        room, count = np.zeros((self.room(chains), 0)), span[1] - span[0]
        shared = np.array(span), room, preconditioner, self.data, self.settings
        if self.vectorize:
            chains, record = advance_all(self.sampler, chains, self.seeds, *shared)
            chains, record = jax.tree.map(np.asarray, (chains, record if kept else {}))
        else:

            def one(c: int) -> Any:
                chain = State(*(each[c] for each in chains))
                return advance.fetch(self.sampler, chain, self.seeds[c], *shared)

            results = in_threads(
                one, range(len(self.seeds)), min(self.hardware.workers, len(self.seeds))
            )
            chains, record = jax.tree.map(lambda *each: np.stack(each), *results)
        return chains, {name: rows[:, :count].copy() for name, rows in record.items() if kept}

    def evaluate(self, chains: State, preconditioner: Preconditioner) -> State:
        """Chains with their log densities and gradients, from a transition that cannot move.

        A program of its own for this would have to compile the density a second time.
        """
        still = preconditioner._replace(live=np.zeros_like(preconditioner.live))
        unknown = chains._replace(
            logdensity=np.full(len(self.seeds), UNKNOWN), gradient=np.zeros_like(chains.position)
        )
        return self.advance(unknown, still, (0, 1, 0), kept=False)[0]

    def start(
        self,
        positions: Float[np.ndarray, "chains size"],
        anchors: Float[np.ndarray, "#chains size"],
        models: np.ndarray,
        sizes: np.ndarray,
        preconditioner: Preconditioner,
    ) -> Progress:
        """Begin at these positions, each drawn towards its anchor until it is within reach.

        Far below the anchor's density, as where an abundance is exp(50), no step is small enough.
        """
        tuning = np.stack([fresh_tuning(sizes)] * len(positions))

        def at(positions: np.ndarray) -> State:
            return self.evaluate(State(positions, None, None, tuning, models), preconditioner)

        anchored = at(anchors + 0 * positions).logdensity
        least = np.where(np.isfinite(anchored), anchored, UNKNOWN)
        least = np.maximum(least - _REACH * (10 + preconditioner.live.sum()), UNKNOWN / 2)
        for _ in range(12):
            chains = at(positions)
            usable = (chains.logdensity > least) & np.isfinite(chains.logdensity)
            if usable.all():
                return Progress(0, chains, preconditioner, ())
            positions = np.where(usable[:, None], positions, anchors + (positions - anchors) / 3)
        raise DataError(
            "No starting point has a finite posterior density. "
            "Check that the priors and any fixed values allow the data."
        )

    def resume(
        self, checkpoint: Checkpoint | None, like: Preconditioner, steps: int
    ) -> Progress | None:
        """The progress in a checkpoint, if its chains' log densities are those of this model."""
        if checkpoint is None or (snapshot := checkpoint.read()) is None:
            return None
        progress = restore(snapshot, self.coordinates, like, steps)
        stored, now = progress.chains, self.evaluate(progress.chains, progress.preconditioner)
        rounding = 1e-9 if self.hardware.dtype == "float64" else 1e-5
        if np.allclose(now.logdensity, stored.logdensity, rounding, 1e-6):
            return progress
        # The effects' coordinates rest on a mode, which another release finds to other last digits.
        if self.data.reparameterisation is not None and np.allclose(
            now.logdensity, stored.logdensity, rounding, 2e-3
        ):
            moved = stored._replace(logdensity=now.logdensity, gradient=now.gradient)
            return progress._replace(chains=moved)
        raise DataError(
            f"{checkpoint} is a checkpoint of other data or another model. "
            "Give another path, or delete the file to start afresh."
        )

    def finish(
        self,
        progress: Progress,
        warmup: int,
        draws: int,
        *,
        adapt_head: bool,
        checkpoint: Checkpoint | None,
    ) -> tuple[Record, bool]:
        """The draws after warm-up, and whether Ctrl-C cut them short."""
        windows, total = adaptation_windows(warmup), warmup + draws
        stops = sorted({warmup, total, *(edge for window in windows for edge in window)})
        length, saved, cost, interrupted = 10, progress, 0.0, False
        stack = contextlib.ExitStack()
        meter = stack.enter_context(counting(total, "warm-up", progress.iteration))
        last_write, room = -np.inf, self.room(progress.chains)
        try:
            while (first := progress.iteration) < total:
                began = time.monotonic()
                last = min(first + min(length, room), next(x for x in stops if x > first))
                kept = first >= warmup or any(start <= first < end for start, end in windows)
                chains, record = self.advance(
                    progress.chains, progress.preconditioner, (first, last, warmup), kept=kept
                )
                records = (*progress.records, record) if kept else ()
                latest = Progress(last, chains, progress.preconditioner, records)
                progress = (
                    _adapt(latest, windows, warmup, adapt_head)
                    if last in stops and last <= warmup
                    else latest
                )
                now = time.monotonic()
                # Hosts must agree on the chunks, so theirs cannot depend on the clock.
                pace = (now - began) / (last - first) if self.hardware.mesh is None else 0.01
                length = int(np.clip(_SECONDS_A_CHUNK / max(pace, 1e-9), 1, CHUNK))
                meter.what, meter.done = "warm-up" if last < warmup else "sampling", last
                if checkpoint is not None and now - last_write > 4 * cost:
                    checkpoint.write(take_snapshot(progress, self.coordinates))
                    saved, last_write = progress, time.monotonic()
                    cost = last_write - now
        except KeyboardInterrupt:
            interrupted = True
            if progress.iteration <= warmup:
                raise
        finally:
            stack.close()
            if checkpoint is not None and saved is not progress:
                checkpoint.write(take_snapshot(progress, self.coordinates))
        return {name: rows[:, :draws] for name, rows in progress.record().items()}, interrupted


def _adapt(progress: Progress, windows: list[tuple[int, int]], warmup: int, head: bool) -> Progress:
    """At a break in warm-up: learn from the window that ends there, and drop its draws."""
    iteration, chains, preconditioner, _ = progress
    # The chains pool their step sizes, as they do their draws.
    sizes = np.exp(np.median(chains.tuning[:, 1], axis=0))
    ends_window = any(iteration == end for _, end in windows)
    if ends_window:
        preconditioner = learn(preconditioner, progress.record()["position"], head=head)
    if ends_window or iteration == warmup:
        chains = chains._replace(tuning=np.stack([fresh_tuning(sizes)] * len(chains.tuning)))
    return Progress(iteration, chains, preconditioner, ())
