"""Waits until what was written would outlast a loss of power."""

import errno
import os
import sys
from pathlib import Path

if sys.platform == "darwin":
    import fcntl

    def sync_data(descriptor: int) -> None:
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)  # its fsync stops at the drive's cache
        except OSError as error:
            # File systems that lack it give various errors, but these mean that data was not kept.
            if error.errno in (errno.EIO, errno.ENOSPC, errno.EDQUOT):
                raise
            os.fsync(descriptor)

else:
    sync_data = getattr(os, "fdatasync", os.fsync)


def sync_path(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_directory(directory: Path) -> None:
    """Makes a new file's name durable, on the systems that offer this."""
    try:
        sync_path(directory)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EACCES):
            raise
