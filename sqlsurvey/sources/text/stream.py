"""Read a text file as lines: decompress it, detect its encoding, and decode it."""

import codecs
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from sqlsurvey.errors import DataError
from sqlsurvey.sources.files.formats import DECOMPRESSORS
from sqlsurvey.sources.files.paths import File, reading
from sqlsurvey.sources.files.zips import MAX_RATIO, RATIO_FROM

MAX_LINE = 2_000_000

_CHUNK_BYTES = 1 << 20
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_UNDECODED = re.compile("[\udc80-\udcff]")


class EncodingError(DataError):
    """A line is not text in the encoding that was tried."""


class _DecompressedStream(io.RawIOBase):
    """A decompressing stream that raises as soon as the file proves damaged or too large."""

    def __init__(self, content: Any, packed: IO[bytes], name: str) -> None:
        self._content, self._packed, self._name = content, packed, name
        self._size = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            count = int(self._content.readinto(buffer))
        except (EOFError, OSError, zlib.error, lzma.LZMAError):
            raise DataError(f"Can't read {self._name}: it is damaged or cut short.") from None
        self._size += count
        check_unpacked_size(self._name, self._packed.tell(), self._size)
        return count


def check_unpacked_size(name: str, packed: int, unpacked: int) -> None:
    """Raise if a compressed file expands so much that it could fill the disk or the memory."""
    if unpacked > max(RATIO_FROM, MAX_RATIO * packed):
        raise DataError(
            f"{name} unpacks to over {RATIO_FROM / 1e9:g} GB and over {MAX_RATIO} times its "
            "size, which is the limit. If you trust it, save its data as a plain CSV file."
        )


def is_compressed(stream: IO[bytes]) -> bool:
    """True if a stream from `open_bytes` is decompressing its file."""
    return isinstance(getattr(stream, "raw", None), _DecompressedStream)


@contextmanager
def open_bytes(file: File) -> Iterator[IO[bytes]]:
    """Open a file as a binary stream, decompressing gzip, bzip2 and xz."""
    with reading(file.name), file.open() as stream:
        start = stream.read(10)
        stream.seek(0)
        unpack = next((how for magic, how in DECOMPRESSORS.items() if re.match(magic, start)), None)
        if unpack is None:
            yield stream
        else:
            with unpack(stream) as content:
                yield io.BufferedReader(_DecompressedStream(content, stream, file.name), 1 << 16)


def stated_encoding(file: File, given: str | None) -> str | None:
    """The encoding, if the user or the first bytes tell it. Otherwise see `guessed_encoding`."""
    with open_bytes(file) as stream:
        start = stream.read(4096)
    if marked := [name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)]:
        return marked[0]
    # Digits and delimiters have a zero byte in UTF-16, whatever the language.
    even, odd = start[::2].count(0), start[1::2].count(0)
    order = "be" if even > odd else "le"
    if given is not None:
        name = codecs.lookup(given).name.removesuffix("-sig")
        return f"{name}-{order}" if name in ("utf-16", "utf-32") else name
    wide = max(even, odd) > max(len(start) / 16, 4 * min(even, odd))
    return f"utf-16-{order}" if wide else None


def guessed_encoding(file: File, pieces: int | None = None) -> str:
    """Guess between Windows-1252 and UTF-8, from the whole file or its first `pieces` megabytes.

    A file that mixes the two, or is in another script, is reported as UTF-8. `lines_of` then raises
    an error, where a wrong guess would silently garble the text.
    """
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    broken = sound = 0
    with open_bytes(file) as stream:
        for count, piece in enumerate(iter(lambda: stream.read(_CHUNK_BYTES), b""), 1):
            text = decoder.decode(piece, final=len(piece) < _CHUNK_BYTES)
            if not text.isascii():
                if re.search("[\xc0-\xff]", text) or re.search(rb"[\xa1-\xff]{5}", piece):
                    return "utf-8"
                undecoded = len(text) - len(text.encode(errors="ignore").decode())
                broken += undecoded
                sound += len(text) - len(text.encode("ascii", "ignore")) - undecoded
            if count == pieces:
                break
    # By chance, a few pairs of Windows-1252 characters are one character of UTF-8.
    return "cp1252" if broken > sound else "utf-8"


def encoding_name(encoding: str) -> str:
    """An encoding's familiar name for messages, such as "Windows-1252" for "cp1252"."""
    return re.sub("^CP(?=125)", "Windows-", re.sub("-[LB]E$", "", encoding.upper()))


def lines_of(stream: IO[bytes], name: str, encoding: str) -> Iterator[str]:
    """Yield the decoded lines with their line ends. Raises on a line that is not valid text."""
    text = io.TextIOWrapper(stream, encoding, "surrogateescape", newline="")
    number = 0
    try:
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE + 1), ""), 1):
            if not line.isascii() and _UNDECODED.search(line):
                raise _not_text(f"line {number}", name, encoding)
            if len(line) > MAX_LINE:
                raise DataError(f"Line {number} of {name} is longer than {MAX_LINE:,} characters.")
            if "\0" in line:
                raise DataError(
                    f"Can't read {name}: line {number} has a NUL character, so it is damaged or "
                    "is not text. If it is text, give its encoding, as in "
                    "Source(path, encoding='utf-16')."
                )
            yield line if number > 1 else line.lstrip("\ufeff")
    except UnicodeError:
        raise _not_text(f"a part after line {number}", name, encoding) from None
    finally:
        text.close()


def _not_text(place: str, name: str, encoding: str) -> EncodingError:
    return EncodingError(
        f"Can't read {name}: {place} is not text in the {encoding_name(encoding)} encoding. Give "
        "the file's encoding, as in Source(path, encoding='cp1252'), or save it all as UTF-8."
    )
