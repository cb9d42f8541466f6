"""Wide and long rows are written in order, within the memory given, and a full disk is named."""

import os
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from sqlsurvey import DataError, Design, Survey
from sqlsurvey.engines import duckdb
from sqlsurvey.engines.ordering import in_order

pytestmark = pytest.mark.exhaustive


linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc, and limits files' sizes")


@pytest.mark.parametrize("count", [0, 1, 40, 43])
@pytest.mark.parametrize("disorder", [0, 3, 1000])
def test_rows_come_out_in_order(count, disorder, tmp_path):
    numbers = np.arange(1, count + 1)
    mixed = numbers[np.argsort(numbers + disorder * np.random.default_rng(1).random(count))]
    table = pa.table({"text": pa.array(mixed.astype(str)).dictionary_encode(), "position": mixed})
    runs = list(in_order(table.to_batches(7), 5, tmp_path))
    assert [row for run in runs for row in run.to_pylist()] == [{"text": str(n)} for n in numbers]
    assert all(len(run) <= 5 for run in runs)


def test_weights_stay_with_their_rows_across_batches(tmp_path, monkeypatch):
    monkeypatch.setattr(duckdb, "_BATCH_VALUES", 3000)
    ids = np.random.default_rng(2).permutation(9000)
    rows = pa.table({"id": ids, "c": ids % 3, "r": ids % 2 == 0})
    survey = Survey(rows, Design(1, cluster="c")).make_replicates("jk1").nonresponse("r")
    survey.write(tmp_path / "out.parquet")
    found = pq.read_table(tmp_path / "out.parquet").to_pydict()
    assert found["id"] == [n for n in ids if n % 2 == 0]
    assert found["final_weight_2"] == pytest.approx([3 * (n % 3 != 1) for n in found["id"]])


def test_a_failure_late_in_the_rows_is_not_the_outputs(tmp_path):
    source = "SELECT CASE WHEN range < 3e6 THEN '1' ELSE 'x' END AS y FROM range(3000001)"
    with pytest.raises(DataError, match=r"^y has the text 'x'"):
        Survey(source, Design(1)).with_columns({"z": "y::INT"}).write(tmp_path / "out.parquet")
    assert list(tmp_path.iterdir()) == []


def test_every_column_of_a_wide_text_file_gets_its_own_type(tmp_path):
    kinds = [["1", "NA", "3"], ["1.5", "2", ""], ["a", "b", "1"], ["06", "12", "7"]]
    pa.csv.write_csv(pa.table({f"v{n}": kinds[n % 4] for n in range(110)}), tmp_path / "in.csv")
    Survey(tmp_path / "in.csv", Design(1)).write(tmp_path / "out.parquet", drop="v0")
    expected = [[1, None, 3], [1.5, 2, None], *kinds[2:]]
    found = pq.read_table(tmp_path / "out.parquet").to_pydict()
    assert found == {f"v{n}": expected[n % 4] for n in range(1, 110)} | {"final_weight": [1] * 3}


def run(code, folder):
    """What a new process prints. It works in `folder`, and has its scratch files in `scratch`."""
    (folder / "scratch").mkdir()
    environment = os.environ | {"TMPDIR": str(folder / "scratch"), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-c", f"import duckdb, resource\nfrom sqlsurvey import *\n{code}"]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def peak_megabytes(code, folder):
    status = run(f"{code}\nprint(open('/proc/self/status').read())", folder)
    return int(status.partition("VmHWM:")[2].split()[0]) / 1000


@linux
@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["parquet", "dta"])
def test_500_replicates_of_200_000_rows_keep_to_the_memory_limit(suffix, tmp_path):
    code = f"""
rows = "SELECT range % 100 AS h, range % 2000 AS c, 1 + sqrt(range) AS w FROM range(200000)"
survey = Survey(rows, Design("w", strata="h", cluster="c"), memory_limit="500MB")
survey.make_replicates("bootstrap", count=500, seed=1).write("out.{suffix}")
"""
    assert peak_megabytes(code, tmp_path) < 1000
    path = tmp_path / f"out.{suffix}"
    if suffix == "parquet":
        assert (pq.read_metadata(path).num_rows, pq.read_metadata(path).num_columns) == (2e5, 504)
    assert path.stat().st_size > 200_000 * 504 * (8 if suffix == "dta" else 1)
    path.unlink()


@linux
@pytest.mark.slow
def test_2000_columns_of_text_keep_to_the_memory_limit(tmp_path):
    values = np.random.default_rng(3).integers(1, 6, (2000, 1000))
    table = pa.table({f"v{n}": column for n, column in enumerate(values)})
    pa.csv.write_csv(table, tmp_path / "in.csv")
    code = "Survey('in.csv', Design(1), memory_limit='500MB', threads=2).write('out.parquet')"
    assert peak_megabytes(code, tmp_path) < 1000
    assert pq.read_table(tmp_path / "out.parquet").drop_columns("final_weight").equals(table)


ROWS = "SELECT md5(range::TEXT) AS t FROM range(600000)"
SORTED = f"Survey('{ROWS} ORDER BY t', Design(1), "
TIGHT = "'memory_limit': '30MB', 'threads': 1"


@linux
@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "start"),
    [
        (f"Survey('{ROWS}', Design(1)).write('out.csv', design='d.toml')", "Can't write out.csv"),
        # The scratch file is compressed, and so fits where the output does not.
        ("Survey('FROM range(9000)', Design(1)).write('out.sav')", "Can't write out.sav"),
        (f"Survey('{ROWS}', Design(1)).write('out.dta', design='d.toml')", "scratch files in {}"),
        (f"{SORTED}**{{{TIGHT}}}).write('out.csv')", "scratch files in {}"),
        (f"run_sql(\"COPY ({ROWS}) TO 'out.csv'\")", "no room for out.csv"),
        (
            f"{SORTED}connection=duckdb.connect(config={{{TIGHT}, 'temp_directory': 'own'}}))"
            ".write('out.csv')",
            "scratch files in own",
        ),
    ],
    ids=["output", "SPSS", "columns", "spill", "COPY", "own spill"],
)
def test_the_disk_that_is_full_is_named(call, start, tmp_path):
    code = f"""
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
try:
    {call}
except SurveyError as error:
    print(error)
"""
    said = run(code, tmp_path)
    assert start.format(tmp_path / "scratch") in said and "Free some" in said
    assert not (tmp_path / "d.toml").exists()
