"""Explain a header that has one cell more, or one fewer, than every row under it."""

import re
from collections.abc import Sequence
from dataclasses import replace

from sqlsurvey.sources.text.header import Record, Table


def aligned(table: Table, lines: Sequence[str], delimiter: str) -> Table:
    """The table with its header and rows made equally wide, if the cause is certain.

    Otherwise it is returned as it is, and reading it will report the rows.
    """
    header, rows = table.header, table.rows
    widths = {len(row.cells) - len(header.cells) for row in rows}
    if widths == {-1} and not header.cells[-1]:
        return _remarked(table, "a delimiter ends the header", header=_trimmed(header))
    if widths != {1}:
        return table
    mark = re.escape(delimiter)
    starts = [lines[row.first_line - 1] for row in rows]
    # R quotes every name, and the row names too, though they are numbers.
    from_r = (
        re.fullmatch(f'"[^"]*"({mark}"[^"]*")*', lines[header.first_line - 1].rstrip())
        and all(re.match(f'"[0-9]+"{mark}', line) for line in starts)
        and len({row.cells[0] for row in rows}) == len(rows)
    )
    if any(row.cells[-1] for row in rows):
        named = header._replace(cells=["", *header.cells])
        return _remarked(table, "R's row names as column1", header=named) if from_r else table
    if from_r and any(re.search(f"{mark}[0-9]", line) for line in starts):
        return table  # These may be row names, and a last column that is empty.
    rows = list(map(_trimmed, rows))
    return _remarked(replace(table, trailing=True), "a delimiter ends each row", header, rows)


def _trimmed(record: Record) -> Record:
    return record._replace(cells=record.cells[:-1])


def _remarked(table: Table, remark: str, header: Record, rows: Sequence[Record] = ()) -> Table:
    return replace(table, header=header, rows=rows or table.rows, remarks=(*table.remarks, remark))
