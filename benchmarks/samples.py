"""Make the benchmarks' data. A size always gives the same rows."""

import subprocess
import sys
from pathlib import Path

NHANES = Path(__file__).resolve().parent.parent / "examples" / "nhanes.csv"
NHANES_ROWS = 8591


def numbered(prefix: str, count: int) -> tuple[str, ...]:
    return tuple(f"{prefix}{number}" for number in range(1, count + 1))


REPLICATES = numbered("w", 80)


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


def _uniform(name: str) -> str:
    return f"(({draw(name, 1_000_000)} + 0.5e0) / 1000000)"


def followed(rows: int) -> str:
    """The clustered rows, followed for 5 to 10 years, in days. About a quarter of them die."""
    death = f"ceil(-10000 * ln({_uniform('death')}) * exp((50 - age) / 40))"
    return f"""SELECT * EXCLUDE (i, death, last_seen),
        least(death, last_seen)::INTEGER AS days, (death <= last_seen)::INTEGER AS died
        FROM (SELECT *, {death} AS death, 1826 + {draw("seen", 1826)} AS last_seen
            FROM (SELECT *, row_number() OVER () AS i FROM ({clustered(rows)})))"""


def _bell(name: str) -> str:
    """SQL for a logistic variate with a standard deviation of about 1."""
    return f"(0.55 * ln(1 / {_uniform(name)} - 1))"


def _with_half_samples(rows: int, count: int, columns: list[str]) -> str:
    """Some columns, beside a weight and replicates that are 0.5 or 1.5 times it."""
    replicates = (f"w * (0.5 + {draw(name, 2)}) AS {name}" for name in numbered("w", count))
    return f"""SELECT w, {", ".join([*columns, *replicates])}
        FROM (SELECT i, 50 + 100 * {_uniform("w")} AS w FROM range({rows}) t(i))"""


def assessment(rows: int) -> str:
    """30 predictors, an outcome of 0 or 1, 10 plausible values and 80 replicates."""
    columns = [f"{_bell(name)} AS {name}" for name in numbered("x", 30)]
    columns.append(f"((x1 + x2 + x3) / 2 + 1.8 * {_bell('y')} > 0)::INTEGER AS y")
    columns += [f"x1 + {_bell('skill')} + {_bell(pv)} / 3 AS {pv}" for pv in numbered("pv", 10)]
    return _with_half_samples(rows, 80, columns)


def shares(rows: int) -> str:
    """50 skewed shares that add up to 1 in each row, an outcome and 40 replicates."""
    parts = {name: f"pow({_uniform(name)}, 8)" for name in numbered("x", 50)}
    columns = [f"{part} AS {name}" for name, part in parts.items()]
    columns += [f"{' + '.join(parts)} AS whole", f"1 + x1 + {_bell('y')} AS y"]
    scaled = ", ".join(f"{name} / whole AS {name}" for name in parts)
    unscaled = _with_half_samples(rows, 40, columns)
    return f"SELECT * EXCLUDE (whole) REPLACE ({scaled}) FROM ({unscaled})"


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
