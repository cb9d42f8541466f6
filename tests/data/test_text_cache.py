"""Columns that were parsed once serve later calls, until the file changes."""

from concurrent.futures import ThreadPoolExecutor

import duckdb
import pytest
from support import only_row

from sqlsurvey import Design, Survey
from sqlsurvey.data.opening import resolve
from sqlsurvey.data.text import parser
from sqlsurvey.data.text.parser import CellParser


@pytest.fixture
def parses(monkeypatch):
    """The names of the columns of each parse."""
    seen, read = [], CellParser.read

    def spy(self, layouts, expected):
        seen.append([column.name for column in expected])
        return read(self, layouts, expected)

    monkeypatch.setattr(CellParser, "read", spy)
    return seen


def test_a_second_call_parses_nothing_until_the_file_changes(write, parses):
    survey = Survey(write("w,x,y\n1,2,3\n2,4,5\n"), Design("w"))
    survey.total(["x", "y"])
    again = survey.total("y")
    assert (only_row(again)["estimate"], len(parses)) == (13, 1)
    assert "read_csv" in again.sql
    write("w,y,x\n1,2,3\n2,4,50\n")
    assert only_row(survey.total("y"))["estimate"] == 10


def test_spelling_is_not_lost_to_an_earlier_call(engine, read, write):
    relation = resolve(write("n,x\n1,1.1\n2,1.10\n"), engine)
    assert read(relation, keys=())["x"] == [1.1, 1.1]
    assert read(relation, keys=["x"])["ids", "x"] == ["1.1", "1.10"]


def test_threads_get_their_own_columns_while_old_tables_go(write, monkeypatch):
    monkeypatch.setattr(parser, "KEPT", 1)
    rows = ",".join(f"x{n}" for n in range(4)) + "\n" + "0,1,2,3\n" * 2
    survey = Survey(write(rows), Design(1))
    with ThreadPoolExecutor(8) as pool:
        totals = pool.map(lambda n: only_row(survey.total(f"x{n % 4}"))["estimate"], range(8))
    assert list(totals) == [0, 2, 4, 6] * 2


def test_old_tables_are_freed(engine, read, write, monkeypatch):
    def tables():
        with engine.session() as session:
            return session.fetch("data/rows", table="duckdb_tables()", columns=()).num_rows

    monkeypatch.setattr(parser, "KEPT", 1)
    relation, before = resolve(write("a,b,c,d\n1,2,3,4\n"), engine), tables()
    for name in "abcd":
        read(relation, [name])
    assert tables() - before <= 2


def test_nothing_stays_in_a_users_connection(write):
    connection = duckdb.connect()
    survey = Survey(write("x\n1\n2\n"), Design(1), connection=connection)
    assert only_row(survey.total("x"))["estimate"] == 3
    assert connection.sql("SHOW ALL TABLES").fetchall() == []
