"""A family made from a user's function, which gives the distribution of one unit's record."""

import functools
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxeco.core import evaluation
from jaxeco.core.about import About
from jaxeco.core.family import Traits
from jaxeco.core.fitted import Fitted
from jaxeco.core.links import Link
from jaxeco.core.observed import Observed
from jaxeco.core.parts import Arrays, D, Part
from jaxeco.core.protocols import DependentStates, LatentStates, Statistic
from jaxeco.core.quantities import Latent, Response, Simulated
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.data.cells import Cells
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.errors import DataError, Finding
from jaxeco.families.capture.spans import Spans, animals_in
from jaxeco.families.custom import layouts
from jaxeco.families.custom.calling import Call, UnitArrays
from jaxeco.families.custom.layouts import Layout
from jaxeco.families.shared.means import MeanSimulator
from jaxeco.families.shared.surveys import SurveyFamily, site_states
from jaxeco.runtime.programs import Program


class OwnPart(NamedTuple):
    name: str
    link: str
    per: str
    centre: float
    # For a part in time: the `Layout.situations`, and the times, at which the likelihood reads it.
    situations: tuple[int, ...] | None = None
    times: tuple[int, ...] | None = None


class OwnState(NamedTuple):
    """What the distribution's `posterior` gives."""

    in_time: bool
    size: int | None  # None for a count
    absent: int  # the state that stands for dead or empty


@Program
def _draws(family: "Custom", eta: Arrays, obs: UnitArrays, seed: Array) -> Array:
    from jaxeco.distributions import one_record

    keys = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"), len(obs.first))
    return family.call.records(one_record.sample, eta, obs, keys)


@Program
def _means(family: "Custom", eta: Arrays, obs: UnitArrays) -> Array:
    from jaxeco.distributions import one_record

    seen = isinstance(family, CustomCaptures)
    return family.call.records(functools.partial(one_record.mean, seen=seen), eta, obs)


def _farthest(values: np.ndarray) -> float:
    return values.flat[np.abs(values - np.median(values)).argmax()]


@dataclass(frozen=True)
class Custom(MeanSimulator[D], LatentStates[D], DependentStates):
    call: Call
    own: tuple[OwnPart, ...]
    covariates: tuple[tuple[str, str], ...]  # each with what has one value of it
    state: OwnState | None = None

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        counts = self.state is not None and self.state.size is None
        rates = (each.name for each in self.own if counts and each.link == "log")
        return Traits(summed=next(rates, None), portable=False)

    @abstractmethod
    def layout(self, data: D) -> Layout[D]: ...

    def about(self, data: D) -> About:
        summary = "The distribution of each unit's record is the user's own function of the parts."
        return About("Custom model", summary, ())

    def checks(self, fit: Fitted[D]) -> list[Finding]:
        return fit.swayed_by_priors([x.name for x in self.own if x.link == "identity"])

    def parts(self, data: D) -> dict[str, Part]:
        layout, parts = self.layout(data), {}
        for name, link, per, centre, situations, times in self.own:
            if situations is None or times is None:
                used = layout.observed(per)[:, :-1] if per == "interval" else layout.observed(per)
            else:
                used = np.isin(layout.situations(per), situations)
                used &= np.isin(np.arange(used.shape[1]), times)
            parts[name] = Part(Link(link), layout.grid(per), used, centre)
        return parts

    def drop(self, data: D, part: str, cells: Bool[np.ndarray, "*cells"]) -> D:
        return self.layout(data).without(next(x.per for x in self.own if x.name == part), cells)

    def known(self, data: D) -> dict[str, Float[np.ndarray, "units ..."]]:
        """The function's covariates, with NaN where they are missing or no visit was made."""
        layout, covariates = self.layout(data), {}
        for name, per in self.covariates:
            grid = layout.grid(per)
            values = grid.column(name, "custom").astype(float).to_numpy().reshape(grid.shape)
            usable = layout.observed(per) if per == "visit" else np.abs(values) < 1e29
            covariates[name] = np.where(usable, values, np.nan)
        return covariates

    def _arrays(self, data: D) -> UnitArrays:
        """A typical value stands in for an unknown one. `trials` shows that `loglik` reads none."""
        layout, known = self.layout(data), self.known(data)
        filled = {k: np.where(np.isnan(x), np.nanmedian(x), x) for k, x in known.items()}
        blank = (k for k, per in self.covariates if per != "visit" and np.isnan(known[k]).any())
        again = {k: np.where(np.isnan(known[k]), _farthest(filled[k]), known[k]) for k in blank}
        return UnitArrays(layout.y, layout.first, filled, again)

    def loglik(self, eta: Arrays, extras: Arrays, obs: UnitArrays) -> Float[Array, " units"]:
        return self.call.loglik(eta, obs)

    def _state(self) -> OwnState:
        if self.state is None:
            raise DataError(
                "This model has no latent state to report: its distribution has no posterior()."
            )
        return self.state

    def _states(self, cells: Cells, **more: Any) -> Latent:
        _, size, absent = self._state()
        names = [str(k) for k in range(size or 0) if k != absent]
        return Latent(cells, "state", size, states=tuple(names) if names[1:] else (), **more)

    def _order(self, size: int) -> np.ndarray:
        """The states as they are reported, in which that of absence is first."""
        return np.argsort(np.arange(size) != self._state().absent, kind="stable")

    def latent(
        self, eta: Arrays, extras: Arrays, obs: UnitArrays, size: int
    ) -> Float[Array, "size ... units"]:
        from jaxeco.distributions import one_record

        times = len(obs.y) if self._state().in_time else 0
        task = functools.partial(one_record.posterior, size=size, times=times)
        chances = self.call.each(task, eta, obs)
        if obs.refilled:
            other = obs._replace(covariates=obs.covariates | obs.refilled)
            moved = abs(self.call.each(task, eta, other) - chances) > 1e-9
            chances = jnp.where(moved.any(-2, keepdims=True), jnp.nan, chances)
        return jnp.moveaxis(chances, -2, 0)[self._order(size)].clip(0)

    def draw_latent(self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: UnitArrays) -> Array:
        from jaxeco.distributions import one_record

        in_time, size, _ = self._state()
        task = functools.partial(one_record.draw_state, size=size or 0, times=len(obs.y) * in_time)
        drawn = self.call.each(task, eta, obs, jax.random.split(key, len(obs.first)))
        return drawn if size is None else jnp.argsort(self._order(size))[drawn.clip(0)]

    def _run(self, program: Program, eta: Arrays, data: D, *more: Any) -> np.ndarray:
        obs = evaluation.observations(self.observe(data))
        try:
            return np.moveaxis(program.fetch(self, evaluation.units_last(eta), obs, *more), -1, 0)
        except (NotImplementedError, AttributeError) as error:
            raise DataError(
                f"This needs simulated records, but the function's distribution cannot give them "
                f"({error!r}). Give it a method sample(key)."
            ) from error

    def _drawn(self, rng: np.random.Generator, eta: Arrays, data: D) -> np.ndarray:
        return self._run(_draws, eta, data, rng.integers(2**32, size=2, dtype=np.uint32))

    def expected(self, eta: Arrays, extras: Arrays, data: D) -> Float[np.ndarray, "*cells"]:
        return self._run(_means, eta, data)

    def _totals(self, eta: Arrays, extras: Arrays, data: D) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's, and their means."""
        response, expected = self.response(data), self.expected(eta, extras, data)
        made = ~np.isnan(response.values)
        total, mean = (response.by_unit(np.where(made, x, 0)) for x in (response.values, expected))
        return total, mean


@dataclass(frozen=True)
class CustomSurvey(Custom[SurveyRecords], SurveyFamily):
    whole: bool = True  # whether the records are whole numbers

    def layout(self, data: SurveyRecords) -> Layout[SurveyRecords]:
        return layouts.OfSurvey(data)

    def observe(self, data: SurveyRecords) -> Observed:
        return Observed.of(self._arrays(data), data.freq)

    def latent_state(self, data: SurveyRecords) -> Latent:
        if self._state().in_time and not self.layout(data).times:
            return self._states(data.cells, time="visit")
        cells = data.groups if self._state().in_time else data.cells.units
        return self._states(cells, **site_states.keywords)

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Simulated[SurveyRecords]:
        return Simulated(data.with_y(self._drawn(rng, eta, data)))

    def statistics(self) -> dict[str, Statistic[SurveyRecords]]:
        def squares(eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
            return float((np.subtract(*self._totals(eta, extras, data)) ** 2).sum())

        def deviance(eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
            return -2 * float(evaluation.loglik_on_host(self, eta, {}, self.observe(data)).sum())

        if self.whole:
            return {"chi-square": self.chi_square_of_totals, "Freeman-Tukey": self.freeman_tukey}
        return {"squares of totals": squares, "deviance": deviance}


@dataclass(frozen=True)
class CustomCaptures(Custom[CaptureRecords]):
    units = "animals"

    def layout(self, data: CaptureRecords) -> Layout[CaptureRecords]:
        return layouts.OfCaptures(data)

    def observe(self, data: CaptureRecords) -> Observed:
        arrays = self._arrays(data)._replace(last=Spans.of(data).last, intervals=data.intervals)
        return Observed.of(arrays, data.freq)

    def response(self, data: CaptureRecords) -> Response:
        """1 for a recapture and 0 for none, on the occasions when there could have been one."""
        spans = Spans.of(data)
        return Response(np.where(spans.looked, spans.seen, np.nan), data.cells)

    def sample_size(self, data: CaptureRecords) -> float:
        return Spans.of(data).releases(data.freq)

    def fingerprint(self, data: CaptureRecords) -> list[np.ndarray]:
        return [data.codes, data.signed_freq]

    def at_risk(self, data: CaptureRecords, name: str, rows: Cells) -> Float[np.ndarray, " rows"]:
        return animals_in(data, rows, self.parts(data)[name].used)

    def latent_state(self, data: CaptureRecords) -> Latent:
        cells = data.cells if self._state().in_time else data.cells.units
        return self._states(cells, marked=True, time="occasion")

    def latent(
        self, eta: Arrays, extras: Arrays, obs: UnitArrays, size: int
    ) -> Float[Array, "size ... animals"]:
        """An animal has none before it is marked, or after it is lost on capture."""
        chances = super().latent(eta, extras, obs, size)
        if not self._state().in_time:
            return chances
        occasion = jnp.arange(len(obs.y))[:, None]
        return jnp.where((occasion >= obs.first) & (occasion <= obs.last), chances, jnp.nan)

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> Simulated[CaptureRecords]:
        """Each animal gets a row of its own."""
        if (data.freq % 1).any():
            raise DataError("Simulation needs whole animals. Make the frequencies whole numbers.")
        source = np.repeat(np.arange(len(data.freq)), data.freq.astype(int))
        each = data.with_codes(data.codes[source], source, np.ones(len(source)), data.lost[source])
        drawn = self._drawn(rng, {name: x[source] for name, x in eta.items()}, each)
        before = layouts.OfCaptures(each)
        new = each.with_codes(np.where(np.isnan(before.y), np.nan, drawn))
        if (Spans.of(new).first != before.spans.first).any():
            raise DataError(
                "A simulated animal was not first caught when the real one was. A history is "
                "modelled given its first capture: take `first` as an argument of the function, "
                "and make a capture certain then, and impossible before."
            )
        return Simulated(new, source)

    def compared(
        self, eta: Arrays, extras: Arrays, data: CaptureRecords
    ) -> tuple[np.ndarray, np.ndarray]:
        """The recaptures of each cohort on each occasion."""
        spans, expected = Spans.of(data), self.expected(eta, extras, data)
        cohorts = spans.marking.T * data.freq
        return cohorts @ (spans.looked * spans.seen), cohorts @ np.where(spans.looked, expected, 0)

    def statistics(self) -> dict[str, Statistic[CaptureRecords]]:
        def chi_square(eta: Arrays, extras: Arrays, data: CaptureRecords) -> float:
            total, mean = self._totals(eta, extras, data)
            return float(data.freq @ ((total - mean) ** 2 / np.maximum(mean, 1e-12)))

        def freeman_tukey(eta: Arrays, extras: Arrays, data: CaptureRecords) -> float:
            return float((np.subtract(*np.sqrt(self.compared(eta, extras, data))) ** 2).sum())

        return {"chi-square": chi_square, "Freeman-Tukey of cohorts": freeman_tukey}
