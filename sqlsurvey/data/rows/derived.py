"""Derived columns: names that a user has given to expressions."""

from collections.abc import Iterable, Mapping

from sqlsurvey.data.relation import Relation
from sqlsurvey.data.rows.columns import columns
from sqlsurvey.data.rows.names import ColumnNames, Input
from sqlsurvey.engines.base import Session
from sqlsurvey.errors import QueryError, argument

Definitions = Mapping[str, Input]
"""Each derived column's expression, by name. An expression may use earlier derived columns."""


def define(session: Session, relation: Relation, known: Definitions, given: object) -> Definitions:
    """Check some new definitions, without reading any row, and add them to the known ones."""
    if not isinstance(given, Mapping):
        raise QueryError(
            argument("with_columns")
            + " takes a dict of names and expressions, like {'obese': 'bmi >= 30'}, not "
            f"{given!r}."
        )
    found = dict(known)
    for column in columns("with_columns", given, least=0):
        names = (*relation.columns, *found)
        if taken := [name for name in names if name.lower() == column.name.lower()]:
            raise QueryError(
                f"{column.name!r} can't be defined, since there is already a column {taken[0]!r}. "
                "Choose another name."
            )
        found[column.name] = ColumnNames(session, relation.name, names, relation.repeated).resolve(
            column
        )
    return found


def needed_by(inputs: Iterable[Input], definitions: Definitions) -> list[str]:
    """The derived columns that some inputs use, directly or not, in the order of definition."""
    used = {name for given in inputs for name in given.sources}
    for name in reversed(list(definitions)):
        if name in used:
            used.update(definitions[name].sources)
    return [name for name in definitions if name in used]
