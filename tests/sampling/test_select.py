"""What `select` hands over, what it refuses, and that a seed's sample never changes."""

import hashlib
import math
import time
from functools import cache

import duckdb
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
from support import ROOT, assert_rows, only_row, refused, rows_of, survey_warnings

from sqlsurvey import DataError, Design, QueryError, Survey, planning, select

IDS = range(1, 25)
FRAME = pa.table(
    {
        "id": IDS,
        "h": ["a", "b", "b"] * 8,
        "c": [(number - 1) // 4 for number in IDS],
        "x": [1.5 + number * 7 % 11 for number in IDS],
        "y": [number**2 % 13 for number in IDS],
    }
)
UNEQUAL = ["poisson", "pps-wr", "pps-systematic", "pareto", "sampford"]
# People keep seeds in order to draw their samples again, so these must never change.
PINNED = {
    "srs": [2, 3, 7, 13, 14, 19],
    "srs-wr": [1, 3, 6, 7, 12, 22],
    "bernoulli": [1, 2, 4, 7, 13, 19, 22],
    "systematic": [3, 4, 12, 13, 20, 22],
    "poisson": [1, 2, 3, 4, 7, 13, 14, 19],
    "pps-wr": [1, 3, 4, 6, 14, 19],
    "pps-systematic": [3, 4, 7, 12, 16, 20],
    "pareto": [1, 2, 3, 7, 13, 14],
    "sampford": [1, 2, 7, 16, 17, 21],
}
SAVED = ROOT / "tests" / "fixtures" / "samples"


def ids(sample):
    return sample.to_arrow()["id"].to_pylist()


def stratified(frame, method, **options):
    size = "x" if method in UNEQUAL else None
    return select(frame, method, **{"n": 3, "strata": "h", "size": size, "seed": 7} | options)


def uniform(text):
    return (int(hashlib.md5(text.encode()).hexdigest()[:13], 16) + 0.5) / 2**52


@pytest.mark.parametrize("method", PINNED)
def test_a_seed_always_gives_the_same_sample(method):
    assert ids(stratified(FRAME, method)) == PINNED[method]


def test_the_random_numbers_are_those_of_the_manual():
    first = select(FRAME, "srs", n=2, cluster="c", seed=-5)
    starts = sorted(sorted(IDS[::4], key=lambda unit: uniform(f"-5:1:unit:{unit}"))[:2])
    assert ids(first) == [start + row for start in starts for row in range(4)]
    places = [min(p, key=lambda u: uniform(f"-5:2:unit:{u}")) for p in (range(1, 5), range(5, 9))]
    assert ids(first.select("srs", n=1)) == [ids(first)[place - 1] for place in places]

    draws = [1 + math.floor(24 * uniform(f"3:1:draw:1:{draw}")) for draw in range(1, 6)]
    assert ids(select(FRAME, "srs-wr", n=5, seed=3)) == sorted(draws)
    start = uniform("3:1:start:1")
    places = [math.floor((k - start) * 24 / 5) for k in range(1, 6)]
    sample = select(FRAME, "systematic", n=5, order="-id", seed=3)
    assert ids(sample) == sorted(24 - place for place in places)


def test_many_draws_with_replacement_are_not_each_compared_with_every_unit():
    size, n = 200_000, 20_000
    start = time.process_time()
    sample = select(pa.table({"id": range(size)}), "srs-wr", n=n, seed=3)
    assert time.process_time() - start < 10
    draws = [math.floor(size * uniform(f"3:1:draw:1:{draw}")) for draw in range(1, n + 1)]
    assert ids(sample) == sorted(draws)


def test_the_file_format_does_not_matter(tmp_path):
    pyarrow.csv.write_csv(FRAME, tmp_path / "frame.csv")
    pyarrow.parquet.write_table(FRAME, tmp_path / "frame.parquet", row_group_size=5)
    for name in ("frame.csv", "frame.parquet"):
        assert ids(stratified(tmp_path / name, "pareto")) == PINNED["pareto"]


def test_the_thread_count_does_not_matter(tmp_path):
    rows = duckdb.sql("SELECT range AS id, id % 3 AS h, sqrt(1 + id % 97) AS x FROM range(130000)")
    rows.write_parquet(str(tmp_path / "frame.parquet"), row_group_size=10_000)
    for method in ("pareto", "pps-systematic"):
        one, four = (ids(stratified(tmp_path / "frame.parquet", method, threads=n)) for n in (1, 4))
        assert one == four == sorted(one)


def test_certainty_spreads_as_the_rest_are_rescaled():
    frame = pa.table({"id": range(6), "x": [100, 1, 20, 2, 3, 4], "y": [1e6, 1, -1e6, 5, 2, 7]})
    sample = select(frame, "pps-systematic", n=4, size="x", seed=1)
    rows = rows_of(sample)
    stated = [1, 0.2, 1, 0.4, 0.6, 0.8]
    assert [row["probability_1"] for row in rows] == pytest.approx([stated[i] for i in ids(sample)])
    assert {0, 2} < set(ids(sample))
    (p, a), (q, b) = ((r["probability_1"], r["y"] * r["weight"]) for r in rows if r["x"] < 20)
    total = sample.survey().total("y")
    assert only_row(total)["se"] ** 2 == pytest.approx((2 - p - q) * (a - b) ** 2 / 2)
    assert "approximate" in repr(sample)
    assert "approximate" in str(total)


@pytest.mark.parametrize("method", ["srs", "pps-systematic"])
def test_a_small_stratum_is_taken_whole_with_a_warning(method):
    with survey_warnings() as messages:
        sample = stratified(FRAME, method, n=9)
    assert len(messages) == 1
    assert "1 stratum" in messages[0]
    assert [row["weight"] for row in rows_of(sample) if row["h"] == "a"] == [1] * 8


def test_a_later_stages_warning_names_the_users_clusters():
    with survey_warnings() as messages:
        select(FRAME, "sampford", n=6, cluster="c", seed=1).select("srs", n=5)
    assert "c = 0; c = 1" in messages[0]


def test_an_empty_sample_and_a_census_are_warned_of():
    with survey_warnings() as messages:
        assert len(select(FRAME, "bernoulli", rate=1e-9, seed=1)) == 0
        assert len(select(FRAME, "srs", n=25, seed=1)) == 24
    assert "empty" in messages[0]
    assert "24 units" in messages[1]


def test_expressions_on_padded_codes_stay_the_ids_they_were(tmp_path):
    (tmp_path / "frame.csv").write_text("code\n" + "".join(f"{n:03}\n" for n in range(24)))
    ids = {"strata": "code // 12", "cluster": "code // 3"}
    sample = select(tmp_path / "frame.csv", "srs", n=2, seed=1, **ids).select("srs", n=2)
    assert {len(row["code"]) for row in rows_of(sample)} == {3}
    assert_rows(rows_of(sample.survey().count()), [{"estimate": 24, "n": 8, "df": 2}])


def test_sizes_come_from_an_allocation_or_a_rate():
    sizes = planning.allocate(pa.table({"h": ["b", "a"], "population": [16, 8]}), n=9)
    expected = [{"h": "a", "n": 3, "estimate": 8, "se": 0}, {"h": "b", "n": 6, "estimate": 16}]
    for options in ({"n": sizes}, {"n": None, "rate": 0.35}):
        assert_rows(rows_of(stratified(FRAME, "srs", **options).survey().count(by="h")), expected)


def test_three_stages_multiply_their_probabilities():
    frame = "SELECT range AS id, id // 20 AS a, id // 5 % 4 AS b FROM range(120)"
    sample = select(frame, "srs", n=2, cluster="a", seed=1).select("srs", n=3, cluster="b")
    sample = sample.select("systematic", n=2, seed=2)
    row = {"probability_1": 1 / 3, "probability_2": 0.75, "probability_3": 0.4, "weight": 10}
    assert_rows(rows_of(sample), [row] * 12)
    assert sample.to_arrow().column_names == ["id", "a", "b", *row]
    assert len(sample.survey().total("id").components()) == 3
    with refused(QueryError, "cluster"):
        sample.select("srs", n=1)


@pytest.mark.parametrize("method", ["poisson", "pps-systematic", "pareto", "sampford"])
def test_a_later_stage_has_unequal_probabilities_only_with_replacement(method):
    with refused(QueryError, "pps-wr"):
        select(FRAME, "srs", n=2, cluster="c", seed=1).select(method, n=2, size="x")


@pytest.mark.parametrize(
    ("method", "options", "error", "phrases"),
    [
        ("pareto", {"size": "CASE WHEN id > 1 THEN id - 3 END"}, DataError, ["3 rows", "1, 2"]),
        ("srs", {"strata": "nullif(h, 'a')"}, DataError, ["8 rows"]),
        ("pareto", {"size": "h"}, DataError, ["h"]),
        ("pareto", {"size": None}, QueryError, ["size"]),
        ("srs", {"size": "x"}, QueryError, ["size"]),
        ("srs", {"order": "x"}, QueryError, ["order"]),
        ("simple", {}, QueryError, ["sampford"]),
        ("srs", {"rate": 0.5}, QueryError, ["n", "rate"]),
        ("srs", {"n": None, "rate": 2}, QueryError, ["rate"]),
        ("srs", {"n": 0.5}, QueryError, ["0.5", "rate"]),
        ("srs", {"n": {"a": 2}}, QueryError, ["1 stratum", "b"]),
        ("srs", {"n": {"a": 2, "b": 2, "z": 2}}, QueryError, ["'z'"]),
        ("srs", {"n": pa.table({"n": [2, 2]}), "strata": None}, QueryError, ["needs strata"]),
        ("srs", {"n": {0: 2, 1: 2, "1": 9}, "strata": "id % 2"}, QueryError, ["= 1 twice"]),
        ("srs", {"n": [2, 2]}, QueryError, ["dict"]),
        ("pareto", {"size": "1e308"}, QueryError, ["size"]),
        ("srs", {"seed": None}, QueryError, ["seed"]),
    ],
)
def test_a_refusal(method, options, error, phrases):
    with refused(error, *phrases):
        stratified(FRAME, method, **options)


def test_a_column_of_the_frame_is_never_replaced():
    with refused(QueryError, "Weight"):
        stratified(FRAME.append_column("Weight", FRAME["x"]), "srs")


@cache
def two_stages():
    return select(FRAME, "sampford", n=3, cluster="c", size="x", seed=7).select("srs", n=2)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (two_stages, "sample.csv"),
        (lambda: stratified(FRAME, "pareto", n=7, strata="id > 12"), "sample.parquet"),
    ],
)
def test_a_written_sample_gives_the_same_estimates(make, name, tmp_path):
    sample = make()
    sample.write(tmp_path / name)
    loaded = Survey(tmp_path / name, Design.load(tmp_path / "sample.design.toml"))
    assert_rows(rows_of(loaded.total("y")), rows_of(sample.survey().total("y")))


def test_a_sample_written_by_the_first_release_is_still_read():
    loaded = Survey(SAVED / "sample.csv", Design.load(SAVED / "sample.design.toml"))
    assert_rows(rows_of(loaded.total("y")), rows_of(two_stages().survey().total("y")))


def test_writing_replaces_neither_the_frame_nor_the_sizes(tmp_path):
    pyarrow.csv.write_csv(FRAME, tmp_path / "frame.csv")
    (tmp_path / "sizes.csv").write_text("h,n\na,2\nb,3\n")
    sample = stratified(tmp_path / "frame.csv", "srs", n=[tmp_path / "sizes.csv"])
    for name in ("frame.csv", "sizes.csv"):
        with refused(DataError, name):
            sample.write(tmp_path / name)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["frame.csv", "sizes.csv"]
