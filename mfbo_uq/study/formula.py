"""Formulas in Python's syntax, evaluated on whole arrays and never run as code.

A comparison with an input that does not apply is neither true nor false, as with SQL's NULL.
`and`, `or` and `not` follow Kleene's three-valued logic.
"""

import ast
import keyword
import math
import re
import reprlib
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any, NamedTuple, NoReturn

import numpy as np

from mfbo_uq.errors import InputError

MAX_LENGTH = 4000
MAX_DEPTH = 100
Columns = Mapping[str, np.ndarray]

_ROUND_OFF = 1e-12  # Relative, so that 0.1 + 0.2 <= 0.3 holds.
_LEAST, _MOST = 1e-300, 1e300  # A miss is above zero, and a sum of misses is finite.
TOKEN = re.compile(
    r"""(?P<text>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`(?P<quoted>[^`]*)`"""
    r"|(?P<word>(?<![\w.])[^\W\d]\w*)|(?P<space>\s)|#"
)
_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide, ast.Mod: np.mod, ast.Pow: np.power,
    ast.USub: np.negative, ast.UAdd: np.positive,
}  # fmt: skip
_FUNCTIONS: dict[str, np.ufunc] = {
    "abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "log": np.log, "ln": np.log, "log2": np.log2,
    "log10": np.log10, "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin,
    "acos": np.arccos, "atan": np.arctan, "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh,
    "radians": np.radians, "degrees": np.degrees, "floor": np.floor, "ceil": np.ceil,
    "round": np.rint, "min": np.minimum, "max": np.maximum, "hypot": np.hypot, "pow": np.power,
    "atan2": np.arctan2,
}  # fmt: skip
_EQUALITIES = (ast.Eq, ast.NotEq, ast.In, ast.NotIn)
_ORDERS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)


class _Value(NamedTuple):
    data: Any  # Floats, or objects if there are texts.
    absent: Any = np.False_


class _Truth(NamedTuple):
    """How far a condition is from each answer: both 0 if unknown, both above 0 if undefined."""

    to_true: Any
    to_false: Any

    def negated(self) -> "_Truth":
        return _Truth(self.to_false, self.to_true)


class Formula:
    """A condition or a number, computed from the inputs.

    Attributes:
        names: The inputs that it uses, in order.
        numbers: Those of them that it computes with, which therefore cannot be texts.
        levels: Each `(name, constant)` that it tests for equality.
        constants: The named constants that it uses.
        tree: Its checked syntax. The last side of a comparison is a tuple of options.
    """

    def __init__(self, text: str) -> None:
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"A formula must be text, such as 'a <= b', not {reprlib.repr(text)}.")
        if len(text) > MAX_LENGTH:
            raise InputError(f"A formula may have {MAX_LENGTH:,} characters, not {len(text):,}.")
        self.text = text
        self.names: tuple[str, ...] = ()
        self.numbers: set[str] = set()
        self.levels: list[tuple[str, Any]] = []
        self.constants: set[str] = set()
        self._words: dict[str, tuple[str, bool]] = {}
        try:
            with warnings.catch_warnings(action="ignore"):  # A SMILES may hold a backslash.
                tree = ast.parse(TOKEN.sub(self._stand_in, text).strip(), mode="eval")
        except (SyntaxError, ValueError):
            self.refuse(
                "cannot be read. Write == for equality, 10% as 0.1, and odd names in `backticks`"
            )
        except (RecursionError, MemoryError):
            self.refuse(f"is nested more than {MAX_DEPTH} deep")
        self.tree = self._checked(tree.body, 0)

    def refuse(self, problem: str) -> NoReturn:
        shown = self.text if len(self.text) <= 80 else f"{self.text[:77]}..."
        raise InputError(f"The formula {shown!r} {problem}.") from None

    def _stand_in(self, token: re.Match[str]) -> str:
        """Names are numbered, as Python takes no spaces in them and would rewrite µ or ²."""
        word = token["word"] or token["quoted"]
        if token["text"] or keyword.iskeyword(token["word"] or ""):
            return token[0]
        if word is None:
            return " " if token["space"] else "?"  # A comment would hide the rest.
        self._words[name := f"_{len(self._words)}"] = word, token["word"] is not None
        return f" {name} "

    def _checked(self, node: ast.expr, depth: int, *, as_level: bool = False) -> ast.expr:
        """The node with its own names back, if all that it holds is part of the language."""
        if depth > MAX_DEPTH:
            self.refuse(f"is nested more than {MAX_DEPTH} deep")

        def each(*nodes: ast.expr) -> list[ast.expr]:
            return [self._checked(inner, depth + 1) for inner in nodes]

        match node:
            case ast.Constant(str()) if as_level:
                return node
            case ast.Constant(str()):
                self.refuse("can only compare a text with a category, by ==, != or in")
            case ast.Constant(int() | float() as number):
                if abs(number) > _MOST:
                    self.refuse("holds a number that is too large")
                return node
            case ast.Name(key) if self._words.get(key) == ("pi", True):
                self.constants.add("pi")
                return ast.Constant(math.pi)
            case ast.Name(key) if key in self._words:
                name = self._words[key][0]
                self.names += () if name in self.names else (name,)
                self.numbers |= set() if as_level else {name}
                return ast.Name(name)
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
                return each(ast.Constant(-number))[0]
            case ast.UnaryOp(ast.USub() | ast.UAdd() | ast.Not() as op, operand):
                return ast.UnaryOp(op, each(operand)[0])
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                left, right = each(left, right)
                return ast.BinOp(left, op, right)
            case ast.BinOp(op=ast.BitXor() | ast.BitAnd() | ast.BitOr()):
                self.refuse("uses ^, & or |. Write ** for a power, and the words 'and' and 'or'")
            case ast.BoolOp(op, values):
                return ast.BoolOp(op, each(*values))
            case ast.IfExp(test, body, orelse):
                return ast.IfExp(*each(test, body, orelse))
            case ast.Call(ast.Name(key), arguments, []) if key in self._words:
                name = self._function(self._words[key][0], len(arguments))
                return ast.Call(ast.Name(name), each(*arguments), [])
            case ast.Compare(ops=ops) if all(isinstance(op, _EQUALITIES + _ORDERS) for op in ops):
                return self._comparison(node, depth + 1)
        self.refuse("may hold only names, numbers, texts, arithmetic, comparisons and functions")

    def _function(self, name: str, count: int) -> str:
        if name not in _FUNCTIONS:
            self.refuse(f"calls {name!r}. The functions are {', '.join(_FUNCTIONS)}")
        needed = _FUNCTIONS[name].nin
        if count != needed and not (count > needed and name in ("min", "max", "hypot")):
            self.refuse(f"gives {name} {count} arguments, not {needed}")
        return name

    def _comparison(self, node: ast.Compare, depth: int) -> ast.expr:
        """A list, which only the last `in` may have, is kept as a tuple."""
        *firsts, last = node.left, *node.comparators
        listed = [isinstance(op, ast.In | ast.NotIn) for op in node.ops]
        options = getattr(last, "elts", None) if listed[-1] else [last]
        if not options or any(listed[:-1]):
            self.refuse("needs a list after 'in', such as ['a', 'b']")
        as_level = len(node.ops) == 1 and isinstance(node.ops[0], _EQUALITIES)
        firsts = [self._checked(side, depth, as_level=as_level) for side in firsts]
        options = [self._checked(side, depth, as_level=as_level) for side in options]
        for option in options if as_level else ():
            for one, other in ((firsts[0], option), (option, firsts[0])):
                if isinstance(one, ast.Name) and isinstance(other, ast.Constant):
                    self.levels.append((one.id, other.value))
                elif isinstance(one, ast.Name) and not isinstance(other, ast.Name):
                    self.numbers.add(one.id)
                elif not isinstance(other, ast.Name) and isinstance(one, ast.Constant):
                    self._checked(one, depth)
        return ast.Compare(firsts[0], node.ops, [*firsts[1:], ast.Tuple(options)])

    @property
    def is_condition(self) -> bool:
        return is_condition(self.tree)

    @property
    def is_partial(self) -> bool:
        """Whether it divides, takes a power or calls a function, and so may be undefined."""
        risks = ast.Div | ast.FloorDiv | ast.Mod | ast.Pow | ast.Call
        return any(isinstance(node, risks) for node in ast.walk(self.tree))

    def values(self, columns: Columns) -> np.ndarray:
        """The numbers, with 1 for true, 0 for false, and NaN for unknown or undefined."""
        data, absent = self._evaluated(_number, columns)
        return np.where(absent, np.nan, data)

    def holds(self, columns: Columns) -> np.ndarray:
        """Where it is known to be true."""
        to_true, to_false = self._evaluated(_truth, columns)
        return np.asarray((to_true == 0) & (to_false > 0))

    def violation(self, columns: Columns) -> np.ndarray:
        """0 where it is true or unknown, and otherwise the larger the farther it is from true."""
        return self._evaluated(_truth, columns)[0]

    def _evaluated(self, how: Callable[..., Iterable[Any]], columns: Columns) -> list[np.ndarray]:
        given = {}
        for name in self.names:
            if name not in columns:
                self.refuse(f"names {name!r}, which is not an input")
            given[name] = _read(np.asarray(columns[name]))
            if name in self.numbers and given[name].data.dtype == object:
                self.refuse(f"computes with {name!r}, which holds texts")
        zeros = np.zeros(np.shape(next(iter(columns.values()), 0)))
        with np.errstate(all="ignore"):
            return [part + zeros for part in how(self.tree, given)]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.text)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Formula, (self.text,)

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"


def beyond(values: np.ndarray, lower: float, upper: float) -> np.ndarray:
    """How far each number lies outside the limits, round-off aside. NaN misses by 1."""
    with np.errstate(all="ignore"):
        ends = [(lower, values), (values, upper)]
        misses = (_compared(ast.LtE(), _Value(a), _Value(b)).to_true for a, b in ends)
        return np.asarray(sum(misses))


def _read(column: np.ndarray) -> _Value:
    if column.dtype.kind in "biuf" or not any(isinstance(cell, str) for cell in column.flat):
        numbers = column.astype(float, copy=False)
        return _Value(numbers, np.isnan(numbers))
    column = column.astype(object, copy=False)
    return _Value(column, np.equal(column, np.array(None)) | (column != column))


def is_condition(node: ast.expr) -> bool:
    return isinstance(node, ast.BoolOp | ast.Compare) or isinstance(
        getattr(node, "op", None), ast.Not
    )


def _number(node: ast.expr, given: Mapping[str, _Value]) -> _Value:
    """All arithmetic is in floats, so a huge power is merely infinite."""
    if is_condition(node):
        false, true = (miss > 0 for miss in _truth(node, given))
        return _Value(np.where(true == false, np.nan, true), ~(true | false))
    match node:
        case ast.Constant(str() as text):
            return _Value(np.array(text, dtype=object))
        case ast.Constant(int() | float() as number):
            return _Value(np.float64(number))
        case ast.Name(name):
            return given[name]
        case ast.IfExp(test, body, orelse):
            (choice, unknown), yes, no = (_number(part, given) for part in (test, body, orelse))
            data = np.where(np.isnan(choice), np.nan, np.where(choice, yes.data, no.data))
            return _Value(data, unknown | np.where(choice, yes.absent, no.absent))
        case ast.UnaryOp(op, operand):
            function, parts = _ARITHMETIC[type(op)], [operand]
        case ast.BinOp(left, op, right):
            function, parts = _ARITHMETIC[type(op)], [left, right]
        case ast.Call(ast.Name(name), parts):
            function = _FUNCTIONS[name]
    data, absent = _number(parts[0], given)
    for part in parts[1:]:
        more = _number(part, given)
        data, absent = function(data, more.data), absent | more.absent
    return _Value(function(data) if len(parts) == 1 else data, absent)


def _truth(node: ast.expr, given: Mapping[str, _Value]) -> _Truth:
    match node:
        case ast.UnaryOp(ast.Not(), operand):
            return _truth(operand, given).negated()
        case ast.BoolOp(op, values):
            join = _both if isinstance(op, ast.And) else _either
            return reduce(join, (_truth(value, given) for value in values))
        case ast.Compare(first, ops, others):
            lefts, links = [_number(first, given)], []
            for relation, other in zip(ops, others, strict=True):
                rights = [_number(option, given) for option in getattr(other, "elts", [other])]
                link = reduce(_either, [_compared(relation, lefts[-1], r) for r in rights])
                links.append(
                    link.negated() if isinstance(relation, ast.NotEq | ast.NotIn) else link
                )
                lefts = rights
            return reduce(_both, links)
    return _compared(ast.Eq(), _number(node, given), _Value(np.float64(0))).negated()


def _both(a: _Truth, b: _Truth) -> _Truth:
    return _Truth(a.to_true + b.to_true, np.minimum(a.to_false, b.to_false))


def _either(a: _Truth, b: _Truth) -> _Truth:
    return _both(a.negated(), b.negated()).negated()


def _compared(op: ast.cmpop, left: _Value, right: _Value) -> _Truth:
    """An order, or else whether the two are equal."""
    a, b, known = left.data, right.data, ~(left.absent | right.absent)
    if object in (np.result_type(a), np.result_type(b)):
        same = np.equal(a, b)
        return _Truth(1.0 * (known & ~same), 1.0 * (known & same))
    gap = b - a if isinstance(op, ast.Gt | ast.GtE) else a - b
    true = (a == b) | (np.abs(gap) <= _ROUND_OFF * np.minimum(np.abs(a), np.abs(b)))
    if isinstance(op, ast.Lt | ast.Gt):
        true = (gap < 0) & ~true
    elif isinstance(op, ast.LtE | ast.GtE):
        true = (gap < 0) | true
    undefined = np.isnan(a) | np.isnan(b)
    # The logarithm keeps a miss in large units from hiding the others.
    miss = np.where(np.isnan(gap), 1.0, np.log1p(np.minimum(np.abs(gap), _MOST)) + _LEAST)
    return _Truth(miss * (known & ~true), miss * (known & (true | undefined)))
