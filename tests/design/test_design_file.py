"""A design survives its file, and a file brings in nothing but a design."""

import datetime
import math
import tomllib
from decimal import Decimal

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import MADE, ROOT, refused

from sqlsurvey import DataError, Design, DesignError, Stage

KEPT = ROOT / "tests" / "fixtures" / "designs"


def pairwise(joint):
    return Design(stages=[Stage(cluster="town", probability="pi", joint=joint)])


def reloaded(design, folder):
    design.save(folder / "design.toml")
    return Design.load(folder / "design.toml")


def loaded(content, folder):
    (folder / "design.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    return Design.load(folder / "design.toml")


def test_files_of_version_1_load():
    first = Stage(
        strata="region",
        cluster="town",
        probability="pi",
        variance="horvitz-thompson",
        joint=MADE / "pps_joint.csv",
    )
    second = Stage(strata=["sex", "passed"], cluster="block", population="blocks")
    expected = Design("w", stages=[first, second, Stage(rate=0.25)], singleton="center")
    assert Design.load(KEPT / "version_1.toml") == expected

    pairs = {"cluster_a": ["01", "1"], "cluster_b": ["1", "1"], "probability": [0.125, None]}
    assert Design.load(KEPT / "version_1_pairs.toml") == pairwise(pa.table(pairs))


names = st.text(min_size=1).filter(str.strip)
numbers = st.floats(0, 1e300, exclude_min=True)


@settings(max_examples=5 * settings().max_examples)
@given(names | numbers, st.lists(names, max_size=2), names, names | numbers)
def test_any_name_or_number_survives(tmp_path, weight, strata, cluster, population):
    stages = [Stage(strata=strata, cluster=cluster, population=population), Stage(rate=1 / 3)]
    design = Design(weight, stages=stages, singleton="average")
    assert reloaded(design, tmp_path) == design


def test_quotes_and_control_codes_survive_in_a_file_that_states_its_version(tmp_path):
    design = Design('"a\\b" -- \x7f\x1b\n[[stages]] 東😀')
    assert reloaded(design, tmp_path) == design
    assert tomllib.loads((tmp_path / "design.toml").read_text("utf-8"))["version"] == 2


def test_a_saved_file_has_the_layout_of_the_docs(tmp_path):
    stages = [Stage(cluster="dnum", population="fpc1"), Stage(population="fpc2")]
    Design(stages=stages).save(tmp_path / "design.toml")
    assert (tmp_path / "design.toml").read_text("utf-8").split("\n\n") == [
        '# A sample design for sqlsurvey.\nversion = 2\nsingleton = "zero"',
        '[[stages]]\ncluster = "dnum"\npopulation = "fpc1"',
        '[[stages]]\npopulation = "fpc2"\n',
    ]


def test_a_person_may_use_the_short_form_and_a_windows_editor(tmp_path):
    content = '\ufeffweight = "w"\r\nstrata = "h"\r\npopulation = 40\r\n'
    assert loaded(content, tmp_path) == Design("w", strata="h", population=40)


def test_a_table_of_joint_probabilities_survives(tmp_path):
    table = pa.table(
        {
            "day": [datetime.date(2020, 2, 29), None],
            "cluster_a": pa.array([2**64 - 1, 1], pa.uint64()),
            "cluster_b": [Decimal("1.10"), Decimal("2.00")],
            "probability": [1 / 3, math.inf],
            "single": pa.array([0.1, None], pa.float32()),
            "flag": [True, False],
        }
    )
    assert reloaded(pairwise(table), tmp_path).stages[0].joint == table


def test_a_path_moves_with_the_design_file(tmp_path, monkeypatch):
    (tmp_path / "old" / "designs").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "old")
    pairwise(["pairs/north.csv", "designs/south.csv"]).save("designs/design.toml")
    monkeypatch.chdir(tmp_path)
    new = (tmp_path / "old").rename(tmp_path / "new")
    expected = pairwise([new / "pairs" / "north.csv", new / "designs" / "south.csv"])
    assert Design.load("new/designs/design.toml") == expected


JOINT = '[[stages]]\ncluster = "town"\nprobability = "pi"\njoint = '


@pytest.mark.parametrize(
    ("content", "phrase"),
    [
        ("", "weight"),
        ("weight = w", "line 1"),
        ('weight = "é"'.encode("cp1252"), "UTF-8"),
        ("version = 3\nnovelty = 1", "Upgrade"),
        ('version = "1"', "version"),
        ('wieght = "w"', "'weight'"),
        ('weight = 1\nprobability = "pi"', "under a [[stages]]"),
        ("[[stages]]\nweight = 1", "above the first"),
        ('weight = 1\n[stages]\ncluster = "a"', "[[stages]]"),
        ("weight = 1\n[[stages]]\nrate = 2", "Stage 1: rate"),
        ("weight = nan", "weight"),
        ("weight = 1" + "0" * 400, "finite"),
        ("weight = 2020-01-01", "weight"),
        ("weight = 1\nstrata = [1]", "strata"),
        ("weight = " + "[" * 2000, "TOML"),
        (JOINT + '"SELECT * FROM pairs"', "SQL"),
        (JOINT + '"file:///pairs.csv"', "URL"),
        (JOINT + "3", "joint"),
        (JOINT + '{columns = ["a"], types = ["int64"], rows = [[1, 2]]}', "rows"),
        (JOINT + '{columns = ["a"], types = ["int64"], rows = [[1.5]]}', "type"),
        (JOINT + '{columns = ["a"]}', "types"),
    ],
    ids=lambda value: ascii(value)[-40:],
)
def test_a_wrong_file_is_refused_by_name(tmp_path, content, phrase):
    with refused(DesignError, "design.toml", phrase):
        loaded(content, tmp_path)


@pytest.mark.parametrize("name", ["absent.toml", "."])
def test_a_file_that_cannot_be_read_is_refused(tmp_path, name):
    with refused(DataError, str(tmp_path / name)):
        Design.load(tmp_path / name)


@pytest.mark.parametrize("joint", ["FROM pairs", object(), pa.table({"a": [[1]]})])
def test_what_a_file_cannot_hold_is_refused_and_the_old_file_kept(tmp_path, joint):
    Design("old").save(tmp_path / "design.toml")
    with refused(DesignError, "CSV or Parquet"):
        pairwise(joint).save(tmp_path / "design.toml")
    assert [Design.load(path) for path in tmp_path.iterdir()] == [Design("old")]


def test_a_design_is_not_saved_over_its_joint_probabilities(tmp_path):
    (tmp_path / "pairs.csv").write_text("kept")
    with refused(DataError, "input"):
        pairwise(tmp_path / "pairs.csv").save(tmp_path / "pairs.csv")
    assert (tmp_path / "pairs.csv").read_text() == "kept"
