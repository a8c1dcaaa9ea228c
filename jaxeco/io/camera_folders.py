"""Where a Camtrap DP or a Wildlife Insights export keeps its two tables."""

import json
import os
from pathlib import Path
from typing import Any

from jaxeco.errors import DataError, listing
from jaxeco.io.text import is_path, read_bytes

_DESCRIPTOR = "datapackage.json"
# In order of preference: where Wildlife Insights has sequences, it is they that are identified.
_FILES = {
    "observations": ("observations.csv", "observations.csv.gz", "sequences*.csv", "images*.csv"),
    "deployments": ("deployments.csv", "deployments.csv.gz"),
}


def two_tables(records: Any, deployments: Any) -> tuple[Any, Any]:
    """The arguments as they are, or the files in the folder that `records` names."""
    folder = Path(os.path.expanduser(records)) if is_path(records) else None
    if folder is not None and folder.name == _DESCRIPTOR:
        folder = folder.parent
    if folder is not None and os.path.isdir(folder):
        if deployments is not None:
            raise DataError(
                f"records is the folder {str(folder)!r}, which has its own deployments. Leave out "
                "deployments=, and name the other arguments, as in days=7."
            )
        return _file(folder, "observations"), _file(folder, "deployments")
    if deployments is None:
        raise DataError(
            "from_cameras needs deployments=, a table of when each camera ran; or as records, the "
            "unzipped folder of a Camtrap DP or of a Wildlife Insights export. Records alone "
            "cannot show the zeros."
        )
    return records, deployments


def _declared(folder: Path, table: str) -> list[Path]:
    """The files that the descriptor gives for a table. Addresses on the web are not followed."""
    if not (folder / _DESCRIPTOR).is_file():
        return []
    raw, name = read_bytes(folder / _DESCRIPTOR)
    try:
        given = [
            x.get("path", []) for x in json.loads(raw).get("resources", []) if x["name"] == table
        ]
        paths = [x for each in given for x in ([each] if isinstance(each, str) else each)]
        local = [Path(each) for each in paths if "://" not in each]
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise DataError(
            f"{name} does not describe a data package ({error}). Pass the two tables themselves."
        ) from None
    for path in (each for each in local if each.is_absolute() or ".." in each.parts):
        raise DataError(f"{name}: {str(path)!r} is outside the package. Pass the two tables.")
    return [folder / each for each in local]


def _file(folder: Path, table: str) -> Path:
    usual = (sorted(folder.glob(each)) for each in _FILES[table])
    files = _declared(folder, table) or next(filter(None, usual), [folder / _FILES[table][0]])
    if len(files) > 1:
        raise DataError(
            f"{folder} has its {table} in several files, {listing(x.name for x in files)}. Join "
            "them with pandas.concat, and pass the two tables."
        )
    return files[0]
