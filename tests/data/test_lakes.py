"""Delta and Iceberg tables, S3 and HTTP. The servers are the tests' own, on this machine."""

import base64
import io
import json
import os
import re
import shutil
import struct
import threading
import traceback
import zipfile
import zlib
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import deltalake
import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.fs
import pyarrow.parquet as pq
import pytest
from support import only_row, refused

from sqlsurvey import DataError, Design, Survey
from sqlsurvey.basics.filenames import without_credentials
from sqlsurvey.data.files.remote import Address
from sqlsurvey.data.opening import resolve
from sqlsurvey.data.options import Source

pytestmark = pytest.mark.slow

ROWS = pa.table({"id": [1, 2, 3, 4], "Y.1": [1.0, 2.0, 4.0, 9.0], "k": ["a", "a", "b", "b"]})
KEPT = {"id": [1, 3, 4], "Y.1": [1.0, 4.0, 9.0], "k": ["a", "b", "b"]}
WIDE = pa.table({f"x{n}": np.random.default_rng(n).random(20_000) for n in range(20)})
SECRET = "hunter2"


def delta(location, options=None):
    deltalake.write_deltalake(location, ROWS, partition_by="k", storage_options=options)
    table = deltalake.DeltaTable(location, storage_options=options)
    table.delete("id = 2")
    return table


def iceberg(warehouse, **properties):
    from pyiceberg.catalog.sql import SqlCatalog

    catalog = SqlCatalog("test", uri="sqlite:///:memory:", warehouse=warehouse, **properties)
    catalog.create_namespace("n")
    table = catalog.create_table("n.t", ROWS.schema)
    table.append(ROWS)
    table.delete("id = 2")
    return table


def test_delta_after_a_delete(read, tmp_path):
    folder = tmp_path / "a table"
    table = delta(folder)
    assert read(table) == read(folder) == read(folder.as_uri()) == KEPT
    assert read(deltalake.DeltaTable(folder, version=0), ["id"]) == {"id": [1, 2, 3, 4]}
    row = only_row(Survey(folder, Design(weight=2)).mean("Y.1", where="k <> 'c'"))
    assert (row["estimate"], row["se"]) == pytest.approx((14 / 3, 7 / 3))
    for source in (tmp_path, folder / "k=a", [folder, folder / "k=a"]):
        with pytest.raises(DataError, match=r"Delta table|twice"):
            read(source)


def test_a_delta_table_keeps_its_version(engine, read, tmp_path):
    deltalake.write_deltalake(tmp_path, ROWS)
    table = deltalake.DeltaTable(tmp_path)
    before = resolve(table, engine)
    table.delete("id = 2")
    after = resolve(table, engine)
    assert read(before) == ROWS.to_pydict()
    table.load_as_version(0)
    assert read(after) == KEPT


def test_iceberg_after_a_delete(read, tmp_path):
    table = iceberg(tmp_path.as_uri())
    folder = tmp_path / "n" / "t"
    assert read(table) == read(folder) == read(table.metadata_location) == KEPT
    first = table.scan(snapshot_id=table.snapshots()[0].snapshot_id)
    assert read(first, ["id"]) == {"id": [1, 2, 3, 4]}
    with refused(DataError, "copied or moved"):
        read(shutil.copytree(folder, tmp_path / "copy"))
    last = max(folder.glob("metadata/*.json"))
    shutil.copy(last, last.with_name(f"{last.name[:6]}rival.metadata.json"))
    with refused(DataError, "which version", "catalog"):
        read(folder)


def test_a_deletion_vector_is_honoured(read, tmp_path):
    """deltalake deletes by writing files again, so this marks a row as Delta's protocol says."""
    from pyroaring import BitMap

    deltalake.write_deltalake(tmp_path, ROWS, configuration={"delta.enableDeletionVectors": "true"})
    log = tmp_path / "_delta_log"
    actions = map(json.loads, (log / f"{0:020}.json").read_text().splitlines())
    (add,) = (action["add"] for action in actions if "add" in action)
    rows = struct.pack("<iqi", 1681511377, 1, 0) + BitMap([1]).serialize()
    file = tmp_path / "deleted.bin"
    file.write_bytes(struct.pack(f">bi{len(rows)}sI", 1, len(rows), rows, zlib.crc32(rows)))
    vector = {"storageType": "p", "pathOrInlineDv": file.as_uri(), "offset": 1}
    vector |= {"sizeInBytes": len(rows), "cardinality": 1}
    remove = {"path": add["path"], "dataChange": True, "deletionTimestamp": 1}
    commit = [{"remove": remove}, {"add": add | {"deletionVector": vector}}]
    (log / f"{1:020}.json").write_text("\n".join(map(json.dumps, commit)))
    assert read(tmp_path) == KEPT


def test_icebergs_delete_files_are_honoured_or_refused(read, tmp_path):
    from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
    from pyiceberg.typedef import Record

    table = iceberg(tmp_path.as_uri())
    (task,) = table.scan().plan_files()

    def delete(content, **columns):
        path = tmp_path / f"{content.name}.parquet"
        pq.write_table(pa.table(columns), path)
        file = DataFile.from_args(
            content=content,
            file_path=path.as_uri(),
            file_format=FileFormat.PARQUET,
            partition=Record(),
            record_count=1,
            file_size_in_bytes=path.stat().st_size,
        )
        file.spec_id = 0
        with table.transaction() as change, change.update_snapshot().fast_append() as append:
            append.append_data_file(file)

    delete(DataFileContent.POSITION_DELETES, file_path=[task.file.file_path], pos=[1])
    assert read(tmp_path / "n" / "t", ["id"]) == {"id": [1, 4]}
    delete(DataFileContent.EQUALITY_DELETES, id=[4])
    with refused(DataError, "equality deletes"):
        read(table)


def test_other_filesystems(read, tmp_path):
    pq.write_table(ROWS, tmp_path / "a.parquet")
    memory = fsspec.filesystem("memory")
    memory.pipe(f"{tmp_path}/t/k=a/0.csv", b"x\n1\n")
    assert read(f"memory://{tmp_path}/t") == {"x": [1], "k": ["a"]}
    memory.rm(str(tmp_path), recursive=True)
    assert read(Source(tmp_path, filesystem=pyarrow.fs.LocalFileSystem())) == ROWS.to_pydict()


@pytest.fixture(scope="module")
def s3():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    settings = {
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(name, value)
        store = fsspec.filesystem(
            "s3",
            key="testing",
            secret="testing",
            endpoint_url=endpoint,
            client_kwargs={"region_name": "us-east-1"},
        )
        store.call_s3("create_bucket", Bucket="lake")
        yield store
    server.stop()


def parquet(table):
    stream = io.BytesIO()
    pq.write_table(table, stream)
    return stream.getvalue()


def test_folders_and_globs_on_s3(read, s3):
    s3.pipe("lake/y=7/t/k=06/0.parquet", parquet(pa.table({"x": [1], "y": [5]})))
    s3.pipe("lake/y=7/t/k=12/0", parquet(pa.table({"X": [2.6]})))
    s3.pipe("lake/y=7/t/_SUCCESS", b"")
    expected = {"x": [1, 2.6], "y": [5, None], "k": [6, 12]}
    expected |= {(role, "k"): ["06", "12"] for role in ("ids", "labels")}
    with pytest.warns(match="'y' is not in s3://lake/y=7/t/k=12/0"):
        assert read("s3://lake/y=7/t") == expected
    with pytest.warns(match="'y' is not in lake/y=7/t/k=12/0"):
        assert read(Source("lake/y=7/t/**/0*", filesystem=s3)) == expected
    assert read(Source("s3://lake/y=7/t/", filesystem=s3), ["y"]) == {"y": [5, None]}
    for path, phrase in {"none.parquet": "no such file", "*.csv": "No file matches"}.items():
        with refused(DataError, f"s3://lake/{path}", phrase):
            read(Source(f"s3://lake/{path}", filesystem=s3))


def test_a_file_written_again_on_s3_is_read_again(engine, read, s3):
    s3.pipe("lake/again.csv", b"x\n1\n")
    relation = resolve(Source("s3://lake/again.csv", filesystem=s3), engine)
    assert read(relation) == {"x": [1]}
    s3.pipe("lake/again.csv", b"x\n2\n")
    assert read(relation) == {"x": [2]}


def test_lake_tables_on_s3(read, s3):
    endpoint = os.environ["AWS_ENDPOINT_URL"]
    delta("s3://lake/delta", {"allow_http": "true", "aws_endpoint_url": endpoint})
    keys = dict.fromkeys(["s3.access-key-id", "s3.secret-access-key"], "testing")
    io = {"py-io-impl": "pyiceberg.io.fsspec.FsspecFileIO"}
    iceberg("s3://lake/ice", **{"s3.endpoint": endpoint, "s3.region": "us-east-1"}, **keys, **io)
    for url in ("s3://lake/delta", "s3://lake/ice/n/t"):
        assert read(url) == read(Source(url, filesystem=s3)) == KEPT
    for path in ("delta/k=a", "delta/**/*.parquet", "ice", "ice/n/t/data"):
        with refused(DataError, "deleted rows"):
            read(Source(f"s3://lake/{path}", filesystem=s3))


class Handler(SimpleHTTPRequestHandler):
    """Serves ranges, except under /whole/, and wants the secret under /private/."""

    def log_message(self, *_):
        pass

    def send_head(self):
        if answer := self.server.intercept(self):
            self.send_response(answer[0])
            self.send_header(*answer[1:])
            return self.end_headers()
        login = f"Basic {base64.b64encode(f'ann:{SECRET}'.encode()).decode()}"
        known = self.path.endswith(f"={SECRET}%2F") or self.headers["Authorization"] == login
        if self.path.startswith("/private/") and not known:
            return self.send_error(403)
        path = Path(self.translate_path(self.path))
        wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")
        if not wanted or not path.is_file() or self.path.startswith("/whole/"):
            if self.command == "GET" and path.is_file():
                self.server.sent.append(path.stat().st_size)
            return super().send_head()
        start, whole = int(wanted[1]), path.read_bytes()
        part = whole[start : int(wanted[2]) + 1]
        self.server.sent.append(len(part))
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {start}-{start + len(part) - 1}/{len(whole)}")
        self.send_header("Content-Length", str(len(part)))
        self.end_headers()
        return io.BytesIO(part)


@pytest.fixture
def web(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        server.sent, server.host = [], f"127.0.0.1:{server.server_port}"
        server.intercept = lambda request: None  # May give a status and one header.
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def test_only_the_columns_used_are_fetched(read, write, web):
    size = write(parquet(WIDE), "wide.parquet").stat().st_size
    values = read(f"http://{web.host}/wide.parquet", ["x3", "x4"])
    assert values == WIDE.select(["x3", "x4"]).sort_by("x3").to_pydict()
    assert size * 2 / 20 * 0.9 < sum(web.sent) < size * 3 / 20


@pytest.mark.parametrize("folder", ["ranges", "whole"])
def test_files_folders_and_zips_on_the_web(read, write, web, folder):
    write(parquet(pa.table({"x": [1]})), f"{folder}/t/k=a b/0.parquet")
    write(parquet(pa.table({"x": [2]})), f"{folder}/t/k=c/0.parquet")
    write("x\n" + "1\n" * 100_000, f"{folder}/long.csv")
    with zipfile.ZipFile(write(b"", f"{folder}/a.zip"), "w") as archive:
        archive.writestr("a.csv", "x\n3\n")
    url = f"http://{web.host}/{folder}"
    assert read(f"{url}/t") == read(f"{url}/t/*/*.parquet") == {"x": [1, 2], "k": ["a b", "c"]}
    assert read(f"{url}/long.csv") == {"x": [1] * 100_000}
    assert read(f"{url}/a.zip") == {"x": [3]}


def test_links_are_resolved_as_a_browser_does(read, write, web):
    for x, name in enumerate(
        ["a.csv", "http_b.csv", "sub/c.csv", "d&e.csv", "f g.csv", "../up.csv"]
    ):
        write(f"x\n{x}\n", f"t/{name}")
    links = ["./a.csv", "/t/a.csv", "http_b.csv#top", "sub/c.csv", "d&amp;e.csv", "../up.csv"]
    links += [f"//{web.host}/t/f%20g.csv", "../", "?C=N", "#top"]
    write("".join(f'<a href="{link}">a</a>' for link in links), "t/index.html")
    assert read(f"http://{web.host}/t") == {"x": [0, 1, 2, 3, 4]}


@pytest.mark.parametrize("status", [429, 503])
def test_a_busy_server_is_asked_again_a_few_times(read, write, web, status):
    write("x\n1\n")
    answers = [(status, "Retry-After", "0")] * 2
    web.intercept = lambda request: request.command == "GET" and answers and answers.pop()
    assert read(f"http://{web.host}/data.csv") == {"x": [1]}
    web.intercept = lambda request: (status, "Retry-After", "0")
    with refused(DataError, f"answered {status}"):
        read(f"http://{web.host}/data.csv")


@pytest.mark.parametrize("target", [f"/private/a%20b.csv?sig={SECRET}%2F", "/a b.csv"])
def test_a_redirect_is_followed_as_it_is_spelled(read, write, web, target):
    write("x\n1\n", "private/a b.csv")
    write("x\n1\n", "a b.csv")
    web.intercept = lambda request: request.path == "/go.csv" and (302, "Location", target)
    assert read(f"http://{web.host}/go.csv") == {"x": [1]}


def test_only_a_stalled_download_times_out():
    timeout = Address.of("http://127.0.0.1/a.csv", None).filesystem.client_kwargs["timeout"]
    assert (timeout.total, timeout.sock_read) == (None, 300)


def test_a_remote_file_replaced_during_a_call_is_refused(engine, read, write, web):
    path = write(parquet(WIDE), "wide.parquet")
    relation = resolve(f"http://{web.host}/wide.parquet", engine)
    swapped = parquet(pa.table(WIDE.columns[::-1], WIDE.column_names))

    def replace_after_one_column(request):
        if max(web.sent) > 100_000:
            path.write_bytes(swapped)

    web.intercept = replace_after_one_column
    with refused(DataError, "changed while"):
        read(relation, ["x3", "x9"])


@pytest.mark.parametrize("form", ["http://ann:{secret}@{path}", "http://{path}?sig={secret}%2F"])
def test_credentials_are_used_and_never_shown(write, web, form):
    def url(name):
        return form.format(secret=SECRET, path=f"{web.host}/private/{name}")

    write(parquet(ROWS), "private/a.parquet")
    write("id\n4\n6\n", "private/a.csv")
    write("PAR1", "private/damaged.parquet")
    write("<html>Sign in</html>", "private/page.html")
    shown = []
    for name in ("a.parquet", "a.csv"):
        survey = Survey(url(name), Design(weight=1))
        result = survey.total("id")
        assert only_row(result)["estimate"] == 10
        shown += [repr(survey), str(survey.check()), result.sql, repr(Source(url(name)))]
    for source in (
        url("absent.csv"),
        url("damaged.parquet"),
        url("page.html"),
        url("a.csv").replace(SECRET, f"{SECRET}x"),
        [url("a.csv"), url("a.csv")],
        Path(url("a.csv")),
    ):
        with pytest.raises(DataError, match="/private/") as caught:
            Survey(source, Design(weight=1))
        shown += traceback.format_exception(caught.value)
    assert [text for text in shown if SECRET in text] == []


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("at https://u:p@h:80/a.csv?X-Sig=1&b=2 now", "at https://h:80/a.csv now"),
        ("https://u:p/a?s@s@h/a", "https://h/a"),
        ("FROM 'https://token@h/a?k=v' t", "FROM 'https://h/a' t"),
        ("['http://a/x','http://u:p@b/y?k=v']", "['http://a/x','http://b/y']"),
        ("s3://bucket/a@b/part-?.parquet", "s3://bucket/a@b/part-?.parquet"),
    ],
)
def test_without_credentials(text, expected):
    assert without_credentials(text) == expected
