"""Real mistakes get messages in the shell's words, and every command reads every kind of SOURCE."""

import re
import shlex
from pathlib import Path

import duckdb
import pytest

from sqlsurvey.cli import main
from sqlsurvey.cli.commands import commands

pytestmark = pytest.mark.slow

ROWS = """g,h,y,x,w,population
a,u,1,2,2,30
a,v,4,1,2,30
a,u,2,5,3,30
b,v,7,3,3,30
b,u,3,8,2,30
b,v,9,4,1,30
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.csv").write_text(ROWS)


def refusal(line, capsys):
    words = shlex.split(line)
    assert main(words) == 2
    message = capsys.readouterr().err
    assert set(re.findall(r"--[a-z-]+", message)) <= set(map(str, commands()[words[0]].flags))
    return message


@pytest.mark.parametrize(
    ("line", "phrase"),
    [
        ("regress 'y ~ x' --margins x", "so --margins needs"),
        ("regress 'y ~ g' --margins g --at z", "--at has 'z'"),
        ("table y --tests", "--tests compares groups. Give --groups."),
        ("table y --statistic z=share-ratio", "--statistic has 'z'"),
        ("table y --cross g,h", "--cross g h"),
        ("table y --reliability x=1", "--reliability 'suppress=n < 30"),
        ("mean y --title T --format csv", "--title is to shape a finished table"),
        ("mean y --show all", "--show has no figure"),
        ("mean y --compare g", "--compare takes a column of --by"),
        ("mean y --by g --trend h", "--trend takes a column of --by"),
        ("mean y --by g --trend g --scores 1,2,3", "--scores takes a number for each of the 2"),
        ("mean y --by g --compare g --to a --successive", "either --to or --successive"),
        ("mean y --by g --compare g --adjust x", "--adjust must be one of 'bonferroni'"),
        ("mean y --standardize g a=1", "--standardize has no share"),
        ("mean y --replicates x --replicates y --method fay", "--method fay needs --rho."),
        ("poverty y --line 3 --share 0.5", "--within and --share"),
        ("query 'SELECT 1; SELECT 2'", "Use 'sqlsurvey run'."),
        ("weight --make-replicates fay", "fay needs rho=NUMBER"),
        ("weight --make-replicates jk1 rho=0.5", "jk1 does not use rho="),
        ("weight --make-replicates bootstrap", "like seed=1"),
        ("weight --nonresponse g", "--nonresponse: "),
        ("weight --trim relative", "upper=NUMBER"),
        ("weight --output b.csv --drop z", "--drop names 'z'"),
    ],
)
def test_a_mistake_names_flags_that_the_command_has(line, phrase, capsys):
    assert phrase in refusal(line.replace(" ", " a.csv --weight w ", 1), capsys)


@pytest.mark.parametrize(
    ("line", "phrase"),
    [
        ("size --margin 0.1", "one of --sd, for a mean, and --proportion"),
        ("allocate a.csv", "--n, --budget and --margin"),
        (
            "select a.csv --method srs --seed 1",
            "one of --n, the units to draw in each stratum, and --rate",
        ),
        ("run 'SELECT 1'", "pipe it in"),
    ],
)
def test_so_does_one_in_a_command_without_a_design(line, phrase, capsys):
    assert phrase in refusal(line, capsys)


@pytest.mark.parametrize(
    ("command", "select", "phrase"),
    [
        ("run", "avg(g) FROM survey('a.csv', weight := 'w')", "survey(..., missing := ...)"),
        ("run", "avg(y) FROM survey('a.csv', weight := 'w - 2')", "negative_weights := 'keep'"),
        ("compile", "median(y) FROM survey('a.csv', weight := 'w')", "Use 'sqlsurvey run',"),
    ],
)
def test_a_mistake_in_a_script_names_the_arguments_of_survey(command, select, phrase, capsys):
    Path("a.sql").write_text(f"SELECT {select}")
    assert phrase in refusal(f"{command} a.sql", capsys)


AFTER_SOURCE = {
    "check": "--weight w",
    "weight": "--weight w --trim upper=2.5",
    "table": "y --weight w",
    "independence": "g h --weight w",
    "regress": "'y ~ x' --weight w",
    "query": "'SELECT avg(y) FROM survey' --weight w",
    "columns": "",
    "allocate": "--n 18",
    "select": "--method srs --n 2 --seed 1",
}
"""One command for each way of opening a source. `query` stands for all that estimate."""


@pytest.mark.parametrize("command", AFTER_SOURCE)
def test_a_table_and_a_querys_file_give_what_the_file_gives(command, capsys):
    with duckdb.connect("w.duckdb") as connection:
        connection.execute("CREATE TABLE t AS FROM 'a.csv'")
    Path("t.sql").write_text("SELECT * FROM t")
    printed = []
    for source in ("a.csv", "t --database w.duckdb", "@t.sql --database w.duckdb"):
        name, _, database = source.partition(" ")
        assert main(shlex.split(f"{command} {name} {AFTER_SOURCE[command]} {database}")) == 0
        # A summary starts with the source's description, and the design follows.
        printed.append(capsys.readouterr().out.split("\nDesign")[-1])
    assert printed[0]
    assert printed == [printed[0]] * 3
