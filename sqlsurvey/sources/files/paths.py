"""`File` and `Files`: one interface to local, zipped and remote files."""

import glob
import io
import shutil
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import NamedTemporaryFile
from urllib.parse import unquote

from sqlsurvey.basics.filenames import FORMATS, suffix_of, unpacked_name
from sqlsurvey.basics.safe_writing import DISK_FULL
from sqlsurvey.engines.base import disk_is_full
from sqlsurvey.errors import DataError
from sqlsurvey.sources.files import formats
from sqlsurvey.sources.options import Source

NULL_PARTITIONS = ("", "NULL", "__HIVE_DEFAULT_PARTITION__")


@dataclass(frozen=True)
class File(ABC):
    """One file of a source: on this machine, in a zip or in a store."""

    name: str
    """The name used for it in messages, which holds no credentials."""
    parts: tuple[str, ...]
    """The folders between the path that the user gave and the file, then the file's own name."""

    @property
    def suffix(self) -> str:
        """The lower-case suffix, ignoring compression: `.csv` for `a.csv.gz`."""
        return suffix_of(self.parts[-1])

    @property
    def partition(self) -> Mapping[str, str | None]:
        """The keys and values of its `key=value` folders."""
        pairs = (folder.partition("=") for folder in self.parts[:-1])
        return {
            unquote(key): None if value in NULL_PARTITIONS else unquote(value)
            for key, equals, value in pairs
            if key and equals
        }

    @cached_property
    def true_suffix(self) -> str:
        """The suffix that suits its first bytes, or its own where they don't tell."""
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
        return "text" if packed and not self.true_suffix else formats.format_of(self.true_suffix)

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

    def local(self, folder: Path) -> Path:
        """A path with the file's bytes: its own, or that of a copy made in `folder`."""
        # The copy takes only a known suffix from its name, which could lead out of the folder.
        suffix = self.suffix if self.suffix in FORMATS else ""
        with (
            reading(self.name),
            self.open() as stream,
            NamedTemporaryFile(dir=folder, suffix=suffix, delete=False) as copy,
        ):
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
        return self.path

    def stamp(self) -> Hashable:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


class RangeStream(io.RawIOBase):
    """A seekable stream of known size, whose subclasses supply the bytes through `fetch`."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._position = 0

    def fetch(self, start: int, count: int) -> bytes:
        """Read at least 1 and at most `count` bytes, from the offset `start`."""
        raise NotImplementedError

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self.size)[whence]
        if position < 0:
            raise OSError("it is damaged or cut short")
        self._position = position
        return position

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        count = min(len(buffer), self.size - self._position)
        if count <= 0:
            return 0
        data = self.fetch(self._position, count)
        if not 0 < len(data) <= count:
            raise OSError("it is cut short, or changed while it was read")
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self.read(2**23), b""))


@dataclass(frozen=True)
class Files:
    """The files of one source, which share a format."""

    name: str
    format: str
    files: tuple[File, ...]
    options: Source
    paths: tuple[Path, ...] = ()
    """The local files, zips, folders and globs that were read, which no output may replace."""

    def partition_keys(self, columns: Iterable[str], held: Iterable[Iterable[str]]) -> list[str]:
        """The keys of `key=value` folders that are not already among the files' `columns`.

        `held` gives each file's own columns. It is read only if a key is also a column, to check
        that no file has the key in its folder's name alone.
        """
        known = {name.lower() for name in columns}
        keys = {key.lower(): key for file in self.files for key in file.partition}
        if both := known & set(keys):
            for file, names in zip(self.files, held, strict=True):
                named = {key.lower() for key in file.partition}
                for key in sorted((both & named) - {name.lower() for name in names}):
                    raise DataError(
                        f"{keys[key]} is a column of some files, but only in the folder's name for "
                        f"{file.name}. Store it the same way in all."
                    )
        return [key for lowered, key in keys.items() if lowered not in known]

    def partition_values(self, key: str) -> list[str | None]:
        """Each file's value of a key."""
        return [
            {name.lower(): value for name, value in file.partition.items()}.get(key.lower())
            for file in self.files
        ]


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn an `OSError` in the block into a `DataError` that names the file."""
    try:
        yield
    except OSError as error:
        if error.errno in DISK_FULL:
            raise disk_is_full(str(error.strerror)) from None
        raise DataError(f"Can't read {name}: {error.strerror or error}.") from None


def changed_while_read(name: str) -> DataError:
    return DataError(f"{name} changed while it was being read. Try again.")


def exact_pattern(path: Path) -> str:
    """Escape a path so that DuckDB, which treats every path as a glob, matches only that file."""
    return glob.escape(str(path))


def refuse_lake_table(kind: str | None, folder: object) -> None:
    """Raise if `kind` is set, since a lake table's files can't be read one by one.

    They still hold rows that the table has deleted.
    """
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
