"""Run or compile a SQL script that estimates from surveys."""

import os
from typing import Any, Literal

import pyarrow as pa

from sqlsurvey.connection import Connection
from sqlsurvey.engines.postgres import is_postgres
from sqlsurvey.errors import QueryError
from sqlsurvey.survey import Survey


def run_sql(script: str, /, *, connection: Any = None, **surveys: Survey) -> pa.Table | None:
    """Run a script in DuckDB's SQL, in which a SELECT that aggregates a survey estimates.

    `se`, `cv`, `ci_low`, `ci_high`, `moe`, `df`, `deff`, `deft`, `n`, `weighted_n` and `p_value`
    take an estimate, and work wherever an aggregate does. Views, WITH and joins keep the design.

    Args:
        script: The text of one or more statements.
        connection: A DuckDB connection, for its tables. The default is a new database in memory.
            With a PostgreSQL URL or connection, `survey(table)` opens the server's table.
        **surveys: Each is a table under its name. A script can also open one with `survey(…)`.

    Returns:
        The last statement's rows, or None if it has none.

    Example:
        run_sql("SELECT race, avg(HI_CHOL), se(avg(HI_CHOL)) FROM s GROUP BY race", s=nhanes)
    """
    with Connection(_database(connection), False, surveys) as database:
        rows = database.sql(script)
    return None if rows is None else rows.to_arrow()


def compile_sql(
    script: str,
    /,
    *,
    connection: Any = None,
    dialect: Literal["duckdb", "postgres", "spark"] = "duckdb",
    **surveys: Survey,
) -> str:
    """Turn views and one last SELECT into a single plain SELECT that needs no Python.

    The SELECT reads the same source and holds no value from the rows, so it suits later data too.

    Args:
        script: The text of any views and macros, and then the SELECT. A table may be written as
            dbt's `{{ ref('x') }}` or `{{ source('a', 'x') }}`.
        connection: A DuckDB connection, or a PostgreSQL URL or connection, for its tables. The
            default is that of the surveys.
        dialect: The engine that is to run the SELECT. For a server, a DuckDB table or a Spark
            DataFrame can stand for the server's table of the same name and columns.
        **surveys: As for `run_sql`.
    """
    from sqlsurvey.surveysql.scripts.compiled import compiled

    engines = (one._dataset.engine for one in surveys.values() if isinstance(one, Survey))
    connections = (getattr(engine, "connection", None) for engine in engines)
    connection = next((one for one in (connection, *connections) if one is not None), None)
    with (
        Connection(_database(connection), False, surveys) as database,
        database._script() as opened,
    ):
        return compiled(opened, script, dialect)


def _database(connection: Any) -> Any:
    if isinstance(connection, str | os.PathLike) and not is_postgres(connection):
        raise QueryError(
            "connection takes a DuckDB connection or a PostgreSQL URL. To open a file, use "
            "connect(path)."
        )
    return ":memory:" if connection is None else connection
