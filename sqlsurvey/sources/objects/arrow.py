"""Arrow data: tables, one-shot streams, datasets, and whatever else can be read in batches."""

import mmap
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.filenames import without_credentials
from sqlsurvey.engines.base import Session
from sqlsurvey.errors import DataError, SurveyError
from sqlsurvey.sources.base import Relation, Scan, require_apart, require_unique


class ArrowSource(Relation):
    """Data that gives an Arrow table of the columns asked for, which the engine reads in place.

    The other columns stay out, since one of a type that the engine lacks would fail the scan.
    """

    def __init__(
        self,
        name: str,
        reading: str,
        columns: Iterable[str],
        read: Callable[[Sequence[str]], pa.Table],
        paths: Iterable[Path] = (),
    ) -> None:
        self.name = name
        self.reading = (reading,)
        self.columns = tuple(columns)
        self.paths = tuple(paths)
        self._read = read
        require_unique(self.columns, name)
        if not self.columns:
            raise DataError(f"There are no columns in {name}.")

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> Scan:
        require_apart(columns, self.name)
        with library_errors(self.name):
            table = self._read(columns or self.columns[:1])
            rows = table.select(columns) if columns else pa.table({"row": pa.nulls(len(table))})
        # Other types, such as a dictionary, can hold a null that they do not count.
        plain = (name for name in columns if pa.types.is_primitive(rows[name].type))
        complete = {name for name in plain if not rows[name].null_count}
        return Scan(session.put("source", _readable(rows)), complete=complete)


def arrow_table(table: pa.Table | pa.RecordBatch) -> Relation:
    return ArrowSource("the table", "an Arrow table", table.schema.names, pa.table(table).select)


def arrow_stream(stream: Any) -> Relation:
    """A stream, copied now: it can be read only once, and its maker's next query may end it."""
    with library_errors("the stream"):
        reader = pa.RecordBatchReader.from_stream(stream)
        table = spooled(reader, reader.schema)
    if not table.num_rows:
        raise DataError("The stream has no rows. If it has been read already, make a new one.")
    return ArrowSource("the stream", "an Arrow stream", table.schema.names, table.select)


def arrow_dataset(dataset: Any) -> Relation:
    import pyarrow.compute

    def read(columns: Sequence[str]) -> pa.Table:
        # A bare name with a dot in it would be taken for a field of a struct.
        fields = {name: pyarrow.compute.field(name) for name in columns}
        scanner = dataset.scanner(columns=fields, batch_readahead=2, fragment_readahead=2)
        return spooled(scanner.to_batches(), scanner.projected_schema)

    parts = getattr(dataset, "children", [dataset])
    paths = [Path(file).absolute() for part in parts for file in getattr(part, "files", ())]
    return ArrowSource("the dataset", "an Arrow dataset", dataset.schema.names, read, paths)


def spooled(batches: Iterable[pa.RecordBatch], schema: pa.Schema) -> pa.Table:
    """Batches as a table that lies in a nameless temporary file, which goes when the table does.

    The operating system pages it in and out, so it may be larger than memory.
    """
    with tempfile.TemporaryFile(prefix="sqlsurvey-") as file:
        with pa.ipc.new_stream(file, _readable(schema.empty_table()).schema) as writer:
            for batch in batches:
                writer.write(_readable(batch))
        file.flush()
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return pa.ipc.open_stream(pa.py_buffer(mapped)).read_all()


@contextmanager
def library_errors(name: str) -> Iterator[None]:
    """Turn whatever another library raises while reading into a `DataError`."""
    try:
        yield
    except SurveyError:
        raise
    except Exception as error:
        reason = str(error).strip().partition("\n")[0] or type(error).__name__
        raise DataError(f"Can't read {name}: {without_credentials(reason)}") from None


def _readable(data: Any) -> Any:
    """A table or batch without the types that the engine can't read or filter."""
    for position, field in enumerate(data.schema):
        if pa.types.is_float16(field.type):
            data = data.set_column(position, field.name, data[position].cast(pa.float32()))
        elif pa.types.is_string_view(field.type):
            data = data.set_column(position, field.name, data[position].cast(pa.large_string()))
    return data
