"""Opening a user's file, and turning its bytes into text."""

import codecs
import os
import re
import unicodedata
from pathlib import Path
from typing import Any

from jaxeco._errors import DataError, nearest

MAX_FILE_BYTES = 500_000_000

# The UTF-32 mark begins with the UTF-16 one, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def read_bytes(path: Any) -> tuple[bytes, str]:
    """A file's contents, and its name for messages."""
    if not is_path(path):
        raise DataError(f"path must be the name of a file, not a {type(path).__name__}.")
    name = os.fsdecode(path)
    file = Path(os.path.expanduser(name))
    try:
        size = file.stat().st_size
        if size > MAX_FILE_BYTES:
            raise DataError(
                f"{name} has {size:,} bytes, and the limit is {MAX_FILE_BYTES:,}. "
                "Read it with pandas, and pass the DataFrame."
            )
        return file.read_bytes(), name
    except FileNotFoundError:
        alike = [each.name for each in file.parent.glob("*") if each.suffix == file.suffix]
        cure = nearest(file.name, sorted(alike)) if alike else "Check the folder and the name."
        raise DataError(f"There is no file {name!r}. {cure}") from None
    except DataError:
        raise
    except (OSError, ValueError) as error:
        raise DataError(f"{name[:200]!r} cannot be read as a file: {error}.") from None


def decode(raw: bytes, name: str, encoding: str | None) -> str:
    """The text of a file, with plain line ends and no byte-order mark."""
    if encoding is None:
        encoding = _encoding_of(raw, name)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"{name}, line {line}: this is not {encoding} text. Save the file as UTF-8, "
            "or pass the encoding= that it has."
        ) from None
    except (LookupError, TypeError, ValueError):
        raise DataError(f"encoding={encoding!r} is not known. Try 'utf-8' or 'cp1252'.") from None
    if "\0" in text:
        raise DataError(f"{name} is not a text file. Save it as CSV or as an Excel workbook.")
    # DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))


def _encoding_of(raw: bytes, name: str) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Digits and delimiters leave every other byte of UTF-16 zero.
    even, odd = raw[0:4000:2], raw[1:4000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        pass
    else:
        return "utf-8"
    # Western words have a few accents among plain letters; other scripts come in long runs.
    foreign = re.search(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}", raw)
    if not foreign or b"\0" in raw:
        return "cp1252" if not foreign else "latin-1"
    from charset_normalizer import from_bytes

    start = raw.rfind(b"\n", 0, foreign.start()) + 1
    likely = from_bytes(raw[start : start + 20_000]).best()
    line = raw.count(b"\n", 0, start) + 1
    raise DataError(
        f"{name}, line {line}: the text is neither Unicode nor Western European, and the file "
        f"does not name its code page. Save it as UTF-8, or read it with encoding=, perhaps "
        f"encoding={likely.encoding if likely else 'cp1251'!r}."
    )
