"""Files that are written whole or not at all."""

import contextlib
import errno
import glob
import os
import secrets
import time
from collections.abc import Iterator
from pathlib import Path

from jaxeco.errors import DataError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class DiskFullError(DataError):
    """A write that failed for lack of room, and so may work later."""


def _rename(draft: Path, target: Path) -> None:
    """On Windows this fails for as long as a scanner or a sync client has the target open."""
    for wait in (0.02, 0.1, 0.4):
        with contextlib.suppress(PermissionError):
            return os.replace(draft, target)
        time.sleep(wait)
    return os.replace(draft, target)


def _version(file: Path) -> tuple[int, int] | None:
    with contextlib.suppress(OSError):
        status = file.stat()
        return status.st_ino, status.st_mtime_ns
    return None


@contextlib.contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """A file to write. What was at `path` stays until that one is on disk, and takes its place.

    Older drafts of the same path, such as a killed process leaves, are then removed. A writer
    whose draft goes in this way has been overtaken, just as if its file had been replaced.
    """
    target = path.resolve()
    draft = target.parent / f".{target.name[:80]}.{secrets.token_hex(4)}.part"
    before, spent = _version(target), [draft]
    try:
        older = list(target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.part"))
        yield draft
        try:
            with open(draft, "r+b") as raw:
                os.fsync(raw.fileno())
            _rename(draft, target)
        except FileNotFoundError:
            if _version(target) in (before, None):
                raise
        spent += older
    except OSError as error:
        problem = f"{path} cannot be written: {os.strerror(error.errno) if error.errno else error}."
        if error.errno in _NO_ROOM:
            cure = "Free some space, or give a path on another disk. Any earlier file is unharmed."
            raise DiskFullError(f"{problem} {cure}") from error
        raise DataError(f"{problem} Give a file in a folder that you can write to.") from error
    finally:
        for each in spent:
            with contextlib.suppress(OSError):
                each.unlink()
