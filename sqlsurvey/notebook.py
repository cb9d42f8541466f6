"""The cell magic `%%sqlsurvey`, which `%load_ext sqlsurvey` adds to IPython."""

from functools import cache
from typing import Any

from sqlsurvey.connection import Connection, SqlResult, connect
from sqlsurvey.errors import QueryError
from sqlsurvey.survey import Survey


def load_ipython_extension(shell: Any) -> None:
    own = cache(connect)

    def sqlsurvey(line: str, cell: str) -> SqlResult | None:
        """Run the cell as survey SQL, on the connection that follows `%%sqlsurvey` if any does.

        The notebook's surveys are tables, and its other variables are the values of `$name`.
        """
        variables = shell.user_ns
        database = variables.get(line.strip()) if line.strip() else own()
        if not isinstance(database, Connection):
            raise QueryError(f"{line.strip()} is not the name of a connection from connect.")
        # A connection of the user's own has the tables that they chose.
        for name, value in () if line.strip() else variables.items():
            if isinstance(value, Survey) and not name.startswith("_"):
                database.register(name, value)
        return database.sql(cell, variables)

    shell.register_magic_function(sqlsurvey, "cell")
