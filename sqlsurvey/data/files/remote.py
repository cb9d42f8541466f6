"""Files in object stores and on web servers, through fsspec."""

import io
import secrets
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from html.parser import HTMLParser
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urljoin, urlsplit

from sqlsurvey.basics.extras import MissingPackageError, require
from sqlsurvey.basics.filenames import (
    FORMATS,
    is_glob,
    is_ignored,
    matches,
    suffix_of,
    table_format,
    without_credentials,
)
from sqlsurvey.data.files.paths import File, LocalFile, guarded, refuse_lake_table
from sqlsurvey.data.files.strays import is_log
from sqlsurvey.errors import DataError, QueryError, SurveyError, argument

_VERSION_FIELDS = {
    "size",
    "etag",
    "generation",
    "lastmodified",
    "last-modified",
    "mtime",
    "created",
}


@dataclass(frozen=True)
class Address:
    """A path on an fsspec filesystem."""

    filesystem: Any = field(repr=False, compare=False)
    path: str = field(repr=False)
    url: str = field(repr=False)
    """The address as the user would write it, with any credentials."""

    @classmethod
    def of(cls, url: str, filesystem: Any) -> "Address":
        """The address of a URL, on the user's filesystem or else on one that suits its scheme."""
        address = cls(filesystem, url, url)
        fsspec = require("fsspec", f"Reading {address.name}", "lake")
        with address.reading():
            if filesystem is None:
                filesystem = _filesystem(fsspec, url, address.name)
            elif not isinstance(filesystem, fsspec.AbstractFileSystem):
                filesystem = _wrapped(filesystem)
            return cls(filesystem, filesystem._strip_protocol(url), url)

    @property
    def name(self) -> str:
        """The URL without credentials, for messages."""
        shown = without_credentials(self.url.replace(" ", "\0")).replace("\0", " ")
        return shown.partition("?")[0] if self.on_web else shown

    @property
    def on_web(self) -> bool:
        return self.url.lower().startswith(("http://", "https://"))

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turn whatever a store's library raises into a `DataError` with no credentials."""
        try:
            yield
        except SurveyError:
            raise
        except Exception as error:
            reason = self._reason(error)
        else:
            return
        # Raised outside `except`, to keep no link to the library's error, which quotes the URL.
        raise DataError(f"Can't read {self.name}: " + reason + ".") from None

    def _reason(self, error: Exception) -> str:
        """A short explanation of a library's error that reveals no credentials."""
        cause = error.__cause__ or error
        if status := getattr(cause, "status", None):
            return f"the server answered {status} {getattr(cause, 'message', '')}".strip()
        if isinstance(error, FileNotFoundError) and not (self.on_web and error.__cause__):
            return "there is no such file"
        text = str(cause if self.on_web else error)
        if self.name != self.url and (self.on_web or "@" in self.url):
            # A library may quote any piece of the URL, in any encoding.
            text = getattr(cause, "strerror", None) or ""
        text = without_credentials(text).strip(" .\n") or type(cause).__name__
        if isinstance(error, PermissionError) or "Credentials" in type(error).__name__:
            advice = ". Give credentials in the store's usual settings, or through "
            return text + advice + argument("filesystem", of="Source")
        return text

    def below(self, *parts: str) -> "Address":
        """The address of a path inside this folder."""
        tail = "".join(f"/{part}" for part in parts)
        return replace(self, path=self.path.rstrip("/") + tail, url=self.url.rstrip("/") + tail)

    def above(self, levels: int = 1) -> "Address":
        """The address of the folder so many levels up."""
        path, url = ("/".join(t.rstrip("/").split("/")[:-levels]) for t in (self.path, self.url))
        return replace(self, path=path, url=url)

    def info(self) -> dict[str, Any]:
        """The store's current metadata for this path, bypassing fsspec's cache."""
        self.filesystem.invalidate_cache()
        return dict(self.filesystem.info(self.path))

    def entries(self) -> dict[str, bool]:
        """The names inside this folder, each mapped to whether it is a folder.

        A web page may also give paths that lie deeper, such as `sub/c.csv`.
        """
        if "http" in self.filesystem.protocol:
            return linked_entries(self.filesystem, self.path)
        folder = self.path.rstrip("/") + "/"
        found: dict[str, bool] = {}
        for entry in self.filesystem.ls(self.path, detail=True):
            path = entry["name"].lstrip("/")
            name = path.removeprefix(folder.lstrip("/")).rstrip("/")
            if path.startswith(folder.lstrip("/")) and name and "/" not in name:
                found[name] = found.get(name, False) or entry["type"] == "directory"
        return found

    def names_in(self, folder: str) -> list[str]:
        """The names in a subfolder, or an empty list if it is absent or can't be listed."""
        try:
            return list(self.below(folder).entries())
        except Exception:
            return []

    def table_format(self) -> str | None:
        """ "Delta", "Iceberg" or "Hudi" if this is such a table, and otherwise None."""
        with self.reading():
            root, pattern = self._split()
        return table_format(self.names_in) if root and not pattern else None

    def file(self, *parts: str) -> "RemoteFile":
        """This address as a file. `parts` is its path below the one that the user gave."""
        return RemoteFile(self.name, parts or (self.name.rpartition("/")[2],), self)

    def files(self, scratch: Path) -> tuple[list[File], bool]:
        """The files at this address, and True if the address names files rather than a folder."""
        with self.reading():
            root, pattern = self._split()
            if root is None:
                files, named = [self.file()], True
            else:
                # Web pages may link to one file in several ways.
                files = list({file.parts: file for file in root._walk((), pattern)}.values())
                data = [file for file in files if not is_log(file.parts)]
                if not data and pattern:
                    raise DataError(f"No file matches {self.name}.")
                named = all(len(file.parts) == len(pattern) for file in data)
            if (root or not self.on_web) and any(
                FORMATS.get(file.suffix, "Parquet") == "Parquet" for file in files
            ):
                folder = root or self.above()
                while folder.path.strip("/") and not folder.url.endswith(":/"):
                    refuse_lake_table(table_format(folder.names_in), folder.name)
                    folder = folder.above()
            return [file.seekable(scratch) if self.on_web else file for file in files], named

    def _is_one_download(self) -> bool:
        """True if the URL looks like that of a single file, and not of a folder's listing."""
        return "?" in self.url or ("*" not in self.url and suffix_of(self.url) in FORMATS)

    def _split(self) -> tuple["Address | None", list[str]]:
        """The folder to search and the glob below it, or None for a single file."""
        self.filesystem.invalidate_cache()
        parts = self.path.rstrip("/").split("/")
        if self.on_web:
            wild = [at for at, part in enumerate(parts) if "*" in part and "?" not in self.url]
        else:
            wild = [at for at, part in enumerate(parts) if is_glob(part)]
        if wild and (self.on_web or not self.filesystem.exists(self.path)):
            return self.above(len(parts) - wild[0]), parts[wild[0] :]
        info = self.info()
        page = info.get("mimetype") == "text/html"
        if page and self._is_one_download():
            with self.filesystem.open(self.path, "rb", block_size=0) as stream:
                if stream.read(512).lstrip().startswith(b"<"):
                    raise DataError(f"{self.name} is a web page. Give the file's own address.")
            page = False
        return self if page or info["type"] == "directory" else None, []

    def _walk(self, above: tuple[str, ...], pattern: list[str]) -> Iterator["RemoteFile"]:
        """Yield the files below this folder that match `pattern`. `above` is the path so far."""
        # fsspec's own walk passes over a folder that it can't list, and so would lose rows.
        entries = self.entries()
        kind = table_format(lambda name: [*self.below(name).entries()] if entries.get(name) else [])
        refuse_lake_table(kind, self.name)
        for name, is_folder in sorted(entries.items()):
            parts = (*above, *(map(unquote, name.split("/")) if self.on_web else [name]))
            if is_ignored(parts) or not (
                is_log(parts) or matches(parts, pattern, so_far=is_folder)
            ):
                continue
            if is_folder:
                yield from self.below(name)._walk(parts, pattern)
            else:
                yield self.below(name).file(*parts)


@dataclass(frozen=True)
class RemoteFile(File):
    """A remote file, read by range requests so that only the bytes needed are fetched."""

    address: Address

    @property
    def identity(self) -> Hashable:
        return self.address.path

    @cached_property
    def true_suffix(self) -> str:
        # Parquet comes in thousands of files, and its reader refuses one that is misnamed.
        return self.suffix if FORMATS.get(self.suffix) == "Parquet" else super().true_suffix

    def open(self, *, read_ahead: bool = True) -> io.BufferedReader:
        store, cache = self.address.filesystem, "readahead" if read_ahead else "none"
        with self.address.reading():
            store.invalidate_cache()
            stream = store.open(self.address.path, "rb", block_size=2**22, cache_type=cache)
        return guarded(stream, self.address.reading)

    def stamp(self) -> Hashable:
        with self.address.reading():
            info = {key.lower(): value for key, value in self.address.info().items()}
        version: list[Hashable] = [str(info.get(key)) for key in sorted(_VERSION_FIELDS)]
        if (size := info.get("size")) and not info.keys() & {"etag", "generation"}:
            # Times may count only whole seconds. A Parquet file's end describes its content.
            with self.open(read_ahead=False) as stream:
                stream.seek(max(0, size - 2**12))
                version.append(stream.read(min(size, 2**12)))
        return tuple(version)

    def seekable(self, scratch: Path) -> File:
        """This file if its web server supports range requests, or else a downloaded copy."""
        store, path = self.address.filesystem, self.address.path
        with self.address.reading():
            with suppress(ValueError), store.open(path, "rb", cache_type="none") as stream:
                stream.seek(1)
                if len(stream.read(1)) == 1:
                    return self
            store.get_file(path, str(copy := scratch / secrets.token_hex(8)))
        return _Download(self.name, self.parts, copy, self.address)


@dataclass(frozen=True)
class _Download(LocalFile):
    """A local copy of a remote file, which keeps the original's identity."""

    address: Address

    @property
    def identity(self) -> Hashable:
        return self.address.path


def _filesystem(fsspec: Any, url: str, name: str) -> Any:
    """A new fsspec filesystem for the URL's scheme."""
    scheme = url.partition("://")[0].lower()
    if scheme not in fsspec.available_protocols():
        raise DataError(f"Can't read {name}: fsspec knows no store of that kind.")
    if scheme in ("http", "https"):
        return web_filesystem(fsspec, url, name)
    if scheme in ("s3", "s3a"):
        require("s3fs", f"Reading {name}", "lake")
    try:
        # A cached instance would keep using the credentials that it was created with.
        return fsspec.url_to_fs(url, skip_instance_cache=True)[0]
    except ImportError as error:
        raise MissingPackageError(f"Reading {name} needs another package. ({error})") from None


def _wrapped(filesystem: Any) -> Any:
    """Wrap an Arrow filesystem as an fsspec one."""
    import pyarrow.fs

    if not isinstance(filesystem, pyarrow.fs.FileSystem):
        raise QueryError(
            argument("filesystem")
            + f" takes an fsspec or Arrow filesystem, not a {type(filesystem).__name__}."
        )
    module = require("fsspec.implementations.arrow", "Reading through a filesystem", "lake")
    return module.ArrowFSWrapper(filesystem, skip_instance_cache=True)


def web_filesystem(fsspec: Any, url: str, name: str) -> Any:
    """An fsspec filesystem for an HTTP or HTTPS URL. `name` is the URL as messages show it."""
    aiohttp = require("aiohttp", f"Reading {name}", "lake")
    require("aiohttp_retry", f"Reading {name}", "lake")
    settings = {
        "trust_env": True,
        # A download may take any time, so long as it does not stall.
        "timeout": aiohttp.ClientTimeout(total=None, sock_connect=30, sock_read=300),
        # Quoting a signed URL again would break its signature.
        "requote_redirect_url": False,
        "middlewares": (_quote_illegal,),
    }
    signed = "?" in url and url.isascii() and " " not in url
    return fsspec.filesystem("http", encoded=signed, get_client=_client, client_kwargs=settings)


async def _client(**settings: Any) -> Any:
    """An HTTP client that retries a GET after the status 429 or 5xx."""
    from aiohttp_retry import ExponentialRetry, RetryClient

    # fsspec follows a failed HEAD with a GET, and some servers fail every HEAD.
    tries = ExponentialRetry(attempts=4, start_timeout=0.25, statuses={429}, methods={"GET"})
    return RetryClient(retry_options=tries, **settings)


async def _quote_illegal(request: Any, send: Any) -> Any:
    """Percent-encode spaces and non-ASCII letters in a request's URL, as after a bad redirect."""
    url = str(request.url)
    if " " in url or not url.isascii():
        legal = quote(url, safe="%/:?#[]@!$&'()*+,;=", errors="surrogateescape")
        request.url = type(request.url)(legal, encoded=True)
    return await send(request)


def linked_entries(filesystem: Any, folder: str) -> dict[str, bool]:
    """The paths below a folder that its page links to, each mapped to whether it is a folder."""
    try:
        info = filesystem.info(folder := folder.rstrip("/") + "/")
    except FileNotFoundError:
        info = filesystem.info(folder := folder.rstrip("/"))
    if info.get("mimetype", "text/html") != "text/html":
        return {}
    page = _Links()
    page.feed(filesystem.cat_file(folder).decode(errors="replace"))
    address = info.get("url", folder).rstrip("/") + "/"  # After any redirect.
    own = urlsplit(address)
    above = unquote(own.path).split("/")[:-1]
    found: dict[str, bool] = {}
    for link in page.links:
        try:
            target = urlsplit(urljoin(urljoin(address, page.base), link))
        except ValueError:
            continue
        parts = target.path.split("/")
        inside = list(map(unquote, parts[: len(above)])) == above
        name = "/".join(filter(None, parts[len(above) :]))
        same_host = target.netloc.rpartition("@")[2].lower() == own.netloc.rpartition("@")[2]
        # A page also links to its parent, and to itself in other orders.
        if same_host and inside and name and not target.query:
            found[name] = found.get(name, False) or target.path.endswith("/")
    return found


class _Links(HTMLParser):
    """Collects a page's links, and the `<base>` address that they are relative to."""

    def __init__(self) -> None:
        super().__init__()
        self.base = ""
        self.links: list[str] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if link := (dict(attrs).get("href") or "").strip():
            if tag == "a":
                self.links.append(link)
            elif tag == "base":
                self.base = self.base or link
