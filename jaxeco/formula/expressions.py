"""The expressions that formulas may hold: columns, numbers, arithmetic, comparisons, functions."""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from pandas.api.types import infer_dtype

from jaxeco.data.cells import Cells
from jaxeco.errors import DataError, nearest
from jaxeco.formula import lookalikes, times, transforms
from jaxeco.formula.transforms import Factor, Memory, Value
from jaxeco.io.values import as_numbers

# A formula from an older saved file is marked so, and is read by the rules that it was fitted with.
# In format 1, formulaic multiplies out its terms, Time is time, and any text may be a factor.
# `storage.upgrades` lists what format 2 did otherwise.
FORMAT_1, FORMAT_2 = "[format 1] ", "[format 2] "

_FUNCTIONS = transforms.FUNCTIONS | times.FUNCTIONS
_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>`[^`]+`|(?:[^\W\d]|\.)[\w.\u0300-\u036f]*)
    |(?P<text>"[^"]*"|'[^']*')
    |(?P<mark>\|\||\*\*|[<>=!]=|[-+*/:^()|~,<>=!&]))""",
    re.VERBOSE,
)
_PYTHON = {"^": "**", "&": "and", "|": "or", "!": "not"}
_CONSTANTS = {"TRUE": True, "FALSE": False, "True": True, "False": False}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
}
_NODES = (ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.Call, ast.keyword, ast.List)
_ALLOWED = (*_NODES, ast.Name, ast.Load, ast.Constant, *_ARITHMETIC, *_LOGIC)
_MAX_NODES = 400


class Token(NamedTuple):
    kind: str
    text: str
    start: int


class Expression(NamedTuple):
    """A checked syntax tree, in which `_0`, `_1`, ... stand for `columns`."""

    label: str
    tree: ast.expr
    columns: tuple[str, ...]

    @property
    def timed(self) -> list[tuple[str, str]]:
        """The function and the column, for each call such as hour(start)."""
        calls = (_timed(node, self) for node in ast.walk(self.tree))
        return [call for call in calls if call]


def _timed(node: ast.AST, expression: Expression) -> tuple[str, str] | None:
    match node:
        case ast.Call(func=ast.Name(id=name), args=[ast.Name(id=column)], keywords=[]):
            return (name, expression.columns[int(column[1:])]) if name in times.FUNCTIONS else None
    return None


def _spelled(node: ast.expr, expression: Expression) -> str:
    """A piece of an expression, as it is in any formula that holds it."""
    return re.sub(r"id='_(\d+)'", lambda x: repr(expression.columns[int(x[1])]), ast.dump(node))


def unmarked(text: str) -> str:
    """A formula as it was typed."""
    return text.removeprefix(FORMAT_1).removeprefix(FORMAT_2)


def tokenize(text: str, where: str) -> list[Token]:
    tokens, end = [], len(text.rstrip())
    position = len(text) - len(unmarked(text))
    while position < end:
        match = _TOKEN.match(text, position)
        if match is None or match.lastgroup is None:
            raise DataError(
                f"{where}: {text[position:].strip()[0]!r} is not allowed in a formula. "
                "Put a column name that holds it between `backticks`."
            )
        kind = match.lastgroup
        tokens.append(
            Token(
                kind,
                match[kind].replace("**", "^") if kind == "mark" else match[kind],
                match.start(kind),
            )
        )
        position = match.end()
    return tokens


def parse(tokens: list[Token], text: str, where: str) -> Expression:
    """Check that tokens form one expression of the allowed kind. Nothing is evaluated."""
    source: list[str] = []
    columns: list[str] = []
    for token, after in zip(tokens, [*(each.text for each in tokens[1:]), ""], strict=False):
        if token.kind == "name" and after == "(":
            if token.text not in _FUNCTIONS:
                known = nearest(token.text, _FUNCTIONS)
                raise DataError(f"{where}: {token.text}() cannot be used here. {known}")
            source.append(token.text.replace(".", "_"))
        elif token.kind == "name" and (after == "=" or token.text in _CONSTANTS):
            source.append(str(_CONSTANTS.get(token.text, token.text)))
        elif token.kind == "name":
            source.append(f"_{len(columns)}")
            columns.append(token.text.strip("`"))
        elif token.kind == "mark":
            source.append(_PYTHON.get(token.text, token.text))
        else:
            source.append(
                repr(token.text[1:-1] if token.kind == "text" else min(float(token.text), 1e308))
            )
    label = text[tokens[0].start : tokens[-1].start + len(tokens[-1].text)] if tokens else ""
    try:
        tree = ast.parse(" ".join(source), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise DataError(f"{where}: {label!r} is not a complete expression.") from None
    nodes = list(ast.walk(tree))
    odd_call = any(
        isinstance(n, ast.Call) and getattr(n.func, "id", "_").startswith("_") for n in nodes
    )
    if odd_call or len(nodes) > _MAX_NODES or not all(isinstance(n, _ALLOWED) for n in nodes):
        raise DataError(
            f"{where}: {label!r} is not allowed. An expression is a short mix of columns, "
            "numbers, arithmetic, comparisons and the documented functions."
        )
    return Expression(label.replace("`", ""), tree, tuple(columns))


class Evaluator:
    """Evaluates expressions on a grid. Transforms learn once, from the cells that have weight."""

    def __init__(
        self, cells: Cells, weights: Float[np.ndarray, " cells"], memory: Memory, where: str
    ) -> None:
        self.cells, self.weights, self.memory, self.where = cells, weights, memory, where
        self.used = weights > 0
        self._columns: dict[str, pd.Series] = {}

    def __call__(self, expression: Expression, *, as_factor: bool = False) -> Value:
        """A factor, a vector or a matrix, with a row for each cell."""
        try:
            with np.errstate(all="ignore"):
                value = self._value(expression.tree, expression)
                if isinstance(value, pd.Series) and not as_factor:
                    value = self._typed(value)
                if as_factor or isinstance(value, pd.Series):
                    context = self._context("levels", expression.label)
                    if isinstance(value, pd.Series) and not context.state:
                        self._check_labels(context, value, is_group=as_factor)
                    return transforms.factor(context, value)
                if isinstance(value, Factor):
                    return value
                numbers = np.asarray(value, float)
                return np.broadcast_to(numbers, (self.cells.size, *numbers.shape[1:]))
        except DataError:
            raise
        except (TypeError, ValueError, ArithmeticError, LookupError) as error:
            raise DataError(
                f"{self.where}: {expression.label} cannot be computed: {error}"
            ) from None

    def known(self, expression: Expression, *, as_factor: bool = False) -> Value:
        """The same, where every cell that has weight must have a value."""
        value = self(expression, as_factor=as_factor)
        if isinstance(value, Factor) and not as_factor:
            self.memory.factors.add(expression.label)
        known = value.codes >= 0 if isinstance(value, Factor) else np.isfinite(value)
        bad = self.used & ~(known if known.ndim == 1 else known.all(1))
        if bad.any():
            raise DataError(
                f"{self.where}: {expression.label} is blank or not finite at "
                f"{self.cells.place(int(bad.argmax()))}. Correct the value, or the formula."
            )
        return value

    def raw(self, expression: Expression) -> Any:
        """A column as the data hold it, or the value of anything more than a column."""
        if isinstance(expression.tree, ast.Name):
            return self.cells.column(expression.columns[0], self.where)
        return self(expression)

    def is_logical(self, expression: Expression) -> bool:
        """Whether R would hold it as TRUE and FALSE."""
        node = expression.tree
        while isinstance(node, ast.Call) and getattr(node.func, "id", "") == "I" and node.args:
            node = node.args[0]
        if isinstance(node, ast.Name):
            column = self._value(node, expression)
            # With a missing value among them, True and False are held as objects.
            column = column[self.used].dropna() if column.dtype == object else column
            return any(self.memory.gather(infer_dtype(column) == "boolean"))
        negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
        return negation or isinstance(node, ast.Compare | ast.BoolOp)

    def time_values(self, function: str, name: str) -> Float[np.ndarray, " cells"]:
        """hour(name) or yday(name). New data may give the numbers, in a column of that name."""
        key = f"{function}({name})"
        context = self._context("time", key)
        is_own = context.state.setdefault("is_own", self.cells.has(key))
        if self.cells.has(key) and not is_own:
            given = self.cells.column(key, self.where)
            return as_numbers(given, lambda at: f"{self.where}: {key} at {self.cells.place(at)}")
        return times.FUNCTIONS[function](context, self.cells.column(name, self.where).rename(name))

    def _check_labels(
        self, context: transforms.Context, column: pd.Series, *, is_group: bool
    ) -> None:
        """For a column that becomes a factor without factor() around it."""
        if self.memory.checks_labels:
            lookalikes.refuse_failed_cells(context, column)
            if not is_group:
                lookalikes.warn_of_lookalikes(context, column)

    def _context(self, *key: Any) -> transforms.Context:
        state = self.memory.of(key)
        return transforms.Context(state, self.weights, self.cells, self.where, self.memory.gather)

    def _typed(self, column: pd.Series) -> np.ndarray | pd.Series:
        """A column's numbers, or the column itself if it holds labels."""
        return transforms.numbers_or_labels(self._context("column", column.name), column)

    def _number(self, node: ast.expr, expression: Expression) -> Any:
        value = self._value(node, expression)
        value = self._typed(value) if isinstance(value, pd.Series) else value
        if isinstance(value, pd.Series | Factor | str):
            named = getattr(value, "name", None) or "part of it"
            raise TypeError(
                f"{named} holds labels, and arithmetic needs numbers. Clock times and dates "
                "become numbers in hour() and yday()."
            )
        return value

    def _value(self, node: ast.expr, expression: Expression) -> Any:
        match node:
            case ast.Constant(value=float(number)):
                return np.float64(number)
            case ast.Constant(value=value):
                return value
            case ast.Name(id=name):
                column = expression.columns[int(name[1:])]
                if column not in self._columns:
                    self._columns[column] = self.cells.column(column, self.where)
                    self._columns[column].name = column
                return self._columns[column]
            case ast.Call():
                return self._call(node, expression)
            case ast.Compare(
                left=left,
                ops=[ast.Eq() | ast.NotEq() as op],
                comparators=[ast.Constant(value=str(level))],
            ):
                context = self._context(_spelled(node, expression))
                same = transforms.has_level(context, self._value(left, expression), level)
                return same if isinstance(op, ast.Eq) else 1 - same
            case ast.BinOp(left=left, op=action, right=right):
                return self._apply(action, [left, right], expression)
            case ast.UnaryOp(op=sign, operand=operand):
                return self._apply(sign, [operand], expression)
            case ast.Compare(left=left, ops=[test], comparators=[right]):
                return self._apply(test, [left, right], expression)
            case ast.BoolOp(op=join, values=[*rest, last]):
                first = rest[0] if len(rest) == 1 else ast.BoolOp(join, rest)
                return self._apply(join, [first, last], expression)
        raise TypeError("compare two things at a time, and join comparisons with & or |.")

    def _apply(self, op: ast.AST, nodes: list[ast.expr], expression: Expression) -> Any:
        values = [self._number(node, expression) for node in nodes]
        if any(np.ndim(value) > 1 for value in values):
            raise TypeError("poly() and bs() give several columns, and must stand alone.")
        result = {**_ARITHMETIC, **_LOGIC}[type(op)](*values)
        # A comparison with a missing value, like NaN^0, would otherwise give a number.
        missing = sum(np.isnan(value) for value in values) > 0
        return np.where(missing, np.nan, result)[()]

    def _call(self, node: ast.Call, expression: Expression) -> Any:
        assert isinstance(node.func, ast.Name)
        if node.func.id in times.FUNCTIONS:
            if (call := _timed(node, expression)) is None:
                raise TypeError(f"{node.func.id}() takes the name of one column.")
            return self.time_values(*call)
        function = transforms.FUNCTIONS[node.func.id.replace("_", ".")]
        read = self._value if function in transforms.TAKE_LABELS else self._number
        arguments = [read(each, expression) for each in node.args]
        options = {str(each.arg): self._value(each.value, expression) for each in node.keywords}
        return function(self._context(_spelled(node, expression)), *arguments, **options)
