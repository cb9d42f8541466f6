"""Run or compile a SQL script that estimates from surveys."""

from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.errors import QueryError, argument
from sqlsurvey.survey import Survey
from sqlsurvey.surveysql.scripts.script import Script
from sqlsurvey.surveysql.scripts.statements import split


def run_sql(script: str, /, *, connection: Any = None, **surveys: Survey) -> pa.Table | None:
    """Run a script in DuckDB's SQL, in which a SELECT that aggregates a survey estimates.

    `se`, `cv`, `ci_low`, `ci_high`, `moe`, `df`, `deff`, `deft`, `n`, `weighted_n` and `p_value`
    take an estimate, and work wherever an aggregate does. Views, WITH and joins keep the design.

    Args:
        script: The text of one or more statements.
        connection: A DuckDB connection, for its tables. The default is a new database in memory.
        **surveys: Each is a table under its name. A script can also open one with `survey(…)`.

    Returns:
        The last statement's rows, or None if it has none.

    Example:
        run_sql("SELECT race, avg(HI_CHOL), se(avg(HI_CHOL)) FROM s GROUP BY race", s=nhanes)
    """
    statements, rows = split(script), None
    with Script.open(connection, _datasets(surveys)) as running:
        for statement in statements:
            rows = running.run(statement)
    return rows


def compile_sql(script: str, /, *, connection: Any = None, **surveys: Survey) -> str:
    """Turn views and one last SELECT into a single plain SELECT that needs only DuckDB.

    The SELECT reads the same source and holds no value from the rows, so it suits later data too.

    Args:
        script: The text of any views and macros, and then the SELECT. A table may be written as
            dbt's `{{ ref('x') }}` or `{{ source('a', 'x') }}`.
        connection: A DuckDB connection, for its tables. The default is that of the surveys.
        **surveys: As for `run_sql`.
    """
    from sqlsurvey.surveysql.scripts.compiled import compiled

    datasets = _datasets(surveys)
    connections = (getattr(dataset.engine, "connection", None) for dataset in datasets.values())
    with Script.open(
        next((one for one in (connection, *connections) if one is not None), None), datasets
    ) as opened:
        return compiled(opened, script)


def _datasets(surveys: Mapping[str, object]) -> dict[str, Dataset]:
    found = {}
    for name, survey in surveys.items():
        if not isinstance(survey, Survey):
            raise QueryError(
                f"{name} takes a Survey, not a {type(survey).__name__}. Register other tables "
                "on a DuckDB connection, and give that as " + argument("connection") + "."
            )
        found[name] = survey._dataset
    return found
