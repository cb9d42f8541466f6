"""The floor: a plain GROUP BY over the same columns, with no standard errors and no checks."""

from functools import cache
from typing import Any

import duckdb
import pyarrow  # noqa: F401  DuckDB would import it inside the timed call.
from serving import BOUNDS, Job, serve


def connect() -> duckdb.DuckDBPyConnection:
    return duckdb.connect().execute("SET enable_progress_bar = false")


kept_connection = cache(connect)


def work(job: Job) -> Any:
    groups = [job["by"]] if job["by"] else list(job["groups"])
    if job["statistic"] == "proportion" or job["design"] == "post-stratified":
        groups.append("job")
    weight, summed = job["weight"], [name for name in job["variables"] if name not in groups]
    others = [name for name in job["columns"] if name not in (*groups, *summed, weight, "RIAGENDR")]
    columns = [
        *groups,
        f"sum({weight})",
        *(f"sum({weight} * {name}::DOUBLE)" for name in summed),
        *(f"max({name})" for name in others),
    ]
    path = job["path"].replace("'", "''")  # As a parameter, it would slow a small query.
    where = f"WHERE RIAGENDR < {next(BOUNDS)}" if job["further"] else ""
    query = f"SELECT {', '.join(columns)} FROM '{path}' {where} GROUP BY ALL"
    if job["further"]:
        return kept_connection().sql(query).to_arrow_table()
    with connect() as connection:
        return connection.sql(query).to_arrow_table()


if __name__ == "__main__":
    serve(["duckdb"], work, lambda job, result: [])
