"""Write out a script's own macros, which a survey's engine does not know.

A call means what it does in DuckDB, or is refused.
"""

from dataclasses import dataclass
from itertools import count
from typing import NoReturn

from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.engines.duckdb_parser import parsed
from sqlsurvey.engines.expressions import nodes
from sqlsurvey.engines.trees.nodes import (
    Call,
    FunctionCall,
    Lambda,
    N,
    Node,
    Star,
    WindowCall,
    reference,
    rewritten,
    rewritten_inside,
    string_constant,
)
from sqlsurvey.engines.trees.queries import QueryNode, Select
from sqlsurvey.surveysql.query.constants import constant_of
from sqlsurvey.surveysql.query.contents import (
    Content,
    aggregates,
    content,
    own_expressions,
    refuse,
)
from sqlsurvey.surveysql.query.expressions import has_aggregate, title_of
from sqlsurvey.surveysql.query.group_table import is_figure


@dataclass(frozen=True)
class MacroForm:
    """One overload of a macro."""

    name: str
    catalog: str
    schema: str
    is_on_path: bool
    parameters: list[str]
    types: list[str | None]
    body: str


class Macros:
    """The scalar macros that the user has defined."""

    def __init__(self, session: DuckDBSession, everywhere: bool = False) -> None:
        """`everywhere` writes them out in plain queries too, as compiled SQL needs."""
        self._everywhere = everywhere
        self._forms: dict[str, list[MacroForm]] = {}
        self._numbers = count(1)
        for found in session.records("surveysql/scripts/macros"):
            self._forms.setdefault(found["name"], []).append(MacroForm(**found))

    def has(self, name: str) -> bool:
        return name in self._forms

    def qualified(self, tree: N, catalog: str, schema: str) -> N:
        """A view's query, with the full name of each macro that is in the view's own database."""

        def change(part: Node) -> Node | None:
            if not isinstance(part, FunctionCall) or len(part.path) > 1:
                return None
            places = {(one.catalog, one.schema) for one in self._forms.get(part.name, ())}
            for place in ((catalog.lower(), schema.lower()), (catalog.lower(), "main")):
                if place in places:
                    return rewritten_inside(part, change).but(path=[*place, part.name])
            return None

        return rewritten(tree, change)

    def in_estimates(self, tree: N) -> N:
        """A query with the macros written out in each SELECT that aggregates a survey's rows.

        Until then, a subquery that estimates through a macro would pass for the survey's rows.
        """

        def change(part: Node) -> Node | None:
            if not isinstance(part, Select):
                return None
            if not aggregates(part) and not any(map(self.aggregates, own_expressions(part))):
                return None
            query = rewritten_inside(part, change)
            return self.written_out(query) if content(query.source) == Content.SURVEY else query

        return rewritten(tree, change) if self._forms else tree

    def written_out(self, tree: N, through: tuple[MacroForm, ...] = ()) -> N:
        """A query or expression with each macro's body in place of its calls."""

        def change(part: Node) -> Node | None:
            if isinstance(part, Select) and content(part.source) == Content.SURVEY:
                items = [*map(self._titled, part.items)]
                if items != part.items:
                    return rewritten_inside(part.but(items=items), change)
            is_plain = isinstance(part, QueryNode) and content(part) == Content.PLAIN
            if is_plain and not self._everywhere:
                return part  # The script's own connection runs it.
            if not isinstance(part, Call):
                return None
            if through and any(
                (one.catalog, one.schema) == (through[-1].catalog, through[-1].schema)
                and not one.is_on_path
                and len(part.path) == 1
                for one in self._forms.get(part.name, ())
            ):
                _refuse(part, "without its schema, from another macro")
            return self._call(part, through) if self._called(part) else None

        return rewritten(tree, change) if self._forms else tree

    def aggregates(self, call: Node, through: tuple[MacroForm, ...] = ()) -> bool:
        """True if an expression is a call of a macro that aggregates, in a window or not."""
        for form in (form for form in self._called(call) if form not in through):
            body = parsed(form.body)
            if has_aggregate(body) or any(
                (isinstance(part, WindowCall) and part.is_aggregate)
                or self.aggregates(part, (*through, form))
                for part in nodes(body)
            ):
                return True
        return False

    def _titled(self, item: Node) -> Node:
        """A column is named by the call, and not by the macro's body."""
        parts = list(nodes(item))
        if item.alias or any(isinstance(part, Star) for part in parts):
            return item
        return item.but(alias=title_of(item)) if any(map(self._called, parts)) else item

    def _called(self, call: Node) -> list[MacroForm]:
        """The forms that a call's name could mean."""
        if not isinstance(call, Call) or call.name not in self._forms:
            return []
        forms, qualifiers = self._forms[call.name], [part.lower() for part in call.path[:-1]]
        if qualifiers:
            named = [one for one in forms if _is_in(one, qualifiers)]
            if named or qualifiers[0] in ("main", "system", "pg_catalog"):
                return named
        forms = [one for one in forms if one.is_on_path]
        return [one for one in forms if one.catalog == "temp"] or forms

    def _call(self, call: Call, through: tuple[MacroForm, ...]) -> Node:
        forms = self._called(call)
        if not isinstance(call, FunctionCall) or call.filter or call.distinct or call.order_by:
            _refuse(call, "with OVER, FILTER, DISTINCT or ORDER BY")
        if is_figure(call) and not self.aggregates(call):
            refuse(f"macro named {call.name}, which is a figure of an estimate", "Rename it")
        if len({(one.catalog, one.schema) for one in forms}) > 1:
            _refuse(call, "that could be in either of two schemas")
        given = list(zip(call.argument_names, call.arguments, strict=True))
        if (qualifiers := call.path[:-1]) and not _is_in(forms[0], [*map(str.lower, qualifiers)]):
            given.insert(0, ("", reference(*qualifiers)))  # x.f(y) is f(x, y).
        # DuckDB lists no defaults, so a longer form might take this call by its types.
        fitting = [one for one in forms if len(one.parameters) == len(given)]
        rivals = [one for one in forms if len(one.parameters) >= len(given)]
        if len(fitting) != 1 or (len(rivals) > 1 and any(any(one.types) for one in rivals)):
            _refuse(call, "that leaves out an argument, or chooses a form by its types")
        [form] = fitting
        if form in through:
            _refuse(call, "from itself")
        names = [name.lower() for name in form.parameters]
        values = {
            name.lower() or parameter: self.written_out(value, through)
            for parameter, (name, value) in zip(names, given, strict=True)
        }
        if {*values} != {*names}:
            _refuse(call, "with other names than its parameters'")
        for name, kind in zip(names, form.types, strict=True):
            values[name] = _cast(call, values[name], kind) if kind else values[name]
        body = self.written_out(parsed(form.body), (*through, form))
        return self._filled(call, body, values).but(alias=call.alias)

    def _filled(self, call: Call, body: Node, values: dict[str, Node]) -> Node:
        """A body with arguments for its parameters, where no name of its own captures theirs."""

        def named(names: list[str]) -> Node:
            value = values[names[0].lower()]
            for field in names[1:]:
                value = parsed("struct_extract(a, b)", a=value, b=string_constant(field))
            return value

        def change(part: Node) -> Node | None:
            if isinstance(part, Lambda):
                new = {
                    name.lower(): reference(f"{call.name}'s parameter {next(self._numbers)}")
                    for name in part.parameters
                }
                return rewritten_inside(part, lambda one: self._filled(call, one, values | new))
            if isinstance(part, QueryNode):
                inner = list(nodes(part))
                used = {name.lower() for one in inner for name in one.names[:1]} & {*values}
                is_table = any(getattr(one, "qualifier", "") in used for one in inner)
                if is_table or any(one.names for name in used for one in nodes(values[name])):
                    _refuse(call, "that hands a column to a subquery")
            if part.names and part.names[0].lower() in values:
                return named([*part.names]).but(alias=part.alias)
            if isinstance(part, Call) and len(part.path) > 1 and part.path[0].lower() in values:
                if not isinstance(part, FunctionCall) or any(part.argument_names):
                    _refuse(call, "whose body has a dotted call with named arguments or OVER")
                dotted = rewritten_inside(part, change)
                arguments = [named(part.path[:-1]), *dotted.arguments]
                return dotted.but(name=part.name, arguments=arguments)
            return None

        return rewritten(body, change)


def _is_in(form: MacroForm, qualifiers: list[str]) -> bool:
    """True if a call's qualifiers name the macro's schema, its database or both."""
    return qualifiers == [form.catalog, form.schema] or (
        (qualifiers == [form.schema] and (form.is_on_path or form.schema != "main"))
        or (qualifiers == [form.catalog] and form.schema == "main")
    )


def _cast(call: Call, value: Node, kind: str) -> Node:
    """An argument as its parameter's type. DuckDB makes only the casts that are implicit."""
    if kind == "DOUBLE":  # Every number becomes a double, and only a number takes a sign.
        return parsed("CAST(+a AS DOUBLE)", a=value)
    if not constant_of(parsed(f"can_cast_implicitly(a, CAST(NULL AS {kind}))", a=value)):
        _refuse(call, f"that would cast {title_of(value)} to {kind}")
    return parsed(f"CAST(a AS {kind})", a=value)


def _refuse(call: Call, how: str) -> NoReturn:
    refuse(f"call of the macro {call.name} {how}", "Write out its expression")
