"""Content of an older format, brought up to the present one a step at a time.

A step holds all that is known of its old format, and is never changed. Part of it may need the
model, which can be built only once every step has upgraded the model's own description.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxeco.core.specification import Specification
from jaxeco.errors import DataError
from jaxeco.formula.expressions import FORMAT_1, FORMAT_2, unmarked
from jaxeco.storage import archive

Content = dict[str, Any]


class Upgrade(NamedTuple):
    model: Callable[[Content], Content]
    result: Callable[[Content, Specification], Content]
    checkpoint: Callable[[Content, Specification, Content], Content]  # given the present call


def since(version: int) -> list[Upgrade]:
    return [_STEPS[each] for each in range(version, archive.FORMAT)]


# From format 1, which was the fields of private classes. Its random effects were in units of their
# SD, in an array of (blocks, width) that the file did not describe.

_EXTRA_1 = ("name", "start", "lower", "upper", "prior", "shape", "terms", "hidden", "step")
_FORMULAS_1 = {
    *("occupancy", "colonization", "persistence", "abundance", "density", "detection"),
    *("survival", "transition", "assignment"),
}


def _options_1(constructor: str, options: Content) -> Content:
    """Its formulas were read by other rules, and are marked so. Saving again keeps the mark."""
    formulas = set(_FORMULAS_1)
    # multistate knows "~ state" by its text, as the name of its default.
    if constructor == "multistate" and "".join(str(options["initial"]).split()) != "~state":
        formulas.add("initial")
    return {
        key: FORMAT_1 + value if key in formulas and isinstance(value, str) else value
        for key, value in options.items()
    }


def _resolution_1(family: Content) -> Content:
    return {
        key: family[key] for key in ("nodes", "forecast_nodes", "concentration") if key in family
    }


def _model_1(content: Content) -> Content:
    model = content["model"]
    name, data = model["constructor"], dict(model["data"])
    if name == "_numpyro_numbers":
        name = "from_numpyro"
        data["unknowns"] = [dict(zip(_EXTRA_1, each, strict=True)) for each in data["unknowns"]]
    else:
        columns = [each | {"at": None} for each in data["cells"]["columns"]]
        data["cells"] = data["cells"] | {"columns": columns}
        data |= {"listed": None} if "y" in data else {}
    upgraded = {
        "constructor": name,
        "data": data,
        "options": _options_1(name, model["options"]),
        "resolution": _resolution_1(content["family"]),
        "probe": content["probe"],
    }
    return content | {"model": upgraded}


class _Effects1(NamedTuple):
    names: list[Content]
    sds: Int[np.ndarray, " effects"]  # the position of each one's SD
    places: Int[np.ndarray, " effects"]
    size: int  # of the array that held them


def _effects_1(labels: list[str], spec: Specification) -> _Effects1:
    """Terms were in the order of their SDs, and blocks and places in order of first appearance."""
    if spec.blocks is None:
        return _Effects1([], np.zeros(0, int), np.zeros(0, int), 0)
    terms = {labels.index(f"{each.part}_sd[{each.effect.name}]"): each for each in spec.effects}
    terms = dict(sorted(terms.items()))
    places = np.concatenate([spec.blocks.places[each.span] for each in terms.values()])
    block = pd.factorize(places // spec.blocks.width)[0]
    within = pd.Series(block).groupby(block).cumcount().to_numpy()
    width = int(within.max()) + 1
    return _Effects1(
        [
            {"part": each.part, "term": each.effect.name, "levels": each.effect.levels}
            for each in terms.values()
        ],
        np.repeat(list(terms), [len(each.effect.levels) for each in terms.values()]),
        block * width + within,
        (int(block.max()) + 1) * width,
    )


def _maximum_1(result: Content, layout: _Effects1) -> Content:
    old, effects = result["estimate"], None
    if old["effects"] is not None:
        sd, z = old["values"][layout.sds], old["effects"].ravel()[layout.places]
        slopes = old["effects_follow"].reshape(layout.size, -1)[layout.places] * sd[:, None]
        slopes[np.arange(len(z)), layout.sds] += z
        scale = np.zeros(old["effects"].shape)
        scale.flat[layout.places] = sd
        root = scale[..., None] * old["effects_root"]
        effects = {"mode": sd * z, "slopes": slopes, "covariance": root @ root.mT}
        effects["places"] = layout.places
    same = ("values", "free", "root", "flat", "loglik", "converged", "nodes", "dtype")
    return {key: old[key] for key in same} | {
        "unconstrained": old["link"],
        "nested": False,
        "widening": {
            "kind": "model",
            "factor": None,
            "c_hat": 1.0,
            "clusters": 0,
            "df": np.inf,
            "unreplicated": 0,
            "penalty": 0.0,
        },
        "effects": effects,
        "reported": dict(zip(("labels", "values", "jacobian"), result["reported"], strict=True)),
    }


def _sample_1(result: Content, layout: _Effects1) -> Content:
    old, terms = result["draws"], result.get("terms")
    values, effects = old["points"]["values"], old["points"]["effects"]
    if effects is not None:
        z = effects.reshape(*values.shape[:2], layout.size)[..., layout.places]
        effects = z * values[..., layout.sds]
    if terms is not None:
        keys = ("name", "extra", "off", "on")
        terms = terms | {"switches": [dict(zip(keys, x, strict=True)) for x in terms["switches"]]}
    return {
        "values": values,
        "effects": effects,
        "nuisance": old["points"]["nuisance"],
        "stats": old["record"],
        "warmup": old["warmup"],
        "interrupted": old["interrupted"],
        "settings": result["plan"],
        "variables": result["variables"],
        "terms": terms,
    }


def _result_1(content: Content, spec: Specification) -> Content:
    result, layout = content["result"], _effects_1(content["labels"], spec)
    maximum = "estimate" in result
    return {
        "model": content["model"],
        "parameters": content["labels"],
        "effects": layout.names,
        "maximum": _maximum_1(result, layout) if maximum else None,
        "sample": None if maximum else _sample_1(result, layout),
        "warnings": content["doubts"],
    }


def _call_1(call: Content, labels: list[str]) -> str:
    """The hash by which format 1 knew a call."""
    names = ("warmup", "chains", "seed", "target_accept", "update", "thin")
    plan = (call["method"], 0, *(call.get(name) for name in names))
    if "terms" in call:
        options = [list(call["terms"]), list(call["terms"].values()), call["start"]]
    else:
        options = [sorted((labels.index(k), v) for k, v in call.get("fixed", {}).items())]
    return archive.digest([plan, *options, call["dtype"]])


def _checkpoint_1(content: Content, spec: Specification, call: Content) -> Content:
    """It named no parameter. Whether it is this model's shows in its chains' log densities."""
    labels, old = spec.parameters.labels, content["state"]
    layout, size = _effects_1(labels, spec), len(old["geometry.live"])
    nuisance = 0 if spec.nuisance is None else int(np.prod(spec.nuisance))
    head, dense = size - layout.size - nuisance, len(old["geometry.root"])
    if head < len(labels) or dense not in (0, head):
        raise DataError("its parameters are not those of its model.")
    real = np.r_[: len(labels), head + layout.places, size - nuisance : size]
    stats = {key[7:]: each for key, each in old.items() if key.startswith("record.")}
    if stats:
        stats["position"] = stats["position"][..., real]
    return {
        "call": call if content["call"] == _call_1(call, labels) else None,
        "response": None,
        "resolution": _resolution_1(content["family"]),
        "parameters": labels,
        "effects": layout.names,
        "iteration": int(old["iteration"]),
        "position": old["chain.position"][:, real],
        "gradient": old["chain.gradient"][:, real],
        "logdensity": old["chain.height"],
        "tuning": old["chain.tuning"],
        "model": old["chain.model"],
        "centre": old["geometry.centre"][real],
        "scale": np.concatenate([np.ones(dense), old["geometry.scale"]])[real],
        "root": old["geometry.root"][: len(labels), : len(labels)],
        "inverse": old["geometry.inverse"][: len(labels), : len(labels)],
        "stats": stats,
    }


# From format 2, whose warnings had no codes. Only that of overdispersion is ever acted on. Three
# kinds of formula were read otherwise: a random walk was centred over unobserved times too, `Time`
# was a factor in spatial capture, and an interaction in known fates kept its empty cells.

_CHANGED_2 = {
    "spatial_capture": r"\bTime\b",
    **dict.fromkeys(("known_fate", "nest_survival"), r"[*:/^]|%in%"),
}


def options_2(constructor: str, options: Any) -> Any:
    """With a mark on each formula that format 2 may have read otherwise."""
    if isinstance(options, dict):
        formulas = {key: each for key, each in options.items() if key != "priors"}
        return options | {key: options_2(constructor, each) for key, each in formulas.items()}
    if isinstance(options, list | tuple):
        return type(options)(options_2(constructor, each) for each in options)
    changed = "|".join(filter(None, [r"\brw\s*\(", _CHANGED_2.get(constructor)]))
    plain = isinstance(options, str) and options == unmarked(options)
    return FORMAT_2 + options if plain and re.search(changed, options) else options


def _model_2(content: Content) -> Content:
    model = content["model"]
    options = options_2(model["constructor"], model["options"])
    return content | {"model": model | {"options": options}}


def _result_2(content: Content, spec: Specification) -> Content:
    coded = [
        {"code": "overdispersion" if x.startswith("Overdispersion:") else "saved", "message": x}
        for x in content["warnings"]
    ]
    return content | {"warnings": coded}


_STEPS = {
    1: Upgrade(_model_1, _result_1, _checkpoint_1),
    2: Upgrade(_model_2, _result_2, lambda content, *_: content),
}
