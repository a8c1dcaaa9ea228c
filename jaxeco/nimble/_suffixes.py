"""One function for each of the suffixes that say whether a parameter is a scalar or an array."""

import functools
import inspect
import string
from collections.abc import Callable
from typing import Concatenate, ParamSpec

from jaxtyping import Array

P = ParamSpec("P")
Suffixed = Callable[[str], Callable[P, Array]]


def suffixed(*examples: str) -> Callable[[Callable[Concatenate[str, P], Array]], Suffixed[P]]:
    """Mark a function whose first argument is the suffix. Given a suffix, it then gives the rest.

    In the docstring, $name becomes the full name, and $a, $b and $c become `examples`, each of
    which has a value for each letter, as in "0.5 | [0.5, 0.5]" for s and v.
    """

    def mark(general: Callable[Concatenate[str, P], Array]) -> Suffixed[P]:
        def with_suffix(suffix: str) -> Callable[P, Array]:
            def function(*args: P.args, **kwargs: P.kwargs) -> Array:
                return general(suffix, *args, **kwargs)

            name, pairs = f"{general.__name__}_{suffix}", zip(examples, suffix, strict=True)
            values = (each.split(" | ")["svm".index(letter)] for each, letter in pairs)
            words = dict(zip("abc", values, strict=False), name=name)
            function.__doc__ = string.Template(general.__doc__ or "").substitute(words)
            function.__name__ = function.__qualname__ = name
            function.__module__ = "jaxeco.nimble"
            vars(function)["__signature__"] = inspect.signature(functools.partial(general, suffix))
            return function

        return with_suffix

    return mark
