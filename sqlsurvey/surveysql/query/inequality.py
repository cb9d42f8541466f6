"""`gini`, `poverty` and `share_ratio` in survey SQL, with their methods' named arguments."""

from collections.abc import Callable
from typing import Any

from sqlsurvey.core.statistic import Statistic
from sqlsurvey.core.terms import ValidRows
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.engines.trees.nodes import FunctionCall, Node, reference
from sqlsurvey.errors import QueryError
from sqlsurvey.statistics.gini import Gini
from sqlsurvey.statistics.poverty import poverty
from sqlsurvey.statistics.share_ratio import ShareRatio
from sqlsurvey.surveysql.query.contents import refuse
from sqlsurvey.surveysql.query.expressions import has_aggregate, title_of

_NAMED = {"gini": (), "share_ratio": ("q", "ties"), "poverty": ("line", "share", "alpha", "within")}


def income_of(call: FunctionCall) -> Node:
    """The variable that a call measures."""
    name, given = call.function, call.arguments
    if call.distinct or call.order_by or call.exports_state:
        refuse(f"DISTINCT, ORDER BY or EXPORT_STATE in {name}()", "Leave it out")
    if any(map(has_aggregate, [*given, *filter(None, [call.filter])])):
        refuse("aggregate inside an aggregate", "Leave line out, for a share of the median")
    _options(call)
    return given[0]


def measure(
    label: str, valid: ValidRows, y: Column, call: FunctionCall, column: Callable[[Node], Column]
) -> Statistic:
    """A call's statistic. `y` has been through its FILTER."""
    name = call.function
    options: dict[str, Any] = {}
    for option, node in _options(call).items():
        if option == "within":
            is_list = node.function in ("list_value", "row")
            groups = (column(_named(one)) for one in (node.arguments if is_list else [node]))
            options[option] = {one.name: one.text for one in groups}
        elif (number := node.signed_number) is not None:
            options[option] = number
        else:
            given = column(_named(node))
            options[option] = {given.name: given.text} if option == "line" else given.name
    if name == "poverty":
        return poverty(label, valid, y, unfiltered=column(income_of(call)), **options)
    return (Gini if name == "gini" else ShareRatio)(label, valid, y, **options)


def _named(node: Node) -> Node:
    """Text in quotes names a column, as it does in `survey(…)`."""
    name = node.string
    return node if name is None else reference(name)


def _options(call: FunctionCall) -> dict[str, Node]:
    name = call.function
    names = [given.lower() for given in call.argument_names]
    if name == "share_ratio" and names[:2] == ["", ""]:
        names[1] = "q"
    rest = names[1:]
    if names[:1] != [""] or len(set(rest)) < len(rest) or not set(rest) <= set(_NAMED[name]):
        usage = "".join(f", {option} := …" for option in _NAMED[name])
        raise QueryError(f"{title_of(call)} is not right. Write {name}(x{usage}).")
    return dict(zip(names[1:], call.arguments[1:], strict=True))
