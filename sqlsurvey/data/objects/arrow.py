"""Arrow data: tables, one-shot streams, datasets, and whatever else can be read in batches."""

import mmap
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from pathlib import Path
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.filenames import without_credentials
from sqlsurvey.basics.matching import python_values
from sqlsurvey.data.relation import (
    Relation,
    ScannedTable,
    require_distinct_ignoring_case,
    require_unique,
)
from sqlsurvey.engines.base import Session
from sqlsurvey.errors import DataError, SurveyError


class ArrowSource(Relation):
    """A source whose `read` function returns the requested columns as an Arrow table.

    The engine reads that table in place. Other columns are left out, since a single one of an
    unsupported type would fail the scan.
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
    ) -> ScannedTable:
        require_distinct_ignoring_case(columns, self.name)
        with library_errors(self.name):
            table = self._read(columns or self.columns[:1])
            rows = table.select(columns) if columns else pa.table({"row": pa.nulls(len(table))})
        # Other types, such as dictionaries, can hold nulls that `null_count` leaves out.
        plain = (name for name in columns if pa.types.is_primitive(rows[name].type))
        complete = {name for name in plain if not rows[name].null_count}
        name = session.put("source", _with_supported_types(rows))
        return ScannedTable(name, complete=complete, orders=declared_orders(rows))


def arrow_table(table: pa.Table | pa.RecordBatch) -> Relation:
    return ArrowSource("the table", "an Arrow table", table.schema.names, pa.table(table).select)


def arrow_stream(stream: Any) -> Relation:
    """Copy a stream at once, since it can be read only once and its producer may close it."""
    with library_errors("the stream"):
        reader = pa.RecordBatchReader.from_stream(stream)
        table = spooled(reader, reader.schema)
    if not table.num_rows:
        raise DataError("The stream has no rows. If it has been read already, make a new one.")
    return ArrowSource("the stream", "an Arrow stream", table.schema.names, table.select)


def arrow_dataset(dataset: Any) -> Relation:
    """A dataset, whose requested columns are read again for each call."""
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
    """Write batches to an anonymous temporary file, and return it as a memory-mapped table.

    The table may thus be larger than memory. The file disappears when the table is freed.
    """
    with tempfile.TemporaryFile(prefix="sqlsurvey-") as file:
        with pa.ipc.new_stream(file, _with_supported_types(schema.empty_table()).schema) as writer:
            for batch in batches:
                writer.write(_with_supported_types(batch))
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


def _with_supported_types(data: Any) -> Any:
    """Cast float16 and string_view columns, which the engine can't read or filter."""
    for position, field in enumerate(data.schema):
        if pa.types.is_float16(field.type):
            data = data.set_column(position, field.name, data[position].cast(pa.float32()))
        elif pa.types.is_string_view(field.type):
            data = data.set_column(position, field.name, data[position].cast(pa.large_string()))
    return data


def declared_orders(table: pa.Table) -> dict[str, tuple[Any, ...]]:
    """The categories of each ordered column, from least to greatest."""
    orders = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if not (pa.types.is_dictionary(column.type) and column.type.ordered):
            continue
        # Each chunk has a dictionary of its own, which may leave categories out.
        lists = dict.fromkeys(tuple(python_values(c.dictionary.drop_null())) for c in column.chunks)
        if any(lists):
            orders[name] = _merged([tuple(dict.fromkeys(one)) for one in lists])
    return orders


def as_ordered(table: pa.Table) -> pa.Table:
    """Mark every dictionary as ordered, as DuckDB's ENUM is though its Arrow type is not."""
    for position, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type):
            chunks = [
                pa.DictionaryArray.from_arrays(chunk.indices, chunk.dictionary, ordered=True)
                for chunk in table[position].chunks
            ]
            type_ = pa.dictionary(field.type.index_type, field.type.value_type, ordered=True)
            table = table.set_column(position, field.name, pa.chunked_array(chunks, type_))
    return table


def _merged(lists: list[tuple[Any, ...]]) -> tuple[Any, ...]:
    """The only order that agrees with all the lists, or an empty tuple if none or several do."""
    steps = {step for one in lists for step in pairwise(one)}
    sorter: TopologicalSorter[Any] = TopologicalSorter({v: () for one in lists for v in one})
    for earlier, later in steps:
        sorter.add(later, earlier)
    try:
        levels = tuple(sorter.static_order())
    except CycleError:
        return ()
    return levels if steps.issuperset(pairwise(levels)) else ()
