"""Write out a script's own macros, which a survey's engine does not know."""

from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.query import trees
from sqlsurvey.query.expansion import refuse
from sqlsurvey.sql.expressions import Node, nodes

_DEEPEST = 20


class Macros:
    """The scalar macros that the user has defined."""

    def __init__(self, session: DuckDBSession) -> None:
        self._bodies = {
            (found["name"].lower(), len(found["parameters"])): found
            for found in session.records("script/macros")
        }

    def written_out(self, tree: Node, depth: int = 0) -> Node:
        """A query or expression with each macro's body in place of its calls."""

        def change(part: Node) -> Node | None:
            name = trees.function_name(part)
            if (
                not (found := self._bodies.get((name, len(part.get("arguments", ())))))
                or depth > _DEEPEST
            ):
                return None
            body = self.written_out(trees.parsed(found["body"]), depth + 1)
            if trees.has_aggregate(body):
                refuse(
                    f"macro that aggregates, as {name} does, on a survey's rows",
                    f"Write its aggregates in the query: {trees.written(body)}",
                )
            values = {
                (given["name"] or parameter).lower(): self.written_out(
                    given["expression"], depth + 1
                )
                for parameter, given in zip(found["parameters"], part["arguments"], strict=True)
            }
            filled = trees.rewritten(
                body, lambda one: values.get((trees.bare_name(one) or "").lower())
            )
            return dict(filled, alias=part["alias"])

        return dict(trees.rewritten(tree, change)) if self._bodies else tree

    def aggregates(self, call: Node) -> bool:
        """True if an expression is a call of a macro that aggregates."""
        name = trees.function_name(call)
        bodies = [
            trees.parsed(one["body"]) for (known, _), one in self._bodies.items() if known == name
        ]
        return any(trees.has_aggregate(body) or self._calls_one(body, name) for body in bodies)

    def _calls_one(self, body: Node, name: str) -> bool:
        return any(
            trees.function_name(part) != name and self.aggregates(part) for part in nodes(body)
        )
