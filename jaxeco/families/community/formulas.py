"""A community's formulas, rewritten so that each coefficient varies from species to species."""

from jaxeco.data.cells import Cells
from jaxeco.errors import DataError, warn
from jaxeco.formula.expressions import Expression, tokenize
from jaxeco.formula.parsing import expand, read_formula
from jaxeco.io.names import find_column

_FAR = 5  # SDs of a covariate


def _source(atom: Expression, text: str) -> str:
    """An expression as it was typed. Its label has lost any backticks."""
    tokens = tokenize(text, text)
    for i, first in enumerate(tokens):
        for last in tokens[i:]:
            typed = text[first.start : last.start + len(last.text)]
            if (plain := typed.replace("`", "")) == atom.label:
                return typed
            if len(plain) > len(atom.label):
                break
    return atom.label


def _is_species(name: str) -> bool:
    return find_column(name, ["species"], name) is not None


def _warn_if_off_centre(name: str, cells: Cells, where: str) -> None:
    """A species' slope is independent of its level at 0, so far from 0 the two cannot both vary."""
    found = find_column(name, cells.columns, where)
    values = None if found is None else cells.columns[found].values
    if (
        values is not None
        and values.dtype.kind in "iuf"
        and abs(values.mean()) > _FAR * values.std()
    ):
        warn(
            "formula_reading",
            f"{where}: {name!r} lies far from 0, where a species' level and slope are taken as "
            f"independent. That can force one slope on them all. Write scale({name}).",
        )


def with_species_effects(part: str, text: str, cells: Cells, *, augmented: bool) -> str:
    """`text + (terms || species)`.

    A term with a trait in it, a covariate of the species alone, cannot vary by species. It stays
    fixed, and so shifts the community mean.
    """
    formula, where = read_formula(text, part, one_line=True), f"{part}={text!r}"
    for atom in formula.expressions:
        for name in atom.columns:
            if (
                augmented
                and cells.has(name)
                and "species" in cells.varies_along(name)
                and not _is_species(name)
            ):
                raise DataError(
                    f"{where}: {name!r} varies by species, and is not known for the pool's unseen "
                    "ones. Take it out, leave out pool=, or list every species of the pool in the "
                    "survey, with zeros."
                )
    grouped = [term.group[0] for term in formula.random if len(term.group) == 1]
    if any(_is_species(atom.label) for atom in [*formula.fixed.atoms, *grouped]):
        raise DataError(
            f"{where}: every coefficient of a community varies by species already. Take species "
            "out of the formula."
        )
    atoms, own = (
        formula.fixed.atoms,
        cells.axes["species"].name if "species" in cells.axes else None,
    )
    for by in (x for term in formula.random for name, x in term.options if name == "by"):
        if own is not None and by.label == own and not _is_species(own):
            raise DataError(f"{where}: write by=species, so that the species' lines are pooled.")
    traits = {
        i
        for i, atom in enumerate(atoms)
        if {cells.varies_along(name) for name in atom.columns} == {("species",)}
    }
    terms = [term.atoms for term in expand(formula.fixed.algebra, (False,) * len(atoms), where)]
    slopes = [
        ":".join(_source(atoms[i], text) for i in term)
        for term in terms
        if term and traits.isdisjoint(term)
    ]
    if () not in terms and not slopes:
        return text
    for atom in (atoms[x[0]] for x in terms if len(x) == 1 and x[0] not in traits and () in terms):
        _warn_if_off_centre(atom.label, cells, where)
    return f"{text} + ({' + '.join([str(int(() in terms)), *slopes])} || species)"
