"""Compute the SQL of an `Expression` on NumPy arrays, in which NaN stands for NULL.

A formula that varies by replicate is written once, in SQL. These few operators and functions are
all that such a formula may use.
"""

import ast
import re
from collections.abc import Callable, Mapping
from functools import cache, reduce
from typing import Any

import numpy as np

_IN_PYTHON = {
    r"\{(\w+)\}": r"_\1",
    r"\bCASE WHEN\b": "case(",
    r"\b(WHEN|THEN|ELSE)\b": ",",
    r"\bEND\b": ")",
    r"\bIS NOT NULL\b": "is not None",
    r"\bIS NULL\b": "is None",
    r"\bAND\b": "and",
}
_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.fmod,
    ast.USub: np.negative,
    ast.And: np.logical_and,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Is: lambda value, _: np.isnan(value),
    ast.IsNot: lambda value, _: ~np.isnan(value),
}


def _case(*parts: Any) -> Any:
    """Pairs of a condition and its value, and then any value for the other rows."""
    if len(parts) < 2:
        return parts[0] if parts else np.nan
    return np.where(parts[0], parts[1], _case(*parts[2:]))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "case": _case,
    "coalesce": lambda value, other: np.where(np.isnan(value), other, value),
    "exp": np.exp,
    "greatest": np.fmax,
    "least": np.fmin,
    "ln": np.log,
    "nullif": lambda value, other: np.where(value == other, np.nan, value),
    "sqrt": np.sqrt,
}


def computed(text: str, operands: Mapping[str, Any]) -> Any:
    """The value of an expression's text, given an array or a number for each name in braces."""
    with np.errstate(all="ignore"):  # Every branch of a CASE is computed for every row.
        return _value(_parsed(text), operands)


@cache
def _parsed(text: str) -> ast.expr:
    for sql, python in _IN_PYTHON.items():
        text = re.sub(sql, python, text)
    return ast.parse(text, mode="eval").body


def _value(node: ast.expr, operands: Mapping[str, Any]) -> Any:
    match node:
        case ast.Name(name):
            return operands[name[1:]]
        case ast.Constant(value):
            return value
        case ast.UnaryOp(operator, inner):
            return _OPERATORS[type(operator)](_value(inner, operands))
        case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
            return _OPERATORS[type(operator)](_value(left, operands), _value(right, operands))
        case ast.BoolOp(connective, parts):
            return reduce(_OPERATORS[type(connective)], (_value(part, operands) for part in parts))
        case ast.Call(ast.Name(name), arguments):
            return _FUNCTIONS[name](*(_value(argument, operands) for argument in arguments))
    raise NotImplementedError(ast.unparse(node))
