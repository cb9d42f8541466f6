"""The commands `size`, `allocate` and `select`."""

import json
from pathlib import Path

import pytest

from sqlsurvey.cli import main

STRATA = "h,population\na,10\nb,20\n"
SELECT = "select frame.csv --method srs --strata h --seed 1"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("strata.csv").write_text(STRATA)
    Path("frame.csv").write_text("id,h\n" + "".join(f"{n},{'abb'[n % 3]}\n" for n in range(30)))

    def run(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()

    return run


def test_from_a_size_to_an_estimate(run):
    assert run("size --margin 0.03 --proportion 0.5 --population 1251") == ("576\n", "")
    assert run("allocate strata.csv --n 6").out.split() == ["h,population,n", "a,10,2", "b,20,4"]
    assert run("allocate strata.csv --n 6 --output sizes.csv") == ("", "")
    printed, saved = (run(f"{SELECT} --n sizes.csv {end}") for end in ("", "--output sample.csv"))
    assert printed.out.splitlines() == Path("sample.csv").read_text().splitlines()
    assert saved == ("", printed.err)
    assert "6 rows" in saved.err
    [row] = json.loads(run("count sample.csv --design sample.design.toml --format json").out)
    assert (row["estimate"], row["n"], row["df"]) == (30, 6, 4)
    assert len(json.loads(run(f"{SELECT} --n 2 --format json").out)) == 4


@pytest.mark.parametrize(
    ("line", "phrase"),
    [
        ("size --sd 1", "--margin"),
        ("allocate strata.csv --n 6 --output strata.csv", "strata.csv"),
        ("select frame.csv --method srs --n 2", "--seed"),
        (f"{SELECT} --n 2 --output sample.json", ".parquet"),
        (f"{SELECT} --n 2.5", "2.5"),
    ],
)
def test_a_mistake_writes_nothing(run, line, phrase):
    out, err = run(line, 2)
    assert out == ""
    assert phrase in err
    assert Path("strata.csv").read_text() == STRATA
    assert len(list(Path().iterdir())) == 2
