"""`gini`, `poverty` and `share_ratio` in survey SQL, with their methods' named arguments."""

from collections.abc import Callable
from typing import Any

from sqlsurvey.core.statistic import Statistic
from sqlsurvey.core.terms import ValidRows
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.engines.expressions import Node
from sqlsurvey.engines.uses import literal
from sqlsurvey.errors import QueryError
from sqlsurvey.statistics.gini import Gini
from sqlsurvey.statistics.poverty import poverty
from sqlsurvey.statistics.share_ratio import ShareRatio
from sqlsurvey.surveysql.query import trees
from sqlsurvey.surveysql.query.expansion import refuse

_NAMED = {"gini": (), "share_ratio": ("q", "ties"), "poverty": ("line", "share", "alpha", "within")}


def income_of(call: Node) -> Node:
    """The variable that a call measures."""
    name, given = trees.function_name(call), trees.arguments(call)
    if call["distinct"] or call["order_bys"]["orders"] or call["export_state"]:
        refuse(f"DISTINCT, ORDER BY or EXPORT_STATE in {name}()", "Leave it out")
    if any(map(trees.has_aggregate, [*given, *filter(None, [call["filter"]])])):
        refuse("aggregate inside an aggregate", "Leave line out, for a share of the median")
    _options(call)
    return given[0]


def measure(
    label: str, valid: ValidRows, y: Column, call: Node, column: Callable[[Node], Column]
) -> Statistic:
    """A call's statistic. `y` has been through its FILTER."""
    name = trees.function_name(call)
    options: dict[str, Any] = {}
    for option, node in _options(call).items():
        if option == "within":
            is_list = trees.function_name(node) in ("list_value", "row")
            groups = (column(_named(one)) for one in (trees.arguments(node) if is_list else [node]))
            options[option] = {one.name: one.text for one in groups}
        elif (number := trees.signed_number(node)) is not None:
            options[option] = number
        else:
            given = column(_named(node))
            options[option] = {given.name: given.text} if option == "line" else given.name
    if name == "poverty":
        return poverty(label, valid, y, unfiltered=column(income_of(call)), **options)
    return (Gini if name == "gini" else ShareRatio)(label, valid, y, **options)


def _named(node: Node) -> Node:
    """Text in quotes names a column, as it does in `survey(…)`."""
    name = literal(node)
    return node if name is None else trees.reference(name)


def _options(call: Node) -> dict[str, Node]:
    name = trees.function_name(call)
    names = [(one.get("name") or "").lower() for one in call["arguments"]]
    if name == "share_ratio" and names[:2] == ["", ""]:
        names[1] = "q"
    first, *rest = names or [None]
    if first != "" or len(set(rest)) < len(rest) or not set(rest) <= set(_NAMED[name]):
        usage = "".join(f", {option} := …" for option in _NAMED[name])
        raise QueryError(f"{trees.title(call)} is not right. Write {name}(x{usage}).")
    return dict(zip(names[1:], trees.arguments(call)[1:], strict=True))
