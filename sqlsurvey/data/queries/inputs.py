"""One source as an input to a user's query, and a check that the query merges no distinct ids."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from sqlsurvey.data.base import Scan
from sqlsurvey.engines.base import Session
from sqlsurvey.errors import SHOWN, DataError, listing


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
    session: Session, inputs: Collection[QueryInput], keys: Collection[str] | None
) -> None:
    """Raise if a column in `keys`, or with None any, has ids like `1.1` and `1.10`."""
    spelled = {c.lower() for source in inputs if source.scan for c in source.scan.ids}
    for name in sorted(spelled if keys is None else spelled.intersection(keys)):
        columns = [
            (source.scan.table, column, source.scan.ids.get(column))
            for source in inputs
            for column in source.read
            if source.scan
            and column.lower() == name
            and (column in source.scan.ids or column in source.floats)
        ]
        found = session.fetch("data/merged_ids", columns=columns, limit=SHOWN).to_pylist()
        if found:
            pairs = [f"{row['one']} and {row['other']}" for row in found]
            raise DataError(
                f"{columns[0][1]} has values that differ only in spelling, which the query takes "
                f"for one number: {listing(pairs, found[0]['total'])}. Give its source "
                f"types={{{columns[0][1]!r}: 'text'}} if they are different ids, or else 'number'."
            )
