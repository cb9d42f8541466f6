"""An output neither replaces an input nor becomes one."""

import zipfile

import deltalake
import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from support import refused

from sqlsurvey import DataError
from sqlsurvey.basics.safe_writing import writable
from sqlsurvey.data.opening import connect, resolve


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "d[1]" / "k=1").mkdir(parents=True)
    (tmp_path / "link").symlink_to("d[1]")
    for path in ("d[1]/k=1/a.parquet", "a.parquet"):
        pq.write_table(pa.table({"x": [1]}), path)


@pytest.mark.parametrize(
    ("source", "barred", "free"),
    [
        ("d[1]", ["d[1]/out.csv", "link/k=1/out.parquet"], ["d[1]/out.md", "out.parquet"]),
        ("link", ["d[1]/out.csv", "d[1]/k=1/a.parquet"], ["d[1]/.out.csv"]),
        ("d[1]/**/*.parquet", ["d[1]/out.parquet", "d[1]/k=1/b.parquet"], ["d[1]/out.csv"]),
        ("*.parquet", ["out.parquet"], ["out.csv", "d[1]/out.parquet"]),
        ("a.parquet", ["a.parquet"], ["out.parquet"]),
    ],
)
def test_folders_and_globs(engine, source, barred, free):
    paths = resolve(source, engine).paths
    for path in barred:
        with refused(DataError, path, "input"):
            writable(path, paths)
    assert all(writable(path, paths) for path in free)


def test_zips_and_lake_tables(engine):
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write("a.parquet")
    deltalake.write_deltalake("delta", pa.table({"x": [1]}))
    for source, path in [
        ("a.zip", "a.zip"),
        ("delta", "delta/_delta_log/00000000000000000000.json"),
        (deltalake.DeltaTable("delta"), "delta/out.json"),
    ]:
        with refused(DataError, "input"):
            writable(path, resolve(source, engine).paths)


def test_files_behind_objects_and_views():
    connection = duckdb.connect()
    connection.execute("CREATE VIEW v AS FROM 'a.parquet'")
    for source in (
        "v",
        connection.read_parquet("a.parquet"),
        ds.dataset("a.parquet"),
        pl.scan_parquet("a.parquet"),
    ):
        with refused(DataError, "one of the inputs"):
            writable("a.parquet", connect(source, connection=connection)[1].paths)
