"""A new `Survey` method gets its command, flags and help from its signature and docstring."""

import json
import shlex
from typing import Literal, Unpack

import pytest

from sqlsurvey import Estimates, QueryError, Survey
from sqlsurvey.basics.keywords import Names, Options
from sqlsurvey.basics.signatures import Gives, methods
from sqlsurvey.cli import main
from sqlsurvey.errors import argument


def raw_moment(
    self,
    variable: str,
    *,
    power: int = 2,
    sign: Literal["kept", "dropped"] = "kept",
    weight: float = 1,
    **options: Unpack[Options],
) -> Estimates:
    """Estimate the mean of a power. It is not centred.

    Args:
        variable: The base.
        power: The exponent, applied
            after `sign`.
        sign: Whether to take 100% of the absolute value.
        weight: A factor.
    """
    if power < 1:
        raise QueryError("Give " + argument("power", 1) + " or more.")
    base = f"abs({variable})" if sign == "dropped" else variable
    return self.mean(f"{weight} * pow({base}, {power})", **options)


def cap(self, most: float, *, by: Names | None = None, relative: bool = False) -> Survey:
    """A new survey with no weight above a limit.

    Args:
        most: The limit.
        relative: Whether `most` is a multiple of the mean.
    """
    if most < 0:
        raise QueryError("Give " + argument("most") + " above 0, or " + argument("by", "g") + ".")
    return self.trim(upper=most, by=by, relative=relative)


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    for method in (raw_moment, cap):
        monkeypatch.setattr(Survey, method.__name__, method, raising=False)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text("g,y,w\na,-1,2\na,3,6\nb,2,4\nb,4,4\n")

    def run(line, status=0):
        assert main(shlex.split(line)) == status
        return " ".join("".join(capsys.readouterr()).split())

    return run


def test_an_estimating_method_is_a_command(run):
    line = "raw-moment a.csv y --weight w --power 3 --sign dropped --raw-moment-weight -2 --by g"
    rows = json.loads(run(f"{line} --format json"))
    assert [row["estimate"] for row in rows] == pytest.approx([-41, -72])
    (row,) = json.loads(run(f"{line} --compare g --format json"))
    assert row["estimate"] == pytest.approx(-31)
    assert run("raw-moment a.csv y --weight w --power 0", 2) == "error: Give --power 1 or more."
    assert "--power must be a whole number" in run("raw-moment a.csv y --weight w --power 1.5", 2)


def test_a_weighting_method_is_a_step(run, tmp_path):
    run("weight a.csv --weight w --cap 1.25 relative by=g --output b.csv")
    _, *rows = (tmp_path / "b.csv").read_text().splitlines()
    assert [float(row.split(",")[-1]) for row in rows] == pytest.approx([3, 5, 4, 4])
    assert run("weight a.csv --weight w --cap -1", 2) == "error: --cap: Give MOST above 0, or by=g."


def test_both_have_help(run):
    assert "raw-moment Estimate the mean of a power weight " in run("--help")
    help = run("raw-moment --help")
    assert "usage: sqlsurvey raw-moment SOURCE VARIABLE [options]" in help
    assert "--power N The exponent, applied after --sign. The default is 2." in help
    assert "100% of the absolute value. One of kept, dropped." in help
    assert "--confidence NUMBER The level" in help
    step = "--cap MOST [SETTING ...] A new survey with no weight above a limit. MOST: The limit."
    assert step in run("weight --help")


def test_the_table_says_what_each_method_gives():
    gives = {method.name: method.gives for method in methods(Survey)}
    assert {gives[name] for name in ("mean", "regress", "table")} == {Gives.ESTIMATES}
    assert gives["independence"] is Gives.TEST
    assert gives["rake"] is Gives.SURVEY
    assert gives["check"] is Gives.VALUE
    assert gives["write"] is Gives.NOTHING
