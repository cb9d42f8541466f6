"""What the names in a script stand for: surveys, views of them, and what was stored from them."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.engines.expressions import Node, nodes
from sqlsurvey.engines.parse_trees import as_table, expanded, in_place_of, parts, select_all
from sqlsurvey.errors import QueryError
from sqlsurvey.estimation.opening import open_dataset
from sqlsurvey.surveysql.query import trees
from sqlsurvey.surveysql.query.expansion import Content, refuse, refuse_reshaping, survey_table
from sqlsurvey.surveysql.scripts.statements import dotted
from sqlsurvey.surveysql.scripts.stored import Holding, Stored
from sqlsurvey.surveysql.scripts.survey_function import read_call
from sqlsurvey.surveysql.scripts.translation import refuse_unweighted


class Names:
    """As in DuckDB, a view looks up the names in it each time that it is used."""

    def __init__(
        self, session: DuckDBSession, surveys: Mapping[str, Dataset], stack: ExitStack
    ) -> None:
        self._session, self._stack = session, stack
        self.views = {name.lower(): survey_table(dataset) for name, dataset in surveys.items()}
        """The surveys, and the views that touch one, as tables."""
        self.stored = Stored(session)
        self.inputs: list[Path] = [path for dataset in surveys.values() for path in dataset.paths]
        """The files that the script's surveys read, which no output may replace."""
        self.opened: dict[str, Dataset] = {}
        """The current statement's calls of `survey`, by their text."""

    def define(self, name: str, query: Node, columns: list[str]) -> None:
        views = self.views | {name: as_table(expanded(query, {}, self._survey), columns)}
        with self.having(views):
            self.view(name)  # One that leads back to itself is refused now.
        self.views = views

    @contextmanager
    def having(self, views: dict[str, Node]) -> Iterator[None]:
        """Use other views for a while."""
        before, self.views = self.views, views
        try:
            yield
        finally:
            self.views = before

    def view(self, name: str, through: tuple[str, ...] = ()) -> Node:
        """A survey or view, as a table that is written out."""
        if name in through:
            raise QueryError(f"The view {name} selects from itself. Give the new one another name.")
        query = self.written_out(select_all(self.views[name]), (*through, name))
        return dict(query["from_table"])

    def written_out(self, query: Node, through: tuple[str, ...] = ()) -> Node:
        """A query with no views or WITH, whose tables are marked with what they hold."""

        def change(part: Node) -> Node | None:
            if part["type"] == "BASE_TABLE":
                path = part["qualified_name"]["path"]
                if (name := dotted(path)) in self.views:
                    return in_place_of(part, self.view(name, through))
                return _marked(part, self.stored.holding([path[-1], ".".join(path)]))
            if part["type"] == "TABLE_FUNCTION":
                return self._survey(part) or self._table_function(part)
            return None

        return expanded(query, {}, change)

    def _table_function(self, part: Node) -> Node | None:
        name, named = trees.function_name(part["function"]), []
        for one in nodes(part["function"]):
            named += one.get("column_names", [])[-1:]
            if text := one.get("literal", {}).get("text"):
                if name == "query":
                    named += text.replace("(", " ").replace(")", " ").split()
                named.append(text)
        if name in ("unnest", "range", "generate_series"):
            return None  # They take values, not tables' names.
        holding = self.stored.holding([name, *named])
        only_reads = name.startswith("read_") or name.endswith("_scan") or name == "query_table"
        if not name.startswith("read_") and any(one.lower() in self.views for one in named):
            refuse(f"table function on a survey, as {name} is here", "Select from the survey")
        if holding.content >= Content.STORED_ROWS and not only_reads:
            refuse_reshaping()
        return _marked(part, holding)

    def _survey(self, part: Node) -> Node | None:
        """A call of `survey`, as the survey."""
        if part["type"] != "TABLE_FUNCTION" or trees.function_name(part["function"]) != "survey":
            return None
        if (text := trees.text(part["function"])) not in self.opened:
            self.opened[text] = self._open(part["function"])
        kept = {name: part[name] for name in ("sample", "column_name_alias")}
        return survey_table(self.opened[text]) | kept | {"alias": part["alias"] or "survey"}

    def _open(self, call: Node) -> Dataset:
        source, design, whole_sample, table = read_call(call)
        if dotted(table) in self.views:
            refuse("survey of a survey", f"Select from {dotted(table)} itself")
        paths = source.path if isinstance(source.path, list) else [source.path]
        holding = self.stored.holding(table[-1:] or map(str, paths))
        if holding.content == Content.ESTIMATES or holding.summarized:
            refuse("survey of estimates", "To sum by household first, do that on the plain rows")
        if holding.filtered:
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
    return any(part["type"] == "SURVEY" for part in parts(tree))


def _marked(table: Node, holding: Holding) -> Node | None:
    if holding.summarized:
        refuse_unweighted("view or macro that aggregates")
    marks = {"content": int(holding.content), "filtered": holding.filtered}
    return table | marks if holding.content else None
