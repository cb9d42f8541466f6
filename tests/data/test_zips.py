"""Zips, `member`, and the options that don't apply."""

import io
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import refused

from sqlsurvey import DataError, QueryError
from sqlsurvey.data.files import paths
from sqlsurvey.data.opening import resolve
from sqlsurvey.data.options import Source


@pytest.fixture
def pack(tmp_path):
    def pack(members, name="data.zip", method=zipfile.ZIP_DEFLATED):
        with zipfile.ZipFile(tmp_path / name, "w", method) as archive:
            for member, content in members.items():
                archive.writestr(member, content)
        return tmp_path / name

    return pack


def parquet(**columns):
    stream = io.BytesIO()
    pq.write_table(pa.table(columns), stream)
    return stream.getvalue()


def test_parts_of_one_table_are_stacked_and_the_rest_ignored(read, pack):
    others = dict.fromkeys(["guide.pdf", "README.txt", "__MACOSX/._a.csv", "empty/"], "words")
    path = pack({"pusa.csv": "x,y\n1,5\n", "pusb.csv": "Y,x\n6.5,2\n", **others})
    assert read(path) == {"x": [1, 2], "y": [5, 6.5]}


def test_parquet_in_keyed_folders(read, pack):
    path = pack({"t/k=a/0.parquet": parquet(x=[1]), "t\\k=b\\0.parquet": parquet(x=[2.6])})
    assert read(path) == {"x": [1, 2.6], "k": ["a", "b"]}


@pytest.mark.parametrize(
    "other",
    [
        {"people.csv": "id,age\n1,30\n"},
        {"homes.tsv": "id\n1\n"},
        {"homes.parquet": parquet(id=[1])},
        {"layout.txt": ""},
    ],
)
def test_different_tables_are_not_stacked_unasked(read, pack, other):
    path = pack({"homes.csv": "id\n1\n", **other})
    with refused(DataError, "member", "homes.csv", *other):
        read(path)
    assert read(Source(path, member="homes.csv")) == {"id": [1]}


def test_member_takes_names_and_globs_in_zips_and_folders(read, pack, write, tmp_path):
    members = {"a/p[1].csv": "x\n1\n", "a/p1.csv": "x,y\n2,3\n", "b/p1.csv": "x\n4\n"}
    for name, content in members.items():
        write(content, f"folder/{name}")
    for path in (pack(members), tmp_path / "folder"):
        for member, values in {"p[1].csv": [1], "b/p1.csv": [4], "A/*.CSV": [1, 2]}.items():
            assert read(Source(path, member=member), ["x"]) == {"x": values}
        with refused(DataError, "could be", "a/p1.csv", "b/p1.csv"):
            read(Source(path, member="p1.csv"))
        with refused(DataError, "member='b/p2.csv'", "Did you mean 'b/p1.csv'"):
            read(Source(path, member="b/p2.csv"))


def test_a_folder_of_zips(read, pack, write, tmp_path):
    pack({"p.csv": "x\n1\n", "h.csv": "z\n0\n"}, "2020.zip")
    pack({"p.csv": "x\n2\n", "h.csv": "z\n0\n"}, "2021.zip")
    pack({"guide.pdf": "words"}, "guide.zip")
    assert read(Source(tmp_path, member="p.csv")) == {"x": [1, 2]}
    write("x\n1\n", "p.csv")
    with refused(DataError, "same rows twice"):
        read(Source(tmp_path, member="p.csv"))


@pytest.mark.parametrize("content", ["x\n1\n", parquet(x=[1])], ids=["csv", "parquet"])
def test_a_members_name_leads_nowhere(read, pack, tmp_path, content):
    suffix = "csv" if isinstance(content, str) else "parquet"
    path = pack({f"../../../../..{tmp_path}/out.{suffix}": content})
    assert read(path) == {"x": [1]}
    assert list(tmp_path.iterdir()) == [path]


def test_damage_and_encryption(read, pack, write):
    whole = pack({"a.csv": "x\n12345\n"}, method=zipfile.ZIP_STORED).read_bytes()
    flags = whole.index(b"PK\x01\x02") + 8
    for content, phrase in [
        (whole[:-30], "damaged"),
        (whole.replace(b"12345", b"12845"), "damaged"),
        (whole[:flags] + b"\x01" + whole[flags + 1 :], "encrypted"),
        (whole[: flags + 2] + b"\x09" + whole[flags + 3 :], "Deflate64"),
    ]:
        with refused(DataError, "bad.zip", phrase):
            read(write(content, "bad.zip"))


def test_refusals(engine, pack, monkeypatch):
    monkeypatch.setattr(paths, "RATIO_FROM", 10**5)
    for members, phrase in [
        ({"a.csv": "x\n" + "0\n" * 10**5}, "unpacks to over"),
        ({"a.pdf": "", "b.pdf": ""}, "no data file"),
        ({"inner.zip": ""}, "Unpack it first"),
        ({"t/a.parquet": "", "t/_delta_log/0.json": ""}, "Delta table"),
    ]:
        with refused(DataError, phrase):
            resolve(pack(members), engine)


@pytest.mark.parametrize(
    "option", [{"sheet": 1}, {"skip": 0}, {"delimiter": ";"}, {"labels": True}, {"member": "a"}]
)
def test_an_option_is_never_ignored(engine, write, option):
    for source in (write(parquet(x=[1]), "a.parquet"), pa.table({"x": [1]}), "SELECT 1 AS x"):
        with refused(QueryError, *option):
            resolve(Source(source, **option), engine)
