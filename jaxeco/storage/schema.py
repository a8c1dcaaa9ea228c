"""What a saved fit holds. Every key in this file is part of the format.

A fit is its data, the name and arguments of its constructor, and the result's numbers. Loading
calls that constructor again. Parameters are found by their labels, and random effects by their
term and level, so that neither depends on how a release orders them. To change a key, raise
`archive.FORMAT` and add a step to `upgrades`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxeco.core.candidates import Candidates
from jaxeco.core.priors import Prior
from jaxeco.core.protocols import Refinable
from jaxeco.core.quantities import Switch
from jaxeco.core.specification import Point, Specification
from jaxeco.data.base import records_of
from jaxeco.errors import DataError, Finding
from jaxeco.inference.marginal.conditional import EffectEstimates
from jaxeco.inference.marginal.marginal import Integration
from jaxeco.inference.mcmc.sampling import Draws, SamplerConfig
from jaxeco.inference.optimise.estimation import Estimate, Widening
from jaxeco.inference.optimise.mode import Mode
from jaxeco.runtime.hosts import all_rows

Content = dict[str, Any]
_PRIOR, _MODEL = "<prior>", "<model>"
# The key of each of a run's settings, by the name of its field.
_SETTINGS = {
    "method": "method",
    "draws": "draws",
    "warmup": "warmup",
    "chains": "chains",
    "seed": "seed",
    "target_accept": "target_accept",
    "update": "update",
    "thin": "thin",
}
_WIDENING = {
    "kind": "kind",
    "factor": "factor",
    "c_hat": "c_hat",
    "clusters": "clusters",
    "df": "df",
    "unreplicated": "unreplicated",
    "penalty": "penalty",
}


class Reported(NamedTuple):
    """A family's own functions of the parameters, at the estimates."""

    labels: list[str]
    values: Float[np.ndarray, " reported"]
    jacobian: Float[np.ndarray, "reported n"]


class Maximum(NamedTuple):
    estimate: Estimate
    reported: Reported


class Sample(NamedTuple):
    draws: Draws
    config: SamplerConfig
    variables: dict[str, np.ndarray]
    candidates: Candidates | None = None


# The model.


def _plain(option: Any) -> Any:
    """An option, with its priors as text, its members as models, and no function."""
    if isinstance(option, Specification):
        return {_MODEL: write_model(option, None)}
    if isinstance(option, pd.DataFrame):
        return option
    if isinstance(option, Prior) or hasattr(option, "log_prob"):
        prior = Prior.of(option, "priors")
        return {_PRIOR: [prior.text, prior.lower, prior.upper]}
    if hasattr(option, "items"):
        return {key: _plain(each) for key, each in option.items()}
    if dataclasses.is_dataclass(option):
        return vars(option)
    return None if callable(option) else option


def read_options(option: Any, rebuild: Callable[[Content], Any]) -> Any:
    if not isinstance(option, dict):
        return option
    if _MODEL in option:
        return rebuild(option[_MODEL])
    if _PRIOR in option:
        text, lower, upper = option[_PRIOR]
        return Prior(text=text, lower=lower, upper=upper)
    return {key: read_options(each, rebuild) for key, each in option.items()}


def write_resolution(spec: Specification) -> Content:
    if spec.is_joint:
        return {name: write_resolution(each) for name, each in spec.views.items()}
    names = spec.family.resolution if isinstance(spec.family, Refinable) else ()
    return {name: getattr(spec.family, name) for name in names}


def read_resolution(spec: Specification, stored: Content) -> Specification:
    """The model at the resolution to which its fit was refined."""
    if stored.keys() != (now := write_resolution(spec)).keys():
        raise DataError("its settings are not those of its model.")
    if spec.is_joint:
        return spec.with_views(
            lambda x: read_resolution(x, stored[x.within.name if x.within else ""])
        )
    return spec if stored == now else spec.with_family(dataclasses.replace(spec.family, **stored))


def write_settings(config: SamplerConfig) -> Content:
    return {key: getattr(config, name) for name, key in _SETTINGS.items()}


# Labels in place of positions.


def write_effect_names(spec: Specification) -> list[Content]:
    return [
        {"part": each.part, "term": each.name, "levels": pd.Index(each.levels)}
        for each in spec.effect_terms
    ]


def _order(stored: list[Any], wanted: list[Any], what: str) -> Int[np.ndarray, " wanted"]:
    """Where each wanted name is among the stored ones. A name's repeats keep their order."""
    if stored == wanted:
        return np.arange(len(wanted))
    if sorted(stored) != sorted(wanted):
        raise DataError(f"its {what} are not those of its model.")
    order = np.empty(len(wanted), int)
    ours, theirs = (sorted(range(len(each)), key=each.__getitem__) for each in (wanted, stored))
    order[ours] = theirs
    return order


def orders(spec: Specification, content: Content) -> tuple[np.ndarray, np.ndarray]:
    """Where each of the model's parameters, and each of its effects, is in the stored arrays."""

    def names(terms: list[Content]) -> list[tuple[str, str, str]]:
        return [(term["part"], term["term"], level) for term in terms for level in term["levels"]]

    return (
        _order(content["parameters"], spec.parameters.labels, "parameters"),
        _order(names(content["effects"]), names(write_effect_names(spec)), "random effects"),
    )


# The results.


def _write_maximum(spec: Specification, result: Maximum) -> Content:
    (found, reported), effects = result, None
    if found.effects is not None and spec.blocks is not None:
        effects = {"mode": found.effects.mode, "slopes": found.effects.slopes}
        if isinstance(matrix := found.effects.covariance, np.ndarray):
            effects |= {"covariance": matrix, "places": spec.blocks.places}
        else:
            entries = matrix.tocoo()
            effects["information"] = {
                "row": entries.row,
                "column": entries.col,
                "value": entries.data,
            }
    return {
        "values": found.values,
        "unconstrained": found.mode.unconstrained,
        "free": found.free,
        "root": found.mode.root,
        "flat": found.mode.flat,
        "loglik": found.mode.logdensity,
        "converged": found.mode.converged,
        "nodes": found.integration.nodes,
        "nested": found.integration.nested,
        "widening": {key: getattr(found.widening, name) for name, key in _WIDENING.items()},
        "dtype": found.dtype,
        "effects": effects,
        **({} if found.bent is None else {"bent": found.bent}),
        "reported": {
            "labels": reported.labels,
            "values": reported.values,
            "jacobian": reported.jacobian,
        },
    }


def _read_covariance(spec: Specification, stored: Content, order: np.ndarray) -> Any:
    """The effects' covariance, in this release's blocks; or their sparse information."""
    assert spec.blocks is not None
    if (entries := stored.get("information")) is not None:
        from scipy.sparse import csr_array

        at = entries["row"], entries["column"]
        return csr_array((entries["value"], at), (len(order),) * 2)[order][:, order]
    covariance, members = stored["covariance"], spec.blocks.members
    block, place = np.divmod(np.append(stored["places"][order], 0)[members], covariance.shape[1])
    real = members < len(order)
    together = (block[:, :, None] == block[:, None]) & real[:, :, None] & real[:, None]
    return covariance[block[:, :, None], place[:, :, None], place[:, None]] * together


def _read_maximum(
    spec: Specification, stored: Content, at: np.ndarray, order: np.ndarray
) -> Maximum:
    effects, reported = stored["effects"], stored["reported"]
    if effects is not None:
        effects = EffectEstimates(
            mode=effects["mode"][order],
            slopes=effects["slopes"][np.ix_(order, at)],
            covariance=_read_covariance(spec, effects, order),
        )
    mode = Mode(
        unconstrained=stored["unconstrained"][at],
        logdensity=stored["loglik"],
        converged=stored["converged"],
        root=stored["root"][at],
        flat=stored["flat"][at],
    )
    found = Estimate(
        values=stored["values"][at],
        free=stored["free"][at],
        mode=mode,
        integration=Integration(stored["nodes"], stored["nested"]),
        dtype=stored["dtype"],
        effects=effects,
        widening=Widening(**{name: stored["widening"][key] for name, key in _WIDENING.items()}),
        bent=stored["bent"][at] if "bent" in stored else None,
    )
    jacobian = reported["jacobian"][:, at]
    return Maximum(found, Reported(reported["labels"], reported["values"], jacobian))


def _write_terms(terms: Candidates) -> Content:
    return {
        "labels": terms.labels,
        "parts": terms.parts,
        "names": terms.names,
        "owns": terms.owns,
        "needs": terms.needs,
        "prior": terms.prior,
        "switches": [
            {"name": each.name, "extra": each.extra, "off": each.off, "on": each.on}
            for each in terms.switches
        ],
    }


def _read_terms(stored: Content, at: np.ndarray) -> Candidates:
    return Candidates(
        labels=stored["labels"],
        parts=stored["parts"],
        names=stored["names"],
        owns=stored["owns"][:, at],
        needs=stored["needs"],
        prior=stored["prior"],
        switches=tuple(
            Switch(name=each["name"], extra=each["extra"], off=each["off"], on=each["on"])
            for each in stored["switches"]
        ),
    )


def _write_sample(result: Sample) -> Content:
    draws = result.draws
    return {
        "values": draws.points.values,
        "effects": draws.points.effects,
        "nuisance": draws.points.nuisance,
        "stats": draws.record,
        "warmup": draws.warmup,
        "interrupted": draws.interrupted,
        "settings": write_settings(result.config),
        "variables": result.variables,
        "terms": result.candidates and _write_terms(result.candidates),
    }


def _read_sample(stored: Content, at: np.ndarray, order: np.ndarray) -> Sample:
    effects = None if stored["effects"] is None else stored["effects"].take(order, axis=-1)
    points = Point(stored["values"].take(at, axis=-1), effects, stored["nuisance"])
    return Sample(
        Draws(points, stored["stats"], stored["warmup"], stored["interrupted"]),
        SamplerConfig(**{name: stored["settings"][key] for name, key in _SETTINGS.items()}),
        stored["variables"],
        stored["terms"] and _read_terms(stored["terms"], at),
    )


def write_model(spec: Specification, probe: np.ndarray | None) -> Content:
    """`probe` holds log-likelihoods by which to know a model that the file cannot describe."""
    assert spec.recipe is not None
    constructor, data, options, _, learnt = spec.recipe
    return {
        "constructor": constructor,
        "data": None if data is None else all_rows(records_of(data)).state(),
        "options": _plain(options),
        **({} if learnt is None else {"learnt": learnt}),
        "resolution": write_resolution(spec),
        "probe": probe,
    }


def write_fit(
    spec: Specification, result: Maximum | Sample, findings: list[Finding], probe: np.ndarray | None
) -> Content:
    return {
        "model": write_model(spec, probe),
        "parameters": spec.parameters.labels,
        "effects": write_effect_names(spec),
        "maximum": _write_maximum(spec, result) if isinstance(result, Maximum) else None,
        "sample": _write_sample(result) if isinstance(result, Sample) else None,
        "warnings": [{"code": each.code, "message": each.message} for each in findings],
    }


def read_result(spec: Specification, content: Content) -> Maximum | Sample:
    at, order = orders(spec, content)
    if content["maximum"] is not None:
        return _read_maximum(spec, content["maximum"], at, order)
    return _read_sample(content["sample"], at, order)


def read_findings(content: Content) -> list[Finding]:
    return [Finding(each["code"], each["message"]) for each in content["warnings"]]
