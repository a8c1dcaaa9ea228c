"""The labels of capture occasions."""

from typing import Any

import numpy as np
import pandas as pd

from jaxeco.data.keys import counting
from jaxeco.errors import DataError, listing, warn
from jaxeco.io.names import label


def occasion_labels(given: Any, count: int, intervals: Any) -> pd.Index:
    """Labels only name the occasions. The time between them is always that of `intervals`."""
    if given is None:
        return counting(count)
    labels = pd.Index(list(given) if np.ndim(given) == 1 else [])
    if len(set(map(label, labels))) != count or len(labels) != count or labels.hasnans:
        raise DataError(f"occasions must be {count} different labels, one for each occasion.")
    if labels.dtype.kind in "iufM" and not labels.is_monotonic_increasing:
        raise DataError(f"occasions: {listing(labels)} are not in order of time. Sort the columns.")
    if labels.dtype.kind in "iufM" and intervals is None and count > 2:
        gaps = np.diff(labels.to_numpy()).astype(float)
        if gaps.max() > 1.5 * gaps.min():
            warn(
                "uneven_times",
                f"occasions: {listing(labels)} are not evenly spaced, but count as if they were. "
                "Give the times between them as intervals=, or intervals=1 if that is meant.",
            )
    return labels
