"""What may not be done to a survey's rows, since its design would no longer describe them."""

from typing import NoReturn

from sqlsurvey.engines.trees.nodes import WindowCall
from sqlsurvey.engines.trees.queries import Join, QueryNode, Select, TableRef
from sqlsurvey.surveysql.query.contents import Content, content, own_expressions, refuse

WOULD_DROP = "Removing rows would make the standard errors wrong. Choose a subpopulation with WHERE"
_STACK = "To stack years or samples, do so in the survey's source, and make the year a stratum"
_MAKING_ROWS = ("unnest", "unlist", "generate_subscripts", "regexp_split_to_table")


def require_every_row(query: QueryNode) -> Select:
    """Refuse a query under an estimate, unless it has one row for each of the survey's."""
    if not isinstance(query, Select):
        refuse_set_operation()
    clauses = {"SAMPLE": query.sample, "QUALIFY": query.qualify}
    clauses |= {"DISTINCT": query.distincts, "LIMIT or OFFSET": query.limits}
    for name in (name for name, given in clauses.items() if given):
        refuse(f"estimate after {name} on a survey's rows", WOULD_DROP)
    for part in own_expressions(query):
        if isinstance(part, WindowCall):
            refuse(
                "estimate after a window on a survey's rows",
                "The window would ignore the weights. If it is part of the data, as a household's "
                "size is, compute it in the survey's source",
            )
        if (name := part.function) in _MAKING_ROWS:
            refuse(
                f"estimate after {name} on a survey's rows",
                "It makes new rows. Do that in the survey's source, with the old row as a cluster",
            )
    return query


def sides_of(join: Join) -> tuple[TableRef, TableRef]:
    """The survey's side of a join, and the plain table's."""
    ours, other = sorted([join.left, join.right], key=lambda side: -content(side))
    if content(other) >= Content.STORED_ROWS:
        refuse("join of a survey's rows to a survey's rows", f"Join them in the source. {_STACK}")
    if content(other) == Content.ESTIMATES:
        refuse_estimate_on_rows()
    keeping = ("LEFT", "SEMI", "ANTI") if ours is join.left else ("RIGHT",)
    if join.kind not in ("INNER", *keeping):
        refuse(
            "FULL join, or survey on the optional side of a join",
            "Rows that were not sampled have no weight. Write survey LEFT JOIN table",
        )
    return ours, other


def refuse_set_operation() -> NoReturn:
    refuse("UNION, INTERSECT or EXCEPT of a survey's rows", _STACK)


def refuse_estimate_on_rows() -> NoReturn:
    refuse(
        "estimate inside a survey's rows, by a join or a subquery",
        "Its own error would be left out. To compare estimates, use arithmetic or a window on them "
        "in one SELECT, as in se(sum(x) / sum(sum(x)) OVER ())",
    )
