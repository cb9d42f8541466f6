"""`File` and `Files`: one interface to local, zipped and remote files."""

import glob
import io
import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import IO, Any
from urllib.parse import unquote

from sqlsurvey.basics.filenames import FORMATS, suffix_of, unpacked_name
from sqlsurvey.basics.safe_writing import DISK_FULL
from sqlsurvey.data.files import formats
from sqlsurvey.data.options import Source
from sqlsurvey.engines.base import disk_is_full
from sqlsurvey.errors import DataError

NULL_PARTITIONS = ("", "NULL", "__HIVE_DEFAULT_PARTITION__")
MAX_RATIO = 200
"""The highest compression ratio allowed, for data that unpacks to over `RATIO_FROM` bytes."""
RATIO_FROM = 10**9


@dataclass(frozen=True)
class File(ABC):
    """One file of a source: on this machine, in a zip or in a store."""

    name: str
    """The file's name in messages, without credentials."""
    parts: tuple[str, ...]
    """The folders between the path that the user gave and the file, then the file's own name."""

    @property
    def suffix(self) -> str:
        """The lower-case suffix, ignoring compression: `.csv` for `a.csv.gz`."""
        return suffix_of(self.parts[-1])

    @property
    def partition(self) -> Mapping[str, str | None]:
        """The keys and values of the `key=value` folders above the file."""
        pairs = (folder.partition("=") for folder in self.parts[:-1])
        return {
            unquote(key): None if value in NULL_PARTITIONS else unquote(value)
            for key, equals, value in pairs
            if key and equals
        }

    @cached_property
    def true_suffix(self) -> str:
        """The suffix that suits the file's first bytes, or else the suffix of its name."""
        try:
            with reading(self.name), self.open(read_ahead=False) as stream:
                return formats.true_suffix(stream, self.suffix)
        except DataError:
            if self.suffix not in FORMATS:
                raise
            return self.suffix  # If the file is chosen, its reader will report the fault.

    @property
    def format(self) -> str | None:
        """The format, such as "Parquet" or "SPSS". None if it is not recognised."""
        # Hive and Athena write text as `000000_0.gz`.
        packed = unpacked_name(self.parts[-1]) != self.parts[-1]
        if self.true_suffix in formats.UNREADABLE:
            return self.true_suffix
        return "text" if packed and not self.true_suffix else FORMATS.get(self.true_suffix)

    @property
    @abstractmethod
    def identity(self) -> Hashable:
        """A value that is equal for all paths to the same file, to detect duplicates."""

    @abstractmethod
    def open(self, *, read_ahead: bool = True) -> io.BufferedReader:
        """Open the file as a seekable binary stream. `read_ahead` speeds up sequential reading."""

    @abstractmethod
    def stamp(self) -> Hashable:
        """A value that changes whenever the file does, such as its size and modification time."""

    def is_packed(self) -> bool:
        """True if the file is compressed."""
        with reading(self.name), self.open(read_ahead=False) as stream:
            return bool(formats.decompressor(stream))

    @contextmanager
    def unpacked(self) -> Iterator[IO[bytes]]:
        """Open the file's content as a binary stream, decompressing gzip, bzip2 and xz."""

        @contextmanager
        def checked() -> Iterator[None]:
            try:
                yield
            except formats.DAMAGED:
                raise DataError(f"Can't read {self.name}: it is damaged or cut short.") from None
            check_unpacked_size(self.name, stream.tell(), content.tell())

        with reading(self.name), self.open() as stream:
            unpack = formats.decompressor(stream)
            with guarded(content := unpack(stream), checked) if unpack else stream as opened:
                yield opened

    def local(self, folder: Path) -> Path:
        """A path with the file's unpacked content: its own, or that of a copy in `folder`."""
        with self.unpacked() as stream, NamedTemporaryFile(dir=folder, delete=False) as copy:
            shutil.copyfileobj(stream, copy, 2**20)
        return Path(copy.name)


@dataclass(frozen=True)
class LocalFile(File):
    """A file on this machine."""

    path: Path
    """Absolute, so that a later change of working folder does not matter."""

    @property
    def identity(self) -> Hashable:
        return self.path.resolve()

    def open(self, *, read_ahead: bool = True) -> io.BufferedReader:
        return self.path.open("rb")

    def local(self, folder: Path) -> Path:
        # DuckDB unpacks gzip too, but ignores the checksum that would show damage.
        return super().local(folder) if self.is_packed() else self.path

    def stamp(self) -> Hashable:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


Errors = Callable[[], AbstractContextManager[None]]


def guarded(stream: Any, errors: Errors, *beneath: IO[bytes]) -> io.BufferedReader:
    """Wrap a library's stream so that every read and seek runs inside the context `errors`.

    Closing the wrapper also closes the streams `beneath`.
    """
    return io.BufferedReader(_GuardedStream(errors, stream, *beneath), 2**12)


class _GuardedStream(io.RawIOBase):
    def __init__(self, errors: Errors, *streams: Any) -> None:
        self._errors, self._streams = errors, streams

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        with self._errors():
            return int(self._streams[0].seek(offset, whence))

    def readinto(self, buffer: Any) -> int:
        with self._errors():
            return int(self._streams[0].readinto(buffer))

    def close(self) -> None:
        for stream in self._streams:
            stream.close()
        super().close()


@dataclass(frozen=True)
class Files:
    """The files of one source, which share a format."""

    name: str
    format: str
    files: tuple[File, ...]
    options: Source
    paths: tuple[Path, ...] = ()
    """The local files, zips, folders and globs that were read, which no output may replace."""


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn an `OSError` in the block into a `DataError` that names the file."""
    try:
        yield
    except OSError as error:
        if error.errno in DISK_FULL:
            raise disk_is_full(str(error.strerror)) from None
        raise DataError(f"Can't read {name}: {error.strerror or error}.") from None


def check_unpacked_size(name: str, packed: int, unpacked: int) -> None:
    """Raise if a compressed file expands so much that it could fill the disk or the memory."""
    if unpacked > max(RATIO_FROM, MAX_RATIO * packed):
        raise DataError(
            f"{name} unpacks to over {RATIO_FROM / 1e9:g} GB and over {MAX_RATIO} times its "
            "size, which is the limit. If you trust it, unpack it or save its data as plain CSV."
        )


def changed_while_read(name: str) -> DataError:
    return DataError(f"{name} changed while it was being read. Try again.")


def exact_pattern(path: Path) -> str:
    """Escape a path so that DuckDB, which treats every path as a glob, matches only that file."""
    return glob.escape(str(path))


def refuse_lake_table(kind: str | None, folder: object) -> None:
    """Raise if `kind` names a lake table's format, since its files still hold deleted rows."""
    if kind:
        remedy = (
            "Load it with its own library, and give the Arrow table."
            if kind == "Hudi"
            else "Give the table's own folder, alone and unpacked, as the source."
        )
        raise DataError(
            f"{folder} is {'an' if kind == 'Iceberg' else 'a'} {kind} table, whose files still "
            f"hold deleted rows. {remedy}"
        )
