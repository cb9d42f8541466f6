"""Make NaN missing inside a user's expression too.

SQL ranks NaN above every number, so `y / x > 0.5` would be true of 0 / 0.
"""

from sqlsurvey.engines.duckdb_parser import DuckDBParser
from sqlsurvey.engines.templates import render
from sqlsurvey.engines.trees.nodes import Node, filled, rewritten, walk, with_depths

_MAKERS = frozenset(
    {"/", "//", "%", "**", "^", "acos", "acosh", "array_extract", "asin", "atanh", "divide"}
    | {"fdiv", "fmod", "gamma", "lgamma", "list_extract", "ln", "log", "log10", "log2", "mod"}
    | {"pow", "power", "sqrt", "struct_extract"}
)
"""Functions that can return NaN when no column among their arguments is NaN."""
_CARRIERS = _MAKERS | {"+", "-", "*", "abs", "exp"}
"""Functions whose result is NaN if an argument is, so that one guard outside them will do."""


def without_inner_nan(expression: Node, parser: DuckDBParser) -> str | None:
    """The expression's SQL with inner NaNs made NULL, or None if only its result can be NaN."""
    tree = rewritten(expression)
    needy = []
    carries = [True]  # For each depth, whether a guard further out covers the operands there.
    for node, depth in with_depths(tree):
        if not node.is_expression:
            continue
        carries[depth:] = [node.function in _CARRIERS]
        parts = walk(node) if carries[depth] else [node]
        if not carries[depth - 1] and any(map(_makes_nan, parts)):
            needy.append(node)
    if not needy:
        return None
    [guard] = parser.expressions(render("engines/dialects/duckdb_not_nan", "duckdb"))
    for node in needy:
        node.become(filled(guard, x=node))
    return parser.text(tree)


def _makes_nan(node: Node) -> bool:
    return node.operator in ("element", "field") or len(node.names) > 1 or node.function in _MAKERS
