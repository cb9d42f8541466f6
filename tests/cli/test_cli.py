"""The `sqlsurvey` command, as a shell sees it."""

import csv
import dataclasses
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import MADE, PUBLIC, ROOT, assert_rows, rows_of

from sqlsurvey import Design, Stage, Survey
from sqlsurvey.cli import main
from sqlsurvey.cli.commands import commands
from sqlsurvey.cli.examples import examples
from sqlsurvey.data.options import Source

COMMANDS = commands()
DESIGN = "--weight w --strata h --cluster psu"
NHANES = "--weight WTMEC2YR --strata SDMVSTRA --cluster SDMVPSU"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copy(MADE / "tiny.csv", tmp_path)
    shutil.copy(ROOT / "examples" / "nhanes.csv", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")


@pytest.fixture
def run(capsys):
    """Run a command line, check its exit status, and give its standard output and error."""

    def run(line, status=0):
        actual = main(shlex.split(line))
        out, err = capsys.readouterr()
        assert actual == status, err
        return out, err

    return run


def test_the_mean_of_nhanes_is_rs(run):
    out, err = run(f"mean nhanes.csv HI_CHOL {NHANES}")
    assert re.search(r"0\.11214 +0\.00545 ", out)
    assert "SDMVSTRA" in out
    assert max(map(len, out.splitlines())) <= 80
    assert err == ""


@pytest.mark.parametrize(
    ("line", "call"),
    [
        ("count tiny.csv --by g --by sex", lambda s: s.count(by=["g", "sex"])),
        (
            "total tiny.csv y x --where 'x > 1' --df domain --deff domain --no-deff-fpc",
            lambda s: s.total(
                ["y", "x"], where="x > 1", df="domain", deff="domain", deff_fpc=False
            ),
        ),
        (
            "mean tiny.csv y 'b = 1' --test-value y=-4 --test-value 'b = 1=0.5' --df 2.5",
            lambda s: s.mean(["y", "b = 1"], test_value={"y": -4, "b = 1": 0.5}, df=2.5),
        ),
        (
            "describe tiny.csv x 'nullif(y, 6)' --listwise --confidence 0.9 --deff none",
            lambda s: s.describe(["x", "nullif(y, 6)"], listwise=True, confidence=0.9, deff=None),
        ),
        (
            "ratio tiny.csv y x --test-value -1 --threads 1 --memory-limit 200MB",
            lambda s: s.ratio("y", "x", test_value=-1),
        ),
        (
            "proportion tiny.csv b --interval wilson --standardize 'x > 2' true=1 false=3",
            lambda s: s.proportion(
                "b", interval="wilson", standardize=("x > 2", {True: 1, False: 3})
            ),
        ),
        (
            "quantile tiny.csv y --q 0.5,0.25 --q 0.75 --interval woodruff",
            lambda s: s.quantile("y", [0.25, 0.5, 0.75]),
        ),
        (
            "quantile tiny.csv y --q 0.4 --interpolate --df satterthwaite",
            lambda s: s.quantile("y", 0.4, interpolate=True, df="satterthwaite"),
        ),
        ("variance tiny.csv y x --by sex", lambda s: s.variance(["y", "x"], by="sex")),
        ("std tiny.csv y --where 'x > 1'", lambda s: s.std("y", where="x > 1")),
        (
            "correlation tiny.csv y x --test-value -0.5",
            lambda s: s.correlation("y", "x", test_value=-0.5),
        ),
        ("geometric-mean tiny.csv y x", lambda s: s.geometric_mean(["y", "x"])),
        ("geometric_mean tiny.csv y", lambda s: s.geometric_mean("y")),
        (
            "assisted-mean tiny.csv y x 200 --model regression --assisted-mean-population 90",
            lambda s: s.assisted_mean("y", "x", 200, model="regression", population=90),
        ),
        ("gini tiny.csv y --by g", lambda s: s.gini("y", by="g")),
        ("share-ratio tiny.csv y --q 0.4", lambda s: s.share_ratio("y", 0.4)),
        ("poverty tiny.csv y --line 5 --alpha 1", lambda s: s.poverty("y", line=5, alpha=1)),
        ("poverty tiny.csv y --line x", lambda s: s.poverty("y", line="x")),
        (
            "poverty tiny.csv y --share 0.9 --within g",
            lambda s: s.poverty("y", share=0.9, within="g"),
        ),
        ("count tiny.csv --interval log", lambda s: s.count(interval="log")),
        ("total tiny.csv y --interval log", lambda s: s.total("y", interval="log")),
        ("mean tiny.csv y --interval log", lambda s: s.mean("y", interval="log")),
        ("ratio tiny.csv y x --interval log", lambda s: s.ratio("y", "x", interval="log")),
        (
            "query tiny.csv 'SELECT sum(y) FROM survey' --interval log",
            lambda s: s.query("SELECT sum(y) FROM survey", interval="log"),
        ),
        (
            "mean tiny.csv z --define 'big = y >= 3' --define 'z=if(big, y, b = 1)' --by big",
            lambda s: s.mean({"z": "if(y >= 3, y, b = 1)"}, by={"big": "y >= 3"}),
        ),
        (
            "query tiny.csv 'SELECT sum(z) AS t FROM survey' --define z=2*y",
            lambda s: s.query("SELECT sum(2 * y) AS t FROM survey"),
        ),
        (
            "query tiny.csv 'SELECT g, avg(y) FROM survey GROUP BY ROLLUP (g)' --listwise --df 9",
            lambda s: s.query("SELECT g, avg(y) FROM survey GROUP BY ROLLUP (g)", df=9),
        ),
    ],
)
def test_options_mean_what_they_do_in_python(run, line, call):
    out, _ = run(f"{line} {DESIGN} --format json")
    with Survey("tiny.csv", Design("w", strata="h", cluster="psu")) as survey:
        assert_rows(json.loads(out), rows_of(call(survey)))


def test_a_number_is_a_constant_unless_a_column_has_that_name(run):
    Path("years.csv").write_text("y,2020\n1,8\n3,8\n")
    for option, total in [("--weight 5", 20), ("--rate 0.5", 8), ("--population 2020", 16)]:
        out, _ = run(f"total years.csv y {option} --format json")
        assert json.loads(out)[0]["estimate"] == total


@pytest.mark.parametrize(
    ("options", "total"),
    [
        ("--decimal , --missing -9 --missing no --missing -1e3", 1234),
        ("--thousands , --missing y=no --missing y=-9", 1.234 - 1000),
    ],
)
def test_options_for_reading(run, options, total):
    Path("odd.txt").write_bytes("a\tb\ny\tя\n1.234\t1\n-9\t1\nno\t1\n-1000\t1\n".encode("cp1251"))
    reading = f"--delimiter tab --encoding cp1251 --skip 1 {options}"
    out, _ = run(f"total odd.txt y --weight 1 {reading} --format json")
    assert json.loads(out)[0]["estimate"] == pytest.approx(total, rel=1e-12)


def test_every_option_of_a_source_is_a_flag():
    options = {field.name for field in dataclasses.fields(Source)} - {"path", "filesystem"}
    for command in COMMANDS.values():
        if "SOURCE" in (flags := set(map(str, command.flags))):
            assert {f"--{name}".replace("_", "-") for name in options} <= flags


def test_every_command_that_takes_a_design_takes_definitions(run):
    for command in COMMANDS.values():
        flags = set(map(str, command.flags))
        assert ("--define" in flags) == ("--weight" in flags)
    (row,) = json.loads(run(f"check tiny.csv {DESIGN} --define z=2*y --format json")[0])
    assert row["rows"] == 8


@pytest.mark.parametrize(
    ("line", "title", "limits"),
    [
        ("std tiny.csv y", "Standard deviation of y", "confidence, log, 3 degrees"),
        ("correlation tiny.csv y x", "Correlation of y, x", "confidence, Fisher's z, 3"),
        ("geometric-mean tiny.csv y", "Geometric mean of y", "confidence, log, 3"),
        ("total tiny.csv y --interval log", "Total of y", "confidence, log, 3"),
    ],
)
def test_the_heading_names_the_statistic_and_its_limits(run, line, title, limits):
    out, _ = run(f"{line} {DESIGN}")
    assert out.splitlines()[0] == title
    assert limits in out


def test_warnings_and_sql_stay_out_of_the_result(run):
    out, err = run("total tiny.csv y --weight w --strata psu --cluster h --format csv --show-sql")
    assert [row["estimate"] for row in csv.DictReader(out.splitlines())] == ["460"]
    assert len(re.findall(r"(?m)^warning: ", err)) == 1
    assert "SELECT" in err


def test_output_goes_to_the_file_alone(run):
    assert run(f"total tiny.csv y {DESIGN} --output out.json") == ("", "")
    assert json.loads(Path("out.json").read_text())[0]["estimate"] == 460


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_querys_file_is_read_and_never_replaced(run, encoding):
    Path("q.md").write_text("-- Größe\r\nSELECT sum(y) AS größe\r\nFROM survey;\r\n", encoding)
    (row,) = json.loads(run(f"query tiny.csv @q.md {DESIGN} --format json")[0])
    assert (row["variable"], row["estimate"]) == ("größe", 460)
    assert "one of the inputs" in run(f"query tiny.csv @q.md {DESIGN} --output q.md", 2)[1]


def test_a_proportion_keeps_its_limits_and_count_in_80_columns(run):
    out, _ = run(f"proportion nhanes.csv HI_CHOL agecat --by RIAGENDR --by race {NHANES}")
    assert re.search(r"level +estimate +se +ci_low +ci_high +n_level", out)
    assert "95% confidence, logit" in out
    assert max(map(len, out.splitlines())) <= 80


@pytest.mark.parametrize(
    ("name", "start"), [("a.PNG", b"\x89PNG"), ("a.svg", b"<?xml"), ("a.pdf", b"%PDF")]
)
def test_a_plot_is_saved_beside_the_table_without_pyplot(run, monkeypatch, name, start):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    assert "460" in run(f"total tiny.csv y {DESIGN} --plot {name}")[0]
    assert Path(name).read_bytes().startswith(start)


def test_a_plot_that_fails_leaves_the_files_as_they_were(run, monkeypatch):
    def fail(figure, path, **_):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    Path("old.png").write_text("old")
    Path("link.png").symlink_to("tiny.csv")
    assert "No space" in run(f"count tiny.csv {DESIGN} --plot old.png", 2)[1]
    assert "one of the inputs" in run(f"count tiny.csv {DESIGN} --plot link.png", 2)[1]
    assert sorted(os.listdir()) == ["link.png", "nhanes.csv", "old.png", "tiny.csv"]
    assert Path("old.png").read_text() == "old"


def test_check_prints_or_exports_its_summary(run):
    assert "8,591" in run(f"check nhanes.csv {NHANES}")[0]
    (row,) = json.loads(run(f"check tiny.csv {DESIGN} --format json")[0])
    assert_rows([row], [{"rows": 8, "strata": 2, "clusters": 5, "df": 3, "weighted_n": 90}])
    run(f"check tiny.csv {DESIGN} --output check.csv")
    (row,) = csv.DictReader(Path("check.csv").read_text().splitlines())
    assert row["clusters"] == "5"
    assert "['" not in "".join(row.values())


@pytest.mark.parametrize("name", ["election_pps.csv", "election_joint.csv", "design.json"])
def test_no_input_is_overwritten(run, name):
    for path in PUBLIC.glob("election_*.csv"):
        shutil.copy(path, ".")
    stage = Stage(cluster="id", probability="p", joint="election_joint.csv")
    Design(stages=[stage]).save("design.json")
    before = Path(name).read_bytes()
    _, err = run(f"total election_pps.csv Bush --design design.json --output {name}", 2)
    assert "one of the inputs" in err
    assert Path(name).read_bytes() == before


@pytest.mark.parametrize(
    ("line", "phrase"),
    [
        ("meen tiny.csv y", "mean"),
        ("mean tiny.csv", "VARIABLE"),
        ("mean tiny.csv y", "--weight"),
        ("mean tiny.csv y --wieght w", "'--weight'"),
        ("mean tiny.csv y --weight w --by g sex", "repeat"),
        ("mean tiny.csv y --weight w --where b=1 --where x=2", "AND"),
        ("mean tiny.csv y --weight w --design d.toml", "Leave out --weight"),
        ("mean tiny.csv y --design absent.toml", "absent.toml"),
        ("mean absent.csv y --weight w", "absent.csv"),
        ("mean tiny.csv sexx --weight w", "'sex'"),
        ("mean tiny.csv y --weight 0", "weight"),
        ("mean tiny.csv y --weight w --missing -9,-8", "Repeat"),
        ("mean tiny.csv y --weight w --missing 9 --missing y=8", "not both"),
        ("mean tiny.csv y --weight w --delimiter tabs", "one character"),
        ("mean tiny.csv y --rate 2", "rate"),
        ("mean tiny.csv y --weight w --confidence 95", "confidence"),
        ("mean tiny.csv y --weight w --df 1e999x", "df"),
        ("mean tiny.csv y --weight w --test-value high", "NUMBER"),
        ("mean tiny.csv y --weight w --test-value 1 --test-value 2", "--test-value"),
        ("mean tiny.csv y --weight w --threads 0", "threads"),
        ("mean tiny.csv y --weight w --memory-limit lots", "memory"),
        ("mean tiny.csv y --weight w --output out.ods", ".csv"),
        ("mean tiny.csv y --weight w --output absent/out.csv", "no folder"),
        ("mean tiny.csv y --weight w --output out.csv --format json", "json"),
        ("mean tiny.csv y --weight w --plot out.bmp", ".svg"),
        ("mean tiny.csv y --weight w --plot a.svg --output a.svg --format csv", "both"),
        ("mean tiny.csv y --weight w --interval exact", "wilson"),
        ("mean tiny.csv y --weight w --standardize h", "LEVEL=SHARE"),
        ("mean tiny.csv y --weight w --standardize h 0.5", "'0.5'"),
        ("mean tiny.csv y --weight w --standardize h 1=2 1=3", "twice"),
        ("total tiny.csv y --weight w --interval logit", "log"),
        ("std tiny.csv y --weight w --interval log", "no option --interval"),
        ("correlation tiny.csv y --weight w", "required: B"),
        ("geometric-mean tiny.csv 'y - 3' --weight w", "y - 3"),
        ("mean tiny.csv y --weight w --define z", "NAME=EXPRESSION"),
        ("mean tiny.csv y --weight w --define =y", "NAME=EXPRESSION"),
        ("mean tiny.csv y --weight w --define 'y >= 3'", "NAME=EXPRESSION"),
        ("mean tiny.csv y --weight w --define z=1 --define z=2", "twice"),
        ("mean tiny.csv y --weight w --define sex=1", "sex"),
        ("quantile tiny.csv y --weight w --q 50", "from 0 to 1"),
        ("query tiny.csv @absent.sql --weight w", "absent.sql"),
        ("query tiny.csv 'SELECT max(y) FROM survey' --weight w", "quantile_disc"),
        ("query tiny.csv 'SELECT avg(y) FROM survey' --weight w --by g", "--by"),
        ("mean tiny.csv '\x1b[2J' --weight w", r"\x1b"),
    ],
    ids=ascii,
)
def test_a_mistake_gets_a_short_message_and_status_2(run, line, phrase):
    out, err = run(line, 2)
    assert out == ""
    assert err.startswith("error: ")
    assert phrase in err
    assert len(err) < 400


@pytest.mark.slow
@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_fits_the_terminal_and_its_examples_run(run, command):
    out, _ = run(f"{command} --help")
    assert max(map(len, out.splitlines())) <= 80
    shutil.copytree(ROOT / "examples", "examples")
    shown = re.findall(r"(?m)^  sqlsurvey (.*)", out.replace("\\\n", ""))
    assert len(shown) == (len(examples(command)) if command else 3)
    for example in shown if command else []:
        assert run(example)[0] or "--output" in example


def test_help_imports_no_dependency():
    command = [sys.executable, "-X", "importtime", "-m", "sqlsurvey", "mean", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"duckdb", "jinja2", "matplotlib", "numpy", "pyarrow", "scipy"}
    assert not imported & {"tomli_w", "tqdm", "wcwidth"}


def test_a_closed_pipe_ends_the_command_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "sqlsurvey", "count", "tiny.csv", "--weight", "w"]
    with open(writer, "wb") as pipe:
        done = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (141, "")
    assert sorted(os.listdir()) == ["nhanes.csv", "tiny.csv"]


def test_skip_last_reaches_the_command_and_scripts(run):
    Path("a.csv").write_text("name,y\na,1\nb,2\nc,4\nwhole,9\n")
    out, _ = run("total a.csv y --weight 1 --skip-last 1 --format json")
    assert json.loads(out)[0]["estimate"] == 7
    Path("q.sql").write_text("SELECT sum(y) AS y FROM survey('a.csv', weight := 1, skip_last := 2)")
    assert json.loads(run("run q.sql --format json")[0])[0]["y"] == 3


def test_files_that_are_not_utf_8_are_refused(run):
    Path("q.sql").write_text("SELECT 'Köln'", "cp1252")
    assert "UTF-8 encoding" in run("run q.sql", status=2)[1]
    Path("a.csv").write_text("town\nKöln\n", "cp1252")
    assert "--encoding cp1252" in " ".join(run("count a.csv --weight 1", status=2)[1].split())


def test_a_column_with_two_readings_is_still_listed(run):
    Path("a.csv").write_text('w,chosen\n1,"2,10"\n')
    listed = json.loads(run("columns a.csv --format json")[0])
    assert [row["type"] for row in listed] == ["number", "unclear"]
