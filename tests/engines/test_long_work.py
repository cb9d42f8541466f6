"""Calls that take long: the progress bar, Ctrl-C, full memory and disk, scratch files, threads."""

import io
import os
import select
import signal
import stat
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from support import assert_rows, only_row, refused, rows_of

from sqlsurvey import DataError, Design, Survey, SurveyError
from sqlsurvey.engines import progress
from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.engines.interruption import Runner

pytestmark = pytest.mark.slow
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals, terminals and file modes")

DESIGN = Design(weight="w", cluster="psu")
ROWS = "SELECT range % 8 AS psu, 2 AS w, range AS y FROM range({})"
# Minutes of work, in pieces small enough for DuckDB to notice a signal between them.
SLOW = "hash(md5(repeat(y::VARCHAR, 2000))) % 2"
# Nearly every row is a cluster, and the clusters' long ids do not fit in the memory given.
WIDE = "SELECT repeat('x', 300) || (range // 2) AS psu, 2 AS w, range AS y FROM range(300000)"
TIGHT = {"memory_limit": "40MB", "threads": 1}
PRELUDE = """
import os, signal, sys
from sqlsurvey import Design, Survey, SurveyError
from sqlsurvey.engines import progress

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits SIG_IGN.
progress.PATIENCE = 0.3
design = Design(weight="w", cluster="psu")

def files():
    found = (name for _, _, names in os.walk(os.environ["TMPDIR"]) for name in names)
    return [name for name in found if not name.endswith("_owner")]
"""
IMPORT_FIRST = """
# Python can lose a signal that arrives during an import, so the imports are got over with first.
import pyarrow.parquet, tqdm
with Survey("SELECT range AS psu, 2 AS w FROM range(2)", design) as first:
    first.count()
"""


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The temporary folder, for this process and its children."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def files(folder):
    """All but DuckDB's marker of who owns the folder, which stays until the survey closes."""
    found = (name for _, _, names in os.walk(folder) for name in names)
    return [name for name in found if not name.endswith("_owner")]


@contextmanager
def child(code, *arguments, stderr=subprocess.PIPE):
    command = [sys.executable, "-c", PRELUDE + code, *arguments]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": stderr}
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for_bar(descriptor):
    seen = b""
    while b"sqlsurvey [" not in seen:
        assert select.select([descriptor], [], [], 60)[0], seen
        piece = os.read(descriptor, 4096)
        assert piece, seen
        seen += piece


class Screen(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.terminal, self.written = terminal, threading.Event()

    def isatty(self):
        return self.terminal

    def write(self, text):
        self.written.set()
        return super().write(text)


@pytest.mark.parametrize(
    ("wanted", "terminal", "drawn"),
    [(None, True, True), (True, False, True), (None, False, False), (False, True, False)],
)
def test_the_bar_is_drawn_on_a_terminal_or_when_asked_for(
    monkeypatch, capfd, wanted, terminal, drawn
):
    screen, fetch = Screen(terminal), DuckDBSession._fetch
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "PATIENCE", 0)

    def lingering(session, sql):
        screen.written.wait(60 if drawn else 0.01)
        return fetch(session, sql)

    monkeypatch.setattr(DuckDBSession, "_fetch", lingering)
    assert only_row(Survey(ROWS.format(16), DESIGN, progress=wanted).mean("y"))["estimate"] == 7.5
    if drawn:
        *_, last, blank, after = screen.getvalue().split("\r")
        assert last.startswith("sqlsurvey [")
        assert (blank, after) == (" " * len(last), "")
    else:
        assert screen.getvalue() == ""
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("columns", [12, 40, 60])
def test_the_bar_fits_a_narrow_window(monkeypatch, columns):
    screen = Screen(terminal=True)
    screen.fileno = lambda: 2
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(os, "get_terminal_size", lambda _: os.terminal_size((columns, 24)))
    monkeypatch.setattr(progress, "PATIENCE", 0)
    with progress.bar(lambda: (3, 0.5)):
        assert screen.written.wait(60)
    lines = screen.getvalue().split("\r")
    assert lines[1].startswith("sqlsurvey [")
    assert "50%" in lines[1] or columns < 40
    assert max(map(len, lines)) < columns


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("error", [ValueError("I/O operation on closed file"), BrokenPipeError()])
def test_a_stream_that_cannot_be_written_does_not_fail_the_call(monkeypatch, error):
    class Broken(Screen):
        def write(self, text):
            self.written.set()
            raise error

    monkeypatch.setattr(progress, "PATIENCE", 0)
    for _ in range(2):  # The first failure must leave no lock held.
        monkeypatch.setattr(sys, "stderr", screen := Broken(terminal=True))
        with progress.bar(lambda: (3, 0.5)):
            assert screen.written.wait(60)


def test_short_work_draws_no_bar(monkeypatch, capfd):
    monkeypatch.setattr(progress, "PATIENCE", 600)
    Survey(ROWS.format(16), DESIGN, progress=True).mean("y")
    assert tuple(capfd.readouterr()) == ("", "")


@posix
def test_ctrl_c_leaves_a_survey_that_works_and_no_files(scratch):
    code = f"""
import duckdb
for options in ({{}}, {{"connection": duckdb.connect(config={{"threads": 2}})}}):
    survey = Survey({ROWS.format(2_000_000)!r}, design, progress=True, **options)
    try:
        survey.mean({SLOW!r})
    except KeyboardInterrupt:
        progress.PATIENCE = 600
        print(files(), survey.count().to_arrow()["estimate"][0], flush=True)
    input()
    progress.PATIENCE = 0.3
"""
    with child(IMPORT_FIRST + code) as process:
        for _ in ("private database", "user's connection"):
            wait_for_bar(process.stderr.fileno())
            process.send_signal(signal.SIGINT)
            assert select.select([process.stdout], [], [], 30)[0], "The work went on."
            assert process.stdout.readline() == "[] 4000000.0\n"
            os.read(process.stderr.fileno(), 2**16)  # The rest of this call's bar.
            print(file=process.stdin, flush=True)
        assert process.wait(30) == 0
    assert list(scratch.iterdir()) == []


@posix
def test_ctrl_c_stops_writing_and_leaves_no_part_of_the_file(scratch):
    rows = f"SELECT *, {SLOW} AS slow FROM ({ROWS.format(2_000_000)})"
    code = f"""
survey = Survey({rows!r}, design, progress=True)
try:
    survey.write(os.path.join(os.environ["TMPDIR"], "rows.parquet"))
except KeyboardInterrupt:
    progress.PATIENCE = 600
    print(files(), survey.count().to_arrow()["estimate"][0], flush=True)
"""
    with child(IMPORT_FIRST + code) as process:
        wait_for_bar(process.stderr.fileno())
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=30)[0] == "[] 4000000.0\n"


@posix
def test_ctrl_c_on_a_terminal_ends_the_command_with_130_and_removes_spilled_files(scratch):
    # The first rows are quick, and spill. The later ones are slow.
    slow = f"CASE WHEN y < 250000 THEN 0 ELSE {SLOW} END"
    words = ["mean", WIDE.replace("300000", "3000000"), slow, "--weight", "w", "--cluster", "psu"]
    words += ["--memory-limit", "40MB", "--threads", "1"]
    screen, terminal = os.openpty()
    code = "from sqlsurvey.cli import main; sys.exit(main())"
    with child(code, *words, stderr=terminal) as process, open(screen), open(terminal):
        wait_for_bar(screen)
        while not files(scratch):
            wait_for_bar(screen)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=30)[0] == ""
        assert process.returncode == 130
    assert list(scratch.iterdir()) == []


@posix
def test_a_second_ctrl_c_still_waits_for_the_query_to_stop(ctrl_c):
    stops, stopped = [], threading.Event()

    def stop():
        stops.append(1)
        if len(stops) < 3:
            raise KeyboardInterrupt
        stopped.set()

    def work():
        os.kill(os.getpid(), signal.SIGINT)
        stopped.wait(10)

    runner = Runner(stop)
    try:
        with pytest.raises(KeyboardInterrupt):
            runner.run(work)
    finally:
        runner.close()
    assert stopped.is_set()


@posix
def test_holding_ctrl_c_down_ends_the_command_quietly(scratch):
    words = ["mean", ROWS.format(2_000_000), SLOW, "--weight", "w", "--cluster", "psu"]
    screen, terminal = os.openpty()
    code = "from sqlsurvey.cli import main; sys.exit(main())"
    with child(code, *words, stderr=terminal) as process, open(screen), open(terminal):
        wait_for_bar(screen)
        for _ in range(6000):
            process.send_signal(signal.SIGINT)
            time.sleep(0.005)
            if process.poll() is not None:
                break
        # Python gives up its handler as it exits. A shell shows either status as 130.
        assert process.returncode in (130, -signal.SIGINT)
        assert b"Traceback" not in os.read(screen, 2**16)
    assert list(scratch.iterdir()) == []


@posix
@pytest.mark.parametrize("output", [["--format", "csv"], ["--output", "result.parquet"]])
def test_no_room_for_the_result_is_an_error_with_a_remedy(tmp_path, output):
    code = """
import resource, sys
from sqlsurvey.cli import main
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
sys.dont_write_bytecode = True
sys.exit(main())
"""
    words = ["total", ROWS.format(2000), "y + 1", "--by", "y", "--weight", "w", *output]
    with open(tmp_path / "shown", "w") as shown:
        command = [sys.executable, "-u", "-c", code, *words]
        done = subprocess.run(command, stdout=shown, stderr=subprocess.PIPE, cwd=tmp_path)
    assert done.returncode == 2
    assert b"File too large. Free some room" in done.stderr
    assert [file.name for file in tmp_path.iterdir()] == ["shown"]


def test_no_place_for_scratch_files_names_the_remedy(scratch):
    scratch.rmdir()
    with refused(SurveyError, "scratch files", "TMPDIR"):
        Survey(ROWS.format(16), DESIGN)


def test_full_memory_names_the_remedy(scratch):
    with Survey(WIDE, DESIGN, memory_limit="2MB", threads=1) as survey:
        with refused(SurveyError, "ran out of memory", "Raise memory_limit"):
            survey.mean("y")
        assert files(scratch) == []


@posix
@pytest.mark.parametrize("writer", ["duckdb", "python"])
def test_a_full_disk_names_the_remedy(scratch, tmp_path, writer):
    # DuckDB writes the spilled rows, and Python the unpacked copy.
    with pa.output_stream(packed := tmp_path / "packed.csv.gz") as stream:
        stream.write(b"psu,w,y\n" + b"1,2,3\n2,2,4\n" * 50_000)
    code = f"""
import resource
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
survey = Survey(sys.argv[1], design, **{TIGHT})
try:
    survey.mean("y")
except SurveyError as error:
    print(files(), error)
"""
    with child(code, WIDE if writer == "duckdb" else str(packed)) as process:
        output, errors = process.communicate(timeout=60)
    assert output.startswith(f"[] There is no room for scratch files in {scratch}."), errors
    assert "TMPDIR" in output
    assert list(scratch.iterdir()) == []


@posix
def test_scratch_files_are_private_and_go_after_success_and_error(scratch, monkeypatch):
    spilled, clear = [], DuckDBSession._clear
    monkeypatch.setattr(
        DuckDBSession, "_clear", lambda session: (spilled.append(files(scratch)), clear(session))
    )
    with Survey(WIDE, DESIGN, **TIGHT) as survey:
        (folder,) = scratch.iterdir()
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700
        assert only_row(survey.total("y"))["estimate"] == 300_000 * 299_999
        assert spilled[-1]
        assert files(scratch) == []
        with refused(DataError, "infinite"):
            survey.total("CASE WHEN y = 299999 THEN 'inf'::DOUBLE ELSE y END")
        assert spilled[-1]
        assert files(scratch) == []
    assert list(scratch.iterdir()) == []


@pytest.mark.parametrize("kind", ["parquet", "csv", "calibrated"])
def test_eight_threads_on_one_survey_get_right_answers(tmp_path, kind):
    random = np.random.default_rng(1)
    psu, group, w = np.arange(400) // 20, np.arange(400) % 2, random.uniform(2, 9, 400)
    values = {f"y{number}": random.normal(number + 5, 1, 400) for number in range(8)}
    path = tmp_path / ("rows.csv" if kind == "csv" else "rows.parquet")
    write = pyarrow.csv.write_csv if kind == "csv" else pq.write_table
    write(pa.table({"psu": psu, "g": group, "w": w, **values}), path)
    survey = Survey(path, DESIGN)
    if kind == "calibrated":
        survey = survey.calibrate({"g": {0: 1000, 1: 3000}})
        w = w * (np.array([1000, 3000]) / np.bincount(group, w))[group]
    together = threading.Barrier(8)

    def total(name):
        together.wait(60)
        return rows_of(survey.total(name))

    with survey, ThreadPoolExecutor(8) as pool:
        for y, rows in zip(values.values(), pool.map(total, values), strict=True):
            fitted = (np.bincount(group, w * y) / np.bincount(group, w))[group]
            scores = np.bincount(psu, w * (y - fitted if kind == "calibrated" else y))
            assert_rows(rows, [{"estimate": w @ y, "se": np.sqrt(20 * scores.var(ddof=1))}])
