"""R's vectors, as the `rdata` package parses them, turned into columns.

Only values and attributes are looked at. Functions and other code in a file are never evaluated.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.io.tables.rows import check_cells
from jaxeco.io.values import clock_time

ATOMIC = ("LGL", "INT", "REAL", "STR")

_LATIN1, _UTF8 = 1 << 2, 1 << 3


class RObject:
    """One object, with references followed and R's compact forms (ALTREP) written out."""

    def __init__(self, node: Any, encoding: str) -> None:
        node = _followed(node)
        self.type: str = node.info.type.name
        self._value, self._encoding, attributes = node.value, encoding, node.attributes
        self._texts: list[str | None] | None = None
        if self.type == "ALTREP":
            form, state, attributes = node.value
            self._expand(_followed(_followed(form).value[0]).value.value.decode(), _followed(state))
        self._attributes = dict(_pairs(attributes, encoding))

    def _expand(self, form: str, state: Any) -> None:
        # The package can do this itself, but it shortens 5:1 and writes a missing id as "nan".
        if form in ("compact_intseq", "compact_realseq"):
            size, start, step = state.value
            check_cells(int(size), "A vector in the file")
            self.type = "INT" if form == "compact_intseq" else "REAL"
            self._value = start + step * np.arange(int(size))
        elif form == "deferred_string":
            source, self.type = RObject(state.value[0], self._encoding), "STR"
            penalty = int(_followed(state.value[1]).value[0])
            self._texts = [_as_character(each, penalty) for each in source.numbers().tolist()]
        elif form.startswith("wrap_"):
            inner = RObject(state.value[0], self._encoding)
            self.type, self._value, self._texts = inner.type, inner._value, inner._texts

    def __len__(self) -> int:
        return len(self._value if self._texts is None else self._texts)

    def attribute(self, name: str) -> "RObject | None":
        found = self._attributes.get(name)
        return None if found is None else RObject(found, self._encoding)

    def words(self, attribute: str) -> list[Any]:
        """An attribute that holds text; empty if there is none."""
        found = self.attribute(attribute)
        return found.texts() if found is not None and found.type == "STR" else []

    @property
    def shape(self) -> tuple[int, ...]:
        dim = self.attribute("dim")
        return (len(self),) if dim is None else tuple(int(each) for each in dim.numbers())

    def items(self) -> list[tuple[str, "RObject"]]:
        """The elements of a list, the objects of a workspace or the slots of an S4 object."""
        if self.type == "VEC":
            names = self.words("names") or [""] * len(self)
            pairs = [(n or f"V{i + 1}", self._value[i]) for i, n in enumerate(names)]
        else:
            pairs = list(self._attributes.items()) if self.type == "S4" else []
        return [(name, RObject(node, self._encoding)) for name, node in pairs]

    def numbers(self) -> np.ndarray:
        # R's NA is a signalling NaN, which NumPy warns of in arithmetic.
        values = np.ma.filled(np.ma.asarray(self._value).astype(float), np.nan)
        return np.where(np.isnan(values), np.nan, values)

    def texts(self) -> list[str | None]:
        if self._texts is not None:
            return self._texts
        return [_text(each, self._encoding) for each in self._value]

    def column(self) -> pd.Series:
        """An atomic vector, in the types that a text file's columns get."""
        classes = self.words("class")
        if self.type == "STR":
            return pd.Series([np.nan if each is None else each for each in self.texts()])
        if "integer64" in classes:
            whole = pd.Series(np.asarray(self._value).view(np.int64), dtype="Int64")
            return whole.mask(whole == np.iinfo(np.int64).min)
        values = pd.Series(self.numbers())
        if "factor" in classes:
            codes, levels = pd.factorize(pd.Series(self.words("levels")))
            positions = np.append(-1, codes)[values.fillna(0).to_numpy(int)]
            return pd.Series(pd.Categorical.from_codes(positions, levels, "ordered" in classes))
        if "Date" in classes:
            return _moments(np.floor(values) * 86_400)
        if "POSIXct" in classes:
            return _on_the_clock(_moments(values), [*self.words("tzone"), ""][0])
        if "hms" in classes or "ITime" in classes:
            return values.map(clock_time, na_action="ignore")
        if self.type == "LGL":
            return values.map({0: False, 1: True})
        return values.astype(np.int64) if self.type == "INT" and not values.hasnans else values


def workspace(node: Any, encoding: str) -> list[tuple[str, RObject]]:
    """The objects that R's save() wrote, by name."""
    return [(name, RObject(each, encoding)) for name, each in _pairs(node, encoding)]


def _followed(node: Any) -> Any:
    return node.referenced_object if node.info.type.name == "REF" else node


def _pairs(node: Any, encoding: str) -> Iterator[tuple[str, Any]]:
    while node is not None and node.info.type.name == "LIST":
        if node.tag is not None:
            yield _text(_followed(node.tag).value, encoding) or "", node.value[0]
        node = node.value[1]


def _text(node: Any, encoding: str) -> str | None:
    if node.value is None:
        return None
    marked = "cp1252" if node.info.gp & _LATIN1 else "utf-8" if node.info.gp & _UTF8 else encoding
    try:
        return str(node.value.decode(marked))
    except (UnicodeDecodeError, LookupError):
        # Old files do not name their code page.
        return str(node.value.decode("cp1252", "replace"))


def _as_character(number: float, penalty: int) -> str | None:
    """A number as R writes it: 15 digits, in the shorter of the two notations."""
    if not np.isfinite(number):
        return None if np.isnan(number) else "Inf" if number > 0 else "-Inf"
    rounded = float(f"{number:.15g}")
    fixed = np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return scientific if len(fixed) > len(scientific) + penalty else fixed


def _moments(seconds: pd.Series) -> pd.Series:
    known = np.isfinite(seconds)
    micro = (seconds.where(known, 0) * 1e6).round().to_numpy(np.int64)
    return pd.Series(micro.view("datetime64[us]")).where(known)


def _on_the_clock(moments: pd.Series, zone: str) -> pd.Series:
    """Times as R prints them: in the column's zone, or else in this computer's."""
    return moments.dt.tz_localize("UTC").dt.tz_convert(zone or "tzlocal()").dt.tz_localize(None)
