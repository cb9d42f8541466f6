"""Trace the values in a user's expression back to the source's columns."""

from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache

from sqlsurvey.data.rows.names import Input, find_column
from sqlsurvey.engines import uses
from sqlsurvey.engines.base import Kind
from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.engines.trees import (
    Node,
    bare_name,
    filled,
    rewritten,
    with_depths,
)

_WIDEST = 38
"""How many digits the widest integer type holds."""


@lru_cache(256)
def _parsed(sql: str) -> Node:
    """An expression's tree. It is shared, so change only a copy."""
    return dict(parser().parse(f"SELECT {sql}")[0]["select_list"][0])


def built(pattern: str, **values: Node) -> Node:
    """The tree of some SQL of our own, with `values` in place of the columns of their names."""
    return filled(_parsed(pattern), **values)


class Expressions:
    """Finds which of the source's columns an expression hands on, or needs more than values of."""

    def __init__(self, definitions: Mapping[str, Input]) -> None:
        self._definitions = dict(definitions)
        self._origins: dict[str, list[Node]] = {}

    def tree(self, given: Input) -> Node:
        """A copy of an input's tree, in which columns, and only they, have the key `column`."""
        tree: Node = rewritten(_parsed(given.sql), lambda _: None)
        parts = [node for node, _ in with_depths(tree)]
        lambdas = [
            node for node in parts if node.get("syntax_type", "SINGLE_ARROW") != "SINGLE_ARROW"
        ]
        bound = {bare_name(name) for node in lambdas for name, _ in with_depths(node["lhs"])}
        for node in parts:
            if (name := bare_name(node)) and name not in bound:
                node["column"] = find_column(name, given.sources)
        return tree

    def origins(self, node: Node) -> list[Node]:
        """What an expression's value is a copy of, seen through CASE and derived columns."""
        found: dict[int, Node] = {}
        waiting = [node]
        while waiting:
            part = waiting.pop()
            if (name := part.get("column")) in self._definitions and not self._is_final(name):
                if name not in self._origins:
                    self._origins[name] = self.origins(self.tree(self._definitions[name]))
                found |= {id(origin): origin for origin in self._origins[name]}
            elif inner := uses.outcomes(part):
                waiting += inner
            elif not uses.is_null(part):
                found[id(part)] = part
        return list(found.values())

    def handed_on(self, given: Input) -> list[str]:
        """The columns whose values an input copies, unless it also computes values of its own."""
        found = [one for one in self.origins(self.tree(given)) if not is_constant(one)]
        names = [one.get("column") or "" for one in found]
        return list(dict.fromkeys(names)) if all(names) else []

    def keys(self, inputs: Iterable[Input]) -> Iterator[str]:
        """The columns whose spelling or labels some inputs may need."""
        for given in (given for given in inputs if given.computed):
            for node, _ in with_depths(self.tree(given)):
                operands, compared = uses.taken_as_text(node), uses.compared(node)
                if any(uses.literal(one) is not None or is_too_wide(one) for one in compared):
                    operands += compared
                for operand in operands:
                    yield from filter(None, (one.get("column") for one in self.origins(operand)))

    def is_plain_condition(self, given: Input, kinds: Mapping[str, Kind]) -> bool:
        """True if an expression only compares numbers with numbers, or text with text.

        It is then sure to be a valid condition, and the engine need not be asked for its type.
        """
        waiting = [self.tree(given)]
        while waiting:
            node = waiting.pop()
            if node["class"] == "CONJUNCTION" or node["type"] == "OPERATOR_NOT":
                waiting += node["children"]
                continue
            sorts = {_sort_of(operand, kinds) for operand in uses.compared(node)}
            if node["class"] == "FUNCTION" or sorts not in ({"number"}, {"text"}):
                return False
        return True

    def _is_final(self, name: str) -> bool:
        """True if a derived column is not to be seen through."""
        return False


def is_constant(node: Node) -> bool:
    """True for a literal, which may be negative or cast."""
    return not any(part["class"] == "COLUMN_REF" for part, _ in with_depths(node))


def _sort_of(node: Node, kinds: Mapping[str, Kind]) -> str | None:
    """Whether a bare column or a literal is a number or text. Anything else gives None."""
    kind = kinds.get(node.get("column") or "")
    if (
        kind in ("integer", "float")
        or uses.literal(node, "INTEGER")
        or uses.literal(node, "NUMERIC")
    ):
        return "number"
    return "text" if kind == "text" or uses.literal(node) is not None else None


def digits(node: Node) -> str:
    """The digits of a literal whole number, in quotes or not, or else nothing."""
    text = node.get("literal", {}).get("text") or ""
    return text if text.isascii() and text.isdigit() else ""


def is_too_wide(node: Node) -> bool:
    """True for a literal whole number that no integer type holds."""
    return len(digits(node)) > _WIDEST
