"""The statements of an .inp file: its records, and what `proc` and `glabel` lines declare."""

import re
from dataclasses import dataclass, field

from jaxeco.errors import DataError
from jaxeco.io.mark import kinds
from jaxeco.io.tables.rows import Row

_GLABEL = re.compile(r"glabel\s*\(\s*([0-9]{1,4})\s*\)\s*=(.*)", re.IGNORECASE | re.DOTALL)
_LISTED = re.compile(r"(time\s+intervals?|icovariates|strata)[\s=]+(.*)", re.IGNORECASE | re.DOTALL)


@dataclass
class Declared:
    """What a file says about itself. Most say nothing."""

    kind: str | None = None
    occasions: int | None = None
    groups: int | None = None
    labels: dict[int, str] = field(default_factory=dict)
    covariates: list[str] = field(default_factory=list)
    intervals: list[str] = field(default_factory=list)
    has_proc: bool = False
    headings: list[tuple[int, int]] = field(default_factory=list)  # each block's line and group

    def take(self, statement: str, name: str, line: int) -> bool:
        """Note a statement if it is a declaration, and say whether it was."""
        where = f"{name}, line {line}"
        if kind := kinds.of_heading(statement):
            self._heading(kind, statement, where, line)
        elif named := _GLABEL.fullmatch(statement):
            self.labels[int(named[1])] = " ".join(named[2].split())
        elif re.match(r"proc\s+(?:title|chmatrix)\b", statement, re.IGNORECASE):
            self.has_proc = True
            if statement.split()[1].lower().startswith("chmatrix"):
                self._chmatrix(statement.lower(), where)
        elif self.has_proc and (listed := _LISTED.fullmatch(statement)):
            if listed[1].lower() == "icovariates":
                self.covariates = listed[2].split()
            elif listed[1].lower() != "strata":
                self.intervals = listed[2].split()
        else:
            return False
        # With its semicolon lost, a declaration would swallow the record after it.
        if re.search(r"\n\s*[0-9A-Z.]{2,}(?:\s+-?[0-9.]+)+$", statement) and not (
            _LISTED.fullmatch(statement) or statement.lower().split()[1:2] == ["title"]
        ):
            raise DataError(f"{where}: the line does not end with a semicolon. Add one.")
        return True

    def _heading(self, kind: str, statement: str, where: str, line: int) -> None:
        if kind not in kinds.READABLE:
            raise kinds.no_model(f"{where}: the file", kind)
        found = re.fullmatch(r"\w+\s+\w+(?:\s+group\s*=?\s*([1-9][0-9]{0,3}))?", statement, re.I)
        if not found:
            raise DataError(f"{where}: end the heading with group=1 or the like, and a semicolon.")
        if self.headings and kind != self.kind:
            raise DataError(f"{where}: a second kind of data begins. Split the file.")
        self.kind = kind
        self.headings.append((line, int(found[1] or len(self.headings) + 1)))

    def _chmatrix(self, statement: str, where: str) -> None:
        options = dict(re.findall(r"(\w+)\s*=\s*(\w+)", statement))
        if "etype" in options:
            self.kind = kinds.of_etype(options["etype"])
            if self.kind not in kinds.READABLE:
                raise kinds.no_model(f"{where}: the file", self.kind)
        for option in ("occasions", "groups"):
            if re.fullmatch("[0-9]{1,6}", options.get(option, "")):
                setattr(self, option, int(options[option]))


def statements(text: str, name: str, kind: str | None) -> tuple[list[Row], Declared]:
    """The fields of each record. Histories are all alike in their fields and in their length."""
    declared = Declared()
    found: list[tuple[int, str, bool]] = []  # the line, the text, and whether a semicolon ends it
    line = 1
    pieces = _without_comments(text, name).split(";")
    for i, piece in enumerate(pieces):
        start = line + piece.count("\n", 0, len(piece) - len(piece.lstrip()))
        line += piece.count("\n")
        if not (statement := piece.strip()):
            continue
        if statement[0].isalpha():
            if re.match(r"proc\s+chmatrix", statement, re.IGNORECASE) and found:
                raise DataError(f"{name}, line {start}: a second data set begins. Split the file.")
            if declared.take(statement, name, start):
                continue
            if found and re.match(r"proc\s+[a-z]", statement, re.IGNORECASE):
                if re.search(r"proc\s+chmatrix", ";".join(pieces[i:]), re.IGNORECASE):
                    raise DataError(f"{name} holds several data sets. Give each its own file.")
                break  # The models to fit follow the data.
        found.append((start, statement, i < len(pieces) - 1))
    if not declared.headings and kind not in kinds.BLOCKS:
        layout = kinds.of_layout([statement.split() for _, statement, _ in found[:200]])
        declared.kind = layout or declared.kind
    records: list[Row] = []
    for start, statement, closed in found:
        row = Row(start, statement.split())
        if (declared.kind or kind) not in kinds.BLOCKS and kind not in kinds.BLOCKS:
            _check_record(row, statement, closed, records[0] if records else row, name)
        elif not closed:
            raise DataError(f"{name}, line {start}: the record does not end with a semicolon.")
        records.append(row)
    if not records:
        raise DataError(
            f"{name} has no records such as '0101 1;'"
            f"{' after its proc lines' if declared.has_proc else ''}. Check that it is a MARK file."
        )
    return records, declared


def _check_record(row: Row, statement: str, closed: bool, first: Row, name: str) -> None:
    fields = row.cells
    history, where = fields[0], f"{name}, line {row.line}"
    if not re.fullmatch(r"[0-9A-Za-z.-]{2,}", history):
        raise DataError(
            f"{where}: {history[:40]!r} is not a history of digits, letters and dots. "
            "Put titles and notes between /* and */."
        )
    merged = "\n" in statement and any(
        len(each) == len(history) > 3 and each.isalnum()
        for line in statement.split("\n")[1:]
        for each in line.split()[:1]
    )
    if not closed or (merged and (row is first or len(fields) != len(first.cells))):
        raise DataError(
            f"{where}: the record does not end with a semicolon. Add one, or put notes "
            "between /* and */."
        )
    if len(fields) == 1:
        raise DataError(f"{where}: the history has no frequency. Write 1 after it.")
    if len(fields) != len(first.cells):
        raise DataError(
            f"{where}: {len(fields) - 1} values follow the history, but on line {first.line} "
            f"there are {len(first.cells) - 1}. Look for a lost number or semicolon."
        )
    if len(history) != len(first.cells[0]):
        raise DataError(
            f"{where}: {history[:40]!r} has {len(history)} occasions, but the history on line "
            f"{first.line} has {len(first.cells[0])}. Look for lost leading zeros."
        )


def _without_comments(text: str, name: str) -> str:
    """The text with comments blanked out, so that every line keeps its number."""
    kept, start = [], 0
    while (opening := text.find("/*", start)) >= 0:
        closing = text.find("*/", opening + 2)
        # A second opening means that the first was left open, and has swallowed records.
        inside = text[opening + 2 : closing]
        if closing < 0 or ("/*" in inside and re.search(r"[0-9] *;", inside.rpartition("/*")[0])):
            line = text.count("\n", 0, opening) + 1
            raise DataError(f"{name}, line {line}: a comment is never closed. End it with */.")
        kept += [text[start:opening], " " + "\n" * inside.count("\n")]
        start = closing + 2
    return "".join([*kept, text[start:]])
