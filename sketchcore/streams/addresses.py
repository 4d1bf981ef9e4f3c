"""An IP address as its network, for a stream's `mask` and the command line's `--mask`."""

import re
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple, Self

_BRACKETED = r"\[(.*)\](?::[0-9]{1,5})?"
_LONGEST_ADDRESS = 120  # with its zone, its port and the spaces around it


class Prefixes(NamedTuple):
    """The bits to keep of an IPv4 address, and of an IPv6 one."""

    four: int
    six: int

    @classmethod
    def parse(cls, mask: object) -> Self | None:
        """Reads `24` or `24,48`. A /24 of IPv4 is much like a /48 of IPv6."""
        if given := re.fullmatch(r"/?([0-9]{1,3})(?:, ?/?([0-9]{1,3}))?", str(mask)):
            first = int(given[1])
            if given[2] is None and first <= 128:
                return cls(first, 2 * first) if first <= 32 else cls(32, first)
            if first <= 32 and int(given[2]) <= 128:
                return cls(first, int(given[2]))
        return None

    def network_of(self, text: str) -> str | None:
        """Gives a network such as 192.0.2.0/24, or None for text that is no address."""
        if len(text) > _LONGEST_ADDRESS or (address := _address_in(text.strip())) is None:
            return None
        if isinstance(address, IPv6Address):
            address = address.ipv4_mapped or address
        bits = self.four if address.version == 4 else self.six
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
