"""`--mask`: an IP address as its network."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address

import numpy as np

from app.readers.cells.arrays import (
    distinct,
    matching,
    nulled,
    of_texts,
    pa,
    pc,
    rewritten,
    to_arrow,
    to_numpy,
)
from app.readers.options import FileError
from app.readers.table import Column

_OCTET = r"(25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)"
_IPV4 = rf"^{_OCTET}(\.{_OCTET}){{3}}(:\d{{1,5}})?$"
_BRACKETED = r"\[(.*)\](?::[0-9]{1,5})?"


def prefixes_of(mask: object) -> tuple[int, int]:
    """Gives the bits to keep of IPv4 and IPv6. A /24 of one is much like a /48 of the other."""
    if given := re.fullmatch(r"/?([0-9]{1,3})(?:, ?/?([0-9]{1,3}))?", str(mask)):
        first = int(given[1])
        if given[2] is None and first <= 128:
            return (first, 2 * first) if first <= 32 else (32, first)
        if first <= 32 and int(given[2]) <= 128:
            return first, int(given[2])
    raise FileError("--mask is the bits to keep, as in 24, or 24,48 for IPv4 and then IPv6")


class Networks:
    """Replaces IP addresses with their networks, for --mask."""

    def __init__(self, mask: object, note: Callable[[str], None]) -> None:
        self._four, self._six = prefixes_of(mask)
        self._is_implied, self._note = "," not in str(mask), note

    def of(self, texts: Column) -> Column:
        """Gives a network such as 192.0.2.0/24, or null for a cell that is no address."""
        values, codes = distinct(texts)
        usual = matching(values, _IPV4)
        networks = self._of_ipv4(nulled(values, ~usual).view(pa.string()), usual)
        others = ~usual & matching(values, r"(?s)^.{0,60}[:.].{0,60}$")
        return rewritten(values, others, self.of_text, networks).take(to_arrow(codes))

    def _of_ipv4(self, addresses: Column, usual: np.ndarray) -> Column:
        if not usual.any():
            return addresses
        hosts = pc.list_element(pc.split_pattern(addresses.drop_null(), ":"), _first())
        octets = to_numpy(pc.split_pattern(hosts, ".").flatten().cast(pa.uint8())).reshape(-1, 4)
        kept = octets & np.frombuffer((2**32 - 2 ** (32 - self._four)).to_bytes(4), np.uint8)
        dot, slash, bits = of_texts([".", "/", str(self._four)], pa.string())
        parts = [to_arrow(part).cast(pa.string()) for part in kept.T]
        texts = pc.binary_join_element_wise(pc.binary_join_element_wise(*parts, dot), bits, slash)
        return pc.replace_with_mask(addresses, to_arrow(usual), texts)

    def of_text(self, text: str) -> str | None:
        """Defines one cell's network. `_of_ipv4` is its columnar twin for plain IPv4 addresses."""
        if (address := _address_in(text.strip())) is None:
            return None
        if isinstance(address, IPv6Address):
            address = address.ipv4_mapped or address
        bits = self._four if address.version == 4 else self._six
        if address.version == 6 and self._is_implied and self._six == 2 * self._four:
            self._note(f"IPv6 addresses keep {bits} bits; --mask {self._four},N keeps N")
        dropped = address.max_prefixlen - bits
        return f"{type(address)(int(address) >> dropped << dropped)}/{bits}"


def _address_in(text: str) -> IPv4Address | IPv6Address | None:
    """The last number is a port only where the whole is no address, as with nine groups."""
    if bracketed := re.fullmatch(_BRACKETED, text):
        text = bracketed[1]
    for host in (text, re.sub(r":[0-9]{1,5}$", "", text)):
        with suppress(ValueError):
            return ip_address(host)
    return None


def _first() -> object:
    return to_arrow(np.zeros(1, np.int64))[0]
