"""Tell a folder's data files from documentation, backups and a writer's unfinished output."""

import csv
import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatchcase
from itertools import dropwhile
from pathlib import PurePosixPath
from urllib.parse import unquote

from sqlsurvey.basics.filenames import FORMATS, is_documentation, is_glob, unpacked_name
from sqlsurvey.data.files.formats import UNREADABLE
from sqlsurvey.data.files.paths import File, reading
from sqlsurvey.errors import DataError, argument, listing, warn

STREAM_LOG = "_spark_metadata"
"""The folder in which a Spark stream lists the files that it has finished."""

_MARKER = re.compile(r"_(committed|started)_(?:vacuum)?(\d+)")
"""Databricks puts such files beside the data, one pair for each job."""
_COPYING = "._COPYING_"

Folder = tuple[str, ...]


def is_data(file: File) -> bool:
    """True if a file counts as data regardless of the other files in its folder."""
    if is_documentation(file.parts[-1]):
        return False
    # Hive and Athena write Parquet and compressed text with no suffix.
    return file.suffix in FORMATS or file.format in ("Parquet", "text")


def data_among(files: Sequence[File]) -> list[File]:
    """The data files among `files`.

    A file with data under an unknown suffix may be a backup. Beside other data of its format, it is
    read if its suffix is empty or `.ssp`, skipped with a warning if it is named like a copy, and
    otherwise refused.
    """
    data = _without_documentation([file for file in files if is_data(file)])
    others = [file for file in files if file.suffix not in FORMATS and not is_data(file)]
    readable = [file for file in others if file.format and file.format not in UNREADABLE]
    if data:
        formats = {file.format for file in data}
        readable = [file for file in readable if file.format in formats]
    stems = {_stem(file) for file in data}
    data += [file for file in readable if file.suffix in ("", ".ssp") and _stem(file) not in stems]
    if not data:
        return readable or [file for file in others if file.format]
    chosen = set(data)
    names = {file.parts for file in data} | stems
    copies = [file for file in readable if file not in chosen]
    if doubtful := [file.name for file in copies if _stem(file) not in names]:
        raise DataError(
            f"The suffix of {listing(doubtful)} does not show whether it holds more rows or a "
            f"copy of {data[0].name}. Choose the files with a glob, a list or "
            + argument("member")
            + "."
        )
    if copies:
        warn(
            "Taken for copies because of their names, and not read: "
            f"{listing([file.name for file in copies])}. To choose the files yourself, give a "
            "glob or " + argument("member") + "."
        )
    return data


def _stem(file: File) -> tuple[str, ...]:
    return (*file.parts[:-1], PurePosixPath(unpacked_name(file.parts[-1])).stem)


def _without_documentation(files: Sequence[File]) -> list[File]:
    """Leave out, with a warning, any `.txt` file beside other data that reads as sentences."""
    texts = [file for file in files if file.parts[-1].lower().endswith(".txt")]
    prose = [file for file in texts if len(texts) < len(files) and _reads_as_prose(file)]
    if prose:
        warn(
            f"Taken for documentation, and not read: {listing([file.name for file in prose])}. "
            "To choose the files yourself, give a glob or " + argument("member") + "."
        )
    return [file for file in files if file not in prose]


def require_no_copies(files: Sequence[File]) -> None:
    """Raise if files differ only in suffix, like `a.csv` and `a.csv.gz`, so may be copies."""
    seen: dict[tuple[object, ...], File] = {}
    for file in files:
        name = PurePosixPath(unpacked_name(file.parts[-1]))
        stem = name.stem if file.suffix in FORMATS else name.name  # `part.0` is not `part.1`.
        first = seen.setdefault((file.parts[:-1], stem, file.format), file)
        if first is not file:
            raise DataError(
                f"{first.name} and {file.name} differ only in suffix, so they may be the same "
                "rows twice. Pick one kind with a glob, such as '*.csv', or list the files."
            )


def _reads_as_prose(file: File) -> bool:
    """True if no delimiter splits the first lines evenly, and at least half of them have words."""
    with reading(file.name), file.open(read_ahead=False) as stream:
        start = stream.read(2**15).replace(b"\0", b"")
    lines = [line.decode("ascii", "replace") for line in start.splitlines() if line.strip()]
    for delimiter in ",;\t|":
        widths = Counter(len(cells) for cells in csv.reader(lines, delimiter=delimiter))
        if any(width > 1 and 2 * count > widths.total() for width, count in widths.items()):
            return False
    sentences = sum(bool(re.search("[A-Za-z] +[A-Za-z]", line)) for line in lines)
    return 2 * sentences >= len(lines) > 0


def is_log(parts: Sequence[str]) -> bool:
    """True for a path that records which files were committed."""
    return STREAM_LOG in parts[-2:] or bool(_MARKER.fullmatch(parts[-1]))


class Leftovers:
    """Leaves out a writer's logs, and its unfinished and uncommitted files.

    `name` is the path or glob at which the files were found.
    """

    def __init__(self, name: str, member: str | None) -> None:
        self._name = name
        self._logs: list[File] = []
        # The user may ask for just such a name as would be passed over.
        glob = dropwhile(lambda part: not is_glob(part), re.split(r"[/\\]", name))
        self._asked = [*glob, *re.split(r"[/\\]", member or "")]

    def without(self, files: Sequence[File], *, zipped: bool = False) -> list[File]:
        """`files` without logs and unfinished files. The logs are remembered for `committed`."""
        self._logs += [file for file in files if is_log(file.parts)]
        files = [file for file in files if not is_log(file.parts)]
        finished = [file for file in files if not self._is_unfinished(file)]
        if zipped and not finished:
            return files  # A zip's only folder may have any name.
        if names := [f.name for f in files if self._is_unfinished(f) and _may_be_data(f)]:
            warn(
                f"Taken for unfinished work, and not read: {listing(names)}. Such files end in "
                f"{_COPYING} or lie in a folder that starts with _. To choose the files yourself, "
                "list them."
            )
        return finished

    def committed(self, files: list[File]) -> list[File]:
        """The data `files` that the logs show as committed. Any others get a warning."""
        if not (self._logs and files):
            return files
        if kept := _committed(files, self._logs):
            return kept
        raise DataError(
            f"No data file in {self._name} is committed, going by its _committed_* or "
            f"{STREAM_LOG}. Wait for the job to finish, or list the files to read."
        )

    def _is_unfinished(self, file: File) -> bool:
        """True for a file that Hadoop is still copying, or that lies in a folder like `_tmp`."""
        if file.parts[-1].endswith(_COPYING):
            return not any(text.endswith(_COPYING) for text in (self._name, *self._asked))
        return any(
            folder.startswith("_")
            and "=" not in folder
            and not any(part.startswith("_") and fnmatchcase(folder, part) for part in self._asked)
            for folder in file.parts[:-1]
        )


def _may_be_data(file: File) -> bool:
    """True if the name could be that of data. An unfinished file may vanish, so is not opened."""
    known = file.suffix in ("", ".ssp", _COPYING.lower(), *FORMATS)
    return known and not is_documentation(file.parts[-1])


def _committed(files: Sequence[File], logs: Sequence[File]) -> list[File]:
    """Apply each log to the files of its own folder."""
    streams: dict[Folder, list[File]] = defaultdict(list)
    markers: dict[Folder, list[File]] = defaultdict(list)
    for log in logs:
        if STREAM_LOG in log.parts[-2:-1]:
            streams[log.parts[:-2]].append(log)
        else:
            markers[log.parts[:-1]].append(log)
    by_folder: dict[Folder, list[File]] = defaultdict(list)
    for file in files:
        by_folder[file.parts[:-1]].append(file)
    left_out = {
        "_committed_*": [
            file for at, own in markers.items() for file in _not_in_jobs(by_folder[at], own)
        ],
        STREAM_LOG: [
            file for at, own in streams.items() for file in _not_in_stream(files, at, own)
        ],
    }
    for log_name, dropped in left_out.items():
        if dropped:
            warn(
                f"Not read, since {log_name} shows that they were never committed or were "
                f"replaced: {listing([file.name for file in dropped])}. To choose the files "
                "yourself, list them."
            )
    unread = {file for dropped in left_out.values() for file in dropped}
    return [file for file in files if file not in unread]


def _not_in_jobs(files: Sequence[File], markers: Sequence[File]) -> Iterator[File]:
    """Yield the files of one folder that a job removed, or wrote and did not commit."""
    added: set[str] = set()
    removed: set[str] = set()
    jobs = {marker.parts[-1].rpartition("_")[2] for marker in markers}
    commits = [marker for marker in markers if marker.parts[-1].startswith("_committed")]
    for commit in commits:
        with _log_text(commit) as text:
            changes = json.loads(text)
            added.update(changes["added"])
            removed.update(changes.get("removed", ()))
    for file in files:
        name = file.parts[-1]
        job = re.search(r"tid-(\d+)", name)
        if name in removed or (name not in added and job and job[1] in jobs):
            yield file
        elif name not in added and commits:
            # Its job's markers may have been cleared away, or it may be a stray.
            raise DataError(
                f"{file.name} is not listed by the _committed_* files in its folder, so it may "
                "not be part of the table. Move it away, or list the files to read."
            )


def _not_in_stream(files: Sequence[File], root: Folder, logs: Sequence[File]) -> list[File]:
    """The files below `root` that a stream's log does not list."""
    actions: dict[str, str] = {}
    batches = [log for log in logs if re.fullmatch(r"\d+(\.compact)?", log.parts[-1])]
    for log in sorted(batches, key=lambda log: int(log.parts[-1].partition(".")[0])):
        with _log_text(log) as text:
            # The first line is the log's version.
            for entry in map(json.loads, filter(str.strip, text.splitlines()[1:])):
                actions[unquote(entry["path"])] = entry.get("action", "add")
    # The log has absolute paths, and the folder may have moved since, so only their ends count.
    paths = [tuple(path.split("/")) for path, action in actions.items() if action == "add"]
    below = {file: file.parts[len(root) :] for file in files if file.parts[: len(root)] == root}
    ends = {path[-depth:] for depth in set(map(len, below.values())) for path in paths}
    return [file for file, parts in below.items() if parts not in ends]


@contextmanager
def _log_text(log: File) -> Iterator[str]:
    """Give a log's text, and turn a failure to parse it into a `DataError`."""
    with reading(log.name), log.open() as stream:
        content = stream.read()
    try:
        yield content.decode()
    except (ValueError, KeyError, TypeError, AttributeError):
        raise DataError(
            f"Can't read {log.name}, which says which files are committed: it is damaged or "
            "still being written. Try again, or list the files to read."
        ) from None
