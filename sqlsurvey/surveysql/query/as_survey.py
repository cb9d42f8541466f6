"""Turn a view of a survey into a dataset, with the view's columns and subpopulation."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields, replace

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.data.relation import Relation, ScannedTable, Wrapper, unused_name
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.derived import define
from sqlsurvey.data.rows.names import ColumnNames, find_column
from sqlsurvey.engines.base import Session
from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.engines.duckdb_parser import parsed
from sqlsurvey.engines.expressions import enclose
from sqlsurvey.engines.trees.nodes import Node, reference, rewritten
from sqlsurvey.errors import QueryError, listing
from sqlsurvey.surveysql.query.expressions import as_written, sql_of, title_of
from sqlsurvey.surveysql.query.survey_rows import SurveyRows, Visible, for_engine


def as_column(dataset: Dataset, node: Node) -> Column:
    """A row-level expression, as the survey's engine takes it."""
    if (name := node.bare_name) and name in dataset.columns:
        return Column(name)
    text = for_engine(dataset, node, as_written(node))
    # In brackets, the expression a - b can't be taken for a column of that name.
    is_taken = any(text.lower() == other.lower() for other in dataset.columns)
    return Column(enclose(text) if is_taken else text, title_of(node))


def view_dataset(rows: SurveyRows) -> Dataset:
    """A view as a dataset. As in DuckDB, the first of two columns with one name keeps the name."""
    dataset, shown = rows.dataset, dict[str, Visible]()
    for column in (column for column in rows.columns if not column.only_qualified):
        shown.setdefault(find_column(column.name, dataset.columns) or column.name.lower(), column)
    new = {c.name: c.value for c in shown.values() if c.value.bare_name.lower() != c.name.lower()}
    replaced = filter(None, (find_column(name, dataset.columns) for name in new))
    hidden = {name: unused_name(f"{name} (source)", dataset.columns) for name in replaced}
    if hidden:
        dataset = _with_hidden(dataset, hidden)
    given = {name: as_column(dataset, _renamed(new[name], hidden)).text for name in new}
    with dataset.engine.session() as session:
        definitions = define(session, dataset.relation, dataset.definitions, given)
    conditions = []
    if where := rows.where:
        condition = as_column(dataset, _renamed(where, hidden))
        conditions.append(replace(condition, name=rows.where_title))
    subpopulation = (*dataset.subpopulation, *conditions)
    return replace(
        dataset,
        definitions=definitions,
        subpopulation=subpopulation,
        view_columns=tuple(one.name if one.name in new else name for name, one in shown.items()),
        left_out=tuple(name for name in dataset.columns if name not in shown),
    )


def _renamed(expression: Node, names: Mapping[str, str]) -> Node:
    def change(part: Node) -> Node | None:
        own = find_column(part.names[0], list(names)) if part.names else None
        return reference(names[own], *part.names[1:]) if own else None

    return rewritten(expression, change)


def _with_hidden(dataset: Dataset, hidden: Mapping[str, str]) -> Dataset:
    """The dataset with some columns under other names, so that a view's own can take theirs."""
    with dataset.engine.session() as session:
        names = ColumnNames(session, dataset.relation.name, dataset.columns)
        fixed = [*dataset.numbers(), *dataset.keys(), *dataset.subpopulation]
        used = {name for column in fixed for name in names.resolve(column).sources}
    for one in dataset.imputations:
        used.update(one.definitions, *(given.sources for given in one.definitions.values()))
    taken = [
        name for name in hidden if name in used or not isinstance(dataset.engine, DuckDBEngine)
    ]
    if taken:
        raise QueryError(
            f"The view redefines {listing(taken)}, which the survey itself needs. Give the new "
            "column another name."
        )
    definitions = {
        hidden.get(name, name): replace(
            given,
            sql=sql_of(_renamed(parsed(given.sql), hidden)),
            sources=tuple(hidden.get(source, source) for source in given.sources),
        )
        for name, given in dataset.definitions.items()
    }
    relation = _Renamed(dataset.relation, hidden)
    predictions = tuple(hidden.get(name, name) for name in dataset.predictions)
    return replace(dataset, relation=relation, definitions=definitions, predictions=predictions)


class _Renamed(Wrapper):
    def __init__(self, relation: Relation, names: Mapping[str, str]) -> None:
        super().__init__(relation, "with columns that a view redefines")
        self._new, self._old = names, {new: old for old, new in names.items()}
        self.columns = tuple(names.get(name, name) for name in relation.columns)

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> ScannedTable:
        own = [self._old.get(name, name) for name in columns]
        own_keys = None if keys is None else [self._old.get(name, name) for name in keys]
        scan = self._relation.scan(session, own, own_keys)
        names = {name: self._new.get(name, name) for name in (*own, *scan.companions)}
        sql = session.render("surveysql/query/renamed", table=scan.table, names=names)
        changes: dict[str, object] = {"table": f"({sql})"}
        for field in fields(scan):  # All but these two are keyed by column.
            if field.name not in ("table", "version"):
                known = getattr(scan, field.name)
                new = [self._new.get(name, name) for name in known]
                is_mapping = isinstance(known, Mapping)
                changes[field.name] = (
                    dict(zip(new, known.values(), strict=True)) if is_mapping else new
                )
        return replace(scan, **changes)  # type: ignore[arg-type]
