"""Trace the values in a user's expression back to the source's columns."""

from collections.abc import Iterable, Iterator, Mapping

from sqlsurvey.data.rows.names import Input, find_column
from sqlsurvey.engines import uses
from sqlsurvey.engines.base import Kind
from sqlsurvey.engines.duckdb_parser import ParseError, parsed
from sqlsurvey.engines.trees.nodes import ColumnRef, FunctionCall, Lambda, Node, reference, walk

_WIDEST = 38
"""How many digits the widest integer type holds."""


class Expressions:
    """Finds the source's columns that an expression copies, or whose labels or spelling it uses."""

    def __init__(self, definitions: Mapping[str, Input]) -> None:
        self._definitions = dict(definitions)
        self._origins: dict[str, list[Node]] = {}

    def tree(self, given: Input) -> Node:
        """A copy of an input's tree, in which columns, and only they, have `Node.column` set."""
        try:
            tree = parsed(given.sql)
        except ParseError:  # It is in a server's own syntax, so only its columns are known.
            tree = parsed("unparsed()").but(arguments=[*map(reference, given.sources)])
        parts = list(walk(tree))
        bound = {name for node in parts if isinstance(node, Lambda) for name in node.parameters}
        for node in parts:
            if (name := node.bare_name) and name not in bound:
                node.column = find_column(name, given.sources)
        return tree

    def origins(self, node: Node) -> list[Node]:
        """The expressions whose values this one may copy, through CASE and derived columns."""
        found: dict[int, Node] = {}
        waiting = [node]
        while waiting:
            part = waiting.pop()
            if (name := part.column) and name in self._definitions and not self._is_final(name):
                if name not in self._origins:
                    self._origins[name] = self.origins(self.tree(self._definitions[name]))
                found |= {id(origin): origin for origin in self._origins[name]}
            elif inner := uses.outcomes(part):
                waiting += inner
            elif not part.is_null:
                found[id(part)] = part
        return list(found.values())

    def handed_on(self, given: Input) -> list[str]:
        """The columns whose values an input copies, unless it also computes values of its own."""
        found = [one for one in self.origins(self.tree(given)) if not is_constant(one)]
        names = [one.column or "" for one in found]
        return list(dict.fromkeys(names)) if all(names) else []

    def keys(self, inputs: Iterable[Input]) -> Iterator[str]:
        """The columns whose spelling or labels some inputs may need."""
        for given in (given for given in inputs if given.computed):
            for node in walk(self.tree(given)):
                operands, compared = uses.taken_as_text(node), uses.compared(node)
                if any(one.string is not None or is_too_wide(one) for one in compared):
                    operands += compared
                for operand in operands:
                    yield from filter(None, (one.column for one in self.origins(operand)))

    def is_plain_condition(self, given: Input, kinds: Mapping[str, Kind]) -> bool:
        """True if an expression only compares numbers with numbers, or text with text.

        It is then sure to be a valid condition, and the engine need not be asked for its type.
        """
        waiting = [self.tree(given)]
        while waiting:
            node = waiting.pop()
            if node.operator in ("AND", "OR", "NOT"):
                waiting += node.operands
                continue
            sorts = {_sort_of(operand, kinds) for operand in uses.compared(node)}
            if isinstance(node, FunctionCall) or sorts not in ({"number"}, {"text"}):
                return False
        return True

    def _is_final(self, name: str) -> bool:
        """True if `origins` should stop at this derived column, and not trace its definition."""
        return False


def is_constant(node: Node) -> bool:
    """True for a literal, which may be negative or cast."""
    return not any(isinstance(part, ColumnRef) for part in walk(node))


def _sort_of(node: Node, kinds: Mapping[str, Kind]) -> str | None:
    """Whether a bare column or a literal is a number or text. Anything else gives None."""
    kind = kinds.get(node.column or "")
    if kind in ("integer", "float") or node.numeral:
        return "number"
    return "text" if kind == "text" or node.string is not None else None


def digits(node: Node) -> str:
    """The digits of a literal whole number, in quotes or not, or else nothing."""
    text = node.string or node.numeral or ""
    return text if text.isascii() and text.isdigit() else ""


def is_too_wide(node: Node) -> bool:
    """True for a literal whole number that no integer type holds."""
    return len(digits(node)) > _WIDEST
