"""What the kernels and their callers agree on about the lists of small groups."""

# What a row did. FIRST and LAST: it made or removed its list's only entry. PASSED: nothing, as its
# group is unknown or there is no room. FULL: nothing, as its list is full or is no list.
COUNTED, PASSED, FIRST, LAST, FULL = range(5)


def capacity_of(count: int) -> int:
    """A list has room for its length, rounded up to three significant bits."""
    step = 1 << max(count.bit_length() - 3, 0)
    return count if count <= 8 else -(-count // step) * step
