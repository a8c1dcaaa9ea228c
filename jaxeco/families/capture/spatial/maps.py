"""The map of activity centres."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxeco.data.spatial.masks import Mask
from jaxeco.errors import DataError, nearest
from jaxeco.io.names import label


def draw_map(
    ax: Any, mask: Mask, values: Float[np.ndarray, " points"], what: str, traps: np.ndarray
) -> None:
    from matplotlib.collections import PolyCollection

    corners = mask.spacing / 2 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    cells = PolyCollection(
        list(mask.xy[:, None] + corners), array=values, cmap="cividis", antialiased=False, lw=0
    )
    cells.set(clim=(0, None), rasterized=True)
    ax.add_collection(cells)
    ax.plot(*traps.T, "+", color="white", ms=4, mew=0.8)
    ax.figure.colorbar(cells, ax=ax, label=what)
    ax.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")


def position(argument: str, value: Any, names: Any) -> int:
    known = [label(each) for each in names]
    if label(value) not in known:
        raise DataError(f"{argument}={value!r} is not known. {nearest(label(value), known)}")
    return known.index(label(value))
