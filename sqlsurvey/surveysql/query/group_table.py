"""Rewrite an estimating SELECT's clauses over a small table with a row for each group.

That table has each group's keys, and a column for each figure that the clauses use.
"""

from dataclasses import dataclass

from sqlsurvey.engines.expressions import Node, nodes
from sqlsurvey.engines.trees import filled
from sqlsurvey.errors import QueryError
from sqlsurvey.surveysql.query import trees
from sqlsurvey.surveysql.query.aggregates import is_estimable
from sqlsurvey.surveysql.query.expansion import refuse
from sqlsurvey.surveysql.query.statement import Item, Statement

FIGURES = {
    **dict.fromkeys(["se", "cv", "df", "deff", "deft", "n", "weighted_n"], (1,)),
    **dict.fromkeys(["ci_low", "ci_high", "moe"], (1, 2)),
    "p_value": (2,),
}
"""The functions of an estimate, and how many arguments each may take."""


@dataclass(frozen=True)
class Figure:
    """One of a result's numeric columns, for one estimate."""

    estimate: int
    """Its place in `GroupTable.estimates`."""
    name: str
    argument: float | None = None
    """The confidence of a limit, or the value that a test is against."""


def is_figure(node: Node) -> bool:
    return trees.function_name(node) in FIGURES


class GroupTable:
    """Collects what the table must hold while it rewrites expressions."""

    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self.estimates: list[Item] = []
        self.figures: dict[str, Figure] = {}
        """By the names of their columns. The others are `domain`, `grouping`, and for each key,
        `key_0`, `shown_0` with its labels, and `rank_0` with its order."""
        self._places: dict[str, int] = {}

    def add_estimate(self, item: Item) -> int:
        """Ask for an estimate, even if an earlier one is the same."""
        self._places.setdefault(trees.text(item.node), len(self.estimates))
        self.estimates.append(item)
        return len(self.estimates) - 1

    def rewritten(self, node: Node) -> Node:
        """An expression whose names have been resolved, in terms of the table's columns."""
        return dict(trees.rewritten(node, self._as_column))

    def clause(self, node: Node) -> Node:
        """An expression of HAVING or the like, where a name is a key or else an alias."""
        statement = self.statement

        def resolve_name(part: Node) -> Node | None:
            if part["class"] == "SUBQUERY":
                return part | {
                    "child": part.get("child") and trees.rewritten(part["child"], resolve_name)
                }
            if part["class"] != "COLUMN_REF" and not trees.is_aggregate(part):
                return None
            aliased = statement.aliases.get((trees.bare_name(part) or "").lower())
            if aliased and not statement.is_column(part):
                return aliased
            column = statement.resolved(part)
            return aliased if aliased and statement.key_of(column) is None else column

        return self.rewritten(trees.rewritten(node, resolve_name))

    def sorting(self, node: Node) -> list[Item]:
        """What one entry of ORDER BY sorts by."""
        statement = self.statement
        if node["class"] == "STAR" and not node["expr"] and not node["exclude_list"]:
            items = statement.items
        elif item := statement.item_at(node, "ORDER BY"):
            items = [item]
        elif (name := trees.bare_name(node)) and name.lower() in statement.aliases:
            items = [Item(name, statement.aliases[name.lower()])]
        else:
            return [Item(trees.title(node), self.clause(node))]
        return [Item(item.name, self.rewritten(item.node)) for item in items]

    def _as_column(self, part: Node) -> Node | None:
        statement = self.statement
        if part["class"] in ("CONSTANT", "TYPE"):
            return part
        if part["class"] == "STAR":
            refuse("COLUMNS", "Name each expression")
        if part["class"] == "SUBQUERY":
            return part | {"child": part.get("child") and self.rewritten(part["child"])}
        if is_figure(part):
            return self._figure(part)
        if (key := statement.key_of(part)) is not None:
            return trees.reference(f"key_{key}")
        if trees.is_aggregate(part) or (is_estimable(part) and trees.has_aggregate(part)):
            return self._column(Figure(self._place(part), "estimate"))
        if part["class"] == "WINDOW":
            inner = {name: trees.rewritten(value, self._as_column) for name, value in part.items()}
            orders = [
                order | {"expression": by_rank(order["expression"])} for order in inner["orders"]
            ]
            return inner | {"orders": orders}
        if part["type"] == "GROUPING_FUNCTION":
            return self._grouping([self._key(child) for child in part["children"]])
        if trees.bare_name(part) == "grouping" and statement.sets:
            return part
        if part["class"] == "COLUMN_REF":
            statement.refuse_ungrouped(part)
        return None

    def _figure(self, call: Node) -> Node:
        name, given = trees.function_name(call), trees.arguments(call)
        numbers = [trees.signed_number(node) for node in given[1:]]
        if len(given) not in FIGURES[name] or None in numbers or not trees.is_bare(call):
            rest = {"p_value": " and a number", "se": ""}.get(
                name, ", and perhaps a confidence" * (2 in FIGURES[name])
            )
            raise QueryError(f"{trees.title(call)} is not right: {name} takes an estimate{rest}.")
        if not trees.has_aggregate(given[0]) or any(map(is_figure, nodes(given[0]))):
            raise QueryError(
                f"{name} takes an estimate, such as {name}(avg(x)), unlike {trees.title(given[0])}."
            )
        if name != "p_value" and numbers and not 0 < (numbers[0] or 0) < 1:
            raise QueryError(f"The confidence in {trees.title(call)} must lie between 0 and 1.")
        return self._column(Figure(self._place(given[0]), name, *numbers))

    def _place(self, estimate: Node) -> int:
        if (known := self._places.get(trees.text(estimate))) is not None:
            return known
        return self.add_estimate(Item(trees.title(estimate), estimate))

    def _column(self, figure: Figure) -> Node:
        known = {one: name for name, one in self.figures.items()}
        name = known.get(figure) or f"{figure.name}_{len(known) + 1}"
        self.figures[name] = figure
        return trees.reference(name)

    def _key(self, node: Node) -> int:
        if (key := self.statement.key_of(node)) is None:
            raise QueryError(f"GROUPING takes what is in GROUP BY, unlike {trees.title(node)}.")
        return key

    def _grouping(self, keys: list[int]) -> Node:
        """SQL's mask for some of the keys, from that for all of them."""
        last = len(self.statement.keys) - 1
        bits = (f"((mask >> {last - key}) & 1) * {2**n}" for n, key in enumerate(reversed(keys)))
        return filled(trees.parsed(" + ".join(bits)), mask=trees.reference("grouping"))


def by_rank(node: Node) -> Node:
    """What to sort a rewritten expression by. A bare key sorts as its groups do."""
    return with_prefix(node, "rank")


def with_prefix(node: Node, prefix: str) -> Node:
    """A bare key's column of another kind. Any other rewritten expression stays as it is."""
    kind, _, number = (trees.bare_name(node) or "").partition("_")
    return trees.reference(f"{prefix}_{number}") if kind == "key" else node
