"""Delta and Iceberg tables, each through its own library, so that deleted rows are left out.

Delta's reader honours deletion vectors and renamed columns. PyIceberg applies position deletes, and
refuses equality deletes.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.extras import require
from sqlsurvey.basics.filenames import local_path, without_credentials
from sqlsurvey.data.files.remote import Address
from sqlsurvey.data.objects.arrow import ArrowSource, library_errors, spooled
from sqlsurvey.data.relation import Relation
from sqlsurvey.errors import DataError, listing

_S3_OPTIONS = {
    **dict.fromkeys(["key", "username", "aws_access_key_id"], "aws_access_key_id"),
    **dict.fromkeys(["secret", "password", "aws_secret_access_key"], "aws_secret_access_key"),
    **dict.fromkeys(["token", "aws_session_token"], "aws_session_token"),
    "endpoint_url": "aws_endpoint_url",
    "region_name": "aws_region",
    "anon": "aws_skip_signature",
}


ICEBERG_METADATA = ".metadata.json"
_USE_CATALOG = "Load the table from its catalog, and give that as the source."


def delta_table(table: Any) -> Relation:
    """A relation for an open `deltalake.DeltaTable`, at the version that it has now."""
    name = without_credentials(table.table_uri).rstrip("/")
    folder = local_path(table.table_uri)
    version = table.version()

    def read(columns: Sequence[str]) -> pa.Table:
        nonlocal table
        # The user's object moves to another version when it is written to or loaded again.
        if table.version() != version:
            table = type(table)(table.table_uri, version, table._storage_options)
        reader = pa.RecordBatchReader.from_stream(table.scan(columns=list(columns)))
        return spooled(reader, reader.schema)

    with library_errors(name):
        names = [field.name for field in table.schema().fields]
    reading = f"a Delta table, version {version}"
    return ArrowSource(str(folder or name), reading, names, read, [folder] if folder else [])


def delta_at(place: Path | Address, own_filesystem: bool) -> Relation:
    """Open the latest version of the Delta table in a folder.

    `own_filesystem` is true if the user gave a filesystem, whose settings are then passed on.
    """
    deltalake = require("deltalake", "Reading a Delta table", "lake")
    if isinstance(place, Path):
        with library_errors(str(place)):
            table = deltalake.DeltaTable(place.resolve())
    else:
        url, options = _storage(place) if own_filesystem else (place.url, {})
        endpoint = options.get("aws_endpoint_url", os.environ.get("AWS_ENDPOINT_URL", ""))
        if endpoint.startswith("http://") or url.startswith("http://"):
            options["allow_http"] = "true"
        with place.reading():
            table = deltalake.DeltaTable(url, storage_options=options)
    return delta_table(table)


def _storage(place: Address) -> tuple[str, dict[str, str]]:
    """Translate a user's fsspec filesystem into a URL and storage options for deltalake."""
    store = place.filesystem
    if "file" in store.protocol:
        return place.path, {}
    given = {**store.storage_options, **store.storage_options.get("client_kwargs", {})}
    if (
        "s3" not in store.protocol
        or given.keys() & {"profile", "session", "fs"}
        or store.storage_args
    ):
        raise DataError(
            f"{place.name} is a Delta table, which can't be read through this filesystem. "
            "Give deltalake.DeltaTable(url, storage_options=...) as the source."
        )
    options = {ours: given[theirs] for theirs, ours in _S3_OPTIONS.items() if given.get(theirs)}
    return f"s3://{place.path}", {k: "true" if v is True else str(v) for k, v in options.items()}


def iceberg_table(table: Any, reading: str = "an Iceberg table") -> Relation:
    return iceberg_scan(table.scan(), reading)


def iceberg_scan(scan: Any, reading: str = "a scan of an Iceberg table") -> Relation:
    """A relation for a PyIceberg scan, which may be of an earlier snapshot."""
    location = scan.table_metadata.location
    folder = local_path(location)
    name = str(folder or without_credentials(location))

    def read(columns: Sequence[str]) -> pa.Table:
        reader = scan.update(selected_fields=tuple(columns)).to_arrow_batch_reader()
        return spooled(reader, reader.schema)

    with library_errors(name):
        names = [column.name for column in scan.projection().fields]
    return ArrowSource(name, reading, names, read, [folder] if folder else [])


def iceberg_at(place: Path | Address) -> Relation:
    """Open the Iceberg table at a metadata file, or its latest version if given its folder."""
    tables, serializers, catalogs, files = (
        require(f"pyiceberg.{module}", "Reading an Iceberg table", "lake")
        for module in ("table", "serializers", "catalog.noop", "io.pyarrow")
    )
    # `StaticTable.from_metadata` would let the table's properties name a class to import.
    if isinstance(place, Path):
        name, given, io = str(place), str(place.resolve()), files.PyArrowFileIO()
    else:
        name, given, io = place.name, place.url.rstrip("/"), _FileIO(place.filesystem)
    with library_errors(name):
        location = given
        if not given.endswith(ICEBERG_METADATA):
            if isinstance(place, Path):
                names = os.listdir(place / "metadata")
            else:
                names = place.names_in("metadata")
            location = f"{given}/metadata/{_latest(names, name)}"
        metadata = serializers.FromInputFile.table_metadata(io.new_input(location))
        if not _is_inside(location, metadata.location, place):
            raise DataError(
                f"The Iceberg table {name} was copied or moved: its metadata still points to the "
                f"files at {without_credentials(metadata.location)}. {_USE_CATALOG}"
            )
        table = tables.StaticTable(("table",), metadata, location, io, catalogs.NoopCatalog("none"))
    return iceberg_table(table, f"an Iceberg table, as of {location.rpartition('/')[2]}")


def _latest(names: Sequence[str], table: str) -> str:
    """The newest metadata file. Raises if only a catalog could tell which is current."""
    numbers = {
        name: int(number[1]) if (number := re.match(r"v?(\d+)[-.]", name)) else -1
        for name in sorted(names)
        if name.endswith(ICEBERG_METADATA)
    }
    for end in (max, min):
        # A tie for the last version means concurrent writes, and a tie for the first means two
        # tables in one folder.
        number_at_end = end(numbers.values(), default=0)
        rivals = [name for name, number in numbers.items() if number == number_at_end]
        if len(rivals) != 1:
            raise DataError(
                f"Can't tell which version of the Iceberg table {table} is current, from "
                f"{listing(rivals or names)}. {_USE_CATALOG} Or give the path of a metadata file."
            )
    return max(numbers, key=lambda name: numbers[name])


def _is_inside(file: str, location: str, place: Path | Address) -> bool:
    """True if the metadata `file` lies under the table `location` that it records."""
    if isinstance(place, Path):
        folder = local_path(location)
        return folder is not None and folder.resolve() in Path(file).parents
    folder_path = Address.of(location, place.filesystem).path.rstrip("/")
    return Address.of(file, place.filesystem).path.startswith(f"{folder_path}/")


@dataclass(frozen=True)
class _InputFile:
    """The part of PyIceberg's `InputFile` interface that reading uses."""

    location: str
    filesystem: Any

    def open(self, seekable: bool = True) -> Any:
        file = Address.of(self.location, self.filesystem).file()
        return file.open(read_ahead=file.suffix != ".parquet")


@dataclass(frozen=True)
class _FileIO:
    """The part of PyIceberg's `FileIO` interface that reading uses, on an fsspec filesystem."""

    filesystem: Any
    properties: dict[str, str] = field(default_factory=dict)

    def new_input(self, location: str) -> _InputFile:
        return _InputFile(location, self.filesystem)
