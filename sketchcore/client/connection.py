"""How a client reaches its server: the URL, the token, TLS and any proxy."""

import asyncio
import importlib.util
import ipaddress
import os
import socket
import ssl
from contextlib import suppress
from typing import NamedTuple, TypeAlias
from urllib.request import getproxies

import httpx

from sketchcore.client.exchange import fits_a_header
from sketchcore.errors import InputError

Verify: TypeAlias = bool | str | os.PathLike[str] | ssl.SSLContext


def parse_url(url: str) -> httpx.URL:
    try:
        parsed = httpx.URL(url)
        if parsed.scheme in ("http", "https") and parsed.host and not parsed.query:
            return parsed
    except (httpx.InvalidURL, TypeError):
        pass
    raise InputError("the server's URL is like http://localhost:8000 or https://example.org/prefix")


def token_headers(token: str | None) -> dict[str, str]:
    if token is None:
        return {}
    if not fits_a_header(token):
        raise InputError("a token is printable ASCII, with no line end and no space at either end")
    return {"Authorization": f"Bearer {token}"}


def tls_context(verify: Verify, url: httpx.URL) -> ssl.SSLContext:
    if isinstance(verify, ssl.SSLContext):
        return verify
    if verify is True:
        # Loading the authorities takes far longer than a request, and plain HTTP needs none.
        if url.scheme == "http":
            return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        try:
            return httpx.create_ssl_context()
        except OSError as error:
            raise InputError(f"cannot read the CA file in SSL_CERT_FILE: {error}") from None
    if not verify:
        raise InputError("verify is True, the path of a CA file, or an ssl.SSLContext")
    try:
        return ssl.create_default_context(cafile=verify)
    except OSError as error:
        raise InputError(f"cannot read the CA file {os.fspath(verify)}: {error}") from None


class LoopTransport(httpx.BaseTransport):
    """Lets another thread send through an async transport, on the loop that is running now."""

    def __init__(self, transport: httpx.AsyncBaseTransport) -> None:
        self._transport = transport
        self._loop = asyncio.get_running_loop()
        self._pid = os.getpid()

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        if self._pid != os.getpid() or not self._loop.is_running():
            raise httpx.ConnectError("the transport's event loop is not running in this process")
        return asyncio.run_coroutine_threadsafe(self._send(request), self._loop).result()

    async def _send(self, request: httpx.Request) -> httpx.Response:
        response = await self._transport.handle_async_request(request)
        headers = response.headers.copy()
        headers.pop("content-encoding", None)  # reading it undoes that
        return httpx.Response(response.status_code, headers=headers, content=await response.aread())


# --- Which proxy the environment names for a server ---
#
# httpx's own reading would send loopback calls to a proxy, and fails on common values even where
# they do not apply. So its clients are made with `trust_env=False`, and the proxy chosen here.

THROUGH_A_PROXY = "through the proxy in"
_DEFAULT_PORTS = {"http": 80, "https": 443}


class Way(NamedTuple):
    """The `proxy` to go through, if any, and the environment `variable` that named it."""

    proxy: httpx.Proxy | None = None
    variable: str = ""

    def describe(self, url: str) -> str:
        return f"{url} ({THROUGH_A_PROXY} {self.variable})" if self.proxy else url


def way_to(url: httpx.URL) -> Way:
    """Choose the proxy for a server from the environment. Loopback never has one."""
    host = url.raw_host.decode("ascii").lower().rstrip(".")
    if _is_loopback(host):
        return Way()
    settings = getproxies()
    scheme = url.scheme if settings.get(url.scheme) else "all"
    exemptions = settings.get("no", "").lower().replace(",", " ").split()
    if not settings.get(scheme) or any(_exempts(each, host, url) for each in exemptions):
        return Way()
    value = settings[scheme]
    names = (n for n, v in os.environ.items() if n.lower() == f"{scheme}_proxy" and v == value)
    variable = max(names, default="the system's settings")  # lower case takes precedence
    try:
        return Way(_proxy_of(value.strip()), variable)
    except ValueError as reason:
        # The value is not quoted, since it may hold a password.
        raise InputError(
            f"{variable} cannot be used: {reason}; change it, or add {host} to NO_PROXY"
        ) from None


def _proxy_of(value: str) -> httpx.Proxy:
    try:
        proxy = httpx.Proxy(value if "://" in value else f"http://{value}")
        is_usable = bool(proxy.url.host) and 0 <= (proxy.url.port or 0) < 2**16
    except (httpx.InvalidURL, ValueError):
        is_usable = False
    if not is_usable:
        raise ValueError("a proxy's URL is like http://proxy:3128, or starts https:// or socks5://")
    if proxy.url.scheme.startswith("socks") and not importlib.util.find_spec("socksio"):
        raise ValueError("a SOCKS proxy needs `pip install socksio`")
    return proxy


def _address_of(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    with suppress(ValueError):
        address = ipaddress.IPv6Address(host)
        return address.ipv4_mapped or address
    with suppress(OSError, ValueError):
        return ipaddress.IPv4Address(socket.inet_aton(host))  # which also reads 127.1
    return None


def _is_loopback(host: str) -> bool:
    if address := _address_of(host):
        return address.is_loopback or address.is_unspecified
    return host == "localhost" or host.endswith(".localhost")


def _exempts(entry: str, host: str, url: httpx.URL) -> bool:
    """Whether an entry of NO_PROXY covers the server. A malformed one covers nothing."""
    scheme, _, name = entry.rpartition("://")
    if scheme not in ("", "all", url.scheme):
        return False
    name = name.rstrip("/")
    if name.count(":") == 1 or "]:" in name:
        name, _, port = name.rpartition(":")
        if port != str(url.port or _DEFAULT_PORTS.get(url.scheme)):
            return False
    if name == "*" or (scheme and not name):
        return True
    if address := _address_of(host):
        with suppress(ValueError):
            return address in ipaddress.ip_network(name.replace("[", "").replace("]", ""), False)
    name = name.lstrip("*").rstrip(".")
    return any(
        each.endswith(name) if name.startswith(".") else f".{each}".endswith(f".{name}")
        for each in (host, url.host)
    )
