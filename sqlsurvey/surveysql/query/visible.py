"""The columns that a query on a survey can name, and what each name stands for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.data.rows.names import find_column
from sqlsurvey.engines.duckdb_parser import parsed
from sqlsurvey.engines.expressions import nodes
from sqlsurvey.engines.trees.nodes import ColumnRef, Node, reference
from sqlsurvey.engines.trees.queries import TableRef
from sqlsurvey.errors import QueryError, listing, suggestion
from sqlsurvey.surveysql.query.contents import refuse


@dataclass(frozen=True)
class Visible:
    """A column that a query can name."""

    table: str
    name: str
    value: Node
    """Its expression in the dataset's columns."""
    only_qualified: bool = False
    """True for the second copy of a column in USING."""


def find_visible(columns: Sequence[Visible], names: Sequence[str]) -> Node | None:
    """What a reference such as `column`, `table.column` or `column.field` stands for."""
    among = [column for column in columns if not column.only_qualified]
    in_table = [column for column in columns if column.table.lower() == names[0].lower()]
    if len(names) > 1 and in_table:
        among, names = in_table, names[1:]
        if not find_column(names[0], [column.name for column in among]):
            refuse_unknown(columns, names[0])
    name, *fields = names
    found = [column for column in among if column.name == name]
    found = found or [column for column in among if column.name.lower() == name.lower()]
    if len(found) > 1:
        choices = " or ".join(f"{column.table}.{column.name}" for column in found)
        raise QueryError(f"{name!r} could be {choices}. Say which, in its own letter case.")
    if not found or not fields:
        return found[0].value if found else None
    if not isinstance(found[0].value, ColumnRef):
        refuse("field of a computed column", f"Write {name}['{fields[0]}']")
    return reference(*found[0].value.names, *fields)


def refuse_unknown(columns: Sequence[Visible], name: str) -> NoReturn:
    names = [column.name for column in columns]
    hint = suggestion(name, names) or f" Its columns are {listing(names)}."
    raise QueryError(f"{name!r} is not a column of what the query selects from.{hint}")


def renamed(columns: Sequence[Visible], table: TableRef) -> list[Visible]:
    """The columns under a table's alias, and under any names that the alias gives them."""
    shown = [column for column in columns if not column.only_qualified]
    names = [*table.column_aliases, *[None] * len(shown)]
    return [
        Visible(table.alias, name or c.name, c.value) for c, name in zip(shown, names, strict=False)
    ]


def require_design_unchanged(dataset: Dataset, columns: Sequence[Visible]) -> None:
    texts = [str(column.text) for column in (*dataset.numbers(), *dataset.keys())]
    design = {name.lower() for text in texts for name in _columns_of(text, dataset)}
    for column in columns:
        if (
            column.name.lower() in design
            and (column.value.bare_name).lower() != column.name.lower()
        ):
            raise QueryError(
                f"{column.name} is a column of the design, so a query can't redefine it. Give "
                "the new column another name, or change the design."
            )


def _columns_of(text: str, dataset: Dataset) -> list[str]:
    """The columns that a part of the design reads."""
    if name := find_column(text, dataset.columns):
        return [name]
    try:
        return [name for part in nodes(parsed(text)) if (name := part.bare_name)]
    except QueryError:  # It is in Spark's SQL.
        return []
