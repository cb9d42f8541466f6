"""Tell a later query which of a scan's groups each cell is in."""

from collections.abc import Callable, Sequence
from functools import cached_property

import pyarrow as pa

from sqlsurvey.basics.arrays import Ints
from sqlsurvey.data.rows.query import Rows

_PLAIN = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_string)


def are_numbers_or_text(rows: Rows, aliases: Sequence[str]) -> bool:
    """False if any of a query's keys is of another kind, such as a date or a decimal."""
    kinds = {rows.inputs[alias].kind for alias in aliases if alias in rows.inputs}
    return kinds <= {"integer", "float", "boolean", "text"}


class GroupKeys:
    """The keys of a scan's groups.

    Plain numbers and text go back to the engine as they came, which saves it a table and a join.
    Other types might not compare equal after that trip, so the engine numbers those groups again.
    """

    def __init__(
        self, rows: Rows, found: pa.Table, aliases: Sequence[str], stage: Callable[[], str]
    ) -> None:
        """`found` has the groups in order, and `stage` makes their table in the engine."""
        self._session, self._stage = rows.session, stage
        self._found = found.select([*aliases, "group_id"])
        self.are_plain = are_numbers_or_text(rows, aliases) and all(
            any(test(type_) for test in _PLAIN) for type_ in self._found.schema.types
        )

    @cached_property
    def table(self) -> str:
        """The name of a table with each group's keys and its `group_id`."""
        return self._session.put("groups", self._found) if self.are_plain else self._stage()

    def of(self, groups: Ints) -> dict[str, pa.ChunkedArray]:
        """Columns that name some groups: `group_id`, and the keys too if they are plain."""
        taken = (self._found if self.are_plain else self._found.select(["group_id"])).take(groups)
        return dict(zip(taken.column_names, taken.columns, strict=True))
