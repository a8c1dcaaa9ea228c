"""Which of a camera study's records are of named animals, and what the animals are called."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxeco.errors import DataError
from jaxeco.io import roles
from jaxeco.io.names import label
from jaxeco.io.tables.table import Table
from jaxeco.io.tables.timestamps import read_times
from jaxeco.io.values import MISSING

_NAMES = {
    "genus": ("genus",),
    "type": ("observationtype",),
    "level": ("observationlevel",),
    "event": ("eventid",),
    "end": ("eventend",),
}
_WILDLIFE_INSIGHTS = "witaxonid|isblank"
_UNIDENTIFIED = ("", "no cv result", "unknown", "blank")


def _text(table: Table, column: Any) -> pd.Series:
    """A column as text in lower case, with "" for a blank, indexed by position."""
    return _written(table, column).str.casefold()


def _written(table: Table, column: Any) -> pd.Series:
    if column is None:
        return pd.Series([""] * len(table.frame))
    cells = pd.Series(table.frame[column].to_numpy(object))
    cells = cells.where(cells.notna(), "").map(label)
    return cells.mask(cells.isin(MISSING), "")


def named_animals(table: Table, taken: dict[str, Any], wanted: list[str]) -> tuple[Table, Any]:
    """The records that count, with whole names in the column of species; and the names' source."""
    found, species = roles.by_name(table.frame.columns, _NAMES, table.source), taken["species"]
    asked, source = [each.casefold() for each in wanted], species
    if "genus" in found and roles.spelling(species) == "species":
        names = _with_genus(table, found["genus"], species, asked)
        if not names.equals(_written(table, species)):
            table = replace(table, frame=table.frame.assign(**{species: names.to_numpy()}))
            source = [found["genus"], species]
    names = _text(table, species)
    kept = (names != "").to_numpy()
    if "type" in found:
        kind = _text(table, found["type"])
        known = kind.isin(["animal", "human", "vehicle", "blank", "unknown", "unclassified"])
        for row in np.flatnonzero(~known & kept)[:1]:
            raise DataError(
                f"{table.place(found['type'])(row)}: {kind[row]!r} is not one of Camtrap DP's "
                "types. Write 'animal' for an animal."
            )
        kept = kept & ((kind == "animal") | names.isin(asked)).to_numpy()
        kept &= ~_overruled(table, found | taken, kind != "unclassified")
    if not kept.any():
        raise DataError(f"{table.source} has no record of a named animal. Check the file.")
    return table.only(kept), source


def _with_genus(table: Table, genus: Any, species: Any, asked: list[str]) -> pd.Series:
    """The genus goes before each of Wildlife Insights' epithets, and any that genera share."""
    genera, names = _written(table, genus), _written(table, species)
    whole, folded = (genera + " " + names).str.strip(), genera.str.casefold()
    shared = folded.mask(folded == "").groupby(names).transform("nunique") > 1
    if not roles.matching(table.frame.columns, _WILDLIFE_INSIGHTS):
        return names.mask((shared | whole.str.casefold().isin(asked)) & (names != ""), whole)
    human = (folded == "homo") & ~whole.str.casefold().isin(asked)
    # A program may have asked for an epithet alone, which is clear if one genus has it.
    whole = whole.mask(names.str.casefold().isin(asked) & ~shared, names)
    return whole.mask(names.str.casefold().isin(_UNIDENTIFIED) | human, "")


def _overruled(
    table: Table, found: dict[str, Any], classified: pd.Series
) -> Bool[np.ndarray, " rows"]:
    """The single images of an event that has a verdict of its own: by its id, or else by time."""
    level, event, camera = (_text(table, found.get(x)) for x in ("level", "event", "station"))
    image, judged = level == "media", (level == "event") & classified
    ids = pd.MultiIndex.from_arrays([camera, event])
    inside = ids.isin(ids[judged & (event != "")])
    if not (image.any() and judged.any() and (event[image | judged] == "").any()):
        return np.asarray(image & inside)
    columns = [found["time"], found.get("end", found["time"])]
    start, end = (each.instants(None) for each in read_times(table, columns))
    rows = pd.DataFrame({"camera": camera, "start": start, "end": np.fmax(start, end)})
    rows = rows.dropna().sort_values("start", kind="stable")
    # Where an image and an event both have ids, those have decided.
    for images, events in ((image & (event == ""), judged), (image, judged & (event == ""))):
        ours, theirs = rows[images[rows.index]], rows[events[rows.index]]
        theirs = theirs.assign(until=theirs.groupby("camera")["end"].cummax())
        latest = pd.merge_asof(ours, theirs, on="start", by="camera")
        inside[ours.index[latest["start"] <= latest["until"]]] = True
    return np.asarray(image & inside)
