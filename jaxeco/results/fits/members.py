"""Which member of a joint fit a question is for, where the user asks it of the whole."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import pandas as pd

from jaxeco.core.specification import Specification
from jaxeco.core.sum_of_members import qualified
from jaxeco.errors import DataError, choice, listing

F = TypeVar("F", bound=Callable[..., Any])


def _is_shared(views: list[Specification], part: str) -> bool:
    """Whether a part is the same function of the covariates in all these members."""

    def model(view: Specification) -> Any:
        own = view.predictors[part]
        offsets = [each.label for each in own.encoding.formula.offsets]
        return {*view.parameters.groups[part]}, {*own.effects}, own.link, offsets, str(own.holds)

    return all(part in each.predictors and model(each) == model(views[0]) for each in views)


def asked_of(spec: Specification, part: Any, newdata: Any) -> tuple[list[str], Any]:
    """The members that answer, and their own name for the part. A principal member comes first."""
    views = spec.views
    if not spec.is_joint or (part is None and "" in views):
        return [""], part
    if part is None:
        return list(views), None
    offered = {name: each.family.quantities(each.data) for name, each in views.items()}
    full = {qualified(member, x): (member, x) for member, own in offered.items() for x in own}
    if choice("part", part, [*full, *(x for _, x in full.values())]) in full:
        return [full[part][0]], full[part][1]
    names = [name for name, own in offered.items() if part in own]
    alike = newdata is not None and _is_shared([views[name] for name in names], part)
    return names[:1] if alike else names, part


def _ambiguous(method: str, names: list[str]) -> DataError:
    return DataError(
        f"{method}: the members {listing(names)} each have their own. Ask one of them, as "
        f"fit[{names[0]!r}].{method}(...)."
    )


def only_one(spec: Specification, method: str, part: Any, newdata: Any) -> tuple[str, Any]:
    (name, *others), part = asked_of(spec, part, newdata)
    if others:
        raise _ambiguous(method, [name, *others])
    return name, part


def of_members(method: F) -> F:
    """Of a joint fit, the method is asked of its members. Tables of one shape are stacked."""
    signature = inspect.signature(method)

    @functools.wraps(method)
    def ask(fit: Any, *args: Any, **kwargs: Any) -> Any:
        if not fit._spec.is_joint:
            return method(fit, *args, **kwargs)
        _, *given = signature.bind(fit, *args, **kwargs).arguments.items()
        options = dict(given)
        names, part = asked_of(fit._spec, options.get("part"), options.get("newdata"))
        options |= {} if part is None else {"part": part}
        answers = {name: method(fit._member(name), **options) for name in names}
        if len(names) == 1:
            return answers[names[0]]
        tables = all(isinstance(each, pd.DataFrame | pd.Series) for each in answers.values())
        if not tables or len({each.index.nlevels for each in answers.values()}) > 1:
            raise _ambiguous(method.__name__, names)
        return pd.concat(answers, names=["member"])

    return cast(F, ask)
