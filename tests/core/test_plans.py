"""Each plan that is chosen for speed gives the figures of the plain one."""

import subprocess
import sys
from operator import itemgetter

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from score_samples import TABLE
from support import assert_rows, rows_of

from sqlsurvey import DataError, Design, DesignError, QueryError, Survey, SurveyWarning
from sqlsurvey.core import brackets

pytestmark = pytest.mark.exhaustive


CLUSTERS = Design("w", strata="h", cluster="c")


@pytest.fixture(scope="module")
def incomes():
    random, size = np.random.default_rng(5), 6_000
    y = np.round(random.lognormal(size=size), 2) - 0.5
    return pa.table(
        {
            "h": np.arange(size) // 600,
            "c": np.arange(size) // 30,
            "w": random.integers(0, 9, size),
            "g": random.choice(["a", "b", "rare"], size, p=[0.6, 0.39, 0.01]),
            "y": pa.array(y, mask=random.random(size) < 0.1),
        }
    )


@pytest.mark.parametrize(("margin", "tables"), [(0.1, 2), (-0.12, 3)], ids=["hit", "missed"])
def test_brackets_give_the_exact_quantiles(incomes, monkeypatch, margin, tables):
    def calls():
        survey = Survey(incomes, CLUSTERS)
        return [
            survey.quantile("y", [0, 0.1, 0.5, 0.9, 1], by="g"),
            survey.quantile("greatest(y, 0.4)", 0.3, where="g = 'a'"),
            survey.share_ratio("y + 1"),
        ]

    whole = calls()
    for name, value in {"LEAST_ROWS": 1_000, "RATE": 0.5, "MARGIN": margin}.items():
        monkeypatch.setattr(brackets, name, value)
    bracketed = calls()
    for found, expected in zip(bracketed, whole, strict=True):
        assert_rows(rows_of(found), rows_of(expected))
    assert bracketed[2].sql.count("CREATE TEMP TABLE cumulative") == tables
    assert whole[2].sql.count("CREATE TEMP TABLE cumulative") == 1


def test_brackets_do_not_hide_an_infinite_value(incomes, monkeypatch):
    monkeypatch.setattr(brackets, "LEAST_ROWS", 1_000)
    monkeypatch.setattr(brackets, "RATE", 0.2)
    with pytest.raises(DataError, match="infinite"):
        Survey(incomes, CLUSTERS).quantile("CASE WHEN y > 20 THEN 'inf'::DOUBLE ELSE y END")


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_a_remembered_design_lasts_only_as_long_as_its_file(tmp_path, suffix):
    path, table = tmp_path / f"sample.{suffix}", pa.table(TABLE).select(["h", "c", "w", "y", "g"])

    def save(rows):
        pq.write_table(rows, path) if suffix == "parquet" else rows.to_pandas().to_csv(path)

    save(table)
    survey = Survey(path, CLUSTERS)
    first, _, third = (survey.mean("y", by="g") for _ in range(3))
    assert "An earlier call counted the design" in third.sql
    assert_rows(rows_of(third), rows_of(first))

    save(table.slice(10))
    expected = rows_of(Survey(table.slice(10), CLUSTERS).mean("y"))
    for _ in range(3):
        assert_rows(rows_of(survey.mean("y")), expected)

    save(table.slice(50))
    for _ in range(3):
        with pytest.warns(SurveyWarning, match="one sampled unit"):
            survey.mean("y")

    save(table.set_column(2, "w", pa.array([-1.0, *TABLE["w"][1:]])))
    with pytest.raises(DesignError, match="negative"):
        survey.mean("y")


KEY_TYPES = {
    "text": "['', 'é', 'b '][k]",
    "float": "CAST(k / 10 AS FLOAT)",
    "unsigned": "18446744073709551000::UBIGINT + k::UBIGINT",
    "128 bits": "9007199254740993000000::HUGEINT + k",
    "128 bits unsigned": "9007199254740993000000::UHUGEINT + k::UHUGEINT",
    "zoned time": "CAST('0' || k || ':00:00+01' AS TIMETZ)",
    "decimal": "CAST(k / 10 AS DECIMAL(4, 1))",
    "nanoseconds": "make_timestamp_ns(1700000000000000000 + k)",
    "uuid": "CAST('00000000-0000-0000-0000-00000000000' || k AS UUID)",
    "enum": "CAST(['a', 'b', 'c'][k] AS ENUM('a', 'b', 'c'))",
}


@pytest.mark.parametrize("design", [CLUSTERS, Design("w", strata="h")], ids=["clusters", "rows"])
@pytest.mark.parametrize("key", KEY_TYPES.values(), ids=KEY_TYPES)
def test_a_key_of_any_type_finds_its_own_cells_again(incomes, design, key):
    survey = Survey(incomes, design).with_columns({"k": "nullif(c % 4, 0)"})
    figures = ["estimate", "se", "n"]
    for call in (survey.mean, survey.variance, survey.quantile):
        found = call("y", by={"k_": key}, where="h > 0").to_arrow().select(figures).to_pylist()
        each = [f"h > 0 AND k {test}" for test in ("= 1", "= 2", "= 3", "IS NULL")]
        apart = [call("y", where=one).to_arrow().select(figures).to_pylist()[0] for one in each]
        assert_rows(sorted(found, key=itemgetter("se")), sorted(apart, key=itemgetter("se")))


def test_an_enum_key_needs_no_pandas():
    code = """
import sys
class WithoutPandas:
    def find_spec(self, name, *_):
        if name == "pandas":
            raise ModuleNotFoundError(name, name=name)
sys.meta_path.insert(0, WithoutPandas())
from sqlsurvey import Design, Survey
rows = "SELECT i AS y, ['a', 'b'][i % 2 + 1]::ENUM('b', 'a') AS k FROM range(8) AS r(i)"
print(Survey(rows, Design(weight=1)).mean("y", by="k").to_arrow()["estimate"].to_pylist())
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[4.0, 3.0]\n"


@pytest.mark.parametrize(
    "condition", ["y > 0.5", "NOT (h BETWEEN 2 AND 4 OR g IN ('a', 'rare'))", "h <> c AND g = 'b'"]
)
def test_a_plain_condition_is_taken_for_one_without_asking_the_engine(incomes, condition):
    survey = Survey(incomes, CLUSTERS)
    asked = f"coalesce({condition})"
    for call in (lambda c: survey.proportion({"it": c}), lambda c: survey.total("y", where=c)):
        assert_rows(rows_of(call(condition)), rows_of(call(asked)))


def test_a_comparison_of_text_with_a_number_is_still_explained(incomes):
    with pytest.raises(QueryError, match="'g > h' can't be computed"):
        Survey(incomes, CLUSTERS).mean("y", where="g > h")
