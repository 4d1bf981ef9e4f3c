"""Which names have changed since a reader last asked, so that it need not look at the others."""

from typing import NamedTuple

# News is for one site, by its id, or for one of these, which no site can be called.
FOR_UPLINK = "(uplink)"
FOR_ALL_SITES = "(all sites)"

MOST_NAMES = 100_000  # a reader that is further behind must compare everything


class Changed(NamedTuple):
    names: list[str] | None  # None if the cursor was of no use, so that any may have changed
    cursor: str


def audiences_of(reader: str) -> list[str]:
    return [reader] if reader == FOR_UPLINK else [reader, FOR_ALL_SITES]
