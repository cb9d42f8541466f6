"""The command that lists a source's columns."""

import argparse
from collections.abc import Mapping
from contextlib import closing
from typing import TYPE_CHECKING, Any

from sqlsurvey.cli.opening import resources, source
from sqlsurvey.cli.streams import check_output, deliver_plain

if TYPE_CHECKING:
    from sqlsurvey.data.relation import Relation, ScannedTable
    from sqlsurvey.engines.base import Session

_TYPES = {"integer": "number", "float": "number", "decimal": "number", "null": "empty"}
"""The listing's name for an engine's type, where the two differ. `--types` uses these names."""


def columns(arguments: argparse.Namespace) -> None:
    """Print or save a row for each column. A text file is read whole, since types need that."""
    import pyarrow as pa

    from sqlsurvey.data.opening import connect

    engine, relation = connect(source(arguments), **resources(arguments))
    with closing(engine), engine.session() as session:
        check_output(arguments, relation.paths)
        rows = _described(session, relation)
    deliver_plain(pa.Table.from_pylist(rows), _listing(rows), arguments, relation.paths)


def _described(session: "Session", relation: "Relation") -> list[dict[str, Any]]:
    from sqlsurvey.data.relation import UnclearColumn

    names, scan = list(relation.columns), None
    while scan is None:
        try:
            scan = relation.scan(session, names)
        except UnclearColumn as error:
            if error.column not in names:
                raise
            names.remove(error.column)
    kinds = session.schema("data/rows", table=scan.table, columns=names)
    types = {}
    for own in (
        session.records("data/column_types", table=scan.table, columns=names) if names else ()
    ):
        kind, exact = kinds[own["column_name"]], own["column_type"].lower().partition("(")[0]
        types[own["column_name"]] = exact if kind == "other" else _TYPES.get(kind, kind)
    rows, documentation = [], relation.documentation
    for name in relation.columns:
        title, labels = documentation.get(name) or ("", _in_use(session, scan, name))
        rows.append(
            {
                "name": name,
                "type": types.get(name, "unclear"),
                "label": title or None,
                "value_labels": _codes(labels) or None,
            }
        )
    return rows


def _in_use(session: "Session", scan: "ScannedTable", name: str) -> dict[Any, str]:
    """The labels that a column's values are shown with. A padded code's spelling is no label."""
    if scan.labels.get(name) in (None, scan.ids.get(name)):
        return {}
    found = session.fetch("data/value_texts", copied=[(scan.table, name, scan.labels[name])])
    return {row["value"]: row["text"] for row in found.sort_by("value").to_pylist()}


def _codes(labels: Mapping[Any, str]) -> str:
    from sqlsurvey.basics.matching import spelling

    pairs = ((spelling(code), label) for code, label in labels.items())
    return "; ".join(f"{code} = {label}" for code, label in pairs if label not in (code, None))


def _listing(rows: list[dict[str, Any]]) -> str:
    """The rows as aligned text, without the fields that are empty in all."""
    from sqlsurvey.report.characters import cells, printable

    fields = [[key, *(printable(row[key] or "") for row in rows)] for key in rows[0]]
    fields = [field for field in fields if any(field[1:])]
    widths = [max(map(cells, field)) for field in fields]
    return "\n".join(
        "  ".join(t + " " * (w - cells(t)) for t, w in zip(line, widths, strict=True)).rstrip()
        for line in zip(*fields, strict=True)
    )
