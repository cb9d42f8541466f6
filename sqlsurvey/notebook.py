"""The cell magic `%%sqlsurvey`, which `%load_ext sqlsurvey` adds to IPython."""

from functools import cache
from typing import Any

from sqlsurvey.connection import Connection, SqlResult, connect, require_distinct_names
from sqlsurvey.errors import QueryError
from sqlsurvey.survey import Survey


def load_ipython_extension(shell: Any) -> None:
    own = cache(connect)
    registered: dict[str, Survey] = {}

    def follow_surveys(variables: dict[str, Any]) -> None:
        """Register the variables that have changed, so that a cell's view can replace a survey."""
        surveys = {
            name: value
            for name, value in variables.items()
            if isinstance(value, Survey) and not name.startswith("_")
        }
        require_distinct_names(surveys)
        for name in registered.keys() - surveys.keys():
            del registered[name]
            own()._surveys.given.pop(name.lower(), None)
        for name, survey in surveys.items():
            if registered.get(name) is not survey:
                own().register(name, survey)
                registered[name] = survey

    def sqlsurvey(line: str, cell: str) -> SqlResult | None:
        """Run the cell as survey SQL, on the connection that follows `%%sqlsurvey` if any does.

        The notebook's surveys are tables, and its other variables are the values of `$name`.
        """
        variables = shell.user_ns
        database = variables.get(line.strip()) if line.strip() else own()
        if not isinstance(database, Connection):
            raise QueryError(f"{line.strip()} is not the name of a connection from connect.")
        if not line.strip():  # A connection of the user's own has the tables that they chose.
            follow_surveys(variables)
        return database.sql(cell, variables)

    shell.register_magic_function(sqlsurvey, "cell")
