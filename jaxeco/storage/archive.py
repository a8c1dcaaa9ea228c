"""Nested plain values, arrays and pandas objects in one netCDF file. No pickle, and no code.

The file has an attribute `jaxeco_format`, a variable for each numeric array, and a variable
`manifest`: UTF-8 JSON that holds everything else and says where each array belongs. The attribute
`sha256` covers the manifest and the arrays.
"""

import contextlib
import datetime
import decimal
import hashlib
import io
import json
import numbers
import os
import re
import signal
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.errors import DataError
from jaxeco.io.writing import drafting

FORMAT = 3
Stored = dict[str, np.ndarray]
_TIMES: dict[str, Any] = {"date": datetime.date, "time": datetime.time}


def _pack_values(values: Any, arrays: Stored, place: str) -> Any:
    """The contents of a Series or a flat Index."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        parts = [np.asarray(values.array.codes), dtype.categories, bool(dtype.ordered)]
        return {"categorical": _pack(parts, arrays, place)}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"zoned": _pack([values.to_numpy(dtype.base), str(dtype.tz)], arrays, place)}
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return _pack(values.to_numpy(), arrays, place)
    codes, distinct = pd.factorize(values.to_numpy(object))
    # What has no type of its own here, such as an interval, is kept as the text that labels it.
    kept = dtype.kind in "biuf" or isinstance(dtype, pd.StringDtype)
    return {
        "labels": _pack([codes, list(distinct), str(dtype) if kept else "object"], arrays, place)
    }


def _pack(value: Any, arrays: Stored, place: str) -> Any:
    def inner(item: Any) -> Any:
        return _pack(item, arrays, place)

    match value:
        case np.bool_() | np.integer() | np.floating():
            return value.item()
        case None | bool() | int() | float() | str():
            return value
        case decimal.Decimal() | numbers.Real():
            return float(value)
        case list() | tuple():
            return {"list" if isinstance(value, list) else "tuple": [inner(each) for each in value]}
        case Mapping():
            return {
                "dict": [[inner(k), _pack(v, arrays, f"{place}_{k}")] for k, v in value.items()]
            }
        case np.ndarray() if value.dtype.kind in "biufmM":
            name = f"{re.sub('[^A-Za-z0-9_]', '', place)[:100]}_{len(arrays)}"
            stored = {"b": "i1", "m": "i8", "M": "i8"}.get(value.dtype.kind) or value.dtype
            if value.size:
                arrays[name] = np.ascontiguousarray(value).view(stored)
            return {"array": [name if value.size else None, value.dtype.str, list(value.shape)]}
        case np.ndarray():
            return inner(value.tolist())
        case pd.RangeIndex():
            return {"range": inner([value.start, value.stop, value.step, value.name])}
        case pd.MultiIndex():
            return {"multi": inner([value.get_level_values(i) for i in range(value.nlevels)])}
        case pd.Index():
            return {"index": [_pack_values(value, arrays, place), inner(value.name)]}
        case pd.Series():
            return {
                "series": [_pack_values(value, arrays, place), inner([value.index, value.name])]
            }
        case pd.DataFrame():
            return {
                "frame": inner([[each for _, each in value.items()], value.index, value.columns])
            }
        case datetime.datetime():
            return {"timestamp": value.isoformat()}
        case datetime.date() | datetime.time():
            return {type(value).__name__: value.isoformat()}
    return str(value)


def _unpack(packed: Any, arrays: Stored) -> Any:
    if not isinstance(packed, dict):
        return packed
    ((kind, content),) = packed.items()

    def inner(item: Any) -> Any:
        return _unpack(item, arrays)

    match kind:
        case "list" | "tuple":
            return (list if kind == "list" else tuple)(map(inner, content))
        case "dict":
            return {inner(key): inner(value) for key, value in content}
        case "array" if np.dtype(content[1]).kind in "biufmM":
            flat = np.zeros(0, content[1]) if content[0] is None else arrays[content[0]]
            return flat.view(content[1]).reshape(content[2])
        case "categorical":
            return pd.Categorical.from_codes(*inner(content))
        case "zoned":
            values, zone = inner(content)
            return pd.DatetimeIndex(values, tz="UTC").tz_convert(zone)
        case "labels":
            codes, distinct, dtype = inner(content)
            return pd.Series([*distinct, None], dtype=object).take(codes).astype(dtype).array
        case "range":
            *span, name = inner(content)
            return pd.RangeIndex(*span, name=name)
        case "multi":
            return pd.MultiIndex.from_arrays(inner(content))
        case "index":
            return pd.Index(inner(content[0]), name=inner(content[1]), tupleize_cols=False)
        case "series":
            index, name = inner(content[1])
            return pd.Series(inner(content[0]), index, name=name)
        case "frame":
            columns, index, names = inner(content)
            frame = pd.DataFrame({i: each.array for i, each in enumerate(columns)}, index)
            return frame.set_axis(names, axis=1)
        case "timestamp":
            return pd.Timestamp(content)
    return _TIMES[kind].fromisoformat(content)


def _flatten(content: Any) -> Stored:
    arrays: Stored = {}
    manifest = json.dumps(_pack(content, arrays, "x"))
    return {**arrays, "manifest": np.frombuffer(manifest.encode(), np.uint8)}


def _digest(arrays: Stored) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode())
        digest.update(np.ascontiguousarray(arrays[name]).data)
    return digest.hexdigest()


def digest(content: Any) -> str:
    """A hash that is the same in every process for the same content."""
    return _digest(_flatten(content))


def as_path(path: Any, argument: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"{argument} must be the path of a file, not {path!r}.")
    return Path(path).expanduser()


@contextlib.contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """Ctrl-C waits until the end. h5py runs finalisers, in which Python would discard it."""
    handler, pressed = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: pressed.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pressed:
            handler(*pressed[0])


def _netcdf(kind: str, arrays: Stored) -> memoryview:
    """A file's bytes. HDF5 is kept from the disk, since a failed write crashes the process."""
    import h5netcdf

    with h5netcdf.File(image := io.BytesIO(), "w") as file:
        file.attrs.update(jaxeco_format=FORMAT, jaxeco_content=kind, sha256=_digest(arrays))
        for name, array in arrays.items():
            file.dimensions[f"{name}_size"] = array.size
            file.create_variable(name, (f"{name}_size",), data=array.ravel())
    return image.getbuffer()


def write(path: Path, kind: str, content: Any) -> None:
    arrays = _flatten(content)
    with _interrupt_deferred():
        image = _netcdf(kind, arrays)
    with drafting(path) as draft:
        draft.write_bytes(image)


def read(path: Path, kind: str) -> tuple[int, Any]:
    """The file's format, and its content as it was written."""
    import h5netcdf

    if not path.is_file():
        raise DataError(f"{path}: there is no such file. Check the path.")
    try:
        with h5netcdf.File(path, "r") as file:
            version, found = int(file.attrs["jaxeco_format"]), file.attrs["jaxeco_content"]
            if version > FORMAT:
                raise DataError(
                    f"{path} is in format {version}, from a newer jaxeco; this one reads up to "
                    f"format {FORMAT}. Upgrade jaxeco to open it."
                )
            if found != kind:
                raise DataError(
                    f"{path} holds a {found}, not a {kind}. A fit is opened with jaxeco.load, and "
                    "a checkpoint by repeating the call that made it."
                )
            arrays = {name: np.asarray(each[...]) for name, each in file.variables.items()}
            if _digest(arrays) != file.attrs["sha256"]:
                raise ValueError("its checksum does not match")
        return version, _unpack(json.loads(arrays["manifest"].tobytes()), arrays)
    except DataError:
        raise
    except Exception as error:  # HDF5 fails in many ways on a damaged file
        raise DataError(
            f"{path} is damaged, or is not a {kind} saved by jaxeco ({error}). Use another copy."
        ) from error
