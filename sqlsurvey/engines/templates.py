"""Render the queries of `sql_templates/` in an engine's dialect."""

import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

Dialect = str
"""The name of an engine's file of macros in `engines/dialects/`."""

_PACKAGE = Path(__file__).parent.parent
_LONGEST_SUM = 20
_QUOTED_OR_NEW_LINE = re.compile(r"""(--.*|'[^']*'|"[^"]*"|`[^`]*`)|\n(?=.)""")


def quote(name: str, dialect: Dialect = "duckdb") -> str:
    """A name as an SQL identifier, whatever characters it holds."""
    mark = str(dialect_macros(dialect).name_mark)
    return mark + name.replace(mark, mark * 2) + mark


def number(value: float) -> str:
    """A number as an SQL literal that is a double, where `0.1` would be a decimal."""
    text = repr(float(value))
    return text if "e" in text else re.sub(r"\.0$", "", text) + "e0"


def literal(value: object) -> str:
    """Text, a number or a list of them in DuckDB's SQL, for a query that can have nothing bound."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, str):
        return "'" + value.replace("'", "''").replace("\0", "' || chr(0) || '") + "'"
    if isinstance(value, float):
        return number(value)
    return (
        "NULL" if value is None else str(value) if isinstance(value, int) else literal(str(value))
    )


@cache
def _environment(dialect: Dialect) -> jinja2.Environment:
    # A wheel holds the templates inside the package; a checkout holds them beside it.
    inside = _PACKAGE / "sql_templates"
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(
            inside if inside.is_dir() else _PACKAGE.parent / inside.name
        ),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters["quote"] = lambda name: quote(name, dialect)
    environment.filters["number"] = number
    environment.filters["literal"] = literal
    environment.filters["indented"] = _indented
    environment.globals["dialect"] = environment.get_template(
        f"engines/dialects/{dialect}.sql"
    ).module
    environment.globals["sql"] = environment.get_template("macros.sql").module
    return environment


def dialect_macros(dialect: Dialect) -> Any:
    """The macros of `dialects/`, for the pieces of SQL that Python puts together."""
    return _environment(dialect).globals["dialect"]


def added(parts: Sequence[str], separator: str = " + ") -> str:
    """The SQL for a sum. A long one is bracketed, since engines limit an expression's depth."""
    if len(parts) <= _LONGEST_SUM:
        return separator.join(parts) or "0e0"
    half = len(parts) // 2
    return f"({added(parts[:half], separator)}){separator}({added(parts[half:], separator)})"


def comment(text: str) -> str:
    """A user's text made safe for a comment: one short line of letters, digits and a few signs."""
    return " ".join(re.sub(r"[^\w.,()<>=+*/-]", " ", text[:200]).split())


def _indented(step: str) -> str:
    """A step of a WITH clause, indented except inside quotes, where text may span lines.

    Steps that hold the user's own SQL are written indented already, and are left alone.
    """
    if step.startswith("    "):
        return step
    return "    " + _QUOTED_OR_NEW_LINE.sub(lambda found: found[1] or "\n    ", step)


def render(template: str, dialect: Dialect, /, **context: Any) -> str:
    """The text of `sql_templates/<template>.sql`."""
    return _environment(dialect).get_template(f"{template}.sql").render(context).strip("\n")
