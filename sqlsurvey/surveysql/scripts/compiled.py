"""Translate a query into plain SQL that makes its estimates when it is run."""

import copy
import re
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from itertools import pairwise
from typing import NoReturn

import pyarrow as pa

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.data.objects.database import NamedTable
from sqlsurvey.data.objects.postgres import PostgresRows
from sqlsurvey.data.objects.spark import SparkFrame
from sqlsurvey.data.opening import resolve
from sqlsurvey.data.queries.views import catalogue
from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.engines.expressions import nodes
from sqlsurvey.engines.postgres import PostgresEngine
from sqlsurvey.engines.templates import Dialect, dialect_macros, quote
from sqlsurvey.engines.trees.nodes import ColumnRef, Node, WindowCall
from sqlsurvey.engines.trees.queries import QueryNode, Select, TableName, TableRef, named_table
from sqlsurvey.errors import QueryError, SurveyError, argument, message_of, require_choice
from sqlsurvey.surveysql.compiling import dbt
from sqlsurvey.surveysql.compiling.clauses import GroupClauses
from sqlsurvey.surveysql.compiling.figures import figures_sql
from sqlsurvey.surveysql.compiling.servers import DIALECTS
from sqlsurvey.surveysql.query.answering import EstimatingSelect
from sqlsurvey.surveysql.query.contents import Content, SurveyTable, content
from sqlsurvey.surveysql.query.lookups import Lookup
from sqlsurvey.surveysql.scripts.macros import Macros
from sqlsurvey.surveysql.scripts.script import Script
from sqlsurvey.surveysql.scripts.statements import ScriptStatement, at_line, script_text, split
from sqlsurvey.surveysql.scripts.translation import Translator

_TITLE = "-- Design-based estimates in plain SQL, compiled by sqlsurvey from this script:"
_IN_A_VIEW = "Put that in a view on the server, and open the survey on that view"


def _refuse_for_server(dialect: Dialect, what: str, remedy: str) -> NoReturn:
    raise QueryError(f"SQL for {dialect_macros(dialect).title} can't have {what}. {remedy}.")


class Compiling(Translator):
    """A translator that makes each table of groups a named step of a WITH clause."""

    def __init__(self, session: DuckDBSession, dialect: Dialect) -> None:
        super().__init__(session)
        self._dialect, self._types = dialect, dict[str, pa.DataType]()
        self.steps: dict[str, str] = {}

    def for_server(self, query: QueryNode) -> str:
        """The last SELECT in a server's SQL."""
        self._whole = query
        outer = self._query(query)
        source = outer.source if isinstance(outer, Select) else None
        if not (isinstance(source, TableName) and [*self.steps] == source.path):
            _refuse_for_server(
                self._dialect,
                "a query around the estimates, or a second SELECT that estimates",
                "Compile each estimating SELECT as a view, and query those",
            )
        assert isinstance(outer, Select)
        clauses = GroupClauses(self._types, self._dialect)
        return clauses.select(outer, source.own_name, self._sort_defaults)

    def figures(self, estimating: EstimatingSelect, outer: Select) -> Select:
        name = f"survey_figures_{len(self.steps) + 1}"
        self.steps[name], self._types = figures_sql(estimating, _computed_on(outer), self._dialect)
        return outer.but(source=named_table(name).but(alias="figures"))

    def rows(self, dataset: Dataset, names: list[str]) -> TableRef:
        raise QueryError(
            "Only estimates can be compiled. For the rows, select from the source itself."
        )

    def result(self, rows: pa.Table) -> TableRef:
        raise QueryError("A method such as regress can't be compiled. Run it in a script.")

    def lookup(self, sql: str) -> Lookup:
        if self._dialect != "duckdb":
            _refuse_for_server(self._dialect, "a join, a subquery or the present time", _IN_A_VIEW)
        return Lookup(sql, self.session.run(f"SELECT * FROM ({sql}) LIMIT 0"))


def _computed_on(outer: Node) -> set[int]:
    """The keys that a rewritten query computes with, other than to test them for NULL."""
    found, null_tests = set(), ("IS NULL", "IS NOT NULL")
    for part in nodes(outer):
        is_plain = isinstance(part, ColumnRef | WindowCall) or part.operator in null_tests
        operands = [] if is_plain else list(nodes(part.children))
        tested = [one.operands[0] for one in operands if one.operator in null_tests]
        for one in (one for one in operands if not any(one is other for other in tested)):
            kind, _, place = (one.names or [""])[-1].partition("_")
            if kind == "key" and place.isdecimal():
                found.add(int(place))
    return found


class _StandIns:
    """Temporary views and macros, which stand for parts of a script while it is compiled."""

    def __init__(self, script: Script, stack: ExitStack, dialect: Dialect) -> None:
        self.dialect = dialect
        self._script, self._session, self._stack = script, script.session, stack
        self.dbt_calls: dict[str, str] = {}
        """Each `ref` or `source` as it was typed, by the name that the compiled SQL has for it."""
        self.queries: dict[str, str] = {}
        """The SQL of each plain view that `survey` opens, by its stand-in's quoted name."""
        self.macros: set[str] = set()
        self._earlier_macros = Macros(self._session)

    def statements(self, text: str) -> list[ScriptStatement]:
        """A script's statements, with views for dbt's tables and macros under unused names."""
        statements = split(dbt.with_tables(text, self._dbt_table))
        for name in {*filter(None, map(_macro_name, statements))}:
            if self._earlier_macros.has(name):  # The connection's own macro must stay as it is.
                unused = quote(f"{name} (compiled)")
                statements = [_with_calls_renamed(one, name, unused) for one in statements]
        return statements

    def _dbt_table(self, call: re.Match[str], parts: list[str]) -> str:
        given = self._script.given.get(parts[-1].lower())
        if given and isinstance(given.relation, SparkFrame):
            self.dbt_calls[quote(given.relation.name, "spark")] = call[0]
            return quote(parts[-1])
        is_source = re.search(r"(?i)\bsurvey\s*\(\s*\Z", call.string[: call.start()])
        if self._script.server:
            with (
                closing(PostgresEngine(self._script.server, None, None, False)) as engine,
                engine.session() as session,
            ):
                table = dbt.located(parts, session.records("data/postgres/tables"), 2)
            self.dbt_calls[table] = call[0]
            if given and not (
                isinstance(given.relation, PostgresRows) and given.relation.table == table
            ):
                _refuse_two_meanings(parts[-1])
            return quote(parts[-1]) if given and not is_source else table
        table = dbt.located(parts, catalogue(self._session))
        name = quote(view := f"{parts[-1]} (dbt table {len(self.dbt_calls) + 1})")
        self._create("VIEW", name, f"AS FROM {table}")
        self.dbt_calls[quote(view, self.dialect)] = call[0]
        if is_source:
            return name
        self._keep_design(parts[-1], view)
        # Where the syntax allows an alias, the table's own name must still qualify its columns.
        aliased, script = f"{name} AS {quote(parts[-1])}", call.string
        try:
            split(
                dbt.with_tables(
                    script[: call.start()] + aliased + script[call.end() :], lambda *_: "t"
                )
            )
        except QueryError:
            return name
        return aliased

    def _keep_design(self, table: str, view: str) -> None:
        """If a survey was given under a table's name, make the table's stand-in that survey."""
        given = self._script.names.view([table])
        if not isinstance(given, SurveyTable):
            return
        dataset = given.dataset
        if not isinstance(dataset.relation, NamedTable) or dataset.relation.name != table:
            _refuse_two_meanings(table)
        relation = resolve(view, self._session.engine)
        dataset = replace(dataset, engine=self._session.engine, relation=relation)
        self._script.names.local[view.lower()] = SurveyTable(dataset)

    def define_macro(self, statement: ScriptStatement) -> bool:
        """If a statement creates a macro, create that as a temporary one."""
        if not (name := _macro_name(statement)):
            return False
        if name not in self.macros or statement.replaces or "exists" not in statement.words[:7]:
            body = statement.text[statement.tokens[statement.words.index("(")].start :]
            self._create("MACRO", quote(name), body, statement.replaces)
            self.macros.add(name)
        return True

    def with_plain_views(self, statement: ScriptStatement) -> ScriptStatement:
        """A statement in which `survey` opens the script's plain views as views of the database."""
        text, tokens = statement.text, statement.tokens
        for call, bracket, source, after in reversed(
            [*zip(tokens, tokens[1:], tokens[2:], tokens[3:], strict=False)]
        ):
            if (call.word, bracket.word) != ("survey", "(") or after.word not in (",", ")"):
                continue
            if source.word not in self._script.names.local:
                continue
            if self.dialect != "duckdb":
                _refuse_for_server(self.dialect, "survey() of the script's own view", _IN_A_VIEW)
            [query] = self._script.queries(split(f"FROM {quote(source.word)}")[0], every=True)
            if content(query.tree) == Content.PLAIN:
                name = quote(f"{source.spelling} (view {len(self.queries) + 1})")
                self.queries[name] = f"({self.without_macros(query.tree)})"
                self._create("VIEW", name, f"AS {self.queries[name]}")
                text = text[: source.start] + name + text[after.start :]
        return replace(statement, text=text)

    def without_macros(self, query: QueryNode) -> str:
        return parser().query_text(
            Macros(self._session, everywhere=True).written_out(query) if self.macros else query
        )

    def drop_macros(self) -> None:
        for name in self.macros:
            self._drop("MACRO", quote(name))

    def _create(self, kind: str, name: str, body: str, replaces: bool = False) -> None:
        self._session.run(f"CREATE {'OR REPLACE ' * replaces}TEMP {kind} {name} {body}")
        self._stack.callback(self._drop, kind, name)

    def _drop(self, kind: str, name: str) -> None:
        with suppress(SurveyError):  # A failure may have aborted the transaction.
            self._session.run(f"DROP {kind} IF EXISTS temp.main.{name}")


def _refuse_two_meanings(table: str) -> NoReturn:
    raise QueryError(
        f"{table} names both a survey and a table of dbt. Open the survey on just that table, or "
        "give it another name."
    )


def _macro_name(statement: ScriptStatement) -> str | None:
    """The name of the macro that a statement creates, if it does."""
    words = statement.words
    head = words[: words.index("(")] if "(" in words else []
    is_macro = re.match(
        r"create (or replace )?(temp |temporary )?(macro|function) ", " ".join(head)
    )
    return head[-1] if is_macro else None


def _with_calls_renamed(statement: ScriptStatement, name: str, new: str) -> ScriptStatement:
    text = statement.text
    for token, after in reversed([*pairwise(statement.tokens)]):
        if (token.word, after.word) == (name, "("):
            text = text[: token.start] + new + text[after.start :]
    return replace(statement, text=text)


def compiled(script: Script, text: str, dialect: Dialect) -> str:
    """One SELECT for a script of views, macros and a last SELECT, below the script as a comment."""
    text = script_text(text)
    require_choice("dialect", dialect, DIALECTS)
    for name, dataset in script.given.items():
        if isinstance(dataset.relation, SparkFrame):  # It stands for the table of its name.
            script.given[name] = replace(dataset, relation=copy.copy(dataset.relation))
            script.given[name].relation.name = name
    opening = f"{_TITLE}\n{dbt.source_comment(text)}\n"
    with ExitStack() as stack:
        stand_ins = _StandIns(script, stack, dialect)
        plain = _select(script, stand_ins, stand_ins.statements(text))
        if dialect != "duckdb":
            return opening + dbt.on_server(plain, stand_ins.dbt_calls)
        plain = dbt.with_names_replaced(plain, stand_ins.queries)
        sql = dbt.without_jinja(plain)
        if stand_ins.macros or sql != plain:
            stand_ins.drop_macros()
            _require_standalone(script.session, sql)
    return opening + dbt.with_names_replaced(sql, stand_ins.dbt_calls)


def _select(script: Script, stand_ins: _StandIns, statements: list[ScriptStatement]) -> str:
    shape = (
        "compile takes views and macros, and then one SELECT that estimates from a survey. Run "
        "the rest with " + argument("run_sql") + "."
    )
    if not statements:
        raise QueryError(shape)
    for statement in statements[:-1]:
        with at_line(statement):
            if stand_ins.define_macro(statement):
                continue
            if not script.define_view(stand_ins.with_plain_views(statement)):
                raise QueryError(shape)
    with at_line(statements[-1]):
        queries = script.queries(last := stand_ins.with_plain_views(statements[-1]))
        if len(queries) != 1 or queries[0].start or last.text[queries[0].end :].strip():
            raise QueryError(shape)
        compiling = Compiling(script.session, stand_ins.dialect)
        is_local = stand_ins.dialect == "duckdb"
        select = (compiling.sql if is_local else compiling.for_server)(queries[0].tree)
        if stand_ins.macros and is_local:
            select = stand_ins.without_macros(parser().parse(select)[0])
        return script.session.render(
            "surveysql/scripts/compiled", steps=compiling.steps, select=select
        )


def _require_standalone(session: DuckDBSession, sql: str) -> None:
    """Refuse SQL that still needs one of the script's macros, or a name that starts a tag."""
    try:
        session.run(f"DESCRIBE {sql}")
    except SurveyError as error:
        raise QueryError(
            "The compiled SQL would not run by itself. Write out any table macro and any macro in "
            "a design, and rename any column with {{, {% or {# in its name before a join or a "
            "GROUP BY on it. " + message_of(error)
        ) from None
