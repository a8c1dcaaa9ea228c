"""Occupancy of a few species that attract or avoid each other."""

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxeco.core.about import About
from jaxeco.core.links import LOG, LOGIT
from jaxeco.core.observed import Observed, PerVisit
from jaxeco.core.parts import Arrays, Part
from jaxeco.core.protocols import DependentStates, LatentStates, SparseChiSquare, Statistic
from jaxeco.core.quantities import Latent, Quantity, Simulated, shown_cells
from jaxeco.core.specification import specify
from jaxeco.data.base import records_of
from jaxeco.data.cells import Cells
from jaxeco.data.survey.records import SurveyRecords
from jaxeco.data.survey.survey import Survey
from jaxeco.errors import DataError, choice
from jaxeco.families.shared import papers
from jaxeco.families.shared.detections import detect, draw_category, mackenzie_bailey, outcome
from jaxeco.families.shared.multinomial_logit import crossed_rows, named_positions
from jaxeco.families.shared.registry import constructor
from jaxeco.families.shared.surveys import SurveyFamily, observe_visits, site_states
from jaxeco.formula.parsing import read_formula
from jaxeco.io.names import label
from jaxeco.kernels import states as kernel
from jaxeco.kernels.visits import RECTANGLE, Visits
from jaxeco.model import Model

MAX_SPECIES = 8
Term = tuple[int, ...]  # the species that it is about
_OF_STATES = ("occupancy", "conditional_occupancy", "joint_occupancy")


class BySpecies(NamedTuple):
    sign: PerVisit[Float[Any, "*visits"]]
    detected: Bool[Any, "species sites"]
    species: PerVisit[Int[Any, " visits"]] = None  # if they are a list
    visits: Visits = RECTANGLE


@dataclass(frozen=True)
class Cooccurrence(SurveyFamily, LatentStates[SurveyRecords], DependentStates):
    species: tuple[str, ...] = ()
    interactions: tuple[Term, ...] = ()
    # The covariates of occupancy that differ between species. Only predictions read it.
    by_species: tuple[str, ...] = field(default=(), compare=False, repr=False)

    def about(self, data: SurveyRecords) -> About:
        words = {
            name: name.replace("_", " ")
            + (" odds ratio" if len(term) > 1 else " probability, with the other species absent")
            for name, term in self._terms.items()
        }
        return About(
            "Co-occurrence",
            "Each site holds some set of the species, which may attract or avoid each other. "
            "Visits miss each species independently of the others.",
            (papers.COOCCURRENCE,),
            quantities=words,
        )

    def name(self, kind: str, term: Term) -> str:
        return "_".join([kind, *(re.sub(r"\W+", "_", self.species[k]) for k in term)])

    @property
    def _terms(self) -> dict[str, Term]:
        """The parts that decide which species are present."""
        alone = {self.name("occupancy", (k,)): (k,) for k in range(len(self.species))}
        return alone | {self.name("interaction", term): term for term in self.interactions}

    @property
    def _detections(self) -> list[str]:
        return [self.name("detection", (k,)) for k in range(len(self.species))]

    @property
    def _present(self) -> Bool[np.ndarray, "states species"]:
        count = len(self.species)
        return (np.arange(2**count)[:, None] >> np.arange(count)) % 2 == 1

    def _log_odds(self, eta: Arrays) -> Any:
        """Of each state against the empty one, as (states, sites), in NumPy or JAX."""
        terms = self._terms.items()
        return sum(self._present[:, term].all(1, keepdims=True) * eta[name] for name, term in terms)

    def _cells(self, data: SurveyRecords, term: Term) -> Cells:
        if len(term) > 1:
            return data.cells.units
        return data.groups.take("species", np.array(term)).at_first("species")

    def parts(self, data: SurveyRecords) -> dict[str, Part]:
        parts = {
            name: Part(LOG if len(term) > 1 else LOGIT, self._cells(data, term), data.any(depth=1))
            for name, term in self._terms.items()
        }
        for k, name in enumerate(self._detections):
            if data.listed:
                cells, used = data.cells, data.made & (data.cells.positions("species") == k)
            else:
                cells, used = data.cells.take("species", np.array([k])), data.made[:, [k]]
            parts[name] = Part(LOGIT, cells, used)
        return parts

    def drop(self, data: SurveyRecords, part: str, cells: Bool[np.ndarray, "..."]) -> SurveyRecords:
        if part in self._terms:
            return data.without(data.expand(cells))
        species = data.cells.positions("species").reshape(data.y.shape)
        return data.without(cells & (species == self._detections.index(part)))

    def observe(self, data: SurveyRecords) -> Observed:
        sign, detected = np.nan_to_num(2 * data.y - 1), data.any(data.y > 0)
        species = data.cells.positions("species") if data.listed else None
        return observe_visits(data, BySpecies(sign, detected, species))

    def _joint(self, eta: Arrays, obs: BySpecies) -> tuple[kernel.ByState, kernel.ByState]:
        visits, logits = obs.visits, [eta[name] for name in self._detections]
        logit = jnp.concatenate(logits) if obs.species is None else _choose(obs.species, logits)
        if_present = visits.log_product(visits.arrange(outcome(logit, obs.sign)))
        if_absent = jnp.where(obs.detected, -jnp.inf, 0)
        emission = jnp.where(self._present[..., None], if_present, if_absent).sum(1)
        return self._log_odds(eta), emission

    def loglik(self, eta: Arrays, extras: Arrays, obs: BySpecies) -> Float[Array, " sites"]:
        return kernel.loglik(*self._joint(eta, obs))

    def quantities(self, data: SurveyRecords) -> tuple[str, ...]:
        return *_OF_STATES, "detection", *self._terms, *self._detections

    def _events(self, name: str, species: pd.Index) -> tuple[dict[str, pd.Index], Any, Any]:
        """The axes of a quantity's rows; and for each, the states that count and those given."""
        present, names = self._present.T, np.array(self.species)
        if name == "occupancy":
            return {"species": species}, present, np.ones_like(present)
        if name == "joint_occupancy":
            sets = [" + ".join(names[each]) or "none" for each in present.T]
            each = np.eye(len(sets), dtype=bool)
            return {"present": pd.Index(sets)}, each, np.ones_like(each)
        conditions = [f"{x} {word}" for word in ("present", "absent") for x in names]
        axes = {"species": species, "given": pd.Index(conditions)}
        event, given = np.broadcast_arrays(present[:, None], np.vstack([present, ~present]))
        return axes, np.vstack(list(event)), np.vstack(list(given))

    def quantity(self, data: SurveyRecords, name: str, rows: Cells | None) -> Quantity:
        if name == "detection":
            return self._detection(data, rows)
        if name in self._detections and rows is None and data.listed:
            # The part lies on every species' visits, and uses only its own.
            own = data.cells.positions("species") == self._detections.index(name)
            rows = data.cells.only(data.cells.positions(*data.cells.axes)[own])
        if name not in _OF_STATES:
            return Quantity.of_part(name, self.parts(data)[name], rows)
        axes, event, given = self._events(name, data.cells.axes["species"])
        possible = (event & given).any(1) & (~event & given).any(1)
        shown, index, row, kind = crossed_rows(
            rows or data.cells.units, axes, possible, new=rows is not None
        )
        cells = {
            part: _repeated(rows or self._cells(data, term), row)
            for part, term in self._terms.items()
        }
        if rows is not None and rows.has("species") and any(map(rows.has, self.by_species)):
            column = next(filter(rows.has, self.by_species))
            own = _rows_of_species(rows, data.cells.axes["species"], column)
            alone = ((part, term[0]) for part, term in self._terms.items() if len(term) == 1)
            cells |= {part: _repeated(rows, own[row, k]) for part, k in alone}

        def logit(eta: Arrays, extras: Arrays) -> Float[Array, " rows"]:
            yes, no = (
                jnp.where(jnp.asarray(states & given)[eta["kind"]].T, self._log_odds(eta), -jnp.inf)
                for states in (event, ~event)
            )
            return jax.nn.logsumexp(yes, 0) - jax.nn.logsumexp(no, 0)

        quantity = Quantity(LOGIT, cells, index, logit, given={"kind": kind}, rows=shown)
        return quantity._replace(outcomes=() if name == "occupancy" else tuple(axes))

    def _detection(self, data: SurveyRecords, rows: Cells | None) -> Quantity:
        if rows is None:
            cells = shown = shown_cells(data.cells)
            index, kind = cells.index, cells.positions("species")
        else:
            axes, every = {"species": data.cells.axes["species"]}, np.ones(len(self.species), bool)
            shown, index, row, kind = crossed_rows(rows, axes, every, new=True)
            cells = _repeated(rows, row)

        def logit(eta: Arrays, extras: Arrays) -> Float[Array, " rows"]:
            return _choose(eta["kind"], [eta[name] for name in self._detections])

        parts = dict.fromkeys(self._detections, cells)
        return Quantity(LOGIT, parts, index, logit, given={"kind": kind}, rows=shown)

    def at_risk(self, data: SurveyRecords, name: str, rows: Cells) -> Float[np.ndarray, " rows"]:
        if name not in self._detections or data.listed:
            return super().at_risk(data, name, rows)
        made = self.parts(data)[name].used.ravel()
        return made * (1.0 if data.freq is None else data.freq[rows.positions("site")])

    def latent_state(self, data: SurveyRecords) -> Latent:
        return site_states(data.groups, "occupancy")

    def latent(
        self, eta: Arrays, extras: Arrays, obs: BySpecies, size: int
    ) -> Float[Array, "2 species sites"]:
        posterior = kernel.shares(jnp.add(*self._joint(eta, obs)))
        return np.stack([~self._present.T, self._present.T]).astype(posterior.dtype) @ posterior

    def draw_latent(
        self, key: PRNGKeyArray, eta: Arrays, extras: Arrays, obs: BySpecies
    ) -> Bool[Array, "species sites"]:
        state = jax.random.categorical(key, jnp.add(*self._joint(eta, obs)), axis=0)
        return jnp.asarray(self._present)[state].T

    def _chances(self, eta: Arrays, data: SurveyRecords) -> tuple[np.ndarray, np.ndarray]:
        """Of each state at each site, and of a detection at each visit."""
        odds, logits = self._log_odds(eta), [eta[name] for name in self._detections]
        odds = np.exp(odds - odds.max(0))
        if data.listed:
            return odds / odds.sum(0), LOGIT.inverse(
                np.choose(data.cells.positions("species"), logits)
            )
        return odds / odds.sum(0), LOGIT.inverse(np.concatenate(logits, 1))

    def simulate(
        self, rng: np.random.Generator, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Simulated[SurveyRecords]:
        states, p = self._chances(eta, data)
        return detect(rng, data.expand(self._present[draw_category(rng, states)]) * p, data)

    def expected(
        self, eta: Arrays, extras: Arrays, data: SurveyRecords
    ) -> Float[np.ndarray, "*cells"]:
        states, p = self._chances(eta, data)
        return data.expand(states.T @ self._present) * p

    def statistics(self) -> dict[str, Statistic]:
        def histories(eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
            states, p = self._chances(eta, data)
            return mackenzie_bailey(data, (states.T @ self._present)[None], p[None])

        def together(eta: Arrays, extras: Arrays, data: SurveyRecords) -> float:
            """Over the pairs of species: the number of sites at which both were detected."""
            (states, p), surveyed = self._chances(eta, data), data.any(depth=1)
            found = -np.expm1(data.total(np.log1p(-np.minimum(p, 1 - 1e-16))))[surveyed]
            seen, total = data.any(data.y > 0), 0.0
            for pair in itertools.combinations(range(len(self.species)), 2):
                both = self._present[:, pair].all(1) @ states[:, surveyed]
                expected = max(both @ found[:, pair].prod(1), 1e-12)
                total += (seen[:, pair].all(1).sum() - expected) ** 2 / expected
            return float(total)

        return {"MacKenzie-Bailey": SparseChiSquare(histories), "chi-square of pairs": together}


def _choose(which: Array, choices: list[Array]) -> Array:
    return jnp.stack([jnp.where(which == k, each, 0) for k, each in enumerate(choices)]).sum(0)


def _repeated(cells: Cells, rows: np.ndarray) -> Cells:
    return cells.take(next(iter(cells.axes)), rows)


def _rows_of_species(
    rows: Cells, species: pd.Index, column: str
) -> Int[np.ndarray, "rows species"]:
    """For each new row, the row of each species at the same site."""
    kind = named_positions(rows, "species", species)
    site = pd.factorize(rows.column("site", "newdata"))[0] if rows.has("site") else 0 * kind - 1
    found = np.full((site.max(initial=0) + 1, len(species)), -1)
    found[site, kind] = np.arange(rows.size)
    if (site < 0).any() or found.size != rows.size or (found < 0).any():
        raise DataError(
            f"newdata: {column} differs between species, and each one's occupancy depends on the "
            "others' values. Give a column site, and one row for each site and species."
        )
    return found[site]


def _read_term(key: Any, species: tuple[str, ...], argument: str) -> Term:
    whole = not isinstance(key, tuple) and label(key) in species
    names = [key] if whole else key if isinstance(key, tuple) else str(key).split(":")
    term = sorted(species.index(choice(argument, label(x).strip(), species)) for x in names)
    if len(set(term)) < len(term) or (len(term) > 1) != (argument == "interaction"):
        wanted = f'two species or more, as "{species[0]}:{species[1]}"'
        wanted = wanted if argument == "interaction" else "one species"
        raise DataError(f"{argument}: {key!r} must name {wanted}.")
    return tuple(term)


def _by_term(given: Any, species: tuple[str, ...], argument: str) -> dict[Term, str]:
    """A formula for each species or each interaction."""
    size = 2 if argument == "interaction" else 1
    every = list(itertools.combinations(range(len(species)), size))
    if given is None and size > 1:
        return {}
    if not isinstance(given, Mapping):
        return dict.fromkeys(every, given)
    found = {_read_term(key, species, argument): text for key, text in given.items()}
    if len(found) < len(given):
        raise DataError(f"{argument} names the same species twice. Give each one formula.")
    found = found if size > 1 else dict.fromkeys(every, "~ 1") | found
    return {
        x: found[x]
        for x in sorted(found, key=lambda x: (len(x), x))
        if found[x] is not None or size == 1
    }


@constructor(Survey)
def cooccurrence(
    survey: Survey,
    occupancy: str | Mapping[Any, str] = "~ 1",
    interaction: str | Mapping[Any, str | None] | None = "~ 1",
    detection: str | Mapping[Any, str] = "~ 1",
    *,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    hold: Mapping[str, Mapping[str, float]] | None = None,
) -> Model:
    """Species that interact: y_isj ~ Bernoulli(z_is p_isj), where the set z_i of those present has

        P(z_i) ~ exp(sum_s f_is z_is + sum_{r<s} f_irs z_ir z_is).

    Each species and each pair has a part of its own, named as `occupancy_fox`, `detection_fox` and
    `interaction_coyote_fox`. `predict` also gives "occupancy", which is marginal,
    "conditional_occupancy", "joint_occupancy" and "detection".

    Args:
        survey: Detections, 0 or 1, of sites x species x visits.
        occupancy: The formula for f_s, the logit of occupancy where the other species are absent:
            one for all, or a dict by species in which the default is "~ 1".
        interaction: The formula for f_rs, a log odds ratio: one for all the pairs; a dict with keys
            such as "coyote:fox", in which a pair that is not named does not interact; or None.
        detection: The formula for logit(p), given like `occupancy`.
        priors: NumPyro distributions, by part or label; or by argument, for all its parts.
        missing: "error", or "drop" to leave out observations whose covariates are missing.
        hold: Real values to hold, by part and condition, as `{"detection_fox": {"visit == 3": 0}}`.

    Examples:
        >>> import jaxeco as je, pandas as pd
        >>> totals = pd.DataFrame({"wood": [2, 0], "heath": [1, 3]}, index=["fox", "lynx"])
        >>> survey = je.Survey.from_totals(totals, visits=3)
        >>> je.cooccurrence(survey).labels[1:3]
        ['occupancy_lynx[Intercept]', 'interaction_fox_lynx[Intercept]']
    """
    data = records_of(survey)
    data.require("cooccurrence", ("site", "species", "visit"), binary=True)
    species = tuple(map(label, data.cells.axes["species"]))
    if not 2 <= len(species) <= MAX_SPECIES:
        raise DataError(
            f"cooccurrence takes 2 to {MAX_SPECIES} species, and this survey has {len(species)}. "
            "Select some of them, or use occupancy for one and community for many."
        )
    given = {"occupancy": occupancy, "interaction": interaction, "detection": detection}
    terms = {kind: _by_term(each, species, kind) for kind, each in given.items()}
    read = (
        x for text in terms["occupancy"].values() for x in read_formula(text, "occupancy").columns
    )
    own = [x for x in read if data.cells.has(x) and "species" in data.cells.varies_along(x)]
    family = Cooccurrence(species, tuple(terms["interaction"]), tuple(own))
    formulas = {family.name(kind, x): text for kind in terms for x, text in terms[kind].items()}
    if len(formulas) < sum(map(len, terms.values())):
        raise DataError("Two species' names differ only in their punctuation. Rename one of them.")
    if isinstance(priors, Mapping):
        shared = {
            family.name(x, term): priors[x] for x in terms if x in priors for term in terms[x]
        }
        priors = shared | {key: each for key, each in priors.items() if not terms.get(key)}
    return Model(specify(family, data, formulas, priors, missing, hold))
