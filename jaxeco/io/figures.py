"""New figures, in one look. This loads matplotlib, so import it late."""

import contextlib
import math
import re
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_OFFSCREEN = ContextVar("offscreen", default=False)
_UNPRINTABLE = re.compile("[\x00-\x09\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


class _ShownOnce(Figure):
    """A notebook shows a cell's value, and then again every figure that pyplot still holds."""

    def _repr_html_(self) -> str | None:
        if "inline" in plt.get_backend():
            plt.close(self)
        return super()._repr_html_()


@contextlib.contextmanager
def offscreen() -> Iterator[None]:
    """Figures made inside are unknown to pyplot, so no window or notebook shows them."""
    token = _OFFSCREEN.set(True)
    try:
        yield
    finally:
        _OFFSCREEN.reset(token)


def _figure(width: float, height: float) -> Figure:
    if _OFFSCREEN.get():
        return Figure((width, height), layout="constrained")
    return plt.figure(figsize=(width, height), layout="constrained", FigureClass=_ShownOnce)


def plain(text: Any) -> str:
    """Users' text, which matplotlib must not read as mathematics."""
    return _UNPRINTABLE.sub(" ", str(text)).replace("$", r"\$")


def _dress(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def axes(ax: Axes | None, width: float = 6.4, height: float = 4.0) -> Axes:
    """The user's axes as they are, or new ones."""
    return ax or _dress(_figure(width, height).subplots())


def panels(count: int, width: float = 3.4, height: float = 2.2) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, in up to three columns."""
    columns = count if count <= 3 else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    figure = _figure(max(width * columns, 5), height * rows + 0.6)
    grid = figure.subplots(rows, columns, squeeze=False)
    for spare in grid.ravel()[count:]:
        spare.remove()
    return figure, [_dress(ax) for ax in grid.ravel()[:count]]


def legend(ax: Axes, columns: int = 3) -> None:
    """Above the axes, where it covers nothing."""
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False)


def label_x(ax: Axes, names: Any, most: int = 25) -> None:
    """Names at 0, 1, ..., thinned and slanted so that they do not collide."""
    step = math.ceil(len(names) / most)
    shown = [plain(name) for name in names][::step]
    crowded = max(map(len, shown)) * len(shown) > 2.2 * most
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if crowded else {}
    ax.set_xticks(range(0, len(names), step), shown, **slant)
