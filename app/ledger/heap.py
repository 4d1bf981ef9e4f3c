"""Keeps the memory that the server holds near the memory that it uses.

The cache charges each sketch what it has allocated. But glibc's allocator keeps what has been
freed, and large writes free a great deal. With another allocator, nothing here has any effect.
"""

import ctypes
import mmap
import os
from contextlib import suppress
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_WORTH_RELEASING = 2**23


def _call_glibc(function: str, *arguments: int) -> None:
    with suppress(AttributeError, OSError, TypeError):
        getattr(ctypes.CDLL(None), function)(*arguments)


def keep_small() -> None:
    """By default glibc gives each thread a heap, and keeps freed arrays of up to 32 MB."""
    # Arrow's own pool would be one more heap. It reads this as it loads, with the first table.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    _call_glibc("mallopt", _M_ARENA_MAX, 1)
    _call_glibc("mallopt", _M_MMAP_THRESHOLD, 2**22)
    _call_glibc("mallopt", _M_TRIM_THRESHOLD, 2**23)


def release_free_pages(at_stake: int) -> None:
    """Give the system the free pages that lie between blocks in use, which glibc never would.

    `at_stake` is the memory that was just freed, or that is about to be needed. The call takes
    milliseconds, so it is not made for little.
    """
    if at_stake >= _WORTH_RELEASING:
        _call_glibc("malloc_trim", 0)


def release_after_growth(least: int) -> int:
    """Release free pages if the process has grown much since they were last released.

    Requests leave gaps in the heap, and no one is charged for those. `least` is the smallest
    resident size since the last release. The result is the `least` for the next call.
    """
    if (resident := _resident_bytes()) - least < _WORTH_RELEASING:
        return min(least, resident)
    release_free_pages(resident - least)
    return _resident_bytes()


def _resident_bytes() -> int:
    with suppress(FileNotFoundError):  # Only Linux has this file.
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE
    return 0
