"""Makes the files of a data directory or a backup private, and makes them outlast a power cut.

Stored data holds users' keys, so it is for its owner alone, whatever the umask.
"""

import errno
import logging
import os
import stat
import sys
from contextlib import suppress
from pathlib import Path

log = logging.getLogger("sketchd")

FILE_MODE = 0o600
_DIRECTORY_MODE = 0o700
_OTHERS = 0o077


def create_private(file: Path) -> None:
    """Make an empty file, or raise FileExistsError."""
    file.touch(FILE_MODE, exist_ok=False)
    with suppress(OSError):  # some file systems have no modes
        file.chmod(FILE_MODE)  # the umask may have taken the owner's own rights


def ensure_private(file: Path) -> None:
    """Make an empty file if there is none, and otherwise close it to other users."""
    try:
        create_private(file)
    except FileExistsError:
        restrict(file)


def restrict(file: Path) -> None:
    try:
        if (mode := stat.S_IMODE(file.stat().st_mode)) & _OTHERS:
            file.chmod(mode & ~_OTHERS)
    except FileNotFoundError:
        pass
    except OSError as error:
        log.warning("cannot close %s to other users: %s", file, error.strerror)


def ensure_private_directory(directory: Path) -> None:
    """A directory that holds anything but sketchd's files has other uses, and keeps its mode."""
    directory.mkdir(_DIRECTORY_MODE, parents=True, exist_ok=True)
    # A volume may belong to another user. Its files are private all the same.
    with suppress(OSError):
        found = directory.stat()
        is_ours = found.st_uid == os.geteuid() and not found.st_mode & stat.S_ISVTX
        names = set(os.listdir(directory)) - {"lost+found"}
        if is_ours and all(name.startswith("sketchd.") for name in names):
            directory.chmod(_DIRECTORY_MODE)


if sys.platform == "darwin":
    import fcntl

    def sync_data(descriptor: int) -> None:
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)  # macOS's fsync stops at the drive's cache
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
