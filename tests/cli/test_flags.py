"""The command's own wording, its list of columns, and its end on SIGTERM."""

import argparse
import json
import os
import shlex
import signal
import subprocess
import sys
import time

import pytest
from support import MADE, PUBLIC, ROOT

from sqlsurvey.cli import main
from sqlsurvey.cli.commands import commands
from sqlsurvey.cli.opening import READING
from sqlsurvey.errors import argument


@pytest.mark.parametrize(
    ("named", "flags", "sql"),
    [
        (argument("decimal", ",", of="Source"), "--decimal ,", "survey(..., decimal := ',')"),
        (argument("skip", of="Source"), "--skip", "survey(..., skip := ...)"),
        (
            argument("missing", {"a": ["N'A", 9]}),
            """--missing 'a=N'"'"'A' --missing a=9""",
            "missing := {'a': ['N''A', 9]}",
        ),
        (argument("layout", {"age": (5, 7)}), "--layout age=5-7", "layout := {'age': [5, 7]}"),
        (argument("deff_fpc", False), "--no-deff-fpc", "deff_fpc := false"),
        (argument("memory_limit"), "--memory-limit", "memory_limit"),
        (argument("family", "probit"), "family='probit'", "family := 'probit'"),
        ("weight=1 and memory_limit",) * 3,
    ],
)
def test_messages_spell_arguments_as_they_are_typed(named, flags, sql):
    known, message = commands(), "Give " + named + "."
    assert known["mean"].worded(message) == f"Give {flags}."
    assert known["run"].worded(message) == f"Give {sql}."


def test_a_design_files_keys_are_not_spelled_as_flags(tmp_path, capsys):
    (tmp_path / "d.toml").write_text("weight = -1")
    assert main(["count", str(MADE / "tiny.csv"), "--design", str(tmp_path / "d.toml")]) == 2
    assert "d.toml: weight is -1" in capsys.readouterr().err


def test_a_list_of_columns_is_told_to_repeat_the_flag(capsys):
    assert main(["count", str(MADE / "tiny.csv"), "--weight", "w", "--by", "g,sex"]) == 2
    assert "--by g --by sex" in capsys.readouterr().err


def test_negative_weights(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("w\n10\n-3\n")
    line = ["count", str(tmp_path / "a.csv"), "--weight", "w", "--format", "json"]
    assert main(line) == 2
    assert "--negative-weights keep" in capsys.readouterr().err
    assert main([*line, "--negative-weights", "keep"]) == 0
    assert json.loads(capsys.readouterr().out)[0]["estimate"] == 7


def test_joint(capsys):
    source = f"SELECT *, 1 / p AS wt FROM '{PUBLIC / 'election_pps.csv'}'"
    line = [
        "total",
        source,
        "Bush",
        "--design",
        str(ROOT / "tests/fixtures/designs/unequal.csaplan"),
    ]
    assert main(line) == 2
    assert "--joint" in capsys.readouterr().err
    assert main([*line, "--joint", str(PUBLIC / "election_joint.csv")]) == 0
    assert "2,406,526" in capsys.readouterr().out


def test_reading_flags_become_the_sources_options():
    def given(line):
        command, parser = commands()["columns"], argparse.ArgumentParser()
        command.add_to(parser, "columns")
        arguments = parser.parse_args(["a.csv", *shlex.split(line)])
        command.read_values(arguments)
        return READING.given(arguments)

    assert given("--types area=text --layout area=1-4 --layout sex=5 --user-missing keep") == {
        "types": {"area": "text"},
        "layout": {"area": (1, 4), "sex": (5, 5)},
        "user_missing": "keep",
    }
    assert given("--layout cps.xml") == {"layout": "cps.xml"}


def test_columns_of_a_text_file(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("area,name,ok\n06,x,true\n")
    assert main(["columns", str(tmp_path / "a.csv")]) == 0
    assert capsys.readouterr().out == "name  type\narea  number\nname  text\nok    boolean\n"


def test_columns_with_labels(tmp_path, capsys):
    pyreadstat, pandas = pytest.importorskip("pyreadstat"), pytest.importorskip("pandas")
    labels = {"q": {1: "Yes", 2: "No"}}
    frame, path = pandas.DataFrame({"q": [1]}), tmp_path / "a.sav"
    pyreadstat.write_sav(frame, path, column_labels=["Voted?"], variable_value_labels=labels)
    assert main(["columns", str(path), "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out) == [
        {"name": "q", "type": "number", "label": "Voted?", "value_labels": "1 = Yes; 2 = No"}
    ]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM to catch")
def test_sigterm_leaves_no_scratch_folder(tmp_path):
    endless = "SELECT range AS y FROM range(1000000000000)"
    line = [sys.executable, "-m", "sqlsurvey", "mean", endless, "y", "--weight", "2"]
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen([*line, "--threads", "1"], env=environment) as process:
        try:
            while not list(tmp_path.glob("sqlsurvey-*")) and process.poll() is None:
                time.sleep(0.05)
            time.sleep(0.5)
            process.send_signal(signal.SIGTERM)
            assert process.wait(30) == 143
        finally:
            process.kill()
    assert list(tmp_path.iterdir()) == []
