"""Make the benchmarks' data. A size always gives the same rows."""

import subprocess
import sys
from pathlib import Path

REPLICATES = [f"w{number}" for number in range(1, 81)]
NHANES = Path(__file__).resolve().parent.parent / "examples" / "nhanes.csv"
NHANES_ROWS = 8591


def draw(name: str, choices: int) -> str:
    """SQL for a whole number below `choices`, fixed by the row number `i` and by `name`."""
    return f"(hash(hash(i) // 3 + hash('{name}') // 3) % {choices})::INTEGER"


def _answers(rows: int) -> str:
    # Files under 40,000 rows have fewer areas, so that none is nearly empty.
    areas = 2000 if rows >= 40_000 else max(2, rows // 50)
    return f"""{draw("state", 50)} AS state,
        {draw("area", areas)} AS area,
        {draw("job", 12)} AS job,
        round(20000 + {draw("pay", 60000)}::DOUBLE * {draw("part", 1000)} / 1000) AS income,
        18 + {draw("age", 70)} AS age,
        CASE WHEN {draw("asked", 20)} > 0 THEN (200 + {draw("bmi", 151)}) / 10 END AS bmi,
        10 + {draw("hours", 41)}::DOUBLE AS hours"""


def clustered(rows: int) -> str:
    """Up to 500 strata, each of 8 clusters out of 40, each of 25 blocks out of 100."""
    blocks = 200 * max(1, min(500, rows // 2000))
    return f"""SELECT block // 200 AS stratum, block // 25 AS psu, block,
        40 AS psus, 100 AS blocks, {4 * (rows // blocks + 1)} AS people,
        (5000 + {draw("w", 10000)}) / 100 AS w, {_answers(rows)}
        FROM (SELECT i, (i * {blocks} // {rows})::INTEGER AS block FROM range({rows}) t(i))"""


def shuffled(rows: int) -> str:
    """The same in no order, with ids that are text."""
    return f"""SELECT * REPLACE ('s' || stratum AS stratum, 'c' || psu AS psu)
        FROM ({clustered(rows)}) ORDER BY hash(income, w, bmi, block)"""


def replicated(rows: int) -> str:
    """Whole-number weights with 80 replicates, as in the American Community Survey."""
    columns = (f"w * (300 + {draw(name, 1401)}) // 1000 AS {name}" for name in REPLICATES)
    return f"""SELECT w, {_answers(rows)}, {", ".join(columns)}
        FROM (SELECT i, 20 + {draw("w", 200)} AS w FROM range({rows}) t(i))"""


def nhanes(_rows: int) -> str:
    """A real survey, which has one size."""
    path = str(NHANES).replace("'", "''")
    return f"FROM read_csv('{path}', nullstr = ['', 'NA'])"


def saved(query: str, path: Path) -> Path:
    """Write a query's rows to `path`, unless it is there already."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f"partial-{path.name}")
        # In a process of its own, since a child's peak memory starts at its parent's.
        program = "import duckdb, sys; duckdb.execute(sys.argv[1], [sys.argv[2]])"
        command = [sys.executable, "-c", program, f"COPY ({query}) TO ?", str(partial)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        partial.rename(path)
    return path
