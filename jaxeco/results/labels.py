"""Labels for the elements of the arrays that a family adds to a fit."""

import itertools

from jaxeco.data.names import label
from jaxeco.design.family import Variable


def variable_labels(name: str, variable: Variable) -> list[str]:
    """`name` for a number, and `name[i,j]` for each element of an array."""
    if not variable.axes:
        return [name]
    return [
        f"{name}[{','.join(map(label, at))}]" for at in itertools.product(*variable.axes.values())
    ]
