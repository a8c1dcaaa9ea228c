"""What two observers saw, as the grid of their formula and as arrays on the host."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxeco.core.parts import Arrays
from jaxeco.core.specification import Specification
from jaxeco.data.cells import Cells, Column
from jaxeco.data.transects.observers import FORM
from jaxeco.data.transects.records import DistanceRecords
from jaxeco.errors import DataError
from jaxeco.io.names import find_column
from jaxeco.kernels import observers as kernel

PART = "mark_recapture"
HISTORIES = np.array([[True, False], [False, True], [True, True]])
_PROBES = np.linspace(0.013, 0.989, 9)  # shares of the truncation


def _tables(data: DistanceRecords) -> list[pd.DataFrame]:
    if data.local:
        raise DataError(f"{PART} needs each host to hold all the rows. Leave out local_rows.")
    if data.observers is None:
        raise DataError(f"{PART} needs two observers' records. {data.unpaired or FORM}")
    return data.observers


def names(data: DistanceRecords) -> pd.Index:
    return pd.Index([each["observer"].iloc[0] for each in _tables(data)])


def seen(data: DistanceRecords) -> Bool[np.ndarray, "detections 2"]:
    return np.column_stack([each["detected"].to_numpy(bool) for each in _tables(data)])


def with_seen(data: DistanceRecords, seen: Bool[np.ndarray, "detections 2"]) -> DistanceRecords:
    tables = zip(_tables(data), seen.T, strict=True)
    return replace(data, observers=[table.assign(detected=each) for table, each in tables])


def distances(data: DistanceRecords) -> Float[np.ndarray, " detections"]:
    """As shares of the truncation. A binned one is at the middle of its bin."""
    if (edges := data.cutpoints) is None:
        return data.distance / data.truncation
    middles = (edges[:-1] + edges[1:]) / 2
    return middles[np.searchsorted(edges[1:-1], data.distance)] / data.truncation


def bands(data: DistanceRecords, edges: np.ndarray) -> Float[np.ndarray, "bands fitted"]:
    """1 for the band of distance that each fitted detection is in."""
    band = np.searchsorted(edges[1:-1], data.distance[data.by_detection.surveyed])
    return np.eye(len(edges) - 1)[band].T


def without(cells: Cells, *names: str) -> Cells:
    """A grid with no column that any of these names could mean."""
    gone = {name.strip().casefold() for name in names}
    kept = {x: each for x, each in cells.columns.items() if x.strip().casefold() not in gone}
    return replace(cells, columns=kept)


def by_observer(data: DistanceRecords) -> Cells:
    """Detections x observers, with the covariates of each, and `distance`."""
    table = (
        pd.concat(_tables(data)).sort_index(kind="stable").drop(columns=["observer", "detected"])
    )
    columns = {name: Column(each, ("detection", "observer")) for name, each in table.items()}
    columns["distance"] = Column(pd.Series(distances(data) * data.truncation), ("detection",))
    cells = without(data.by_detection.cells, "observer", "detected", *columns)
    return replace(cells, columns={**cells.columns, **columns}).crossed(observer=names(data))


def at_nodes(cells: Cells, data: DistanceRecords, nodes: np.ndarray = kernel.NODES) -> Cells:
    """With a last axis, along which `distance` takes the values of the kernel's nodes."""
    cells, distance = without(cells, "distance"), pd.Series(nodes * data.truncation)
    columns = {**cells.columns, "distance": Column(distance, ("node",))}
    return replace(cells, axes={**cells.axes, "node": distance.index}, columns=columns)


def logits(eta: Arrays, data: DistanceRecords) -> Float[np.ndarray, "2 nodes fitted"]:
    return np.moveaxis(eta[PART][data.by_detection.surveyed], 0, -1)


def observed_logits(eta: Arrays, data: DistanceRecords) -> Float[np.ndarray, "2 fitted"]:
    """At each detection's own distance."""
    return kernel.at(logits(eta, data), distances(data)[None, data.by_detection.surveyed], np)[:, 0]


def history_chances(eta: Arrays, data: DistanceRecords) -> Float[np.ndarray, "3 fitted"]:
    """Of each of `HISTORIES`, given that either saw the object."""
    sign = 2.0 * HISTORIES.T[..., None] - 1
    return np.exp(kernel.log_history(observed_logits(eta, data)[:, None], sign, np))


def check_key_columns(data: DistanceRecords, columns: list[str]) -> None:
    """The key is that of both observers together."""
    for name in (x for x in columns if find_column(x, _tables(data)[0], "detection") is not None):
        raise DataError(
            f"detection: {name!r} differs between the two observers, but this formula is for the "
            f"distances that either saw. Put it in {PART}=."
        )


def check_polynomial(spec: Specification[DistanceRecords]) -> None:
    """Between the nodes, the predictor must be what they imply."""
    predictor, rng = spec.predictors[PART], np.random.default_rng(0)
    values = np.linalg.solve(predictor.to_standard, rng.normal(size=len(predictor.start)))
    effects, used = rng.normal(size=spec.effect_count), spec.data.by_detection.surveyed
    cells, known = (
        at_nodes(by_observer(spec.data), spec.data, _PROBES),
        [True] * len(predictor.effects),
    )
    design = predictor.design_for(cells, strict=False, known=known).design
    real = np.broadcast_to(design.predictor(values, effects), cells.shape)
    implied = predictor.values(values, effects) @ kernel.basis(_PROBES).T
    if not np.allclose(real[used], implied[used], rtol=1e-7, atol=1e-7):
        raise DataError(
            f"{predictor.encoding.where}: distance must enter as a polynomial of degree "
            f"{kernel.DEGREE} or less. Write distance, I(distance^2) or poly(distance, 3), alone "
            "or in interactions."
        )
