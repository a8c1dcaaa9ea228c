"""`integrated_population`: counts, a life cycle, and the members that inform its rates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxeco.core.joint import Joint
from jaxeco.core.specification import Point, Recipe
from jaxeco.errors import DataError, choice, listing, nearest, recording
from jaxeco.families.joint.binding import Unbound, bind, checked_members
from jaxeco.families.joint.constructor import findings_of
from jaxeco.families.joint.shares import read_shares
from jaxeco.families.population import quantities
from jaxeco.families.population.family import Population
from jaxeco.families.population.life_cycle import LifeCycle, rates_in
from jaxeco.families.population.rates import read_rate, reading_counts, unconverted
from jaxeco.families.population.records import PopulationRecords
from jaxeco.families.shared.registry import CONSTRUCTORS
from jaxeco.families.shared.users_part import Part
from jaxeco.io.names import label
from jaxeco.io.values import refuse
from jaxeco.kernels.kalman import ERRORS
from jaxeco.model import Model
from jaxeco.runtime.meters import working

_TAKEN = ("count_sd", "initial", "nuisance", *(x for x in quantities.WORDS if x != "growth"))
_TRIALS, _SPREAD = 300, 4.0  # points at which the entries are tried, and their SD on the links


def _checked_counts(records: PopulationRecords, error: str) -> None:
    counts, place = records.counts, records.place
    refuse(np.isinf(counts), counts, place, "is not finite. Correct it.")
    # Normal errors can make an estimate of a small population negative, but not a whole one.
    coded = (counts < 0) & ((np.floor(counts) == counts) | (error != "normal"))
    refuse(coded, counts, place, "is negative. Leave the cell blank if there was no count.")
    if error == "lognormal":
        refuse(counts == 0, counts, place, 'has no log. Use error="poisson" or "normal".')
    if error == "poisson":
        refuse(counts % 1 > 0, counts, place, 'is not whole. Use error="normal" or "lognormal".')


def _counted(counted: Any, cycle: LifeCycle) -> tuple[bool, ...]:
    listed = list(counted) if isinstance(counted, list | tuple | set) else [counted]
    named = (
        cycle.stages
        if counted is None
        else [choice("counted", label(x), cycle.stages) for x in listed]
    )
    if not named:
        raise DataError("counted names no stage. Leave it out, to count them all.")
    for stage in cycle.ends:
        others = [each for each in cycle.stages if each != stage]
        if others and (counted is None or stage not in named):
            raise DataError(
                f"No animal ever leaves the stage {stage!r}, or breeds in it. "
                f"{nearest(stage, others)} Correct its name; or if it is a real last stage, name "
                "it in counted=."
            )
    return tuple(each in named for each in cycle.stages)


def _require_valid(spec: Joint, family: Population) -> None:
    view, rng = spec.views[""], np.random.default_rng(0)
    steps = view.parameters.steps(
        np.isin(np.arange(spec.parameters.size), [*spec.parameters.coefficients])
    )
    values = spec.parameters.start + rng.normal(0, _SPREAD, (_TRIALS, steps.shape[1])) @ steps.T
    eta = view.arguments(Point(values))[0]
    with np.errstate(all="ignore"):
        rates = {each.name: each.value(eta[each.name].clip(-30, 30)) for each in family.rates}
    family.cycle.require_valid(rates, "at some values of the rates")


def integrated_population(
    table: Any,
    count: str = "count",
    time: str = "year",
    members: Mapping[str, Model] | None = None,
    rates: Mapping[str, Any] | None = None,
    survive: Mapping[tuple[Any, Any], str | float] | None = None,
    recruit: Mapping[tuple[Any, Any], str | float] | None = None,
    counted: str | Sequence[str] | None = None,
    error: str = "normal",
    *,
    share: str | Sequence[str | Sequence[str]] = (),
    priors: Mapping[str, Any] | None = None,
) -> Model:
    """Counts of a population with stages, fitted together with the data that inform its rates.

        N_t+1 = sum_i Multinomial(N_t,i, survive[i, .]) + Poisson(sum_i N_t,i recruit[i, .]),

    and count_t observes the total of the counted stages. A Kalman filter integrates the stages out.
    The model's own parameters are `count_sd`, and `initial`, the mean of each stage at the first
    time. A fit has `latent`, `forecast`, and `predict` of "growth", "asymptotic_growth",
    "long_run_growth", "stable_structure", "elasticity" and each rate.

    Args:
        table: A DataFrame or a path, with a row for each time. It may hold covariates.
        count: Its column of counts. Times may lack one.
        time: Its column of times, which are whole numbers. Members' times are matched by label.
        members: Models of other data, by name, as for `jaxeco.joint`.
        rates: By name: a member's part at given covariates, as `("marks.survival", {"age": 0})`,
            with that member's effects of time; or a `jaxeco.Part`, for one that no member informs.
            The step from one time to the next has the earlier one's rates.
        survive: By (from, to): the chance of that move, as arithmetic on the rates.
        recruit: By (from, to): the recruits for each animal. From None, they are a number of
            immigrants.
        counted: The stages that the counts are of. By default, all.
        error: "normal" or "lognormal", with the SD `count_sd`; or "poisson".
        share: What the members have in common among themselves, as for `jaxeco.joint`.
        priors: NumPyro distributions, by part or label. The members' own otherwise stay.

    Examples:
        >>> import jaxeco as je
        >>> table = {"year": range(2001, 2009), "count": [52, 49, 66, 58, 81, 74, 97, 92]}
        >>> model = je.integrated_population(table, rates={"f": je.Part("~ 1", "log")},
        ...     survive={("adult", "adult"): 0.6}, recruit={("adult", "adult"): "f"},
        ...     error="poisson")
        >>> model.mle().predict("long_run_growth")["estimate"].round(1).item()
        1.1
    """
    specs, records = checked_members(members or {}), PopulationRecords.read(table, count, time)
    _checked_counts(records, choice("error", error, ERRORS))
    if not isinstance(rates, Mapping) or not rates:
        raise DataError('rates must be a dict by name, as {"growth": jaxeco.Part("~ 1", "log")}.')
    for name in (x for x in rates if not isinstance(x, str) or not x.isidentifier() or x in _TAKEN):
        raise DataError(f"rates: {name!r} cannot name a rate. Use a plain word, such as 'sa'.")
    cycle = LifeCycle.read(survive, recruit, rates)
    used = {name for each in (*cycle.survive, *cycle.recruit) for name in rates_in(each.value)}
    if idle := [name for name in rates if name not in used]:
        raise DataError(f"rates: the life cycle does not use {listing(idle)}. Use or remove them.")
    with working("building the model"), recording() as said:
        read = {name: read_rate(name, each, specs, records) for name, each in rates.items()}
        for finding in (*unconverted(read, cycle), *reading_counts(read, records)):
            finding.warn()
        records = replace(records, grids={name: each.grid for name, each in read.items()})
        family = Population(
            cycle, tuple(x.rate for x in read.values()), _counted(counted, cycle), error
        )
        sources = {name: each.source for name, each in read.items()}
        own = Unbound(family, records, family.observe(records), sources, family.extras(records))
        ties = read_shares(share, specs)
        every = {name: Unbound.of(each) for name, each in specs.items()} | {"": own}
        spec = bind(every, [*ties, *(x.tie for x in read.values() if x.tie)], specs, priors)
        _require_valid(spec, family)
    options = {
        "table": records.table.reset_index(drop=True),
        "count": records.count,
        "time": records.time,
        "members": specs,
        "rates": dict(rates),
        "survive": survive and dict(survive),
        "recruit": recruit and dict(recruit),
        "counted": [stage for stage, own in zip(cycle.stages, family.counted, strict=True) if own],
        "error": error,
        "share": share,
        "priors": priors and dict(priors),
    }
    recipe, findings = (
        Recipe("integrated_population", None, options),
        (*said, *findings_of(specs, ties)),
    )
    return Model(replace(spec, recipe=recipe, findings=findings))


def _reopened(rates: Mapping[str, Any], **options: Any) -> Model:
    own = {name: Part(**each) if isinstance(each, dict) else each for name, each in rates.items()}
    return integrated_population(rates=own, **options)


CONSTRUCTORS["integrated_population"] = None, _reopened
