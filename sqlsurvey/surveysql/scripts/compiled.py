"""Translate a query into plain SQL that makes its estimates when it is run."""

import pyarrow as pa

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.engines.expressions import nodes
from sqlsurvey.engines.trees.nodes import ColumnRef, Node, WindowCall
from sqlsurvey.engines.trees.queries import Select, TableRef, named_table
from sqlsurvey.errors import QueryError, argument
from sqlsurvey.surveysql.compiling.figures import figures_sql
from sqlsurvey.surveysql.query.answering import Question
from sqlsurvey.surveysql.query.lookups import Lookup
from sqlsurvey.surveysql.scripts.script import Script
from sqlsurvey.surveysql.scripts.statements import ScriptStatement, at_line
from sqlsurvey.surveysql.scripts.translation import Translator


class Compiling(Translator):
    """Each small table of figures becomes a named step."""

    def __init__(self, session: DuckDBSession) -> None:
        super().__init__(session)
        self.steps: dict[str, str] = {}

    def figures(self, question: Question, outer: Select) -> Select:
        name = f"survey_figures_{len(self.steps) + 1}"
        self.steps[name] = figures_sql(question, _computed_on(outer))
        return outer.but(source=named_table(name).but(alias="figures"))

    def rows(self, dataset: Dataset, names: list[str]) -> TableRef:
        raise QueryError(
            "Only estimates can be compiled. For the rows, select from the source itself."
        )

    def result(self, rows: pa.Table) -> TableRef:
        raise QueryError("A method such as regress can't be compiled. Run it in a script.")

    def lookup(self, sql: str) -> Lookup:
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


def compiled(script: Script, statements: list[ScriptStatement]) -> str:
    """One SELECT for a script of views and a last SELECT."""
    shape = (
        "compile takes views, and then one SELECT that estimates. Run the rest with "
        + argument("run_sql")
        + "."
    )
    if not statements:
        raise QueryError(shape)
    for statement in statements[:-1]:
        with at_line(statement):
            if not script.define_view(statement, script.queries(statement, every=True), every=True):
                raise QueryError(shape)
    with at_line(last := statements[-1]):
        queries = script.queries(last)
        if len(queries) != 1 or queries[0].start or last.text[queries[0].end :].strip():
            raise QueryError(shape)
        compiling = Compiling(script.session)
        select = compiling.sql(queries[0].tree)
        return script.session.render(
            "surveysql/scripts/compiled", steps=compiling.steps, select=select
        )
