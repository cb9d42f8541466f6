"""Rewrite an estimating SELECT's clauses over a small table with a row for each group.

That table has each group's keys, and a column for each figure that the clauses use.
"""

from dataclasses import dataclass
from typing import TypeGuard

from sqlsurvey.engines.duckdb_parser import parsed
from sqlsurvey.engines.expressions import nodes
from sqlsurvey.engines.trees.nodes import (
    ColumnRef,
    Constant,
    FunctionCall,
    Node,
    SortDefaults,
    Star,
    TypeName,
    WindowCall,
    reference,
    rewritten,
    rewritten_inside,
)
from sqlsurvey.engines.trees.queries import Subquery
from sqlsurvey.errors import QueryError
from sqlsurvey.surveysql.query.aggregates import is_estimable
from sqlsurvey.surveysql.query.constants import number_of
from sqlsurvey.surveysql.query.contents import refuse
from sqlsurvey.surveysql.query.expressions import has_aggregate, is_aggregate, sql_of, title_of
from sqlsurvey.surveysql.query.statement import Item, Statement

FIGURES = {
    **dict.fromkeys(["se", "cv", "df", "deff", "deft", "n", "weighted_n"], (1,)),
    **dict.fromkeys(["ci_low", "ci_high", "moe"], (1, 2)),
    "p_value": (2,),
}
"""The functions of an estimate, and how many arguments each may take."""


@dataclass(frozen=True)
class FigureColumn:
    """One of a result's numeric columns, for one estimate."""

    estimate: int
    """Its place in `GroupTable.estimates`."""
    name: str
    argument: float | None = None
    """The confidence of a limit, or the value that a test is against."""


def is_figure(node: Node) -> TypeGuard[FunctionCall]:
    return node.function in FIGURES


class GroupTable:
    """Rewrites expressions, and collects the estimates and figures that they use."""

    def __init__(self, statement: Statement, sort_defaults: SortDefaults | None = None) -> None:
        self.statement = statement
        self._sort_defaults = sort_defaults or SortDefaults()
        self.estimates: list[Item] = []
        self.figures: dict[str, FigureColumn] = {}
        """By the names of their columns. The others are `domain`, `grouping`, and for each key,
        `key_0`, `shown_0` with its labels, and `rank_0` with its order."""
        self._places: dict[str, int] = {}

    def add_estimate(self, item: Item) -> int:
        """Ask for an estimate, even if an earlier one is the same."""
        self._places.setdefault(sql_of(item.node), len(self.estimates))
        self.estimates.append(item)
        return len(self.estimates) - 1

    def rewritten(self, node: Node) -> Node:
        """An expression whose names have been resolved, in terms of the table's columns."""
        return rewritten(node, self._as_column)

    def clause(self, node: Node) -> Node:
        """An expression of HAVING or the like, where a name is a key or else an alias."""
        statement = self.statement

        def resolve_name(part: Node) -> Node | None:
            if isinstance(part, Subquery):
                return part.but(operand=part.operand and rewritten(part.operand, resolve_name))
            if not isinstance(part, ColumnRef) and not is_aggregate(part):
                return None
            aliased = statement.aliases.get(part.bare_name.lower())
            if aliased and not statement.is_column(part):
                return aliased
            column = statement.resolved(part)
            return aliased if aliased and statement.key_of(column) is None else column

        return self.rewritten(rewritten(node, resolve_name))

    def having(self) -> Item | None:
        """The condition of HAVING, rewritten."""
        given = self.statement.tree.having
        return Item(title_of(given), self.clause(given)) if given else None

    def sorting(self, node: Node) -> list[Item]:
        """The rewritten expressions that one entry of ORDER BY stands for."""
        statement = self.statement
        if isinstance(node, Star) and not node.pattern and not node.excluded:
            items = statement.items
        elif (written := statement.rows.each_column(node)) != [node]:
            return [Item(one.alias, self.clause(one.but(alias=""))) for one in written]
        elif item := statement.item_at(node, "ORDER BY"):
            items = [item]
        elif (name := node.bare_name) and name.lower() in statement.aliases:
            items = [Item(name, statement.aliases[name.lower()])]
        else:
            return [Item(title_of(node), self.clause(node))]
        return [Item(item.name, self.rewritten(item.node)) for item in items]

    def _as_column(self, part: Node) -> Node | None:
        statement = self.statement
        if not part.is_expression:
            return None
        if isinstance(part, Constant | TypeName):
            return part
        if isinstance(part, Star):
            refuse("COLUMNS in this clause", "Name each expression")
        if isinstance(part, Subquery):
            return part.but(operand=part.operand and self.rewritten(part.operand))
        if is_figure(part):
            return self._figure(part)
        if (key := statement.key_of(part)) is not None:
            return reference(f"key_{key}")
        if is_aggregate(part) or (is_estimable(part) and has_aggregate(part)):
            return self._column(FigureColumn(self._place(part), "estimate"))
        if isinstance(part, WindowCall):
            inner = rewritten_inside(part, self._as_column)
            # An estimate and its error are worked out on two connections, which must sort alike.
            keys = (key.spelled_out(self._sort_defaults) for key in inner.order_by)
            return inner.but(order_by=[key.but(expression=by_rank(key.expression)) for key in keys])
        if part.operator == "GROUPING":
            return self._grouping([self._key(child) for child in part.operands])
        if part.bare_name == "grouping" and statement.sets:
            return part
        if isinstance(part, ColumnRef):
            statement.refuse_ungrouped(part)
        return None

    def _figure(self, call: FunctionCall) -> Node:
        name, given = call.function, call.arguments
        numbers = [number_of(node) for node in given[1:]]
        if len(given) not in FIGURES[name] or None in numbers or not call.is_bare:
            rest = {"p_value": " and a number", "se": ""}.get(
                name, ", and perhaps a confidence" * (2 in FIGURES[name])
            )
            raise QueryError(f"{title_of(call)} is not right: {name} takes an estimate{rest}.")
        if not has_aggregate(given[0]) or any(map(is_figure, nodes(given[0]))):
            raise QueryError(
                f"{name} takes an estimate, such as {name}(avg(x)), unlike {title_of(given[0])}."
            )
        if name != "p_value" and numbers and not 0 < (numbers[0] or 0) < 1:
            raise QueryError(f"The confidence in {title_of(call)} must lie between 0 and 1.")
        return self._column(FigureColumn(self._place(given[0]), name, *numbers))

    def _place(self, estimate: Node) -> int:
        if (known := self._places.get(sql_of(estimate))) is not None:
            return known
        return self.add_estimate(Item(title_of(estimate), estimate))

    def _column(self, figure: FigureColumn) -> Node:
        known = {one: name for name, one in self.figures.items()}
        name = known.get(figure) or f"{figure.name}_{len(known) + 1}"
        self.figures[name] = figure
        return reference(name)

    def _key(self, node: Node) -> int:
        if (key := self.statement.key_of(node)) is None:
            raise QueryError(f"GROUPING takes what is in GROUP BY, unlike {title_of(node)}.")
        return key

    def _grouping(self, keys: list[int]) -> Node:
        """SQL's mask for some of the keys, from that for all of them."""
        last = len(self.statement.keys) - 1
        bits = (f"((mask >> {last - key}) & 1) * {2**n}" for n, key in enumerate(reversed(keys)))
        return parsed(" + ".join(bits), mask=reference("grouping"))


def by_rank(node: Node) -> Node:
    """A rewritten expression for sorting, in which a bare key has become its rank."""
    return with_prefix(node, "rank")


def with_prefix(node: Node, prefix: str) -> Node:
    """`key_0` as `shown_0` or `rank_0`. Any other rewritten expression stays as it is."""
    kind, _, number = node.bare_name.partition("_")
    return reference(f"{prefix}_{number}") if kind == "key" else node
