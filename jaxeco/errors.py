"""The library's error and warning, and the small checks that raise them."""

import contextlib
import difflib
import numbers
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import Any, Literal, NamedTuple, get_args

_PACKAGE = os.path.dirname(__file__) + os.sep
_RECORD: ContextVar[list["Finding"] | None] = ContextVar("record", default=None)
_SILENCED: ContextVar[tuple[str, ...]] = ContextVar("silenced", default=())
_NUMPY_SCALAR = re.compile(r"\bnp\.(?:(?:float|u?int)\d+|str_)\(([^()]*)\)|\bnp\.(True|False)_")

# The manual's page on warnings explains each. A code is public, and never changes its meaning.
# fmt: off
Code = Literal[
    # Of data, as they are read.
    "bin_edges", "camera_times", "column_roles", "coordinate_units", "history_columns",
    "kind_of_histories", "merged_samples", "missing_zeros", "occasion_numbers", "r_logicals",
    "repeated_rows", "season_labels", "similar_names", "single_catch", "time_order", "uncounted",
    "uneven_times", "unused_columns", "visit_order",
    # Of a model, as it is built.
    "dropped", "formula_reading", "numbers_as_labels", "same_states",
    # Of a fit.
    "coarse_grid", "detection_shape", "divergences", "few_clusters", "grouped_counts",
    "impossible_values", "interrupted", "laplace", "little_replication", "mixing", "not_converged",
    "not_identified", "other_maximum", "overdispersion", "prior_bound", "prior_scale", "ridge",
    "ruled_out", "small_groups", "small_mask", "small_population", "truncated_sum",
    "unequal_sites", "unstable_growth",
    # Of what is asked of a fit.
    "checkpoint_behind", "clusters_ignored", "constant_in_derive", "degenerate_refits",
    "doubtful_fits", "extrapolation", "failed_fits", "failed_refits", "lagged_response",
    "mean_of_effects", "narrow_bootstrap", "pareto_k", "profile", "projection", "sparse_stratum",
    "species_added", "sub_models", "weak_test", "inconsistent", "disagreement", "loose_rate",
    # Of a fit that was saved before warnings had codes.
    "saved",
]
# fmt: on


class DataError(ValueError):
    """Bad input. The message names the argument or file, the place, and the cure."""

    def __init__(self, *args: Any) -> None:
        # A value from an array is shown as it was typed: 21.0, and not np.float64(21.0).
        super().__init__(*(_NUMPY_SCALAR.sub(r"\1\2", x) if type(x) is str else x for x in args))


class FitWarning(UserWarning):
    """A fit that should not be trusted as it stands. The message says why and what to try.

    Attributes:
        code: A short name for the kind of warning, such as "overdispersion". A message may be
            reworded in a later release, but a code stays.
    """

    code: str = ""

    @staticmethod
    @contextlib.contextmanager
    def silenced(*codes: str) -> Iterator[None]:
        """Inside `with`, warnings of these codes are not shown. A fit still keeps their text.

        Examples:
            >>> import jaxeco as je
            >>> with je.FitWarning.silenced("not_identified"):
            ...     fit = je.occupancy(je.Survey([[1], [0], [1], [0]])).mle()
            >>> fit.warnings[0][:31]
            'On a boundary or not identified'
        """
        known = [choice("code", each, get_args(Code)) for each in codes]
        token = _SILENCED.set((*_SILENCED.get(), *known))
        try:
            yield
        finally:
            _SILENCED.reset(token)


class Finding(NamedTuple):
    """What a check found. Programs select findings by their code, and never by their message.

    One whose `scope` is "latent" bears only on draws of the latent states, and waits for those.
    """

    code: Code
    message: str
    scope: Literal["fit", "latent"] = "fit"

    def warn(self) -> None:
        warn(self.code, self.message)


def warn(code: Code, message: str) -> None:
    """Issue a `FitWarning` that points at the user's own line."""
    if (record := _RECORD.get()) is not None:
        record.append(Finding(code, message))
    if code in _SILENCED.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith((_PACKAGE, "<frozen")):
        frame, level = frame.f_back, level + 1
    warning = FitWarning(message)
    warning.code = code
    warnings.warn(warning, stacklevel=level)


@contextlib.contextmanager
def recording() -> Iterator[list[Finding]]:
    """The warnings that are issued inside, whatever the user's filters do with them."""
    record: list[Finding] = []
    token = _RECORD.set(record)
    try:
        yield record
    finally:
        _RECORD.reset(token)


def listing(names: Iterable[Any], most: int = 12) -> str:
    """The first few names, quoted, for a message."""
    shown = [repr(str(name)) for name in names]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest or "none"


def nearest(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the closest known name, and then the others."""
    names = {str(each).casefold(): str(each) for each in known}
    close = difflib.get_close_matches(str(name).casefold(), list(names), n=1)
    guess = f"Did you mean {names[close[0]]!r}? " if close else ""
    return f"{guess}The choices are: {listing(names.values())}."


def choice(argument: str, value: Any, allowed: Iterable[str]) -> str:
    """`value`, if it is one of the allowed strings."""
    allowed = list(allowed)
    if not isinstance(value, str) or value not in allowed:
        raise DataError(f"{argument}={value!r} is not known. {nearest(value, allowed)}")
    return value


def whole(argument: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """`value`, if it is a whole number in range."""
    is_whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if isinstance(value, bool) or not is_whole or value < least or (most and value > most):
        span = f"from {least} to {most:,}" if most else f"of at least {least}"
        raise DataError(f"{argument} must be a whole number {span}, not {value!r}.")
    return int(value)


def fraction(argument: str, value: Any) -> float:
    """`value`, if it lies strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise DataError(f"{argument} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def flag(argument: str, value: Any) -> bool | None:
    """`value`, if it is True, False or None."""
    if value is not None and type(value).__name__ != "bool":  # NumPy's has that name too
        raise DataError(f"{argument} must be True, False or None, not {value!r}.")
    return value if value is None else bool(value)
