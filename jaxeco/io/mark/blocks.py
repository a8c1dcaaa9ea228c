"""MARK's files with a block of numbers for each group: recovery matrices, nests, known fates."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jaxeco.errors import DataError
from jaxeco.io.tables.rows import Row
from jaxeco.io.values import as_numbers, refuse

Entry = tuple[int, str, float]  # a line, a history of live-dead pairs, and its frequency


def numbers(row: Row, name: str) -> Float[np.ndarray, " fields"]:
    return as_numbers(np.array(row.cells, dtype=object), lambda _: f"{name}, line {row.line}")


def _counts(row: Row, name: str) -> Float[np.ndarray, " fields"]:
    values = numbers(row, name)
    refuse(
        ~(np.isfinite(values) & (values >= 0)),
        values,
        lambda _: f"{name}, line {row.line}",
        "is not a number of animals. Write 0 for none.",
    )
    return values


def _history(pairs: int, marked: int, dead: int | None = None) -> str:
    ones = (2 * marked, None if dead is None else 2 * dead + 1)
    return "".join("1" if k in ones else "0" for k in range(2 * pairs))


def recovery_matrix(block: Sequence[Row], name: str) -> Iterator[Entry]:
    """A row of recoveries for each year of marking, and then the numbers marked."""
    *rows, last = block
    marked, years = _counts(last, name), len(block[0].cells)
    if len(marked) != len(rows) or len(rows) > years:
        raise DataError(
            f"{name}, line {last.line}: a recovery matrix ends with the number marked for each of "
            f"its rows, but there are {len(rows)} rows and {len(marked)} numbers. Look for a lost "
            "row or semicolon."
        )
    for i, row in enumerate(rows):
        found = _counts(row, name)
        if len(found) == years and not found[:i].any():
            found = found[i:]
        if len(found) != years - i:
            raise DataError(
                f"{name}, line {row.line}: row {i + 1} of the recovery matrix needs {years - i} "
                f"numbers, and has {len(found)}. Write 0 for a year with no recovery."
            )
        if found.sum() > marked[i]:
            raise DataError(
                f"{name}, line {row.line}: {found.sum():g} animals were recovered, but line "
                f"{last.line} says that {marked[i]:g} were marked. Correct one of them."
            )
        yield row.line, _history(years, i), marked[i] - found.sum()
        yield from ((row.line, _history(years, i, j), each) for j, each in enumerate(found, i))


def known_fates(block: Sequence[Row], name: str) -> Iterator[Entry]:
    """A row for each interval: the animals followed, and how many of them died."""
    for i, row in enumerate(block):
        values = _counts(row, name)
        if len(values) != 2 or values[1] > values[0]:
            raise DataError(
                f"{name}, line {row.line}: give the number of animals followed through the "
                "interval, and then how many of them died."
            )
        yield row.line, _history(len(block), i), values[0] - values[1]
        yield row.line, _history(len(block), i, i), values[1]


def nests(rows: Sequence[Row], covariates: int, name: str) -> Float[np.ndarray, "nests fields"]:
    """Three days, the fate, the frequency, and any covariates."""
    for row in rows:
        if len(row.cells) != 5 + covariates:
            raise DataError(
                f"{name}, line {row.line}: the nest has {len(row.cells)} numbers, but three days, "
                f"a fate, a frequency and the {covariates} named in covariates= make "
                f"{5 + covariates}. Name every covariate, or look for a lost number or semicolon."
            )
        _counts(Row(row.line, row.cells[:5]), name)
    return np.array([numbers(row, name) for row in rows])
