"""Read a small table of numbers by category, such as known population totals."""

import re
from collections.abc import Sequence
from typing import Any

from sqlsurvey.basics.matching import python_values, shown
from sqlsurvey.data.relation import Relation
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.names import find_column
from sqlsurvey.data.text.spelling import FORMS, NUMBERS
from sqlsurvey.engines.base import Session
from sqlsurvey.errors import SurveyError, listing

_NUMBER = re.compile("|".join(FORMS[form] for form in sorted(NUMBERS)))


def keyed_numbers(
    session: Session,
    relation: Relation,
    keys: Sequence[Column],
    number: str,
    limit: int,
    error: type[SurveyError],
) -> dict[Any, Any]:
    """The column `number`, by tuples of the `keys`, from at most `limit` rows."""
    wanted = [*(column.name for column in keys), number]
    names = [name for name in (find_column(name, relation.columns) for name in wanted) if name]
    if len(names) < len(wanted):
        raise error(
            f"The columns {', '.join(wanted)} are needed, but {relation.name} has "
            f"{listing(relation.columns)}."
        )
    scan = relation.scan(session, names)
    read = [*(scan.labels.get(name, name) for name in names[:-1]), names[-1]]
    table = session.fetch("data/first_rows", table=scan.table, columns=read, limit=limit)
    found: dict[Any, Any] = {}

    def place(cell: Sequence[Any]) -> str:
        pairs = zip(keys, cell, strict=True)
        return ", ".join(f"{c.name} = {shown(v)}" for c, v in pairs) or "the whole"

    for *cell, value in zip(*map(python_values, table.columns), strict=True):
        if tuple(cell) in found:
            raise error(f"{relation.name} has two rows for {place(cell)}.")
        found[tuple(cell)] = value if value is None or isinstance(value, str) else float(value)
    # One word makes a file's whole column text, but only that cell is at fault.
    texts = {cell: value for cell, value in found.items() if isinstance(value, str)}
    if words := [f"{place(c)} ({shown(v)})" for c, v in texts.items() if not _NUMBER.fullmatch(v)]:
        raise error(
            f"The column {number} of {relation.name} takes numbers, unlike that of "
            f"{listing(words, None, '; ')}."
        )
    if texts:
        raise error(
            f"The column {number} of {relation.name} is text, or spells its numbers in more than "
            f"one way: {listing([*map(shown, texts.values())])}. Store plain numbers in it."
        )
    return found
