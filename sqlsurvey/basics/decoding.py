"""Turn bytes into text: by their byte-order mark, or else the encoding given, or else as UTF-8."""

import codecs
import io
from collections.abc import Iterable, Iterator

import webencodings

from sqlsurvey.errors import DataError, argument


def is_encoding(name: str) -> bool:
    """True if Python knows a text encoding by this name."""
    try:
        io.TextIOWrapper(io.BytesIO(), name)
    except (LookupError, TypeError, ValueError):
        return False
    return bool(name)


def decode_chunks(chunks: Iterable[bytes], given: str | None) -> tuple[Iterator[str], str]:
    """The text of some chunks, and the name of its encoding. Bad bytes raise `UnicodeError`."""
    codec = codecs.lookup(given or "utf-8")
    texts, used = webencodings.iter_decode(
        chunks, webencodings.Encoding(codec.name, codec), errors="strict"
    )
    return texts, used.name.removesuffix("-sig")


def decode(data: bytes, given: str | None = None) -> str:
    """`decode_chunks` for bytes that are all in memory."""
    return "".join(decode_chunks([data], given)[0])


def undecodable(source: str, place: str) -> DataError:
    """The error for a `place` in a data file, such as `line 3`, that does not decode."""
    return DataError(
        f"Can't read {source}: {place} is not text in the encoding that was tried. Save the file "
        "as UTF-8, or give its encoding. Excel on Western Windows saves cp1252, which is "
        + argument("encoding", "cp1252", of="Source")
        + "."
    )
