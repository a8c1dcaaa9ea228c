"""What surrounds every method of a fit that may take long: its meter, and its device."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from jaxeco.errors import DataError, flag
from jaxeco.inference.problem import on_device
from jaxeco.runtime.meters import working

F = TypeVar("F", bound=Callable[..., Any])


def attended(what: str) -> Callable[[F], F]:
    """The method runs where the fit did, if it can. Any `progress` that it takes is the meter's."""

    def decorate(method: F) -> F:
        signature = inspect.signature(method)
        asks = "progress" in signature.parameters

        @functools.wraps(method)
        def attend(fit: Any, *args: Any, **kwargs: Any) -> Any:
            shown = signature.bind(fit, *args, **kwargs).arguments.get("progress") if asks else None
            device = None
            with contextlib.suppress(DataError):  # it was fitted on another machine
                device = on_device(fit._spec, fit._platform)
            with working(what, flag("progress", shown)), device or contextlib.nullcontext():
                return method(fit, *args, **kwargs)

        return cast(F, attend)

    return decorate
