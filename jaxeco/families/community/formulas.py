"""A community's formulas, rewritten so that each coefficient varies from species to species."""

from jaxeco.data.cells import Cells
from jaxeco.errors import DataError
from jaxeco.formula.expressions import Expression, tokenize
from jaxeco.formula.parsing import expand, read_formula
from jaxeco.io.names import find_column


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
    atoms = formula.fixed.atoms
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
    return f"{text} + ({' + '.join([str(int(() in terms)), *slopes])} || species)"
