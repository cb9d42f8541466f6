"""SQL that reads files with no Python, for a compiled query.

The SQL fixes the columns' names and types as they were at compile time, and stops with an error if
later files differ.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from sqlsurvey.basics.filenames import split_glob
from sqlsurvey.data.files.paths import NULL_PARTITIONS, Files, LocalFile, exact_pattern
from sqlsurvey.data.relation import ScannedTable, not_standalone
from sqlsurvey.data.text.cells import CellColumn, value_sql
from sqlsurvey.data.text.layout import Layout
from sqlsurvey.data.text.lines import MAX_LINE
from sqlsurvey.data.text.spelling import EITHER, FORMS, NUMBERS, POINT, SIGNS, SPACES_SQL, Marks
from sqlsurvey.engines.base import Session
from sqlsurvey.engines.templates import literal, quote
from sqlsurvey.errors import DataError


def _file_patterns(session: Session, found: Files) -> tuple[list[str], list[str]]:
    """Globs for the files as the user named them, and checks on what they will match later."""
    files = {file.path.resolve() for file in found.files if isinstance(file, LocalFile)}
    if len(files) < len(found.files) or found.options.member:
        raise not_standalone(found.name, "it is remote, zipped or picked by member")
    path = found.options.path
    given = [os.fsdecode(one) for one in (path if isinstance(path, list | tuple) else [path])]
    suffixes = {file.suffix for file in files}
    patterns, checks = [], []
    for text in given:
        place = Path(text if os.path.lexists(text) else os.path.expanduser(text))
        if place.is_file():
            patterns.append(exact_pattern(place))
            continue
        root, rest = (
            (place, Path("**", f"*{min(suffixes)}")) if place.is_dir() else split_glob(place)
        )
        patterns.append(str(Path(exact_pattern(root), rest)))
        start = len(str(root)) + 1 if root.parts else 1
        checks.append(
            session.render("surveysql/compiling/hidden_files", pattern=patterns[-1], start=start)
        )
    matched = session.fetch("surveysql/compiling/files", patterns=patterns)["file"].to_pylist()
    if sorted(Path(one).resolve() for one in matched) != sorted(files):
        raise not_standalone(
            found.name,
            "DuckDB would find other files there than sqlsurvey did. Name just the data, as in "
            "'folder/*.parquet', and open the survey again",
        )
    return patterns, checks


def parquet_rows(
    session: Session,
    found: Files,
    names: Sequence[str],
    folders: Sequence[CellColumn],
    scan: ScannedTable,
) -> tuple[ScannedTable, list[str]]:
    """SQL for the Parquet files' columns `names`, and the folders' keys as typed in `scan`."""
    patterns, checks = _file_patterns(session, found)
    cells = {f"stored_{n}": quote(name) for n, name in enumerate(names)}
    keys = [(column, _folder_cell(column.name), None) for column in folders]
    stored = dict(zip(names, cells, strict=True))
    return _rows(session, cells, stored, keys, scan, text=None, patterns=patterns), checks


def text_rows(
    session: Session,
    found: Files,
    layouts: Sequence[Layout],
    marks: Sequence[Marks],
    columns: Sequence[CellColumn],
    folders: Sequence[CellColumn],
    scan: ScannedTable,
) -> tuple[ScannedTable, list[str]]:
    """SQL for the text files' `columns` and the folders' keys, typed and spelled as in `scan`."""
    header, delimiter = layouts[0].header, layouts[0].delimiter
    if any(type(one) is not Layout or one.file.is_packed() for one in layouts):
        raise not_standalone(found.name, "it is a workbook, of fixed width or compressed")
    if any(one.encoding != "utf-8" for one in layouts):
        raise not_standalone(found.name, "its encoding is not UTF-8")
    ways = {(one.header.names, one.delimiter, one.header.line) for one in layouts}
    if len(ways) > 1 or len({mark.decimal for mark in marks}) > 1:
        raise not_standalone(found.name, "its files differ in their columns or their layout")
    irregular = not_standalone(found.name, "its header or its lines are irregular")
    if not all(one.simple_header for one in layouts):
        raise irregular
    patterns, checks = _file_patterns(session, found)
    text = {
        "patterns": patterns,
        "skip": header.line - 1,
        "delimiter": ord(delimiter),
        "max_line": MAX_LINE,
        "fields": [f"field_{position}" for position in range(len(header.names))],
    }
    mark = replace(marks[0], certain=all(one.certain for one in marks))
    own = [(c, _trimmed(f"field_{header.names.index(c.name)}"), mark) for c in columns]
    keys = [(column, _folder_cell(column.name), None) for column in folders]
    compiled = _rows(session, {}, {}, [*own, *keys], scan, text=text, spaces=SPACES_SQL)
    try:
        [first] = session.records("surveysql/compiling/header", text=text)
        count = session.count(compiled.table)
    except DataError:
        raise irregular from None
    if count != session.count(scan.table):
        raise irregular
    return compiled, [
        *checks,
        session.render("surveysql/compiling/same_header", text=text, header=first),
    ]


def _rows(
    session: Session,
    cells: dict[str, str],
    values: dict[str, str],
    texts: Sequence[tuple[CellColumn, str, Marks | None]],
    scan: ScannedTable,
    **context: Any,
) -> ScannedTable:
    """A table of the files' rows, in two steps: `cells` reads fields, and `values` converts them.

    Each entry of `texts` adds a column to both: the column, the SQL of its raw cell, and the file's
    decimal marks, or None for a folder's key. Companion columns are named as in `scan`.
    """
    ids = dict(scan.ids)
    for column, cell, marks in texts:
        name, text = column.name, f"text_{column.position}"
        cells[text] = _uncoded(cell, column)
        values[name] = value = _value(column, marks or POINT, name in scan.labels, not marks)
        if name in scan.spellings:
            values[scan.spellings[name]] = f"CASE WHEN {value} IS NOT NULL THEN {text} END"
            # Later rows may have 1.10 beside 1.1.
            if "broken" in column.traits and not column.stated:
                ids[name] = scan.spellings[name]
    sql = session.render("surveysql/compiling/file_rows", cells=cells, columns=values, **context)
    return ScannedTable(f"(\n{sql}\n)", ids, scan.labels, spellings=scan.spellings, wide=scan.wide)


def _folder_cell(key: str) -> str:
    """SQL for the text that a row's `key=value` folder gives."""
    pattern = rf"(?i).*(?:^|[/\\]){re.escape(key)}=([^/\\]*)[/\\]"
    value = f"regexp_extract(filename, {literal(pattern)}, 1)"
    return f"CASE WHEN {value} NOT IN {literal(NULL_PARTITIONS)} THEN url_decode({value}) END"


def _trimmed(field: str) -> str:
    # Trimming is slow, and needless where both ends are visible characters.
    return (
        f"CASE WHEN regexp_full_match({field}, '[!-~](.*[!-~])?') THEN {field} "
        f"ELSE nullif(trim({field}, {SPACES_SQL}), '') END"
    )


def _uncoded(cell: str, column: CellColumn) -> str:
    """SQL that makes a missing-value code NULL. `9.000` is left to be compared as a number."""
    if not column.missing.pattern:
        return cell
    is_code = f"regexp_full_match({cell}, {literal(column.missing.pattern)})"
    return f"CASE WHEN NOT {is_code} OR {_has_form(cell, EITHER)} THEN {cell} END"


def _value(column: CellColumn, marks: Marks, keeps_padding: bool, from_folder: bool) -> str:
    """SQL for a cell's value, which stops the query unless the cell fits the column's type."""
    type_, text = (
        column.type([marks] * (max(column.by_file, default=0) + 1)),
        f"text_{column.position}",
    )
    if type_ == "VARCHAR":
        whole = f"nfc_normalize({text})"
        return text if from_folder else whole if column.keeps_na else f"nullif({whole}, 'NA')"
    forms = {"NULL": [], "BOOLEAN": ["boolean"]}.get(type_)
    if forms is None:
        forms = [
            form
            for form in FORMS
            if form in NUMBERS
            and marks.fits(frozenset({form}))
            and (type_ == "DOUBLE" or marks.whole(frozenset({form})))
            and (type_, form) != ("BIGINT", "long_integer")
        ]
    tests = [_has_form(text, forms) if forms else "FALSE"]
    if forms and any(marks.is_ambiguous(column.traits | {form}) for form in EITHER):
        tests.append(f"NOT {_has_form(text, EITHER)}")
    if column.key and not (keeps_padding or column.stated):
        # As a group or an id, 06 would become one with 6.
        tests.append(f"NOT regexp_matches({text}, {literal(SIGNS['padded'])})")
    any_spelling = replace(column, storage=None, by_file={0: frozenset({"gap", "comma"})})
    said = (
        f"{literal(f'The column {column.name} has the value ')} || {text} || ', which does not "
        "fit the type that it had. Compile the query again.'"
    )
    return (
        f"CASE WHEN {' AND '.join(tests)} THEN {value_sql(any_spelling, type_, [marks])} "
        f"WHEN NOT {_has_form(text, ['missing'])} THEN error({said}) END"
    )


def _has_form(text: str, forms: Sequence[str]) -> str:
    return f"regexp_full_match({text}, {literal('|'.join(FORMS[form] for form in forms))})"
