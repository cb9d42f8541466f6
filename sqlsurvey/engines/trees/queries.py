"""The nodes of queries and their tables, and whole statements to and from DuckDB's JSON."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from sqlsurvey.engines.trees import nodes
from sqlsurvey.engines.trees.nodes import JsonKey, Node, Scalar, SortKey, rewritten_inside
from sqlsurvey.errors import QueryError


class Distinct(Node):
    on = JsonKey[list[Node]]("distinct_on_targets")


class OrderBy(Node):
    keys = JsonKey[list[SortKey]]("orders")


class Limit(Node):
    limit = JsonKey[Node | None]("limit")
    offset = JsonKey[Node | None]("offset")

    @property
    def is_percent(self) -> bool:
        return bool(self._json["limit_type"] != "ROW_COUNT")


class WithStep(NamedTuple):
    """One named query of a WITH clause."""

    name: str
    query: "QueryNode"
    column_aliases: list[str]
    options: Mapping[str, Any]
    """MATERIALIZED and the like, to be handed back to DuckDB unread."""


class QueryNode(Node):
    modifiers = JsonKey[list[Node]]("modifiers")
    """Each `Distinct`, `OrderBy` and `Limit`, in the order that they apply."""

    @property
    def steps(self) -> list[WithStep]:
        given = ((entry["key"], entry["value"]) for entry in self._json["cte_map"]["map"])
        return [WithStep(name, one["query_node"], one["aliases"], one) for name, one in given]

    @steps.setter
    def steps(self, steps: Sequence[WithStep]) -> None:
        entries = [
            {"key": one.name, "value": {**one.options, "query_node": one.query}} for one in steps
        ]
        self._json["cte_map"] = {"map": entries}

    @property
    def order_by(self) -> list[SortKey]:
        return [key for one in self.modifiers if isinstance(one, OrderBy) for key in one.keys]

    @property
    def distincts(self) -> list[Distinct]:
        return [one for one in self.modifiers if isinstance(one, Distinct)]

    @property
    def limits(self) -> list[Limit]:
        return [one for one in self.modifiers if isinstance(one, Limit)]

    @property
    def clauses(self) -> list[Node]:
        """The nodes one level down, but for the table after FROM."""
        return [child for child in self.children if not isinstance(child, TableRef)]


class Select(QueryNode):
    items = JsonKey[list[Node]]("select_list")
    source = JsonKey["TableRef"]("from_table")
    where = JsonKey[Node | None]("where_clause")
    group_by = JsonKey[list[Node]]("group_expressions")
    grouping_sets = JsonKey[list[list[int]]]("group_sets")
    """As places in `group_by`. A plain GROUP BY has one."""
    having = JsonKey[Node | None]("having")
    qualify = JsonKey[Node | None]("qualify")
    sample = JsonKey[object]("sample")

    @property
    def groups_by_all(self) -> bool:
        return bool(self._json["aggregate_handling"] == "FORCE_AGGREGATES")

    @groups_by_all.setter
    def groups_by_all(self, by_all: bool) -> None:
        self._json["aggregate_handling"] = "FORCE_AGGREGATES" if by_all else "STANDARD_HANDLING"

    @property
    def is_grouped(self) -> bool:
        """True if it has GROUP BY or HAVING."""
        return bool(self.groups_by_all or self.group_by or self.grouping_sets or self.having)


class SetOperation(QueryNode):
    branches = JsonKey[list[QueryNode]]("children")
    keeps_duplicates = JsonKey[bool]("setop_all")

    @property
    def keyword(self) -> str:
        """UNION, INTERSECT or EXCEPT."""
        return str(self._json["setop_type"]).removesuffix("_BY_NAME")

    @property
    def by_name(self) -> bool:
        return bool(self._json["setop_type"] == "UNION_BY_NAME")


class RecursiveQuery(QueryNode):
    """The body of a step of WITH RECURSIVE."""


class Subquery(Scalar):
    """A query as a value, or after EXISTS, IN or ANY."""

    query = JsonKey[QueryNode]("subquery", "node")
    operand = JsonKey[Node | None]("child")
    """The value before IN or ANY."""

    @property
    def is_exists(self) -> bool:
        return bool(self._json["subquery_type"] == "EXISTS")


class TableRef(Node):
    """Anything that can follow FROM."""

    sample = JsonKey[object]("sample")
    column_aliases = JsonKey[list[str]]("column_name_alias", default=[])
    own_name = JsonKey[str]("table_name", default="")
    """The last part of a named table's name."""
    mark: object = None
    """A tag for the caller's own use. Copies keep it, and it never appears in the SQL."""

    @property
    def qualifier(self) -> str:
        """The lower-case name that qualifies the table's columns."""
        return (self.alias or self.own_name).lower()


class NoTable(TableRef):
    """The source of a SELECT without FROM."""


class TableName(TableRef):
    """A table, a view, a step of WITH or a file's path."""

    version = JsonKey[object]("at_clause")
    position = JsonKey[int]("query_location")
    """Where the name starts in the parsed text, in bytes."""

    @property
    def path(self) -> list[str]:
        return list(self._json["qualified_name"]["path"])

    @path.setter
    def path(self, path: Sequence[str]) -> None:
        catalog, schema, name = ["", "", *path][-3:]
        self._json |= {"catalog_name": catalog, "schema_name": schema, "table_name": name}
        self._json["qualified_name"] = {"path": [*path]}


class DerivedTable(TableRef):
    """A query in brackets."""

    query = JsonKey[QueryNode]("subquery", "node")


class TableFunction(TableRef):
    call = JsonKey[Node]("function")


class Join(TableRef):
    left = JsonKey[TableRef]("left")
    right = JsonKey[TableRef]("right")
    condition = JsonKey[Node | None]("condition")
    using = JsonKey[list[str]]("using_columns")
    kind = JsonKey[Literal["INNER", "LEFT", "RIGHT", "FULL", "OUTER", "SEMI", "ANTI"]]("join_type")
    pairing = JsonKey[Literal["REGULAR", "CROSS", "NATURAL", "POSITIONAL", "ASOF"]]("ref_type")


class Pivot(TableRef):
    """PIVOT or UNPIVOT."""


class Description(TableRef):
    """DESCRIBE, SHOW or SUMMARIZE."""

    @property
    def summarizes(self) -> bool:
        return bool(self._json.get("show_type") == "SUMMARY")


class OwnTable(TableRef):
    """A placeholder, such as for a survey, that is replaced before DuckDB runs the query."""

    def __init__(self, name: str) -> None:
        """Until it is replaced, the table prints as its alias, or else as `name`."""
        super().__init__({"type": "", "alias": "", "sample": None, "column_name_alias": []})
        self._name = name


_EXPRESSIONS: dict[str, type[Node]] = {
    "COLUMN_REF": nodes.ColumnRef,
    "CONSTANT": nodes.Constant,
    "TYPE": nodes.TypeName,
    "PARAMETER": nodes.BoundParameter,
    "POSITIONAL_REFERENCE": nodes.ColumnPosition,
    "FUNCTION": nodes.FunctionCall,
    "WINDOW": nodes.WindowCall,
    "CAST": nodes.Cast,
    "CASE": nodes.Case,
    "LAMBDA": nodes.Lambda,
    "STAR": nodes.Star,
    "SUBQUERY": Subquery,
}
_OTHERS: dict[str, type[Node]] = {
    "SELECT_NODE": Select,
    "SET_OPERATION_NODE": SetOperation,
    "RECURSIVE_CTE_NODE": RecursiveQuery,
    "DISTINCT_MODIFIER": Distinct,
    "ORDER_MODIFIER": OrderBy,
    "LIMIT_MODIFIER": Limit,
    "EMPTY": NoTable,
    "BASE_TABLE": TableName,
    "SUBQUERY": DerivedTable,
    "TABLE_FUNCTION": TableFunction,
    "JOIN": Join,
    "PIVOT": Pivot,
    "SHOW_REF": Description,
}
_TELLING_KEYS: dict[str, type[Node]] = {
    "cte_map": QueryNode,
    "sample": TableRef,
    "null_order": SortKey,
}
"""For a node whose type is not listed above, the class that a key of its JSON implies."""


def _as_node(found: dict[str, Any]) -> object:
    if "class" in found:
        is_json_arrow = found.get("syntax_type") == "SINGLE_ARROW"
        return (Scalar if is_json_arrow else _EXPRESSIONS.get(found["class"], Scalar))(found)
    if not isinstance(name := found.get("type"), str):
        return found
    others = (kind for key, kind in _TELLING_KEYS.items() if key in found)
    return (_OTHERS.get(name) or next(others, Node))(found)


def _as_json(node: Node) -> object:
    return (named_table(node.alias or node._name) if isinstance(node, OwnTable) else node)._json


def from_json(text: str) -> list[QueryNode] | str:
    """The statements in an answer of `json_serialize_sql`, or the message if it is an error."""
    answer = json.loads(text, object_hook=_as_node)
    if answer["error"]:
        return str(answer["error_message"])
    return [statement["node"] for statement in answer["statements"]]


def to_json(query: QueryNode) -> str:
    """A query as `json_deserialize_sql` takes it."""
    return json.dumps({"error": False, "statements": [{"node": query}]}, default=_as_json)


def _table(kind: str, **more: object) -> dict[str, Any]:
    return {"type": kind, "alias": "", "sample": None, **more}


def named_table(*path: str) -> TableName:
    table = TableName(_table("BASE_TABLE", column_name_alias=[], at_clause=None))
    table.path = path
    return table


def as_table(query: QueryNode, column_aliases: Sequence[str] = ()) -> DerivedTable:
    """A query as a subquery in FROM."""
    inner = {"node": query, "named_param_map": []}
    return DerivedTable(_table("SUBQUERY", subquery=inner, column_name_alias=[*column_aliases]))


def select(items: Sequence[Node], source: TableRef | None = None) -> Select:
    """`SELECT items FROM source`"""
    clauses: dict[str, Any] = dict.fromkeys(["where_clause", "having", "sample", "qualify"])
    clauses |= {"modifiers": [], "group_expressions": [], "group_sets": [], "cte_map": {"map": []}}
    clauses |= {"select_list": [*items], "from_table": source or NoTable(_table("EMPTY"))}
    return Select({"type": "SELECT_NODE", "aggregate_handling": "STANDARD_HANDLING", **clauses})


def select_all(table: TableRef) -> Select:
    """`SELECT * FROM table`"""
    star = nodes.Star({"class": "STAR", "type": "STAR", "alias": "", "relation_name": ""})
    lists = ("exclude_list", "replace_list", "qualified_exclude_list", "rename_list")
    star._json |= {"columns": False, "expr": None, **{name: [] for name in lists}}
    return select([star], table)


def expanded(
    query: QueryNode,
    named: Mapping[str, TableRef],
    other: Callable[[Node], Node | None] = lambda _: None,
) -> QueryNode:
    """A query with no WITH clause, in which each name of `named` has become its table.

    `other` is offered every other node, and may replace it.
    """
    known = dict(named)
    for step in query.steps:
        name = step.name.lower()
        if isinstance(step.query, RecursiveQuery):
            inner = {key: table for key, table in known.items() if key != name}
            steps = [step._replace(query=expanded(step.query, inner, other))]
            known[name] = as_table(select_all(named_table(name)).but(steps=steps))
        else:
            known[name] = as_table(expanded(step.query, known, other), step.column_aliases)

    def change(part: Node) -> Node | None:
        if isinstance(part, QueryNode):
            return expanded(part, known, other) if part.steps else None
        if isinstance(part, TableName) and len(part.path) == 1 and part.path[0].lower() in known:
            return in_place_of(part, known[part.path[0].lower()])
        return other(part)

    return rewritten_inside(query.but(steps=[]), change)


def in_place_of(name: TableName, table: TableRef) -> TableRef:
    """A view's table, with the alias and the like that a query gives to the view's name."""
    if name.version:
        raise QueryError(
            "Survey SQL has no AT on a survey. Give that version as the survey's source."
        )
    renamed = name.column_aliases
    return table.but(
        alias=name.alias or name.path[-1],
        sample=name.sample,
        column_aliases=renamed + table.column_aliases[len(renamed) :],
    )
