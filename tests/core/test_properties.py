"""What must not change an answer, and ways of asking that must agree."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import options, samples
from support import MADE, assert_rows, design_from, only_row, rows_of, survey_of, survey_warnings

from sqlsurvey import Design, Stage, Survey

pytestmark = pytest.mark.exhaustive


few = settings(max_examples=settings().max_examples // 2)


def describe(source, design, **options):
    source = pa.table(source) if isinstance(source, dict) else source
    with survey_warnings(), Survey(source, design_from(design)) as survey:
        return rows_of(survey.describe(["y", "x"], **options))


def picked(rows, *names):
    return [{name: row[name] for name in names} for row in rows]


@few
@given(samples(), options, st.randoms(use_true_random=True))
def test_row_order_changes_nothing(sample, options, random):
    table, design = sample
    order = random.sample(range(len(table["y"])), len(table["y"]))
    shuffled = pa.table(table).take(order)
    assert_rows(describe(shuffled, design, **options), describe(table, design, **options))


@few
@given(samples())
def test_the_spelling_of_ids_changes_nothing(sample):
    # Joined as text, or read as numbers, these would collide.
    names = {"A": "1.1", "B": "1", "C": "", "D": "it's", 0: "1.10", 1: "1.1", 2: "01", 3: "1"}
    table, design = sample
    renamed = {
        name: [names.get(value) for value in values]
        for name, values in table.items()
        if name.startswith(("stratum", "unit"))
    }
    first, *later = design["stages"]
    if "joint" in first:
        pairs = [
            {key: value if key == "probability" else names[value] for key, value in pair.items()}
            for pair in first["joint"]
        ]
        first = first | {"joint": pairs}
    relabelled = describe(table | renamed, design | {"stages": [first, *later]}, by="g")
    assert_rows(relabelled, describe(table, design, by="g"))


@few
@given(samples(), st.sampled_from([-3, 1e-6, 1e12]))
def test_a_variables_scale_carries_through(sample, factor):
    table, design = sample
    scaled = {name: [v and v * factor for v in table[name]] for name in ("y", "x")}
    rows = describe(table | scaled, design, by="g")
    for row in rows:
        row["estimate"] = row["estimate"] and row["estimate"] / factor
        row["se"] = row["se"] and row["se"] / abs(factor)
    assert_rows(rows, picked(describe(table, design, by="g"), "estimate", "se", "deff", "df", "n"))


@few
@given(samples(), st.sampled_from(["sample", "domain"]))
def test_a_large_shift_leaves_a_means_error_alone(sample, deff):
    table, design = sample
    # Eighths survive the shift exactly, so any digit that is lost is lost by the estimator.
    table = table | {"y": [y and round(y * 8) / 8 for y in table["y"]]}
    shifted = {name: [v if v is None else v + 1e9 for v in table[name]] for name in ("y", "x")}
    means, moved = (describe(t, design, by="g", deff=deff)[::2] for t in (table, table | shifted))
    assert_rows(moved, picked(means, "se", "deff"), rel=1e-6)


@few
@given(
    samples(),
    st.sampled_from(["design", "domain", "strata"]),
    st.sampled_from(["sample", "domain"]),
)
def test_by_agrees_with_where(sample, df, deff):
    grouped = describe(*sample, by="g", df=df, deff=deff)
    filtered = describe(*sample, where="g = 'a'", df=df, deff=deff)
    assert_rows([row for row in grouped if row["g"] == "a"], filtered)


@few
@given(samples())
def test_a_domains_mean_is_a_ratio(sample):
    table, design = sample
    with survey_warnings(), Survey(pa.table(table), design_from(design)) as survey:
        mean = rows_of(survey.mean("y", where="keep"))
        # Under the other rules for lone units, a stratum's having valid rows matters.
        inside = "keep IS TRUE" if design["singleton"] == "zero" else "nullif(keep, false)"
        ratio = rows_of(survey.ratio(f"y * ({inside})::INTEGER", inside))
    assert_rows(ratio, picked(mean, "estimate", "se", "ci_low", "df"))


def test_a_large_shift_leaves_six_digits_where_the_clusters_nearly_agree():
    table = {"c": [1, 2, 2], "w": [3.1, 7, 7], "y": [1e9 + y for y in (1, 0, 2.0625)]}
    row = only_row(survey_of(table, weight="w", cluster="c").mean("y"))
    # The clusters' means are 1/32 apart, and their scores are equal and opposite.
    assert row["se"] == pytest.approx(2 * 3.1 * 14 / 17.1**2 / 32, rel=1e-6)


PUPILS = Design(
    "w",
    stages=[
        Stage(strata="region", cluster="district", population="districts"),
        Stage(strata="sector", cluster="school", population="schools"),
        Stage(strata="grade", population="pupils"),
    ],
)


def pupils(source):
    with survey_warnings(), Survey(source, PUPILS) as survey:
        return rows_of(survey.describe(["score", "passed"], by="language", where="books > 3"))


def test_the_file_format_changes_nothing(tmp_path):
    path = MADE / "three_stage.csv"
    nulls = pyarrow.csv.ConvertOptions(strings_can_be_null=True)
    table = pyarrow.csv.read_csv(path, convert_options=nulls)
    pyarrow.parquet.write_table(table, tmp_path / "whole.parquet")
    parts = [tmp_path / f"part{i}.parquet" for i in range(2)]
    pyarrow.parquet.write_table(table[:100], parts[0])
    pyarrow.parquet.write_table(table[100:].select(table.column_names[::-1]), parts[1])

    expected = pupils(table)
    whole = tmp_path / "whole.parquet"
    for source in (path, whole, parts, str(tmp_path / "part*.parquet"), f"FROM '{whole}'"):
        assert_rows(pupils(source), expected, rel=1e-12)


@pytest.mark.parametrize("cluster", ["unit", None])
def test_the_thread_count_changes_nothing(tmp_path, cluster):
    # DuckDB gives a thread no less than a row group.
    random, size = np.random.default_rng(1), 200_000
    table = {name: random.integers(0, 9, size) for name in ("stratum", "unit", "g")}
    table |= {"w": random.uniform(2, 90, size), "y": random.lognormal(9, 2, size)}
    pyarrow.parquet.write_table(pa.table(table), tmp_path / "large.parquet", row_group_size=20_000)

    def answer(threads):
        design = Design("w", strata="stratum", cluster=cluster)
        with Survey(tmp_path / "large.parquet", design, threads=threads) as survey:
            return rows_of(survey.describe("y", by="g"))

    assert_rows(answer(4), answer(1), rel=1e-11)


def test_threads_that_share_a_survey_get_their_own_answers():
    with Survey(MADE / "tiny.csv", Design("w", strata="h", cluster="psu")) as survey:
        with ThreadPoolExecutor(4) as pool:
            rows = pool.map(lambda k: only_row(survey.total(f"y * {k}")), range(1, 9))
        assert [row["estimate"] for row in rows] == [460 * k for k in range(1, 9)]
