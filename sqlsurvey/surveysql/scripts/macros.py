"""Write out a script's own macros, which a survey's engine does not know."""

from typing import Any

from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.engines.duckdb_parser import parsed
from sqlsurvey.engines.expressions import nodes
from sqlsurvey.engines.trees.nodes import N, Node, WindowCall, rewritten
from sqlsurvey.surveysql.query.contents import refuse
from sqlsurvey.surveysql.query.expressions import as_written, has_aggregate
from sqlsurvey.surveysql.query.group_table import is_figure


class Macros:
    """The scalar macros that the user has defined."""

    def __init__(self, session: DuckDBSession) -> None:
        self._forms: dict[str, list[dict[str, Any]]] = {}
        for found in session.records("surveysql/scripts/macros"):
            self._forms.setdefault(found["name"].lower(), []).append(found)

    def has(self, name: str) -> bool:
        return name in self._forms

    def written_out(self, tree: N, through: tuple[str, ...] = ()) -> N:
        """A query or expression with each macro's body in place of its calls."""

        def change(part: Node) -> Node | None:
            name = part.function
            if not self.has(name) or name in through or is_figure(part):
                return None
            if self.aggregates(part):
                refuse(
                    f"macro that aggregates, as {name} does, on a survey's rows",
                    "Write its aggregates in the query: "
                    + as_written(parsed(self._forms[name][0]["body"])),
                )
            given = part.arguments
            forms = [one for one in self._forms[name] if len(one["parameters"]) == len(given)]
            values = {
                (given_name or parameter).lower(): self.written_out(value, through)
                for parameter, given_name, value in zip(
                    forms[0]["parameters"] if forms else (),
                    part.argument_names,
                    given,
                    strict=False,
                )
            }
            if len(forms) != 1 or {*values} != {*map(str.lower, forms[0]["parameters"])}:
                refuse(
                    f"call of the macro {name} by a dot, a default or an argument's type",
                    "Give it every argument in its brackets, or write out its expression",
                )
            body = self.written_out(parsed(forms[0]["body"]), (*through, name))
            filled = rewritten(body, lambda one: values.get((one.bare_name).lower()))
            return filled.but(alias=part.alias)

        return rewritten(tree, change) if self._forms else tree

    def aggregates(self, call: Node, through: tuple[str, ...] = ()) -> bool:
        """True if an expression is a call of a macro that aggregates, in a window or not."""
        name = call.function
        forms = () if name in through else self._forms.get(name, ())
        return any(
            has_aggregate(body)
            or any(
                (isinstance(part, WindowCall) and part.is_aggregate)
                or self.aggregates(part, (*through, name))
                for part in nodes(body)
            )
            for body in (parsed(form["body"]) for form in forms)
        )
