"""Make NaN missing inside a user's expression too.

SQL ranks NaN above every number, so `y / x > 0.5` would be true of 0 / 0.
"""

from sqlsurvey.engines.expressions import Parser
from sqlsurvey.engines.templates import render
from sqlsurvey.engines.trees import Node, filled, function_name, overwrite, rewritten, with_depths

_MAKERS = frozenset(
    {"/", "//", "%", "**", "^", "acos", "acosh", "array_extract", "asin", "atanh", "divide"}
    | {"fdiv", "fmod", "gamma", "lgamma", "list_extract", "ln", "log", "log10", "log2", "mod"}
    | {"pow", "power", "sqrt", "struct_extract"}
)
_CARRIERS = _MAKERS | {"+", "-", "*", "abs", "exp"}
"""Functions whose result is NaN if an argument is, so that one guard outside them will do."""


def without_inner_nan(expression: Node, parser: Parser) -> str | None:
    """The expression with guards added, or None if it needs none but around the whole."""
    tree = rewritten(expression, lambda _: None)
    needy = []
    carries = [True]  # For each depth, whether a guard further out covers the operands there.
    for node, depth in with_depths(tree):
        carries[depth:] = [function_name(node) in _CARRIERS]
        parts = (part for part, _ in with_depths(node)) if carries[depth] else [node]
        if not carries[depth - 1] and any(map(_makes_nan, parts)):
            needy.append(node)
    if not needy:
        return None
    guard = parser.parse(render("engines/dialects/duckdb_not_nan", "duckdb"))[0]["select_list"][0]
    for node in needy:
        overwrite(node, filled(guard, x=node))
    return parser.text(tree)


def _makes_nan(node: Node) -> bool:
    inside_a_value = node["type"] in ("ARRAY_EXTRACT", "STRUCT_EXTRACT")
    field = node["class"] == "COLUMN_REF" and len(node["column_names"]) > 1
    return inside_a_value or field or node.get("function_name", "").lower() in _MAKERS
