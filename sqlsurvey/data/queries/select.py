"""Parse a user's SELECT statement, and tell whether it returns the same rows on every run."""

import re

from sqlsurvey.engines.duckdb_parser import ParseError, parser
from sqlsurvey.engines.expressions import is_volatile, with_macro_bodies
from sqlsurvey.engines.trees.nodes import Node, WindowCall, walk
from sqlsurvey.engines.trees.queries import Distinct, Join, Limit, QueryNode, Select, TableRef
from sqlsurvey.errors import QueryError

_COMMENT = r"--[^\n]*|/\*.*?\*/"
_OPENING = re.compile(
    rf"(?:[\s(]|{_COMMENT})*+(?:select|with|from)(?:[\s('\"]|\*\s|/\*)", re.IGNORECASE | re.DOTALL
)
_SEMICOLON = re.compile(rf";(?=(?:[\s;]|{_COMMENT})*+\Z)", re.DOTALL)


def looks_like_sql(text: str) -> bool:
    """Whether a string is meant as a query."""
    return bool(_OPENING.match(text))


def subquery(sql: str) -> tuple[str, QueryNode]:
    """Check that `sql` is one SELECT statement. Returns it in brackets, and its parse tree."""
    try:
        if "\0" in sql:
            raise ParseError("it holds a null character")
        statements = parser().parse(sql)
        if len(statements) != 1:
            raise ParseError(f"it holds {len(statements)} statements")
    except ParseError as error:
        # DuckDB words this refusal in terms of how we called its parser.
        reason = "it holds another kind" if "serialized to json" in str(error) else error
        raise QueryError(f"A source's SQL must be one SELECT statement: {reason}.") from None
    # A semicolon may end the statement, or be inside its last string or comment.
    for end in [len(sql), *(match.start() for match in _SEMICOLON.finditer(sql))]:
        bracketed = f"({sql[:end]}\n)"
        try:
            parser().parse(bracketed)
        except ParseError:
            continue
        return bracketed, statements[0]
    raise QueryError("A source's SQL must be one SELECT statement that can stand in brackets.")


def to_sql(tree: QueryNode) -> str:
    """Turn a statement's parse tree back into SQL, in brackets."""
    return f"({parser().query_text(tree)})"


def is_nondeterministic(tree: QueryNode) -> bool:
    """True if two runs of a query could give different rows."""
    parts = with_macro_bodies(walk(tree), parser())
    return any(_depends_on_order(node) or _calls_volatile(node) for node in parts)


def _depends_on_order(node: Node) -> bool:
    """Whether a step picks or numbers rows, which parallel threads deliver in any order."""
    return bool(
        isinstance(node, WindowCall | Limit)
        or (isinstance(node, Select | TableRef) and node.sample)
        or (isinstance(node, Distinct) and node.on)
        or (isinstance(node, Join) and node.pairing in ("POSITIONAL", "ASOF"))
    )


def _calls_volatile(node: Node) -> bool:
    """True if the node calls a function whose result may differ between runs."""
    if node.names:
        # `current_timestamp`, having no brackets, parses as a column.
        return is_volatile(node.names[-1].lower(), 0, parser())
    if not (name := node.function):
        return False
    # first() and its kin depend on the order of rows, and so do the last digits of sum().
    if (
        is_volatile(name, len(node.arguments), parser())
        or parser().function_kind(name) == "aggregate"
    ):
        return True
    return name in ("query", "query_table")
