"""`sqlsurvey weight`, and the flags for imputations."""

import json
import shlex
import shutil

import pytest
from support import ROOT, assert_rows, rows_of

from sqlsurvey import Design, Survey
from sqlsurvey.cli import main

WEIGHT = "weight apistrat.csv --design schools.toml"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name in ("apistrat.csv", "schools.toml", "school_margins.csv"):
        shutil.copy(ROOT / "examples" / name, tmp_path)
    monkeypatch.chdir(tmp_path)


def test_steps_run_in_the_order_typed(capsys):
    line = (
        f"{WEIGHT} --make-replicates bootstrap seed=2 count=5 --trim upper=40 "
        "--nonresponse 'snum % 5 <> 0' by=stype by=awards "
        "--calibrate school_margins.csv shares population=7000 method=logit bounds=0.2,3 "
        "--trim upper=1.2 relative --output out.csv --drop pw --save-design out.toml"
    )
    assert main(shlex.split(line)) == 0
    survey = (
        Survey("apistrat.csv", Design.load("schools.toml"))
        .make_replicates("bootstrap", seed=2, count=5)
        .trim(upper=40)
        .nonresponse("snum % 5 <> 0", by=["stype", "awards"])
        .calibrate(
            "school_margins.csv", shares=True, population=7000, method="logit", bounds=(0.2, 3)
        )
        .trim(upper=1.2, relative=True)
    )
    assert capsys.readouterr().out == f"{survey.check()}\n"
    public = Survey("out.csv", Design.load("out.toml"))
    assert_rows(rows_of(public.total("enroll")), rows_of(survey.total("enroll")))


@pytest.mark.parametrize(("flag", "rows"), [("", 150), ("--nonrespondents", 200)])
def test_nonrespondents_are_saved_only_if_asked_for(flag, rows, capsys, tmp_path):
    line = f"""{WEIGHT} --nonresponse "stype <> 'H'" --output out.csv {flag}"""
    assert main(shlex.split(line)) == 0
    assert len((tmp_path / "out.csv").read_text().splitlines()) == 1 + rows
    assert ("with --nonrespondents." in capsys.readouterr().err) == (not flag)


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        ("--trim uper=3", "'uper=3' is not one of"),
        ("--trim upper=x", "'upper=x'"),
        ("--trim upper=3 upper=4", "twice"),
        ("--poststratify school_margins.csv", "by=COLUMN"),
        ("--calibrate school_margins.csv method=logit", "--calibrate: method=logit needs"),
        ("--save-design out.toml", "--output"),
        ("--nonrespondents", "--output"),
        ("--output out.csv --save-design schools.toml", "one of the inputs"),
        ("--rake school_margins.csv --output school_margins.csv", "one of the inputs"),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(words, phrase, capsys, tmp_path):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main(shlex.split(f"{WEIGHT} {words}")) == 2
    assert phrase in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("text", "flags", "variance"),
    [
        # The means are 2 and 5, so B is 4.5. Their sampling variances are 1 and 4.
        ("y1,y2\n1,3\n3,7\n", r"--imputed 'y=y\d'", 2.5 + 1.5 * 4.5),
        ("m,y\n1,1\n1,3\n2,3\n2,7\n", "--stacked m --imputed-variance first", 1 + 1.5 * 4.5),
    ],
)
def test_imputations_are_pooled(text, flags, variance, capsys, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    assert main(shlex.split(f"mean a.csv z --weight 9 --define z=y+1 {flags} --format json")) == 0
    assert_rows(json.loads(capsys.readouterr().out), [{"estimate": 4.5, "se": variance**0.5}])
