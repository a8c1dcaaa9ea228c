"""`capture_tests`: whether an animal's past bears on its future, as survival models deny."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxeco.data.base import records_of
from jaxeco.data.captures.histories import CaptureHistories
from jaxeco.data.captures.records import CaptureRecords
from jaxeco.errors import DataError, warn
from jaxeco.families.capture import periods
from jaxeco.families.capture.contingency import (
    Result,
    independence,
    mixture,
    pooled,
    pooled_in_order,
)
from jaxeco.results.display import Table
from jaxeco.results.prediction.grouping import groups_of, names_in

_ONE_STATE = ["3.SR", "3.SM", "2.CT", "2.CL"]
_STATES = ["3G.SR", "3G.SM", "WBWA", "M.ITEC", "M.LTEC"]
Component = tuple[str, int, int, Result]  # the test, the occasion, and the state or 0 for all


class CaptureTests(Table):
    """A table of `statistic`, `df`, `p_value` and `c_hat`, from `jaxeco.capture_tests`.

    Attributes:
        components: The first three of those for each test, occasion and state, in each group.
    """

    _metadata: ClassVar[list[str]] = ["components"]


def _pasts_and_futures(
    codes: Int[np.ndarray, "animals occasions"],
    freq: np.ndarray,
    lost: np.ndarray,
    t: int,
    states: int,
) -> tuple[Float[np.ndarray, "now before later states"], Float[np.ndarray, "now before"]]:
    """Animals by their state now and when last seen before, each 0 for not seen: those seen
    again, by when and in which state; and those that were not."""
    rows, past, future = np.arange(len(codes)), codes[:, t - 1 :: -1], codes[:, t + 1 :]
    before, when = past[rows, (past > 0).argmax(1)], (future > 0).argmax(1)
    state, now = future[rows, when], codes[:, t]
    again = np.zeros((states + 1, states + 1, future.shape[1], states + 1))
    np.add.at(again, (now, before, when, state), freq * ((state > 0) | ~lost))
    return again[..., 1:], again[..., 0].sum(2)


def _new_and_old(table: np.ndarray) -> Float[np.ndarray, "2 columns"]:
    return np.stack([table[0].ravel(), table[1:].sum(0).ravel()])


def _components(
    codes: Int[np.ndarray, "animals occasions"], freq: np.ndarray, lost: np.ndarray, states: int
) -> Iterator[Component]:
    for t in range(1, codes.shape[1] - 1):
        again, never = _pasts_and_futures(codes, freq, lost, t, states)
        for state in range(1, states + 1):
            seen = again[state]
            fates = np.column_stack([seen.sum((1, 2)), never[state]])
            transience = independence(_new_and_old(fates))
            if states == 1:
                yield "3.SR", t, 0, transience
                yield "3.SM", t, 0, independence(pooled_in_order(_new_and_old(seen)))
                continue
            tables = [_new_and_old(seen), fates[1:], *np.moveaxis(seen[1:], 2, 0)]
            each = [independence(pooled(x)) for x in tables if x.shape[1] > 1]
            yield "3G.SR", t, state, transience
            yield "3G.SM", t, state, Result(*map(sum, zip(*each, strict=True)))
            yield "WBWA", t, state, independence(pooled(seen[1:].sum(1)))
        # Of the animals known to be alive now: those missed, by last state, and those caught.
        alive = np.concatenate([again[0, 1:], again[1:].sum(1)])
        soon = np.hstack([alive[:, 0], alive[:, 1:].sum(1)])
        later = alive[:, 1:].reshape(len(alive), -1)
        if alive.shape[1] > 1 and states == 1:
            yield "2.CT", t, 0, independence(soon)
        elif alive.shape[1] > 1:
            yield "M.ITEC", t, 0, mixture(soon[:states], soon[states:])
        if alive.shape[1] > 2 and states == 1:
            yield "2.CL", t, 0, independence(pooled_in_order(later))
        elif alive.shape[1] > 2:
            yield "M.LTEC", t, 0, mixture(later[:states], later[states:])


def _of_group(data: CaptureRecords, rows: np.ndarray) -> pd.DataFrame:
    """An occasion on which the group was not looked for is left out."""
    codes, occasions = data.codes[rows], data.cells.axes["occasion"]
    marked = np.logical_or.accumulate(codes > 0, axis=1)
    ended = data.lost[rows, None] & ~np.logical_or.accumulate(codes[:, ::-1] > 0, axis=1)[:, ::-1]
    gaps = np.isnan(codes) & marked & ~ended
    kept = (codes > 0).any(0) | ~np.isnan(codes).any(0)
    for row, t in np.argwhere(gaps & kept)[:1]:
        raise DataError(
            f"capture_tests: {data.cells.units.place(rows[row])} was not looked for on occasion "
            f"{occasions[t]}, but others were. Name such groups with by=, or use a fit's gof()."
        )
    codes, states = np.nan_to_num(codes[:, kept]).astype(int), len(data.states)
    found = [
        (test, occasions[kept][t], data.states[state - 1] if state else "all", *result)
        for test, t, state, result in _components(codes, data.freq[rows], data.lost[rows], states)
    ]
    table = pd.DataFrame(found, columns=["test", "occasion", "state", "statistic", "df"])
    return table.astype({"statistic": float, "df": int}).set_index(["test", "occasion", "state"])


def _with_p_value(table: pd.DataFrame) -> pd.DataFrame:
    from scipy import stats

    df = table["df"].where(table["df"] > 0)
    return table.assign(p_value=stats.chi2.sf(table["statistic"], df))


def capture_tests(histories: CaptureHistories, by: str | list[str] | None = None) -> CaptureTests:
    """The contingency tests of the survival model in which every rate varies with time.

    Each statistic is a sum of chi-squares over the occasions, and c-hat = statistic / df. With one
    state the tests are 3.SR (transients), 3.SM, 2.CT (a response to capture) and 2.CL. With several
    they are 3G.SR, 3G.SM, WBWA (memory of the last state), M.ITEC and M.LTEC. Sparse tables are
    pooled as in U-CARE.

    Args:
        histories: Live captures, with every state known. A robust design is tested by period.
        by: Covariates that make groups, each of which is tested by itself.

    Returns:
        `statistic`, `df`, `p_value` and `c_hat`, for each test and "overall". With `by`, those rows
        come for each group, and then for their sum, "Total". A test that the data are too few for
        has 0 `df`. The attribute `components` has each occasion's share.

    Examples:
        >>> import jaxeco as je
        >>> histories = je.CaptureHistories(["111", "110", "011", "010"], freq=[30, 10, 10, 30])
        >>> je.capture_tests(histories).loc["3.SR", ["statistic", "df"]].tolist()
        [20.0, 1.0]
    """
    if not isinstance(histories, CaptureHistories):
        raise DataError(
            f"capture_tests takes a jaxeco.CaptureHistories, not a {type(histories).__name__}."
        )
    data, names = records_of(histories), names_in(by)
    if data.local:
        raise DataError("capture_tests needs each host to hold all the rows. Leave out local_rows.")
    data.require("capture_tests", ("live", "robust"))
    if data.secondary:
        if len(data.states) > 1:
            raise DataError("capture_tests takes a robust design with one code for seen. Write 1.")
        data = periods.pooled(data)
    if data.codes.shape[1] < 3:
        raise DataError("capture_tests needs at least three occasions, or three periods.")
    animals, tests = data.cells.units, _ONE_STATE if len(data.states) == 1 else _STATES
    for name in names:
        for row in np.flatnonzero(animals.column(name, "by").isna())[:1]:
            raise DataError(f"by: {name!r} is missing at {animals.place(row)}. Fill it in.")
    group, labels = groups_of(animals, names)
    keys = [":".join(map(str, x)) if isinstance(x, tuple) else x for x in labels]
    parts = {key: _of_group(data, np.flatnonzero(group == k)) for k, key in enumerate(keys)}
    sums = {key: x.groupby("test").sum().reindex(tests, fill_value=0) for key, x in parts.items()}
    if names:
        sums["Total"] = sum(sums.values())
    for each in sums.values():
        each.loc["overall"] = each.sum()
    table, components = (pd.concat(each, names=[":".join(names)]) for each in (sums, parts))
    if not names:
        table, components = table.droplevel(0), components.droplevel(0)
    table = _with_p_value(table.astype({"df": int}))
    if not table["df"].any():
        warn(
            "weak_test",
            "capture_tests: too few animals were seen again for any test. Use a fit's gof().",
        )
    result = CaptureTests(
        table.assign(c_hat=table["statistic"] / table["df"].where(table["df"] > 0))
    )
    result.components = _with_p_value(components)
    return result
