"""One source as an input to a user's query, and a check that the query merges no distinct ids."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from sqlsurvey.engines.base import Session
from sqlsurvey.errors import SHOWN, DataError, listing, warn
from sqlsurvey.sources.base import Scan


@dataclass
class QueryInput:
    """One source of a query. The columns that are not in `read` are supplied as NULL."""

    columns: Sequence[str]
    read: Sequence[str] = ()
    scan: Scan | None = None
    floats: Collection[str] = ()
    """The floating-point columns, whose NaN is turned into NULL."""
    companions: dict[str, str] = field(default_factory=dict)
    """The scan's columns of labels and spellings, keyed by their names inside the query."""


def require_distinct_ids(
    session: Session, inputs: Sequence[QueryInput], keys: Collection[str], doubt: bool
) -> None:
    """Raise if a column in `keys` has ids like `1.1` and `1.10`, which are equal as numbers.

    With `doubt`, any other column might become an id under a new name, so it gets a warning.
    """
    spelled = {c.lower() for source in inputs if source.scan for c in source.scan.ids}
    for name in sorted(spelled if doubt else spelled.intersection(keys)):
        columns = [
            (source.scan.table, column, source.scan.ids.get(column))
            for source in inputs
            for column in source.read
            if source.scan
            and column.lower() == name
            and (column in source.scan.ids or column in source.floats)
        ]
        found = session.fetch("sources/merged_ids", columns=columns, limit=SHOWN).to_pylist()
        if not found:
            continue
        pairs = listing([f"{row['one']} and {row['other']}" for row in found], found[0]["total"])
        message = (
            f"{columns[0][1]} has values that differ only in spelling, which the query takes for "
            f"one number: {pairs}. If they are different ids, read them as text, as in "
            f"read_csv('file.csv', types = {{'{columns[0][1]}': 'VARCHAR'}})."
        )
        if name in keys:
            raise DataError(message)
        warn(message)
