"""Write out a script's own macros, which a survey's engine does not know."""

from typing import Any

from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.engines.expressions import Node, nodes
from sqlsurvey.surveysql.query import trees
from sqlsurvey.surveysql.query.expansion import refuse
from sqlsurvey.surveysql.query.group_table import is_figure


class Macros:
    """The scalar macros that the user has defined."""

    def __init__(self, session: DuckDBSession) -> None:
        self._forms: dict[str, list[dict[str, Any]]] = {}
        for found in session.records("surveysql/scripts/macros"):
            self._forms.setdefault(found["name"].lower(), []).append(found)

    def has(self, name: str) -> bool:
        return name in self._forms

    def written_out(self, tree: Node, through: tuple[str, ...] = ()) -> Node:
        """A query or expression with each macro's body in place of its calls."""

        def change(part: Node) -> Node | None:
            name = trees.function_name(part)
            if not self.has(name) or name in through or is_figure(part):
                return None
            if self.aggregates(part):
                refuse(
                    f"macro that aggregates, as {name} does, on a survey's rows",
                    "Write its aggregates in the query: "
                    + trees.written(trees.parsed(self._forms[name][0]["body"])),
                )
            given = part["arguments"]
            forms = [one for one in self._forms[name] if len(one["parameters"]) == len(given)]
            values = {
                (one["name"] or parameter).lower(): self.written_out(one["expression"], through)
                for parameter, one in zip(
                    forms[0]["parameters"] if forms else (), given, strict=False
                )
            }
            if len(forms) != 1 or {*values} != {*map(str.lower, forms[0]["parameters"])}:
                refuse(
                    f"call of the macro {name} by a dot, a default or an argument's type",
                    "Give it every argument in its brackets, or write out its expression",
                )
            body = self.written_out(trees.parsed(forms[0]["body"]), (*through, name))
            filled = trees.rewritten(
                body, lambda one: values.get((trees.bare_name(one) or "").lower())
            )
            return dict(filled, alias=part["alias"])

        return dict(trees.rewritten(tree, change)) if self._forms else tree

    def aggregates(self, call: Node, through: tuple[str, ...] = ()) -> bool:
        """True if an expression is a call of a macro that aggregates, in a window or not."""
        name = trees.function_name(call)
        forms = () if name in through else self._forms.get(name, ())
        return any(
            trees.has_aggregate(body)
            or any(
                part["type"] == "WINDOW_AGGREGATE" or self.aggregates(part, (*through, name))
                for part in nodes(body)
            )
            for body in (trees.parsed(form["body"]) for form in forms)
        )
