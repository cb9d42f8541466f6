"""Parquet files, and the paths that lead to files of any format."""

import math
import os

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import only_row, refused, survey_warnings

from sqlsurvey import DataError, Design, DesignError, Query, Survey
from sqlsurvey.data.opening import resolve
from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.estimation import saving


@pytest.fixture
def save(write):
    def save(name, **columns):
        path = write(b"", name)
        pq.write_table(pa.table(columns), path)
        return path

    return save


def test_nan_is_seen_by_filters(engine, save):
    relation = resolve(save("a.parquet", x=[1.0, math.nan, 2.0]), engine)
    with engine.session() as session:
        table = f"(FROM {relation.scan(session, ['x']).table} WHERE x < 5)"
        assert session.fetch("data/rows", table=table, columns=["x"])["x"].to_pylist() == [1, 2]


def test_files_are_matched_by_name_and_lose_no_digit(read, save, tmp_path):
    save("a.parquet", x=[1], y=[2**24 + 1])
    save("b.parquet", z=["b"], y=pa.array([1.5], "float32"), X=[2.6])
    with pytest.warns(match=r"'z' is not in .*a\.parquet"):
        values = read(tmp_path)
    assert values == {"x": [1.0, 2.6], "y": [2**24 + 1, 1.5], "z": [None, "b"]}


def test_keys_come_only_from_below_the_path_given(read, save, tmp_path):
    one = save("y=7/data/state=06/town=S%C3%A3o/0.parquet", y=[1], file_index=[9])
    save("y=7/data/state=12/town=__HIVE_DEFAULT_PARTITION__/0", y=[2], file_index=[9])
    folder = tmp_path / "y=7" / "data"
    expected = {"y": [1, 2], "file_index": [9, 9], "state": [6, 12], "town": ["São", None]}
    expected |= {(role, "state"): ["06", "12"] for role in ("ids", "labels")}
    assert read(folder) == read(f"{folder}/**/0*") == expected
    assert read(one) == {"y": [1], "file_index": [9]}
    assert read(tmp_path, ["y"]) == {"y": [1, 2]}


def test_names_that_differ_in_case(read, save):
    assert read(save("a.parquet", x=[1], X=[2]), ["X"]) == {"X": [2]}


@pytest.mark.parametrize("name", ["a[1]", "a*", "a?", 'o\'brien "é" {a,b} $files_1', "select a"])
def test_a_path_that_exists_is_taken_as_it_is(read, save, write, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    save("a1.parquet", x=[0])
    write("x\n0\n", "a1.csv")
    save("a1/part.parquet", x=[0])
    save(f"{name}.parquet", x=[1])
    write("x\n1\n", f"{name}.csv")
    save(f"{name}/part.parquet", x=[1])
    for source in (f"{name}.parquet", f"{name}.csv", [f"{name}/*.parquet"]):
        assert read(source) == {"x": [1]}


def test_a_change_of_working_folder_does_not_matter(engine, read, save, tmp_path, monkeypatch):
    path = save("a.parquet", x=[1])
    monkeypatch.chdir(tmp_path)
    relation = resolve("a.parquet", engine)
    monkeypatch.chdir(tmp_path.parent)
    assert (read(relation), relation.paths) == ({"x": [1]}, (path,))


def test_files_that_are_not_data_are_ignored(read, save, write, tmp_path):
    save("a.parquet", x=[1])
    save("_temporary/b.parquet", x=[2])
    for name in ("_SUCCESS", ".a.parquet.crc", "._a.parquet", "guide.pdf", "README.txt"):
        write("words", name)
    assert read(tmp_path) == read(f"{tmp_path}/*") == {"x": [1]}


def test_a_damaged_file_is_named(read, save, write, tmp_path):
    write(save("a.parquet", x=[1]).read_bytes()[:-20], "b.parquet")
    with pytest.raises(DataError, match=r"b\.parquet: it is damaged"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("dat.csv", r"no file dat\.csv\. Did you mean 'data\.csv'"),
        ("*.tsv", "No file matches"),
        ("empty", "no data file in empty"),
        (["data.csv", "*.csv"], r"data\.csv twice"),
        (["data.csv", "a.parquet"], "several formats"),
        ("delta/*.parquet", "Delta table"),
        ("delta/a.parquet", "Delta table"),
        (".", "table, whose files still hold deleted rows"),
        ("iceberg/data/*.parquet", "Iceberg table"),
        ("pipe", "pipe or a device"),
        ("", "needs a path"),
        ([], "can't be this list"),
        (3, "can't be a value of type int"),
    ],
)
def test_refusals(read, save, write, tmp_path, monkeypatch, source, message):
    monkeypatch.chdir(tmp_path)
    for name in ("a.parquet", "delta/a.parquet", "iceberg/data/a.parquet"):
        save(name, x=[1])
    for name in ("data.csv", "delta/_delta_log/0.json", "iceberg/metadata/v1.metadata.json"):
        write("x\n1\n", name)
    os.mkdir("empty")
    os.mkfifo("pipe")
    with pytest.raises(DataError, match=message):
        read(source)


def test_a_missing_value_in_a_later_file_or_row_group_counts(tmp_path):
    # Columns that statistics show to be complete share their counts.
    first = {"w": [1.0, 1.0], "a": [1.0, 3.0], "b": [2, 4], "c": [5.0, 7.0]}
    second = {"w": [1.0, 1.0], "a": [None, 5.0], "b": [6, 8], "c": [float("nan"), 9.0]}
    (tmp_path / "parts").mkdir()
    for name, part in (("1", first), ("2", second)):
        pq.write_table(pa.table(part), tmp_path / "parts" / f"{name}.parquet")
    both = pa.concat_tables([pa.table(first), pa.table(second)])
    pq.write_table(both, tmp_path / "whole.parquet", row_group_size=2)
    for source in (tmp_path / "parts", tmp_path / "whole.parquet"):
        for names, expected in (("ab", [(3, 3), (5, 4)]), ("bc", [(5, 4), (7, 3)])):
            rows = Survey(source, Design("w")).mean(list(names)).to_arrow().to_pylist()
            assert [(row["estimate"], row["n"]) for row in rows] == expected


def test_a_folder_key_that_only_some_files_store_is_refused(tmp_path):
    for folder, columns in (("year=1", {"year": [1], "y": [1]}), ("year=2", {"y": [2]})):
        (tmp_path / folder).mkdir()
        pq.write_table(pa.table(columns), tmp_path / folder / "part.parquet")
    with pytest.raises(DataError, match="year is a column of some files"):
        Survey(tmp_path, Design(1))


@pytest.mark.parametrize("statistics", [True, False])
@pytest.mark.parametrize("odd", [0.0, None, math.nan])
def test_a_weight_that_does_not_count_is_seen_in_a_later_file(tmp_path, odd, statistics):
    for name, last in (("a", 4.0), ("b", odd)):
        rows = pa.table({"w": [4.0, 4.0, last], "y": [1, 2, 6]})
        pq.write_table(rows, tmp_path / f"{name}.parquet", 2, write_statistics=statistics)
    with survey_warnings() as warned:
        row = only_row(Survey(tmp_path, Design(weight="w")).total("y"))
    assert (row["estimate"], row["n"]) == (4 * (9 + 3), 5)
    assert len(warned) == (odd != 0)


@pytest.mark.parametrize("kind", [pa.int16(), pa.float32(), pa.decimal128(5, 1)])
def test_a_negative_weight_is_seen_in_a_later_row_group(tmp_path, kind):
    weights = pa.array([4, 4, 4, -1], pa.int8()).cast(kind)
    pq.write_table(pa.table({"w": weights, "y": [1, 2, 3, 4]}), tmp_path / "a.parquet", 2)
    with refused(DesignError, "negative on 1 row"):
        Survey(tmp_path, Design(weight="w")).total("y")


def test_a_file_without_the_weight_has_it_missing(tmp_path):
    pq.write_table(pa.table({"w": [4, 4], "y": [1, 2]}), tmp_path / "a.parquet")
    pq.write_table(pa.table({"y": [5]}), tmp_path / "b.parquet")
    with survey_warnings() as warned:
        row = only_row(Survey(tmp_path, Design(weight="w")).total("y"))
    assert (row["estimate"], row["n"]) == (12, 2)
    assert "'w' is not in" in warned[0]
    assert warned[1:] == ["The weight w is missing on 1 row, left out."]


def test_a_file_written_again_with_its_columns_swapped_is_read_anew(tmp_path):
    rows = pa.table({"x": [1, 2], "y": [3, 4]})
    pq.write_table(rows, path := tmp_path / "a.parquet")
    survey = Survey(path, Design(weight=2))
    assert only_row(survey.total("y"))["estimate"] == 14
    pq.write_table(rows.select(["y", "x"]), path)
    assert only_row(survey.total("y"))["estimate"] == 14


@pytest.mark.parametrize("setting", ["PRAGMA disable_optimizer", "CREATE MACRO stats(x) AS 1.5"])
def test_a_connection_that_gives_no_statistics(tmp_path, setting):
    pq.write_table(pa.table({"w": [4, 4, 0], "y": [1, None, 3]}), path := tmp_path / "a.parquet")
    with duckdb.connect() as connection:
        connection.execute(setting)
        row = only_row(Survey(path, Design(weight="w"), connection=connection).total("y"))
    assert (row["estimate"], row["n"]) == (4, 1)


@pytest.mark.parametrize("source", [str, lambda path: Query("FROM rows", rows=path)])
def test_a_file_replaced_during_a_call_is_refused(save, monkeypatch, source):
    # The first footer rules out missing values, so the second file would give 3 / 4.
    path, newer = save("a.parquet", y=[1.0, 2, 3, 4]), save("b.parquet", y=[1.0, 2, None, None])
    survey, stage = Survey(source(path), Design(weight=1)), DuckDBSession._stage

    def replacing(session, name, sql):
        if newer.exists():
            os.replace(newer, path)
        stage(session, name, sql)

    monkeypatch.setattr(DuckDBSession, "_stage", replacing)
    with refused(DataError, "a.parquet changed while it was being read"):
        survey.mean("y")
    assert only_row(survey.mean("y"))["estimate"] == 1.5


def test_a_file_replaced_while_its_rows_are_saved_leaves_no_output(save, monkeypatch, tmp_path):
    path, newer = save("a.parquet", y=[1, 2]), save("b.parquet", y=[3, 4])
    write_rows = saving.write_rows

    def replacing(*arguments):
        os.replace(newer, path)
        write_rows(*arguments)

    monkeypatch.setattr(saving, "write_rows", replacing)
    with refused(DataError, "a.parquet changed while it was being read"):
        Survey(path, Design(weight=1)).write(tmp_path / "out.csv")
    assert [file.name for file in tmp_path.iterdir()] == ["a.parquet"]
