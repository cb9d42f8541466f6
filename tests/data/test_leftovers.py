"""What writers leave in folders, and what they mean by the folders' names."""

import json

import pandas as pd
import pytest
from support import refused

from sqlsurvey import DataError, Source


def test_unfinished_files_are_skipped_unless_asked_for(read, write, tmp_path):
    for x, name in enumerate(["_2019.csv", "_k=1/a.csv", "_tmp/b.csv", "c.csv._COPYING_"]):
        write(f"x\n{x}\n", f"t/{name}")
    for source in (tmp_path / "t", tmp_path / "t/**/*"):
        with pytest.warns(match=r"_tmp/b\.csv.*c\.csv\._COPYING_"):
            assert read(source, ["x"]) == {"x": [0, 1]}
    assert read(tmp_path / "t/_tmp") == read(tmp_path / "*/_tmp/*.csv") == {"x": [2]}
    assert read(tmp_path / "t/c.csv._COPYING_") == {"x": [3]}


@pytest.mark.parametrize("glob", ["", "*.csv"])
def test_commit_markers_are_obeyed(read, write, tmp_path, glob):
    for job in (1, 2, 3):
        write(f"x\n{job}\n", f"p-tid-{job}.csv")
        write("", f"_started_{job}")
    write(json.dumps({"added": ["p-tid-1.csv"], "removed": []}), "_committed_1")
    write(json.dumps({"added": ["p-tid-2.csv"], "removed": ["p-tid-1.csv"]}), "_committed_2")
    with pytest.warns(match="_committed.*tid-1.*tid-3"):
        assert read(tmp_path / glob) == {"x": [2]}
    write("x\n4\n", "stray.csv")
    with refused(DataError, "stray.csv", "_committed"):
        read(tmp_path / glob)
    write("{", "_committed_3")
    with refused(DataError, "_committed_3", "damaged"):
        read(tmp_path / glob)


@pytest.mark.parametrize("glob", ["", "*/*.csv"])
def test_a_streams_log_is_obeyed_after_a_move(read, write, tmp_path, glob):
    for x, log in enumerate(["9.compact", "10"]):
        write(f"x\n{x}\n", f"k=a b/{x}.csv")
        entry = {"path": f"file:///elsewhere/k=a%20b/{x}.csv", "action": "add"}
        write(f"v1\n{json.dumps(entry)}", f"_spark_metadata/{log}")
    assert read(tmp_path / glob, ["x"]) == {"x": [0, 1]}
    write("x\n2\n", "k=a b/2.csv")
    with pytest.warns(match=r"_spark_metadata.*2\.csv"):
        assert read(tmp_path / glob, ["x"]) == {"x": [0, 1]}


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_na_is_a_folders_value_among_text(read, write, tmp_path, kind):
    folders = ["r=NA/n=NA", "r=EMEA/n=1", "r=%20EMEA/n=2", "r=NULL/n=3", "r=/n=4"]
    for x, folder in enumerate(folders):
        path = write("", f"{folder}/only=NA/a.{kind}")
        getattr(pd.DataFrame({"x": [x]}), f"to_{kind}")(path, index=False)
    values = read(tmp_path)
    assert values["r"] == ["NA", "EMEA", " EMEA", None, None]
    assert (values["n"], values["only"]) == ([None, 1, 2, 3, 4], ["NA"] * 5)
    assert read(Source(tmp_path, missing={"r": ["NA"]}))["r"][:2] == [None, "EMEA"]
