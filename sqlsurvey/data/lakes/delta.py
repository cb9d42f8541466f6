"""Delta tables, through the reader that honours deletion vectors and renamed columns."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.extras import require
from sqlsurvey.basics.filenames import local_path, without_credentials
from sqlsurvey.data.base import Relation
from sqlsurvey.data.files.remote import Address
from sqlsurvey.data.objects.arrow import ArrowSource, library_errors, spooled
from sqlsurvey.errors import DataError

_S3_OPTIONS = {
    **dict.fromkeys(["key", "username", "aws_access_key_id"], "aws_access_key_id"),
    **dict.fromkeys(["secret", "password", "aws_secret_access_key"], "aws_secret_access_key"),
    **dict.fromkeys(["token", "aws_session_token"], "aws_session_token"),
    "endpoint_url": "aws_endpoint_url",
    "region_name": "aws_region",
    "anon": "aws_skip_signature",
}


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
