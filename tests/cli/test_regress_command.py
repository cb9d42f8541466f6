"""`sqlsurvey regress`. The fixed numbers are from R's svyglm and regTermTest."""

import csv
import json
import re
import shlex

import pytest
from support import ROOT, assert_rows, rows_of

from sqlsurvey import Design, Survey
from sqlsurvey.cli import main

pytestmark = pytest.mark.exhaustive


NHANES = (
    f"{shlex.quote(str(ROOT / 'examples/nhanes.csv'))} 'HI_CHOL ~ agecat + C(race)' "
    "--family logistic --weight WTMEC2YR --strata SDMVSTRA --cluster SDMVPSU"
)
SMALL = "a.csv 'y ~ x + g' --weight 10"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    rows = (f"{n * n % 7},{n % 5},{['06', 'a,b'][n % 2]!r},{n // 10}" for n in range(30))
    (tmp_path / "a.csv").write_text("\n".join(["y,x,g,d", *rows]).replace("'", '"'))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")


@pytest.fixture
def run(capsys):
    def run(line, status=0):
        actual = main(["regress", *shlex.split(line)])
        out, err = capsys.readouterr()
        assert actual == status, err
        return err if status else out

    return run


def test_odds_ratios_are_printed_and_plotted(run, tmp_path):
    out = run(f"{NHANES} --exp --plot forest.svg")
    assert out.startswith("Logistic regression of HI_CHOL: odds ratios\n")
    assert re.search(r"\n  3 +0\.657 +0\.100 +0\.475 +0\.908 +-2\.76 +0\.0141\n", out)
    assert "log scale" in (tmp_path / "forest.svg").read_text("utf-8")


def test_terms_are_tested(run):
    rows = json.loads(run(f"{NHANES} --test race --test 'race + agecat' --test --format json"))
    assert_rows(rows[:1], [{"term": "race", "statistic": 2.497609129, "df1": 3, "df2": 14}], 1e-7)
    assert_rows(rows[2:], [rows[1] | {"term": "(all)", "df1": 6}])
    assert "\ng: Adjusted Wald F = " in run(f"{SMALL} --test g")


@pytest.mark.parametrize(
    ("flags", "options", "then"),
    [
        (
            "--by d --where 'x < 4' --df residual --confidence 0.9",
            {"by": "d", "where": "x < 4", "df": "residual", "confidence": 0.9},
            lambda m: m,
        ),
        ("--margins g --no-unconditional", {}, lambda m: m.margins("g", unconditional=False)),
        ("--margins G --at a,b --at 06", {}, lambda m: m.margins("G", ["a,b", "06"])),
        ("--margins x --at -1,2 --at 3", {}, lambda m: m.margins("x", [-1, 2, 3])),
        ("--margins", {}, lambda m: m.margins()),
        ("--margins g --margins-by d", {}, lambda m: m.margins("g", by="d")),
        ("--margins g --compare g", {}, lambda m: m.margins("g").compare("g")),
        ("--curve x --at 1,3 --ref 2 --exp", {}, lambda m: m.curve("x", [1, 3], ref=2).exp()),
        ("--subgroups x --groups d --exp", {}, lambda m: m.subgroups("x", "d").exp()),
        ("--subset 'x < 4' --subset 'd > 0'", {"where": "x < 4 AND d > 0"}, lambda m: m),
    ],
)
def test_the_command_gives_what_python_does(run, flags, options, then):
    with Survey("a.csv", Design(weight=10)) as survey:
        expected = rows_of(then(survey.regress("y ~ x + g", **options)))
    assert_rows(json.loads(run(f"{SMALL} {flags} --format json")), expected)


def test_a_spline_is_tested_for_bending(run):
    line = "a.csv 'y ~ rcs(x, [1, 2, 3])' --weight 10 --test x --format json"
    assert [json.loads(run(line + more))[0]["df1"] for more in ("", " --nonlinear")] == [2, 1]


def test_predictions_are_saved_with_the_rows(run, tmp_path):
    run("a.csv 'y ~ half' --weight 10 --ntile x groups=2 name=half --predict p --output b.csv")
    rows = list(csv.DictReader((tmp_path / "b.csv").read_text().splitlines()))
    lower = [row for row in rows if int(row["x"]) <= 2]
    mean = sum(int(row["y"]) for row in lower) / 18
    assert [float(row["p"]) for row in lower] == pytest.approx([mean] * 18)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--family logit", "--family must be"),
        ("--exp --margins g", "--exp is for a model's coefficients"),
        ("--exp --test g", "--exp and --test"),
        ("--margins g --curve x", "--margins and --curve"),
        ("--margins g --margins x", "--margins is given twice"),
        ("--nonlinear", "--nonlinear goes with --test"),
        ("--subgroups x", "--groups"),
        ("--predict p", "Give --output FILE"),
        ("--predict p --output a.csv", "a.csv"),
        ("--at 1", "--at goes with --margins"),
        ("--margins x", "--at 20 --at 40"),
        ("--test g --by d", "--where for --by"),
        ("--test g --plot a.png", "Leave out --plot"),
        ("--test z", "not a term"),
        ("--test g --output a.csv", "a.csv"),
    ],
)
def test_mistakes_are_named(run, flags, message):
    assert message in run(f"{SMALL} {flags}", status=2)


def test_check_exports_the_flow_of_exclusions(capsys):
    assert main(["check", "a.csv", "--weight", "10", "--subset", "d > 0", "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out)[0]["flow"] == [{"condition": "d > 0", "rows": 20}]
