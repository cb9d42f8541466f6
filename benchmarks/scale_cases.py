"""The cases of `scale.py`. Each makes its data, and gives the call to time and a check of it."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pyarrow.parquet as pq
from samples import clustered, draw, saved

from sqlsurvey import Design, Stage, Survey

CLUSTERS = Design(weight="w", strata="stratum", cluster="psu")
LOGISTIC = 'A logistic model of 15 coefficients, `memory_limit="500MB"`'


@dataclass(frozen=True)
class Case:
    title: str
    rows: int
    call: Callable[[], Any]
    check: Callable[[Any], None]
    """Raises unless the call's Arrow table is right."""


def _same(table: Any, expected: Any) -> None:
    for column in ("estimate", "se"):
        np.testing.assert_allclose(table[column], expected[column], rtol=1e-8, equal_nan=False)


def _copied(copies: int, scale: float, folder: Path) -> tuple[Path, Path, int]:
    """A file, a folder of copies of it, and the rows in that folder."""
    each = max(2000, round(2_000_000 * scale))
    one = saved(clustered(each), folder / "one.parquet")
    (many := folder / "copies").mkdir()
    for number in range(copies):
        shutil.copy(one, many / f"{number}.parquet")
    return one, many, each * copies


def rows(copies: int, scale: float, folder: Path) -> Case:
    """Copying every row inside its cluster changes neither a mean nor its standard error."""
    one, many, count = _copied(copies, scale, folder)

    def means(source: Path) -> Any:
        survey = Survey(source, CLUSTERS, memory_limit="500MB")
        return survey.mean(["income", "age", "bmi", "hours"], by="state")

    def check(table: Any) -> None:
        expected = means(one).to_arrow()
        _same(table, expected)
        np.testing.assert_array_equal(table["n"], copies * expected["n"].to_numpy())

    title = '4 means by 50 domains, `memory_limit="500MB"`'
    return Case(title, count, lambda: means(many), check)


def _fit(source: Path, hours: str = "hours") -> Any:
    survey = Survey(source, CLUSTERS, memory_limit="500MB")
    return survey.regress(f"income > 40000 ~ age + bmi + {hours} + C(job)", family="logistic")


def logistic(scale: float, folder: Path) -> Case:
    """Nor does copying every row change a coefficient or its standard error."""
    one, many, count = _copied(100, scale, folder)
    return Case(LOGISTIC, count, lambda: _fit(many), lambda t: _same(t, _fit(one).to_arrow()))


def logistic_on(file: Path) -> Case:
    """At the right coefficients, the weighted residuals times any term sum to zero."""
    hours = "worked" if "worked" in pq.read_schema(file).names else "hours"
    terms = ["1", "age", "bmi", hours, *(f"(job = {job})::INTEGER" for job in range(1, 12))]

    def check(table: Any) -> None:
        fitted = zip(table["estimate"].to_pylist(), terms, strict=True)
        log_odds = " + ".join(f"{coefficient:.17e} * {term}" for coefficient, term in fitted)
        residual = f"(income > 40000)::INTEGER - 1 / (1 + exp(-({log_odds})))"
        sums = ", ".join(f"sum(r * {term}) / sum(abs(r * {term}))" for term in terms)
        query = f"SELECT {sums} FROM (SELECT *, w * ({residual}) AS r FROM read_parquet(?))"
        with duckdb.connect() as connection:
            connection.execute("SET enable_progress_bar = false")
            scores = connection.execute(query, [str(file)]).fetchall()[0]
        np.testing.assert_allclose(scores, 0, atol=1e-8)
        assert np.all(table["se"].to_numpy() > 0)

    return Case(LOGISTIC, pq.read_metadata(file).num_rows, lambda: _fit(file, hours), check)


def domains(scale: float, folder: Path) -> Case:
    """Domains from all along the table match a call for those alone."""
    count = max(100, round(1_000_000 * scale))
    query = f"""SELECT i * 100 // {5 * count} AS stratum, {draw("psu", 8)} AS psu,
        i % {count} AS place, 50 + {draw("w", 100)} AS w, {draw("y", 10**6)} AS y
        FROM range({5 * count}) t(i)"""
    survey = Survey(saved(query, folder / "domains.parquet"), CLUSTERS)

    def check(table: Any) -> None:
        np.testing.assert_array_equal(table["place"], np.arange(count))
        step = count // 20
        few = survey.mean("y", by="place", where=f"place % {step} = 0")
        _same(table.take(np.arange(0, count, step)), few.to_arrow())

    title = f"A mean by {count:,} domains"
    return Case(title, 5 * count, lambda: survey.mean("y", by="place"), check)


def strata(scale: float, folder: Path) -> Case:
    """With two clusters, a stratum's variance is the squared difference of their totals."""
    count = max(10, round(100_000 * scale))
    query = f"""SELECT i // 20 AS stratum, i // 10 AS psu, 50 + {draw("w", 100)} AS w,
        {draw("y", 1000)}::DOUBLE AS y FROM range({20 * count}) t(i)"""
    path = saved(query, folder / "strata.parquet")

    def check(table: Any) -> None:
        data = pq.read_table(path)
        totals = np.bincount(data["psu"], data["w"].to_numpy() * data["y"].to_numpy())
        error = np.linalg.norm(totals[::2] - totals[1::2])
        _same(table, {"estimate": [totals.sum()], "se": [error]})

    title = f"A total over {count:,} strata"
    return Case(title, 20 * count, lambda: Survey(path, CLUSTERS).total("y"), check)


def variables(scale: float, folder: Path) -> Case:
    """The first variable and the last match a call for those two."""
    count = max(2000, round(500_000 * scale))
    names = [f"y{number}" for number in range(max(3, round(200 * scale)))]
    columns = ", ".join(f"nullif({draw(name, 100)}, 0) AS {name}" for name in names)
    query = f"""SELECT i * 100 // {count} AS stratum, i * 800 // {count} AS psu,
        50 + {draw("w", 100)} AS w, {columns} FROM range({count}) t(i)"""
    survey = Survey(saved(query, folder / "variables.parquet"), CLUSTERS)

    def check(table: Any) -> None:
        assert table["variable"].to_pylist() == names
        _same(table.take([0, len(names) - 1]), survey.mean([names[0], names[-1]]).to_arrow())

    return Case(f"{len(names)} means in one call", count, lambda: survey.mean(names), check)


def joint(scale: float, folder: Path) -> Case:
    """The joint probabilities of a simple random sample give that design's variance."""
    units = max(10, round(2000 * scale))
    query = f"""SELECT i // 100 AS psu, 0.2::DOUBLE AS p, {draw("y", 1000)} AS y
        FROM range({100 * units}) t(i)"""
    path = saved(query, folder / "units.parquet")
    query = f"""SELECT a AS cluster_a, b AS cluster_b,
        0.2::DOUBLE * {units - 1} / {5 * units - 1} AS probability
        FROM range({units}) s(a), range({units}) t(b) WHERE a < b"""
    pairs = saved(query, folder / "pairs.parquet")
    design = Design(stages=[Stage(cluster="psu", probability="p", joint=pairs)])

    def check(table: Any) -> None:
        data = pq.read_table(path)
        totals = 5 * np.bincount(data["psu"], data["y"])
        error = np.sqrt((1 - 0.2) * units * totals.var(ddof=1))
        _same(table, {"estimate": [totals.sum()], "se": [error]})

    title = f"A total over {units:,} units with joint probabilities"
    return Case(title, 100 * units, lambda: Survey(path, design).total("y"), check)


CASES: dict[str, Callable[[float, Path], Case]] = {
    "rows": partial(rows, 10),
    "more-rows": partial(rows, 100),
    "logistic": logistic,
    "domains": domains,
    "strata": strata,
    "variables": variables,
    "joint": joint,
}
