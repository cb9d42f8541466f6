"""What the names in a script stand for: surveys, views of them, and what was stored from them."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.engines.expressions import nodes
from sqlsurvey.engines.trees.nodes import Node, walk
from sqlsurvey.engines.trees.queries import (
    QueryNode,
    Select,
    TableFunction,
    TableName,
    TableRef,
    as_table,
    expanded,
    in_place_of,
    select_all,
)
from sqlsurvey.errors import QueryError
from sqlsurvey.estimation.opening import open_dataset
from sqlsurvey.surveysql.query.contents import (
    Content,
    Provenance,
    SurveyTable,
    refuse,
    refuse_reshaping,
)
from sqlsurvey.surveysql.query.expressions import sql_of
from sqlsurvey.surveysql.scripts.statements import dotted
from sqlsurvey.surveysql.scripts.stored import Stored
from sqlsurvey.surveysql.scripts.survey_function import read_call
from sqlsurvey.surveysql.scripts.translation import refuse_unweighted


class Names:
    """As in DuckDB, a view looks up the names in it each time that it is used."""

    def __init__(
        self, session: DuckDBSession, surveys: Mapping[str, Dataset], stack: ExitStack
    ) -> None:
        self._session, self._stack = session, stack
        self.views: dict[str, TableRef] = {
            name.lower(): SurveyTable(dataset) for name, dataset in surveys.items()
        }
        """The surveys, and the views that touch one, as tables."""
        self.stored = Stored(session)
        self.inputs: list[Path] = [path for dataset in surveys.values() for path in dataset.paths]
        """The files that the script's surveys read, which no output may replace."""
        self.opened: dict[str, Dataset] = {}
        """The current statement's calls of `survey`, by their text."""

    def define(self, name: str, query: QueryNode, columns: list[str]) -> None:
        views = self.views | {name: as_table(expanded(query, {}, self._survey), columns)}
        with self.having(views):
            self.view(name)  # One that leads back to itself is refused now.
        self.views = views

    @contextmanager
    def having(self, views: dict[str, TableRef]) -> Iterator[None]:
        """Use other views for a while."""
        before, self.views = self.views, views
        try:
            yield
        finally:
            self.views = before

    def view(self, name: str, through: tuple[str, ...] = ()) -> TableRef:
        """A survey or view, as a table that is written out."""
        if name in through:
            raise QueryError(f"The view {name} selects from itself. Give the new one another name.")
        query = self.written_out(select_all(self.views[name]), (*through, name))
        assert isinstance(query, Select)
        return query.source

    def written_out(self, query: QueryNode, through: tuple[str, ...] = ()) -> QueryNode:
        """A query with no views or WITH, whose tables are marked with what they hold."""

        def change(part: Node) -> Node | None:
            if isinstance(part, TableName):
                path = part.path
                if (name := dotted(path)) in self.views:
                    return in_place_of(part, self.view(name, through))
                return _marked(part, self.stored.provenance([path[-1], ".".join(path)]))
            if isinstance(part, TableFunction):
                return self._survey(part) or self._table_function(part)
            return None

        return expanded(query, {}, change)

    def _table_function(self, part: TableFunction) -> Node | None:
        name = part.call.function
        named: list[str] = []
        for one in nodes(part.call):
            named += one.names[-1:]
            if text := one.string:
                if name == "query":
                    named += text.replace("(", " ").replace(")", " ").split()
                named.append(text)
        if name in ("unnest", "range", "generate_series"):
            return None  # They take values, not tables' names.
        provenance = self.stored.provenance([name, *named])
        only_reads = name.startswith("read_") or name.endswith("_scan") or name == "query_table"
        if not name.startswith("read_") and any(one.lower() in self.views for one in named):
            refuse(f"table function on a survey, as {name} is here", "Select from the survey")
        if provenance.content >= Content.STORED_ROWS and not only_reads:
            refuse_reshaping()
        return _marked(part, provenance)

    def _survey(self, part: Node) -> Node | None:
        """A call of `survey`, as the survey."""
        if not isinstance(part, TableFunction) or part.call.function != "survey":
            return None
        if (text := sql_of(part.call)) not in self.opened:
            self.opened[text] = self._open(part.call)
        table = SurveyTable(self.opened[text])
        return table.but(
            alias=part.alias or "survey", sample=part.sample, column_aliases=part.column_aliases
        )

    def _open(self, call: Node) -> Dataset:
        source, design, whole_sample, table = read_call(call)
        if dotted(table) in self.views:
            refuse("survey of a survey", f"Select from {dotted(table)} itself")
        paths = source.path if isinstance(source.path, list) else [source.path]
        provenance = self.stored.provenance(table[-1:] or map(str, paths))
        if provenance.content == Content.ESTIMATES or provenance.summarized:
            refuse("survey of estimates", "To sum by household first, do that on the plain rows")
        if provenance.filtered:
            refuse(
                "survey of rows that were filtered and then stored",
                "Its standard errors would miss the units that were left out. Make it a view of "
                "the first survey, where a filter is a subpopulation",
            )
        connection = self._session.engine.connection if table else None
        dataset = open_dataset(source, design, whole_sample, connection=connection)
        self._stack.callback(dataset.engine.close)
        self.inputs += dataset.paths
        return dataset


def touches_survey(tree: Node) -> bool:
    return any(isinstance(part, SurveyTable) for part in walk(tree))


def _marked(table: TableRef, provenance: Provenance) -> Node | None:
    if provenance.summarized:
        refuse_unweighted("view or macro that aggregates")
    return table.but(mark=provenance) if provenance.content else None
