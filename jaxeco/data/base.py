"""What the rest of the library asks of a data class."""

from typing import Any, Protocol, Self

import numpy as np
from jaxtyping import Bool


class Data(Protocol):
    """Field data. Instances never change, and share no memory with what the user passed."""

    def _state(self) -> dict[str, Any]:
        """Everything needed to rebuild the object, for a saved file.

        Values are numeric arrays, pandas Index, Series and DataFrame objects, JSON scalars, or
        lists and string-keyed dicts of these. The keys are part of the file format.
        """

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        """The inverse of `_state`."""

    def _without(self, cells: Bool[np.ndarray, "units ..."]) -> Self:
        """A copy in which these cells count as not observed. Every unit keeps its row.

        `cells` has the leading axes of the observations: one axis alone drops whole units.
        """
