"""The form in which a database keeps a view that reads a survey.

The database has a view of the same name and columns, which raises an error if any row is read. So
a client without sqlsurvey can't take the survey for plain rows. That view's SQL also holds the real
definition, as JSON in a string. Unlike a comment, this outlasts EXPORT and IMPORT.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass

from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.engines.templates import render
from sqlsurvey.errors import DataError

VERSION = 1
NEEDS_SQLSURVEY = "This view reads a survey. Query it through sqlsurvey, which applies its design."
_OPENING = """'{"sqlsurvey": """


@dataclass(frozen=True)
class StoredView:
    sql: str
    """The query, with absolute paths and with no parameter, variable or design file left open."""
    column_aliases: Sequence[str]

    def placeholder(self, columns: Sequence[str]) -> str:
        """The query that the database keeps."""
        definition = {"sqlsurvey": VERSION, "sql": self.sql, "columns": list(self.column_aliases)}
        context = {"definition": json.dumps(definition), "message": NEEDS_SQLSURVEY}
        return render("surveysql/scripts/stored_view", "duckdb", columns=columns, **context)


def is_stored(definition: str | None) -> bool:
    """True if a view's SQL, as the database gives it, is a placeholder."""
    return bool(definition and _OPENING in definition and NEEDS_SQLSURVEY in definition)


def stored_view(name: str, definition: str) -> StoredView:
    """The view that a placeholder holds."""
    texts = [text for _, text in parser().tokens(definition) if text.startswith(_OPENING)]
    try:
        found = json.loads(texts[-1][1:-1].replace("''", "'"))
        if found["sqlsurvey"] > VERSION:
            raise DataError(f"The view {name} was stored by a later release. Upgrade sqlsurvey.")
        return StoredView(found["sql"], found["columns"])
    except (ValueError, LookupError, TypeError):
        raise DataError(f"The view {name} is damaged. Create it again.") from None
