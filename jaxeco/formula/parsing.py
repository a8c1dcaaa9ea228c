"""The text of a formula, checked and split into terms, offsets and random effects.

Formulas also arrive inside saved files, so no part of one is ever run as Python. formulaic sees
only a sum of placeholders, and decides how each term's factors are coded.
"""

import ast
import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from jaxeco.errors import DataError
from jaxeco.formula.algebra import is_plain, multiply_out
from jaxeco.formula.expressions import FORMAT_1, Expression, Token, parse, tokenize, unmarked

MAX_LENGTH = 5_000
MAX_TERMS = 2_000
MAX_ORDER = 6
MAX_DEPTH = 25
EFFECT_FUNCTIONS = {"ar1": "season", "rw": "season", "s": "x", "gp": "east, north"}  # and examples


class Sum(NamedTuple):
    """An additive formula over `atoms`, written with `v0`, `v1`, ... in their place."""

    algebra: str
    atoms: tuple[Expression, ...]
    surprising: bool = False  # whether ordinary algebra would give other terms than R's

    def __str__(self) -> str:
        return re.sub(r"v(\d+)", lambda name: self.atoms[int(name[1])].label, self.algebra)


class RandomTerm(NamedTuple):
    """`(slopes | group)`, or a call such as `ar1(group)`."""

    kind: str  # "|", "||", or the function's name
    slopes: Sum
    group: tuple[Expression, ...]
    options: tuple[tuple[str, Expression], ...] = ()  # a call's, by name
    older: bool = False  # see `Formula`

    @property
    def covariates(self) -> tuple[Expression, ...]:
        """Those whose slopes vary."""
        return self.slopes.atoms + tuple(each for name, each in self.options if name == "by")

    @property
    def places(self) -> tuple[Expression, ...]:
        """Those that say which level a row has."""
        return self.group + tuple(each for name, each in self.options if name == "time")


class Formula(NamedTuple):
    """The three kinds of thing that a formula adds up."""

    fixed: Sum
    offsets: tuple[Expression, ...]
    random: tuple[RandomTerm, ...]
    format_1: bool  # see FORMAT_1
    older: bool  # whether it has either mark

    @property
    def expressions(self) -> list[Expression]:
        random = [each for term in self.random for each in term.covariates + term.places]
        return [*self.fixed.atoms, *self.offsets, *random]

    @property
    def covariates(self) -> list[Expression]:
        """All but the groups of the random effects."""
        slopes = [atom for term in self.random for atom in term.covariates]
        return [*self.fixed.atoms, *self.offsets, *slopes]

    @property
    def columns(self) -> list[str]:
        """Every column that it reads."""
        return list(dict.fromkeys(name for each in self.expressions for name in each.columns))

    def interactions(self, where: str) -> tuple[tuple[str, ...], ...]:
        """The columns that each interaction reads."""
        atoms = self.fixed.atoms
        terms = (x.atoms for x in expand(self.fixed.algebra, (False,) * len(atoms), where))
        return tuple(tuple(x for i in term for x in atoms[i].columns) for term in terms if term[1:])


class Term(NamedTuple):
    """A term, as the blocks of columns that code it. A block is a product of atoms."""

    atoms: tuple[int, ...]
    blocks: tuple[
        tuple[tuple[int, bool], ...], ...
    ]  # each atom, and if its first level is left out


def _depths(tokens: list[Token]) -> Iterator[tuple[Token, int]]:
    """Each token, with the number of brackets around it."""
    depth = 0
    for token in tokens:
        depth -= token.text == ")"
        yield token, depth
        depth += token.text == "("


def _split(tokens: list[Token], marks: tuple[str, ...]) -> list[tuple[str, list[Token]]]:
    """The runs of tokens between marks outside all brackets, each with the mark before it."""
    runs: list[tuple[str, list[Token]]] = [("", [])]
    for token, depth in _depths(tokens):
        if depth == 0 and token.text in marks:
            runs.append((token.text, []))
        else:
            runs[-1][1].append(token)
    return runs


def _closing(tokens: list[Token], opening: int) -> int:
    return next(
        i
        for i, (_, depth) in enumerate(_depths(tokens[opening:]), opening)
        if i > opening and depth == 0
    )


def _is_bracketed(tokens: list[Token]) -> bool:
    return bool(tokens) and tokens[0].text == "(" and _closing(tokens, 0) == len(tokens) - 1


def _terms(tokens: list[Token], text: str, where: str) -> Sum:
    pieces, atoms, position = list[str](), dict[str, Expression](), 0
    while position < len(tokens):
        token, end = tokens[position], position
        if token.kind == "name":
            if position + 1 < len(tokens) and tokens[position + 1].text == "(":
                end = _closing(tokens, position + 1)
                if token.text in EFFECT_FUNCTIONS:
                    raise DataError(
                        f"{where}: {token.text}() is a random effect, and is added by itself: "
                        f"+ {token.text}({EFFECT_FUNCTIONS[token.text]})."
                    )
            atom = parse(tokens[position : end + 1], text, where)
            key = "".join(each.text for each in tokens[position : end + 1])
            atoms.setdefault(key, atom)
            pieces.append(f"v{list(atoms).index(key)}")
        elif token.text in ("|", "||"):
            raise DataError(f"{where}: a random effect is added in its own brackets: + (1|group).")
        elif token.text in (*"+-*/:^()01",) or (token.text.isdigit() and pieces[-1:] == ["^"]):
            pieces.append(token.text)
        else:
            raise DataError(
                f"{where}: {token.text!r} cannot stand between terms. "
                "Arithmetic and comparisons go inside I(...)."
            )
        position = end + 1
    algebra = " ".join(pieces) or "1"
    _check_size(algebra, where)
    if text.startswith(FORMAT_1):
        return Sum(algebra, tuple(atoms.values()))
    try:
        expanded = multiply_out(algebra)
    except ValueError:
        raise DataError(f"{where}: ^ takes a whole number from 1 up, as in (a + b)^2.") from None
    return Sum(str(expanded), tuple(atoms.values()), expanded.surprising)


def _check_size(algebra: str, where: str) -> None:
    """Refuse what would expand to too many terms, before it is expanded."""

    def most(node: ast.expr) -> float:
        if isinstance(node, ast.UnaryOp):
            return most(node.operand)
        if isinstance(node, ast.Name | ast.Constant):
            return 1
        if not isinstance(node, ast.BinOp):
            raise SyntaxError
        left, right = most(node.left), most(node.right)
        if isinstance(node.op, ast.Pow):
            if not isinstance(node.right, ast.Constant):
                raise SyntaxError
            if isinstance(node.left, ast.Name):
                raise DataError(f"{where}: ^ crosses terms. For a power, write I(x^2).")
            left = min(left, 2 ** len(set(re.findall(r"v\d+|\b[01]\b", ast.unparse(node.left)))))
            return min(left, MAX_TERMS + 1) ** min(float(ast.literal_eval(node.right)), 20)
        products = {ast.Mult: left + right + left * right, ast.MatMult: left * right}
        return products.get(type(node.op), left + right)

    try:
        size = most(ast.parse(algebra.replace(":", "@").replace("^", "**"), mode="eval").body)
    except SyntaxError:
        raise DataError(f"{where}: the terms must be joined by +, -, *, : or /.") from None
    except RecursionError:
        size = MAX_TERMS + 1
    if size > MAX_TERMS:
        raise DataError(f"{where}: the formula expands to too many terms. Use a smaller one.")


def _groups(tokens: list[Token], text: str, where: str) -> Iterator[tuple[Expression, ...]]:
    """The factors of `a`, `a:b`, or `a/b`, which is both `a` and `a:b`."""
    outer: tuple[Expression, ...] = ()
    for _, nested in _split(tokens, ("/",)):
        outer += tuple(parse(run, text, where) for _, run in _split(nested, (":",)))
        if not all(isinstance(each.tree, ast.Name | ast.Call) for each in outer):
            raise DataError(
                f"{where}: a random effect's group is a column, a:b or a/b. "
                "For two crossed factors write (1|a) + (1|b)."
            )
        yield outer


def _call(kind: str, tokens: list[Token], text: str, where: str) -> RandomTerm:
    group, options = [], {}
    for _, run in _split(tokens, (",",)):
        if len(run) < 3 or run[1].text != "=":
            group.append(parse(run, text, where))
        elif run[0].text in options:
            raise DataError(f"{where}: {kind}() has {run[0].text}= twice. Keep one.")
        else:
            options[run[0].text] = parse(run[2:], text, where)
    return RandomTerm(kind, Sum("1", ()), tuple(group), tuple(options.items()))


def _lines(
    smooth: RandomTerm, tokens: list[Token], others: list[RandomTerm] | None, where: str
) -> list[Token]:
    """A smooth's covariates as fixed terms, since a line is not penalised.

    With by= each level has its own line, unless `others` vary that slope by level at random.
    """
    runs = [run for _, run in _split(tokens, (",",))]
    columns = [run for run in runs if len(run) < 3 or run[1].text != "="]
    by, lines = dict(smooth.options).get("by"), []
    for x in (x for x in (*smooth.group, by) if x and not isinstance(x.tree, ast.Name | ast.Call)):
        raise DataError(f"{where}: arithmetic goes inside I(...), as in s(I({x.label})).")
    for x, run in zip(smooth.group, columns, strict=True):
        lines += [Token("mark", "+", 0), *run]
        if by is None or others is None:
            continue
        varied = (term for term in others if [each.label for each in term.group] == [by.label])
        if not any(x.label == atom.label for term in varied for atom in term.slopes.atoms):
            factor = next(run[2:] for run in runs if run not in columns and run[0].text == "by")
            lines += [Token("mark", "*", 0), *factor]
    return lines


def read_formula(text: str, where: str, *, one_line: bool = False) -> Formula:
    """Parse `"~ x + offset(log(area)) + (1|g)"`. `where` names the argument in any error.

    With `one_line`, the levels of a smooth's by= do not get fixed lines of their own.
    """
    if not isinstance(text, str):
        raise DataError(f'{where} must be a formula in a string, such as "~ 1", not {text!r}.')
    typed = unmarked(text)
    if len(typed) > MAX_LENGTH:
        raise DataError(f"{where}: a formula may have at most {MAX_LENGTH:,} characters.")
    where = f"{where}={typed!r}"
    tokens = tokenize(text, where)
    tokens = tokens[1:] if tokens and tokens[0].text == "~" else tokens
    if not tokens or any(token.text == "~" for token in tokens):
        raise DataError(f'{where}: a formula has a right side and no left, as in "~ x" or "~ 1".')
    depths = [depth for _, depth in _depths([*tokens, Token("end", "", 0)])]
    if min(depths) < 0 or depths[-1] != 0 or max(depths) > MAX_DEPTH:
        raise DataError(f"{where}: brackets must pair up, and nest at most {MAX_DEPTH} deep.")
    fixed, offsets, random, smooths = [], [], [], []
    for sign, run in _split(tokens, ("+", "-")):
        sides = _split(run[1:-1], ("|", "||")) if _is_bracketed(run) else []
        called = run[0].text if _is_bracketed(run[1:]) else None
        if sign == "-" and (called in ("offset", *EFFECT_FUNCTIONS) or len(sides) == 2):
            raise DataError(f"{where}: offsets and random effects can only be added.")
        if called == "offset":
            offsets.append(parse(run[2:-1], text, where))
        elif called in EFFECT_FUNCTIONS:
            random.append(_call(str(called), run[2:-1], text, where)._replace(older=typed != text))
            smooths += [(random[-1], run[2:-1])] if called == "s" else []
        elif len(sides) == 2:
            (_, slopes), (bar, factors) = sides
            terms = _terms(slopes, text, where)
            random += [RandomTerm(bar, terms, each) for each in _groups(factors, text, where)]
        else:
            fixed += ([Token("mark", sign, 0)] if sign else []) + run
    lines = [x for each in smooths for x in _lines(*each, None if one_line else random, where)]
    marks = text.startswith(FORMAT_1), typed != text
    return Formula(_terms(fixed + lines, text, where), tuple(offsets), tuple(random), *marks)


@functools.lru_cache(maxsize=256)
def _expand(algebra: str, categorical: tuple[bool, ...]) -> tuple[Term, ...]:
    import formulaic

    formula = formulaic.Formula(algebra)
    if any(len(term.factors) > MAX_ORDER for term in formula):
        raise ValueError(f"an interaction may join at most {MAX_ORDER} variables")
    stand_ins = {
        f"v{i}": pd.Categorical(["a", "b"]) if is_factor else [0.0, 1.0]
        for i, is_factor in enumerate(categorical)
    }
    matrix = formula.get_model_matrix(pd.DataFrame(stand_ins, index=[0, 1]), output="numpy")
    terms = []
    for each in matrix.model_spec.structure:
        atoms = tuple(int(str(f)[1:]) for f in each.term.factors if str(f) != "1")
        blocks = tuple(
            tuple((int(str(f.factor)[1:]), f.reduced) for f in block.factors)
            for block in each.scoped_terms
        )
        terms.append(Term(atoms, blocks))
    return tuple(terms)


def expand(algebra: str, categorical: tuple[bool, ...], where: str) -> tuple[Term, ...]:
    """The terms of a formula, lowest order first, coded so that no column is redundant."""
    if is_plain(algebra):
        atoms = dict.fromkeys(map(int, re.findall(r"v(\d+)", algebra)))
        return Term((), ((),)), *(Term((i,), (((i, categorical[i]),),)) for i in atoms)
    from formulaic.errors import FormulaicError

    try:
        return _expand(algebra, categorical)
    except (FormulaicError, ValueError) as error:
        raise DataError(f"{where} cannot be read: {str(error).splitlines()[0]}.") from None
