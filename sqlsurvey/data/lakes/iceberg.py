"""Iceberg tables. PyIceberg applies position deletes, and refuses equality deletes."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.extras import require
from sqlsurvey.basics.filenames import local_path, without_credentials
from sqlsurvey.data.base import Relation
from sqlsurvey.data.files.remote import Address
from sqlsurvey.data.objects.arrow import ArrowSource, library_errors, spooled
from sqlsurvey.errors import DataError, listing

METADATA = ".metadata.json"
_REMEDY = "Load the table from its catalog, and give that as the source."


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
        if not given.endswith(METADATA):
            if isinstance(place, Path):
                names = os.listdir(place / "metadata")
            else:
                names = place.names_in("metadata")
            location = f"{given}/metadata/{_latest(names, name)}"
        metadata = serializers.FromInputFile.table_metadata(io.new_input(location))
        if not _is_inside(location, metadata.location, place):
            raise DataError(
                f"The Iceberg table {name} was copied or moved: its metadata still points to the "
                f"files at {without_credentials(metadata.location)}. {_REMEDY}"
            )
        table = tables.StaticTable(("table",), metadata, location, io, catalogs.NoopCatalog("none"))
    return iceberg_table(table, f"an Iceberg table, as of {location.rpartition('/')[2]}")


def _latest(names: Sequence[str], table: str) -> str:
    """The newest metadata file. Raises if only a catalog could tell which is current."""
    numbers = {
        name: int(number[1]) if (number := re.match(r"v?(\d+)[-.]", name)) else -1
        for name in sorted(names)
        if name.endswith(METADATA)
    }
    for end in (max, min):
        # A tie for the last version means concurrent writes, and a tie for the first means two
        # tables in one folder.
        number_at_end = end(numbers.values(), default=0)
        rivals = [name for name, number in numbers.items() if number == number_at_end]
        if len(rivals) != 1:
            raise DataError(
                f"Can't tell which version of the Iceberg table {table} is current, from "
                f"{listing(rivals or names)}. {_REMEDY} Or give the path of a metadata file."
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
