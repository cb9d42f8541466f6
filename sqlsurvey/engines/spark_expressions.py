"""Check that a user's text is one row-level expression, by its tokens and Spark's analysis."""

import re
from collections.abc import Sequence
from typing import Any

from sqlsurvey.engines.duckdb_parser import ParseError
from sqlsurvey.engines.expressions import MAX_LENGTH, enclose, refuse_part
from sqlsurvey.engines.templates import quote
from sqlsurvey.errors import QueryError

# Spark calls most of these deterministic, since they are constant within one query.
_UNSTEADY = re.compile(
    r"(curdate|current_\w+|java_method|localtime(stamp)?|now|(try_)?reflect)\(\)?"
    r"|unix_timestamp\(\)|current_(date|time|timestamp)"
)
_NOT_ROW_LEVEL = {
    "Aggregate": "an aggregate",
    "Window": "a window function",
    "Generate": "a function that makes new rows",
    ":": "a subquery",
}
"""The plan steps that look beyond one row, by how their lines start in a printed plan."""
_QUOTED = re.compile(
    r"""\b[rR]'[^']*'|'(?:[^'\\]|\\.)*'|(?P<ticked>`(?:[^`]|``)*`)|--[^\n]*|/\*.*?\*/|"(?P<name>(?:[^"]|"")*)\"""",
    re.DOTALL,
)
"""Raw and plain text, a name in backticks, comments, and a name in double quotes."""
_PART = r"`(?:[^`]|``)*`|\w+"
_NAME = re.compile(rf"(?:{_PART})(?:\s*\.\s*(?:{_PART}))*(?P<call>\s*\(\s*\)?)?")


def with_backticks(text: str) -> str:
    """Respell each name in double quotes, which Spark would take for text."""

    def respelled(found: re.Match[str]) -> str:
        name = found["name"]
        return found[0] if name is None else quote(name.replace('""', '"'), "spark")

    return _QUOTED.sub(respelled, text)


def with_double_quotes(text: str) -> str:
    """The inverse of `with_backticks`."""

    def respelled(found: re.Match[str]) -> str:
        name = found["ticked"]
        return found[0] if name is None else quote(name[1:-1].replace("``", "`"))

    return _QUOTED.sub(respelled, text)


def row_level_names(text: str, columns: Sequence[str], spark: Any) -> list[tuple[str, ...]]:
    """The `columns` that one expression names, and any unknown name, each as its dotted parts.

    The columns' types are not known yet, so `require_row_level` finishes the check.
    """
    from pyspark.errors import AnalysisException, ParseException

    if len(text) > MAX_LENGTH:
        raise QueryError(f"An expression is longer than {MAX_LENGTH:,} characters.")
    if "${" in text:
        refuse_part(text, "${…}, which Spark replaces with a setting")
    sql, known, names = with_backticks(text), {name.lower() for name in columns}, []
    # Comments go, and texts are emptied.
    code = _QUOTED.sub(lambda found: found["ticked"] or (" " if found[0][0] in "-/" else "''"), sql)
    for found in _NAME.finditer(code):
        parts = _parts(found[0])
        last = parts[-1].lower() + "".join((found["call"] or "").split())
        if parts[0].lower() in known and not found["call"] and not found[0].isdigit():
            names.append(parts)
        elif _UNSTEADY.fullmatch(last) and (found["call"] or len(parts) == 1):
            refuse_part(text, f"{parts[-1]}(), whose value is not fixed by the data")
        elif last == "identifier(":
            refuse_part(text, "IDENTIFIER")
    if re.search(r"(^|[(,])\s*\*", _QUOTED.sub("_", code)):
        refuse_part(text, "*")
    stand_ins = (f"NULL AS {quote(name, 'spark')}" for name in {n[0].lower(): 0 for n in names})
    try:
        # Only one expression parses both bare and in brackets: `a) + (b` fails bare.
        _ = spark.range(1).selectExpr("1", *stand_ins).selectExpr(sql, enclose(sql)).schema
    except ParseException as error:
        raise ParseError(str(error).strip().partition(" SQLSTATE")[0].rstrip(".")) from None
    except AnalysisException as error:  # Other faults are reported with the columns' own types.
        if (error.getCondition() or "").startswith("UNRESOLVED_COLUMN"):
            names.append(_parts((error.getMessageParameters() or {})["objectName"]))
    return list(dict.fromkeys(names))


def require_row_level(plan: str) -> None:
    """Raise if a step looks beyond one row, in the printed plan of a WITH query.

    The query's first step is passed over, since it holds the plan of the user's DataFrame.
    """
    steps = "".join(plan.partition("\n== ")[0].split("\n:- CTERelationDef")[2:])
    for step, what in _NOT_ROW_LEVEL.items():
        if re.search(rf"^[: ]  [ +-]*{step} ", steps, re.MULTILINE):
            raise QueryError(f"it uses {what}, but must depend on one row alone.")


def _parts(name: str) -> tuple[str, ...]:
    parts = re.findall(_PART, name)
    return tuple(part[1:-1].replace("``", "`") if part[0] == "`" else part for part in parts)
