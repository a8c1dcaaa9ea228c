"""What a family says of itself, so that no other code need guess it from a name."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from jaxeco.core.parts import NO_ARRAYS


class Plot(NamedTuple):
    draw: Callable[..., Any]  # takes a `FitView`, matplotlib's axes, and the user's options
    caption: str


class Nestings(NamedTuple):
    """What a special case of a model may differ in, besides having simpler formulas."""

    families: tuple[type, ...] = ()  # the other families that it may be of
    # The other values that each option may have in it. None stands for leaving the option out.
    options: Mapping[str, Collection[Any]] = NO_ARRAYS
    numerical: tuple[str, ...] = ()  # options that change no parameter's meaning
    tied: Mapping[str, str] = NO_ARRAYS  # a part that it lacks, and the part that does its work
    series: tuple[str, ...] = ()  # extras of which it may have only some elements


class About(NamedTuple):
    """Its words are for people to read. Nothing is decided by them."""

    title: str
    summary: str  # what the model assumes, in a sentence or two
    papers: tuple[str, ...]
    options: Mapping[str, Any] = NO_ARRAYS  # printed beside the title
    # Words for parts, for predictions and for covariates, where their own names would not do.
    parts: Mapping[str, str] = NO_ARRAYS
    quantities: Mapping[str, str] = NO_ARRAYS
    covariates: Mapping[str, str] = NO_ARRAYS
    formulas: Mapping[str, str] = NO_ARRAYS  # for a part whose formula is another member's
    plots: Mapping[str, Plot] = NO_ARRAYS
    nestings: Nestings = Nestings()
    no_maximum: str = ""  # why maximum likelihood makes no sense for the model, if it does not
