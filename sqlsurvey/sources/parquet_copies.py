"""Read Parquet files with pyarrow: their footers, and local copies of the columns used."""

from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from sqlsurvey.errors import DataError
from sqlsurvey.sources.files.paths import File, LocalFile, changed_while_read, reading
from sqlsurvey.sources.files.zips import Member


def local_copies(
    files: Sequence[File], columns: Sequence[str] | None, folder: Path, stamps: list[Hashable]
) -> list[LocalFile]:
    """The files as local files. Those that are remote or zipped are copied to `folder`.

    A copy of a remote file has only `columns`. If `columns` is None, a copy has only the schema.
    Rows come in many requests, so it raises if a file has changed since `stamps` were taken.
    If that list is empty, it is filled first.
    """
    paths = [folder / f"{number}.parquet" for number in range(len(files))]
    # Latency outweighs transfer time, so several files are fetched at once.
    pool = ThreadPoolExecutor(8)

    def require_unchanged() -> None:
        for file, old, new in zip(files, stamps, pool.map(_stamp, files), strict=True):
            if old != new:
                raise changed_while_read(file.name) from None

    def copies() -> list[LocalFile]:
        return list(pool.map(lambda file, to: _local_copy(file, columns, to), files, paths))

    try:
        if columns is None:
            return copies()
        if not stamps:
            stamps += list(pool.map(_stamp, files))
        try:
            copied = copies()
        except DataError:
            require_unchanged()  # A file that is replaced midway looks damaged.
            raise
        require_unchanged()
        return copied
    finally:
        pool.shutdown(cancel_futures=True)


def _stamp(file: File) -> Hashable:
    with reading(file.name):
        return file.stamp()


def _local_copy(file: File, columns: Sequence[str] | None, path: Path) -> LocalFile:
    """A local copy of a file with only `columns`, or with only the schema if that is None."""
    import pyarrow.parquet

    if isinstance(file, LocalFile):
        return file
    if isinstance(file, Member) and columns is not None:
        # Seeking backwards in a zip unpacks it again from the start, so copy the whole file.
        return LocalFile(file.name, file.parts, file.local(path.parent))
    with _open_parquet(file) as stored:
        schema = stored.schema_arrow
        batches: Iterator[pa.RecordBatch] = iter(())
        if columns is not None:
            lowered = {name.lower() for name in columns}
            # Rows count even where the file has none of the columns.
            names = [name for name in schema.names if name.lower() in lowered] or schema.names[:1]
            schema = pa.schema(map(schema.field, names))
            batches = stored.iter_batches(2**17, columns=names, use_threads=False)
        with pyarrow.parquet.ParquetWriter(path, schema, use_dictionary=False) as writer:
            for batch in batches:
                writer.write(batch.select(schema.names))
    return LocalFile(file.name, file.parts, path)


def footer_names(file: File) -> list[str]:
    with _open_parquet(file) as stored:
        return list(stored.schema_arrow.names)


def footer_types(file: File, columns: Sequence[str]) -> dict[str, pa.DataType]:
    """The type of each of `columns` that the file has, in any letter case."""
    with _open_parquet(file) as stored:
        schema = stored.schema_arrow
    exact = dict(zip(schema.names, schema.types, strict=True))
    loose = {name.lower(): type_ for name, type_ in exact.items()}
    types = {c: exact.get(c, loose[c.lower()]) for c in columns if c.lower() in loose}
    return {c: t.value_type if pa.types.is_dictionary(t) else t for c, t in types.items()}


@contextmanager
def _open_parquet(file: File) -> Iterator[Any]:
    """Open a file with pyarrow, turning its failures into a `DataError`."""
    import pyarrow.parquet  # Slow to load, and seldom needed.

    try:
        with file.open(read_ahead=False) as stream:
            yield pyarrow.parquet.ParquetFile(
                stream, pre_buffer=False, coerce_int96_timestamp_unit="us"
            )
    except (OSError, pa.ArrowException) as error:
        reason = getattr(error, "strerror", None) or "it is damaged, cut short or not Parquet"
        raise DataError(f"Can't read {file.name}: {reason}.") from None
