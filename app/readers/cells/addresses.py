"""A column of IP addresses as their networks, which `sketchcore.streams.addresses` defines."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from app.readers.cells.arrays import (
    Mask,
    distinct,
    matching,
    nulled,
    nulls_in,
    of_texts,
    pa,
    packed,
    pc,
    rewritten,
    to_arrow,
    to_numpy,
)
from app.readers.options import FileError
from app.readers.table import Column
from sketchcore.streams.addresses import Prefixes

_OCTET = r"(25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)"
_IPV4 = rf"^{_OCTET}(\.{_OCTET}){{3}}(:\d{{1,5}})?$"


class Networks:
    """Replaces IP addresses with their networks, for --mask."""

    def __init__(self, mask: object, note: Callable[[str], None]) -> None:
        if (prefixes := Prefixes.parse(mask)) is None:
            raise FileError("--mask is the bits to keep, as in 24, or 24,48 for IPv4 and then IPv6")
        self._prefixes, self._note = prefixes, note
        self._is_implied = "," not in str(mask) and prefixes.six == 2 * prefixes.four

    def of(self, texts: Column) -> Column:
        values, codes = distinct(texts)
        networks, (four, six) = networks_of(values, self._prefixes), self._prefixes
        if self._is_implied and b":" in bytes(packed(networks).data):
            self._note(f"IPv6 addresses keep {six} bits; --mask {four},N keeps N")
        return networks.take(to_arrow(codes))


def networks_of(texts: Column, prefixes: Prefixes) -> Column:
    """Gives a network such as 192.0.2.0/24, or null for a cell that is no address."""
    usual = matching(texts, _IPV4)
    addresses = texts if usual.all() else nulled(texts, ~usual)
    networks = _of_ipv4(addresses.view(pa.string()), usual, prefixes.four)
    if (others := ~usual & ~nulls_in(texts)).any():
        others &= matching(texts, "[:.]")
    return rewritten(texts, others, prefixes.network_of, networks)


def _of_ipv4(addresses: Column, usual: Mask, bits: int) -> Column:
    if not usual.any():
        return addresses
    hosts = addresses.drop_null()
    if b":" in bytes(packed(hosts).data):
        hosts = pc.list_element(pc.split_pattern(hosts, ":"), to_arrow(np.zeros(1, np.int64))[0])
    octets = to_numpy(pc.split_pattern(hosts, ".").flatten().cast(pa.uint8()))
    kept = octets.view(np.uint32) & np.frombuffer((2**32 - 2 ** (32 - bits)).to_bytes(4), np.uint32)
    networks, codes = distinct(to_arrow(kept))
    dot, slash, length = of_texts([".", "/", str(bits)], pa.string())
    columns = to_numpy(networks).view(np.uint8).reshape(-1, 4).T
    dotted = pc.binary_join_element_wise(*(to_arrow(c).cast(pa.string()) for c in columns), dot)
    places = np.zeros(len(usual), np.int32)
    places[usual] = codes
    return pc.binary_join_element_wise(dotted, length, slash).take(to_arrow(places, ~usual))
