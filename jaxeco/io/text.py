"""Opening a user's file, and turning its bytes into text."""

import math
import os
import unicodedata
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from jaxeco.errors import DataError, nearest

MAX_FILE_BYTES = 200_000_000
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_NONSENSE = 0.2  # charset-normalizer's usual limit on the share of unlikely characters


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


def decode(
    raw: bytes, name: str, encoding: str | None, *, labels: bool = True, reader: str = ""
) -> str:
    """The text of a file, with plain line ends and no byte-order mark.

    Without `labels`, only the file's ASCII matters, so letters that make no sense do no harm.
    `reader` names a public function that reads the file and takes `encoding`, if there is one.
    """
    if not encoding:
        # The library marks down symbols such as ♂, and would then prefer a code page to UTF-8.
        readings = from_bytes(raw, threshold=math.inf, cp_isolation=_ENCODINGS)
        best = min(readings, key=lambda x: x.encoding != "utf_8" or "\0" in str(x), default=None)
        if best is None or (labels and best.encoding == "cp1252" and best.chaos > _NONSENSE):
            cure = f", or name its code page, as in {reader}(path, encoding='cp1251')"
            raise DataError(
                f"{name} is not plain text in Unicode or a Western European code page. Save it "
                f"as UTF-8{cure if reader else ''}."
            )
        encoding = best.encoding
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"{name}, line {line}: this is not {encoding} text. Save the file again as UTF-8."
        ) from None
    except (LookupError, TypeError, ValueError):
        raise DataError(f"encoding={encoding!r} is not known. Try 'utf-8' or 'cp1252'.") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"{name}, line {line}: a zero byte shows that this is not plain text. Save the file "
            "again as CSV or as an Excel workbook."
        )
    # DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))
