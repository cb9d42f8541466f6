"""The nodes of expressions, and the walker and the rewriter of every tree.

Nothing here recurses from node to node, since a sum of 200 terms is 600 levels of JSON.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, Generic, Literal, NamedTuple, Self, TypeVar, cast

from sqlsurvey.errors import QueryError

T = TypeVar("T")
N = TypeVar("N", bound="Node")
Operator = Literal[
    "", "=", "<>", "<", ">", "<=", ">=", "IS DISTINCT FROM", "IS NOT DISTINCT FROM", "AND", "OR",
    "NOT", "IS NULL", "IS NOT NULL", "IN", "NOT IN", "BETWEEN", "COALESCE", "TRY", "GROUPING",
    "ARRAY", "element", "slice", "field",
]  # fmt: skip

_MOST_STEPS = 2_000_000
_OPERATORS: dict[str, Operator] = {
    "COMPARE_EQUAL": "=",
    "COMPARE_NOTEQUAL": "<>",
    "COMPARE_LESSTHAN": "<",
    "COMPARE_GREATERTHAN": ">",
    "COMPARE_LESSTHANOREQUALTO": "<=",
    "COMPARE_GREATERTHANOREQUALTO": ">=",
    "COMPARE_DISTINCT_FROM": "IS DISTINCT FROM",
    "COMPARE_NOT_DISTINCT_FROM": "IS NOT DISTINCT FROM",
    "COMPARE_IN": "IN",
    "COMPARE_NOT_IN": "NOT IN",
    "COMPARE_BETWEEN": "BETWEEN",
    "CONJUNCTION_AND": "AND",
    "CONJUNCTION_OR": "OR",
    "OPERATOR_NOT": "NOT",
    "OPERATOR_IS_NULL": "IS NULL",
    "OPERATOR_IS_NOT_NULL": "IS NOT NULL",
    "OPERATOR_COALESCE": "COALESCE",
    "OPERATOR_TRY": "TRY",
    "GROUPING_FUNCTION": "GROUPING",
    "ARRAY_CONSTRUCTOR": "ARRAY",
    "ARRAY_EXTRACT": "element",
    "ARRAY_SLICE": "slice",
    "STRUCT_EXTRACT": "field",
}


class JsonKey(Generic[T]):
    """An attribute that is kept under a key of the node's JSON, or under a path of keys."""

    def __init__(self, *path: str, default: object = None) -> None:
        self._key, self._inner, self._default = path[0], path[1:], default

    def __get__(self, node: "Node", _: object = None) -> T:
        value: Any = node._json.get(self._key, self._default)
        for key in self._inner:
            value = (value._json if isinstance(value, Node) else value)[key]
        return value  # type: ignore[no-any-return]

    def __set__(self, node: "Node", value: T) -> None:
        if not self._inner:
            node._json[self._key] = value
        else:  # Copies of the node may share the inner object.
            [inner] = self._inner
            node._json[self._key] = node._json[self._key] | {inner: value}


class Node:
    """An expression, a query, a table or a clause.

    A property such as `function` or `string` is empty or None on nodes that it does not apply to.
    """

    is_expression: ClassVar[bool] = False
    alias = JsonKey[str]("alias", default="")
    names = JsonKey[Sequence[str]]("column_names", default=())
    """The dotted parts of a reference to a column."""
    column: str | None = None
    """The source's column that a reference stands for, once a caller has looked that up."""

    def __init__(self, json: dict[str, Any]) -> None:
        self._json = json

    def but(self, **changes: object) -> Self:
        """A shallow copy, with some attributes changed."""
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__, _json=self._json.copy())
        for name, value in changes.items():
            getattr(copy, name)  # A misspelt name fails here.
            setattr(copy, name, value)
        return copy

    def become(self, new: "Node") -> None:
        """Turn into `new` in place, keeping the alias. `new` may hold a copy of this node."""
        self.__class__, self.__dict__ = type(new), new.but(alias=self.alias).__dict__

    @property
    def children(self) -> list["Node"]:
        """The nodes one level down."""
        return list(walk(list(self._json.values()), lambda _: False))

    @property
    def bare_name(self) -> str:
        """The name, if the expression is one unqualified name."""
        return names[0] if len(names := self.names) == 1 else ""

    @property
    def function(self) -> str:
        """The lower-case name of the function or arithmetic operator called, unless with OVER."""
        return ""

    @property
    def arguments(self) -> list["Node"]:
        return [argument["expression"] for argument in self._json.get("arguments", ())]

    @arguments.setter
    def arguments(self, values: Iterable["Node"]) -> None:
        self._json["arguments"] = [{"name": "", "expression": value} for value in values]

    @property
    def argument_names(self) -> list[str]:
        """The name before each argument's `:=`, or empty text."""
        return [argument.get("name") or "" for argument in self._json.get("arguments", ())]

    @property
    def operator(self) -> Operator:
        """The comparison, logical operator or other operation that is not a function's call."""
        return _OPERATORS.get(self._json["type"], "")

    @property
    def operands(self) -> list["Node"]:
        """The operands of `operator`, from left to right."""
        return self.children if self.operator else []

    @property
    def string(self) -> str | None:
        """The value of a literal in single quotes."""
        return self._literal("STRING")

    @property
    def numeral(self) -> str | None:
        """A literal number as it was written."""
        text = self._literal("INTEGER", "NUMERIC")
        return text and text.replace("_", "")

    @property
    def number(self) -> float | None:
        return None if (text := self.numeral) is None else float(text)

    @property
    def signed_number(self) -> float | None:
        """The value of a literal number, with any minus sign before it."""
        if self.function == "-" and len(given := self.arguments) == 1:
            return None if (value := given[0].number) is None else -value
        return self.number

    @property
    def boolean(self) -> bool | None:
        return None if (text := self._literal("BOOLEAN")) is None else text.lower() == "true"

    @property
    def is_null(self) -> bool:
        return self._literal("NULL", "NULL_LITERAL") is not None

    def _literal(self, *kinds: str) -> str | None:
        found = self._json.get("literal")
        return str(found.get("text", "")) if found and found["kind"] in kinds else None


class Scalar(Node):
    """An expression. Those that we never take apart, such as COLLATE, have no class below this."""

    is_expression = True


class ColumnRef(Scalar):
    """`x`, `table.x` or `x.field`"""


class Constant(Scalar):
    """A literal."""


class TypeName(Scalar):
    """The type in a cast."""


class BoundParameter(Scalar):
    """`$name` or `?`"""


class ColumnPosition(Scalar):
    """`#2`"""


class Call(Scalar):
    """A call of a function, with or without OVER."""

    path = JsonKey[list[str]]("qualified_name", "path")
    distinct = JsonKey[bool]("distinct")

    @property
    def name(self) -> str:
        return str(self._json["function_name"]).lower()

    @name.setter
    def name(self, name: str) -> None:
        self._json["function_name"], self.path = name, [name]


class FunctionCall(Call):
    """A call without OVER. Arithmetic and LIKE parse as calls too."""

    filter = JsonKey[Node | None]("filter")
    order_by = JsonKey[list["SortKey"]]("order_bys", "orders")
    exports_state = JsonKey[bool]("export_state")
    is_operator = JsonKey[bool]("is_operator")

    @property
    def function(self) -> str:
        return self.name

    @property
    def is_positional(self) -> bool:
        """True if all arguments are in order, unlike `x.count()` or `pow(b := 2, a := x)`."""
        qualifiers = [part.lower() for part in self.path[:-1]]
        return qualifiers in ([], ["main"]) and not any(self.argument_names)

    @property
    def is_bare(self) -> bool:
        """True for a call with only positional arguments: no FILTER, DISTINCT or the like."""
        extras = self.filter, self.distinct, self.order_by, self.exports_state
        return self.is_positional and not any(extras)


class WindowCall(Call):
    """`f(…) OVER (…)`"""

    partitions = JsonKey[list[Node]]("partitions")
    order_by = JsonKey[list["SortKey"]]("orders")

    @property
    def is_aggregate(self) -> bool:
        """True for `sum` and the like, and false for `lag`, `rank` and the like."""
        return bool(self._json["type"] == "WINDOW_AGGREGATE")

    @property
    def is_bare(self) -> bool:
        """True if it has no FILTER, DISTINCT, IGNORE NULLS or ORDER BY among its arguments."""
        return not any(
            map(self._json.get, ("filter_expr", "distinct", "ignore_nulls", "arg_orders"))
        )


class SortKey(Node):
    """One entry of ORDER BY."""

    expression = JsonKey[Node]("expression")

    @property
    def descends(self) -> bool:
        return bool(self._json["type"] == "DESCENDING")

    @property
    def nulls_first(self) -> bool:
        return "FIRST" in self._json["null_order"]

    def spelled_out(self, defaults: "SortDefaults") -> "SortKey":
        """The same key, with its direction and its place for NULL both stated."""
        key = self.but()
        if key._json["type"] == "ORDER_DEFAULT":
            key._json["type"] = "DESCENDING" if defaults.descends else "ASCENDING"
        first = defaults.nulls_first_descending if key.descends else defaults.nulls_first_ascending
        if key._json["null_order"] == "ORDER_DEFAULT":
            key._json["null_order"] = "NULLS_FIRST" if first else "NULLS_LAST"
        return key


class SortDefaults(NamedTuple):
    """How a connection sorts where ORDER BY does not say."""

    descends: bool = False
    nulls_first_ascending: bool = False
    nulls_first_descending: bool = False


class Cast(Scalar):
    operand = JsonKey[Node]("child")
    is_try = JsonKey[bool]("try_cast")

    @property
    def type_name(self) -> str:
        """In lower case."""
        return str(self._json["type_expr"]._json.get("type_name", "")).lower()


class Case(Scalar):
    @property
    def tests(self) -> list[Node]:
        return [check["when_expr"] for check in self._json["case_checks"]]

    @property
    def results(self) -> list[Node]:
        """The value after each THEN, and last the value after ELSE."""
        return [
            *(check["then_expr"] for check in self._json["case_checks"]),
            self._json["else_expr"],
        ]


class Lambda(Scalar):
    """`lambda x: …`. JSON's operator `->` parses alike, but is only a `Scalar` here."""

    body = JsonKey[Node]("expr")

    @property
    def parameters(self) -> list[str]:
        return [part.names[0] for part in walk(self._json["lhs"]) if part.names]


class Star(Scalar):
    """`*`, `table.*` or `COLUMNS(…)`"""

    table = JsonKey[str]("relation_name")
    excluded = JsonKey[list[str]]("exclude_list")
    """The unqualified names after EXCLUDE."""
    pattern = JsonKey[Node | None]("expr")
    is_columns = JsonKey[bool]("columns")

    @property
    def excluded_from_tables(self) -> list[tuple[str, str]]:
        """The table and the column of each qualified name after EXCLUDE."""
        return [(one["table"], one["column"]) for one in self._json["qualified_exclude_list"]]

    @property
    def replaced(self) -> dict[str, Node]:
        """REPLACE's expressions, by the lower-case names of their columns."""
        return {one["key"].lower(): one["value"] for one in self._json["replace_list"]}

    @property
    def renamed(self) -> list[tuple[str, str, str]]:
        """The table, if one is named, the old name and the new name of each entry of RENAME."""
        entries = self._json["rename_list"]
        return [(one["key"]["table"], one["key"]["column"], one["value"]) for one in entries]


Tree = Node | Sequence["Tree"] | None
_CONTAINERS = (Node, dict, list)


def with_depths(
    tree: Tree, enter: Callable[[Node], bool] | None = None
) -> Iterator[tuple[Node, int]]:
    """Every node, parents first, with the number of expressions from the root down to it.

    With `enter`, it looks inside only the nodes that `enter` accepts.
    """
    waiting: list[tuple[Any, int]] = [(tree or [], 0)]
    for _ in range(_MOST_STEPS):
        if not waiting:
            return
        part, depth = waiting.pop()
        if isinstance(part, Node):
            depth += part.is_expression
            yield part, depth
            if enter and not enter(part):
                continue
            part = part._json
        inner = part.values() if isinstance(part, dict) else part
        waiting += [(one, depth) for one in reversed(inner) if isinstance(one, _CONTAINERS)]
    raise QueryError("The query is too large once its views are written out. Simplify it.")


def walk(tree: Tree, enter: Callable[[Node], bool] | None = None) -> Iterator[Node]:
    """`with_depths` without the depths."""
    return (node for node, _ in with_depths(tree, enter))


def rewritten(tree: N, change: Callable[[Node], Node | None] = lambda _: None) -> N:
    """A deep copy in which `change` replaces nodes. It returns None to keep and enter a node."""
    top: list[Node] = [tree]
    waiting: list[tuple[Any, Any]] = [(top, 0)]
    while waiting:
        holder, place = waiting.pop()
        part = holder[place]
        if not isinstance(part, Node):
            copy = holder[place] = part.copy()
        elif (new := change(part)) is None:
            holder[place] = part.but()
            copy = holder[place]._json
        else:
            holder[place] = new
            continue
        places = copy if isinstance(copy, dict) else range(len(copy))
        waiting += [(copy, at) for at in reversed(places) if isinstance(copy[at], _CONTAINERS)]
    return cast(N, top[0])


def rewritten_inside(tree: N, change: Callable[[Node], Node | None]) -> N:
    """`rewritten`, without offering the root itself to `change`."""
    return rewritten(tree, lambda part: None if part is tree else change(part))


def filled(pattern: Node, **values: Node) -> Node:
    """A copy of `pattern`, with each of `values` in place of the column that has its name."""
    bare = {name: value.but(alias="") for name, value in values.items()}
    return rewritten(pattern, lambda part: bare.get(part.bare_name))


def conjuncts(condition: Node) -> list[Node]:
    """The conditions that AND joins."""
    parts = walk(condition, lambda part: part.operator == "AND")
    return [part for part in parts if part.operator != "AND"]


def unpacked(tree: Node, each: Callable[[Node], list[Node]]) -> Node:
    """A copy in which `each` has written out every `*COLUMNS(…)` among a call's arguments."""

    def spread(part: Node) -> list[Node]:
        return each(part.children[0]) if part._json["type"] == "OPERATOR_UNPACK" else [part]

    copy = rewritten(tree)
    for node in walk(copy, lambda part: "cte_map" not in part._json):
        if node.arguments:
            node._json["arguments"] = [
                {**given, "expression": value}
                for given in node._json["arguments"]
                for value in spread(given["expression"])
            ]
        elif node.is_expression and "children" in node._json:
            node._json["children"] = [new for one in node._json["children"] for new in spread(one)]
    return copy


def strings_in(tree: Tree) -> Iterator[str]:
    """Every string in a tree's JSON: names and literals, and also the parser's own tags."""
    for node in walk(tree):
        waiting = list(node._json.values())
        while waiting:
            if isinstance(value := waiting.pop(), str):
                yield value
            elif isinstance(value, dict | list):
                waiting += value.values() if isinstance(value, dict) else value


def reference(*names: str) -> Node:
    """A reference to a column, from its dotted parts."""
    return ColumnRef(
        {"class": "COLUMN_REF", "type": "COLUMN_REF", "alias": "", "column_names": [*names]}
    )


def string_constant(text: str) -> Node:
    literal = {"kind": "STRING", "text": text}
    return Constant(
        {"class": "CONSTANT", "type": "VALUE_CONSTANT", "alias": "", "literal": literal}
    )
