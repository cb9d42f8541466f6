"""HTTP for fsspec, with retries and no time limit, and the files that a listing page links to."""

from html.parser import HTMLParser
from typing import Any
from urllib.parse import quote, unquote, urljoin, urlsplit

from sqlsurvey.basics.extras import require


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
