"""What every constructor does: check its data's class, and record the call for a saved file."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ParamSpec

from jaxeco.core.specification import Recipe, Specification
from jaxeco.data.base import Dataset, records_of
from jaxeco.data.captures.histories import CaptureHistories
from jaxeco.data.transects.transects import Transects
from jaxeco.errors import DataError, recording
from jaxeco.io.names import label
from jaxeco.model import Model, specification_of
from jaxeco.runtime.meters import working

P = ParamSpec("P")

# All that a saved file can call, each with the class of its data. A joint model has none.
CONSTRUCTORS: dict[str, tuple[type[Dataset] | None, Callable[..., Model]]] = {}


def _kept(option: Any) -> Any:
    """A copy that a file can hold, in which the key ("a", "b") is "a:b"."""
    if isinstance(option, dict):
        return {
            ":".join(map(label, key)) if isinstance(key, tuple) else key: value
            for key, value in option.items()
        }
    return list(option) if isinstance(option, list) else option


def _specify(name: str, data: Dataset, /, **options: Any) -> Specification:
    return specification_of(CONSTRUCTORS[name][1](data, **options))


def constructor(
    kind: type[Dataset], forms: tuple[str, ...] = ("live",), also: type[Dataset] | None = None
) -> Callable[[Callable[P, Model]], Callable[P, Model]]:
    """Mark a function that takes data of this class, then options, and gives a model.

    The options must be numbers, strings, None, NumPyro distributions, or lists and dicts of them.
    Of capture histories it takes only these `forms`; see `CaptureRecords.require`. One that
    `also` takes transects is the only kind to take those of many species.
    """

    def mark(function: Callable[P, Model]) -> Callable[P, Model]:
        name, signature = function.__name__, inspect.signature(function)

        @functools.wraps(function)
        def build(*args: P.args, **kwargs: P.kwargs) -> Model:
            try:
                call = signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(
                    f"{name}() {error}. It takes {', '.join(signature.parameters)}."
                ) from None
            call.apply_defaults()
            options: dict[str, Any] = dict(call.arguments)
            data = options.pop(next(iter(options)))
            options |= options.pop("options", {})
            if not isinstance(data, (kind, also or kind)):
                raise DataError(
                    f"{name} takes a jaxeco.{kind.__name__}, not a {type(data).__name__}. "
                    f"Wrap your data in jaxeco.{kind.__name__} first."
                )
            if isinstance(data, CaptureHistories):
                records_of(data).require(name, forms)
            if isinstance(data, Transects) and records_of(data).species is not None and not also:
                raise DataError(
                    f"{name} is of one species, and these transects have many. Pass "
                    'transects.sel(species=...), use community with model="distance_sampling", or '
                    "pool them by leaving species= out of Transects."
                )
            with working("building the model"), recording() as said:
                model = function(*args, **kwargs)
            kept = {key: _kept(value) for key, value in options.items()}
            recipe = Recipe(name, data, kept, functools.partial(_specify, name))
            findings = tuple(dict.fromkeys(said))
            return Model(replace(specification_of(model), recipe=recipe, findings=findings))

        CONSTRUCTORS[name] = kind, build
        return build

    return mark
