"""Spatial captures that do not mean what they seem to: units, and the order of things in time."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxeco.data.spatial.masks import nearest
from jaxeco.data.spatial.records import Trapping
from jaxeco.errors import listing, warn
from jaxeco.io.values import NUMBER

_SMALLEST_ARRAY = 3.0  # metres


def check_trapping(trapping: Trapping) -> None:
    """Warn of what a model takes on trust: that places are in metres, and that traps never fill."""
    places = np.unique(trapping.places, axis=0)
    span, apart = np.ptp(places, axis=0).max(), np.median(nearest(places, places, 2)[0])
    # A national grid in kilometres lies far from its origin, and needs decimals.
    national = places.min() >= 100 and places.max() <= 10_000 and np.mean(places % 0.5 > 0) > 0.5
    # Nobody measures a few metres between traps to the centimetre.
    fine = np.mean(~np.isclose(places, places.round(1), 0, 1e-6)) > 0.75
    if span < _SMALLEST_ARRAY or apart < (10 if national else 5 if fine else 1):
        warn(
            "coordinate_units",
            f"The traps are only {apart:.3g} m apart, and span {span:.3g} m. Coordinates are read "
            "as metres: if these are degrees or kilometres, convert them, or the density will not "
            "be per hectare.",
        )
    if trapping.single:
        warn(
            "single_catch",
            "Single-catch traps are fitted as multi-catch ones, as in secr. Density is little "
            "affected unless most traps are full, but detection comes out too low.",
        )


def check_occasions(
    trapping: Trapping, season: Int[np.ndarray, " rows"], occasion: Int[np.ndarray, " rows"]
) -> None:
    """Warn if occasions seem to be counted from before their season, which adds idle effort."""
    spans = pd.Series(occasion).groupby(season).agg(["min", "max", "size"]).sort_values("min")
    run_on = (spans["min"].to_numpy()[1:] > spans["max"].to_numpy()[:-1]).all()
    for rank, (k, first, last, captures) in enumerate(spans.itertuples()):
        idle = trapping.effort[k, :first].any(1).sum()
        follows, late = run_on and rank and captures >= 3, idle > last - first and captures >= 10
        if idle and (follows or late):
            warn(
                "occasion_numbers",
                f"Season {trapping.seasons[k]} has no capture before occasion {first + 1}, and the "
                f"{idle} before it count as trapped in vain, which lowers detection and can bend a "
                "trend. Number the occasions from 1 in each season, or give effort= with 0 where "
                "no trap was set.",
            )
            return


def check_season_order(seasons: list[str], covariates: Iterable[Any], argument: str) -> None:
    """Warn if unlabelled values would go to other seasons than in secr, which sorts its own."""
    ordered = sorted(seasons, key=float if all(map(NUMBER.fullmatch, seasons)) else str.casefold)
    if ordered != seasons and not all(isinstance(x, pd.Series | pd.DataFrame) for x in covariates):
        warn(
            "season_labels",
            f"{argument} goes to the seasons in the order of the captures, {listing(seasons)}, "
            f"though secr's is {listing(ordered)}. To be sure, give a table indexed by season.",
        )
