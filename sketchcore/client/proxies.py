"""Which proxy the environment names for a server.

httpx's own reading would send loopback calls to a proxy, and fails on common values even where
they do not apply. So its clients are made with `trust_env=False`, and the proxy chosen here.
"""

import importlib.util
import ipaddress
import os
import socket
from contextlib import suppress
from typing import NamedTuple
from urllib.request import getproxies

import httpx

from sketchcore.errors import InputError

THROUGH_A_PROXY = "through the proxy in"
_DEFAULT_PORTS = {"http": 80, "https": 443}


class Way(NamedTuple):
    """Straight to the server, or through the proxy that `variable` names."""

    proxy: httpx.Proxy | None = None
    variable: str = ""

    def describe(self, url: str) -> str:
        return f"{url} ({THROUGH_A_PROXY} {self.variable})" if self.proxy else url


def way_to(url: httpx.URL) -> Way:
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
